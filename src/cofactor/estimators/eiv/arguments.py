"""From the stochastic arguments of `wtls` to the errors of the table [A l].

The caller orders a whole covariance as vec([A l]), column by column, but the observations are
numbered row by row, and for a sparse A only the stored entries are observations. So each parsed
argument has to be placed, which a layout of the table does.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Indices, Matrix, finite_array, finite_matrix
from cofactor.errors import InputError, prefixing
from cofactor.estimators.eiv.bilinear import Rows, SparseTable, Table, widths_of
from cofactor.estimators.eiv.covariance import Errors, RowTerm, Term, block_term, deviation_term
from cofactor.linalg.matrices import assemble, diagonal_matrix, entries, identity, selection
from cofactor.linalg.symmetric import Explicit, SymmetricMatrix
from cofactor.stochastic import Kronecker, Propagated, Sparse
from cofactor.stochastic.arguments import (
    Blocks,
    Deviations,
    SparseDeviations,
    Whole,
    parse_cov,
    parse_design_sigma,
    require_at_most_one,
)


def table_errors(
    table: Table,
    sigma_A: object = None,
    sigma_l: object = None,
    cov_A: object = None,
    cov_l: object = None,
    cov_Al: object = None,
    cov: object = None,
) -> Errors:
    """The errors of [A l], from the arguments of `wtls` that have these names."""
    layout = _DenseLayout(table) if isinstance(table, Rows) else _SparseLayout(table)
    n = layout.n
    u, sides = widths_of(table)
    if cov is not None:
        if any(other is not None for other in (sigma_A, sigma_l, cov_A, cov_l, cov_Al)):
            raise InputError("cov covers all of [A l], so give no other sigma or cov with it")
        term = layout.covariance_term(parse_cov(cov, (n, u + sides), "cov"), range(u + sides))
        return Errors(table.shape, [term])
    shape_of_l = (n,) if sides == 1 else (n, sides)
    terms = [
        _part_term(layout, sigma_A, cov_A, "A", range(u), (n, u)),
        _part_term(layout, sigma_l, cov_l, "l", range(u, u + sides), shape_of_l),
    ]
    if cov_Al is None:
        return Errors(table.shape, terms)
    if sides > 1:
        raise InputError("with several right-hand sides, correlations between A and l go into cov")
    errors = Errors(table.shape, [*terms, layout.cross_term(_cross_covariance(cov_Al, n, u))])
    with prefixing("cov_Al does not fit the errors of A and l:"):
        _require_semidefinite(errors)
    return errors


def _part_term(
    layout: "_Layout", sigma: object, cov: object, part: str, columns: range, shape: tuple[int, ...]
) -> RowTerm | Term:
    """The term for the `part` "A" or "l", which has this shape and these columns of the table."""
    sigma_name, cov_name = f"sigma_{part}", f"cov_{part}"
    require_at_most_one(sigma, cov, sigma_name, cov_name)
    if cov is None:
        return layout.deviation_term(parse_design_sigma(sigma, shape, sigma_name), columns)
    return layout.covariance_term(parse_cov(cov, (layout.n, len(columns)), cov_name), columns)


def _cross_covariance(cov_Al: object, n: int, u: int) -> Matrix:
    """Check the covariances between A and l, which are no covariance matrix by themselves.

    They are (n u, n) between vec(A) and l, (n, u) within each row, or (u,) for all rows alike.
    """
    is_sparse_matrix = scipy.sparse.issparse(cov_Al) and getattr(cov_Al, "ndim", 0) == 2
    C = finite_matrix(cov_Al, "cov_Al") if is_sparse_matrix else finite_array(cov_Al, "cov_Al")
    if C.shape not in ((n * u, n), (n, u), (u,)):
        raise InputError(f"cov_Al must have shape ({n * u}, {n}) or ({n}, {u}), but has {C.shape}")
    return C


def _require_semidefinite(errors: Errors) -> None:
    """Check the sum of the terms: A and l may be more correlated than their variances allow.

    A sum with a term that is kept in factors is not checked, since it would have to be formed.
    """
    if errors.rowwise is not None:
        distinct_rows = max(len(term.values) for term in errors.rowwise)
        blocks = errors.blocks(np.arange(distinct_rows))
        Blocks(blocks, blocks.shape[:2], "the covariance of the rows of [A l]").checked()
    elif errors.shared is None and not any(
        isinstance(term.matrix, Kronecker | Propagated) for term in errors.terms
    ):
        formed = errors.matrix._times_sparse(identity(errors.matrix.shape[0]))
        Sparse(scipy.sparse.csr_array(formed))  # which checks it


class _Layout(ABC):
    """Where the entries of [A l] are among the observations, and the terms that follow from it.

    Attributes
    ----------
    n, u : the shape of A
    size : the number of observations
    """

    n: int
    u: int
    size: int

    @abstractmethod
    def places(self, rows: Indices, columns: Indices) -> Indices:
        """The numbers of the observations at these entries; −1 for an entry that is not one."""

    @abstractmethod
    def deviation_term(
        self, sigma: Deviations | SparseDeviations, columns: range
    ) -> RowTerm | Term:
        """The term for the standard deviations of these columns of the table."""

    @abstractmethod
    def covariance_term(self, cov: Blocks | Whole, columns: range) -> RowTerm | Term:
        """The term for the covariance of these columns of the table."""

    def cross_term(self, C: Matrix) -> RowTerm | Term:
        """The term for the covariances between A and l, as `_cross_covariance` gives them."""
        if isinstance(C, np.ndarray) and C.ndim == 1:
            C = np.broadcast_to(C, (self.n, self.u))
        i, j, values = entries(C)
        if self._is_over_vec_A(C):
            columns, rows = np.divmod(i, self.n)
            rows_of_l = j
        else:
            rows, columns = i, j
            rows_of_l = rows
        in_A = self.places(rows, columns)
        in_l = self.places(rows_of_l, np.full(len(rows_of_l), self.u))
        observed = in_A >= 0
        upper = in_A[observed], in_l[observed], values[observed]
        lower = in_l[observed], in_A[observed], values[observed]
        return Term(Explicit(assemble([upper, lower], (self.size, self.size))))

    def _is_over_vec_A(self, C: Matrix) -> bool:
        return C.shape == (self.n * self.u, self.n)

    def _placed(self, matrix: SymmetricMatrix, places: Indices) -> Term:
        """The term for a matrix whose row i belongs to the observation `places[i]`."""
        return Term(matrix, selection(places, self.size).T.tocsr())


class _DenseLayout(_Layout):
    """The layout for a dense A, of which every entry is an observation."""

    def __init__(self, table: Rows) -> None:
        self.n, self._width = table.shape
        self.u = table.form.varying
        self.size = self.n * self._width

    def places(self, rows: Indices, columns: Indices) -> Indices:
        return rows * self._width + columns

    def deviation_term(self, sigma: Deviations | SparseDeviations, columns: range) -> RowTerm:
        if isinstance(sigma, SparseDeviations):
            sigma = sigma.dense()
        return deviation_term(sigma, columns.start)

    def covariance_term(self, cov: Blocks | Whole, columns: range) -> RowTerm | Term:
        if isinstance(cov, Blocks):
            return block_term(cov, columns.start)
        numbers = np.arange(columns.start, columns.stop)
        places = self.places(np.arange(self.n), numbers[:, None]).ravel()
        return self._placed(cov.covariance(), places)._replace(columns=numbers)

    def cross_term(self, C: Matrix) -> RowTerm | Term:
        if self._is_over_vec_A(C) or not isinstance(C, np.ndarray):
            return super().cross_term(C)
        columns = np.arange(self.u)
        column_of_l = np.full(self.u, self.u)
        return RowTerm(np.atleast_2d(C), np.column_stack([columns, column_of_l, columns]))


class _Stored(NamedTuple):
    """The stored entries in some columns of a sparse table, column by column.

    Attributes
    ----------
    places : their numbers among the observations
    columns : counted from the first of those columns
    """

    places: Indices
    rows: Indices
    columns: Indices


class _SparseLayout(_Layout):
    """The layout for a sparse A. An entry that is not stored is exact, whatever its given error."""

    def __init__(self, table: SparseTable) -> None:
        self.n = table.table.shape[0]
        self.u = table.table.shape[1] - 1
        self.size = table.shape[0]
        self._rows, self._columns, _ = entries(table.table)
        self._keys = self._rows * (self.u + 1) + self._columns  # ascending

    def places(self, rows: Indices, columns: Indices) -> Indices:
        keys = rows * (self.u + 1) + columns
        found = np.searchsorted(self._keys, keys)
        return np.where(self._keys[found] == keys, found, -1)

    def deviation_term(self, sigma: Deviations | SparseDeviations, columns: range) -> Term:
        stored = self._stored_in(columns)
        variances = np.square(sigma.at(stored.rows, stored.columns), dtype=np.float64)
        return self._placed(Explicit(diagonal_matrix(variances)), stored.places)

    def covariance_term(self, cov: Blocks | Whole, columns: range) -> Term:
        stored = self._stored_in(columns)
        if isinstance(cov, Blocks):
            return self._block_term(cov, stored)
        return self._whole_term(cov, stored, self.n * len(columns))

    def _block_term(self, cov: Blocks, stored: _Stored) -> Term:
        """The term with a covariance between each two stored entries of one row."""
        blocks = cov.checked().stack
        count = len(stored.places)
        membership = selection(stored.rows, self.n)
        a, b, _ = entries(membership @ membership.T)
        block = stored.rows[a] % len(blocks)  # all 0 if the rows share one
        values = blocks[block, stored.columns[a], stored.columns[b]]
        return self._placed(Explicit(assemble([(a, b, values)], (count, count))), stored.places)

    def _whole_term(self, cov: Whole, stored: _Stored, all_entries: int) -> Term:
        """The term for a matrix over the stored entries alone, or over all entries."""
        count = len(stored.places)
        in_vec = stored.columns * self.n + stored.rows
        if isinstance(cov.given, Kronecker):
            if cov.given.shape[0] == all_entries:
                return self._placed(Explicit(cov.given._restricted(in_vec)), stored.places)
        elif cov.given.shape == (count, count):
            return self._placed(cov._replace(shape=(count,)).covariance(), stored.places)
        G = assemble([(stored.places, in_vec, np.ones(count))], (self.size, all_entries))
        return Term(cov.covariance(), G)

    def _stored_in(self, columns: range) -> _Stored:
        places = np.flatnonzero((self._columns >= columns.start) & (self._columns < columns.stop))
        places = places[np.argsort(self._columns[places], kind="stable")]
        return _Stored(places, self._rows[places], self._columns[places] - columns.start)
