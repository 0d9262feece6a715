"""The inverse of a factorised sparse matrix, by the selected inverse and by solves."""

import functools
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix, Sparse
from cofactor.linalg.matrices import assemble, dense, entries
from cofactor.linalg.sparse.factor import Factor
from cofactor.linalg.sparse.parts import DENSE_UP_TO, solve_by_parts
from cofactor.linalg.symmetric import SymmetricMatrix

if TYPE_CHECKING:
    from cofactor.linalg.sparse.orthogonal import OrthogonalFactor
    from cofactor.linalg.sparse.selected_inverse import InverseEntries

_FEW_ROWS = 16  # A selected inverse costs about as much as this many solves.
_MANY_ROWS = 100  # So does a new analysis with its factor and selected inverse.


class SparseInverse(SymmetricMatrix):
    """N⁻¹. The factor must not be given other values while this is in use."""

    def __init__(self, factor: "Factor | OrthogonalFactor") -> None:
        super().__init__(factor.lower.shape[0])
        self._factor = factor

    @functools.cached_property
    def _selected(self) -> "InverseEntries":
        if isinstance(self._factor, Factor):
            return self._factor.selected_inverse()
        from cofactor.linalg.sparse.compensated_inverse import CompensatedInverse  # slow to load

        return CompensatedInverse(self._factor.ldl())

    def _times(self, matrix: Floats) -> Floats:
        return self._factor.solve(matrix)

    def _times_sparse(self, matrix: Sparse) -> Matrix:
        if matrix.shape[1] <= DENSE_UP_TO:
            return super()._times_sparse(matrix)
        product = solve_by_parts(self._factor.lower, self._factor.solve, matrix)
        is_full = product.nnz == matrix.shape[0] * matrix.shape[1]
        return dense(product) if is_full else product

    def _diagonal(self) -> Floats:
        return self._selected.diagonal()

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        """The diagonal of `left @ self @ right.T`, by a solve a row or by the selected inverse."""
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return super()._product_diagonal(left, right)
        has_selected = "_selected" in self.__dict__
        if left.shape[0] <= _FEW_ROWS and not has_selected:
            return super()._product_diagonal(left, right)
        return self._read_diagonal(scipy.sparse.csr_array(left), scipy.sparse.csr_array(right))

    def _read_diagonal(self, left: Sparse, right: Sparse) -> Floats:
        """Read what lies on the pattern; solve for a few other rows, or widen it for many."""
        answer = self._selected.product_diagonal(left, right)
        missing = np.flatnonzero(np.isnan(answer))
        # A row that needs more entries than there are unknowns is cheaper to solve for.
        needed = np.diff(left.indptr)[missing] * np.diff(right.indptr)[missing].astype(np.float64)
        short = missing[needed <= self.shape[0]]
        if len(short) > _MANY_ROWS:
            wider = self._widened(left[short], right[short])
            answer[short] = wider._selected.product_diagonal(left[short], right[short])
            missing = np.setdiff1d(missing, short)
        answer[missing] = super()._product_diagonal(left[missing], right[missing])
        return answer

    def _widened(self, left: Sparse, right: Sparse) -> "SparseInverse":
        """The same inverse, factorised with stored zeros wherever these rows need an entry.

        The values of `left` and `right` are replaced by ones, so that no entry cancels.
        """
        left.data = np.ones(left.nnz)
        right.data = np.ones(right.nnz)
        if not isinstance(self._factor, Factor):
            return SparseInverse(self._factor.widened(left + right))
        i, j, _ = entries(left.T @ right)
        zeros = np.minimum(i, j), np.maximum(i, j), np.zeros(len(i))
        upper = assemble([entries(self._factor.lower.T), zeros], self.shape)
        factor = self._factor.for_pattern(upper.T)
        factor.factorise(upper.data)
        return SparseInverse(factor)
