"""The linear step for a sparse design matrix: normal equations, a sparse factor, refinement."""

import functools

import numpy as np
import scipy.sparse

from cofactor.arrays import EPS, Flags, Floats, Matrix, Sparse
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.engine.linear.solution import Solution
from cofactor.engine.parameters import Parameters, plain_vector
from cofactor.errors import InputError, NotDeterminedError
from cofactor.linalg.matrices import assemble, diagonal_matrix, entries, identity, selection
from cofactor.linalg.sparse.product import NormalProduct
from cofactor.linalg.sparse.semidefinite import Layout, SemidefiniteSolver
from cofactor.linalg.symmetric import Explicit, SymmetricMatrix, leading
from cofactor.stochastic.base import Covariance, SparseWeights

_BORDER_UP_TO = 32  # exact rows; more go into the factor, which is then not a supernodal one
_DENSE_ROWS_UP_TO = 256
_REFINEMENTS = 10
_ROUGH_UP_TO = 1e8  # a condition at which a step has eight digits without them
_NULL_UP_TO = 1e-11  # what a unit null vector may leave of the rows of A, scaled to unit length


class Analysis:
    """All that depends on the patterns alone. It is kept from one step to the next."""

    def __init__(self, parameters: Parameters | None, anchored: bool, rough: bool) -> None:
        self.parameters = parameters
        self.solver = SemidefiniteSolver(
            None if parameters is None else parameters.owners, anchored
        )
        self.rough = rough
        self._product: NormalProduct | None = None

    def product(self, A: Sparse, W: Sparse) -> tuple[Sparse, Sparse]:
        if self._product is None or not self._product.fits(A, W):
            self._product = NormalProduct(A, W)
        return self._product(A, W)


class SparseSolution(Solution):
    """The extended normal equations are Ãᵀ W̃ Ã, with Ã = diag(A, I) and W̃ from `_extend`."""

    def __init__(
        self,
        A: Sparse,
        l: Floats,
        cov: Covariance,
        weights: SparseWeights,
        exact: ExactRows | None,
        precision: float,
        analysis: Analysis,
        null_space: Floats | None,
    ) -> None:
        super().__init__(A, cov, exact)
        n, u = A.shape
        self._W, layout = _extend(A, weights, exact)
        extra = self._W.shape[0] - n
        self._A = A
        if extra:
            self._A = assemble([entries(A), entries(identity(extra), n, u)], (n + extra, u + extra))
        self._F, lower = analysis.product(self._A, self._W)
        if not np.isfinite(lower.data).all():
            raise InputError("the normal equations overflow; rescale the model")
        inverted = analysis.solver.invert(lower, layout, null_space, A)
        self._inverse, self.null_space, self.scale, self.condition = inverted
        self.cofactor = leading(self._inverse, u)
        if self.null_space.size:
            self._confirm_null_space(precision, analysis.parameters or plain_vector(u))

        once = analysis.rough and self.condition <= _ROUGH_UP_TO and not extra
        y, v = self._solve(np.concatenate([l, np.zeros(extra)]), 1 if once else _REFINEMENTS)
        k = self._W @ v
        self.x, self.residuals, self._k = y[:u], v[:n], k[:n]
        self.omega = max(float(v @ k), 0.0)

    def _solve(self, l: Floats, most: int) -> tuple[Floats, Floats]:
        """Solve, and refine with residuals taken from A itself until they bring nothing."""
        u = len(self.scale)
        y, v, previous = np.zeros(self._A.shape[1]), -l, np.inf
        for refinement in range(most):
            step = self._inverse @ (self._F.T @ v)
            size = float(np.linalg.norm(step[:u] / self.scale))
            if size > previous / 2:
                break
            y -= step
            v, previous = self._A @ y - l, size
            if refinement and size * self.condition <= np.linalg.norm(y[:u] / self.scale):
                break
        return y, v

    def _confirm_null_space(self, precision: float, parameters: Parameters) -> None:
        """Normal equations cannot tell a defect from a singular value of 1e-8, but A can."""
        (n, u), scale = self.A.shape, self.scale[:, None]
        E = np.zeros((self._A.shape[1], self.null_space.shape[1]))
        E[:u] = self.null_space
        for _ in range(3):
            E -= self._inverse @ (self._F.T @ (self._A @ E))
            self.null_space = scale * np.linalg.qr(E[:u] / scale)[0]
            left = relative_image(self.A, self.null_space, self.scale).max()
            if left * np.sqrt(u / n) <= max(_NULL_UP_TO, precision):
                return
        weakest = int(np.argmax(np.abs(self.null_space / scale).max(axis=1)))
        raise NotDeterminedError(
            f"{parameters.describe(weakest)} is determined too weakly for normal equations, which "
            "would lose all digits",
            advice="; centre or rescale the model, or pass A as a dense array",
            unknowns=[weakest],
        )

    @property
    def inverse(self) -> SymmetricMatrix:
        return self._inverse

    @functools.cached_property
    def weighted(self) -> Matrix:
        return self._F if self._A is self.A else self._F[: self.A.shape[0]]

    @functools.cached_property
    def weights(self) -> SymmetricMatrix:
        n = self.A.shape[0]
        return Explicit(self._W if self._A is self.A else self._W[:n, :n])

    @property
    def multipliers(self) -> Floats:
        return self._k


def relative_image(A: Matrix, vectors: Floats, scale: Floats) -> Floats:
    """The length of A times each vector, with the rows of A · diag(scale) made unit vectors."""
    lengths = np.sqrt((A * A) @ scale**2)
    return np.linalg.norm((A @ vectors) / np.maximum(lengths, EPS**8)[:, None], axis=0)


def _extend(A: Sparse, weights: SparseWeights, exact: ExactRows | None) -> tuple[Sparse, Layout]:
    """The weights with an auxiliary unknown for each exact row and for each dense row of A.

    An exact row gets a Lagrange multiplier, and unit weight as well: that changes no solution, and
    makes the block of the unknowns regular. A dense row would fill the normal equations, so its
    weight w moves to an auxiliary unknown, by w = 0 − √w (−1)⁻¹ √w.
    """
    (n, u), W = A.shape, weights.matrix
    size = W.shape[0]
    layout = Layout(u, size - n - weights.negative, weights.negative, 0, 0)
    moved = np.flatnonzero(_dense_rows(A) & (np.diff(W.indptr)[:n] == 1))
    moved = moved[W.diagonal()[moved] > 0] if len(moved) else moved
    if exact is None and not len(moved):
        return W, layout
    i, j, values = entries(W)
    stays = ~np.isin(i, moved) & (W.diagonal()[i] != 0)
    parts = [(i[stays], j[stays], values[stays])]
    inner, border = scipy.sparse.csr_array((0, n)), []
    if exact is not None:
        heavy = _dense_rows(exact.matrix)
        light = exact.rows[~heavy]
        parts.append(entries(light.T @ light))
        if light.shape[0] > _BORDER_UP_TO:
            inner, border = light, [exact.rows[heavy]]
        else:
            border = [exact.rows]
    border.append(diagonal_matrix(np.sqrt(W.diagonal()[moved])) @ selection(moved, n))
    ties = scipy.sparse.vstack([inner, *border], format="csr")
    total = size + ties.shape[0]
    last = np.arange(total - len(moved), total)
    parts += [entries(ties, size), entries(ties.T, 0, size), (last, last, -np.ones(len(last)))]
    layout = layout._replace(multipliers=inner.shape[0], border=ties.shape[0] - inner.shape[0])
    return assemble(parts, (total, total)), layout


def _dense_rows(matrix: Sparse) -> Flags:
    """The few rows, if any, that alone would put more entries in Aᵀ A than it has unknowns."""
    heavy = np.diff(matrix.indptr) > max(128, 2 * np.sqrt(matrix.shape[1]))
    return heavy & (heavy.sum() <= _DENSE_ROWS_UP_TO)
