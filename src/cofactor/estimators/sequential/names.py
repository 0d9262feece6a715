"""The names by which the unknowns of different stages are matched."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Indices
from cofactor.errors import InputError

Names: TypeAlias = NDArray[Any]  # all integers or all text


def as_names(value: object, argument: str) -> Names:
    """A copy of one name, or of several that differ from one another."""
    items = value if isinstance(value, np.ndarray | str) or np.isscalar(value) else _listed(value)
    names = np.array(items, ndmin=1)
    if names.dtype.kind == "O":  # as pandas holds text
        names = np.array(_listed(names))
    if not names.size:
        return np.empty(0, np.int64)
    if names.ndim != 1 or names.dtype.kind not in "iuU":
        raise InputError(f"{argument} must be a list of integers, or one of strings")
    ordered = np.sort(names)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise InputError(f"{argument} has {repeated.item(0)!r} twice")
    return names if names.dtype.kind == "U" else names.astype(np.int64)


def places(wanted: Names, names: Names) -> Indices:
    """Where each of the `wanted` stands among the `names`; −1 if it is not there."""
    if not (len(wanted) and len(names)):
        return np.full(len(wanted), -1)
    if wanted.dtype.kind != names.dtype.kind:
        raise InputError(
            f"unknowns are named by integers or by strings, but here are {names.item(0)!r} and "
            f"{wanted.item(0)!r}"
        )
    order = np.argsort(names)
    found = order[np.minimum(np.searchsorted(names, wanted, sorter=order), len(names) - 1)]
    return np.where(names[found] == wanted, found, -1)


def required_places(wanted: Names, names: Names, owner: str) -> Indices:
    """Like `places`, where all must be there."""
    found = places(wanted, names)
    if (found < 0).any():
        raise InputError(f"there is no unknown {wanted[found < 0].item(0)!r} in {owner}")
    return found


def union(first: Names, second: Names) -> Names:
    """The `first`, and then those of the `second` that are new."""
    new = second[places(second, first) < 0]
    return np.concatenate([part for part in (first, new) if len(part)] or [first])


def _listed(value: Any) -> list[Any]:
    """The items of a collection. NumPy would turn a mix of numbers and text into text."""
    try:
        items = list(value)
    except TypeError:
        return [value]
    kinds = {isinstance(item, str) for item in items}
    has_tuples = any(isinstance(item, tuple | list) for item in items)
    return items if len(kinds) < 2 and not has_tuples else [None]
