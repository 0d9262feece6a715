"""The geometry of a design matrix: its four subspaces, pseudoinverse and projectors."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Floats
from cofactor.engine.results.result import Result
from cofactor.errors import InputError
from cofactor.estimators.arguments import design_matrix
from cofactor.estimators.gauss_markov import gauss_markov
from cofactor.estimators.lanczos import largest_eigenvalue
from cofactor.linalg.matrices import dense, identity
from cofactor.linalg.sparse.dependence import gram_matrix
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.pins import best_pins
from cofactor.linalg.symmetric import Explicit, LowRank, Semidefinite, Sum, SymmetricMatrix

if TYPE_CHECKING:
    from cofactor.linalg.operator import Operator

# Sizes of a sparse A, in the entries that it would have as a dense one.
_SMALL_UP_TO = 1 << 20  # 8 MiB, for which the SVD is affordable, and it is the more accurate way
_SVD_UP_TO = 1 << 27  # 1 GiB, and the SVD needs several times that

_LANCZOS_FROM = 3  # columns; ARPACK needs a few dimensions more than the eigenvalues that it finds
_CONDITION_TOLERANCE = 1e-6  # relative; more digits than a condition number is ever read to

# LAPACK's dormqr applies up to 64 reflections at once. For that it wants this much work space for
# each column, and a table of 65 × 64 entries.
_LAPACK_BLOCK = 64


class _SVD(NamedTuple):
    """A = U diag(values) Vᵀ, with min(n, u) values in falling order."""

    U: Floats
    values: Floats
    Vt: Floats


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
        self._stays_sparse = scipy.sparse.issparse(self._A) and self._n * self._u > _SMALL_UP_TO

    @functools.cached_property
    def _svd(self) -> _SVD:
        if self._stays_sparse and self._n * self._u > _SVD_UP_TO:
            gigabytes = 8 * self._n * self._u / 10**9
            raise InputError(f"that needs A as a dense matrix, which would take {gigabytes:.3g} GB")
        return _SVD(*scipy.linalg.svd(dense(self._A), full_matrices=False))

    @property
    def _column_basis(self) -> Floats:
        return self._svd.U[:, : self.rank]

    @property
    def _row_basis(self) -> Floats:
        return self._svd.Vt[: self.rank].T

    @functools.cached_property
    def _least_squares(self) -> Result:
        """What stands in for the SVD of a sparse A. Its cofactor matrix is (Aᵀ A)⁺."""
        return gauss_markov(self._A, np.zeros(self._n))

    @functools.cached_property
    def rank(self) -> int:
        """The number of independent columns."""
        if self._stays_sparse:
            return self._u - self._least_squares.defect
        values = self._svd.values
        return int((values > max(self._n, self._u) * EPS * values[0]).sum())

    @property
    def defect(self) -> int:
        """u − rank."""
        return self._u - self.rank

    @property
    def singular_values(self) -> Floats:
        """All min(n, u) of them, falling."""
        return self._svd.values.copy()

    @functools.cached_property
    def condition(self) -> float:
        """The largest singular value over the least that is not zero."""
        if not self.rank:
            return np.nan
        if not self._stays_sparse or self._u < _LANCZOS_FROM:
            values = self._svd.values
            return float(values[0] / values[self.rank - 1])
        A = self._A
        Q = self._least_squares.cofactor
        of_normal = largest_eigenvalue(lambda x: A.T @ (A @ x), self._u, _CONDITION_TOLERANCE)
        of_inverse = largest_eigenvalue(lambda x: Q @ x, self._u, _CONDITION_TOLERANCE)
        return float(np.sqrt(of_normal * of_inverse))

    @functools.cached_property
    def null_space(self) -> Floats:
        """(u, defect): the changes of the unknowns that no observation sees."""
        if self._stays_sparse:
            return self._least_squares.null_space
        return _complement(self._row_basis).toarray()

    @functools.cached_property
    def row_space(self) -> "Operator":
        """(u, rank): the estimable functions."""
        if self._stays_sparse:
            return _complement(self.null_space)
        return _as_operator(self._row_basis)

    @functools.cached_property
    def column_space(self) -> "Operator":
        """(n, rank): the observations that have no residuals."""
        if not self._stays_sparse:
            return _as_operator(self._column_basis)
        # For independent columns A with Aᵀ A = L Lᵀ, the columns of A L⁻ᵀ are orthonormal.
        independent = np.arange(self._u)
        if self.defect:
            independent = np.setdiff1d(independent, best_pins(self.null_space))
        A = scipy.sparse.csr_array(self._A[:, independent])
        L = SparseFactor.of(gram_matrix(A.T)).ldl()
        return _operator(A.shape, lambda x: A @ L.whiten_transposed(x), lambda y: L.whiten(A.T @ y))

    @functools.cached_property
    def left_null_space(self) -> "Operator":
        """(n, n − rank): the possible residuals. Its transpose is a B of condition equations."""
        return _complement(self._column_basis)

    @functools.cached_property
    def pseudoinverse(self) -> "Operator":
        """(u, n): Moore and Penrose's inverse, which gives the minimum-norm solution."""
        if self._stays_sparse:
            A = self._A
            Q = self._least_squares.cofactor
            return _operator((self._u, self._n), lambda l: Q @ (A.T @ l), lambda x: A @ (Q @ x))
        values = self._svd.values[: self.rank]
        return _as_operator((self._row_basis / values) @ self._column_basis.T)

    @functools.cached_property
    def hat(self) -> SymmetricMatrix:
        """A A⁺, the projector on the column space."""
        if self._stays_sparse:
            return self._least_squares.adjusted_cofactor
        return LowRank(self._column_basis)

    @functools.cached_property
    def residual_projector(self) -> SymmetricMatrix:
        """I − A A⁺. It takes l to −v, and its diagonal holds the redundancy numbers."""
        return Semidefinite(Sum(Explicit(identity(self._n)), self.hat, -1.0))


def _operator(
    shape: tuple[int, int],
    times: Callable[[Floats], Floats],
    transposed_times: Callable[[Floats], Floats],
) -> "Operator":
    # This is imported only when needed, since it loads SciPy's iterative solvers.
    from cofactor.linalg.operator import Operator

    return Operator(shape, times, transposed_times)


def _as_operator(matrix: Floats) -> "Operator":
    rows, columns = matrix.shape
    return _operator((rows, columns), matrix.__matmul__, matrix.T.__matmul__)


def _complement(basis: Floats) -> "Operator":
    """The orthonormal complement of some columns: the remaining ones of Q in their QR.

    Q is held as Householder reflections, and so takes no more memory than `basis`.
    """
    size, count = basis.shape
    if not count:
        return _operator((size, size), np.array, np.array)
    (reflections, factors), _ = scipy.linalg.qr(basis, mode="raw")

    def reflect(matrix: Floats, transposed: bool) -> Floats:
        """Q or Qᵀ times a matrix."""
        work = _LAPACK_BLOCK * (max(matrix.shape[1], 1) + _LAPACK_BLOCK + 1)
        mode = "T" if transposed else "N"
        product, _, _ = scipy.linalg.lapack.dormqr("L", mode, reflections, factors, matrix, work)
        return product

    def times(x: Floats) -> Floats:
        return reflect(np.vstack([np.zeros((count, x.shape[1])), x]), transposed=False)

    def transposed_times(y: Floats) -> Floats:
        return reflect(y, transposed=True)[count:]

    return _operator((size, size - count), times, transposed_times)
