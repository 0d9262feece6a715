"""The picture of a transformation."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.linalg.sampling import stratified_sample
from cofactor.plot import canvas
from cofactor.transforms.transformation import Transformation, details_of

_ARROWS = 200  # of a sample of all points, and as many of outliers; more would hide one another
_ARROW_SHARE = 0.08  # of the map's size: long enough to show a direction, and short of a neighbour
_DISC_AREA = 90  # in square points; a colour then shows around the foot of an arrow


def residuals(
    transformation: Transformation,
    ax: Any = None,
    *,
    alpha: float = 0.001,
    unit: str | None = None,
) -> Any:
    """Transformed source minus target, as an arrow at each common point, or at a sample.

    In 3D the map has the two axes along which the points spread most, and colours for the third.
    The outliers are those of `point_test` at the level `alpha`, or those of a robust estimate.
    """
    ax = canvas.axes(ax, transformation, Transformation)
    details = details_of(transformation, alpha)
    sample = stratified_sample(len(details.target), _ARROWS)
    drawn = np.union1d(sample, np.flatnonzero(details.suspects)[:_ARROWS])
    points = details.target[drawn]
    suspects = details.suspects[drawn]
    differences = transformation.differences[drawn]
    if not transformation.dof:  # they are rounding alone
        differences = np.zeros_like(differences)

    colour_axis = _flattest_axis(points) if points.shape[1] == 3 else None
    map_axes = [axis for axis in range(points.shape[1]) if axis != colour_axis]
    canvas.as_map(ax, [f"target {'xyz'[axis]} ({unit or 'file units'})" for axis in map_axes])
    places = points[:, map_axes]
    if colour_axis is not None:
        _draw_colours(ax, places, differences, colour_axis, unit)

    vectors = differences[:, map_axes]
    factor = canvas.magnification(ax, places, np.linalg.norm(vectors, axis=1), _ARROW_SHARE, unit)
    groups = {"common point": (~suspects, canvas.INK), "outlier": (suspects, canvas.RED)}
    canvas.draw_arrows(ax, places, factor * vectors, groups)
    canvas.name_points(ax, [transformation.names[k] for k in drawn], places, suspects)
    canvas.legend(ax)
    return ax


def _flattest_axis(points: Floats) -> int:
    """The axis along which points (n, 3) spread least; of equal ones the last, so z before x."""
    extents = np.ptp(points, axis=0)
    return int(np.flatnonzero(extents == extents.min())[-1])


def _draw_colours(
    ax: Any, places: Floats, differences: Floats, axis: int, unit: str | None
) -> None:
    """Show the differences along one axis as coloured discs, on a scale centred at zero."""
    to_small_unit, small_unit = canvas.small_unit(unit, np.abs(differences).max())
    values = to_small_unit * differences[:, axis]
    limit = np.abs(values).max() or 1.0
    discs = ax.scatter(
        *places.T, c=values, s=_DISC_AREA, cmap=canvas.DIVERGING, vmin=-limit, vmax=limit
    )
    ax.figure.colorbar(discs, ax=ax, label=f"difference in {'xyz'[axis]} ({small_unit})")
