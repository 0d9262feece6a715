"""The rounds of a registration: the links renew their observations, and the engine adjusts them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.engine.datum import Datum
from cofactor.engine.joint_model import JointModel
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import SummedGroup, Values
from cofactor.engine.parameters import Parameters
from cofactor.engine.results.record import Adjusted
from cofactor.registration.links import WORLD, Links
from cofactor.registration.poses import SCAN, STEP, TILTS, scan_blocks

_TRIALS = 10  # damped steps in a round; by then the damping has grown by many orders
_DENSE_UP_TO = 60  # unknowns; QR then takes less than the sparse path needs to get started


class Stance(NamedTuple):
    """What holds the scans, besides their links.

    Attributes
    ----------
    held : the scans that keep their poses; `WORLD` alone for the control; none for a free datum
    tilts : (k,) the standard deviation of each scan's tilt: 0 if levelled, infinite if unknown
    names : what messages call the scans
    """

    held: tuple[int, ...]
    tilts: Floats
    names: Sequence[str]


class Solved(NamedTuple):
    """The last adjustment of a registration.

    Attributes
    ----------
    attached : (k,) which scans the links join to the datum. Each other part has a datum of its own.
    """

    adjusted: Adjusted
    parameters: Parameters
    values: Values
    attached: Flags
    rounds: int


class Rounds:
    """Adjusts the poses, which start at `poses` (k, 12), with the unknowns of all links.

    Attributes
    ----------
    values : those of all blocks, as far as the rounds have come
    """

    def __init__(self, links: Sequence[Links], poses: Floats, stance: Stance) -> None:
        self._links = links
        self._stance = stance
        self._blocks = [blocks for kind in links for blocks in kind.blocks()]
        self._start = {SCAN: poses} | {blocks.name: blocks.values for blocks in self._blocks}
        self.values = dict(self._start)
        self._count = 0

    def settle(self, most: int, after_each: Callable[[int], object]) -> bool:
        """Take a step after each renewal. Return whether the links settled within so many."""
        while not all([kind.renew(self.values) for kind in self._links]):  # noqa: C419
            if self._count >= most:
                return False
            self._count += 1
            parameters, adjustment, _ = self._adjustment()
            if adjustment is not None:
                self._adopt(parameters, adjustment.improve(_TRIALS))
            after_each(self._count)
        return True

    def finish(self) -> Solved | None:
        """Iterate on the present observations to their minimum. None if there are none."""
        parameters, adjustment, attached = self._adjustment()
        if adjustment is None:
            return None
        # Over the poses alone: a free datum, or a motion that is left open, keeps them near their
        # starts, in the mean over points at one unit from their centers.
        datum = Datum.inner(slice(self._start[SCAN].size))
        adjusted = adjustment.run(datum=datum)
        self._adopt(parameters, adjusted.x)
        return Solved(adjusted, parameters, self.values, attached, self._count)

    def attached(self) -> Flags:
        """(k,) which scans the links join to the datum at present."""
        return self._free_components()[1]

    def _adopt(self, parameters: Parameters, x: Floats) -> None:
        self.values = {name: parameters.values(x, name) for name in self.values}

    def _adjustment(self) -> tuple[Parameters, Adjustment | None, Flags]:
        free, attached = self._free_components()
        parameters = Parameters(
            scan_blocks(self.values[SCAN], free, self._stance.names),
            *(replace(blocks, values=self.values[blocks.name]) for blocks in self._blocks),
        )
        groups = [group for kind in self._links for group in kind.groups()]
        groups.sort(key=lambda group: isinstance(group, SummedGroup))
        if not groups:
            return parameters, None, attached
        model = JointModel(
            ObservationEquations(parameters, groups), dense=parameters.size <= _DENSE_UP_TO
        )
        x0 = np.concatenate([each.flattened(self._start[each.name]) for each in parameters.kinds])
        return parameters, Adjustment(model, x0, start=parameters.start()), attached

    def _free_components(self) -> tuple[Flags, Flags]:
        """(k, 6) which are unknown, and (k,) which scans are joined to the datum."""
        held, tilts, _ = self._stance
        parts = self._parts()
        main = parts[list(held)] if held else np.bincount(parts[:WORLD]).argmax()
        attached = np.isin(parts[:WORLD], main)
        holds = np.zeros(len(parts), bool)
        holds[np.unique(parts, return_index=True)[1]] = True  # the first scan of each part
        holds[:WORLD][attached] = False
        holds[list(held)] = True

        free = np.repeat(~holds[:WORLD, None], STEP, axis=1)
        # A prior fixes the vertical, so even a held scan has its tilt adjusted.
        free[np.isfinite(tilts), TILTS] = True
        if len(held) < 2 and np.isfinite(tilts[attached]).any():
            free[attached, TILTS] = True
        free[tilts == 0, TILTS] = False
        return free, attached

    def _parts(self) -> Indices:
        """The connected part of each scan, and last that of `WORLD`."""
        parts = np.arange(len(self._stance.tilts) + 1)
        for kind in self._links:
            for one, other in kind.ties():
                if parts[one] != parts[other]:
                    parts[parts == parts[other]] = parts[one]
        return parts
