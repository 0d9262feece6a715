"""The linear step under inequalities: the search for those that hold as equations.

The *active* rows join the model as fixed constraints, so each trial is the ordinary step. The set
is right when x breaks no other row, and no active one has a negative multiplier λ, which would mean
that Ω falls if it is let go (Karush, Kuhn and Tucker).

Block pivoting (Júdice and Pires 1994) exchanges all rows at fault at once, and as a rule needs a
few trials for any number of rows. It may cycle, and cannot deal with rows that depend on one
another. Then one of two methods goes on, a row at a time:

- The primal one (Lawson and Hanson 1974) stays within the limits, and Ω never rises. It needs a
  feasible start, which mere bounds give. An ill-conditioned model takes it far fewer trials.
- The dual one (Goldfarb and Idnani 1983) keeps λ ≥ 0 and takes in a broken row, so Ω never falls.
  It needs no feasible start, and finds a contradiction.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import EPS, Flags, Floats, Indices, Matrix, listing, reciprocals
from cofactor.engine.inequalities import LOWER, UPPER, Inequalities
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.errors import CofactorWarning, InconsistentError, NotConvergedError, warn
from cofactor.linalg.matrices import dense, identity, row_lengths, scale_columns, stack_rows
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.stacked import stack, unstack

# What rounding may leave in G x and in λ, relative to the largest unknown in its own scale. An
# ill-conditioned model leaves more. That shows as a cycle, and each cycle widens the allowance.
_ROUNDING = 16 * EPS
_WIDENS_BY = 10.0
_WIDEST = 1e-8  # half of the digits
_CONTRADICTS_FROM = 1e3  # times the allowance, since a dependent row inherits the others' rounding
_COEFFICIENT_FROM = 1e-9  # of a unit row in a combination of others; less may be rounding
_PATIENCE = 3  # block exchanges in a row that may fail to reduce the rows at fault

_log = logging.getLogger(__name__)

# Solves rows (A, l, cov). Returns the solution, and its x in the datum.
SolveRows: TypeAlias = Callable[[Matrix, Floats, Covariance], tuple[Solution, Floats]]


class _Trial(NamedTuple):
    """The solution for one active set.

    The last three arrays have an entry for each inequality, which is made a unit row in the scaled
    unknowns. So they are in about standard deviations.

    Attributes
    ----------
    excess : by how much G x lies above the upper limit; negative if below the lower; else 0
    size : what rounding is relative to
    redundant : how many exact rows follow from others
    """

    solution: Solution
    dx: Floats
    redundant: int
    size: float
    sides: Indices
    lengths: Floats
    excess: Floats
    multipliers: Floats

    @property
    def key(self) -> bytes:
        """Its active set in a form that can be remembered, to notice a cycle."""
        return self.sides.astype(np.int8).tobytes()


class ActiveSet:
    """The search. Each starts from the set that the one before has found.

    Attributes
    ----------
    sides : for each row `LOWER`, `UPPER`, or 0 if it is not active
    """

    def __init__(self, inequalities: Inequalities) -> None:
        self.inequalities = inequalities
        self.sides: Indices = np.zeros(len(inequalities.lower), np.int64)
        self._largest_defect = 0
        self._is_arbitrary = False

    def solve(
        self, solve_rows: SolveRows, A: Matrix, l: Floats, cov: Covariance, x: Floats
    ) -> tuple[Solution, Floats]:
        """The least-squares step A dx ≈ l for which x + dx keeps the inequalities.

        The active rows are the last of the solution's.
        """
        search = _Search(self.inequalities, solve_rows, A, l, cov, x)
        trial = search.run(self.sides)
        self.sides = trial.sides
        self._largest_defect = max(self._largest_defect, search.largest_defect)
        is_idle = (trial.sides != 0) & (trial.multipliers <= _WIDEST * trial.size)
        self._is_arbitrary = is_idle.any() and trial.solution.defect < self._largest_defect
        return trial.solution, trial.dx

    def feasible(self, x: Floats) -> Floats:
        """The nearest point to x that keeps the inequalities."""
        if not self.inequalities.has_own_rows:
            return self.inequalities.clipped(x)
        step = Step()

        def solve_rows(A: Matrix, l: Floats, cov: Covariance) -> tuple[Solution, Floats]:
            solution = step(A, l, cov)
            return solution, solution.x

        rows = identity(len(x)), np.zeros(len(x)), Diagonal(np.ones(len(x)))
        trial = _Search(self.inequalities, solve_rows, *rows, x).run(self.sides)
        return self.inequalities.clipped(x + trial.dx)

    def admits(self, x: Floats) -> bool:
        """Whether x keeps the inequalities, to half of its digits."""
        G, lower, upper, *_ = self.inequalities
        values = G @ x
        room = _WIDEST * (abs(G) @ np.abs(x))
        return bool(((values >= lower - room) & (values <= upper + room)).all())

    def warn_if_arbitrary(self) -> None:
        """Warn if a row that does not press on the solution has closed a rank defect."""
        if self._is_arbitrary:
            warn(
                "the model has a rank defect that active bounds or inequalities only hide: other "
                "solutions may keep them too, and fit as well",
                CofactorWarning,
            )


class _Search:
    """The search for one system of rows."""

    def __init__(
        self,
        inequalities: Inequalities,
        solve_rows: SolveRows,
        A: Matrix,
        l: Floats,
        cov: Covariance,
        x: Floats,
    ) -> None:
        self._inequalities = inequalities
        self._solve_rows = solve_rows
        self._rows = A, l, cov
        self._x = x
        at_x = inequalities.G @ x
        self._lower = inequalities.lower - at_x
        self._upper = inequalities.upper - at_x
        self._rounding = _ROUNDING
        self._own_redundant: int | None = None  # of the model's own exact rows
        self.largest_defect = 0

    def run(self, sides: Indices) -> _Trial:
        """The trial that meets the conditions of the minimum."""
        trial = self._trial(sides)
        if self._is_dependent(trial):
            trial = self._trial(0 * sides)
        trial = self._by_blocks(trial)
        _, _, cov = self._rows
        if not (self._inequalities.has_own_rows or cov._null_rows().shape[0]):
            trial = self._within_bounds(trial)
        while (released := self._released(trial)).any():
            trial = self._trial(np.where(released, 0, trial.sides))
        return self._one_by_one(trial)

    def _by_blocks(self, trial: _Trial) -> _Trial:
        """Exchange all rows at fault, while that makes them fewer."""
        fewest = np.inf
        patience = _PATIENCE
        while True:
            broken = self._broken(trial)
            released = self._released(trial)
            faults = int(broken.sum() + released.sum())
            patience = _PATIENCE if faults < fewest else patience - 1
            fewest = min(fewest, faults)
            if not (faults and patience):
                return trial
            sides = np.select([broken, released], [np.sign(trial.excess), 0], trial.sides)
            exchanged = self._trial(sides.astype(np.int64))
            if self._is_dependent(exchanged):
                return trial
            trial = exchanged

    def _within_bounds(self, trial: _Trial) -> _Trial:
        """The primal method, from the trial's clipped solution. A cycle is left to the dual one."""
        G = self._inequalities.G
        values = np.clip(G @ trial.dx, self._lower, self._upper)
        if (clipped := self._broken(trial)).any():
            sides = np.where(clipped, np.sign(trial.excess), trial.sides)
            trial = self._trial(sides.astype(np.int64))
        seen: set[bytes] = set()
        while True:
            sides = trial.sides.copy()
            way = G @ trial.dx - values
            if len(broken := np.flatnonzero(self._broken(trial))):  # go as far as the first bound
                shares = 1.0 - (trial.excess * trial.lengths)[broken] / way[broken]
                row = broken[np.argmin(shares)]
                way *= shares.min()
                sides[row] = np.sign(trial.excess[row])
            elif self._released(trial).any() and trial.key not in seen:
                seen.add(trial.key)
                sides[np.argmin(trial.multipliers)] = 0
            else:
                return trial
            values = np.clip(values + way, self._lower, self._upper)
            trial = self._trial(sides)

    def _one_by_one(self, trial: _Trial) -> _Trial:
        """The dual method, from a trial without a negative multiplier.

        It takes the worst row; or after a cycle the first, as Bland's (1977) rule does.
        """
        seen: set[bytes] = set()
        implied = np.zeros(len(trial.sides), bool)  # by the active rows, but for rounding
        while (broken := self._broken(trial) & ~implied).any():
            urgency = broken * np.abs(trial.excess) if self._rounding == _ROUNDING else broken
            row = int(np.argmax(urgency))
            taken = self._with_row(trial, row)
            if taken is None:
                implied[row] = True
                continue
            trial = taken
            implied[:] = False
            if trial.key in seen:
                self._widen(trial)
                seen.clear()
            seen.add(trial.key)
        return trial

    def _widen(self, trial: _Trial) -> None:
        self._rounding *= _WIDENS_BY
        if self._rounding > _WIDEST:
            raise NotConvergedError(
                "the search for the active bounds and inequalities goes in a circle",
                advice="; centre or rescale the model, or remove its rank defect",
                last_iterate=self._x + trial.dx,
            )

    def _with_row(self, trial: _Trial, row: int) -> _Trial | None:
        """Make a broken row active, and let go of each other one as its λ reaches zero on the way.

        The answer is None if the row is broken only by rounding.
        """
        sides = trial.sides.copy()
        sides[row] = UPPER if trial.excess[row] > 0 else LOWER
        multipliers = np.maximum(trial.multipliers, 0.0) / trial.lengths  # in the rows' own units
        target = self._trial(sides)
        if self._is_dependent(target):
            rates = self._exchange_rates(trial, row, sides[row])
            falling = rates * trial.lengths > _COEFFICIENT_FROM * trial.lengths[row]
            if not falling.any():
                self._require_no_contradiction(trial, row, rates)
                return None
            multipliers = _until_first_zero(multipliers, rates, falling, sides)
            target = self._trial(sides)
        while (falling := self._released(target) & (np.arange(len(sides)) != row)).any():
            rates = multipliers - target.multipliers / target.lengths
            multipliers = _until_first_zero(multipliers, rates, falling, sides)
            target = self._trial(sides)
        return target

    def _exchange_rates(self, trial: _Trial, row: int, side: int) -> Floats:
        """How fast each λ falls as that of a row rises, which is a combination of the active ones.

        The coefficients of the combination are the derivatives of the row's G x by their limits.
        """
        solution = trial.solution
        g = dense(solution.padded(self._inequalities.G[[row]]))[0]
        by_rows = solution.weighted_design @ (solution.inverse @ g)
        rates = np.zeros(len(trial.sides))
        rates[trial.sides != 0] = by_rows[self._rows[0].shape[0] :]
        rates *= side * trial.sides
        rates[row] = -1.0
        return rates

    def _require_no_contradiction(self, trial: _Trial, row: int, rates: Floats) -> None:
        excess = abs(trial.excess[row])
        if excess <= _CONTRADICTS_FROM * self._rounding * trial.size:
            return
        involved = np.abs(rates) * trial.lengths > _COEFFICIENT_FROM * trial.lengths[row]
        names = [self._inequalities.describe(each) for each in np.flatnonzero(involved).tolist()]
        _, _, cov = self._rows
        beside = ", with what is exact in the model" if cov._null_rows().shape[0] else ""
        raise InconsistentError(
            f"no solution keeps {listing(names)}{beside}: "
            f"the misclosure is {excess * trial.lengths[row]:.6g}"
        )

    def _trial(self, sides: Indices) -> _Trial:
        A, l, cov = self._rows
        G = self._inequalities.G
        active = np.flatnonzero(sides)
        if len(active):
            A = stack_rows([A, G[active]])
            l = np.append(l, np.where(sides == UPPER, self._upper, self._lower)[active])
            cov = stack([*unstack(cov), Diagonal(np.zeros(len(active)))])
        solution, dx = self._solve_rows(A, l, cov)
        _log.debug("%d active inequalities: omega %.9g", len(active), solution.omega)
        self.largest_defect = max(self.largest_defect, solution.defect)
        exact = solution.exact
        redundant = exact.count - len(exact.independent) if exact else 0
        if not len(active):
            self._own_redundant = redundant

        lengths = row_lengths(scale_columns(G, solution.scale))
        lengths[lengths == 0] = 1.0
        values = G @ dx
        excess = (sides == 0) * (values - np.clip(values, self._lower, self._upper)) / lengths
        multipliers = np.zeros(len(sides))
        if len(active):
            multipliers[active] = (sides * lengths)[active] * solution.multipliers[-len(active) :]
        unknowns = (np.abs(self._x) + np.abs(dx)) * reciprocals(solution.scale)
        size = float(unknowns.max() + np.sqrt(solution.omega))
        return _Trial(solution, dx, redundant, size, sides.copy(), lengths, excess, multipliers)

    def _is_dependent(self, trial: _Trial) -> bool:
        """Whether an active row follows from the others, and from what is exact in the model."""
        if trial.redundant and self._own_redundant is None:
            self._trial(0 * trial.sides)
        return trial.redundant > (self._own_redundant or 0)

    def _broken(self, trial: _Trial) -> Flags:
        return np.abs(trial.excess) > self._rounding * trial.size

    def _released(self, trial: _Trial) -> Flags:
        return trial.multipliers < -self._rounding * trial.size


def _until_first_zero(multipliers: Floats, rates: Floats, falling: Flags, sides: Indices) -> Floats:
    """Lower the multipliers at these rates until a `falling` one is zero; clear that row's side."""
    candidates = np.flatnonzero(falling)
    times = multipliers[candidates] / rates[candidates]
    sides[candidates[np.argmin(times)]] = 0
    return np.maximum(multipliers - times.min() * rates, 0.0) * (sides != 0)
