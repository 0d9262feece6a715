"""Pictures of shapes."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.linalg.sampling import scattered
from cofactor.plot import canvas
from cofactor.shapes.batches import Batch
from cofactor.shapes.geometry.surface_coordinates import ANGULAR, PERIODIC
from cofactor.shapes.results.fit import Fit, flat_fields

_DOTS_UP_TO = 20_000
_CELLS = 240  # along each side, at most


def deviations(fit: Fit[Any], ax: Any = None, *, unit: str | None = None) -> Any:
    """The distances of the inliers: over the unrolled surface as colours, or along a curve.

    A large cloud is shown as the mean in each cell. `unit` is that of the coordinates.
    """
    ax, kept = canvas.axes(ax, fit, Fit), fit.inliers
    charts = fit._source.map(lambda points, _: fit._model.surface_coordinates(fit.shape, points))
    places, labels = [], []
    for name in charts[0]:
        values = np.concatenate([surface_coordinates[name] for surface_coordinates in charts])[kept]
        if name in PERIODIC:  # the seam lies in the widest gap
            low, high = fit.extent[name]
            seam = 0.0 if high - low > 6.1 else (low + high) / 2 % (2 * np.pi) - np.pi
            values = (values - seam) % (2 * np.pi) + seam
        angular = name in ANGULAR
        places.append(np.degrees(values) if angular else values)
        labels.append(f"{name} ({'degrees' if angular else unit or 'file units'})")
    factor, small = canvas.small_unit(unit, np.abs(fit.distances[kept]).max())
    distances = factor * fit.distances[kept]
    label = f"distance from the {fit._model.name} ({small})"
    ax.set(xlabel=labels[0], ylabel=[*labels, label][1])
    if len(places) == 1:
        some = scattered(len(distances), _DOTS_UP_TO)
        style = {"color": canvas.BLUE, "rasterized": True, "markersize": 2 + 3 * (len(some) < 500)}
        ax.plot(places[0][some], distances[some], ".", **style)
        ax.axhline(0, color=canvas.INK, linewidth=0.8)
        return ax
    if len(distances) > _DOTS_UP_TO:
        means, extent = _means(places[0], places[1], distances)
        look: Any = {"origin": "lower", "aspect": "auto", "interpolation": "none", "extent": extent}
        drawn, label = ax.imshow(means, **look, **_colours(means)), f"mean {label}"
    else:
        size = np.clip(70_000 / len(distances), 4, 40)
        look = {"s": size, "linewidths": 0, "rasterized": True}
        drawn = ax.scatter(*places, c=distances, **look, **_colours(distances))
    ax.figure.colorbar(drawn, ax=ax, label=label, extend="both")
    return ax


def _colours(values: Floats) -> dict[str, Any]:
    reach = float(np.nanquantile(np.abs(values), 0.99)) or 1.0
    return {"cmap": canvas.DIVERGING, "vmin": -reach, "vmax": reach}


def _means(x: Floats, y: Floats, values: Floats) -> tuple[Floats, list[float]]:
    side = min(int(np.sqrt(len(values) / 6)), _CELLS)
    i, j = (
        np.minimum((v - v.min()) * (side / (np.ptp(v) or 1)), side - 1).astype(int) for v in (y, x)
    )
    sums, counts = (np.bincount(i * side + j, weights, side**2) for weights in (values, None))
    means = sums / np.where(counts > 0, counts, np.nan)
    return means.reshape(side, side), [x.min(), x.max(), y.min(), y.max()]


def segments(
    batch: Batch, ax: Any = None, *, field: str | None = None, unit: str | None = None
) -> Any:
    """One column of a batch over the labels, with two standard deviations.

    By default that is the shape's size, or for a flat shape `sigma0`.
    """
    ax, columns = canvas.axes(ax, batch, Batch), batch.columns()
    names = (name.replace(" ", "_") for name in flat_fields(batch.shape, True))
    size = next((n for n in names if n.endswith(("radius", "length", "axes_1"))), None)
    field = field or size or "sigma0"
    if field not in columns:
        raise InputError(f"the batch has no column {field!r}")
    numbers = batch.labels.dtype.kind in "fiu"
    places = batch.labels if numbers else np.arange(len(batch.labels))
    some = scattered(len(places), canvas.VECTOR_UP_TO)
    errors = 2 * columns[f"std_{field}"][some] if f"std_{field}" in columns else None
    ax.errorbar(places[some], columns[field][some], errors, fmt=".", color=canvas.BLUE, linewidth=1)
    ax.set(xlabel="label", ylabel=field + f" ({unit or 'file units'})" * (field == size))
    if not numbers:
        canvas.by_name(ax, batch.labels.tolist(), "label")
    return ax
