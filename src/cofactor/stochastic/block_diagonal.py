"""Observations that are correlated within groups of equal size."""

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Sparse, entry, finite_array
from cofactor.errors import InputError
from cofactor.linalg.matrices import assemble, block_diagonal
from cofactor.stochastic.base import SparseWeights, StoredCovariance
from cofactor.stochastic.blocks import factor_blocks


class BlockDiagonal(StoredCovariance):
    """A block-diagonal covariance matrix. For blocks of unequal size, use `Sparse`.

    Parameters
    ----------
    blocks : (m, k, k) array. Block i covers observations i·k to i·k + k − 1, and may be singular.
    """

    # The engine whitens with this type, so it owns a copy of the blocks, and their factors.
    def __init__(self, blocks: ArrayLike, *, _name: str = "cov") -> None:
        self._blocks = finite_array(blocks, _name)
        shape = self._blocks.shape
        if len(shape) != 3 or shape[1] != shape[2] or not shape[1]:
            raise InputError(
                f"a stack of blocks must have shape (m, k, k), but {_name} has {shape}"
            )
        count, size, _ = shape
        super().__init__(count * size)
        self._factors = factor_blocks(self._blocks, lambda b, i, j: entry(_name, (b, i, j)))
        self._blocks = self._factors.repaired(self._blocks)
        self._rounding = self._factors.rounding

    def _diagonal(self) -> Floats:
        return np.einsum("bii->bi", self._blocks).ravel()

    def _times(self, matrix: Floats) -> Floats:
        return _blockwise(self._blocks, matrix)

    def _whiten(self, matrix: Floats) -> Floats:
        return _blockwise(self._factors.whitener, matrix)

    def _sparse_weights(self) -> SparseWeights:
        return SparseWeights(block_diagonal(self._factors.weights()))

    def _null_rows(self) -> Sparse:
        members = np.arange(self.shape[0]).reshape(self._blocks.shape[:2])
        shape = len(self._factors.null_owners), self.shape[0]
        return assemble([self._factors.null_entries(members)], shape)

    def _stored(self) -> Sparse:
        return block_diagonal(self._blocks)


def _blockwise(blocks: Floats, matrix: Floats) -> Floats:
    """The product of the block-diagonal matrix of `blocks` (m, k, k) with `matrix` (m k, c)."""
    count, size, _ = blocks.shape
    return (blocks @ matrix.reshape(count, size, matrix.shape[1])).reshape(matrix.shape)
