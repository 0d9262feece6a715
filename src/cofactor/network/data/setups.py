"""What observations say of their set-ups. Few networks need it, so it is kept as it was given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.errors import InputError
from cofactor.network.data import arguments
from cofactor.network.data.arguments import Coded
from cofactor.network.data.columns import ObservationTable, Poses
from cofactor.network.model.observation_types import CODES, POSED, TARGETS, among


class Details(NamedTuple):
    """Those of the observations of one call.

    Attributes
    ----------
    setup, group : their labels, with one place for all or one for each
    heights : (size, 2) of the instrument and of the target; None if all are zero
    levelled : None if all instruments were
    """

    size: int
    setup: Coded
    group: Coded
    heights: Floats | None
    levelled: Flags | None

    @property
    def is_level(self) -> Flags:
        return np.ones(self.size, bool) if self.levelled is None else self.levelled


def details(
    size: int,
    setup: Any,
    group: Any,
    instrument_height: Floats | None,
    rise: Floats,
    levelled: Flags | None,
) -> Details:
    """From the arguments of `Builder.observe`."""
    labels = {"setup": arguments.coded(setup, "setup"), "group": arguments.coded(group, "group")}
    for name, (_, places) in labels.items():
        if places.ndim > 1 or places.size not in (1, size):
            raise InputError(
                f"{name} has shape {places.shape}, where 1 or {size} entries are needed"
            )
    below = np.zeros(size) if instrument_height is None else instrument_height
    heights = np.column_stack([below, below + rise]) if below.any() or rise.any() else None
    if levelled is not None and levelled.all():
        levelled = None
    return Details(size, labels["setup"], labels["group"], heights, levelled)


def tilted(codes: Indices, levelled: Flags | None) -> Indices:
    """The types, with the angles of an instrument that is not levelled taken in its own axes."""
    if levelled is not None:
        for name in "direction", "zenith_angle":
            codes = np.where((codes == CODES[name]) & ~levelled, CODES[f"tilted_{name}"], codes)
    return codes


def heights(calls: Sequence[Details]) -> Floats:
    """(n, 2) those of the instrument and the target, for all observations."""
    return np.vstack([np.zeros((c.size, 2)) if c.heights is None else c.heights for c in calls])


def labels(calls: Sequence[Details], field: str) -> Coded:
    """The `setup` or the `group` of all observations."""
    numbers: dict[str, int] = {}
    columns = []
    for call in calls:
        names, places = getattr(call, field)
        renumbered = np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64)
        columns.append(np.broadcast_to(renumbered[places], call.size))
    return Coded(list(numbers), np.concatenate(columns))


def poses(rows: ObservationTable, calls: Sequence[Details]) -> Poses:
    """One for each station and label, levelled or not, in the order in which they first occur."""
    names, places = labels(calls, "setup")
    levelled = np.concatenate([call.is_level for call in calls]) & among(*TARGETS)[rows.kind]
    posed = np.flatnonzero(POSED[rows.kind])
    keys = 2 * (rows.station[posed] * np.int64(len(names)) + places[posed]) + levelled[posed]
    _, first, pose = np.unique(keys, return_index=True, return_inverse=True)
    of_rows = np.full(len(rows), -1, np.int32)
    of_rows[posed] = np.argsort(np.argsort(first))[pose]
    leading = posed[np.sort(first)]
    setup = np.array([name or None for name in names], object)[places[leading]]
    return Poses(of_rows, setup, levelled[leading])
