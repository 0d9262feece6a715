"""A network's equations as a model for the engine."""

from collections.abc import Sequence

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.joint_model import JointModel
from cofactor.engine.nonlinear.strategies import Backtracking, Chords, Strategy
from cofactor.engine.observation_equations import Linearised


class NetworkModel(JointModel):
    """A network is nearly linear, so chords let a good start do with two factorisations in all."""

    def strategies(self) -> Sequence[Strategy]:
        return [Chords()]


class ScreeningModel(JointModel):
    """A network that may start far off, where halved steps go astray less than damped ones."""

    def strategies(self) -> Sequence[Strategy]:
        return [Backtracking()]


class PlannedModel(JointModel):
    """A network whose observations all agree with x, which leaves the precision of its geometry."""

    def _rows(self, x: Floats) -> Linearised:
        return Linearised(np.zeros(self.equations.count), self.equations(x).A)
