"""The covariance of a table of observations, as a sum of terms that each keep their structure.

The observations are the entries of a table (n, k), such as [A l], and are numbered row by row.
Those of a sparse table are its stored entries, and have the shape of a vector.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix
from cofactor.linalg.matrices import assemble, diagonal_matrix, scale_rows, selection, stack_columns
from cofactor.linalg.symmetric import Explicit, Sandwich, Sum, SymmetricMatrix, Updated
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import Blocks, Deviations, parse_errors
from cofactor.stochastic.inflated import within_groups
from cofactor.stochastic.propagation import separated

# Where only a rough weight is needed, as for a start, an exact observation gets this share of the
# least variance. It then outweighs each other one ten thousand times, at a cost of four digits.
_STAND_IN_SHARE = 1e-4


class Term(NamedTuple):
    """The term G M Gᵀ of the covariance of all observations, or M itself if there is no G.

    Attributes
    ----------
    matrix : M
    columns : set if M is the covariance of these whole columns of the table, one after another
    """

    matrix: SymmetricMatrix
    G: Matrix | None = None
    columns: Indices | None = None


class RowTerm(NamedTuple):
    """A term that links no two rows of the table, in the layout that the passes over rows read.

    `values` views the parsed `sigma` or `cov`. What this record adds is `pairs`, which says where
    in a row's covariance each number belongs. Entries that are zero in all rows have no pair, so
    that a pass spends no time on exact columns or absent correlations.

    Attributes
    ----------
    values : (n, m), or (1, m) if all rows of the table share them
    pairs : (p, 3). A row (a, b, j) with a ≤ b says that column j of `values` holds the covariance
        between the columns a and b of the table.
    deviations : whether `values` holds standard deviations, which are yet to be squared
    """

    values: Floats
    pairs: Indices
    deviations: bool = False

    def taken(self, rows: Indices) -> "RowTerm":
        """The term for some rows of the table."""
        if len(self.values) <= 1:
            return self
        return self._replace(values=self.values.take(rows, axis=0))

    def rescaled(self, factors: Floats) -> "RowTerm":
        """The term with a factor on the variances of each row."""
        scales = np.sqrt(factors) if self.deviations else factors
        return self._replace(values=self.values * scales[:, None])

    def covariances(self) -> Floats:
        """The covariances (n, p) or (1, p), with a column for each pair."""
        _, _, sources = self.pairs.T
        values = self.values[:, sources]
        return values**2 if self.deviations else values

    def traces(self) -> Floats:
        """The sum of the variances in each row, as (n,) or (1,)."""
        a, b, sources = self.pairs.T
        uses = np.bincount(sources[a == b], minlength=self.values.shape[1])
        values = self.values**2 if self.deviations else self.values
        return values @ uses.astype(np.float64)

    def as_term(self, shape: tuple[int, ...]) -> Term:
        """The same as a sparse matrix over all observations of a table of this shape."""
        n, k = shape
        a, b, _ = self.pairs.T
        values = np.broadcast_to(self.covariances(), (n, len(self.pairs)))
        off_diagonal = a != b
        if not off_diagonal.any():
            variances = np.zeros(shape)
            variances[:, a] = values
            return Term(Explicit(diagonal_matrix(variances.ravel())))
        row_starts = k * np.arange(n)[:, None]
        i, j = row_starts + a, row_starts + b
        upper = i, j, values
        lower = j[:, off_diagonal], i[:, off_diagonal], values[:, off_diagonal]
        return Term(Explicit(assemble([upper, lower], (n * k, n * k))))


class Errors:
    """The covariance of observations of this shape, as the sum of some terms.

    Attributes
    ----------
    rowwise : the terms, if none of them links two rows; otherwise None
    """

    def __init__(self, shape: tuple[int, ...], terms: list[RowTerm | Term]) -> None:
        self._shape = shape
        self._given = terms
        rowwise = [term for term in terms if isinstance(term, RowTerm)]
        self.rowwise = rowwise if len(rowwise) == len(terms) else None

    @property
    def terms(self) -> list[Term]:
        """Each term as a matrix over all observations, without the errors that many share."""
        return self._separated[0]

    @property
    def shared(self) -> Matrix | None:
        """U, if there are such errors. They add U Uᵀ to the `terms`."""
        return self._separated[1]

    @functools.cached_property
    def _separated(self) -> tuple[list[Term], Matrix | None]:
        terms, shared = [], []
        for given in self._given:
            term = given.as_term(self._shape) if isinstance(given, RowTerm) else given
            if isinstance(term.matrix, Covariance) and term.G is not None:
                G, rest, U = separated(term.G, term.matrix)
                if U is not None:
                    shared.append(U)
                    term = Term(rest, G, term.columns)
            terms.append(term)
        return terms, stack_columns(shared) if shared else None

    @functools.cached_property
    def matrix(self) -> SymmetricMatrix:
        """The sum of it all, which is not formed."""
        summands = (M if G is None else Sandwich(G, M) for M, G, _ in self.terms)
        total = functools.reduce(Sum, summands)
        return total if self.shared is None else Updated(total, self.shared)

    def inflated(self, factors: Floats | None, row_of: Indices | None = None) -> "Errors":
        """The errors with a factor on the covariance within each row, as `stochastic.inflated`.

        For a sparse table, `row_of` gives the row of each observation.
        """
        if factors is None:
            return self
        if self.rowwise is not None:
            return Errors(self._shape, [term.rescaled(factors) for term in self.rowwise])
        if row_of is None:
            row_of = np.arange(len(factors)).repeat(self._shape[1])
        added = scale_rows(within_groups(self.matrix, row_of), factors[row_of] - 1)
        return Errors(self._shape, [*self._given, Term(Explicit(added))])

    def rescaled(self, factors: Floats | None) -> "Errors":
        """The errors with a factor on each observation's variance, and the same correlations."""
        if factors is None:
            return self
        S = diagonal_matrix(np.sqrt(factors))
        terms = (t.as_term(self._shape) if isinstance(t, RowTerm) else t for t in self._given)
        return Errors(self._shape, [Term(M, S if G is None else S @ G) for M, G, _ in terms])

    def centroid(self, table: Floats) -> Floats:
        """The mean of the table's rows, each weighted by the inverse of its mean variance."""
        if self.rowwise is None:
            traces = self.variances(np.arange(len(table))).sum(axis=1)
        else:
            traces = np.zeros(len(table))
            for term in self.rowwise:
                traces += term.traces()
        weights = 1 / with_stand_ins(traces)
        return weights @ table / weights.sum()

    def blocks(self, rows: Indices) -> Floats:
        """The covariance matrices (m, k, k) of m rows of the table."""
        k = self._shape[1]
        if self.rowwise is None:
            return self.matrix.block(k * rows[:, None] + np.arange(k))
        blocks = np.zeros((len(rows), k, k))
        for term in self.rowwise:
            a, b, _ = term.pairs.T
            blocks[:, a, b] = blocks[:, b, a] = term.taken(rows).covariances()
        return blocks

    def by_row(self) -> Floats:
        """The `blocks` of all independent rows, or of one if they share it.

        Without correlations they are just the variances, as (n, 1, k).
        """
        assert self.rowwise is not None
        count = max(len(term.values) for term in self.rowwise)
        if not all(term.deviations for term in self.rowwise):
            return self.blocks(np.arange(count))
        variances = np.zeros((count, 1, self._shape[1]))
        for term in self.rowwise:
            variances[:, 0, term.pairs[:, 0]] = term.covariances()
        return variances

    def variances(self, rows: Indices) -> Floats:
        """The variances (m, k) in m rows of the table, which cost less than their `blocks`."""
        if self.rowwise is None:
            return np.maximum(self.matrix._diagonal().reshape(self._shape)[rows], 0.0)
        variances = np.zeros((len(rows), self._shape[1]))
        for term in self.rowwise:
            a, b, _ = term.pairs.T
            diagonal = a == b
            variances[:, a[diagonal]] += term.taken(rows).covariances()[:, diagonal]
        return variances


def deviation_term(sigma: Deviations, first: int) -> RowTerm:
    """The term for the standard deviations of the table's columns from `first` on."""
    values = sigma.doubles()
    if values.ndim < 2:
        values = values.reshape(-1, 1)
    width = sigma.shape[1] if len(sigma.shape) == 2 else 1
    columns = np.arange(width)
    sources = columns % values.shape[1]  # all 0 if a row has one σ for all its columns
    pairs = np.array([first + columns, first + columns, sources]).T
    if len(values) == 1:
        # Exact columns are looked for only where that takes no pass over all rows.
        pairs = pairs[values[0, sources] > 0]
    return RowTerm(values, pairs, deviations=True)


def block_term(cov: Blocks, first: int) -> RowTerm:
    """The term for the covariances, row by row, of the table's columns from `first` on."""
    stack, pattern = cov.checked()
    a, b = np.nonzero(np.triu(pattern))
    sources = a * len(pattern) + b
    return RowTerm(stack.reshape(len(stack), -1), np.column_stack([first + a, first + b, sources]))


def point_term(
    sigma: object,
    cov: object,
    shape: tuple[int, ...],
    suffix: str = "",
    first: int = 0,
    width: int | None = None,
    rows: Indices | None = None,
) -> RowTerm | Term:
    """The term for the arguments `sigma` and `cov` of points of this shape (n, k).

    Parameters
    ----------
    suffix : what follows "sigma" and "cov" in the names of the arguments
    first : the column of the table in which the points' coordinates start
    width : the number of columns of the table; by default k
    rows : the point in each row of the table; by default all, in their order
    """
    parsed = parse_errors(sigma, cov, shape, f"sigma{suffix}", f"cov{suffix}")
    if isinstance(parsed, Deviations):
        term = deviation_term(parsed, first)
    elif isinstance(parsed, Blocks):
        term = block_term(parsed, first)
    else:
        return Term(parsed.covariance(), _point_placement(shape, first, width, rows))
    return term if rows is None else term.taken(rows)


def _point_placement(
    shape: tuple[int, ...], first: int, width: int | None, rows: Indices | None
) -> Matrix:
    """The sparse G that takes the coordinates of points to their places; see `point_term`."""
    n, k = shape
    to_rows = selection(np.arange(n) if rows is None else rows, n)
    to_columns = scipy.sparse.eye_array(width or k, k, k=-first)
    G = scipy.sparse.kron(to_rows, to_columns, "csr")
    G.eliminate_zeros()
    return scipy.sparse.csr_array(G)


def with_stand_ins(variances: Floats) -> Floats:
    """The variances with each zero replaced by one that is small beside the others."""
    inexact = variances > 0
    stand_in = _STAND_IN_SHARE * variances[inexact].min() if inexact.any() else 1.0
    return np.where(inexact, variances, stand_in)
