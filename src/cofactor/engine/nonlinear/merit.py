"""The cost by which an adjustment judges its steps, with exact rows and with rounding."""

import numpy as np

from cofactor.arrays import EPS, Floats, reciprocals
from cofactor.engine.linear.solution import Solution
from cofactor.engine.nonlinear.loop import Cost, squares_cost, tolerance_for
from cofactor.engine.nonlinear.system import System

# A squared condition number. Past it the estimate itself is noise, and would excuse any step.
_MOST_AMPLIFICATION = 1e12


class Merit:
    """Ω + (μ + c) c, where c is the norm of what a system leaves of its exact rows.

    The term μ c is the exact penalty of Han (1977), with a price μ above the multipliers. Each
    linear solution renews that price, and the estimate of how much of Ω is rounding.

    Attributes
    ----------
    floor : the Ω that rounding of the misclosures alone would give
    dof : the degrees of freedom of the last undamped step
    """

    def __init__(self, tolerance: float | None = None) -> None:
        self._tolerance = tolerance
        self.floor = 0.0
        self._price = 0.0
        self._exact_scale = np.empty(0)  # makes each exact row weigh about as much as the others
        self._jacobian_noise = 0.0  # the share of Ω that errors of A can put into a step's size
        self.dof = 1

    def __call__(self, system: System | None) -> Cost:
        if system is None:
            return Cost(np.inf, 0.0, 0.0, 0.0)
        tolerance = self._tolerance or tolerance_for(self.dof)
        squares = squares_cost(system.omega, self.floor, self.dof, tolerance)
        violation = self.violation(system)
        value = squares.value + (self._price + violation) * violation
        noise = squares.noise + self._jacobian_noise * system.omega
        noise += self._price * np.sqrt(self.floor)
        return Cost(value, noise + system.linearisation.lag, noise, squares.negligible)

    def renew(self, system: System, solution: Solution, damped: bool) -> None:
        """Learn from a solution of this system."""
        if not damped:
            self.dof = solution.dof + (system.linearisation.eliminated_rows or 0)
            amplification = min(solution.amplification**2, _MOST_AMPLIFICATION)
            self._jacobian_noise = system.design.precision**2 * amplification
        if solution.exact is not None:
            penalty = solution.exact.penalty(solution.multipliers, len(system.l))
            self._exact_scale, self._price = penalty
        self.floor = EPS**2 * float(self.row_weights(system) @ system.magnitudes**2)

    def violation(self, system: System) -> float:
        """c, in about the unit of a standard deviation."""
        exact_rows = system.cov._null_rows()
        if not (exact_rows.shape[0] and len(self._exact_scale)):
            return 0.0
        return float(np.linalg.norm(exact_rows @ (self._exact_scale * system.l)))

    def penalty_reduction(self, violation: float, left_open: float) -> float:
        """By how much the penalty falls if a step takes c to the share `left_open` of it."""
        return (1 - left_open) * violation * (self._price + (1 + left_open) * violation)

    def row_weights(self, system: System) -> Floats:
        """About the weight of each row; an exact one counts as much as the others."""
        exact = self._exact_scale**2 if len(self._exact_scale) else 0.0
        return reciprocals(system.cov._diagonal(), exact)
