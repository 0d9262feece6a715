"""The covariance of a table of observations, as a sum of terms that each keep their structure."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, entry, finite_array, real_array
from cofactor.compiled.views import borrowed
from cofactor.linalg.matrices import assemble, diagonal_matrix, selection
from cofactor.linalg.symmetric import Explicit, Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import (
    SIGMA_RANGE,
    as_covariance,
    naming,
    require_at_most_one,
    spread_sigma,
)
from cofactor.stochastic.blocks import factor_blocks


class RowTerm(NamedTuple):
    """Errors that link no two rows of the table.

    Column `pairs[p, 2]` of `values` holds the covariance between the table's columns `pairs[p, 0]`
    and `pairs[p, 1]`, or with `deviations` its root. `values` has a row a row, or one for all.
    """

    values: Floats
    pairs: Indices
    deviations: bool = False

    def taken(self, rows: Any) -> "RowTerm":
        return (
            self._replace(values=self.values.take(rows, axis=0)) if len(self.values) > 1 else self
        )

    def covariances(self) -> Floats:
        """A column for each pair."""
        values = self.values[:, self.pairs[:, 2]]
        return values**2 if self.deviations else values

    def placed(self, shape: tuple[int, ...]) -> "Term":
        (n, k), (a, b, _) = shape, self.pairs.T
        values, size = np.broadcast_to(self.covariances(), (n, len(a))), n * k
        if (a == b).all():
            variances = np.zeros(shape)
            variances[:, a] = values
            return Term(Explicit(diagonal_matrix(variances.ravel())))
        i, j, off = k * np.arange(n)[:, None] + a, k * np.arange(n)[:, None] + b, a != b
        both = (i, j, values), (j[:, off], i[:, off], values[:, off])
        return Term(Explicit(assemble(both, (size, size))))


class Term(NamedTuple):
    """G M Gᵀ over the flattened observations, or M itself if there is no G.

    `columns` is set if M is over these whole columns of the table, stacked.
    """

    matrix: SymmetricMatrix
    G: Any = None
    columns: Indices | None = None


class Errors:
    """The sum of some terms, for observations of this shape."""

    def __init__(self, shape: tuple[int, ...], terms: list[RowTerm | Term]) -> None:
        self._shape, self._given = shape, terms
        rowwise = [term for term in terms if isinstance(term, RowTerm)]
        self.rowwise = rowwise if len(rowwise) == len(terms) else None

    @functools.cached_property
    def terms(self) -> list[Term]:
        return [t.placed(self._shape) if isinstance(t, RowTerm) else t for t in self._given]

    @functools.cached_property
    def matrix(self) -> SymmetricMatrix:
        parts = (M if G is None else Sandwich(G, M) for M, G, _ in self.terms)
        return functools.reduce(Sum, parts)

    def rescaled(self, factors: Floats | None, owners: Indices | None = None) -> "Errors":
        """With a factor on the variances of each row. A flat table names the rows' `owners`."""
        if factors is None:
            return self
        if self.rowwise is not None:
            powers = [factors[:, None] ** (0.5 if t.deviations else 1) for t in self.rowwise]
            pairs = zip(self.rowwise, powers, strict=True)
            return Errors(self._shape, [t._replace(values=t.values * p) for t, p in pairs])
        each = factors.repeat(self._shape[1]) if owners is None else factors[owners]
        S = diagonal_matrix(np.sqrt(each))
        return Errors(self._shape, [Term(M, S if G is None else S @ G) for M, G, _ in self.terms])

    def centroid(self, table: Floats) -> Floats:
        """That of the table's rows, each weighted by the inverse of its mean variance."""
        sums = np.zeros(len(table))
        for term in self.rowwise or ():
            a, b, column = term.pairs.T
            counts = np.bincount(column[a == b], minlength=term.values.shape[1])
            sums += (term.values**2 if term.deviations else term.values) @ (1.0 * counts)
        if self.rowwise is None:
            sums = self.variances(np.arange(len(table))).sum(axis=1)
        weights = 1 / positive(sums)
        return weights @ table / weights.sum()

    def blocks(self, rows: Indices) -> Floats:
        """The covariance matrix of each of some rows of the table."""
        k = self._shape[1]
        if self.rowwise is None:
            return self.matrix.block(k * rows[:, None] + np.arange(k))
        blocks = np.zeros((len(rows), k, k))
        for term in self.rowwise:
            a, b, _ = term.pairs.T
            blocks[:, a, b] = blocks[:, b, a] = term.taken(rows).covariances()
        return blocks

    def variances(self, rows: Indices) -> Floats:
        """The diagonals of those, which cost less."""
        if self.rowwise is None:
            return np.maximum(self.matrix._diagonal().reshape(self._shape)[rows], 0.0)
        variances = np.zeros((len(rows), self._shape[1]))
        for term in self.rowwise:
            a, b, _ = term.pairs.T
            variances[:, a[a == b]] += term.taken(rows).covariances()[:, a == b]
        return variances


def deviation_term(sigma: Any, shape: tuple[int, ...], first: int, name: str) -> RowTerm:
    """From standard deviations for data of this shape, which start at the column `first`."""
    array = borrowed(sigma, *SIGMA_RANGE) if getattr(sigma, "shape", None) == shape else None
    if array is None:
        with naming(name, "sigma"):
            array = np.array(
                spread_sigma(1.0 if sigma is None else sigma, shape), np.float64, order="C"
            )
    values = array.reshape(-1, 1) if array.ndim < 2 else array
    columns = np.arange(shape[1] if len(shape) == 2 else 1)
    pairs = np.array([first + columns, first + columns, columns % values.shape[1]]).T
    return RowTerm(values, pairs if len(values) > 1 else pairs[values[0, pairs[:, 2]] > 0], True)


def block_term(blocks: Any, first: int, name: str) -> RowTerm:
    """From a covariance (k, k) for all rows, or (n, k, k), which starts at the column `first`."""
    array = finite_array(blocks, name)
    stack = array.reshape(-1, *array.shape[-2:])
    used = np.asarray(stack.any(axis=0))
    live = np.flatnonzero(used.any(axis=0) | used.any(axis=1))
    if len(live):
        factor_blocks(
            stack if len(live) == len(used) else stack[:, live[:, None], live],
            lambda b, i, j: entry(name, (b, live[i], live[j])[3 - array.ndim :]),
        )
    a, b = np.nonzero(np.triu(used))
    return RowTerm(stack.reshape(len(stack), -1), np.c_[first + a, first + b, a * len(used) + b])


def is_by_row(cov: Any, shape: tuple[int, ...]) -> bool:
    """Whether `cov` is a covariance a row for data of this shape, or one for all rows."""
    if isinstance(cov, Covariance) or scipy.sparse.issparse(cov):
        return False
    k = shape[1] if len(shape) == 2 else 1
    return real_array(cov, "cov").shape in ((k, k), (1, k, k), (shape[0], k, k))


def matrix_term(cov: Any, places: Indices, size: int, name: str) -> Term:
    """From any covariance, whose row i belongs to the observation `places[i]` out of `size`."""
    with naming(name, "cov"):
        return Term(as_covariance(None, cov, places.shape), selection(places, size).T.tocsr())


def point_term(
    sigma: Any,
    cov: Any,
    shape: tuple[int, ...],
    suffix: str = "",
    first: int = 0,
    width: int | None = None,
    rows: Indices | None = None,
) -> RowTerm | Term:
    """From `sigma` or `cov` of points, whose `rows` go to the columns from `first` of a table."""
    require_at_most_one(sigma, cov, suffix)
    n, k = shape
    if cov is None or is_by_row(cov, shape):
        term = (
            deviation_term(sigma, shape, first, f"sigma{suffix}")
            if cov is None
            else block_term(cov, first, f"cov{suffix}")
        )
        return term if rows is None else term.taken(rows)
    whole = matrix_term(cov, np.arange(n * k), n * k, f"cov{suffix}")
    placing = scipy.sparse.eye_array(width or k, k, k=-first)
    G = scipy.sparse.kron(selection(np.arange(n) if rows is None else rows, n), placing, "csr")
    G.eliminate_zeros()
    return whole._replace(G=scipy.sparse.csr_array(G))


def positive(variances: Floats) -> Floats:
    """With a zero made small beside the others."""
    live = variances > 0
    return np.where(live, variances, 1e-4 * variances[live].min() if live.any() else 1.0)
