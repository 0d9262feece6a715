"""Maps of networks, with north at the top."""

from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.linalg.sampling import stratified_sample
from cofactor.network.deformation.epochs import Comparison
from cofactor.network.model.frame import Frame, horizons
from cofactor.network.results.result import NetworkResult, layout_of
from cofactor.network.results.tables import NetworkTables
from cofactor.plot import canvas

_LINES_UP_TO = 30_000  # more would only fill the map with grey
_SIGHTS_UP_TO = 10 * _LINES_UP_TO  # more observations hardly have so few lines; none are sought
_ELLIPSES_UP_TO = 1000  # more would be too small to read, so colours show their sizes
_COLOURED_UP_TO = 100_000  # more dots would cover one another, so a sample is drawn
_COLOUR_QUANTILE = 0.99  # where the colours end, so that a few weak points do not use them up
_FLAGGED_NAMES_UP_TO = 20  # more names of suspect points would hide the suspect lines

# The drawn size of a typical ellipse or displacement, as a share of the map. Ellipses also keep
# within a share of the spacing of n points, about 1 / √n, so that neighbours do not overlap.
_ELLIPSE_SHARE = 0.06
_SPACING_SHARE = 0.3
_DISPLACEMENT_SHARE = 0.1


class _Map(NamedTuple):
    """Where points lie on the paper, and which horizontal axis runs across it and which up."""

    at: Floats
    order: list[int]


def network(result: NetworkResult, ax: Any = None, *, alpha: float = 0.001) -> Any:
    """Points with their standard ellipses, and the observations that fail at the level `alpha`.

    A large network has colours for ellipses. One of heights shows their standard deviations.
    """
    ax = canvas.axes(ax, result, NetworkResult)
    x_columns, y_columns, _ = result.columns.T
    adjusted = (x_columns >= 0) | (y_columns >= 0)
    suspect_ends = _suspect_ends(result, alpha)
    flagged = np.isin(np.arange(len(result.names)), suspect_ends)
    if not adjusted.any():
        groups = {
            "point": (~flagged, canvas.BLUE),
            "has a suspect observation": (flagged, canvas.RED),
        }
        std = 1000 * result.coordinate_std[:, 2]
        label = "standard deviation of the height (mm)"
        return _heights(ax, result.names, std, None, groups, label)

    paper = _on_map(ax, layout_of(result).frame, result.coordinates)
    _draw_observed(ax, result, paper.at)
    if adjusted.sum() > _ELLIPSES_UP_TO:
        _colour_by_precision(ax, result, paper.at, adjusted)
    else:
        _draw_ellipses(ax, result, paper, adjusted)
    _draw_fixed(ax, paper.at[result.fixed[:, :2].any(axis=1)])
    _draw_suspects(ax, paper.at, suspect_ends)
    named_first = flagged & (flagged.sum() <= _FLAGGED_NAMES_UP_TO)
    canvas.name_points(ax, result.names, paper.at, named_first)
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
        values = 1000 * d[:, 2]
        errors = 2 * 1000 * comparison.std[:, 2]
        return _heights(ax, comparison.names, values, errors, groups, "displacement in z (mm)")

    at, order = _on_map(ax, layout_of(comparison.first).frame, comparison.coordinates)
    confidence = 1 - comparison.point_tests.alpha
    regions = comparison.ellipses(confidence)
    sizes = np.maximum(np.linalg.norm(regions.center, axis=1), regions.semi_axes[:, 0])
    factor = canvas.magnification(ax, at, sizes, _DISPLACEMENT_SHARE, "m")
    vectors = factor * regions.center[:, order]
    shapes = (at + vectors)[:, None] + factor * canvas.outlines(regions)[..., order]
    label = f"{100 * confidence:g} % ellipse"
    canvas.draw_lines(ax, shapes, color=canvas.FAINT, linewidth=1, label=label)
    canvas.draw_arrows(ax, at, vectors, groups)
    canvas.name_points(ax, comparison.names, at, moved)
    canvas.legend(ax)
    return ax


def _suspect_ends(result: NetworkResult, alpha: float) -> Indices:
    """(m, 3) the station, target and backsight of each suspect observation, with −1 for none."""
    layout = layout_of(result)
    suspect = NetworkTables(result, alpha).suspects.outliers
    return layout.renumbered[np.column_stack(layout.rows.ends)[suspect]]


def _draw_observed(ax: Any, result: NetworkResult, at: Floats) -> None:
    if len(layout_of(result).rows) <= _SIGHTS_UP_TO and len(result.lines) <= _LINES_UP_TO:
        canvas.draw_lines(ax, at[result.lines], color=canvas.FAINT, linewidth=0.5, label="observed")


def _draw_ellipses(ax: Any, result: NetworkResult, paper: _Map, adjusted: Flags) -> None:
    """Draw the adjusted points with their standard ellipses, magnified."""
    regions = result.ellipses()
    share = min(_ELLIPSE_SHARE, _SPACING_SHARE / np.sqrt(adjusted.sum()))
    factor = canvas.magnification(ax, paper.at, regions.semi_axes[:, 0], share, "m")
    shapes = paper.at[:, None] + factor * canvas.outlines(regions)[..., paper.order]
    canvas.draw_lines(
        ax, shapes[adjusted], color=canvas.BLUE, linewidth=1, label="standard ellipse"
    )
    ax.plot(*paper.at[adjusted].T, ".", color=canvas.INK, markersize=3)


def _colour_by_precision(ax: Any, result: NetworkResult, at: Floats, adjusted: Flags) -> None:
    """Draw the adjusted points in colours for the major semi-axes of their ellipses."""
    sample = np.flatnonzero(adjusted)[stratified_sample(int(adjusted.sum()), _COLOURED_UP_TO)]
    sizes = 1000 * result.ellipses().semi_axes[sample, 0]
    top = np.quantile(sizes, _COLOUR_QUANTILE)
    style = {"s": 6, "linewidths": 0, "rasterized": True, "zorder": 2}
    dots = ax.scatter(*at[sample].T, c=sizes, vmax=top, **style)
    ax.figure.colorbar(dots, ax=ax, label="longer axis of the standard ellipse (mm)", extend="max")


def _draw_fixed(ax: Any, at: Floats) -> None:
    if len(at):
        many = len(at) > canvas.VECTOR_UP_TO
        ax.plot(*at.T, "^", color=canvas.INK, markersize=6, label="fixed", rasterized=many)


def _draw_suspects(ax: Any, at: Floats, ends: Indices) -> None:
    """Draw the sights of suspect observations. One of a single point shows as a dot."""
    stations, targets, backsights = ends.T
    to_targets = np.c_[stations, np.where(targets >= 0, targets, stations)]
    to_backsights = np.c_[stations, backsights][backsights >= 0]
    style = {"color": canvas.RED, "linewidth": 1.8, "marker": "o", "markersize": 3, "zorder": 4}
    canvas.draw_lines(ax, at[np.r_[to_targets, to_backsights]], label="suspect", **style)


def _on_map(ax: Any, frame: Frame, coordinates: Floats) -> _Map:
    """Set up the axes with north at the top. A geocentric network is shown in its horizon."""
    if frame.geocentric:
        middle = np.nanmean(coordinates, axis=0)
        canvas.as_map(ax, ["east of the middle (m)", "north of the middle (m)"])
        (east_and_north,) = horizons(middle[None])
        return _Map((coordinates - middle) @ east_and_north.T, [0, 1])
    order = [0, 1] if frame.axes[0] in "ew" else [1, 0]
    words = {"e": "east", "n": "north", "w": "west", "s": "south"}
    canvas.as_map(ax, [f"{'xy'[k]}, {words[frame.axes[k]]} (m)" for k in order])
    ax.xaxis.set_inverted("w" in frame.axes)
    ax.yaxis.set_inverted("s" in frame.axes)
    return _Map(coordinates[:, order], order)


def _heights(
    ax: Any,
    names: list[str],
    values: Floats,
    errors: Floats | None,
    groups: canvas.Groups,
    label: str,
) -> Any:
    """Chart a value for each point, with bars for any `errors`."""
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
