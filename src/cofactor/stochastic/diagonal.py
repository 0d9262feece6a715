"""Uncorrelated observations."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Sparse, finite_vector, reciprocals
from cofactor.errors import InputError
from cofactor.linalg.matrices import diagonal_matrix, selection
from cofactor.stochastic.base import SparseWeights, StoredCovariance


class Diagonal(StoredCovariance):
    """A diagonal covariance matrix.

    Parameters
    ----------
    variances : (n,) array. A zero marks an exact observation.
    """

    def __init__(self, variances: ArrayLike) -> None:
        self._variances = finite_vector(variances, "variances")
        negative = self._variances < 0
        if negative.any():
            raise InputError(f"variances[{np.argmax(negative)}] is negative")
        super().__init__(len(self._variances))

    @functools.cached_property
    def _inverse(self) -> Floats:
        """The weights, with 0 for an exact observation."""
        return reciprocals(self._variances)

    def _diagonal(self) -> Floats:
        return self._variances

    def _times(self, matrix: Floats) -> Floats:
        return self._variances[:, None] * matrix

    def _whiten(self, matrix: Floats) -> Floats:
        return np.sqrt(self._inverse)[:, None] * matrix

    def _sparse_weights(self) -> SparseWeights:
        return SparseWeights(diagonal_matrix(self._inverse))

    def _null_rows(self) -> Sparse:
        return super()._null_rows() if self._variances.all() else self._exact_rows

    @functools.cached_property
    def _exact_rows(self) -> Sparse:
        """The rows of the identity that pick the exact observations."""
        return selection(np.flatnonzero(self._variances == 0), self.shape[0])

    def _stored(self) -> Sparse:
        return diagonal_matrix(self._variances)
