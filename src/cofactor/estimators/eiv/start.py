"""Starting values for weighted total least squares."""

import contextlib

import numpy as np
import scipy

from cofactor.arrays import Floats, Matrix, reciprocals
from cofactor.engine.constraints import ConstraintRows
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.step import Step
from cofactor.errors import NotDeterminedError
from cofactor.estimators.eiv.bilinear import Entries, Rows
from cofactor.estimators.eiv.covariance import Errors, positive
from cofactor.estimators.eiv.quotient import least_quotient
from cofactor.linalg.dense.qr import triangle_of
from cofactor.linalg.matrices import dense, stack_rows
from cofactor.linalg.sampling import scattered
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.stacked import stack

_SAMPLE = 1500  # rows, and at least this many times the columns:
_TALL = 20


def dense_start(table: Rows, errors: Errors, constraints: ConstraintRows) -> tuple[Floats, bool]:
    """The better of two closed forms on a sample of the rows, and whether both exist.

    One takes A as exact. The other takes the variances as products of one a row and one a column,
    and stays good where the first is far off, as for a steep line.
    """
    n, k = table.shape
    rows = scattered(n, max(_SAMPLE, _TALL * k))
    Y = np.hstack([part.take(rows, axis=0) for part in table.parts])
    variances = errors.variances(rows)
    columns = variances.mean(axis=0)
    shares = variances @ reciprocals(columns)
    R = triangle_of(Y / np.sqrt(positive(shares))[:, None])
    fixed, starts = constraints.fixed_linear(), []
    for S in np.diag(np.sqrt(columns)), np.eye(k)[-1:]:
        with contextlib.suppress(NotDeterminedError):
            starts.append(least_quotient(R, S, dense(fixed)))
    if not starts:
        return scipy.linalg.lstsq(R[:, :-1], R[:, -1])[0], False

    def omega(x: Floats) -> float:
        z = np.append(x, -1.0)
        return float(((Y @ z) ** 2 / positive(variances @ z**2)).sum())

    return min(starts, key=omega), len(starts) == 2


def sparse_start(table: Entries, errors: Errors, constraints: ConstraintRows) -> Floats:
    """The least-squares solution for an exact A, with the weights of l."""
    variances = errors.matrix._diagonal()[table.table.indptr[1:] - 1]
    return least_squares(table.table, Diagonal(positive(variances)), constraints).x


def least_squares(table: Matrix, cov: Covariance, constraints: ConstraintRows) -> Solution:
    """The step for an exact A in `table` = [A l], under the fixed linear constraints."""
    fixed = constraints.fixed_linear()
    both = stack_rows([table, fixed])
    cov = stack([cov, Diagonal(np.zeros(fixed.shape[0]))]) if fixed.shape[0] else cov
    return Step()(both[:, :-1], dense(both[:, -1:])[:, 0], cov)
