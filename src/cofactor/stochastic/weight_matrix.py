"""Observations that are given by their weight matrix, whose inverse is never formed."""

import functools

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, entry, finite_array, finite_matrix
from cofactor.errors import InputError, prefixing
from cofactor.linalg.symmetric import Explicit, SymmetricMatrix
from cofactor.stochastic.base import Covariance, SparseWeights
from cofactor.stochastic.dense import Dense
from cofactor.stochastic.diagonal import Diagonal
from cofactor.stochastic.sparse import Sparse

_LEAST_WEIGHT = 1e-200  # with its reciprocal, the range that a variance may have


def inverse_of_weights(weights: object, shape: tuple[int, ...]) -> Covariance:
    """The covariance for the argument `weights`: one for each observation, or a matrix."""
    count = int(np.prod(shape))
    if not scipy.sparse.issparse(weights):
        weights = finite_array(weights, "weights")
        if weights.shape in ((), shape, (count,)):
            return Diagonal(1 / _positive(np.broadcast_to(weights.ravel(), count), dimensions=1))
    W = finite_matrix(weights, "weights")
    if W.shape != (count, count):
        raise InputError(f"weights has shape {W.shape}, but there are {count} observations")
    diagonal = _positive(W.diagonal(), dimensions=2)
    stored = np.count_nonzero(W if isinstance(W, np.ndarray) else W.data)
    return Diagonal(1 / diagonal) if stored == count else _InverseOfWeights(W)


def _positive(weights: Floats, dimensions: int) -> Floats:
    outside = (weights < _LEAST_WEIGHT) | (weights > 1 / _LEAST_WEIGHT)
    if outside.any():
        at = int(np.argmax(outside))
        raise InputError(
            f"{entry('weights', (at,) * dimensions)} is {weights[at]:g}, but a weight must be "
            f"between {_LEAST_WEIGHT:g} and {1 / _LEAST_WEIGHT:g}; leave out what has none"
        )
    return weights


class _InverseOfWeights(Covariance):
    """W⁻¹ for a positive definite W.

    W passes the checks of a covariance, and has the factor of one. The weights of that are W⁻¹.
    """

    def __init__(self, W: Matrix) -> None:
        super().__init__(W.shape[0])
        self._W = W
        with prefixing("weights is checked like a covariance:"):
            kind = Dense if isinstance(W, np.ndarray) else Sparse
            self._factorised: Covariance = kind(W, _name="weights")  # type: ignore[arg-type]
            self._inverse = self._factorised._weights()
        null_rows = self._factorised._null_rows()
        if null_rows.shape[0]:
            row = null_rows.indices[np.argmax(np.abs(null_rows.data))]
            raise InputError(
                f"weights is singular around row {row}, so some combination of the observations "
                "has no weight; give that an unknown of its own"
            )

    def _times(self, matrix: Floats) -> Floats:
        return self._inverse._times(matrix)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        return self._inverse._product_diagonal(left, right)

    def _block(self, indices: Indices) -> Floats:
        return self._inverse._block(indices)

    @functools.cached_property
    def _variances(self) -> Floats:
        return self._inverse._diagonal()

    def _diagonal(self) -> Floats:
        return self._variances

    def _whiten(self, matrix: Floats) -> Floats:
        """S W `matrix`, for the S with Sᵀ S = W⁻¹."""
        return self._factorised._whiten(self._W @ matrix)

    def _weights(self) -> SymmetricMatrix:
        return Explicit(self._W)

    def _sparse_weights(self) -> SparseWeights | None:
        return None if isinstance(self._W, np.ndarray) else SparseWeights(self._W)
