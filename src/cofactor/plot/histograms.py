"""Residuals beside the normal distribution."""

from typing import Any

import numpy as np

from cofactor.engine.results.result import Result
from cofactor.plot import canvas
from cofactor.shapes.results.fit import Fit


def histogram(result: Result, ax: Any = None, *, unit: str | None = None) -> Any:
    """The distances of a fit's inliers, or any other result's residuals over their own std."""
    ax, signed = canvas.axes(ax, result, Result), True
    if isinstance(result, Fit):
        values, signed = result.distances[result.inliers], result._model.rows == 1
        factor, name = canvas.small_unit(unit, np.abs(values).max())
        values, label = factor * values, f"distance from the {result._model.name} ({name})"
        spread = float(np.sqrt(np.mean(values**2))) or 1.0
    else:
        values = result.outlier_test().statistics.ravel() / (result.sigma0 or np.nan)
        values, spread = values[np.isfinite(values)], 1.0
        label = "residual over its standard deviation"
    reach = spread * float(np.clip(np.abs(values).max(initial=0) / spread, 3.5, 6))
    count = 2 * int(np.clip(np.sqrt(len(values)) / 2, 5, 40)) + 1
    counts, edges = np.histogram(
        np.clip(values, -reach, reach),
        count,
        (-reach * (values.min(initial=0) < 0 or signed), reach),
    )
    ax.stairs(counts, edges, fill=True, color=canvas.BLUE, alpha=0.65)
    if signed:
        x = np.linspace(-reach, reach, 200)
        density = np.exp(-0.5 * (x / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
        expected = len(values) * (edges[1] - edges[0]) * density
        ax.plot(x, expected, color=canvas.INK, linewidth=1, label="normal distribution")
    if beyond := int((np.abs(values) > reach * (1 + 1e-9)).sum()):
        label += f"; {beyond} beyond the ends are counted there"
    ax.set(xlabel=label, ylabel="count")
    ax.locator_params(axis="y", integer=True)
    canvas.legend(ax)
    return ax
