"""A network's equations as a model for the engine."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cofactor.arrays import Floats, Matrix
from cofactor.engine.datum import Datum
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Linearisation, Model
from cofactor.engine.nonlinear.loop import tolerance_for
from cofactor.engine.results.observations import Observations
from cofactor.linalg.symmetric import SymmetricMatrix
from cofactor.network.model.equations import Equations
from cofactor.stochastic import Covariance

_CHORDS_FROM = 1000  # unknowns
_CHORDS = 8
_CONTRACTION = 0.05  # of the squared step, which a chord must reach to be worth its cost


class NetworkModel(Model):
    """`choose` gives the datum for a null space. `latest` is the x of the last step."""

    def __init__(
        self,
        equations: Equations,
        cov: Covariance,
        choose: Callable[[Floats], Datum | None],
        planned: bool = False,
    ) -> None:
        self.equations, self.cov, self._choose, self._planned = equations, cov, choose, planned
        self.latest: Floats

    def linearise(self, x: Floats, carried: Any) -> Linearisation | None:
        l, A = self.equations(x)
        if self._planned:
            l = np.zeros(len(l))
        return _Linearised(self, x, l, A) if np.isfinite(A.data.sum()) else None

    @functools.cached_property
    def weights(self) -> SymmetricMatrix:
        return self.cov._weights()

    def datum(self, first: Solution, given: Datum | None) -> Datum | None:
        return self._choose(first.null_space)

    def name(self, row: int) -> str:
        return self.equations.survey.observation(self.equations.rows.index[row])


class _Linearised(Linearisation):
    def __init__(self, model: NetworkModel, x: Floats, l: Floats, A: Matrix) -> None:
        self._model, self._x, self.l, self._A, self.cov = model, x, l, A, model.cov

    def design(self) -> tuple[Matrix, float]:
        self._model.latest = self._x
        return self._A, 0.0

    def magnitudes(self) -> Floats:
        return np.abs(np.nan_to_num(self._model.equations.rows.value))

    def observations(self, solution: Solution) -> Observations:
        return Observations(self.l.shape, self.cov, solution)

    def steer(self, solution: Solution, dx: Floats) -> Floats | None:
        """Go on from the step with the factor at hand, for as long as that converges quickly.

        A chord takes its right side from the new linearisation, so it ends at the same minimum.
        """
        if len(dx) < _CHORDS_FROM:
            return None
        previous = (
            float(self.l @ (solution.weighted @ dx)[: len(self.l)])
            if solution.A is self._A
            else 0.0
        )
        enough = tolerance_for(solution.dof) ** 2 * solution.omega / max(solution.dof, 1)
        for _ in range(_CHORDS * (previous > 0)):
            l, A = self._model.equations(self._x + dx)
            right = A.T @ self._model.weights._times(l[:, None])
            chord = solution.cofactor._times(right)[:, 0]
            size = float(chord @ right[:, 0])
            if not size <= _CONTRACTION * previous:
                break
            dx = dx + chord
            if size * (size / previous) <= 0.01 * enough:
                break
            previous = size
        return dx
