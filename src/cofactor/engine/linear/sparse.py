"""The linear step for a sparse design matrix: normal equations, a sparse factor, refinement.

Whatever would make Aᵀ W A dense, or has no weight, gets auxiliary unknowns z. They enter through an
extended weight matrix W̃ (`extended_weights.py`), which is sparse but need not be definite. With
Ã = diag(A, I) and l̃ = (l, 0), the extended normal equations are

    Ãᵀ W̃ Ã y = Ãᵀ W̃ l̃,        y = (x, z),

and eliminating z from them would leave the ordinary ones.
"""

import functools

import numpy as np

from cofactor.arrays import EPS, Floats, Sparse
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.engine.linear.extended_weights import extended_weights
from cofactor.engine.linear.solution import Solution
from cofactor.engine.parameters import Parameters, plain_vector
from cofactor.errors import InputError, NotDeterminedError
from cofactor.linalg.matrices import assemble, entries, identity
from cofactor.linalg.sparse.product import NormalProduct
from cofactor.linalg.sparse.semidefinite import SemidefiniteSolver
from cofactor.linalg.symmetric import Explicit, SymmetricMatrix, leading
from cofactor.stochastic.base import Covariance, SparseWeights

# Each solve multiplies the error by about EPS times the condition, so two or three do as a rule.
# The limit is for a matrix that is barely regular, where a solve gains only a digit or two.
_MOST_SOLVES = 10
_ROUGH_UP_TO = 1e8  # a condition at which one solve gives eight digits, enough for a rough step

# What a null vector may leave of the rows of A, relative to what any other vector would. It lies
# between the rounding of A and 1e-8, below which normal equations take a singular value for zero.
_NULL_UP_TO = 1e-11
_NULL_REFINEMENTS = 3  # they converge like those of x, so a true null vector passes by then
_SHORTEST_ROW = EPS**8  # only keeps a row of zeros from giving 0 / 0


class Analysis:
    """All that depends on the patterns alone. It is kept from one step to the next.

    The parameters are those of `Step`.
    """

    def __init__(self, parameters: Parameters | None, anchored: bool, rough: bool) -> None:
        self.parameters = parameters
        owners = None if parameters is None else parameters.owners
        self.solver = SemidefiniteSolver(owners, anchored)
        self.rough = rough
        self._product: NormalProduct | None = None

    def product_for(self, A: Sparse, W: Sparse) -> NormalProduct:
        """What assembles W A and Aᵀ W A for these patterns."""
        if self._product is None or not self._product.fits(A, W):
            self._product = NormalProduct(A, W)
        return self._product


class SparseSolution(Solution):
    """The solution of the extended normal equations, refined with residuals from A itself."""

    A: Sparse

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
        self._extended_W, layout = extended_weights(A, weights, exact)
        self._auxiliary = self._extended_W.shape[0] - n
        self._extended_A = _with_identity(A, self._auxiliary)

        product = analysis.product_for(self._extended_A, self._extended_W)
        self._extended_F, normal_lower = product(self._extended_A, self._extended_W)
        if not np.isfinite(normal_lower.data).all():
            raise InputError("the normal equations overflow; rescale the model")

        inverted = analysis.solver.invert(normal_lower, layout, null_space, A)
        self._inverse = inverted.inverse
        self.null_space = inverted.null_space
        self.scale = inverted.scale
        self.condition = inverted.condition
        self.cofactor = leading(self._inverse, u)
        if self.null_space.size:
            self._confirm_null_space(precision, analysis.parameters or plain_vector(u))

        one_will_do = analysis.rough and self.condition <= _ROUGH_UP_TO and not self._auxiliary
        self._solve(l, 1 if one_will_do else _MOST_SOLVES)

    def _solve(self, l: Floats, most_solves: int) -> None:
        """Find x, v, k and Ω by iterative refinement, y ← y − Z Fᵀ (Ã y − l̃), from y = 0.

        It ends when a correction is not even half the one before, and so is rounding; or when the
        next one, smaller by EPS times the condition, would not change x.
        """
        n, u = self.A.shape
        extended_l = np.concatenate([l, np.zeros(self._auxiliary)])
        y = np.zeros(u + self._auxiliary)
        v = -extended_l
        previous_size = np.inf
        for refinement in range(most_solves):
            correction = self._inverse @ (self._extended_F.T @ v)
            size = float(np.linalg.norm(correction[:u] / self.scale))
            if size > previous_size / 2:
                break
            y -= correction
            v = self._extended_A @ y - extended_l
            previous_size = size
            if refinement and size * self.condition <= np.linalg.norm(y[:u] / self.scale):
                break
        k = self._extended_W @ v
        self.x = y[:u]
        self.residuals = v[:n]
        self.omega = max(float(v @ k), 0.0)
        self._multipliers = k[:n]

    def _confirm_null_space(self, precision: float, parameters: Parameters) -> None:
        """Refine the null space E, by E ← E − Z Fᵀ Ã E, and require that A E vanishes.

        Normal equations cannot tell a defect from a singular value of 1e-8, but A can.
        """
        n, u = self.A.shape
        scale = self.scale[:, None]
        E = np.zeros((u + self._auxiliary, self.null_space.shape[1]))
        E[:u] = self.null_space
        for _ in range(_NULL_REFINEMENTS):
            E -= self._inverse @ (self._extended_F.T @ (self._extended_A @ E))
            orthonormal, _ = np.linalg.qr(E[:u] / scale)
            self.null_space = scale * orthonormal
            image = _relative_image(self.A, self.null_space, self.scale).max()
            # A random unit vector would have an image of length √(n / u).
            if image * np.sqrt(u / n) <= max(_NULL_UP_TO, precision):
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
    def weighted_design(self) -> Sparse:
        """The rows of W̃ Ã that belong to the observations."""
        n = self.A.shape[0]
        return self._extended_F[:n] if self._auxiliary else self._extended_F

    @functools.cached_property
    def weights(self) -> SymmetricMatrix:
        """The block of W̃ that belongs to the observations."""
        n = self.A.shape[0]
        return Explicit(self._extended_W[:n, :n] if self._auxiliary else self._extended_W)

    @property
    def multipliers(self) -> Floats:
        return self._multipliers


def _with_identity(A: Sparse, order: int) -> Sparse:
    """diag(A, I), for an identity of this order."""
    if not order:
        return A
    n, u = A.shape
    return assemble([entries(A), entries(identity(order), n, u)], (n + order, u + order))


def _relative_image(A: Sparse, vectors: Floats, scale: Floats) -> Floats:
    """The length of A times each vector, with the rows of A · diag(scale) made unit vectors."""
    lengths = np.maximum(np.sqrt((A * A) @ scale**2), _SHORTEST_ROW)
    return np.linalg.norm((A @ vectors) / lengths[:, None], axis=0)
