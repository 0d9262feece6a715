"""The general linear model in 120 digits, by Rao's inverse partitioned matrix.

For any generalised inverse [[G₁, G₂], [G₃, −G₄]] of [[Q, A], [Aᵀ, 0]], a solution is x = G₃ l, its
cofactors are G₄, the sum of squares is lᵀ G₁ l, and G₁ is the cofactor matrix of the correlates.
"""

import decimal
from decimal import Decimal
from types import SimpleNamespace

import numpy as np

CONTEXT = decimal.Context(prec=120)
ZERO_UP_TO = Decimal("1e-70")  # far above the rounding, and far below any pivot of the data

precise = np.frompyfunc(Decimal, 1, 1)


def generalised_inverse(matrix):
    """By Gauss-Jordan exchanges with complete pivoting; and the rank."""
    work = matrix.copy()
    open_rows, open_columns = list(range(len(work))), list(range(work.shape[1]))
    rows, columns = [], []
    while open_rows and open_columns:
        sizes = np.abs(work[np.ix_(open_rows, open_columns)])
        a, b = divmod(int(sizes.argmax()), len(open_columns))
        if sizes[a, b] <= ZERO_UP_TO:
            break
        i, j = open_rows.pop(a), open_columns.pop(b)
        pivot, row, column = work[i, j], work[i].copy(), work[:, j] / work[i, j]
        used = np.flatnonzero(column)
        work[used] -= np.outer(column[used], row)
        work[i], work[:, j], work[i, j] = -row / pivot, column, 1 / pivot
        rows.append(i)
        columns.append(j)
    inverse = precise(np.zeros(work.T.shape))
    inverse[np.ix_(columns, rows)] = work[np.ix_(rows, columns)]
    return inverse, len(rows)


def inverse(matrix):
    with decimal.localcontext(CONTEXT):
        return generalised_inverse(precise(matrix))[0]


def solve(A, l, Q, datum_matrix):
    """The solution with the least |`datum_matrix` x|, and its statistics, rounded to doubles."""
    with decimal.localcontext(CONTEXT):
        A, l, Q, D = map(precise, (A, l, Q, datum_matrix))
        n, u = A.shape
        G, whole_rank = generalised_inverse(np.block([[Q, A], [A.T, precise(np.zeros((u, u)))]]))
        A_inverse, rank = generalised_inverse(A)
        E = precise(np.eye(u)) - A_inverse @ A  # its columns span the null space
        DE = D @ E
        fit, fixed = generalised_inverse(DE.T @ DE)
        S = precise(np.eye(u)) - E @ fit @ DE.T @ D
        x = S @ (G[n:, :n] @ l)
        return SimpleNamespace(
            x=x.astype(float),
            std=np.sqrt(np.abs(((S @ -G[n:, n:]) * S).sum(axis=1).astype(float))),
            residuals=(A @ x - l).astype(float),
            omega=float(l @ G[:n, :n] @ l),
            correlate_variances=G[:n, :n].diagonal().astype(float),
            redundancy=(Q * G[:n, :n].T).sum(axis=1).astype(float),
            dof=whole_rank - 2 * rank,
            defect=u - rank,
            datum_is_complete=fixed == u - rank,
            has_repeated_conditions=whole_rank - rank < n,
        )
