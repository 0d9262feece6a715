"""A tilt sensor, or a levelled tripod: the prior that a scan's z axis is vertical."""

from collections.abc import Sequence

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch, Values
from cofactor.registration.links import Links
from cofactor.registration.poses import SCAN, cross_matrices, rotations
from cofactor.stochastic import Diagonal


class TiltPriors(Links, ObservationGroup):
    """The x and y of the axis z = R e₃ are observed as zero. A turn ω changes it by ω × z.

    `sigmas` has a standard deviation for each scan. One that is zero or infinite gives no rows.
    """

    def __init__(self, sigmas: Floats, names: Sequence[str]) -> None:
        self.scans = np.flatnonzero((sigmas > 0) & np.isfinite(sigmas))
        self.count = 2 * len(self.scans)
        self.cov = Diagonal(sigmas[self.scans].repeat(2) ** 2)
        self._names = names

    def groups(self) -> list[ObservationGroup]:
        return [self] if self.count else []

    def ties(self) -> tuple[()]:
        return ()

    def touches(self) -> list[Touch]:
        return [Touch(SCAN, self.scans.repeat(2), (3, 4, 5))]

    def linearise(self, values: Values) -> GroupRows:
        axes = rotations(values[SCAN][self.scans])[:, :, 2]
        return GroupRows(-axes[:, :2].ravel(), -cross_matrices(axes)[:, :2].reshape(-1, 3))

    def magnitudes(self) -> Floats:
        return np.ones(self.count)

    def describe(self, row: int) -> str:
        return f"the tilt of {self._names[self.scans[row // 2]]}"
