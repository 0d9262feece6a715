"""Starting values for weighted total least squares."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Floats, Matrix, reciprocals
from cofactor.engine.constraints import ConstraintRows
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.errors import NotDeterminedError
from cofactor.estimators.eiv.bilinear import Rows, SparseTable, widths_of
from cofactor.estimators.eiv.covariance import Errors, with_stand_ins
from cofactor.estimators.eiv.quotient import least_quotient
from cofactor.linalg.dense.qr import qr_triangle
from cofactor.linalg.matrices import dense, stack_rows
from cofactor.linalg.sampling import stratified_sample
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.stacked import stack

# The rows that a start is computed from. More would cost time and hardly save a step, and a wide
# table needs many times its columns for the sample to be about as well conditioned as the whole.
_SAMPLE = 1500
_SAMPLE_PER_COLUMN = 20


class Start(NamedTuple):
    """Starting values. Where a closed form has no solution, they may be at a saddle point."""

    x: Floats
    may_be_saddle: bool = False


def dense_start(table: Rows, errors: Errors, constraints: ConstraintRows) -> Start:
    """The better of two closed forms on a sample of the rows.

    One takes A as exact. The other takes the variances as products of one a row and one a column,
    and stays good where the first is far off, as for a steep line.
    """
    n, k = table.shape
    rows = stratified_sample(n, max(_SAMPLE, _SAMPLE_PER_COLUMN * k))
    sample = np.concatenate([part.take(rows, axis=0) for part in table.parts], axis=1)
    variances = errors.variances(rows)
    column_variances = variances.mean(axis=0)
    row_variances = with_stand_ins(variances @ reciprocals(column_variances))
    R = qr_triangle(sample / np.sqrt(row_variances)[:, None])

    u, sides = widths_of(table)
    fixed = closed_form_constraints(constraints, u, sides)
    errors_in_all = np.diag(np.sqrt(column_variances))
    errors_in_l = np.eye(k)[u:]
    candidates = []
    for S in errors_in_all, errors_in_l:
        with contextlib.suppress(NotDeterminedError):
            candidates.append(least_quotient(R, S, fixed, sides))
    if not candidates:
        x, *_ = scipy.linalg.lstsq(R[:, :u], R[:, u:])
        return Start(x.ravel(), may_be_saddle=True)

    def omega(x: Floats) -> float:
        """The sample's sum of squares, without any correlations."""
        Z = table.form(x).Z.T
        return float(((sample @ Z) ** 2 / with_stand_ins(variances @ Z**2)).sum())

    return Start(min(candidates, key=omega), may_be_saddle=len(candidates) < 2)


def closed_form_constraints(constraints: ConstraintRows, columns: int, sides: int) -> Floats:
    """[C c] for those that `least_quotient` can meet. With several sides it meets none."""
    return dense(constraints.fixed_linear()) if sides == 1 else np.empty((0, columns + sides))


def sparse_start(table: SparseTable, errors: Errors, constraints: ConstraintRows) -> Start:
    """The least-squares solution for an exact A, with the weights of l."""
    variances = errors.matrix._diagonal()[table.in_l]
    return Start(least_squares(table.table, Diagonal(with_stand_ins(variances)), constraints).x)


def least_squares(table: Matrix, cov: Covariance, constraints: ConstraintRows) -> Solution:
    """The step for an exact A in `table` = [A l], under the fixed linear constraints."""
    fixed = constraints.fixed_linear()
    rows = stack_rows([table, fixed])
    if fixed.shape[0]:
        cov = stack([cov, Diagonal(np.zeros(fixed.shape[0]))])
    A = rows[:, :-1]
    l = dense(rows[:, -1:])[:, 0]
    return Step()(A, l, cov)
