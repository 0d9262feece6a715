"""Tests of quadratic forms: of the whole model, of a group of observations, of a hypothesis."""

from dataclasses import dataclass

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats
from cofactor.errors import InputError, NotDeterminedError


@dataclass(frozen=True)
class Verdict:
    """The outcome of a statistical test.

    Attributes
    ----------
    statistic : χ²-distributed if `dof` has one entry, F-distributed if it has two
    bounds : the statistic passes between these two critical values
    p_value : the lowest level at which the test would fail
    """

    statistic: float
    dof: tuple[int, ...]
    alpha: float
    bounds: tuple[float, float]
    p_value: float

    @property
    def passed(self) -> bool:
        """Whether the null hypothesis stands."""
        return self.bounds[0] <= self.statistic <= self.bounds[1]


@dataclass(frozen=True, eq=False)
class GroupTests:
    """A test of each of some groups of observations, such as the coordinates of each point.

    Attributes
    ----------
    statistics : χ²- or F-distributed; NaN for a group that the others do not control enough
    critical : the bound on each
    """

    statistics: Floats
    critical: Floats
    p_values: Floats
    alpha: float

    @property
    def rejected(self) -> Flags:
        return self.statistics > self.critical


def group_tests(
    vectors: Floats,
    cofactors: Floats,
    variances: Floats,
    zero: float,
    alpha: float,
    rest: tuple[float, int] | None,
    independent: bool = False,
) -> GroupTests:
    """`quadratic_form` for each row: a χ²-test, or an F-test if an Ω and its dof are given.

    Those include the form, unless they are `independent` of it.
    """
    require_probability(alpha, "alpha")
    special, scale = scipy.special, np.sqrt(np.where(variances > 0, variances, 1.0))
    values, axes = np.linalg.eigh(cofactors / (scale[:, :, None] * scale[:, None, :]))
    used = values > zero * np.maximum(values[:, -1:], 1.0)
    parts = np.einsum("ni,nij->nj", vectors / scale, axes)
    forms, ranks = (parts**2 / np.where(used, values, np.inf)).sum(axis=1), used.sum(axis=1)
    counts = np.arange(vectors.shape[1] + 1.0)
    counts[0] = np.nan
    if rest is None:
        forms[ranks == 0] = np.nan
        return GroupTests(
            forms, special.chdtri(counts, alpha)[ranks], special.chdtrc(counts[ranks], forms), alpha
        )
    left = rest[1] - counts * (not independent)
    left, omega = np.where(left > 0, left, np.nan), rest[0] - forms * (not independent)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = (forms / counts[ranks]) / (np.maximum(omega, 0.0) / left[ranks])
    critical = special.fdtri(counts, left, 1 - alpha)[ranks]
    return GroupTests(
        statistics, critical, special.fdtrc(counts[ranks], left[ranks], statistics), alpha
    )


def require_probability(value: float, name: str) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, but is {value}")


def require_redundancy(dof: int, needed: int, purpose: str) -> None:
    if dof < needed:
        raise NotDeterminedError(f"{purpose} needs a redundancy of {needed}, but there is {dof}")


def chi_square_test(form: float, dof: int, alpha: float, two_sided: bool = False) -> Verdict:
    require_probability(alpha, "alpha")
    special = scipy.special
    bounds, p_value = (0.0, float(special.chdtri(dof, alpha))), float(special.chdtrc(dof, form))
    if two_sided:
        bounds = float(special.chdtri(dof, 1 - alpha / 2)), float(special.chdtri(dof, alpha / 2))
        p_value = 2 * min(p_value, float(special.chdtr(dof, form)))
    return Verdict(form, (dof,), alpha, bounds, p_value)


def f_test(form: float, rank: int, omega: float, dof: int, alpha: float) -> Verdict:
    """Test `form` against an independent sum of squares `omega`."""
    require_probability(alpha, "alpha")
    statistic = (form / rank) / (omega / dof) if omega > 0 else (np.inf if form > 0 else 0.0)
    critical = float(scipy.special.fdtri(rank, dof, 1 - alpha))
    p_value = float(scipy.special.fdtrc(rank, dof, statistic))
    return Verdict(statistic, (rank, dof), alpha, (0.0, critical), p_value)


def quadratic_form(
    vector: Floats, cofactor: Floats, variances: Floats, zero: float
) -> tuple[float, int, Floats]:
    """eᵀ Q⁻ e, the rank of Q, and the part of e outside the range of Q.

    An eigenvalue counts as zero if it is below `zero`, once Q is scaled by the `variances`.
    """
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    values, vectors = np.linalg.eigh(cofactor / np.outer(scale, scale))
    used = values > zero * max(values.max(initial=0.0), 1.0)
    parts = (vector / scale) @ vectors
    outside = scale * (vectors[:, ~used] @ parts[~used])
    return float((parts[used] ** 2 / values[used]).sum()), int(used.sum()), outside
