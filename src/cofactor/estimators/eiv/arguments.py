"""From the stochastic arguments of `wtls` to the errors of the table [A l]."""

from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, finite_array, finite_matrix
from cofactor.errors import InputError, prefixing
from cofactor.estimators.eiv.bilinear import Entries, Rows
from cofactor.estimators.eiv.covariance import (
    Errors,
    RowTerm,
    Term,
    block_term,
    deviation_term,
    is_by_row,
    matrix_term,
)
from cofactor.linalg.matrices import assemble, diagonal_matrix, entries, identity, selection
from cofactor.linalg.symmetric import Explicit
from cofactor.stochastic import Covariance, Kronecker, Propagated, Sparse
from cofactor.stochastic.arguments import naming, require_at_most_one, spread_sigma


def table_errors(
    table: Rows | Entries,
    sigma_A: Any,
    sigma_l: Any,
    cov_A: Any,
    cov_l: Any,
    cov_Al: Any,
    cov: Any,
) -> Errors:
    places = _Dense(table) if isinstance(table, Rows) else _Sparse(table)
    n, u = places.n, places.u
    if cov is not None:
        if any(given is not None for given in (sigma_A, sigma_l, cov_A, cov_l, cov_Al)):
            raise InputError("cov covers all of [A l], so give no other sigma or cov with it")
        return Errors(table.shape, [places.covariance(cov, 0, u + 1, "cov")])
    terms = []
    for sigma, given, first, stop, name in (
        (sigma_A, cov_A, 0, u, "_A"),
        (sigma_l, cov_l, u, u + 1, "_l"),
    ):
        require_at_most_one(sigma, given, name)
        if given is None:
            terms.append(places.deviations(sigma, first, stop, f"sigma{name}"))
        else:
            terms.append(places.covariance(given, first, stop, f"cov{name}"))
    if cov_Al is None:
        return Errors(table.shape, terms)
    C = finite_matrix(cov_Al, "cov_Al") if np.ndim(cov_Al) == 2 else finite_array(cov_Al, "cov_Al")
    if C.shape not in ((n * u, n), (n, u), (u,)):
        raise InputError(f"cov_Al must have shape ({n * u}, {n}) or ({n}, {u}), but has {C.shape}")
    errors = Errors(table.shape, [*terms, places.cross(C)])
    _require_semidefinite(errors)
    return errors


def _require_semidefinite(errors: Errors) -> None:
    """Each part is a covariance, but their correlation may be more than they allow."""
    with prefixing("cov_Al does not fit the errors of A and l:"):
        if errors.rowwise is not None:
            blocks = errors.blocks(np.arange(max(len(t.values) for t in errors.rowwise)))
            block_term(blocks, 0, "the covariance of the rows of [A l]")
        elif not any(isinstance(t.matrix, Kronecker | Propagated) for t in errors.terms):
            unit = identity(errors.matrix.shape[0])
            Sparse(scipy.sparse.csr_array(errors.matrix._times_sparse(unit)))


class _Dense:
    """Where the entries of vec([A l]) are among the observations, for a dense A."""

    def __init__(self, table: Rows) -> None:
        self.n, self.u = table.shape[0], table.shape[1] - 1
        self.size = self.n * (self.u + 1)

    def place(self, rows: Indices, columns: Indices) -> Indices:
        return rows * (self.u + 1) + columns

    def deviations(self, sigma: Any, first: int, stop: int, name: str) -> RowTerm | Term:
        if scipy.sparse.issparse(sigma):
            sigma = sigma.toarray()
        return deviation_term(sigma, (self.n,) if first else (self.n, stop), first, name)

    def covariance(self, cov: Any, first: int, stop: int, name: str) -> RowTerm | Term:
        if is_by_row(cov, (self.n, stop - first)):
            return block_term(cov, first, name)
        columns = np.arange(first, stop)
        places = self.place(np.arange(self.n), columns[:, None]).ravel()
        return matrix_term(cov, places, self.size, name)._replace(columns=columns)

    def cross(self, C: Any) -> RowTerm | Term:
        if C.shape == (self.n * self.u, self.n) or not isinstance(C, np.ndarray):
            return _cross_term(self, C)
        columns = np.arange(self.u)
        return RowTerm(np.atleast_2d(C), np.c_[columns, np.full(self.u, self.u), columns])


class _Sparse:
    """The same for a sparse A. An entry that is not stored has no place, and so no error."""

    def __init__(self, table: Entries) -> None:
        self.n, self.u, self.size = table.table.shape[0], table.table.shape[1] - 1, table.shape[0]
        self._rows, self._columns, _ = entries(table.table)
        self._keys = self._rows * (self.u + 1) + self._columns

    def place(self, rows: Indices, columns: Indices) -> Indices:
        keys = rows * (self.u + 1) + columns
        found = np.searchsorted(self._keys, keys)
        return np.where(self._keys[found] == keys, found, -1)

    def _within(self, first: int, stop: int) -> tuple[Indices, Indices, Indices]:
        """The places, rows and columns of the stored entries in these columns, column by column."""
        places = np.flatnonzero((self._columns >= first) & (self._columns < stop))
        places = places[np.argsort(self._columns[places], kind="stable")]
        return places, self._rows[places], self._columns[places] - first

    def _term(self, places: Indices, matrix: Any) -> Term:
        return Term(Explicit(matrix), selection(places, self.size).T.tocsr())

    def deviations(self, sigma: Any, first: int, stop: int, name: str) -> Term:
        places, rows, columns = self._within(first, stop)
        shape = (self.n,) if first else (self.n, stop)
        with naming(name, "sigma"):
            if scipy.sparse.issparse(sigma):
                if sigma.shape != shape:
                    raise InputError(f"sigma has shape {sigma.shape}, but A has {shape}")
                matrix = finite_matrix(sigma, "sigma")
                if (matrix.data < 0).any():
                    raise InputError(f"sigma is negative in row {entries(matrix < 0)[0][0]}")
                values: Floats = matrix[rows, columns] if len(rows) else np.empty(0)
            else:
                spread = np.broadcast_to(
                    spread_sigma(1.0 if sigma is None else sigma, shape), shape
                )
                values = spread[rows] if first else spread[rows, columns]
        return self._term(places, diagonal_matrix(np.square(values, dtype=np.float64)))

    def covariance(self, cov: Any, first: int, stop: int, name: str) -> Term:
        places, rows, columns = self._within(first, stop)
        width = stop - first
        if is_by_row(cov, (self.n, width)):
            blocks = block_term(cov, 0, name).values.reshape(-1, width, width)
            owners = selection(rows, self.n)
            a, b, _ = entries(owners @ owners.T)
            values = blocks[rows[a] % len(blocks), columns[a], columns[b]]
            return self._term(places, assemble([(a, b, values)], (len(rows),) * 2))
        order = np.shape(cov) if not isinstance(cov, Covariance) else cov.shape
        if order == (len(places),) * 2 and not isinstance(cov, Kronecker):
            return matrix_term(cov, places, self.size, name)
        indices = columns * self.n + rows
        if isinstance(cov, Kronecker) and cov.shape[0] == self.n * width:
            return self._term(places, cov._restricted(indices))
        whole = matrix_term(cov, np.arange(self.n * width), self.n * width, name).matrix
        return Term(
            whole, assemble([(places, indices, np.ones(len(rows)))], (self.size, self.n * width))
        )

    def cross(self, C: Any) -> Term:
        return _cross_term(self, np.broadcast_to(C, (self.n, self.u)) if C.ndim == 1 else C)


def _cross_term(places: _Dense | _Sparse, C: Any) -> Term:
    i, j, values = entries(C)
    if C.shape == (places.n * places.u, places.n):
        (columns, rows), others = np.divmod(i, places.n), j
    else:
        rows, columns, others = i, j, i
    a, b = places.place(rows, columns), places.place(others, np.full(len(others), places.u))
    a, b, values = a[a >= 0], b[a >= 0], values[a >= 0]
    return Term(Explicit(assemble([(a, b, values), (b, a, values)], (places.size,) * 2)))
