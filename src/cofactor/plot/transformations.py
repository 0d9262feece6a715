"""The picture of a transformation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.display.units import Axes
from cofactor.errors import InputError
from cofactor.linalg.sampling import stratified_sample
from cofactor.plot import canvas
from cofactor.transforms.transformation import Transformation, details_of

_ARROWS = 200  # of a sample of all points, and as many of outliers; more would hide one another
_ARROW_SHARE = 0.08  # of the map's size: long enough to show a direction, and short of a neighbour
_DISC_AREA = 90  # in square points; a colour then shows around the foot of an arrow
_FRAME_SIZE = 13  # in points; the square about a check point just holds a disc


def residuals(
    transformation: Transformation,
    ax: Any = None,
    *,
    alpha: float = 0.001,
    unit: str | None = None,
    target: Mapping[Any, ArrayLike] | None = None,
) -> Any:
    """Transformed source minus target, as an arrow at each common point, or at a sample.

    In 3D the map has the two axes along which the points spread most, and colours for the third.
    The outliers are those of `point_test` at the level `alpha`, or those of a robust estimate.
    Given the `target` points by name, it shows the check points too.
    """
    ax = canvas.axes(ax, transformation, Transformation)
    return difference_map(transformation, ax, alpha, unit, Axes(), target)


def difference_map(
    transformation: Transformation,
    ax: Any,
    alpha: float,
    unit: str | None,
    axes: Axes,
    target: Mapping[Any, ArrayLike] | None,
) -> Any:
    """The map of `residuals`, on the target's `axes`."""
    details = details_of(transformation, alpha)
    sample = stratified_sample(len(details.target), _ARROWS)
    drawn = np.union1d(sample, np.flatnonzero(details.suspects)[:_ARROWS])
    names = [transformation.names[k] for k in drawn]
    points = details.target[drawn]
    differences = transformation.differences[drawn]
    if not transformation.dof:  # they are rounding alone
        differences = np.zeros_like(differences)
    if target is not None:
        names += transformation.check.names
        points = np.r_[points, _check_places(transformation, target)]
        differences = np.r_[differences, transformation.check.differences]
    is_check = np.arange(len(points)) >= len(drawn)
    suspects = np.pad(details.suspects[drawn], (0, is_check.sum()))

    colour_axis = _flattest_axis(points) if points.shape[1] == 3 else None
    map_axes = [axis for axis in range(points.shape[1]) if axis != colour_axis]
    canvas.as_map(ax, [f"target {axes.names[axis]} ({unit or 'file units'})" for axis in map_axes])
    places = points[:, map_axes]
    small = canvas.small_unit(unit, np.abs(differences).max())
    if colour_axis is not None:
        label = f"difference in {axes.names[colour_axis]} ({small.name})"
        _draw_colours(ax, places, differences[:, colour_axis] / small.size, label)

    vectors = differences[:, map_axes]
    factor = canvas.magnification(ax, places, np.linalg.norm(vectors, axis=1), _ARROW_SHARE, small)
    groups = {
        "common point": (~suspects & ~is_check, canvas.INK),
        "outlier": (suspects, canvas.RED),
        "check point": (is_check, canvas.GREEN),
    }
    canvas.draw_arrows(ax, places, factor * vectors, groups)
    ax.plot(*places[is_check].T, "s", color=canvas.GREEN, fillstyle="none", markersize=_FRAME_SIZE)
    canvas.name_points(ax, names, places, suspects | is_check, vectors)
    canvas.legend(ax)
    return ax


def _check_places(transformation: Transformation, target: Mapping[Any, ArrayLike]) -> Floats:
    """(m, d) where the check points lie in the target system."""
    check = transformation.check
    if lacking := [name for name in check.names if name not in target]:
        raise InputError(f"target has no point {lacking[0]!r}, which is a check point")
    return np.array([target[name] for name in check.names], float).reshape(check.differences.shape)


def _flattest_axis(points: Floats) -> int:
    """The axis along which points (n, 3) spread least; of equal ones the last, so z before x."""
    extents = np.ptp(points, axis=0)
    return int(np.flatnonzero(extents == extents.min())[-1])


def _draw_colours(ax: Any, places: Floats, values: Floats, label: str) -> None:
    """Show the differences along one axis as coloured discs, on a scale centred at zero."""
    limit = np.abs(values).max() or 1.0
    discs = ax.scatter(
        *places.T, c=values, s=_DISC_AREA, cmap=canvas.DIVERGING, vmin=-limit, vmax=limit
    )
    canvas.colour_bar(ax, discs, label)
