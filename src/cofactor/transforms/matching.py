"""Which points of two sets belong together."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, finite_array, index_array, listing
from cofactor.errors import InputError


class Pairs(NamedTuple):
    """Some pairs of points: their names, and their rows in each set. None stands for all rows."""

    names: Sequence[Hashable]
    source: Indices | None
    target: Indices | None


class Matching(NamedTuple):
    source: Floats
    target: Floats
    common: Pairs
    check: Pairs
    unmatched_source: list[Hashable]
    unmatched_target: list[Hashable]


def match(source: Any, target: Any, check: Any) -> Matching:
    """Two mappings are matched by name, and two arrays row by row."""
    if all(hasattr(p, "iloc") for p in (source, target)) and not source.index.equals(target.index):
        if not (source.index.is_unique and target.index.is_unique):
            raise InputError("DataFrames are matched by their indexes, which must be unique")
        source, target = (dict(zip(p.index, p.to_numpy(), strict=True)) for p in (source, target))
    if isinstance(source, Mapping) != isinstance(target, Mapping):
        raise InputError("source and target must both have names, or neither")
    first, second = coordinates(source, "source"), coordinates(target, "target")
    if first.shape[1] != second.shape[1]:
        raise InputError(f"source has {first.shape[1]} coordinates, but target {second.shape[1]}")
    if not isinstance(source, Mapping):
        if len(first) != len(second):
            raise InputError(f"source has {len(first)} points, but target has {len(second)}")
        held = np.unique(index_array(check, len(first), "check"))
        common = Pairs(range(len(first)), None, None)
        if len(held):
            used = np.delete(np.arange(len(first)), held)
            common = Pairs(used.tolist(), used, used)
        return Matching(first, second, common, Pairs(held.tolist(), held, held), [], [])
    rows = [{name: row for row, name in enumerate(points)} for points in (source, target)]
    checked = dict.fromkeys([check] if isinstance(check, str) else check)
    if missing := [repr(name) for name in checked if name not in source or name not in target]:
        raise InputError(f"a check point must be in both sets, unlike {listing(missing)}")

    def pairs(names: list[Hashable]) -> Pairs:
        return Pairs(names, *(np.array([of[name] for name in names], np.int64) for of in rows))

    return Matching(
        first,
        second,
        pairs([name for name in source if name in target and name not in checked]),
        pairs(list(checked)),
        [name for name in source if name not in target],
        [name for name in target if name not in source],
    )


def coordinates(points: Any, name: str) -> Floats:
    """A checked copy of an array of points, or of the values of a mapping."""
    if isinstance(points, Mapping):
        try:
            return coordinates(list(points.values()), name)
        except InputError:
            lengths = {
                len(finite_array(p, f"{name}[{key!r}]").ravel()): key for key, p in points.items()
            }
            if len(lengths) < 2:
                raise
            one, other = list(lengths.values())[:2]
            raise InputError(f"in {name}, {one!r} and {other!r} differ in dimension") from None
    array = finite_array(points, name)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise InputError(f"{name} must have shape (n, 2) or (n, 3), but has {array.shape}")
    return array
