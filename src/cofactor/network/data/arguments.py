"""From a caller's single values and arrays to columns of one length."""

from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices, Sparse, finite_matrix, real_array
from cofactor.errors import InputError
from cofactor.linalg.matrices import assemble, block_diagonal, entries
from cofactor.network.model.observation_types import CODES
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import require_at_most_one, sigma_shaped


def count(*given: Any) -> int:
    """The length of the first of these that is not a single value."""
    return next((len(value) for value in given if _is_many(value) and len(value) != 1), 1)


def spread(column: Any, size: int, name: str) -> Any:
    if column.ndim > 1 or column.size not in (1, size):
        raise InputError(f"{name} has shape {column.shape}, where 1 or {size} entries are needed")
    return np.broadcast_to(column, size).copy()


def numbers(value: Any, size: int, name: str) -> Floats:
    return spread(real_array(value, name).astype(np.float64), size, name)


def table(value: Any, name: str) -> Floats:
    array = np.atleast_2d(real_array(value, name).astype(np.float64))
    if array.ndim > 2:
        raise InputError(f"{name} must have a row an item, but has shape {array.shape}")
    return array


def texts(value: Any, name: str, optional: bool = False) -> list[str]:
    """Names as text. If they are `optional`, None is the empty text."""
    items = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    items = list(items) if _is_many(items) else [items]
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


def codes(kind: Any, size: int) -> Indices:
    try:
        return spread(np.array([CODES[name] for name in texts(kind, "kind")], int), size, "kind")
    except KeyError as error:
        raise InputError(f"kind {error} is none of {', '.join(CODES)}") from None


def axes(value: Any, meant_by_true: Flags, name: str) -> Flags:
    """An (n, 3) table, from booleans or from letters such as "xy"."""
    given = spread(np.asarray(value, object), len(meant_by_true), name)
    marked = np.zeros(meant_by_true.shape, bool)
    for item in set(given.tolist()):
        chosen = given == item
        if isinstance(item, str) and set(item.lower()) <= set("xyz"):
            marked[chosen] = [axis in item.lower() for axis in "xyz"]
        elif item in (True, False, None):
            # True for a point with no coordinates is an error, which the caller then finds.
            meant = meant_by_true[chosen]
            marked[chosen] = bool(item) & (meant | ~meant.any(axis=1, keepdims=True))
        else:
            raise InputError(f"{name} must be True, False or letters of 'xyz', but is {item!r}")
    return marked


def precision(sigma: Any, cov: Any, shape: tuple[int, ...]) -> tuple[Floats, Sparse | None]:
    """The standard deviations, and any covariances off the diagonal. Their values are unchecked."""
    require_at_most_one(sigma, cov)
    if cov is None:
        if sigma is None:
            raise InputError("give sigma or cov")
        shaped = sigma_shaped(real_array(sigma, "sigma"), shape)
        return np.broadcast_to(shaped, shape).astype(np.float64).ravel(), None
    cov = cov._stored() if isinstance(cov, Covariance) else cov
    if not scipy.sparse.issparse(cov):
        cov = real_array(cov, "cov").astype(np.float64)
        if len(shape) == 2 and cov.shape == (shape[1], shape[1]):
            cov = np.broadcast_to(cov, (shape[0], *cov.shape))
        cov = block_diagonal(cov) if cov.ndim == 3 else cov
    cov, size = finite_matrix(cov, "cov"), int(np.prod(shape))
    if cov.shape != (size, size):
        raise InputError(f"cov has shape {cov.shape}, but there are {size} observations")
    i, j, values = entries(cov)
    off, variances = (i != j) & (values != 0), cov.diagonal()
    others = assemble([(i[off], j[off], values[off])], cov.shape) if off.any() else None
    return np.sign(variances) * np.sqrt(np.abs(variances)), others


def _is_many(value: Any) -> bool:
    return (
        not isinstance(value, str) and hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    )
