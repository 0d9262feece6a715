"""Which points of two sets belong together."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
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
    """Two sets of points, sorted into common points, check points and the rest.

    Attributes
    ----------
    source, target : checked copies of all the coordinates, each in its own order
    unmatched_source, unmatched_target : the names that only one set has
    """

    source: Floats
    target: Floats
    common: Pairs
    check: Pairs
    unmatched_source: list[Hashable]
    unmatched_target: list[Hashable]


def match(source: Any, target: Any, check: Iterable[Hashable]) -> Matching:
    """Match two mappings by name, two DataFrames by their indexes, and two arrays row by row."""
    if _is_data_frame(source) and _is_data_frame(target) and not source.index.equals(target.index):
        source = _as_mapping(source)
        target = _as_mapping(target)
    if isinstance(source, Mapping) != isinstance(target, Mapping):
        raise InputError("source and target must both have names, or neither")
    source_points = coordinates(source, "source")
    target_points = coordinates(target, "target")
    if source_points.shape[1] != target_points.shape[1]:
        raise InputError(
            f"source has {source_points.shape[1]} coordinates, but target {target_points.shape[1]}"
        )
    if isinstance(source, Mapping):
        return _by_name(source_points, target_points, source, target, check)
    return _by_row(source_points, target_points, check)


def _is_data_frame(points: object) -> bool:
    """Tell one without importing pandas."""
    return hasattr(points, "iloc")


def _as_mapping(frame: Any) -> dict[Hashable, Floats]:
    if not frame.index.is_unique:
        raise InputError("DataFrames are matched by their indexes, which must be unique")
    return dict(zip(frame.index, frame.to_numpy(), strict=True))


def _by_row(source: Floats, target: Floats, check: Iterable[Hashable]) -> Matching:
    """The name of a point is then the number of its row."""
    count = len(source)
    if count != len(target):
        raise InputError(f"source has {count} points, but target has {len(target)}")
    left_out = np.unique(index_array(check, count, "check"))
    common = Pairs(range(count), None, None)
    if len(left_out):
        used = np.delete(np.arange(count), left_out)
        common = Pairs(used.tolist(), used, used)
    return Matching(source, target, common, Pairs(left_out.tolist(), left_out, left_out), [], [])


def _by_name(
    source: Floats,
    target: Floats,
    source_names: Iterable[Hashable],
    target_names: Iterable[Hashable],
    check: Iterable[Hashable],
) -> Matching:
    """The common points keep the order of the source, and the check points that of `check`."""
    source_row = {name: row for row, name in enumerate(source_names)}
    target_row = {name: row for row, name in enumerate(target_names)}
    left_out = dict.fromkeys([check] if isinstance(check, str) else check)
    missing = [name for name in left_out if name not in source_row or name not in target_row]
    if missing:
        names = listing(map(repr, missing))
        raise InputError(f"a check point must be in both sets, unlike {names}")

    def pairs(names: list[Hashable]) -> Pairs:
        in_source = np.array([source_row[name] for name in names], np.int64)
        in_target = np.array([target_row[name] for name in names], np.int64)
        return Pairs(names, in_source, in_target)

    return Matching(
        source,
        target,
        common=pairs([name for name in source_row if name in target_row and name not in left_out]),
        check=pairs(list(left_out)),
        unmatched_source=[name for name in source_row if name not in target_row],
        unmatched_target=[name for name in target_row if name not in source_row],
    )


def coordinates(points: object, name: str) -> Floats:
    """A checked copy of an array of points, or of the values of a mapping."""
    if isinstance(points, Mapping):
        try:
            return coordinates(list(points.values()), name)
        except InputError:
            _blame_a_point(points, name)
            raise
    array = finite_array(points, name)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise InputError(f"{name} must have shape (n, 2) or (n, 3), but has {array.shape}")
    return array


def _blame_a_point(points: Mapping[Hashable, object], name: str) -> None:
    """Check the points one by one, which is slow, so that the error can give a point's name."""
    key_by_dimension = {}
    for key, point in points.items():
        key_by_dimension[finite_array(point, f"{name}[{key!r}]").size] = key
    if len(key_by_dimension) > 1:
        one, other, *_ = key_by_dimension.values()
        raise InputError(f"in {name}, {one!r} and {other!r} differ in dimension") from None
