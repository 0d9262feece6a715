"""Jacobians by central differences, with steps that are found by trial.

The difference (f(x + h) − f(x − h)) / 2h has a truncation error that grows as h², and a rounding
error that grows as 1 / h. No rule on the size of a variable gives a good h: a parameter near zero
needs a far larger one, and a projected coordinate a far smaller one. So each step is moved along a
geometric ladder until the differences on two neighbouring rungs agree, which bounds both errors at
once. On the edge of the function's domain, the difference is taken on the side that is within it.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Floats, Indices, Matrix, Sparse
from cofactor.compiled.jit import kernel
from cofactor.memory import require_dense

Function = Callable[[Floats], Floats]
Group = int | Indices | tuple[slice | int, ...]  # an index into x, of variables that move together

# The ratio of neighbouring steps. Their truncation errors differ sixteenfold, so the disagreement
# of their differences is nearly the error of the coarser one.
_RUNG = 4.0
# The first step, relative to the variable, is about EPS^(1/3). That balances the two errors for a
# function that varies on the scale of its variable.
_FIRST_STEP = 1e-5
_ZERO_UP_TO = 1e-100  # A variable this small says nothing of that scale, so 1 is taken for it.
# A step below this fraction of the variable would be lost in its last digits.
_LEAST_STEP_BY_SIZE = 16 * EPS
# These ends of the ladder only keep the search finite, and lie far beyond any likely scale.
_LEAST_STEP_BY_BASE = 1e-20
_MOST_STEP_BY_SIZE = 1e4

# Two rounded values differ from the true ones by about this share, in the mean.
_ROUNDING = EPS / 2

# Relative disagreements between two rungs. The best to be had is about EPS^(2/3), or 4e-11.
_GOOD = 2e-9  # near enough to that for a ladder this coarse, so it ends the search
_POOR_FROM = 1e-7  # such a step is sought again once its variable has moved at all
_FAIR = 1e-6  # a worse one may be a chance minimum, so the whole ladder is tried first
_USELESS_FROM = 0.05  # hardly one digit: the derivative is lost in rounding, and taken as zero
_PAST_THE_BEST = 100  # times the least disagreement: more than a rung's worth, so not by chance

# A step is also sought again if the function's scale may have changed: if the variable has moved
# by this many steps, which is 3 % for the first step, or the derivative has changed by this factor.
# Lower values would spend more evaluations on searches, and higher ones risk a poor step.
_STALE_FROM = 3e3
_CHANGED_FROM = 8.0


class _Difference(NamedTuple):
    """A derivative, and values of the function near by, which set its rounding error."""

    derivative: Floats
    values: Floats


class _Trial(NamedTuple):
    """The outcome of a search for a step."""

    step: float  # zero if none serves
    error: float  # of the derivative, relative
    derivative: Floats


class _KnownStep(NamedTuple):
    """A step that was found for a group, and the circumstances in which it was."""

    step: float
    error: float
    at: Floats  # the group's variables
    magnitude: float  # the 1-norm of the derivative

    def reaches(self, at: Floats) -> bool:
        """Whether the step is worth trying for these values of the variables."""
        reach = self.step * _STALE_FROM if self.error < _POOR_FROM else 0.0
        return bool(self.step and np.abs(at - self.at).mean() <= reach)

    def suits(self, derivative: Floats) -> bool:
        """Whether the derivative is still of the size that the step was found for."""
        return bool(1 / _CHANGED_FROM < np.abs(derivative).sum() / self.magnitude < _CHANGED_FROM)


class Differences:
    """The derivatives of a function along groups of variables that are moved together.

    Each group's step is kept from one call to the next, while it serves.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self._known: dict[int, _KnownStep] = {}  # by the number of the group

    @property
    def error(self) -> float:
        """An estimate of the relative error of the last derivatives."""
        return max((known.error for known in self._known.values()), default=0.0)

    def __call__(self, function: Function, x: Floats) -> list[Floats]:
        """The derivative along each group. `function` must not keep or return its argument."""
        work = x.copy(order="K")
        derivatives = []
        for number in range(len(self.groups)):
            derivatives.append(self._along(number, function, work))
            if not number:
                require_dense(len(derivatives[0]), len(self.groups), copies=2)
        return derivatives

    def _along(self, number: int, function: Function, work: Floats) -> Floats:
        """The derivative along one group, with its known step or else with a new one."""
        group = self.groups[number]
        at = np.copy(work[group])
        difference = functools.partial(_difference, function, work, group, at)
        known = self._known.get(number)
        if known is not None and known.reaches(at):
            derivative = difference(known.step).derivative
            if known.suits(derivative):
                return derivative
        last_step = 0.0 if known is None else known.step
        with contextlib.closing(_Ladder(difference, last_step, float(np.abs(at).max()))) as ladder:
            found = ladder.best()
        magnitude = np.abs(found.derivative).sum()
        self._known[number] = _KnownStep(found.step, found.error, at, magnitude)
        return found.derivative


class NumericalJacobian:
    """The Jacobian of a function of `size` variables: dense, or sparse on a given CSR `pattern`.

    Columns of the pattern that share no row are differenced together (Curtis, Powell and Reid
    1974), so the cost does not grow with the number of variables.
    """

    def __init__(self, size: int, pattern: Sparse | None = None) -> None:
        self._pattern = pattern
        groups: Sequence[Group] = range(size)
        if pattern is not None:
            by_column = pattern.tocsc()
            self._colours = _colour(
                pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
            )
            by_colour = np.argsort(self._colours, kind="stable")
            groups = np.split(by_colour, np.cumsum(np.bincount(self._colours))[:-1])
        self.differences = Differences(groups)

    def __call__(self, function: Function, x: Floats) -> Matrix:
        derivatives = np.array(self.differences(function, x)).T  # a column for each group
        if self._pattern is None:
            return derivatives
        indptr, indices = self._pattern.indptr, self._pattern.indices
        rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        values = derivatives[rows, self._colours[indices]]
        return scipy.sparse.csr_array((values, indices, indptr), shape=self._pattern.shape)


def _difference(
    function: Function, work: Floats, group: Group, at: Floats, step: float
) -> _Difference:
    """The difference along `group`, whose variables in `work` are `at`, and end so.

    It is central. Where that leaves the domain, it is (4 f(x + h) − f(x + 2h) − 3 f(x)) / 2h, for
    the sign of h that stays within it. The error of both grows as h².
    """

    def moved(by: float) -> Floats:
        work[group] = at + by
        try:
            return function(work)
        except (ArithmeticError, ValueError):  # as the module `math` raises outside a domain
            if not by:
                raise
            return np.array(np.nan)
        finally:
            work[group] = at

    ahead = moved(step)
    behind = moved(-step)
    derivative = ahead - behind
    if np.isfinite(derivative.sum()):
        derivative *= 0.5 / step
        return _Difference(derivative, ahead)

    here = moved(0.0)
    forward = 4 * (ahead - here) - (moved(2 * step) - here)
    backward = (moved(-2 * step) - here) - 4 * (behind - here)
    one_sided = np.where(np.isfinite(forward), forward, backward)
    return _Difference(
        np.where(np.isfinite(derivative), derivative, one_sided) * (0.5 / step), here
    )


class _Ladder:
    """The search for a step among base · `_RUNG`^k, for whole numbers k, the rungs.

    All steps are powers of two, so that adding one to a variable is exact as a rule.

    Parameters
    ----------
    difference : gives the difference for a step
    step : the base, or zero if none is known
    size : the largest absolute value of the variables
    """

    def __init__(
        self, difference: Callable[[float], _Difference], step: float, size: float
    ) -> None:
        scale = size if size > _ZERO_UP_TO else 1.0
        self._base = step or 2.0 ** round(math.log2(_FIRST_STEP * scale))
        self._least = max(_LEAST_STEP_BY_SIZE * size, _LEAST_STEP_BY_BASE * self._base)
        self._most = _MOST_STEP_BY_SIZE * max(size, 1.0)
        self._difference = difference
        # Derivatives may be large. A rung and its two neighbours need four of them.
        self._at_rung = functools.lru_cache(4)(self._compute_difference)
        self._disagreement = functools.cache(self._compute_disagreement)

    def close(self) -> None:
        """Drop the caches. They refer back to the ladder, so would wait for the collector."""
        del self._at_rung, self._disagreement

    def best(self) -> _Trial:
        """Search near the base, and over the whole ladder if that finds no fair step."""
        rung = self._descend()
        if self._disagreement(rung) > _FAIR:
            rung = self._scan(rung)
        disagreement = self._disagreement(rung)
        if np.isinf(disagreement):  # the function ignores this group, or is not finite
            return _Trial(0.0, 0.0, self._difference(self._base).derivative)
        derivative = self._at_rung(rung).derivative
        if disagreement > _USELESS_FROM:
            return _Trial(0.0, 0.0, 0 * derivative)
        return _Trial(self._step(rung), min(disagreement, _FAIR), derivative)

    def _descend(self) -> int:
        """Move from the base while the disagreement falls, until it is good."""
        disagreement = self._disagreement
        rung = 0
        for direction in (-1, 1):
            while disagreement(rung) > _GOOD and disagreement(rung + direction) < disagreement(
                rung
            ):
                rung += direction
        return rung

    def _scan(self, best: int) -> int:
        """Try the rungs from the lowest up, until a fair one is clearly passed."""
        disagreement = self._disagreement
        lowest = int(np.ceil(np.log(self._least / self._base) / np.log(_RUNG)))
        highest = int(np.log(self._most / self._base) / np.log(_RUNG))
        for rung in range(lowest, highest + 1):
            here = disagreement(rung)
            least = disagreement(best)
            if here < least:
                best = rung
            elif least <= _FAIR and here > _PAST_THE_BEST * least:
                break
        return best

    def _step(self, rung: int) -> float:
        return float(self._base * _RUNG**rung)

    def _compute_difference(self, rung: int) -> _Difference:
        return self._difference(self._step(rung))

    def _compute_disagreement(self, rung: int) -> float:
        """The relative difference from the rung below, in the 1-norm; infinite if there is none.

        Two rungs may agree by chance, so it is no less than what rounding the values can do.
        """
        step = self._step(rung)
        if not self._least <= step <= self._most:
            return np.inf
        coarse, values = self._at_rung(rung)
        fine = self._at_rung(rung - 1).derivative
        rounding = _ROUNDING * np.abs(values).sum(where=coarse != 0) / (2 * step)
        relative = np.maximum(np.abs(coarse - fine).sum(), rounding) / np.abs(coarse).sum()
        return float(relative) if np.isfinite(relative) else np.inf


@kernel
def _colour(
    row_starts: Indices, columns: Indices, column_starts: Indices, rows: Indices
) -> Indices:
    """Give each column the first colour that no column sharing a row with it has.

    The pattern is given twice: by compressed rows, and by compressed columns.
    """
    size = len(column_starts) - 1
    colours = np.full(size, size, np.int64)  # `size` stands for no colour yet
    barred_for = np.full(size + 1, -1, np.int64)  # the last column that could not have each colour
    for j in range(size):
        for p in range(column_starts[j], column_starts[j + 1]):
            for q in range(row_starts[rows[p]], row_starts[rows[p] + 1]):
                barred_for[colours[columns[q]]] = j
        colour = 0
        while barred_for[colour] == j:
            colour += 1
        colours[j] = colour
    return colours
