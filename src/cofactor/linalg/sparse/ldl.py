"""A factorisation P N Pᵀ = L D Lᵀ as plain arrays, the form that every back end delivers."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import kernel
from cofactor.linalg.sparse.permutation import inverse_permutation


class LDL(NamedTuple):
    """The unit lower triangle L in compressed columns, with D stored on its diagonal.

    The pattern is the full symbolic one: entries that happen to be zero are kept. Column j
    belongs to row and column `order[j]` of N.
    """

    indptr: Indices
    indices: Indices
    data: Floats
    order: Indices

    def solve(self, right: Floats) -> Floats:
        """N⁻¹ `right`."""
        signs = np.sign(self.data[self.indptr[:-1]])
        return self.whiten_transposed((signs * self.whiten(right).T).T)

    def whiten(self, matrix: Floats) -> Floats:
        """|D|^(−1/2) L⁻¹ P `matrix`."""
        work = np.ascontiguousarray(matrix.take(self.order, axis=0)).reshape(len(matrix), -1)
        _forward(self.indptr, self.indices, self.data, work)
        return work.reshape(matrix.shape)

    def whiten_transposed(self, matrix: Floats) -> Floats:
        """Pᵀ L⁻ᵀ |D|^(−1/2) `matrix`, the transpose of `whiten`."""
        work = np.array(matrix, np.float64, order="C").reshape(len(matrix), -1)
        _backward(self.indptr, self.indices, self.data, work)
        return work[inverse_permutation(self.order)].reshape(matrix.shape)


@kernel
def _backward(indptr: Indices, indices: Indices, data: Floats, work: Floats) -> None:
    """Back-substitution: replace `work`, of shape (n, k), by L⁻ᵀ |D|^(−1/2) `work`."""
    for j in range(len(work) - 1, -1, -1):
        for k in range(work.shape[1]):
            total = work[j, k] / np.sqrt(abs(data[indptr[j]]))
            for p in range(indptr[j] + 1, indptr[j + 1]):
                total -= data[p] * work[indices[p], k]
            work[j, k] = total


@kernel
def _forward(indptr: Indices, indices: Indices, data: Floats, work: Floats) -> None:
    """Forward substitution: replace `work`, of shape (n, k), by |D|^(−1/2) L⁻¹ `work`."""
    for j in range(len(work)):
        for p in range(indptr[j] + 1, indptr[j + 1]):
            for k in range(work.shape[1]):
                work[indices[p], k] -= data[p] * work[j, k]
        scale = 1.0 / np.sqrt(abs(data[indptr[j]]))
        for k in range(work.shape[1]):
            work[j, k] *= scale
