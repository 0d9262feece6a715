"""Maps of networks, with north at the top."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.display.units import Notation
from cofactor.linalg.sampling import stratified_sample
from cofactor.network.deformation.epochs import Comparison
from cofactor.network.results.result import NetworkResult
from cofactor.network.results.tables import NetworkTables
from cofactor.plot import canvas
from cofactor.plot.network_map import (
    NetworkMap,
    Sheet,
    clearances,
    network_map,
    sheet_of,
    suspect_sights,
)

_ELLIPSES_UP_TO = 1000  # of more, too few have room, so colours show their sizes
_COLOURED_UP_TO = 100_000  # more dots would cover one another, so a sample is drawn
_COLOUR_QUANTILE = 0.99  # where the colours end, so that a few weak points do not use them up
_FLAGGED_NAMES_UP_TO = 20  # more names of suspect points would hide the suspect lines

# The drawn size of a typical ellipse or displacement, as a share of the map.
_ELLIPSE_SHARE = 0.06
_CROWDED_SHARE = 0.03  # of one among many
_DISPLACEMENT_SHARE = 0.1


def network(
    result: NetworkResult, ax: Any = None, *, alpha: float = 0.001, confidence: float | None = None
) -> Any:
    """Points with their ellipses, and the observations that fail at the level `alpha`.

    The ellipses are standard ones, or of a `confidence`. Of many, those are drawn that have room,
    and a large network has colours instead. One of heights shows their standard deviations.
    """
    ax = canvas.axes(ax, result, NetworkResult)
    tables = NetworkTables(result, alpha)
    if not (result.columns[:, :2] >= 0).any():
        return height_precision(tables, ax, Notation())

    shown = network_map(tables, confidence, Notation())
    at = shown.sheet.at
    _set_up(ax, shown.sheet)
    if shown.lines is not None:
        canvas.draw_lines(ax, at[shown.lines], color=canvas.FAINT, linewidth=0.5, label="observed")
    if shown.adjusted.sum() > _ELLIPSES_UP_TO:
        _colour_by_precision(ax, shown)
    else:
        _draw_ellipses(ax, shown)
    if shown.fixed.any():
        many = shown.fixed.sum() > canvas.VECTOR_UP_TO
        ax.plot(*at[shown.fixed].T, "^", color=canvas.INK, label="fixed", rasterized=many)
    style = {"color": canvas.RED, "linewidth": 1.8, "marker": "o", "markersize": 3, "zorder": 4}
    canvas.draw_lines(ax, at[shown.suspects], label="suspect", **style)
    flagged = shown.flagged
    canvas.name_points(ax, result.names, at, flagged & (flagged.sum() <= _FLAGGED_NAMES_UP_TO))
    canvas.legend(ax)
    return ax


def height_precision(tables: NetworkTables, ax: Any, notation: Notation) -> Any:
    """The standard deviation of each height."""
    result = tables.result
    flagged = np.isin(np.arange(len(result.names)), suspect_sights(tables))
    fixed = result.fixed[:, 2]
    groups = {
        "fixed": (fixed & ~flagged, canvas.INK),
        "adjusted": (~fixed & ~flagged, canvas.BLUE),
        "has a suspect observation": (flagged, canvas.RED),
    }
    unit = notation.small_length
    label = f"standard deviation of the height ({unit.name})"
    return _heights(ax, result.names, result.coordinate_std[:, 2] / unit.size, None, groups, label)


def displacements(comparison: Comparison, ax: Any = None, *, heights: bool = False) -> Any:
    """Horizontal displacements as arrows, with the confidence ellipses at their tips.

    With `heights`, or if nothing else was compared, those in z with two standard deviations.
    """
    ax = canvas.axes(ax, comparison, Comparison)
    in_z = heights or np.isnan(comparison.displacements[:, :2]).all()
    return (height_changes if in_z else displacement_map)(comparison, ax, Notation())


def displacement_map(comparison: Comparison, ax: Any, notation: Notation) -> Any:
    """The horizontal `displacements`."""
    first = comparison.first
    sheet = sheet_of(first, first.index(comparison.names), comparison.coordinates, notation)
    at, order = sheet.at, sheet.order
    _set_up(ax, sheet)
    confidence = 1 - comparison.point_tests.alpha
    regions = sheet.turned(comparison.ellipses(confidence))
    sizes = np.maximum(np.linalg.norm(regions.center, axis=1), regions.semi_axes[:, 0])
    factor = canvas.magnification(ax, at, sizes, _DISPLACEMENT_SHARE, notation.small_length)
    vectors = factor * regions.center[:, order]
    shapes = (at + vectors)[:, None] + factor * canvas.outlines(regions)[..., order]
    label = f"{100 * confidence:g} % ellipse"
    canvas.draw_lines(ax, shapes, color=canvas.FAINT, linewidth=1, label=label)
    canvas.draw_arrows(ax, at, vectors, _by_movement(comparison))
    canvas.name_points(ax, comparison.names, at, comparison.moved, vectors)
    canvas.legend(ax)
    return ax


def height_changes(comparison: Comparison, ax: Any, notation: Notation) -> Any:
    """The `displacements` in z."""
    unit = notation.small_length
    values = comparison.displacements[:, 2] / unit.size
    errors = 2 * comparison.std[:, 2] / unit.size
    label = f"displacement in {notation.axes.names[2]} ({unit.name})"
    return _heights(ax, comparison.names, values, errors, _by_movement(comparison), label)


def _by_movement(comparison: Comparison) -> canvas.Groups:
    moved = comparison.moved
    return {
        "stable": (comparison.stable & ~moved, canvas.INK),
        "not significant": (~comparison.stable & ~moved, canvas.BLUE),
        "moved": (moved, canvas.RED),
    }


def _set_up(ax: Any, sheet: Sheet) -> None:
    canvas.as_map(ax, sheet.labels)
    ax.xaxis.set_inverted(sheet.senses[0] < 0)
    ax.yaxis.set_inverted(sheet.senses[1] < 0)


def _draw_ellipses(ax: Any, shown: NetworkMap) -> None:
    """Draw the adjusted points, with all of a few ellipses or those of many that have room."""
    at = shown.sheet.at
    points = shown.by_importance()
    points = points[shown.adjusted[points]]
    share = _ELLIPSE_SHARE
    if len(points) > canvas.NAMED_UP_TO:
        share = _CROWDED_SHARE
        points = points[clearances(at[points]) >= share * canvas.span(at)]
    sizes = shown.ellipses.semi_axes[:, 0]
    factor = canvas.magnification(ax, at, sizes, share, shown.notation.small_length)
    shapes = at[:, None] + factor * canvas.outlines(shown.ellipses)[..., shown.sheet.order]
    style = {"color": canvas.BLUE, "linewidth": 1, "label": shown.ellipse_name}
    canvas.draw_lines(ax, shapes[np.sort(points)], **style)
    ax.plot(*at[shown.adjusted].T, ".", color=canvas.INK, markersize=3)


def _colour_by_precision(ax: Any, shown: NetworkMap) -> None:
    """Draw the adjusted points in colours for the major semi-axes of their ellipses."""
    adjusted = np.flatnonzero(shown.adjusted)
    sample = adjusted[stratified_sample(len(adjusted), _COLOURED_UP_TO)]
    unit = shown.notation.small_length
    sizes = shown.ellipses.semi_axes[sample, 0] / unit.size
    top = np.quantile(sizes, _COLOUR_QUANTILE)
    style = {"s": 6, "linewidths": 0, "rasterized": True, "zorder": 2}
    dots = ax.scatter(*shown.sheet.at[sample].T, c=sizes, vmax=top, **style)
    canvas.colour_bar(ax, dots, f"longer axis of the {shown.ellipse_name} ({unit.name})", "max")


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
    canvas.label(ax, y=label)
    canvas.by_name(ax, names, "point")
    canvas.legend(ax)
    return ax
