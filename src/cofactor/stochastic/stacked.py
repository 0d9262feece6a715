"""Independent sets of observations, each with a covariance of its own structure."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix, Sparse
from cofactor.linalg.matrices import assemble, entries, selection
from cofactor.linalg.symmetric import Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic.base import Covariance, SparseWeights

# The order up to which a dense part, such as that of a few stochastic constraints, joins the sparse
# weights as one block. It then has at most four million entries. A larger one could fill so much of
# the normal equations that the whole problem is left to the dense path.
_DENSE_AS_SPARSE_UP_TO = 2000


class Stacked(Covariance):
    """The block-diagonal matrix of `parts`: how constraints and damping join the observations."""

    def __init__(self, parts: list[Covariance]) -> None:
        self._parts = parts
        self._starts = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        super().__init__(self._starts[-1])
        self._rounding = max(part._rounding for part in parts)

    def _each(self) -> Iterator[tuple[Covariance, slice]]:
        """Each part with its rows."""
        for part, start in zip(self._parts, self._starts, strict=False):
            yield part, slice(start, start + part.shape[0])

    def _diagonal(self) -> Floats:
        return np.concatenate([part._diagonal() for part in self._parts])

    def _times(self, matrix: Floats) -> Floats:
        return np.vstack([part._times(matrix[rows]) for part, rows in self._each()])

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        terms = [part._product_diagonal(left[:, at], right[:, at]) for part, at in self._each()]
        return np.sum(terms, axis=0)

    def _whiten(self, matrix: Floats) -> Floats:
        return np.vstack([part._whiten(matrix[rows]) for part, rows in self._each()])

    def _weights(self) -> SymmetricMatrix:
        size = self.shape[0]
        terms: list[SymmetricMatrix] = []
        for part, rows in self._each():
            placement = selection(np.arange(rows.start, rows.stop), size).T
            terms.append(Sandwich(placement, part._weights()))
        return functools.reduce(Sum, terms)

    def _sparse_weights(self) -> SparseWeights | None:
        each_weights = []
        for part in self._parts:
            weights = part._sparse_weights()
            if weights is None:
                if part.shape[0] > _DENSE_AS_SPARSE_UP_TO:
                    return None
                weights = SparseWeights(scipy.sparse.csr_array(part._weights().toarray()))
            each_weights.append(weights)
        return self._joined(each_weights)

    def _joined(self, each_weights: list[SparseWeights]) -> SparseWeights:
        """Join the weights of the parts in the order that `SparseWeights` asks for.

        All observations come first, then all positive auxiliary unknowns, then all negative ones.
        """
        size = sum(weights.matrix.shape[0] for weights in each_weights)
        all_negative = sum(weights.negative for weights in each_weights)
        next_positive = self.shape[0]
        next_negative = size - all_negative
        placed = []
        for (part, rows), (matrix, negative) in zip(self._each(), each_weights, strict=True):
            positive = matrix.shape[0] - part.shape[0] - negative
            places = np.r_[
                rows,
                next_positive : next_positive + positive,
                next_negative : next_negative + negative,
            ]
            next_positive += positive
            next_negative += negative
            i, j, values = entries(matrix)
            placed.append((places[i], places[j], values))
        return SparseWeights(assemble(placed, (size, size)), all_negative)

    def _null_rows(self) -> Sparse:
        placed = []
        count = 0
        for part, rows in self._each():
            null_rows = part._null_rows()
            if null_rows.shape[0]:
                placed.append(entries(null_rows, count, rows.start))
            count += null_rows.shape[0]
            self._rounding = max(self._rounding, part._rounding)
        return assemble(placed, (count, self.shape[0])) if count else super()._null_rows()


def stack(parts: list[Covariance]) -> Covariance:
    """The covariance of independent sets of observations, one set after another."""
    return parts[0] if len(parts) == 1 else Stacked(parts)


def unstack(cov: Covariance) -> list[Covariance]:
    """The parts that `stack` was given."""
    return cov._parts if isinstance(cov, Stacked) else [cov]
