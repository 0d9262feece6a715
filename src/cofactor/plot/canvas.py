"""What the plots share: axes, colours, units, and the marks on a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.errors import InputError
from cofactor.extras import optional
from cofactor.quality.regions import Region

INK, FAINT, BLUE, RED = "#222222", "#b4bac2", "#1f66ac", "#d0341b"
DIVERGING = "RdYlBu_r"  # its middle shows on white paper
SIZE = 8.0, 5.2  # inches
NAMED_UP_TO = 60  # points
VECTOR_UP_TO = 1500  # marks, beyond which they are drawn as pixels


def matplotlib(module: str) -> Any:
    return optional(f"matplotlib.{module}", "plot", "a picture")


def axes(ax: Any, result: Any, kind: type) -> Any:
    """Those to draw this `kind` of result on."""
    if not isinstance(result, kind):
        raise InputError(f"this plot takes a {kind.__name__}, not a {type(result).__name__}")
    return (
        matplotlib("pyplot").subplots(figsize=SIZE, layout="constrained")[1] if ax is None else ax
    )


def small_unit(unit: str | None, size: float) -> tuple[float, str]:
    """The factor and the name for lengths of this size."""
    return (1000.0, "mm") if unit == "m" and size < 1 else (1.0, unit or "file units")


def round_below(value: float) -> float:
    """1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    return float(max(step for step in (1, 2, 5) if step * power <= value * (1 + 1e-9)) * power)


def legend(ax: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9)


def as_map(ax: Any, labels: Sequence[str]) -> None:
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=6)
    ax.margins(0.1)


def name_points(ax: Any, names: Sequence[Any], at: Floats, flagged: Flags) -> None:
    """All of a few points, or else the flagged ones, where there is room.

    A name is never taken for mathematics.
    """
    chosen = np.flatnonzero(np.isfinite(at).all(axis=1) & (flagged | (len(at) <= NAMED_UP_TO)))
    taken, size = np.empty((0, 2)), _span(at) * np.array([0.07, 0.03])
    style = {"fontsize": 8, "parse_math": False, "usetex": False, "in_layout": False}
    turned = np.where([ax.xaxis_inverted(), ax.yaxis_inverted()], -1, 1)
    for k in chosen[np.argsort(~flagged[chosen], kind="stable")][:NAMED_UP_TO]:
        for x, y in (1, 1), (-1, 1), (1, -1), (-1, -1):
            middle = at[k] + 0.6 * size * turned * (x, y)
            if (np.abs(taken - middle) > size).any(axis=1).all():
                side = {"ha": "left" if x > 0 else "right", "va": "bottom" if y > 0 else "top"}
                ax.annotate(
                    short(names[k]),
                    at[k],
                    (3 * x, 3 * y),
                    textcoords="offset points",
                    **side,
                    **style,
                )
                taken = np.r_[taken, [middle]]
                break


def _span(at: Floats) -> float:
    return float((np.nanmax(at, axis=0) - np.nanmin(at, axis=0)).max()) or 1.0


def short(name: Any) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(name))
    return text if len(text) <= 20 else f"{text[:19]}…"


def magnification(ax: Any, at: Floats, sizes: Floats, share: float, unit: str | None) -> float:
    """The factor that gives the larger `sizes` this share of the map, with a bar that shows it."""
    sizes = sizes[sizes > 0]
    if not sizes.size or np.isnan(at).all():
        return 0.0
    typical = max(float(np.quantile(sizes, 0.9)), sizes.max() / 2.5)
    factor, length = share * _span(at) / typical, round_below(typical)
    scale, name = small_unit(unit, length)
    anchored = optional("mpl_toolkits.axes_grid1.anchored_artists", "plot", "a picture")
    text = f"{scale * length:g} {name}"
    ax.add_artist(
        anchored.AnchoredSizeBar(ax.transData, factor * length, text, 4, 0.4, sep=4, frameon=False)
    )
    return factor


def draw_lines(ax: Any, lines: Floats, **style: Any) -> None:
    """(m, k, 2) as one path, which is far quicker than m of them."""
    if len(lines):
        joined = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)
        ax.plot(*joined.T, rasterized=len(lines) > VECTOR_UP_TO / 3, **style)


def outlines(regions: Region) -> Floats:
    """(m, k, 2) about the origin."""
    turn = np.linspace(0, 2 * np.pi, 41)
    return np.c_[np.cos(turn), np.sin(turn)] @ (regions.semi_axes[..., None] * regions.axes)


def draw_arrows(ax: Any, at: Floats, vectors: Floats, groups: dict[str, tuple[Flags, str]]) -> None:
    """Each group has a label, its points and a colour."""
    for label, (chosen, colour) in groups.items():
        if chosen.any():
            style = {"color": colour, "rasterized": chosen.sum() > VECTOR_UP_TO}
            exact = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "zorder": 3}
            ax.quiver(*at[chosen].T, *vectors[chosen].T, **exact, **style)
            ax.plot(*at[chosen].T, "o", markersize=3, label=label, **style)
    ends = at + vectors
    ax.update_datalim(ends[np.isfinite(ends).all(axis=1)])


def by_name(ax: Any, names: Sequence[Any], what: str) -> None:
    """Label an axis that has a place for each of these."""
    ax.set_xlabel(what if len(names) <= NAMED_UP_TO else f"{what}, by its place in the table")
    if len(names) <= NAMED_UP_TO:
        style = {"rotation": 90 * (len(names) > 12), "parse_math": False, "usetex": False}
        ax.set_xticks(range(len(names)), list(map(short, names)), fontsize=8, **style)
