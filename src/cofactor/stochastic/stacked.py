"""Independent sets of observations, each with a covariance of its own structure."""

import itertools
from collections.abc import Iterator

import numpy as np

from cofactor.arrays import Floats, Matrix, Sparse
from cofactor.linalg.matrices import assemble, entries, selection
from cofactor.linalg.symmetric import Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic.base import Covariance, SparseWeights

_DENSE_AS_SPARSE_UP_TO = 2000


class Stacked(Covariance):
    """The block-diagonal matrix of `parts`: how constraints and damping join the observations."""

    def __init__(self, parts: list[Covariance]) -> None:
        self._parts = parts
        self._starts = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        super().__init__(self._starts[-1])

    def _each(self) -> Iterator[tuple[Covariance, slice]]:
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
        total, *others = (
            Sandwich(selection(np.arange(size)[rows], size).T, part._weights())
            for part, rows in self._each()
        )
        weights: SymmetricMatrix = total
        for other in others:
            weights = Sum(weights, other)
        return weights

    def _sparse_weights(self) -> SparseWeights | None:
        """A small dense part, such as that of a few stochastic constraints, counts as a block."""
        pieces = []
        for part in self._parts:
            weights = part._sparse_weights()
            if weights is None:
                if part.shape[0] > _DENSE_AS_SPARSE_UP_TO:
                    return None
                weights = SparseWeights(np.asarray(part._weights()))
            pieces.append(weights)
        negative = sum(piece.negative for piece in pieces)
        size = sum(piece.matrix.shape[0] for piece in pieces)
        positive_at, negative_at, parts = self.shape[0], size - negative, []
        for (part, rows), piece in zip(self._each(), pieces, strict=True):
            positive = piece.matrix.shape[0] - part.shape[0] - piece.negative
            place = np.r_[
                rows,
                positive_at : positive_at + positive,
                negative_at : negative_at + piece.negative,
            ]
            positive_at, negative_at = positive_at + positive, negative_at + piece.negative
            i, j, values = entries(piece.matrix)
            parts.append((place[i], place[j], values))
        return SparseWeights(assemble(parts, (size, size)), negative)

    def _null_rows(self) -> Sparse:
        parts, count = [], 0
        for part, rows in self._each():
            null = part._null_rows()
            parts.append(entries(null, count, rows.start))
            count += null.shape[0]
        return assemble(parts, (count, self.shape[0]))


def stack(parts: list[Covariance]) -> Covariance:
    return parts[0] if len(parts) == 1 else Stacked(parts)


def unstack(cov: Covariance) -> list[Covariance]:
    return cov._parts if isinstance(cov, Stacked) else [cov]
