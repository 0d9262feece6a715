"""Jacobians by central differences, with steps that are found by trial.

No rule on the size of a variable gives a good step: a parameter near zero needs a far larger one,
and a projected coordinate a far smaller one. So each step is moved along a ladder until the
differences on two neighbouring rungs agree, which bounds truncation and rounding at once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Floats, Indices, Matrix, Sparse
from cofactor.compiled.jit import kernel

_RUNG = 4.0
_GOOD = 2e-9  # the relative disagreement that ends the search
_FAIR = 1e-6  # one above this is not accepted before the whole ladder has been tried
_USELESS_FROM = 0.05  # if no step does better, the derivative is lost in rounding
# A step is found anew if it was poor, if its variable has moved by this many steps, or if the
# derivative has changed by this factor.
_POOR_FROM, _STALE_FROM, _CHANGED_FROM = 1e-7, 3e3, 8.0


class Differences:
    """The derivatives of a function along groups of variables that are moved together.

    A group is any index into x. `error` estimates the relative error of the last derivatives.
    """

    def __init__(self, groups: Sequence[Any]) -> None:
        self.groups = groups
        self._steps = np.zeros(len(groups))
        self._errors = np.zeros(len(groups))
        self._sizes = np.zeros(len(groups))
        self._where: list[Any] = [None] * len(groups)

    @property
    def error(self) -> float:
        return float(self._errors.max(initial=0.0))

    def __call__(self, function: Callable[[Floats], Floats], x: Floats) -> list[Floats]:
        """The derivative along each group. `function` must not keep or return its argument."""
        work, derivatives = x.copy(order="K"), []
        for g, group in enumerate(self.groups):
            at = np.copy(x[group])
            difference = functools.partial(_central, function, work, group, at)
            step = self._steps[g]
            reach = step * (_STALE_FROM if self._errors[g] < _POOR_FROM else 0.0)
            if step and np.abs(at - self._where[g]).mean() <= reach:
                derivative = difference(step)
                if 1 / _CHANGED_FROM < np.abs(derivative).sum() / self._sizes[g] < _CHANGED_FROM:
                    derivatives.append(derivative)
                    continue
            ladder = _Ladder(difference, step, float(np.abs(at).max()))
            self._steps[g], self._errors[g], derivative = ladder.best()
            self._where[g], self._sizes[g] = at, np.abs(derivative).sum()
            derivatives.append(derivative)
        return derivatives


class NumericalJacobian:
    """The Jacobian of a function of a vector: dense, or sparse on a given `pattern`.

    Columns of the pattern that share no row are differenced together (Curtis, Powell and Reid
    1974), so the cost does not grow with the number of variables.
    """

    def __init__(self, size: int, pattern: Sparse = None) -> None:
        self._pattern = pattern
        groups: Sequence[Any] = range(size)
        if pattern is not None:
            columns = pattern.tocsc()
            self._colours = _colour(
                pattern.indptr, pattern.indices, columns.indptr, columns.indices
            )
            order = np.argsort(self._colours, kind="stable")
            groups = np.split(order, np.cumsum(np.bincount(self._colours))[:-1])
        self.differences = Differences(groups)

    def __call__(self, function: Callable[[Floats], Floats], x: Floats) -> Matrix:
        derivatives = np.array(self.differences(function, x)).T
        if self._pattern is None:
            return derivatives
        indices, indptr = self._pattern.indices, self._pattern.indptr
        rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        values = derivatives[rows, self._colours[indices]]
        return scipy.sparse.csr_array((values, indices, indptr), shape=self._pattern.shape)


def _central(
    function: Callable[[Floats], Floats], work: Floats, group: Any, at: Floats, step: float
) -> Floats:
    try:
        work[group] = at + step
        ahead = function(work)
        work[group] = at - step
        derivative = ahead - function(work)
        derivative *= 0.5 / step
        return derivative
    finally:
        work[group] = at


class _Ladder:
    """Steps that are powers of two, so that adding one to a variable is exact as a rule."""

    def __init__(self, difference: Callable[[float], Floats], step: float, size: float) -> None:
        self._base = step or 2.0 ** round(math.log2(1e-5 * (size if size > 1e-100 else 1.0)))
        self._least = max(16 * EPS * size, 1e-20 * self._base)
        self._most = 1e4 * max(size, 1.0)
        self._difference = difference
        self._derivative = functools.lru_cache(4)(self._try)
        self._gap = functools.cache(self._disagreement)

    def _step(self, rung: int) -> float:
        return float(self._base * _RUNG**rung)

    def _try(self, rung: int) -> Floats:
        try:
            return self._difference(self._step(rung))
        except (ArithmeticError, ValueError):  # the step left the function's domain
            return np.array(np.nan)

    def _disagreement(self, rung: int) -> float:
        if not self._least <= self._step(rung) <= self._most:
            return np.inf
        coarse, fine = self._derivative(rung), self._derivative(rung - 1)
        gap = np.abs(coarse - fine).sum() / np.abs(coarse).sum()
        return float(gap) if np.isfinite(gap) else np.inf

    def best(self) -> tuple[float, float, Floats]:
        """The step, the relative error of the derivative, and the derivative."""
        rung = 0
        for direction in (-1, 1):
            while self._gap(rung) > _GOOD and self._gap(rung + direction) < self._gap(rung):
                rung += direction
        if self._gap(rung) > _FAIR:
            low = int(np.ceil(np.log(self._least / self._base) / np.log(_RUNG)))
            for other in range(low, int(np.log(self._most / self._base) / np.log(_RUNG)) + 1):
                if self._gap(other) < self._gap(rung):
                    rung = other
                elif self._gap(rung) <= _FAIR and self._gap(other) > 100 * self._gap(rung):
                    break
        if np.isinf(self._gap(rung)):  # the function ignores this group, or is not finite
            return 0.0, 0.0, self._difference(self._base)
        if self._gap(rung) > _USELESS_FROM:
            return 0.0, 0.0, 0 * self._derivative(rung)
        return self._step(rung), min(self._gap(rung), _FAIR), self._derivative(rung)


@kernel
def _colour(
    row_starts: Indices, columns: Indices, column_starts: Indices, rows: Indices
) -> Indices:
    """Give each column the first colour that no column sharing a row with it has."""
    size = len(column_starts) - 1
    colours = np.full(size, size, np.int64)
    taken = np.full(size + 1, -1, np.int64)
    for j in range(size):
        for p in range(column_starts[j], column_starts[j + 1]):
            for q in range(row_starts[rows[p]], row_starts[rows[p] + 1]):
                taken[colours[columns[q]]] = j
        colour = 0
        while taken[colour] == j:
            colour += 1
        colours[j] = colour
    return colours
