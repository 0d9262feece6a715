"""From a caller's single values and arrays to columns of one length."""

from collections.abc import Sequence, Sized
from typing import Any, NamedTuple, TypeGuard, TypeVar

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices, Sparse, real_array
from cofactor.errors import InputError
from cofactor.linalg.matrices import assemble, entries
from cofactor.network.model.observation_types import CODES
from cofactor.stochastic.arguments import Deviations, parse_errors

Scalar = TypeVar("Scalar", bound=np.generic)


class Coded(NamedTuple):
    """A column of names as a reader has it: the distinct ones, and each row's place among them."""

    names: list[str]
    places: Indices


class Precision(NamedTuple):
    """The stochastic model of some observations.

    Attributes
    ----------
    sigma : the standard deviation of each; negative where the variance given was
    covariances : the entries off the diagonal of their covariance matrix, or None if it has none
    """

    sigma: Floats
    covariances: Sparse | None


def count(*given: object) -> int:
    """The length of the first argument that is not a single value, or 1 if all are."""
    for value in given:
        if _is_sequence(value) and len(value) != 1:
            return len(value)
    return 1


def broadcast_column(column: NDArray[Scalar], size: int, name: str) -> NDArray[Scalar]:
    """A new column of `size` entries, from that many or from one for all."""
    if column.ndim > 1 or column.size not in (1, size):
        raise InputError(f"{name} has shape {column.shape}, where 1 or {size} entries are needed")
    return np.broadcast_to(column, size).copy()


def numbers(value: object, size: int, name: str) -> Floats:
    """A column of `size` numbers, which need not be finite."""
    return broadcast_column(real_array(value, name).astype(np.float64), size, name)


def table(value: object, name: str) -> Floats:
    """A table of numbers with a row for each item. A vector is a single item."""
    array = np.atleast_2d(real_array(value, name).astype(np.float64))
    if array.ndim > 2:
        raise InputError(f"{name} must have a row an item, but has shape {array.shape}")
    return array


def texts(value: Any, name: str, optional: bool = False) -> list[str]:
    """One name or many, each a text or an integer, as a list of texts.

    If the names are `optional`, a missing one is None or empty, and becomes the empty text.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    is_many = _is_sequence(value)
    items = list(value) if is_many else [value]
    # The usual case is recognised without a loop in Python, since there may be millions of names.
    if set(map(type, items)) == {str} and (optional or all(items)):
        return items
    for k, item in enumerate(items):
        if optional and (item is None or item == ""):
            items[k] = ""
        elif isinstance(item, str | int | np.integer) and item != "":
            items[k] = str(item)
        else:
            raise InputError(f"{name}[{k}] is {item!r}, but must be a text or an integer")
    return items


def coded(value: Any, name: str) -> Coded:
    """One label or many, of which a missing one is the empty text."""
    if isinstance(value, Coded):
        return value
    distinct, places = np.unique(texts(value, name, optional=True), return_inverse=True)
    return Coded(distinct.tolist(), places)


def labels(value: Any, size: int, name: str) -> Coded:
    """The same as a column of `size` entries."""
    names, places = coded(value, name)
    return Coded(names, broadcast_column(places, size, name))


def codes(kind: object, size: int) -> Indices:
    """A column of the codes of observation types, from their names."""
    names = texts(kind, "kind")
    try:
        column = np.array([CODES[name] for name in names], int)
    except KeyError as error:
        raise InputError(f"kind {error} is none of {', '.join(CODES)}") from None
    return broadcast_column(column, size, "kind")


def flags(value: object, size: int, name: str) -> Flags:
    """A column of `size` booleans."""
    column = np.asarray(value)
    if column.dtype != bool:
        raise InputError(f"{name} must be True or False, but has type {column.dtype}")
    return broadcast_column(column, size, name)


def axes(value: object, meant_by_true: Flags, name: str, spellings: Sequence[str]) -> Flags:
    """A table (n, 3) that marks axes of n points, from booleans or from letters such as "xy".

    The letters of an item must come from one of the `spellings`, each of which names the axes.

    True marks the axes in the point's row of `meant_by_true`. If that has none, it marks all three,
    so that the check of the points finds the missing coordinates and names the point.
    """
    given = broadcast_column(np.asarray(value, object), len(meant_by_true), name)
    marked = np.zeros(meant_by_true.shape, bool)
    for item in set(given.tolist()):
        chosen = given == item
        fitting = [s for s in spellings if isinstance(item, str) and set(item.lower()) <= set(s)]
        if fitting:
            marked[chosen] = [axis in item.lower() for axis in fitting[0]]
        elif item not in (True, False, None):
            letters = " or ".join(map(repr, spellings))
            raise InputError(f"{name} must be True, False or letters of {letters}, but is {item!r}")
        elif item:
            meant = meant_by_true[chosen]
            marked[chosen] = meant | ~meant.any(axis=1, keepdims=True)
    return marked


def precision(sigma: object, cov: object, shape: tuple[int, ...]) -> Precision:
    """The stochastic model of observations of this shape, taken row by row.

    Whether the values are valid is left to `checks`, which can name the faulty observation.
    """
    if sigma is None and cov is None:
        raise InputError("give sigma or cov")
    parsed = parse_errors(sigma, cov, shape)
    if isinstance(parsed, Deviations):
        return Precision(np.broadcast_to(parsed.unchecked, shape).astype(np.float64).ravel(), None)
    Q = parsed.finite_matrix()
    variances = Q.diagonal()
    deviations = np.sign(variances) * np.sqrt(np.abs(variances))
    i, j, values = entries(Q)
    correlated = (i != j) & (values != 0)
    if not correlated.any():
        return Precision(deviations, None)
    off_diagonal = i[correlated], j[correlated], values[correlated]
    return Precision(deviations, assemble([off_diagonal], (len(variances), len(variances))))


def _is_sequence(value: object) -> TypeGuard[Sized]:
    """Whether `value` holds items. A text and an array of no dimensions are single values."""
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return False
    return getattr(value, "ndim", 1) > 0
