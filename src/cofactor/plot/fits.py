"""Pictures of shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.errors import InputError
from cofactor.linalg.sampling import stratified_sample
from cofactor.plot import canvas
from cofactor.shapes.batch.result import Batch
from cofactor.shapes.geometry.surface_coordinates import ANGULAR, PERIODIC
from cofactor.shapes.results.fit import Fit, details_of, flat_fields

_DOTS_UP_TO = 20_000  # points; more would hide one another
_LARGE_DOTS_BELOW = 500  # points along a curve, which leave room for larger dots
# The area of a surface's dots in points², all together and each. They then about fill the axes.
_AREA_OF_ALL_DOTS = 70_000
_SMALLEST_DOT = 4
_LARGEST_DOT = 40
_MOST_CELLS = 240  # along each side, so that a cell is still a few pixels wide
_POINTS_A_CELL = 6  # on average, which leaves hardly any cell empty by chance
_COLOURED_SHARE = 0.99  # of the distances; the largest would leave all others one colour
_FULL_CIRCLE_FROM = 6.1  # radians; a gap of ten degrees or less is no place for the seam
_SIZE_ENDINGS = "radius", "length", "axes_1"  # of the columns that give a shape's size


def deviations(fit: Fit[Any], ax: Any = None, *, unit: str | None = None) -> Any:
    """The distances of the inliers: over the unrolled surface as colours, or along a curve.

    A large cloud is shown as the mean in each cell. `unit` is that of the coordinates.
    """
    ax = canvas.axes(ax, fit, Fit)
    details = details_of(fit)
    inliers = fit.inliers
    coordinates = {}  # by the label of the axis
    for name, values in details.surface_coordinates().items():
        values = values[inliers]
        if name in PERIODIC:
            values = _unrolled(values, *fit.extent[name])
        if name in ANGULAR:
            coordinates[f"{name} (degrees)"] = np.degrees(values)
        else:
            coordinates[f"{name} ({unit or 'file units'})"] = values

    distances = fit.distances[inliers]
    small = canvas.small_unit(unit, np.abs(distances).max())
    label = f"distance from the {details.name} ({small.name})"
    draw = _along_curve if len(coordinates) == 1 else _over_surface
    draw(ax, coordinates, distances / small.size, label)
    return ax


def _unrolled(angles: Floats, low: float, high: float) -> Floats:
    """The angles with their seam in the middle of the gap that their extent leaves."""
    middle = (low + high) / 2 % (2 * np.pi)
    seam = 0.0 if high - low > _FULL_CIRCLE_FROM else middle - np.pi
    return (angles - seam) % (2 * np.pi) + seam


def _along_curve(ax: Any, coordinates: dict[str, Floats], distances: Floats, label: str) -> None:
    ((x_label, x),) = coordinates.items()
    canvas.label(ax, x_label, label)
    shown = stratified_sample(len(distances), _DOTS_UP_TO)
    size = 5 if len(shown) < _LARGE_DOTS_BELOW else 2
    ax.plot(x[shown], distances[shown], ".", color=canvas.BLUE, rasterized=True, markersize=size)
    ax.axhline(0, color=canvas.INK, linewidth=0.8)


def _over_surface(ax: Any, coordinates: dict[str, Floats], distances: Floats, label: str) -> None:
    x_label, y_label = coordinates
    x, y = coordinates.values()
    canvas.label(ax, x_label, y_label)
    if len(distances) > _DOTS_UP_TO:
        means = _cell_means(x, y, distances)
        drawn = ax.imshow(
            means,
            origin="lower",
            aspect="auto",
            interpolation="none",
            extent=[x.min(), x.max(), y.min(), y.max()],
            **_colour_scale(means),
        )
        label = f"mean {label}"
    else:
        area = np.clip(_AREA_OF_ALL_DOTS / len(distances), _SMALLEST_DOT, _LARGEST_DOT)
        colours = _colour_scale(distances)
        drawn = ax.scatter(x, y, c=distances, s=area, linewidths=0, rasterized=True, **colours)
    canvas.colour_bar(ax, drawn, label, "both")


def _colour_scale(values: Floats) -> dict[str, object]:
    """Matplotlib's arguments for colours that are symmetric about zero."""
    reach = float(np.nanquantile(np.abs(values), _COLOURED_SHARE)) or 1.0
    return {"cmap": canvas.DIVERGING, "vmin": -reach, "vmax": reach}


def _cell_means(x: Floats, y: Floats, values: Floats) -> Floats:
    """The mean value in each cell of a square grid with rows along y; NaN in an empty one."""
    side = min(int(np.sqrt(len(values) / _POINTS_A_CELL)), _MOST_CELLS)
    cells = _bin_numbers(y, side) * side + _bin_numbers(x, side)
    sums = np.bincount(cells, values, minlength=side**2)
    counts = np.bincount(cells, minlength=side**2)
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(side, side)


def _bin_numbers(values: Floats, count: int) -> Indices:
    """Into which of `count` equal parts of their range the values fall."""
    scaled = (values - values.min()) * (count / (np.ptp(values) or 1))
    return np.minimum(scaled, count - 1).astype(int)


def segments(
    batch: Batch, ax: Any = None, *, field: str | None = None, unit: str | None = None
) -> Any:
    """One column of a batch over the labels, with two standard deviations.

    By default that is the shape's size, or for a flat shape `sigma0`.
    """
    ax = canvas.axes(ax, batch, Batch)
    columns = batch.columns()
    names = (name.replace(" ", "_") for name in flat_fields(batch.shape, stacked=True))
    size_field = next((name for name in names if name.endswith(_SIZE_ENDINGS)), None)
    field = field or size_field or "sigma0"
    if field not in columns:
        raise InputError(f"the batch has no column {field!r}")

    labels_are_numbers = batch.labels.dtype.kind in "fiu"
    x = batch.labels if labels_are_numbers else np.arange(len(batch.labels))
    shown = stratified_sample(len(x), canvas.VECTOR_UP_TO)
    std = columns.get(f"std_{field}")
    bars = None if std is None else 2 * std[shown]
    ax.errorbar(x[shown], columns[field][shown], bars, fmt=".", color=canvas.BLUE, linewidth=1)
    y_label = f"{field} ({unit or 'file units'})" if field == size_field else field
    canvas.label(ax, "label", y_label)
    if not labels_are_numbers:
        canvas.by_name(ax, batch.labels.tolist(), "label")
    return ax


def lean(
    heights: Floats,
    ax: Any,
    offsets: Floats,
    std: Floats,
    slopes: Floats,
    names: Sequence[str],
    unit: str | None,
) -> Any:
    """The two `offsets` of each slice's centre against its height, with lines of these `slopes`."""
    small = canvas.small_unit(unit, np.abs(offsets).max())
    shown = stratified_sample(len(heights), canvas.VECTOR_UP_TO)
    ends = np.array([heights.min(), heights.max()])
    for k, (colour, marker) in enumerate([(canvas.BLUE, "o"), (canvas.GREEN, "s")]):
        x, bars = offsets[shown, k] / small.size, 2 * std[shown, k] / small.size
        style = {"color": colour, "markersize": 4, "linewidth": 1, "label": f"in {names[k]}"}
        ax.errorbar(x, heights[shown], xerr=bars, fmt=marker, **style)
        ax.plot(slopes[k] * (ends - ends[0]) / small.size, ends, color=colour, linewidth=0.8)
    ax.axvline(0, color=canvas.FAINT, linewidth=0.8)
    canvas.label(ax, f"offset of the centre ({small.name})", f"{names[2]} ({unit or 'file units'})")
    canvas.legend(ax)
    return ax
