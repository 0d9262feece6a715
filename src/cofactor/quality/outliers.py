"""Tests of single observations, and iterated data snooping.

All of them start from the weighted residuals g = Q⁻¹ v and the cofactor matrix of g, which makes
them right for correlated observations (Rossikopoulos 2012, eq. 23 to 25).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices
from cofactor.errors import InputError
from cofactor.quality.significance import require_probability, require_redundancy

Statistic = Literal["w", "tau", "t"]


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
        return float(np.sqrt(self.omega / self.dof)) if self.dof else np.nan


def outlier_test(w: Floats, omega: float, dof: int, kind: Statistic, alpha: float) -> OutlierTest:
    """Turn Baarda's (1968) normalised residuals `w` into the statistic asked for."""
    require_probability(alpha, "alpha")
    if kind not in ("w", "tau", "t"):
        raise InputError(f"statistic must be 'w', 'tau' or 't', but is {kind!r}")
    if kind == "w":
        return OutlierTest(w, float(-scipy.special.ndtri(alpha / 2)), alpha)
    require_redundancy(dof, 2, f"the {kind} test")
    t = float(-scipy.special.stdtrit(dof - 1, alpha / 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "t":
            return OutlierTest(w / np.sqrt(np.maximum(omega - w**2, 0) / (dof - 1)), t, alpha)
        critical = float(t * np.sqrt(dof / (dof - 1 + t**2)))  # Pope (1976)
        return OutlierTest(w / np.sqrt(omega / dof), critical, alpha)


def normalised(g: Floats, variances: Floats, least: Floats) -> Floats:
    """g over its standard deviation, and NaN where its variance is no more than `least`."""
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
) -> tuple[Indices, Floats, Floats, float]:
    """Reject the worst observation until none fails; return outliers, statistics, biases and Ω.

    Rejecting an observation is the same as estimating a bias for it, which changes g and its
    variances by one column of its cofactor matrix. `times` multiplies by that matrix, so nothing
    is adjusted again. Each round has the overall level `alpha`, by Šidák's (1967) bound.
    """
    require_probability(alpha, "alpha")
    first, total, found, statistics = g, omega, list[int](), []
    root = np.empty((0, 0))  # the Cholesky factor of the cofactor matrix, in the rows found
    while not found or (dof - len(found) >= (1 if kind == "w" else 2)):
        w = normalised(g, variances, least)
        count = min(int(np.isfinite(w).sum()), conditions - len(found))
        level = -np.expm1(np.log1p(-alpha) / max(count, 1))
        test = outlier_test(w, omega, dof - len(found), kind, level)
        if not test.rejected.any() or (kind != "w" and omega <= 1e-12 * total):
            break
        # Of observations that cannot be told apart, blame the one that needs the least bias.
        tied = np.flatnonzero(np.abs(w) >= (1 - 1e-9) * np.nanmax(np.abs(w)))
        worst = int(tied[np.argmax(variances[tied])])
        direction = np.zeros(len(g))
        direction[worst] = 1.0
        column, row = times(direction), np.empty(0)
        if found:
            row = scipy.linalg.solve_triangular(root, column[found], lower=True)
            direction[found] = -scipy.linalg.solve_triangular(root.T, row)
            column = times(direction)
        pivot = column[worst]
        root = np.block([[root, np.zeros((len(found), 1))], [row, np.sqrt(pivot)]])
        omega = max(omega - g[worst] ** 2 / pivot, 0.0)
        g, variances = g - column * (g[worst] / pivot), variances - column**2 / pivot
        found.append(worst)
        variances[found] = 0.0
        statistics.append(test.statistics[worst])
    biases = -scipy.linalg.cho_solve((root, True), first[found]) if found else np.empty(0)
    return np.array(found, np.int64), np.array(statistics), biases, float(omega)
