"""The solutions of lower ≤ A x ≤ upper, in units that suit the solver."""

import contextlib
import functools
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Floats, Matrix
from cofactor.engine.linear.step import Step
from cofactor.errors import NotDeterminedError
from cofactor.linalg.highs import Program
from cofactor.linalg.matrices import dense, diagonal_matrix
from cofactor.stochastic import Diagonal

_ROTATED_UP_TO = 50  # unknowns


class Polytope:
    """With x = `origin` + `basis` y, it is `lower` ≤ `A` y ≤ `upper`.

    The solver's tolerances are absolute. So the origin is a least-squares solution, each row is
    divided by its `units`, its half-width as a rule, and a few unknowns are made orthogonal.
    """

    def __init__(
        self, A: Matrix, lower: Floats, upper: Floats, units: Floats | None = None
    ) -> None:
        A, ends = scipy.sparse.csr_array(A), np.array([lower, upper])
        finite = np.isfinite(ends)
        middle = np.where(finite, ends, 0.0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        self.units = _units(A, (upper - lower) / 2 if units is None else units, middle)
        scaled, u = diagonal_matrix(1 / self.units) @ A, A.shape[1]
        lengths = np.sqrt((scaled * scaled).sum(axis=0))
        self.basis: Matrix = diagonal_matrix(1 / np.where(lengths > 0, lengths, 1.0))
        self.A: Matrix = scaled @ self.basis
        if u <= _ROTATED_UP_TO:
            padded = np.vstack([dense(self.A), np.zeros((u, u))])
            left, values, right = np.linalg.svd(padded, full_matrices=False)
            seen = values > 1e-12 * values[0]
            self.A = left[:-u] * seen
            self.basis = self.basis @ (right.T / np.where(seen, values, 1.0))
        self.origin = np.zeros(u)
        with contextlib.suppress(NotDeterminedError):
            loose = Diagonal(
                np.where(finite.all(axis=0), 1.0, np.where(finite.any(axis=0), 1e4, 1e20))
            )
            self.origin = self.basis @ Step()(self.A, middle / self.units, loose).x
        # Observations that meet their tolerances but for rounding still have a solution.
        room = 2 * EPS * (abs(A) @ np.abs(self.origin))
        self.lower, self.upper = (ends - A @ self.origin + [-room, room]) / self.units

    @functools.cached_property
    def program(self) -> Program:
        return Program(self.A, self.lower, self.upper)

    def point(self, y: Floats) -> Floats:
        return self.origin + self.basis @ y

    def is_empty(self) -> bool:
        return self.program.minimum(np.zeros(len(self.origin))) == np.inf

    def range(self, functions: Matrix) -> tuple[Floats, Floats]:
        """The least and the greatest value of each row times x. Neighbours share their vertices."""
        costs = scipy.sparse.csr_array(functions @ self.basis)
        bounds = np.zeros((2, costs.shape[0]))
        for side, sign in enumerate((1.0, -1.0)):
            for k in range(costs.shape[0]):
                cost, at = np.zeros(costs.shape[1]), slice(*costs.indptr[k : k + 2])
                cost[costs.indices[at]] = costs.data[at]
                if size := np.abs(cost).max():
                    bounds[side, k] = sign * size * self.program.minimum(sign / size * cost)
        lower, upper = bounds + functions @ self.origin
        return lower, np.maximum(lower, upper)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "program"}


def _units(A: Matrix, widths: Floats, middle: Floats) -> Floats:
    """A row without a width of its own gets the usual one for its length."""
    lengths = np.sqrt((A * A).sum(axis=1))
    lengths[lengths == 0] = 1.0
    own = np.isfinite(widths) & (widths > 0)
    usual = np.median((widths / lengths)[own]) if own.any() else np.ptp(middle / lengths) or 1.0
    return np.where(own, np.maximum(widths, 1e-4 * usual * lengths), usual * lengths)
