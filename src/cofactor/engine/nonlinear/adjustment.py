"""Runs the loop on a model written in Python, with its constraints and its datum."""

import functools
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Matrix, require_finite
from cofactor.engine.constraints import ConstraintRows, Constraints, row_names
from cofactor.engine.control import Control, require_iterations
from cofactor.engine.datum import Datum, NullSpace
from cofactor.engine.inequalities import Inequalities
from cofactor.engine.linear.active_set import ActiveSet
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.engine.model import Linearisation, Model
from cofactor.engine.nonlinear.loop import Cost, Outcome, Status, Update, iterate
from cofactor.engine.nonlinear.merit import Merit
from cofactor.engine.nonlinear.plateau import LEVEL_UP_TO, doubt_of
from cofactor.engine.nonlinear.step_datum import StepDatum
from cofactor.engine.nonlinear.strategies import Bends, Trial
from cofactor.engine.nonlinear.system import LinearStep, System
from cofactor.engine.results.record import Adjusted, adjusted_from, with_active
from cofactor.errors import InputError, NotConvergedError, NotDeterminedError
from cofactor.linalg.matrices import diagonal_matrix, row_lengths, stack_rows
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.stacked import stack

_RANK_MARGIN = 30  # times the error of a numerical Jacobian, which is only an estimate
_ROUNDING_COVERS = 1e-9  # a Jacobian's error up to which exact rows close to their rounding
_RESTARTS = 30  # each leaves a small share of the datum's slip, so a few do as a rule
_MOST_DAMPING_WEIGHT = 1e8  # times Marquardt's; more would freeze an unknown that starts near 0
_NO_SIZE_UP_TO = 1e-100  # of an unknown; Ω over a smaller square might overflow
_LOOSE_FROM = 0.1  # an unknown is named if the null space moves it by this share of the most


class _Rows(NamedTuple):
    """What the linear step solves, and the share of the exact rows that it is to leave open."""

    A: Matrix
    l: Floats
    cov: Covariance
    left_open: float = 0.0


class Adjustment:
    """The least-squares iteration of any `Model`. An instance runs once.

    Constraints, the datum and the result are over the visible values of the blocks.

    Parameters
    ----------
    x0 : the starting values, which are also what the values of a datum default to
    step : adjustments that follow one another on one pattern may share it, and so its analysis
    start : where to go on from, if an earlier adjustment has come nearer than x0
    control : the caller's, if there is one
    inequalities : for a model whose x is all visible, and whose steps are added to it. Each step is
        then a quadratic program, and every x that the model is linearised at keeps them.
    """

    def __init__(
        self,
        model: Model,
        x0: Floats,
        constraints: Constraints = None,
        step: Step | None = None,
        start: Floats | None = None,
        *,
        control: Control | None = None,
        inequalities: Inequalities | None = None,
    ) -> None:
        self._model = model
        self._parameters = model.parameters
        self._x0 = x0
        self._start = x0 if start is None else start
        self._control = control or Control()
        self._active_set = None if inequalities is None else ActiveSet(inequalities)
        if self._active_set is not None:
            self._start = self._active_set.feasible(self._start)
        self._looks_for_plateaus = model.may_level_off and start is None
        self._has_left_a_defect = False
        self._constraints = ConstraintRows(constraints, x0, model.parameters)
        self._step = step or Step(model.parameters)
        self._strategies = model.strategies()
        self._merit = Merit(self._control.tolerance)

        self._datum: Datum | None = None
        self._step_datum: StepDatum | None = None  # of the last step, if it had a defect
        self._solution: Solution  # of the last step
        self._solved_ahead: Solution | None = None
        self._largest_weights = np.zeros(model.parameters.size)  # on the diagonal of any N so far
        self._least_defect = model.parameters.size

    def first_step(self) -> Solution:
        """That from the start, for a caller who must see its null space to choose the datum.

        `run` then does not take it again.
        """
        system = self._first_system
        self._solved_ahead = self._solve_rows(system, _Rows(system.A, system.l, system.cov))
        return self._solved_ahead

    def null_space(self) -> Matrix:
        """That of `first_step`."""
        return self.first_step().null_space

    def run(self, max_iterations: int | None = None, datum: Datum | None = None) -> Adjusted:
        """Iterate to the minimum, in this datum. The limit is by default that of the control."""
        max_iterations = self._control.max_iterations if max_iterations is None else max_iterations
        require_iterations(max_iterations)
        self._datum = datum
        iterations = 0
        for _ in range(_RESTARTS):
            outcome = self._iterate(max_iterations - iterations, until_accepted=False)
            system = outcome.system
            iterations += outcome.iterations
            if outcome.status != Status.CONVERGED:
                break
            self._require_consistent(system)
            self._require_no_rank_lost(system)

            end = self._moved(system.x, outcome.step.dx)
            adjusted = self._adjusted(system, end, iterations)
            onwards = self._slip(system, adjusted, end)
            if onwards is None:
                onwards = self._way_down(system, adjusted, outcome.step)
            if onwards is None:
                return (
                    adjusted
                    if self._active_set is None
                    else with_active(adjusted, self._active_set)
                )
            restart = self._moved(end, onwards)
            self._first_system = self._required_system(restart, outcome.step.state)
        raise self._not_converged(outcome, iterations)

    def improve(self, max_iterations: int) -> Floats:
        """x after one step that lowers the cost, damped as far as needed; else the start."""
        return self._iterate(max_iterations, True).system.x

    # The loop's x is the linearised system itself, since a strategy has that when it is done.

    def _iterate(self, max_iterations: int, until_accepted: bool) -> Outcome:
        """The loop alone refers to the first system, so one step frees its A."""
        solve = self._control.watching(Adjustment._solve, self._note)
        cost, advance = Adjustment._cost, Adjustment._advance
        return iterate(
            _itself, solve, cost, advance, self, self._take_first(), max_iterations, until_accepted
        )

    def _take_first(self) -> System:
        system = self._first_system
        del self._first_system
        return system

    def _note(self, system: System, size: float, damping: float) -> None:
        x = system.x[: self._parameters.visible]
        self._control.note(x, system.omega, size, self._merit.dof, damping)

    def _solve(self, system: System, damping: float) -> Update:
        damped = damping > 0
        rows = _Rows(system.A, system.l, system.cov)
        if damped and self._parameters.size:
            rows = self._damped_rows(system, damping)
        step_for = functools.partial(self._step_for, system, damped)
        if self._active_set is None:
            solution, dx = step_for(rows.A, rows.l, rows.cov)
        else:
            solution, dx = self._active_set.solve(step_for, rows.A, rows.l, rows.cov, system.x)
            self._adopt(system, solution, damped)  # it need not be the last that was tried
        self._merit.renew(system, solution, damped)

        # Ω falls by 2 lᵀ W A dx − dxᵀ N dx, and the penalty with what the step closes.
        change = system.A @ dx
        white = system.whiten(change)
        size = float(white @ white)
        reduction = 2 * float(white @ system.whiten(system.l)) - size
        if solution.exact is not None:
            violation = self._merit.violation(system)
            reduction += self._merit.penalty_reduction(violation, rows.left_open)
            size += ((1 - rows.left_open) * violation) ** 2
        size += system.linearisation.lag / len(system.l)

        state = system.linearisation.state(solution, max(reduction, self._merit.floor))
        return Update(LinearStep(dx, change, reduction, state), reduction, size, np.inf)

    def _cost(self, system: System | None) -> Cost:
        return self._merit(system)

    def _advance(self, system: System, step: LinearStep) -> System | None:
        move = _Move(self, system, step)
        if self._active_set is not None:  # a strategy's step would not keep the inequalities
            return move.trial(step.dx).system
        for strategy in self._strategies:
            trial = strategy.advance(move)
            if trial is not None:
                return trial.system
        return Bends().advance(move).system

    # One step.

    def _step_for(
        self, system: System, damped: bool, A: Matrix, l: Floats, cov: Covariance
    ) -> tuple[Solution, Floats]:
        """The solution of these rows, and its dx in the datum."""
        vars(self).pop("_solution", None)  # the last one's A need not wait for the new factor
        solution = self._solved_ahead or self._solve_rows(system, _Rows(A, l, cov))
        self._solved_ahead = None
        self._adopt(system, solution, damped)
        return solution, self._in_datum(solution.x)

    def _adopt(self, system: System, solution: Solution, damped: bool) -> None:
        self._solution = solution
        self._step_datum = None
        if not damped:
            self._note_rank(system, solution)

    def _moved(self, x: Floats, dx: Floats) -> Floats:
        """x after a step. Rounding must not take it past a bound, where f may be undefined."""
        moved = self._parameters.retract(x, dx)
        return moved if self._active_set is None else self._active_set.inequalities.clipped(moved)

    @functools.cached_property
    def _first_system(self) -> System:
        require_finite(self._constraints.misclosures(self._start), "at the start, constraints")
        return self._required_system(self._start, None)

    def _required_system(self, x: Floats, state: Any) -> System:
        system = System.at(self._model, self._constraints, x, state)
        if system is None:
            raise InputError("the sum of squares overflows at the start")
        return system

    def _solve_rows(self, system: System, rows: _Rows) -> Solution:
        try:
            return self._step(rows.A, rows.l, rows.cov, _rank_tolerance(system))
        except NotDeterminedError as error:
            error.unknowns = tuple(self._parameters.places(error.unknowns))
            error.last_iterate = system.x.copy()
            raise

    def _damped_rows(self, system: System, damping: float) -> _Rows:
        """The rows with dx = 0 appended, as observations with the weights damping · D."""
        A, l, cov = system.A, system.l, system.cov
        weights = self._merit.row_weights(system) * (cov._diagonal() > 0)
        self._largest_weights = np.maximum(self._largest_weights, weights @ (A * A))

        left_open = 0.0
        if self._solution.exact is not None:
            # A short step cannot close the exact rows, so it is asked for a part of the way.
            violation = self._merit.violation(system)
            resistance = damping * violation
            if resistance:
                left_open = resistance / (resistance + np.hypot(violation, system.omega**0.5))
            l = l - left_open * cov._exact_part(l)

        unknowns = self._parameters.size
        roots = diagonal_matrix(np.sqrt(damping * self._damping_diagonal(system)))
        return _Rows(
            stack_rows([A, roots]),
            np.append(l, np.zeros(unknowns)),
            stack([cov, Diagonal(np.ones(unknowns))]),
            left_open,
        )

    def _damping_diagonal(self, system: System) -> Floats:
        """D, the weights with which damping holds each unknown back.

        Marquardt's, the largest that the normal equations have had, leave an unknown free while
        the model hardly feels it, and it runs off to where the model does not feel it at all. So
        a change by its own size is made to weigh at least as much as the sum of squares.
        """
        size = np.maximum(
            np.abs(self._parameters.local(system.x)), np.abs(self._parameters.local(self._x0))
        )
        relative = np.zeros(len(size))
        np.divide(system.omega, size**2, out=relative, where=size > _NO_SIZE_UP_TO)
        marquardt = self._largest_weights
        return np.clip(relative, marquardt, _MOST_DAMPING_WEIGHT * marquardt)

    def _note_rank(self, system: System, solution: Solution) -> None:
        """Keep what only an undamped solution shows: the scale of N, and the datum defect."""
        self._largest_weights = np.maximum(self._largest_weights, solution.scale**-2)
        if len(solution.residuals) == len(system.l):  # and so has no active inequalities
            self._least_defect = min(self._least_defect, solution.defect)
        if not solution.defect:
            return
        try:
            null_space = self._null_space(system)
            self._step_datum = StepDatum(self._datum, null_space, self._parameters, system.x)
        except NotDeterminedError as error:
            error.last_iterate = system.x.copy()
            raise

    def _null_space(self, system: System) -> NullSpace:
        solution = self._solution
        origin = self._x0[: self._parameters.visible]
        return NullSpace(solution.null_space, solution.scale, origin, _rank_tolerance(system))

    def _in_datum(self, dx: Floats) -> Floats:
        return dx if self._step_datum is None else self._step_datum.keeping(dx)

    # The end.

    def _slip(self, system: System, adjusted: Adjusted, end: Floats) -> Floats | None:
        """The step back into the datum, if that has slipped: steps keep to it to first order."""
        if self._step_datum is None:
            return None
        slip = self._step_datum.step_for(adjusted.x - end[: self._parameters.visible])
        cost = self._merit(system)
        is_negligible = np.square(slip / self._solution.scale).sum() <= cost.negligible + cost.noise
        return None if is_negligible else slip

    def _admits(self, x: Floats) -> bool:
        return self._active_set is None or self._active_set.admits(x)

    def _way_down(self, system: System, adjusted: Adjusted, last: LinearStep) -> Floats | None:
        """A step to a lower cost, if this is a saddle point. A plateau is an error."""
        here = self._merit(system)
        variance = adjusted.omega / max(adjusted.dof, 1)
        is_measurable = adjusted.dof and LEVEL_UP_TO * variance > here.uncertainty
        if not (self._looks_for_plateaus and is_measurable):
            return None
        state = system.linearisation.state(self._solution, LEVEL_UP_TO * variance)

        def rise(dx: Floats) -> float:
            if not self._admits(system.x + dx):
                return np.inf
            try:
                there = System.at(self._model, self._constraints, system.x + dx, state)
            except (ArithmeticError, ValueError):  # far from the solution, f may be undefined
                return np.inf
            if there is None or there.linearisation.lag > LEVEL_UP_TO * variance:
                return np.inf
            return (self._merit(there).value - here.value) / variance

        sizes = np.maximum(np.abs(system.x), np.abs(self._x0))
        stalled = last.predicted_reduction > here.negligible
        idle = row_lengths(system.A.T) == 0 if adjusted.defect else np.zeros(len(sizes), bool)
        finding = doubt_of(adjusted, rise, sizes, idle, stalled)
        if finding is None:
            return None
        if finding.step is None:
            name = self._parameters.describe(finding.unknown)
            raise NotConvergedError(
                f"the iteration stopped on a plateau, where {name} has no effect on the sum of "
                f"squares of {adjusted.omega:.4g}",
                advice="; try a better start",
                unknowns=[finding.unknown],
                last_iterate=adjusted.x,
            )
        if adjusted.defect and self._has_left_a_defect:
            raise self._lost_rank(
                system, "the derivatives show a rank defect that the model does not have, in"
            )
        self._has_left_a_defect = adjusted.defect > 0
        return finding.step

    def _require_consistent(self, system: System) -> None:
        describe = row_names(len(system.linearisation.l), self._model.describe_row)
        widening = max(1.0, _rank_tolerance(system) / _ROUNDING_COVERS)
        sizes = system.magnitudes
        if self._active_set is not None:
            active_rows = self._solution.A[len(sizes) :]
            sizes = np.append(
                sizes, abs(active_rows) @ (np.abs(system.x) + np.abs(self._solution.x))
            )
        self._solution.require_consistent(sizes * widening, describe)

    def _require_no_rank_lost(self, system: System) -> None:
        if self._solution.defect > self._least_defect:
            raise self._lost_rank(
                system, "the iteration ended where the model no longer determines"
            )

    def _lost_rank(self, system: System, finding: str) -> NotDeterminedError:
        """The error for a rank defect that the model does not have everywhere."""
        loose = self._solution.loose_unknowns(_LOOSE_FROM)
        advice = "; try another start"
        if self._model.may_level_off and system.design.precision:
            advice += (
                ". If numerical derivatives are too coarse for it, centre the model or give jac"
            )
        return NotDeterminedError(
            f"{finding} {self._parameters.listed(loose)}",
            advice=advice,
            unknowns=self._parameters.places(loose),
            last_iterate=system.x.copy(),
        )

    def _adjusted(self, system: System, end: Floats, iterations: int) -> Adjusted:
        """The record for the visible values of `end`, with the statistics of the last step."""
        linearisation = system.linearisation
        null_space = self._null_space(system)
        adjusted = adjusted_from(
            self._solution,
            linearisation.observations(self._solution),
            end,
            null_space,
            iterations,
            linearisation.eliminated_rows or 0,
        )
        J = self._parameters.visible_jacobian(system.x)
        if J is not None:
            adjusted = adjusted.mapped(end[: self._parameters.visible], J, null_space.origin)
        in_datum = adjusted._replace(history=tuple(self._control.history)).in_datum(self._datum)
        if not self._admits(in_datum.x):
            raise NotDeterminedError(
                "the model has a rank defect, and in its datum the solution breaks an inequality",
                advice="; close the defect by constraints",
                last_iterate=end,
            )
        return in_datum

    def _not_converged(self, outcome: Outcome, iterations: int) -> NotConvergedError:
        finding = f"no convergence in {iterations} iterations"
        moving = []
        if self._parameters.size:
            moving = [int(np.argmax(np.abs(outcome.step.dx) * np.sqrt(self._largest_weights)))]
            finding += f"; {self._parameters.describe(moving[0])} still moves most"
        return NotConvergedError(
            finding,
            advice=". Try a better start or a larger max_iterations, and any jac with "
            "check_jacobian.",
            unknowns=self._parameters.places(moving),
            last_iterate=outcome.system.x.copy(),
        )


class _Move:
    """What the strategies see of an adjustment. `strategies.Move` describes the members."""

    def __init__(self, adjustment: Adjustment, system: System, step: LinearStep) -> None:
        self.system = system
        self.step = step
        self.solution = adjustment._solution
        self._adjustment = adjustment
        self._here = adjustment._merit(system)

    def trial(self, dx: Floats) -> Trial:
        adjustment = self._adjustment
        x = adjustment._moved(self.system.x, dx)
        there = System.at(adjustment._model, adjustment._constraints, x, self.step.state)
        return Trial(there, adjustment._merit(there).value)

    def linearise(self, dx: Floats) -> Linearisation | None:
        model = self._adjustment._model
        return model.linearise(model.parameters.retract(self.system.x, dx), self.step.state)

    def achieves(self, trial: Trial, ratio: float) -> bool:
        highest = self._here.value + self._here.uncertainty
        return trial.cost <= highest - ratio * self.step.predicted_reduction

    def in_datum(self, dx: Floats) -> Floats:
        return self._adjustment._in_datum(dx)

    def damping_diagonal(self) -> Floats:
        return self._adjustment._damping_diagonal(self.system)


def _itself(adjustment: Adjustment, system: System | None) -> System | None:
    return system


def _rank_tolerance(system: System) -> float:
    """The relative singular value of A up to which its errors could hide a rank defect."""
    return _RANK_MARGIN * system.design.precision
