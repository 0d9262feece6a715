"""The picture of a registration."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.plot import canvas
from cofactor.registration.result import Registration

_WIDEST_LINE = 5.0  # in points, for the overlap with the most matches


def links(registration: Registration, ax: Any = None, *, unit: str | None = None) -> Any:
    """The graph of links, from above: the scans at their centers, their overlaps, and the targets.

    The width of an overlap's line grows with its matches. What is rejected or left open is red.
    """
    ax = canvas.axes(ax, registration, Registration)
    canvas.as_map(ax, [f"{axis} ({unit or 'file units'})" for axis in "xy"])
    centers = registration.centers[:, :2]
    pairs, sightings = registration.pairs, registration.target_misfits

    widths = 0.5 + _WIDEST_LINE * np.sqrt(pairs.matches / pairs.matches.max(initial=1))
    for kept, colour, label in (
        (~pairs.rejected, canvas.BLUE, "overlap"),
        (pairs.rejected, canvas.RED, "rejected overlap"),
    ):
        _lines(ax, centers[pairs.scans[kept]], label, colors=colour, linewidths=widths[kept])

    nowhere = np.full(3, np.nan)
    places = [registration.targets.get(name, nowhere)[:2] for name in sightings.name]
    rays = np.stack([centers[sightings.scan], np.reshape(places, (-1, 2))], axis=1)
    for kept, colour, label in (
        (~sightings.rejected, canvas.FAINT, "sight of a target"),
        (sightings.rejected, canvas.RED, "rejected sight"),
    ):
        _lines(ax, rays[kept & (sightings.scan >= 0)], label, colors=colour, linewidths=0.8)

    targets = np.reshape(list(registration.targets.values()), (-1, 3))[:, :2]
    rejected = {sightings.name[k] for k in np.flatnonzero(sightings.rejected)}
    is_rejected = np.array([name in rejected for name in registration.targets], bool)
    is_open = np.isinf(registration.std).any(axis=1)
    for at, marker, colour, label in (
        (targets, "^", canvas.GREEN, "target"),
        (centers[~is_open], "o", canvas.INK, "scan"),
        (centers[is_open], "o", canvas.RED, "scan with an open direction"),
    ):
        if len(at):
            ax.scatter(*at.T, marker=marker, color=colour, label=label, zorder=3)
    names = [*registration.names, *registration.targets]
    canvas.name_points(ax, names, np.r_[centers, targets], np.r_[is_open, is_rejected])
    canvas.legend(ax)
    return ax


def _lines(ax: Any, ends: Floats, label: str, **style: Any) -> None:
    """Lines between `ends` (n, 2, 2), with an entry in the legend if there are any."""
    if len(ends):
        ax.add_collection(
            canvas.matplotlib("collections").LineCollection(ends, label=label, **style)
        )
