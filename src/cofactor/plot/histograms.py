"""Residuals beside the normal distribution."""

from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.results.result import Result
from cofactor.plot import canvas
from cofactor.shapes.results.fit import Fit, details_of

# How far the axis reaches, in standard deviations: over the whole bell, but not so far after an
# outlier that the bell becomes a spike.
_LEAST_REACH = 3.5
_MOST_REACH = 6
# The bins on each side of the middle one. Between these limits, there are √n bins in all.
_FEWEST_BINS_A_SIDE = 5
_MOST_BINS_A_SIDE = 40
_CURVE_POINTS = 200  # so many look smooth
_ROUNDING = 1e-9  # relative; the value that set the reach must not count as beyond it


class _Distribution(NamedTuple):
    """The values of a histogram."""

    values: Floats
    std: float  # of the normal distribution that they are compared with
    label: str
    signed: bool  # Distances from a curve in space are not, and have no such comparison.


def histogram(result: Result, ax: Any = None, *, unit: str | None = None) -> Any:
    """The distances of a fit's inliers, or any other result's residuals over their own std."""
    ax = canvas.axes(ax, result, Result)
    distribution = _distances(result, unit) if isinstance(result, Fit) else _residuals(result)
    values, std, label, signed = distribution

    largest = np.abs(values).max(initial=0)
    reach = std * float(np.clip(largest / std, _LEAST_REACH, _MOST_REACH))
    low = -reach if signed or values.min(initial=0) < 0 else 0.0
    bins_a_side = int(np.clip(np.sqrt(len(values)) / 2, _FEWEST_BINS_A_SIDE, _MOST_BINS_A_SIDE))
    counts, edges = np.histogram(np.clip(values, -reach, reach), 2 * bins_a_side + 1, (low, reach))
    ax.stairs(counts, edges, fill=True, color=canvas.BLUE, alpha=0.65)
    if signed:
        x = np.linspace(-reach, reach, _CURVE_POINTS)
        density = np.exp(-0.5 * (x / std) ** 2) / (std * np.sqrt(2 * np.pi))
        expected = len(values) * (edges[1] - edges[0]) * density
        ax.plot(x, expected, color=canvas.INK, linewidth=1, label="normal distribution")

    beyond = np.count_nonzero(np.abs(values) > reach * (1 + _ROUNDING))
    if beyond:
        label += f"; {beyond} beyond the ends are counted there"
    canvas.label(ax, label, "count")
    ax.locator_params(axis="y", integer=True)
    canvas.legend(ax)
    return ax


def _distances(fit: Fit[Any], unit: str | None) -> _Distribution:
    details = details_of(fit)
    distances = fit.distances[fit.inliers]
    small = canvas.small_unit(unit, np.abs(distances).max())
    values = distances / small.size
    std = float(np.sqrt(np.mean(values**2))) or 1.0
    label = f"distance from the {details.name} ({small.name})"
    return _Distribution(values, std, label, signed=details.conditions == 1)


def _residuals(result: Result) -> _Distribution:
    """Those that can be tested, over their a-posteriori standard deviations."""
    values = result.outlier_test().statistics.ravel() / (result.sigma0 or np.nan)
    label = "residual over its standard deviation"
    return _Distribution(values[np.isfinite(values)], 1.0, label, signed=True)
