"""The solution of normal equations, and the checks that rounding has left one."""

from typing import Any, NoReturn, Self

import numpy as np

from cofactor.arrays import EPS, read_only
from cofactor.engine.linear.accuracy import LEAST_DIGITS
from cofactor.engine.linear.normal_equations import NormalEquations, Solved
from cofactor.engine.results.observations import DeferredObservations
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.unknowns import AdjustedUnknowns
from cofactor.errors import AccuracyWarning, InputError, warn
from cofactor.estimators.sequential.names import Names, as_names, required_places
from cofactor.linalg.matrices import row_lengths, scale_rows

_OMEGA_DIGITS = 3  # with fewer, the standard deviations are off by more than 0.1 %
# A negative eigenvalue of the scaled N, or a negative share of the terms of Ω, that is beyond any
# rounding. It is half of the digits.
_NEGATIVE_FROM = 1e-8
NOT_SUMS = (
    "these are not the normal equations of any observations: something was subtracted that had "
    "not been added, or N, b and omega do not belong together"
)


class NormalSolution(AdjustedUnknowns):
    """The solution of `NormalEquations`, with the statistics of all observations behind them.

    The observations themselves are gone. For a group that is still at hand, `propagate(A)` gives
    the adjusted observations with their cofactors.

    Attributes
    ----------
    x, cofactor, std, std_apriori, omega, dof, sigma0 : see `Estimate`
    names : those of the unknowns, in the order of `x`
    """

    names: Names

    def __init__(self, adjusted: Adjusted, names: Names) -> None:
        super().__init__(adjusted)
        self.names = read_only(names)

    def index(self, names: Any) -> Any:
        """The place in `x` of the unknown with this name, or the places of several."""
        found = required_places(as_names(names, "names"), self.names, "the solution")
        return int(found[0]) if np.isscalar(names) else found

    def _with(self, adjusted: Adjusted) -> Self:
        return type(self)(adjusted, self.names)

    def _labels(self, count: int) -> list[str]:
        pattern = "{}" if self.names.dtype.kind == "U" else "x[{}]"
        return [pattern.format(name) for name in self.names[:count]]

    def _details(self) -> dict[str, object]:
        return {"rank defect": self.defect}


class SummedObservations(DeferredObservations):
    """Stands in the record for observations of which only the sums are left."""

    def __init__(self) -> None:
        self.shape = (0,)

    def _linearise(self) -> NoReturn:
        raise InputError("normal equations keep no single observations")


def require_sound(sums: NormalEquations, solved: Solved) -> None:
    """Refuse sums that no observations give, and warn if rounding has spoilt the cofactors.

    A solver takes a negative eigenvalue for a rank defect, but N does not vanish on its vector.
    """
    images = row_lengths(scale_rows(sums.N @ solved.null_space, solved.scale).T)
    is_negative = solved.omega < -_NEGATIVE_FROM * _terms_of_omega(sums, solved)
    if is_negative or solved.dof < 0 or images.max(initial=0.0) > _NEGATIVE_FROM:
        raise InputError(NOT_SUMS)
    sums.warn_of_lost_directions(solved.null_space, solved.condition)
    digits = -np.log10(EPS * solved.condition)
    if digits < LEAST_DIGITS:
        warn(
            f"the normal equations are ill-conditioned, and their statistics may have only "
            f"{max(digits, 0):.0f} correct digits; centre the coordinates, or adjust in one piece",
            AccuracyWarning,
        )


def warn_of_cancellation(sums: NormalEquations, solved: Solved) -> None:
    """Ω is what the unknowns leave of lᵀ W l, so large observations leave it few digits.

    Without redundancy it is known to be zero.
    """
    rounding = EPS * _terms_of_omega(sums, solved)
    if solved.dof and rounding > 10.0**-_OMEGA_DIGITS * abs(solved.omega):
        warn(
            f"omega is {max(solved.omega, 0.0):.3g}, but rounding may have changed it by "
            f"{rounding:.1g}, and sigma0 and std with it; give approximate values as x0",
            AccuracyWarning,
        )


def _terms_of_omega(sums: NormalEquations, solved: Solved) -> float:
    """The size of what cancels in Ω − 2 bᵀ x + xᵀ N x."""
    return float(sums.magnitudes[-1] + sums.magnitudes[:-1] @ solved.x**2)
