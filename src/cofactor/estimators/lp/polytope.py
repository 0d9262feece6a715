"""The solutions of lower ≤ A x ≤ upper, in units that suit the solver."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Flags, Floats, Matrix, Sparse
from cofactor.engine.linear.step import Step
from cofactor.errors import NotDeterminedError
from cofactor.linalg.highs import Program, solver_thread
from cofactor.linalg.matrices import dense, diagonal_matrix
from cofactor.stochastic import Diagonal

# Orthogonal columns make the program dense, which is affordable only for few unknowns.
_ORTHOGONAL_UP_TO = 50
# A singular value below this fraction of the largest, some thousands of EPS, is a rank defect.
_NULL_UP_TO = 1e-12
# Variances for the least-squares origin, beside 1 for a row with two limits. A single limit is a
# weak hint of where the solutions lie, and a row without limits is to have no say.
_ONE_LIMIT_VARIANCE = 1e4
_NO_LIMIT_VARIANCE = 1e20
# No row's unit is below this fraction of the usual one, or that row would dwarf the others.
_LEAST_UNIT = 1e-4


class Bounds(NamedTuple):
    """The least and the greatest value of each of some functions."""

    lower: Floats
    upper: Floats


class Polytope:
    """The set lower ≤ A x ≤ upper, restated in unknowns y with x = `origin` + `basis` y.

    The attributes `lower`, `A` and `upper` describe it in y. The solver's tolerances are absolute.
    So the origin is a least-squares solution, each row is divided by its `units`, its half-width as
    a rule, and the columns are scaled to unit length. If they are few, they are made orthogonal.
    """

    def __init__(
        self, A: Matrix, lower: Floats, upper: Floats, units: Floats | None = None
    ) -> None:
        rows: Sparse = scipy.sparse.csr_array(A)
        limits = np.array([lower, upper])
        finite = np.isfinite(limits)
        middle = np.where(finite, limits, 0.0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        widths = (upper - lower) / 2 if units is None else units
        self.units = _row_units(rows, widths, middle)
        self.A, self.basis = _normalise_columns(diagonal_matrix(1 / self.units) @ rows)
        self.origin = self._least_squares_point(middle, finite)
        # The limits are widened by the rounding error of A x, so that observations which meet their
        # tolerances but for rounding still have a solution.
        at_origin = rows @ self.origin
        rounding = 2 * EPS * (abs(rows) @ np.abs(self.origin))
        self.lower = (lower - at_origin - rounding) / self.units
        self.upper = (upper - at_origin + rounding) / self.units

    @functools.cached_property
    def program(self) -> Program:
        """The linear program in y, which keeps its basis from one objective to the next."""
        return Program(self.A, self.lower, self.upper)

    def point(self, y: Floats) -> Floats:
        """The x that belongs to y."""
        return self.origin + self.basis @ y

    def is_empty(self) -> bool:
        """Whether no x meets all limits."""
        return self.program.minimum(np.zeros(len(self.origin))) == np.inf

    @solver_thread()
    def range(self, functions: Matrix) -> Bounds:
        """The least and the greatest value of each row of `functions` times x.

        All minima are found before all maxima, since neighbouring functions tend to have theirs at
        the same vertex.
        """
        costs = scipy.sparse.csr_array(functions @ self.basis)
        at_origin = functions @ self.origin
        lower = at_origin + self._minima(costs)
        upper = at_origin - self._minima(-costs)
        return Bounds(lower, np.maximum(lower, upper))

    def _minima(self, costs: Sparse) -> Floats:
        """The least value of each row times y. The solver gets the row scaled to at most 1."""
        count, unknowns = costs.shape
        minima = np.zeros(count)
        for k in range(count):
            stored = slice(costs.indptr[k], costs.indptr[k + 1])
            cost = np.zeros(unknowns)
            cost[costs.indices[stored]] = costs.data[stored]
            size = np.abs(cost).max()
            if size:
                minima[k] = size * self.program.minimum(1 / size * cost)
        return minima

    def _least_squares_point(self, middle: Floats, finite: Flags) -> Floats:
        """The x that fits the `middle` of each row's limits; `finite` (2, n) says which it has."""
        variances = np.full(len(middle), _NO_LIMIT_VARIANCE)
        variances[finite.any(axis=0)] = _ONE_LIMIT_VARIANCE
        variances[finite.all(axis=0)] = 1.0
        try:
            y = Step()(self.A, middle / self.units, Diagonal(variances)).x
        except NotDeterminedError:  # any origin is valid, if less well scaled
            return np.zeros(self.A.shape[1])
        return self.basis @ y

    def __getstate__(self) -> dict[str, Any]:
        """HiGHS's model cannot be pickled; a copy builds its own when it needs one."""
        return {key: value for key, value in self.__dict__.items() if key != "program"}


def _row_units(A: Sparse, widths: Floats, middle: Floats) -> Floats:
    """The unit of each row: its width, or the usual one for its length if it has none."""
    lengths = np.sqrt((A * A).sum(axis=1))
    lengths[lengths == 0] = 1.0
    has_width = np.isfinite(widths) & (widths > 0)
    if has_width.any():
        usual = float(np.median((widths / lengths)[has_width]))
    else:
        usual = float(np.ptp(middle / lengths)) or 1.0
    return np.where(has_width, np.maximum(widths, _LEAST_UNIT * usual * lengths), usual * lengths)


def _normalise_columns(A: Sparse) -> tuple[Matrix, Matrix]:
    """A T and T, such that the columns of A T have unit length, and are orthogonal if they are few.

    A direction that A does not see gives a zero column.
    """
    lengths = np.sqrt((A * A).sum(axis=0))
    T = diagonal_matrix(1 / np.where(lengths > 0, lengths, 1.0))
    rows, columns = A.shape
    if columns > _ORTHOGONAL_UP_TO:
        return A @ T, T
    # Rows of zeros give V all its columns, however few rows A has.
    padded = np.vstack([dense(A @ T), np.zeros((columns, columns))])
    U, values, Vt = np.linalg.svd(padded, full_matrices=False)
    in_range = values > _NULL_UP_TO * values[0]
    return np.where(in_range, U[:rows], 0.0), T @ (Vt.T / np.where(in_range, values, 1.0))
