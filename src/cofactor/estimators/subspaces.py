"""The geometry of a design matrix: its four subspaces, pseudoinverse and projectors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats
from cofactor.engine.results.result import Result
from cofactor.errors import InputError
from cofactor.estimators.arguments import design_matrix
from cofactor.estimators.gauss_markov import gauss_markov
from cofactor.linalg.matrices import dense, identity
from cofactor.linalg.sparse.dependence import gram_matrix
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.semidefinite import firmest
from cofactor.linalg.symmetric import Explicit, LowRank, Semidefinite, Sum, SymmetricMatrix

_SMALL_UP_TO = 1 << 20  # entries; a sparse matrix this small is taken as a dense one
_SVD_UP_TO = 1 << 27


class Subspaces:
    """The four subspaces of a matrix A (n, u), and what follows from them. All is computed lazily.

    The bases are orthonormal columns. What may be large is a SciPy `LinearOperator` that also has
    `toarray()`; the two projectors have `diagonal()` and `block(indices)` as well. For weighted
    observations, divide the rows of A by their standard deviations first.

    A dense A is decomposed by SVD, with NumPy's threshold for the rank. A large sparse A is not
    made dense, except for `singular_values` and `left_null_space`, which are refused past 1 GB.

    Examples
    --------
    >>> import cofactor as cf
    >>> loop = cf.Subspaces([[-1, 1, 0], [0, -1, 1], [1, 0, -1]])
    >>> loop.rank, loop.defect, loop.residual_projector.diagonal().round(3)
    (2, 1, array([0.333, 0.333, 0.333]))
    """

    def __init__(self, A: Any) -> None:
        self._A = design_matrix(A)
        self._n, self._u = self._A.shape
        self._sparse = scipy.sparse.issparse(self._A) and self._n * self._u > _SMALL_UP_TO

    @functools.cached_property
    def _svd(self) -> tuple[Floats, Floats, Floats]:
        if self._sparse and self._n * self._u > _SVD_UP_TO:
            size = 8e-9 * self._n * self._u
            raise InputError(f"that needs A as a dense matrix, which would take {size:.3g} GB")
        return scipy.linalg.svd(dense(self._A), full_matrices=False)

    @functools.cached_property
    def _adjusted(self) -> Result:
        return gauss_markov(self._A, np.zeros(self._n))

    @functools.cached_property
    def rank(self) -> int:
        if self._sparse:
            return self._u - self._adjusted.defect
        values = self._svd[1]
        return int((values > max(self._n, self._u) * np.finfo(float).eps * values[0]).sum())

    @property
    def defect(self) -> int:
        """u − rank."""
        return self._u - self.rank

    @property
    def singular_values(self) -> Floats:
        """All min(n, u) of them, falling."""
        return self._svd[1].copy()

    @functools.cached_property
    def condition(self) -> float:
        """The largest singular value over the least that is not zero."""
        if not self.rank:
            return np.nan
        if not self._sparse or self._u < 3:
            return float(self._svd[1][0] / self._svd[1][self.rank - 1])
        start = np.random.default_rng(0).standard_normal(self._u)
        product = 1.0
        for times in (lambda x: self._A.T @ (self._A @ x)), self._adjusted.cofactor.__matmul__:
            operator = _operator((self._u, self._u), times, times)
            product *= scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-6)[0][0]
        return float(np.sqrt(product))

    @functools.cached_property
    def null_space(self) -> Floats:
        """(u, defect): the changes of the unknowns that no observation sees."""
        if self._sparse:
            return self._adjusted.null_space
        return _complement(self._svd[2][: self.rank].T).toarray()

    @functools.cached_property
    def row_space(self) -> Any:
        """(u, rank): the estimable functions."""
        return _complement(self.null_space) if self._sparse else _of(self._svd[2][: self.rank].T)

    @functools.cached_property
    def column_space(self) -> Any:
        """(n, rank): the observations that have no residuals."""
        if not self._sparse:
            return _of(self._svd[0][:, : self.rank])
        A = self._A[
            :, np.setdiff1d(np.arange(self._u), firmest(self.null_space) if self.defect else [])
        ]
        L = SparseFactor.of(gram_matrix(A.T)).triangle()
        return _operator(A.shape, lambda x: A @ L.whiten_transposed(x), lambda y: L.whiten(A.T @ y))

    @functools.cached_property
    def left_null_space(self) -> Any:
        """(n, n − rank): the possible residuals. Its transpose is a B of condition equations."""
        return _complement(self._svd[0][:, : self.rank])

    @functools.cached_property
    def pseudoinverse(self) -> Any:
        """(u, n): Moore and Penrose's inverse, which gives the minimum-norm solution."""
        if self._sparse:
            A, Q = self._A, self._adjusted.cofactor
            return _operator((self._u, self._n), lambda l: Q @ (A.T @ l), lambda x: A @ (Q @ x))
        left, values, right = self._svd
        return _of((right[: self.rank].T / values[: self.rank]) @ left[:, : self.rank].T)

    @functools.cached_property
    def hat(self) -> SymmetricMatrix:
        """A A⁺, the projector on the column space."""
        return (
            self._adjusted.adjusted_cofactor
            if self._sparse
            else LowRank(self._svd[0][:, : self.rank])
        )

    @functools.cached_property
    def residual_projector(self) -> SymmetricMatrix:
        """I − A A⁺. It takes l to −v, and its diagonal holds the redundancy numbers."""
        return Semidefinite(Sum(Explicit(identity(self._n)), self.hat, -1.0))


def _operator(
    shape: tuple[int, int], times: Callable[..., Floats], transposed: Callable[..., Floats]
) -> Any:
    from cofactor.linalg.operator import Operator  # loads SciPy's iterative solvers

    return Operator(shape, times, transposed)


def _of(matrix: Floats) -> Any:
    return _operator((len(matrix), matrix.shape[1]), matrix.__matmul__, matrix.T.__matmul__)


def _complement(basis: Floats) -> Any:
    """The orthonormal complement of some columns, held as Householder reflections."""
    size, count = basis.shape
    if not count:
        return _operator((size, size), np.array, np.array)
    (reflections, factors), _ = scipy.linalg.qr(basis, mode="raw")

    def apply(transposed: str, matrix: Floats) -> Floats:
        work = 64 * max(matrix.shape[1], 1) + 4160
        return scipy.linalg.lapack.dormqr("L", transposed, reflections, factors, matrix, work)[0]

    return _operator(
        (size, size - count),
        lambda x: apply("N", np.vstack([np.zeros((count, x.shape[1])), x])),
        lambda y: apply("T", y)[count:],
    )
