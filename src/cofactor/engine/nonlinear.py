"""Runs the loop on a model written in Python, with its constraints and its datum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Matrix, listing, require_finite
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.datum import Datum, Freedom, STransformation
from cofactor.engine.loop import CONVERGED, Cost, iterate, squares_cost
from cofactor.engine.observations import Observations
from cofactor.engine.result import Result, result_of
from cofactor.engine.solution import Solution
from cofactor.engine.step import Step
from cofactor.errors import InputError, NotConvergedError, NotDeterminedError
from cofactor.linalg.matrices import diagonal_matrix, stack_rows
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.stacked import stack

TOLERANCE = 1e-7  # of a standard deviation
MAX_ITERATIONS = 500

_RANK_MARGIN = 30  # times the estimated error of a numerical Jacobian
_DATUM_ROUNDS = 30


class Linearisation(ABC):
    """A model near one x: rows A dx ≈ l with the covariance `cov`. A is built only if needed.

    Attributes
    ----------
    lag : by how much the sum of squares may be off, because the adjusted observations that the
        model was linearised at have not settled
    """

    l: Floats
    cov: Covariance
    lag: float = 0.0

    @abstractmethod
    def design(self) -> tuple[Matrix, float]:
        """A, and the relative error of its entries."""

    @abstractmethod
    def magnitudes(self) -> Floats:
        """For each row, the size of the terms in l that come from the observations."""

    @abstractmethod
    def observations(self, solution: Solution) -> Observations: ...

    def carry(self, solution: Solution, gain: float) -> Any:
        """What the next linearisation should know of this step; anything but None."""
        return gain


class Model(ABC):
    """All that an estimator supplies."""

    @abstractmethod
    def linearise(self, x: Floats, carried: Any) -> Linearisation | None:
        """The model near x, or None if x is outside its domain.

        At the start `carried` is None, and an x outside the domain is an error.
        """

    @abstractmethod
    def name(self, row: int) -> str:
        """What a message calls this row."""


class _State(NamedTuple):
    x: Floats
    carried: Any


@dataclass
class _System:
    """A linearisation with the constraints appended."""

    x: Floats
    model: Linearisation
    l: Floats
    cov: Covariance
    omega: float
    A: Matrix = None
    precision: float = 0.0
    magnitudes: Floats = field(default_factory=lambda: np.empty(0))


class Adjustment:
    """The four functions that the loop calls, for any `Model`.

    Damping joins as further observations of the update. The cost of a state is its sum of squares,
    plus an exact penalty on what it leaves of the exact rows (Han 1977), priced by the multipliers.
    """

    def __init__(
        self, model: Model, x0: Floats, constraints: Constraints, datum: Datum | None
    ) -> None:
        self._model, self._x0, self._datum = model, x0, datum
        self._constraints = ConstraintRows(constraints, x0)
        self._step = Step()
        self._solution: Solution
        self._metric = np.zeros(len(x0))  # the largest weight that each unknown has had
        self._least_defect = len(x0)
        self._price, self._floor, self._noise, self._dof = 0.0, 0.0, 0.0, 1
        self._exact_scale = np.empty(0)

    def run(self, max_iterations: int) -> Result:
        if not max_iterations >= 1:
            raise InputError(f"max_iterations must be at least 1, but is {max_iterations}")
        require_finite(self._constraints.misclosures(self._x0), "at the start, constraints")
        state, total, kind = _State(self._x0, None), 0, Adjustment
        for _ in range(_DATUM_ROUNDS):
            status, count, state, system, update = iterate(
                kind._linearise,
                kind._solve,
                kind._cost,
                kind._advance,
                self,
                state,
                max_iterations - total,
            )
            total += count
            if status != CONVERGED:
                break
            self._require_sound(system)
            solution, x = self._solution, state.x + update.x
            result = result_of(
                system.model.observations(solution),
                x,
                self._x0,
                self._datum,
                total,
                system.precision,
            )
            # Steps keep to the datum to first order only. If it has slipped, go there and go on.
            slip = float(np.square((result.x - x) / solution.scale).sum())
            cost = self._cost(system)
            if slip <= cost.negligible + cost.noise:
                return result
            state = _State(result.x, update.carried)
        moving = np.argmax(np.abs(update.x) * np.sqrt(self._metric)) if len(self._x0) else None
        raise NotConvergedError(
            f"no convergence in {total} iterations"
            + ("" if moving is None else f"; x[{moving}] still moves most")
            + ". Try a better start or a larger max_iterations, and any jac with check_jacobian."
        )

    def _require_sound(self, system: _System) -> None:
        solution, count = self._solution, len(system.model.l)
        solution.require_consistent(
            system.magnitudes * max(1.0, system.precision * 1e9),
            lambda row: self._model.name(row) if row < count else f"constraint row {row - count}",
        )
        if solution.null_space.shape[1] > self._least_defect:
            reach = np.abs(solution.null_space / solution.scale[:, None]).max(axis=1)
            names = listing(f"x[{i}]" for i in np.flatnonzero(reach > 0.1 * reach.max()))
            raise NotDeterminedError(
                f"the iteration ended where the model no longer determines {names}; "
                "try another start"
            )

    def _linearise(self, state: _State) -> _System | None:
        model = self._model.linearise(*state)
        if model is None:
            return None
        l = np.concatenate([model.l, self._constraints.misclosures(state.x)])
        cov = stack([model.cov, *self._constraints.covariances])
        with np.errstate(all="ignore"):
            omega = float(np.square(cov._whiten(l[:, None])).sum())
        return _System(state.x, model, l, cov, omega) if np.isfinite(omega) else None

    def _advance(self, state: _State, update: _State) -> _State:
        return _State(state.x + update.x, update.carried)

    def _cost(self, system: _System | None) -> Cost:
        if system is None:
            return Cost(np.inf, 0.0, 0.0, 0.0)
        cost = squares_cost(system.omega, self._floor, self._dof, TOLERANCE)
        violation = self._violation(system)
        noise = cost.noise + self._noise * system.omega + self._price * np.sqrt(self._floor)
        value = cost.value + (self._price + violation) * violation
        return Cost(value, noise + system.model.lag, noise, cost.negligible)

    def _violation(self, system: _System) -> float:
        null = system.cov._null_rows()
        return (
            float(np.linalg.norm(null @ (self._exact_scale * system.l))) if null.shape[0] else 0.0
        )

    def _solve(self, system: _System | None, damping: float) -> tuple[_State, float, float]:
        if system is None:
            raise InputError("the sum of squares overflows at the start")
        if system.A is None:
            self._complete(system)
        A, l, cov, kept = system.A, system.l, system.cov, 0.0
        rows, unknowns = A.shape
        if damping > 0 and unknowns:
            if self._solution.exact is not None:
                # A short step cannot close the exact rows, so it is asked for a part of the way.
                violation = self._violation(system)
                pull = damping * violation
                kept = pull / (pull + np.hypot(violation, system.omega**0.5)) if pull else 0.0
                l = l - kept * cov._exact_part(l)
            A = stack_rows([A, diagonal_matrix(np.sqrt(damping * self._metric))])
            l, cov = np.append(l, np.zeros(unknowns)), stack([cov, Diagonal(np.ones(unknowns))])
        solution = self._solution = self._step(A, l, cov, system.precision)
        dx = solution.x
        if not damping:
            self._dof = solution.dof
            self._metric = np.maximum(self._metric, solution.scale**-2)
            self._least_defect = min(self._least_defect, solution.null_space.shape[1])
            self._noise = (system.precision / _RANK_MARGIN) ** 2 * min(
                solution.amplification**2, 1e12
            )
            if solution.null_space.size:
                freedom = Freedom(solution.null_space, solution.scale, self._x0, system.precision)
                dx = STransformation(self._datum, freedom).change(dx)

        change = system.cov._whiten((system.A @ dx)[:, None])[:, 0]
        size = float(change @ change)
        gain = 2 * float(change @ system.cov._whiten(system.l[:, None])[:, 0]) - size
        variances = system.cov._diagonal()
        weights = np.divide(1.0, variances, out=np.zeros(rows), where=variances > 0)
        if (exact := solution.exact) is not None:
            self._exact_scale, self._price = exact.pricing(solution.multipliers, rows)
            weights = np.where(variances > 0, weights, self._exact_scale**2)
            violation = self._violation(system)
            gain += (1 - kept) * violation * (self._price + (1 + kept) * violation)
            size += ((1 - kept) * violation) ** 2
        self._floor = EPS**2 * float(weights @ system.magnitudes**2)
        size += system.model.lag / rows
        return _State(dx, system.model.carry(solution, max(gain, self._floor))), gain, size

    def _complete(self, system: _System) -> None:
        A, precision = system.model.design()
        system.A = stack_rows([A, *self._constraints.jacobians(system.x)])
        system.precision = _RANK_MARGIN * max(precision, self._constraints.precision)
        given = np.concatenate([system.model.magnitudes(), np.abs(self._constraints.values)])
        system.magnitudes = given + abs(system.A) @ np.abs(system.x)
