"""The linear step for a sparse design matrix: normal equations, a sparse factor, refinement.

Whatever would make Aᵀ W A dense, or has no weight, gets auxiliary unknowns z. They enter through an
extended weight matrix W̃ (`extended_weights.py`), which is sparse but need not be definite. With
Ã = diag(A, I) and l̃ = (l, 0), the extended normal equations are

    Ãᵀ W̃ Ã y = Ãᵀ W̃ l̃,        y = (x, z),

and eliminating z from them would leave the ordinary ones.

Where they would lose too many digits, as for a long traverse, the same factor is found by rotating
the weighted rows of Ã instead (`linalg/sparse/orthogonal.py`). All else stays as it is.
"""

import contextlib
import functools

import numpy as np

from cofactor.arrays import EPS, Floats, Indices, Sparse, reciprocals
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.engine.linear.extended_weights import extended_weights
from cofactor.engine.linear.solution import Solution
from cofactor.engine.parameters import Parameters, plain_vector
from cofactor.errors import InputError, NotDeterminedError
from cofactor.linalg.dense.compensated import residual
from cofactor.linalg.matrices import (
    assemble,
    entries,
    identity,
    is_diagonal,
    row_lengths,
    scale_rows,
)
from cofactor.linalg.sparse.factor import FactorKind
from cofactor.linalg.sparse.parts import svd
from cofactor.linalg.sparse.pins import Inverted
from cofactor.linalg.sparse.product import NormalProduct
from cofactor.linalg.sparse.semidefinite import (
    SemidefiniteSolver,
    WeightedRows,
    invert_orthogonally,
)
from cofactor.linalg.symmetric import Explicit, SymmetricMatrix, leading
from cofactor.stochastic.base import Covariance, SparseWeights

# Each solve multiplies the error by about EPS times the condition, so two or three do as a rule.
# The limit is for a matrix that is barely regular, where a solve gains only a digit or two.
_MOST_SOLVES = 10
_ROUGH_UP_TO = 1e8  # a condition at which one solve gives eight digits, enough for a rough step

# The condition from which normal equations leave under six digits. An orthogonal factorisation
# takes several times as long, so it is kept for where those digits are about to be missed.
_WEAK_FROM = 1e10
# What a null vector may leave of the rows of A, relative to what any other vector would. It is a
# thousand roundings. A traverse of a million points, which is only weak, still leaves more.
_NULL_UP_TO = 1000 * EPS
_NULL_REFINEMENTS = 3  # they converge like those of x, so a true null vector passes by then
_LAZY_F_FROM = 1 << 23  # entries, or 64 MiB; a smaller W A is not worth a kernel of its own
_WEAKEST_FROM = 0.99  # of the largest motion; any such unknown will do for the message


class Analysis:
    """All that depends on the patterns alone. It is kept from one step to the next.

    The parameters are those of `Step`.

    Attributes
    ----------
    weak : whether the last step was too much for normal equations, so that the next skips them
    """

    def __init__(
        self,
        parameters: Parameters | None,
        anchored: bool,
        rough: bool,
        reusable: bool,
        factor: FactorKind,
    ) -> None:
        self.parameters = parameters
        self.owners = None if parameters is None else parameters.owners
        self.solver = SemidefiniteSolver(self.owners, anchored, factor)
        self.weak = False
        self.rough = rough
        self.reusable = reusable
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
        super().__init__(A, cov, exact, precision)
        self._extended_W, self._layout = extended_weights(A, weights, exact)
        self.auxiliary = self._extended_W.shape[0] - A.shape[0]
        self._extended_A = _with_identity(A, self.auxiliary)

        product = analysis.product_for(self._extended_A, self._extended_W)
        self._kept_F: Sparse | None = None
        if A.nnz >= _LAZY_F_FROM and is_diagonal(self._extended_W):
            normal_lower = product.lower_alone(self._extended_A, self._extended_W)
        else:
            self._kept_F, normal_lower = product(self._extended_A, self._extended_W)
        if not np.isfinite(normal_lower.data).all():
            raise InputError("the normal equations overflow; rescale the model")
        self._invert(normal_lower, null_space, analysis)
        self._is_weak = analysis.weak

        one_will_do = analysis.rough and self.condition <= _ROUGH_UP_TO and not self.auxiliary
        self._most_solves = 1 if one_will_do else _MOST_SOLVES
        self._solve_again(l)

    @property
    def _extended_F(self) -> Sparse:
        """W̃ Ã. A large one with diagonal weights is formed only once a statistic needs it."""
        if self._kept_F is None:
            self._kept_F = scale_rows(self._extended_A, self._extended_W.data)
        return self._kept_F

    def _invert(self, lower: Sparse, null_space: Floats | None, analysis: Analysis) -> None:
        """By Cholesky's method; and again by rotations if that fails, or loses too many digits."""
        magnitudes = self._magnitudes(lower)
        rows = None
        if (
            analysis.reusable
            and not (self.auxiliary or self.exact)
            and is_diagonal(self._extended_W)
        ):
            rows = WeightedRows(self.A, self._extended_W.data)
        if not analysis.weak:
            with contextlib.suppress(NotDeterminedError):
                inverted = analysis.solver.invert(
                    lower, self._layout, null_space, self.A, magnitudes, rows
                )
                self._adopt(inverted, inverted.condition, analysis.parameters)
                if self.condition <= _WEAK_FROM:
                    return
        analysis.weak = False  # also if this fails
        inverted = self._inverted_orthogonally(lower, magnitudes, analysis.owners)
        self._adopt(inverted, inverted.condition**0.5, analysis.parameters)
        analysis.weak = inverted.condition > _WEAK_FROM

    def _magnitudes(self, lower: Sparse) -> Floats | None:
        """What the diagonal would be if nothing cancelled, where that may leave rounding alone.

        It does so for an unknown that shows only in an exact row of the border, as a common shift
        of a free network's coordinates does.
        """
        if self.exact is None or not self._layout.border:
            return None
        diagonal = lower.data[lower.indptr[: self._layout.free]]
        return np.where(diagonal != 0, np.maximum(diagonal, self.exact.scale**-2), 0.0)

    def _inverted_orthogonally(
        self, lower: Sparse, magnitudes: Floats | None, owners: Indices | None
    ) -> Inverted:
        # Few models need this, and its kernels take a while to load.
        from cofactor.linalg.sparse.orthogonal import OrthogonalFactor, SignedRows

        layout = self._layout
        A, W = self._extended_A, self._extended_W
        if layout.border:
            A, W = A[: -layout.border, : -layout.border], W[: -layout.border, : -layout.border]
        negative = layout.negative + layout.multipliers
        rows = SignedRows.of(A, W, negative, layout.multipliers)
        factor = OrthogonalFactor(rows, negative, layout.multipliers, owners)
        resolution = max(_NULL_UP_TO / 2, self.precision)
        return invert_orthogonally(factor, lower, layout, resolution, magnitudes)

    def _adopt(self, inverted: Inverted, condition: float, parameters: Parameters | None) -> None:
        """Take this inverse, once its null space is confirmed and its error is known."""
        self._inverse = inverted.inverse
        self.null_space = inverted.null_space
        self.scale = inverted.scale
        self.amplification = inverted.condition**0.5
        self.cofactor = leading(self._inverse, self.A.shape[1])
        if self.defect:
            self._confirm_null_space(parameters)
        self.condition = max(condition, self._error() / EPS) if self.auxiliary else condition

    def _error(self) -> float:
        """Measure the relative error of the inverse, by what refinement adds for simulated noise.

        The factor's condition is that of the unknowns. It does not show digits that are lost among
        the auxiliary ones, as between constraints that are nearly dependent.
        """
        n, u = self.A.shape
        noise = np.random.default_rng(0).standard_normal(n)
        deviations = np.sqrt(self.cov._diagonal())
        l = deviations * noise
        if self.exact:
            l += (deviations == 0) * noise * reciprocals(self.exact.factors @ abs(self.exact.null))
        extended_l = np.concatenate([l, np.zeros(self.auxiliary)])
        y = self._inverse @ (self._extended_F.T @ extended_l)
        correction = self._inverse @ (self._extended_F.T @ (self._extended_A @ y - extended_l))

        def length(x: Floats) -> float:
            change = self.A @ x
            closure = np.linalg.norm(self.exact.rows @ change) if self.exact else 0.0
            return float(np.hypot(np.linalg.norm(reciprocals(deviations) * change), closure))

        each = length(y[:u]) / np.sqrt(u)  # what one direction of the unknowns has of the whole
        return length(correction[:u]) / each if each else 0.0

    def solutions(self, L: Floats) -> Floats:
        return self._refined(self._extended(L))[: self.A.shape[1]]

    def _solve_again(self, l: Floats) -> None:
        """Find x, v, k and Ω."""
        n, u = self.A.shape
        extended_l = self._extended(l[:, None])
        if l.any():
            y = self._refined(extended_l)
            v = self._residuals(y, extended_l)[:, 0]
            k = self._extended_W @ v
        else:  # only the factor is wanted
            y = np.zeros((u, 1))
            v = k = np.zeros(len(extended_l))
        self.x = y[:u, 0]
        self.residuals = v[:n]
        self.omega = max(float(v @ k), 0.0)
        self._multipliers = k[:n] if self.auxiliary else None

    def _extended(self, L: Floats) -> Floats:
        """The columns l̃ = (l, 0)."""
        return np.vstack([L, np.zeros((self.auxiliary, L.shape[1]))]) if self.auxiliary else L

    def _refined(self, extended_l: Floats) -> Floats:
        """y for each column of l̃ by iterative refinement, y ← y − Z Fᵀ (Ã y − l̃), from y = 0.

        A column is done when a correction is not even half the one before, and so is rounding; or
        when the next one, smaller by EPS times the condition, would not change x.

        In a weak model the terms of both products cancel, and are summed in twice the working
        precision. Its first solution may be all error, so the first correction is always applied.
        """
        y = self._inverse @ self._gradient(extended_l)
        going = np.ones(y.shape[1], bool)
        previous_sizes = np.full(len(going), np.inf) if self._is_weak else self._sizes(y)
        for _ in range(self._most_solves - 1):
            correction = self._inverse @ self._gradient(self._residuals(y, extended_l))
            sizes = self._sizes(correction)
            going &= ~(sizes > previous_sizes / 2)
            np.subtract(y, correction, out=y, where=going)
            going &= sizes * self.condition > self._sizes(y)
            if not going.any():
                break
            previous_sizes = sizes
        return y

    def _sizes(self, y: Floats) -> Floats:
        """The length of each column, in the scaled unknowns."""
        return row_lengths((y[: len(self.scale)] / self.scale[:, None]).T)

    def _residuals(self, y: Floats, extended_l: Floats) -> Floats:
        """Ã y − l̃, for each column."""
        if self._is_weak:
            pairs = zip(y.T, extended_l.T, strict=True)
            return np.column_stack([residual(self._extended_A, *pair) for pair in pairs])
        v = self._extended_A @ y
        v -= extended_l
        return v

    def _gradient(self, v: Floats) -> Floats:
        """Fᵀ v, which is Ãᵀ W̃ v, for each column."""
        if self._is_weak:
            zero = np.zeros(self._extended_A.shape[1])
            weighted = (self._extended_W @ v).T
            return np.column_stack([residual(self._extended_A.T, k, zero) for k in weighted])
        if self._kept_F is None:
            return self._extended_A.T @ (self._extended_W @ v)
        return self._kept_F.T @ v

    def _confirm_null_space(self, parameters: Parameters | None) -> None:
        """Refine the null space E, by E ← E − Z Fᵀ Ã E, and require that A E vanishes.

        Normal equations cannot tell a defect from a singular value of 1e-8, but A can.
        """
        u = self.A.shape[1]
        extended_A = self._extended_A[:, :u] if self.auxiliary else self.A
        for _ in range(_NULL_REFINEMENTS):
            right = self._extended_F.T @ (extended_A @ self.null_space)
            refined = self.null_space - self._inverse._times_any(right)[:u]
            self.null_space = scale_rows(svd(scale_rows(refined, 1 / self.scale)).U, self.scale)
            if self.null_image(self.scale) <= max(_NULL_UP_TO, self.precision):
                return
        weakest = int(self.loose_unknowns(_WEAKEST_FROM)[0])
        parameters = parameters or plain_vector(u)
        raise NotDeterminedError(
            f"{parameters.describe(weakest)} is determined so weakly that rounding leaves no digit",
            advice="; centre or rescale the model, or avoid extreme weights",
            unknowns=[weakest],
        )

    @property
    def inverse(self) -> SymmetricMatrix:
        return self._inverse

    @functools.cached_property
    def weighted_design(self) -> Sparse:
        """The rows of W̃ Ã that belong to the observations."""
        n = self.A.shape[0]
        return self._extended_F[:n] if self.auxiliary else self._extended_F

    @functools.cached_property
    def weights(self) -> SymmetricMatrix:
        """The block of W̃ that belongs to the observations."""
        n = self.A.shape[0]
        return Explicit(self._extended_W[:n, :n] if self.auxiliary else self._extended_W)

    @property
    def multipliers(self) -> Floats:
        if self._multipliers is None:
            return self._extended_W @ self.residuals
        return self._multipliers

    def multiplier_variances(self) -> Floats:
        """A row that is correlated with no other has its weight times its redundancy number.

        That spares most of a pass over the inverse where few are, as with some GNSS vectors.
        """
        if self.exact or self.auxiliary:
            return super().multiplier_variances()
        W = self._extended_W
        correlated = np.flatnonzero(np.diff(W.indptr) > 1)
        if 2 * len(correlated) > W.shape[0]:
            return super().multiplier_variances()
        weights = W.diagonal()
        variances = weights * self.redundancy
        F = self._extended_F[correlated]
        variances[correlated] = weights[correlated] - self._inverse._product_diagonal(F, F)
        return variances


def _with_identity(A: Sparse, order: int) -> Sparse:
    """diag(A, I), for an identity of this order."""
    if not order:
        return A
    n, u = A.shape
    return assemble([entries(A), entries(identity(order), n, u)], (n + order, u + order))
