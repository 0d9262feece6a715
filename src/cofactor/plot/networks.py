"""Maps of networks, with north at the top."""

from typing import Any

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.linalg.sampling import scattered
from cofactor.network.deformation.epochs import Comparison
from cofactor.network.model.frame import Frame, horizons
from cofactor.network.results.result import NetworkResult
from cofactor.network.results.tables import NetworkTables
from cofactor.plot import canvas

_LINES_UP_TO = 30_000
_ELLIPSES_UP_TO = 1000


def network(result: NetworkResult, ax: Any = None, *, alpha: float = 0.001) -> Any:
    """Points with their standard ellipses, and the observations that fail at the level `alpha`.

    A large network has colours for ellipses. One of heights shows their standard deviations.
    """
    ax = canvas.axes(ax, result, NetworkResult)
    adjusted = (result.columns[:, :2] >= 0).any(axis=1)
    suspect = NetworkTables(result, alpha).suspects[0]
    ends = result._layout.renumbered[np.column_stack(result._layout.rows.ends)[suspect]]
    flagged = np.isin(np.arange(len(result.names)), ends)
    if not adjusted.any():
        std = 1000 * result.coordinate_std[:, 2]
        groups = {
            "point": (~flagged, canvas.BLUE),
            "has a suspect observation": (flagged, canvas.RED),
        }
        return _heights(
            ax, result.names, std, None, groups, "standard deviation of the height (mm)"
        )
    at, order = _on_map(ax, result._layout.frame, result.coordinates)
    if len(result._layout.rows.station) <= 10 * _LINES_UP_TO and len(result.lines) <= _LINES_UP_TO:
        canvas.draw_lines(ax, at[result.lines], color=canvas.FAINT, linewidth=0.5, label="observed")
    regions, fixed = result.ellipses(), result.fixed[:, :2].any(axis=1)
    if adjusted.sum() > _ELLIPSES_UP_TO:
        some = np.flatnonzero(adjusted)[scattered(int(adjusted.sum()), 100_000)]
        sizes = 1000 * regions.semi_axes[some, 0]
        look = {"s": 6, "linewidths": 0, "rasterized": True, "vmax": np.quantile(sizes, 0.99)}
        drawn = ax.scatter(*at[some].T, c=sizes, zorder=2, **look)
        ax.figure.colorbar(
            drawn, ax=ax, label="longer axis of the standard ellipse (mm)", extend="max"
        )
    else:
        share = min(0.06, 0.3 / np.sqrt(adjusted.sum()))
        factor = canvas.magnification(ax, at, regions.semi_axes[:, 0], share, "m")
        shapes = at[:, None] + factor * canvas.outlines(regions)[..., order]
        canvas.draw_lines(
            ax, shapes[adjusted], color=canvas.BLUE, linewidth=1, label="standard ellipse"
        )
        ax.plot(*at[adjusted].T, ".", color=canvas.INK, markersize=3)
    if fixed.any():
        many = fixed.sum() > canvas.VECTOR_UP_TO
        ax.plot(*at[fixed].T, "^", color=canvas.INK, markersize=6, label="fixed", rasterized=many)
    pairs = np.r_[ends[:, :2], ends[ends[:, 2] >= 0][:, ::2]]
    pairs = np.where(pairs < 0, pairs[:, ::-1], pairs)
    look = {"color": canvas.RED, "linewidth": 1.8, "marker": "o", "markersize": 3, "zorder": 4}
    canvas.draw_lines(ax, at[pairs], label="suspect", **look)
    canvas.name_points(ax, result.names, at, flagged & (flagged.sum() <= 20))
    canvas.legend(ax)
    return ax


def displacements(comparison: Comparison, ax: Any = None, *, heights: bool = False) -> Any:
    """Horizontal displacements as arrows, with the confidence ellipses at their tips.

    With `heights`, or if nothing else was compared, those in z with two standard deviations.
    """
    ax = canvas.axes(ax, comparison, Comparison)
    moved = comparison.moved
    d = comparison.displacements
    groups = {
        "stable": (comparison.stable & ~moved, canvas.INK),
        "not significant": (~comparison.stable & ~moved, canvas.BLUE),
        "moved": (moved, canvas.RED),
    }
    if heights or np.isnan(d[:, :2]).all():
        values, errors = 1000 * d[:, 2], 2000 * comparison.std[:, 2]
        return _heights(ax, comparison.names, values, errors, groups, "displacement in z (mm)")
    at, order = _on_map(ax, comparison.first._layout.frame, comparison.coordinates)
    regions = comparison.ellipses(confidence := 1 - comparison.point_tests.alpha)
    sizes = np.maximum(np.linalg.norm(regions.center, axis=1), regions.semi_axes[:, 0])
    factor = canvas.magnification(ax, at, sizes, 0.1, "m")
    vectors = factor * regions.center[:, order]
    shapes = (at + vectors)[:, None] + factor * canvas.outlines(regions)[..., order]
    label = f"{100 * confidence:g} % ellipse"
    canvas.draw_lines(ax, shapes, color=canvas.FAINT, linewidth=1, label=label)
    canvas.draw_arrows(ax, at, vectors, groups)
    canvas.name_points(ax, comparison.names, at, moved)
    canvas.legend(ax)
    return ax


def _on_map(ax: Any, frame: Frame, coordinates: Floats) -> tuple[Floats, list[int]]:
    """The places on the paper, and which of the first two axes runs across it and which up."""
    if frame.geocentric:
        middle = np.nanmean(coordinates, axis=0)
        canvas.as_map(ax, ["east of the middle (m)", "north of the middle (m)"])
        return (coordinates - middle) @ horizons(middle[None])[0].T, [0, 1]
    order = [0, 1] if frame.axes[0] in "ew" else [1, 0]
    words = {"e": "east", "n": "north", "w": "west", "s": "south"}
    canvas.as_map(ax, [f"{'xy'[k]}, {words[frame.axes[k]]} (m)" for k in order])
    ax.xaxis.set_inverted("w" in frame.axes)
    ax.yaxis.set_inverted("s" in frame.axes)
    return coordinates[:, order], order


def _heights(
    ax: Any,
    names: list[str],
    values: Floats,
    errors: Floats | None,
    groups: dict[str, tuple[Flags, str]],
    label: str,
) -> Any:
    for group, (chosen, colour) in groups.items():
        if chosen.any():
            bars = None if errors is None else errors[chosen]
            look = {"color": colour, "label": group, "rasterized": len(names) > canvas.VECTOR_UP_TO}
            ax.errorbar(np.flatnonzero(chosen), values[chosen], bars, fmt="o", markersize=4, **look)
    ax.axhline(0, color=canvas.FAINT, linewidth=0.8)
    ax.set_ylabel(label)
    canvas.by_name(ax, names, "point")
    canvas.legend(ax)
    return ax
