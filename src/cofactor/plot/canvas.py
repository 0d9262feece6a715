"""What the plots share: axes, colours, units, and the marks on a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.display.tables import printable
from cofactor.display.units import Unit
from cofactor.errors import InputError
from cofactor.extras import optional
from cofactor.quality.regions import Region

INK = "#222222"
FAINT = "#b4bac2"
BLUE = "#1f66ac"
GREEN = "#1a7f37"
RED = "#d0341b"
DIVERGING = "RdYlBu_r"  # its middle shows on white paper
SIZE = 8.0, 5.2  # inches; the width of a page

NAMED_UP_TO = 60  # points; more names would cover a map, or overlap along an axis
VECTOR_UP_TO = 1500  # marks; more are drawn as pixels, which keeps an SVG small and quick to show
_VECTOR_LINES_UP_TO = VECTOR_UP_TO / 3  # a line has several vertices

_LONGEST_NAME = 20  # characters; a longer one would crowd out the picture
_LEVEL_NAMES_UP_TO = 12  # so many short names fit side by side under an axis
_NAME_BOX = np.array([0.07, 0.03])  # the width and height of a short name, in spans of the map
_NAME_OFFSET = 0.6  # from a point to the middle of its name, in those boxes: just clear of it
_CORNERS = (1, 1), (-1, 1), (1, -1), (-1, -1)  # where a name may stand, in order of preference
_AS_TYPED = {"parse_math": False, "usetex": False}  # A name or a unit is no mathematics.
_PLAIN_TEXT = {"fontsize": 8, **_AS_TYPED}

# Errors are magnified by their upper decile, so that a few large ones do not shrink all others.
# But the largest is drawn at most this many times that size, and so stays on the map.
_TYPICAL_QUANTILE = 0.9
_LARGEST_OVER_TYPICAL = 2.5

_BAR_SHARE = 0.2  # of the map: the longest scale bar. A round length is at least 0.4 of that.
_BAR_THICKNESS = 0.02  # of its length

_ROUNDING = 1e-9  # lets a value that falls short of a round one by rounding count as that
_OUTLINE_VERTICES = 41  # an ellipse of the size drawn then looks smooth

Corner = tuple[int, int]  # 1 for right and for up, and −1 for left and for down
Groups = dict[str, tuple[Flags, str]]  # by label, the points of each group and its colour


def matplotlib(module: str) -> Any:
    """A module of Matplotlib, or an error that says how to install it."""
    return optional(f"matplotlib.{module}", "plot", "a picture")


def axes(ax: Any, result: Any, kind: type) -> Any:
    """The axes to draw on, new ones for None, once the result is known to be of this `kind`."""
    if not isinstance(result, kind):
        raise InputError(f"this plot takes a {kind.__name__}, not a {type(result).__name__}")
    if ax is None:
        _, ax = matplotlib("pyplot").subplots(figsize=SIZE, layout="constrained")
    return ax


def small_unit(unit: str | None, length: float) -> Unit:
    """The unit in which a `length` like this is shown. Its size is in that of the coordinates."""
    return Unit("mm", 1e-3, 1) if unit == "m" and length < 1 else Unit(unit or "file units", 1.0, 4)


def label(ax: Any, x: str | None = None, y: str | None = None) -> None:
    """Label the axes with texts that may hold a caller's names or units."""
    if x is not None:
        ax.set_xlabel(printable(x), **_AS_TYPED)
    if y is not None:
        ax.set_ylabel(printable(y), **_AS_TYPED)


def colour_bar(ax: Any, drawn: Any, text: str, extend: str = "neither") -> None:
    """Explain the colours of what was `drawn`."""
    label(ax.figure.colorbar(drawn, ax=ax, extend=extend).ax, y=text)


def round_below(value: float) -> float:
    """The largest number up to `value` that is 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    candidates = (step * power for step in (1, 2, 5))
    return float(max(number for number in candidates if number <= value * (1 + _ROUNDING)))


def legend(ax: Any) -> None:
    """Put a legend above the axes, if anything has a label."""
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9)


def as_map(ax: Any, labels: Sequence[str]) -> None:
    """Give the axes one scale, these two labels, and coordinates that are written in full."""
    label(ax, *labels)
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=6)
    ax.margins(0.1)


def name_points(
    ax: Any, names: Sequence[Any], at: Floats, flagged: Flags, arrows: Floats | None = None
) -> None:
    """Name all of a few points, or else the flagged ones, where there is room.

    Flagged points choose first. A name keeps clear of its point's arrow if it can.
    """
    wanted = flagged | (len(at) <= NAMED_UP_TO)
    chosen = np.flatnonzero(wanted & np.isfinite(at).all(axis=1))
    chosen = chosen[np.argsort(~flagged[chosen], kind="stable")][:NAMED_UP_TO]
    sense = np.where([ax.xaxis_inverted(), ax.yaxis_inverted()], -1, 1)
    shunned = None if arrows is None else sense * arrows[chosen]
    corners = free_corners(sense * at[chosen], span(at) * _NAME_BOX, shunned)
    for point, corner in zip(chosen.tolist(), corners, strict=True):
        if corner:
            _write_name(ax, names[point], at[point], corner)


def free_corners(at: Floats, box: Floats, shunned: Floats | None = None) -> list[Corner | None]:
    """For each place in turn, the first corner at which a name of this size covers no other.

    The corner in the `shunned` direction is tried last. None stands for no room.
    """
    corners: list[Corner | None] = []
    taken = np.empty((0, 2))  # the middles of the names so far
    for k, place in enumerate(at):
        last = None if shunned is None else tuple(np.where(shunned[k] < 0, -1, 1))
        corners.append(None)
        for corner in sorted(_CORNERS, key=lambda corner: corner == last):
            middle = place + _NAME_OFFSET * box * corner
            if (np.abs(taken - middle) > box).any(axis=1).all():
                corners[-1] = corner
                taken = np.r_[taken, [middle]]
                break
    return corners


def _write_name(ax: Any, name: Any, place: Floats, corner: Corner) -> None:
    right, up = corner
    ax.annotate(
        short(name),
        place,
        (3 * right, 3 * up),
        textcoords="offset points",
        ha="left" if right > 0 else "right",
        va="bottom" if up > 0 else "top",
        in_layout=False,
        **_PLAIN_TEXT,
    )


def span(at: Floats) -> float:
    """The longer side of the box around these places, or 1 if they coincide."""
    return float((np.nanmax(at, axis=0) - np.nanmin(at, axis=0)).max()) or 1.0


def short(name: Any) -> str:
    """A name as printable text that fits into a picture."""
    text = printable(str(name))
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"


def typical(sizes: Floats) -> float:
    """The size by which errors are magnified; 0 if none is positive."""
    sizes = sizes[sizes > 0]
    if not sizes.size:
        return 0.0
    return float(max(np.quantile(sizes, _TYPICAL_QUANTILE), sizes.max() / _LARGEST_OVER_TYPICAL))


def magnification(ax: Any, at: Floats, sizes: Floats, share: float, unit: Unit) -> float:
    """The factor that gives the `typical` size this share of the map, with a bar that shows it."""
    size = typical(sizes)
    if not size or np.isnan(at).all():
        return 0.0
    factor = share * span(at) / size
    _draw_scale_bar(ax, round_below(_BAR_SHARE * span(at) / factor / unit.size), factor, unit)
    return factor


def _draw_scale_bar(ax: Any, length: float, factor: float, unit: Unit) -> None:
    """Show how long a `length` in this unit is once it is magnified by `factor`."""
    anchored = optional("mpl_toolkits.axes_grid1.anchored_artists", "plot", "a picture")
    text = printable(f"{length:g} {unit.name}")
    drawn = factor * length * unit.size
    style = {"pad": 0.4, "sep": 4, "frameon": False, "size_vertical": _BAR_THICKNESS * drawn}
    bar = anchored.AnchoredSizeBar(ax.transData, drawn, text, loc="lower right", **style)
    for part in bar.txt_label.get_children():
        part.set(**_AS_TYPED)
    ax.add_artist(bar)


def draw_lines(ax: Any, lines: Floats, **style: Any) -> None:
    """Draw m lines (m, k, 2) as one path with gaps, which is far quicker than m paths."""
    if len(lines):
        with_gaps = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        x, y = with_gaps.reshape(-1, 2).T
        ax.plot(x, y, rasterized=len(lines) > _VECTOR_LINES_UP_TO, **style)


def outlines(regions: Region) -> Floats:
    """The outlines (m, k, 2) of m ellipses, about the origin."""
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_VERTICES)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    return circle @ (regions.semi_axes[..., None] * regions.axes)


def draw_arrows(ax: Any, at: Floats, vectors: Floats, groups: Groups) -> None:
    """Draw `vectors` from the places `at`, in the units of the map, and make room for them."""
    to_scale = {"angles": "xy", "scale_units": "xy", "scale": 1}
    for group, (chosen, colour) in groups.items():
        if chosen.any():
            style = {"color": colour, "rasterized": chosen.sum() > VECTOR_UP_TO}
            ax.quiver(*at[chosen].T, *vectors[chosen].T, width=0.003, zorder=3, **to_scale, **style)
            ax.plot(*at[chosen].T, "o", markersize=3, label=group, **style)
    tips = at + vectors
    ax.update_datalim(tips[np.isfinite(tips).all(axis=1)])


def by_name(ax: Any, names: Sequence[Any], what: str) -> None:
    """Label an x-axis that has a place for each of these names, and show them if they are few."""
    if len(names) > NAMED_UP_TO:
        ax.set_xlabel(f"{what}, by its place in the table")
        return
    ax.set_xlabel(what)
    rotation = 0 if len(names) <= _LEVEL_NAMES_UP_TO else 90
    ax.set_xticks(range(len(names)), list(map(short, names)), rotation=rotation, **_PLAIN_TEXT)
