"""Runs the loop on a model written in Python, with its constraints and its datum."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats, Matrix, reciprocals, require_finite
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.datum import Datum, NullSpace, STransformation
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.model import Linearisation, Model
from cofactor.engine.nonlinear.loop import CONVERGED, Cost, iterate, squares_cost, tolerance_for
from cofactor.engine.results.result import Result, result_of
from cofactor.errors import InputError, NotConvergedError, NotDeterminedError
from cofactor.linalg.matrices import diagonal_matrix, stack_rows
from cofactor.linalg.sparse.product import absolute_product
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.stacked import stack

MAX_ITERATIONS = 500

_RANK_MARGIN = 30  # times the estimated error of a numerical Jacobian
_DATUM_ROUNDS = 30
_RESTRAINT_UP_TO = 1e8  # times Marquardt's weights
_MISSTEPS = 4  # steered steps that do not help, before a model's steering is given up
_BENDS = 3
_BEND_UP_TO = 0.75  # of the step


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


class _Update(NamedTuple):
    """A step, which is to change the rows by `change` and the cost by −`gain`."""

    dx: Floats
    carried: Any
    change: Floats
    gain: float


class Adjustment:
    """The four functions that the loop calls, for any `Model`.

    Damping joins as further observations of the update. The cost of a state is its sum of squares,
    plus an exact penalty on what it leaves of the exact rows (Han 1977), priced by the multipliers.

    The loop's x is the linearised system itself, or None outside the model's domain. Adjustments
    that follow one another on one pattern may share a `step`.
    """

    def __init__(
        self,
        model: Model,
        x0: Floats,
        constraints: Constraints,
        datum: Datum | None,
        step: Step | None = None,
    ) -> None:
        self._model, self._x0, self._datum = model, x0, datum
        self._constraints = ConstraintRows(constraints, x0, model.auxiliary)
        self._step = step or Step()
        self._solution: Solution
        self._to_datum: STransformation | None = None
        self._metric = np.zeros(len(x0))  # the largest weight that each unknown has had
        self._least_defect = len(x0)
        self._price, self._floor, self._noise, self._dof = 0.0, 0.0, 0.0, 1
        self._exact_scale = np.empty(0)
        self._steered_gain, self._missteps = np.inf, 0

    def run(self, max_iterations: int, last: Result | None = None) -> Result:
        """Iterate from x0; or go on from the `last` result, with x0 still as the datum's origin."""
        if not max_iterations >= 1:
            raise InputError(f"max_iterations must be at least 1, but is {max_iterations}")
        require_finite(self._constraints.misclosures(self._x0), "at the start, constraints")
        system = self._linearise(self._x0 if last is None else last.x, None)
        total, kind = 0, Adjustment
        for _ in range(_DATUM_ROUNDS):
            status, count, system, _, update = iterate(
                lambda _, system: system,
                kind._solve,
                kind._cost,
                kind._advance,
                self,
                system,
                max_iterations - total,
            )
            total += count
            if status != CONVERGED:
                break
            self._require_sound(system)
            solution, x = self._solution, system.x + update.dx
            result = result_of(
                system.model.observations(solution),
                x,
                self._x0,
                self._datum,
                total,
                system.precision,
                solution,
                system.model.hidden or 0,
            )
            # Steps keep to the datum to first order only. If it has slipped, go there and go on.
            slip = float(np.square((result.x - x) / solution.scale).sum())
            cost = self._cost(system)
            if slip <= cost.negligible + cost.noise:
                return result
            system = self._linearise(result.x, update.carried)
        moving = np.argmax(np.abs(update.dx) * np.sqrt(self._metric)) if len(self._x0) else None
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
            names = solution.open_unknowns(0.1)
            raise NotDeterminedError(
                f"the iteration ended where the model no longer determines {names}; "
                "try another start"
            )

    def _linearise(self, x: Floats, carried: Any) -> _System | None:
        model = self._model.linearise(x, carried)
        if model is None:
            return None
        l = np.concatenate([model.l, self._constraints.misclosures(x)])
        cov = stack([model.cov, *self._constraints.covariances])
        with np.errstate(all="ignore"):
            omega = float(np.square(cov._whiten(l[:, None])).sum())
        return _System(x, model, l, cov, omega) if np.isfinite(omega + l.sum()) else None

    def _advance(self, system: _System, update: _Update) -> _System | None:
        """Take the step; if it falls short, bend it by what the rows did beyond their tangents.

        That costs a solve with the factor at hand. It follows curved valleys and constraints, as
        the geodesic acceleration of Transtrum and Sethna (2012) does. A bend that is not small
        beside the step shows that the step has left the reach of the linearisation.
        """
        here, dx = self._cost(system), update.dx
        if (steered := self._steered(system, update, here)) is not None:
            return steered
        best = trial = self._linearise(system.x + dx, update.carried)
        if system.model.hidden is not None:  # the rows of two triangles cannot be compared
            return best
        metric, enough = self._restraint(system), here.value + here.slack - 0.75 * update.gain
        length = np.sqrt(metric @ dx**2)
        for bends in range(_BENDS):
            if trial is None or self._cost(trial).value <= enough:
                break
            beyond = np.zeros(self._solution.A.shape[0])
            beyond[: len(system.l)] = trial.l - system.l + update.change
            dx = dx + self._solution.estimate(beyond)
            if not np.sqrt(metric @ (dx - update.dx) ** 2) <= _BEND_UP_TO * length:
                return best if bends or not length else None
            trial = self._linearise(system.x + dx, update.carried)
            if not self._cost(trial).value < self._cost(best).value:
                break
            best = trial
        return best

    def _steered(self, system: _System, update: _Update, here: Cost) -> _System | None:
        """Where the model's own step leads, if that is an improvement.

        Near the end rounding hides a rise of the cost, but the next step shows it by being longer.
        """
        self._missteps += update.gain >= self._steered_gain
        self._steered_gain = np.inf
        dx = system.model.steer(self._solution, update.dx) if self._missteps < _MISSTEPS else None
        if dx is None or dx is update.dx:
            return None
        dx = self._to_datum.change(dx) if self._to_datum else dx
        trial = self._linearise(system.x + dx, update.carried)
        if not self._cost(trial).value <= here.value + here.slack - 0.25 * update.gain:
            return None
        self._steered_gain = update.gain
        return trial

    def _cost(self, system: _System | None) -> Cost:
        if system is None:
            return Cost(np.inf, 0.0, 0.0, 0.0)
        cost = squares_cost(system.omega, self._floor, self._dof, tolerance_for(self._dof))
        violation = self._violation(system)
        noise = cost.noise + self._noise * system.omega + self._price * np.sqrt(self._floor)
        value = cost.value + (self._price + violation) * violation
        return Cost(value, noise + system.model.lag, noise, cost.negligible)

    def _violation(self, system: _System) -> float:
        null = system.cov._null_rows()
        if not (null.shape[0] and len(self._exact_scale)):
            return 0.0
        return float(np.linalg.norm(null @ (self._exact_scale * system.l)))

    def _solve(self, system: _System | None, damping: float) -> tuple[_Update, float, float]:
        if system is None:
            raise InputError("the sum of squares overflows at the start")
        if system.A is None:
            self._complete(system)
        A, l, cov, kept = system.A, system.l, system.cov, 0.0
        rows, unknowns = A.shape
        if damping > 0 and unknowns:
            weights = self._weights(system) * (cov._diagonal() > 0)
            self._metric = np.maximum(self._metric, weights @ (A * A))
            if self._solution.exact is not None:
                # A short step cannot close the exact rows, so it is asked for a part of the way.
                violation = self._violation(system)
                pull = damping * violation
                kept = pull / (pull + np.hypot(violation, system.omega**0.5)) if pull else 0.0
                l = l - kept * cov._exact_part(l)
            A = stack_rows([A, diagonal_matrix(np.sqrt(damping * self._restraint(system)))])
            l, cov = np.append(l, np.zeros(unknowns)), stack([cov, Diagonal(np.ones(unknowns))])
        first = not hasattr(self, "_solution")
        solution = self._solution = self._step(A, l, cov, system.precision)
        dx, self._to_datum = solution.x, None
        if not damping:
            if first:
                self._datum = self._model.datum(solution, self._datum)
            self._dof = solution.dof + (system.model.hidden or 0)
            self._metric = np.maximum(self._metric, solution.scale**-2)
            self._least_defect = min(self._least_defect, solution.null_space.shape[1])
            self._noise = (system.precision / _RANK_MARGIN) ** 2 * min(
                solution.amplification**2, 1e12
            )
            if solution.null_space.size:
                freedom = NullSpace(solution.null_space, solution.scale, self._x0, system.precision)
                self._to_datum = STransformation(self._datum, freedom)
                dx = self._to_datum.change(dx)

        change = system.A @ dx
        white = system.cov._whiten(change[:, None])[:, 0]
        size = float(white @ white)
        gain = 2 * float(white @ system.cov._whiten(system.l[:, None])[:, 0]) - size
        if (exact := solution.exact) is not None:
            self._exact_scale, self._price = exact.pricing(solution.multipliers, rows)
            violation = self._violation(system)
            gain += (1 - kept) * violation * (self._price + (1 + kept) * violation)
            size += ((1 - kept) * violation) ** 2
        self._floor = EPS**2 * float(self._weights(system) @ system.magnitudes**2)
        size += system.model.lag / rows
        carried = system.model.carry(solution, max(gain, self._floor))
        return _Update(dx, carried, change, gain), gain, size

    def _restraint(self, system: _System) -> Floats:
        """The weights with which damping holds each unknown back.

        Marquardt's, the largest that the normal equations have had, leave an unknown free while
        the model hardly feels it, and it runs off to where the model does not feel it at all. So
        a change by its own size is made to weigh at least as much as the sum of squares.
        """
        size = np.maximum(np.abs(system.x), np.abs(self._x0))
        relative = np.divide(system.omega, size**2, out=np.zeros(len(size)), where=size > 1e-100)
        return np.clip(relative, self._metric, _RESTRAINT_UP_TO * self._metric)

    def _weights(self, system: _System) -> Floats:
        """About the weight of each row; an exact one counts as much as the others."""
        exact = self._exact_scale**2 if len(self._exact_scale) else 0.0
        return reciprocals(system.cov._diagonal(), exact)

    def _complete(self, system: _System) -> None:
        A, precision = system.model.design()
        system.A = stack_rows([A, *self._constraints.jacobians(system.x)])
        system.precision = _RANK_MARGIN * max(precision, self._constraints.precision)
        given = np.concatenate([system.model.magnitudes(), np.abs(self._constraints.values)])
        system.magnitudes = given + absolute_product(system.A, system.x)
