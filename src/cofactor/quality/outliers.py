"""Tests of single observations, and iterated data snooping.

All of them start from the weighted residuals g = Q⁻¹ v and the cofactor matrix of g, which makes
them right for correlated observations (Rossikopoulos 2012, eq. 23 to 25).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices
from cofactor.errors import InputError
from cofactor.quality.significance import require_probability, require_redundancy

Statistic = Literal["w", "tau", "t"]

# Rejections lower Ω by subtraction. What is left below this fraction of the first Ω, some
# thousands of EPS, is rounding, and no variance factor can be estimated from it.
_OMEGA_LOST_UP_TO = 1e-12
# Observations that cannot be told apart have the same |w| but for rounding. This relative
# difference allows for the loss of seven digits, and is far below any that has a meaning.
_TIED_UP_TO = 1e-9


@dataclass(frozen=True, eq=False)
class OutlierTest:
    """A two-sided test of each observation.

    Attributes
    ----------
    statistics : shaped like the observations, with the sign of the residual; NaN for an
        observation that no other controls
    critical : the bound on their absolute value
    """

    statistics: Floats
    critical: float
    alpha: float

    @property
    def rejected(self) -> Flags:
        """Whether each observation fails the test."""
        return np.abs(self.statistics) > self.critical


@dataclass(frozen=True, eq=False)
class Snooping:
    """The outliers that iterated data snooping found, and the adjustment without them.

    Attributes
    ----------
    outliers : indices into the flattened observations, in the order found
    statistics : the statistic of each when it was found
    biases : by how much each is too large, estimated together
    x, omega, dof : without the outliers; to first order, if the model is not linear
    """

    outliers: Indices
    statistics: Floats
    biases: Floats
    x: Floats
    omega: float
    dof: int

    @property
    def sigma0(self) -> float:
        """The standard deviation of unit weight, without the outliers."""
        return float(np.sqrt(self.omega / self.dof)) if self.dof else np.nan


class Rejections(NamedTuple):
    """What `snoop` finds. The fields are those of `Snooping`."""

    outliers: Indices
    statistics: Floats
    biases: Floats
    omega: float


def outlier_test(w: Floats, omega: float, dof: int, kind: Statistic, alpha: float) -> OutlierTest:
    """Test each observation by its normalised residual w, with the statistic asked for.

    "w"     w itself, which is normal if the variance factor is known (Baarda 1968)
    "tau"   w / √(Ω / dof), with the variance factor of all observations (Pope 1976)
    "t"     w / √((Ω − w²) / (dof − 1)), with that of the others, which is Student's t
    """
    require_probability(alpha, "alpha")
    if kind not in ("w", "tau", "t"):
        raise InputError(f"statistic must be 'w', 'tau' or 't', but is {kind!r}")
    if kind == "w":
        return OutlierTest(w, float(-scipy.special.ndtri(alpha / 2)), alpha)
    require_redundancy(dof, 2, f"the {kind} test")
    critical_t = float(-scipy.special.stdtrit(dof - 1, alpha / 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "t":
            variance_of_others = np.maximum(omega - w**2, 0) / (dof - 1)
            return OutlierTest(w / np.sqrt(variance_of_others), critical_t, alpha)
        critical_tau = float(critical_t * np.sqrt(dof / (dof - 1 + critical_t**2)))
        return OutlierTest(w / np.sqrt(omega / dof), critical_tau, alpha)


def normalised(g: Floats, variances: Floats, least: Floats) -> Floats:
    """w: g over its standard deviation, and NaN where its variance is no more than `least`."""
    return g / np.sqrt(np.where(variances > least, variances, np.nan))


def snoop(
    g: Floats,
    variances: Floats,
    least: Floats,
    times: Callable[[Floats], Floats],
    omega: float,
    dof: int,
    conditions: int,
    kind: Statistic,
    alpha: float,
) -> Rejections:
    """Iterated data snooping: reject the worst observation until none fails its test.

    Parameters
    ----------
    g, variances : (n,), the weighted residuals and the diagonal of their cofactor matrix
    least : (n,), the variance up to which an observation counts as not controlled
    times : multiplies a vector by that cofactor matrix
    omega, dof : of the adjustment with all observations
    conditions : the number of the model's equations, which bounds that of the distinct tests
    alpha : the level of each round as a whole
    """
    require_probability(alpha, "alpha")
    least_dof = 1 if kind == "w" else 2
    remaining = _BiasElimination(g, variances, times, omega)
    statistics: list[float] = []
    while True:
        rejected = len(statistics)
        w = normalised(remaining.g, remaining.variances, least)
        tests = min(int(np.isfinite(w).sum()), conditions - rejected)
        test = outlier_test(w, remaining.omega, dof - rejected, kind, _sidak_level(alpha, tests))
        if not test.rejected.any():
            break
        if kind != "w" and remaining.omega <= _OMEGA_LOST_UP_TO * omega:
            break
        worst = _worst(w, remaining.variances)
        remaining.reject(worst)
        statistics.append(test.statistics[worst])
        if dof - len(statistics) < least_dof:
            break
    outliers = np.array(remaining.outliers, np.int64)
    return Rejections(outliers, np.array(statistics), remaining.biases(), float(remaining.omega))


def _sidak_level(alpha: float, tests: int) -> float:
    """1 − (1 − α)^(1 / tests): the level of each test that bounds that of all by α (Šidák 1967)."""
    return -np.expm1(np.log1p(-alpha) / max(tests, 1))


def _worst(w: Floats, variances: Floats) -> int:
    """The observation with the largest |w|.

    Of several, it is the one that needs the least bias, and of those the first. So rounding does
    not decide between the two directions of a set, say.
    """
    size = np.abs(w)
    tied = np.flatnonzero(size >= (1 - _TIED_UP_TO) * np.nanmax(size))
    least_bias = variances[tied] >= (1 - _TIED_UP_TO) * variances[tied].max()
    return int(tied[np.argmax(least_bias)])


class _BiasElimination:
    """g, its variances and Ω as observations are rejected, without adjusting again.

    Rejecting observation i is the same as estimating a bias for it. That is a step of Gaussian
    elimination in the cofactor matrix M of g. With c as column i of M, after the earlier steps,

        g ← g − c gᵢ / cᵢ,      variances ← variances − c² / cᵢ,      Ω ← Ω − gᵢ² / cᵢ.
    """

    def __init__(
        self, g: Floats, variances: Floats, times: Callable[[Floats], Floats], omega: float
    ) -> None:
        self.g = g
        self.variances = variances
        self.omega = omega
        self.outliers: list[int] = []
        self._first_g = g
        self._times = times
        self._L = np.empty((0, 0))  # the Cholesky factor of M in the rows and columns rejected

    def reject(self, i: int) -> None:
        """Eliminate observation i."""
        earlier = self.outliers
        direction = np.zeros(len(self.g))
        direction[i] = 1.0
        column = self._times(direction)
        new_row = np.empty(0)
        if earlier:
            new_row = scipy.linalg.solve_triangular(self._L, column[earlier], lower=True)
            direction[earlier] = -scipy.linalg.solve_triangular(self._L.T, new_row)
            column = self._times(direction)
        pivot = column[i]
        self._L = np.block([[self._L, np.zeros((len(earlier), 1))], [new_row, np.sqrt(pivot)]])
        self.omega = max(self.omega - self.g[i] ** 2 / pivot, 0.0)
        self.g = self.g - column * (self.g[i] / pivot)
        self.variances = self.variances - column**2 / pivot
        self.outliers.append(i)
        self.variances[self.outliers] = 0.0

    def biases(self) -> Floats:
        """The biases of all outliers together: −M⁻¹ g in their rows and columns."""
        if not self.outliers:
            return np.empty(0)
        return -scipy.linalg.cho_solve((self._L, True), self._first_g[self.outliers])
