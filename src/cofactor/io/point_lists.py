"""The lists of points of one transformation, brought to the same axes.

A header that names the northing first is read easting first. A list without a header is read as it
stands. Side by side, the two would be mirror images. So a list without a header is taken to have
the order of the list that it goes with, unless its points show otherwise, and a warning says so.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.io.errors import warn_at
from cofactor.io.named_points import PointList, read_point_list
from cofactor.transforms.handedness import may_be_swapped

# Further points belong to the site in one order of x and y, if the other puts them so many times as
# far from it. Swapped grid coordinates are thousands of times as far.
_FARTHER = 10.0


class PointLists(NamedTuple):
    """The points in both systems, and any further ones that are to be transformed."""

    source: PointList
    target: PointList
    further: PointList | None


def read_point_lists(
    source_path: str,
    target_path: str,
    further_path: str | None,
    *,
    inverse: bool,
    may_mirror: bool,
    columns: Sequence[int | str] | None,
    encoding: str | None,
) -> PointLists:
    """Read the lists, in one order of the axes and in one dimension.

    Parameters
    ----------
    inverse : whether the further points are in the target system
    may_mirror : whether the model takes up a swap of two axes, as the affine one does
    """
    source = read_point_list(source_path, columns, encoding)
    target = read_point_list(target_path, columns, encoding)
    further = read_point_list(further_path, columns, encoding) if further_path else None
    source, target, further = _in_one_dimension(PointLists(source, target, further))
    if columns is not None:
        return PointLists(source, target, further)
    source = _ordered_like(source, target, may_mirror)
    target = _ordered_like(target, source, may_mirror)
    if further is not None:
        further = _further_ordered_like(further, target if inverse else source)
    return PointLists(source, target, further)


def _in_one_dimension(lists: PointLists) -> PointLists:
    """The lists in 2D if a point that is needed lacks its height, and otherwise as they are."""
    source, target, further = lists
    given = [points for points in lists if points is not None]
    if not any(points.without_height for points in given):
        return lists
    common = set(source.names) & set(target.names)
    lacking = [
        (points, [name for name in points.without_height if points is further or name in common])
        for points in given
    ]
    if all(points.dimension == 3 and not names for points, names in lacking):
        # Only points that are in one system lack a height, and nothing reads their coordinates.
        source, target = (
            points._replace(coordinates=np.nan_to_num(points.coordinates), sigma=_filled(points))
            for points in (source, target)
        )
        return PointLists(source, target, further)
    for points, names in lacking:
        points.warn_of_lacking_heights(names, "the transformation is in 2D")
    return PointLists(source.in_plan(), target.in_plan(), further and further.in_plan())


def _filled(points: PointList) -> Floats | None:
    return None if points.sigma is None else np.nan_to_num(points.sigma)


def _ordered_like(points: PointList, other: PointList, may_mirror: bool) -> PointList:
    """A list without a header, with the axes of the other system's list if that has one."""
    if points.axis_names or not other.axis_names:
        return points
    rows = {name: row for row, name in enumerate(other.names)}
    pairs = [(row, rows[name]) for row, name in enumerate(points.names) if name in rows]
    if len(pairs) < 2 or points.dimension != other.dimension:
        return points  # The fit refuses them.
    own, others = np.transpose(pairs)
    swapped = points.swapped()
    fits_swapped = may_be_swapped(points.coordinates[own], other.coordinates[others])
    fits_as_it_is = may_be_swapped(swapped.coordinates[own], other.coordinates[others])

    if other.y_first and not may_mirror:
        _warn_of_order(points, other, alike=fits_swapped)
        points = swapped if fits_swapped else points
    elif fits_swapped and not fits_as_it_is:
        if not may_mirror:
            x, y = other.axis_names[:2]
            _warn(points, f"it is read as {x!r}, {y!r}, but fits {other.path} the other way round")
        return points
    return points._replace(axis_names=other.axis_names, axes_assumed=True)


def _further_ordered_like(further: PointList, system: PointList) -> PointList:
    """The further points in the order of their own system's list, if only one has a header."""
    if not further.axis_names and system.axes_assumed:  # Neither has one.
        if not system.y_first:
            return further
        _warn_of_order(further, system, alike=True)
        return further.swapped()
    if bool(further.axis_names) == bool(system.axis_names) or further.y_first == system.y_first:
        return further
    swapped = further.swapped()
    swap = _distance(swapped, system) <= _FARTHER * _distance(further, system)
    headerless, headed = (system, further) if further.axis_names else (further, system)
    _warn_of_order(headerless, headed, alike=swap)
    return swapped if swap else further


def _distance(points: PointList, site: PointList) -> float:
    """How far the points lie from those of a site in plan, but at least the size of that."""
    centre = site.coordinates[:, :2].mean(axis=0)
    offsets = (np.hypot(*(of.coordinates[:, :2] - centre).T) for of in (points, site))
    return max(float(np.median(lengths)) for lengths in offsets)


def _warn_of_order(headerless: PointList, headed: PointList, alike: bool) -> None:
    x, y = headed.axis_names[:2]
    if alike:
        how = f"it is read as {y!r}, {x!r} like {headed.path}"
    else:
        how = f"it is read as {x!r}, {y!r}, although {headed.path} has {y!r} first"
    _warn(headerless, how)


def _warn(headerless: PointList, how: str) -> None:
    message = f"no header names the axes, and {how}; a header such as 'point,N,E,H' settles it"
    warn_at(headerless.path, message, headerless.lines[0])
