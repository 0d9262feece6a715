"""The update rules of weighted total least squares (Popović 2016, §4.2 and §4.3).

With Â = A + V_A and W = (B Q Bᵀ)⁻¹, every rule solves H dx = Âᵀ W (l − A x), and so all have the
same fixed point. They differ in H. The engine solves with N = Âᵀ W Â, under any constraints and
damping, and gives its cofactors Q_x. The step for H is then (I + Q_x (H − N))⁻¹ times the engine's.
"""

from collections.abc import Callable

import numpy as np
import scipy

from cofactor.arrays import Floats, Matrix
from cofactor.engine.linear.solution import Solution
from cofactor.estimators.eiv.general import GeneralLinearisation, UpdateRule

Product = Callable[[Floats], Floats]

# GMRES solves with a matrix that is near the identity unless the errors are large, and so needs few
# products. The limits only bound the work where they are large.
_GMRES_TOLERANCE = 1e-8  # relative; so small that the steps are those of the published rule
_GMRES_RESTART = 50
_GMRES_CYCLES = 2


def corrected(solution: Solution, dx: Floats, excess: Product) -> Floats:
    """The step for the matrix H, where `excess` multiplies by H − N.

    It is harmless if GMRES falls short of its tolerance. This step is only a proposal, which is
    taken if it lowers the sum of squares, and convergence is judged by the engine's own step.
    """
    scale = solution.scale

    def times(d: Floats) -> Floats:
        return d + solution.cofactor @ excess(scale * d) / scale

    operator = scipy.sparse.linalg.LinearOperator((len(dx), len(dx)), times, dtype=np.float64)
    scaled_step, _ = scipy.sparse.linalg.gmres(
        operator, dx / scale, rtol=_GMRES_TOLERANCE, restart=_GMRES_RESTART, maxiter=_GMRES_CYCLES
    )
    return scale * scaled_step


class _Terms:
    """The matrices that the rules are made of. N, T and U are given as products with a vector."""

    def __init__(self, linearisation: GeneralLinearisation) -> None:
        self._conditions = linearisation.model.conditions
        self._Q = linearisation.model.errors.matrix
        self._x = linearisation.x
        self._B = linearisation.B
        self._k = linearisation.k
        self.A = self._design(self._conditions.y)
        self.A_hat = linearisation.A
        self.W = linearisation.weights

    def _design(self, y: Floats) -> Matrix:
        return self._conditions.design(self._x, y)

    def _spread(self, d: Floats) -> Floats:
        """Q_A (d ⊗ k), with the rows of l."""
        return self._Q @ (self._k @ self._conditions.change_of_B(d))

    def N(self, d: Floats) -> Floats:
        """Âᵀ W Â d."""
        return self.W @ (self.A_hat @ d) @ self.A_hat

    def T(self, d: Floats) -> Floats:
        """(I ⊗ k)ᵀ Q_A (I ⊗ k) d, which is (kᵀ Q₁ k) Q₀ d for Q_A = Q₀ ⊗ Q₁."""
        return self._k @ self._design(self._spread(d))

    def U(self, d: Floats) -> Floats:
        """B Q (I ⊗ k) d. U is V_A if the blocks of Q between columns are symmetric."""
        return self._B @ self._spread(d)

    def U_transposed(self, h: Floats) -> Floats:
        return self._k @ self._design(self._Q @ (h @ self._B))


def _schaffrin_wieser(at: GeneralLinearisation, solution: Solution, dx: Floats) -> Floats:
    """H = Aᵀ W A − T (eq. 4.30)."""
    m = _Terms(at)
    return corrected(solution, dx, lambda d: m.W @ (m.A @ d) @ m.A - m.T(d) - m.N(d))


def _mahboub(at: GeneralLinearisation, solution: Solution, dx: Floats) -> Floats:
    """H = (A + U)ᵀ W A (eq. 4.44 and 4.45)."""
    m = _Terms(at)

    def excess(d: Floats) -> Floats:
        h = m.W @ (m.A @ d)
        return h @ m.A + m.U_transposed(h) - m.N(d)

    return corrected(solution, dx, excess)


def _fang(at: GeneralLinearisation, solution: Solution, dx: Floats) -> Floats:
    """H = Âᵀ W A (eq. 4.64)."""
    m = _Terms(at)
    return corrected(solution, dx, lambda d: m.W @ (m.A @ d) @ m.A_hat - m.N(d))


def curvature_excess(at: GeneralLinearisation) -> Product:
    """H − N for the true Hessian of Ω/2, which is (Â + U)ᵀ W (Â + U) − T."""
    m = _Terms(at)

    def excess(d: Floats) -> Floats:
        h = m.W @ (m.A_hat @ d + m.U(d))
        return h @ m.A_hat + m.U_transposed(h) - m.T(d) - m.N(d)

    return excess


# Two of the rules have H = N (eq. 4.39), and so take the engine's own step. All that sets Shen's
# apart is that its V_A lags a step behind x.
RULES = {
    "schaffrin-wieser": UpdateRule(_schaffrin_wieser),
    "shen": UpdateRule(lagging=True),
    "amiri-simkooei-jazaeri": UpdateRule(),
    "mahboub": UpdateRule(_mahboub),
    "fang": UpdateRule(_fang),
}
