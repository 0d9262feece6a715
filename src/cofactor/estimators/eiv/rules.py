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
from cofactor.estimators.eiv.model import Near, Rule

Product = Callable[[Floats], Floats]


def corrected(solution: Solution, dx: Floats, excess: Product) -> Floats:
    """The step for the matrix H, where `excess` multiplies by H − N."""
    scale, size = solution.scale, len(dx)
    operator = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda d: d + solution.cofactor @ excess(scale * d) / scale, dtype=np.float64
    )
    return (
        scale * scipy.sparse.linalg.gmres(operator, dx / scale, rtol=1e-8, restart=50, maxiter=2)[0]
    )


class _Terms:
    """The matrices that the rules are made of, as products with a vector."""

    def __init__(self, near: Near) -> None:
        self._near, self._conditions = near, near.model.conditions
        self.A, self.W = self._design(self._conditions.y), near.weights

    def _design(self, y: Floats) -> Matrix:
        return self._conditions.design(self._near.x, y)

    def _spread(self, d: Floats) -> Floats:
        """Q_A (d ⊗ k), with the rows of l."""
        near = self._near
        return near.model.errors.matrix @ (near.k @ self._conditions.B(np.append(d, 0.0)))

    def N(self, d: Floats) -> Floats:
        return self.W @ (self._near.A @ d) @ self._near.A

    def T(self, d: Floats) -> Floats:
        """(I ⊗ k)ᵀ Q_A (I ⊗ k) d, which is (kᵀ Q₁ k) Q₀ d for Q_A = Q₀ ⊗ Q₁."""
        return self._near.k @ self._design(self._spread(d))

    def U(self, d: Floats) -> Floats:
        """B Q (I ⊗ k) d. U is V_A if the blocks of Q between columns are symmetric."""
        return self._near.B @ self._spread(d)

    def U_transposed(self, h: Floats) -> Floats:
        near = self._near
        return near.k @ self._design(near.model.errors.matrix @ (h @ near.B))


def _schaffrin_wieser(near: Near, solution: Solution, dx: Floats) -> Floats:
    """H = Aᵀ W A − T (eq. 4.30)."""
    m = _Terms(near)
    return corrected(solution, dx, lambda d: m.W @ (m.A @ d) @ m.A - m.T(d) - m.N(d))


def _mahboub(near: Near, solution: Solution, dx: Floats) -> Floats:
    """H = (A + U)ᵀ W A (eq. 4.44 and 4.45)."""
    m = _Terms(near)

    def excess(d: Floats) -> Floats:
        h = m.W @ (m.A @ d)
        return h @ m.A + m.U_transposed(h) - m.N(d)

    return corrected(solution, dx, excess)


def _fang(near: Near, solution: Solution, dx: Floats) -> Floats:
    """H = Âᵀ W A (eq. 4.64)."""
    m = _Terms(near)
    return corrected(solution, dx, lambda d: m.W @ (m.A @ d) @ near.A - m.N(d))


def _plain(near: Near, solution: Solution, dx: Floats) -> Floats:
    """H = N (eq. 4.39)."""
    return dx


def curvature_excess(near: Near) -> Product:
    """H − N for the true Hessian of Ω/2, which is (Â + U)ᵀ W (Â + U) − T."""
    m = _Terms(near)

    def excess(d: Floats) -> Floats:
        h = m.W @ (near.A @ d + m.U(d))
        return h @ near.A + m.U_transposed(h) - m.T(d) - m.N(d)

    return excess


# Each with whether V_A lags a step behind x, which is all that sets Shen's rule apart.
RULES: dict[str, tuple[Rule, bool]] = {
    "schaffrin-wieser": (_schaffrin_wieser, False),
    "shen": (_plain, True),
    "amiri-simkooei-jazaeri": (_plain, False),
    "mahboub": (_mahboub, False),
    "fang": (_fang, False),
}
