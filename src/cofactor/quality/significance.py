"""Tests of quadratic forms: of the whole model, of a group of observations, of a hypothesis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices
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
        """Whether each group fails the test."""
        return self.statistics > self.critical


class QuadraticForm(NamedTuple):
    """eᵀ Q⁻ e for a vector e whose cofactor matrix Q may be singular."""

    value: float
    rank: int  # of Q
    outside: Floats  # the part of e outside the range of Q, which no random error explains


def require_probability(value: float, name: str) -> None:
    """Raise an error unless 0 < `value` < 1."""
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, but is {value}")


def require_redundancy(dof: int, needed: int, purpose: str) -> None:
    """Raise an error that names the `purpose` if there are too few degrees of freedom."""
    if dof < needed:
        raise NotDeterminedError(f"{purpose} needs a redundancy of {needed}, but there is {dof}")


def chi_square_test(form: float, dof: int, alpha: float, two_sided: bool = False) -> Verdict:
    """Test a quadratic form against χ²(dof), for a known variance factor."""
    require_probability(alpha, "alpha")
    special = scipy.special
    upper_tail = float(special.chdtrc(dof, form))
    if two_sided:
        bounds = float(special.chdtri(dof, 1 - alpha / 2)), float(special.chdtri(dof, alpha / 2))
        p_value = 2 * min(upper_tail, float(special.chdtr(dof, form)))
    else:
        bounds = 0.0, float(special.chdtri(dof, alpha))
        p_value = upper_tail
    return Verdict(form, (dof,), alpha, bounds, p_value)


def f_test(form: float, rank: int, omega: float, dof: int, alpha: float) -> Verdict:
    """Test (form / rank) / (Ω / dof) against F(rank, dof), for an Ω independent of the form."""
    require_probability(alpha, "alpha")
    if omega > 0:
        statistic = (form / rank) / (omega / dof)
    elif form > 0:
        statistic = np.inf
    else:
        statistic = 0.0
    critical = float(scipy.special.fdtri(rank, dof, 1 - alpha))
    p_value = float(scipy.special.fdtrc(rank, dof, statistic))
    return Verdict(statistic, (rank, dof), alpha, (0.0, critical), p_value)


def quadratic_form(
    vector: Floats, cofactor: Floats, variances: Floats, zero: float
) -> QuadraticForm:
    """eᵀ Q⁻ e for the `vector` e (k,) and its `cofactor` matrix Q (k, k).

    The rank is judged once Q is scaled by the `variances` (k,), which takes the units out. An
    eigenvalue counts as zero up to `zero` times the largest, or times 1 if that is more.
    """
    scale = _standard_deviations(variances)
    values, axes = np.linalg.eigh(cofactor / np.outer(scale, scale))
    in_range = _nonzero(values, zero)
    components = (vector / scale) @ axes
    return QuadraticForm(
        value=float((components[in_range] ** 2 / values[in_range]).sum()),
        rank=int(in_range.sum()),
        outside=scale * (axes[:, ~in_range] @ components[~in_range]),
    )


def group_tests(
    vectors: Floats,
    cofactors: Floats,
    variances: Floats,
    zero: float,
    alpha: float,
    rest: tuple[float, int] | None,
    independent: bool = False,
) -> GroupTests:
    """Test the quadratic form of each of n groups of k values.

    Parameters
    ----------
    vectors, cofactors, variances, zero : as for `quadratic_form`, but stacks of n
    rest : Ω and its degrees of freedom, for F-tests; None for χ²-tests
    independent : whether that Ω is independent of the forms. If not, it includes each of them,
        which is taken out for its own test.
    """
    require_probability(alpha, "alpha")
    special = scipy.special
    forms, ranks = _quadratic_forms(vectors, cofactors, variances, zero)
    # Quantiles are costly, so they are computed once for each possible rank. Rank 0 has no test.
    dof_by_rank = np.arange(vectors.shape[1] + 1.0)
    dof_by_rank[0] = np.nan
    form_dof = dof_by_rank[ranks]
    if rest is None:
        forms[ranks == 0] = np.nan
        critical = special.chdtri(dof_by_rank, alpha)[ranks]
        return GroupTests(forms, critical, special.chdtrc(form_dof, forms), alpha)

    omega, dof = rest
    rest_omega = omega if independent else omega - forms
    rest_dof_by_rank = np.full(len(dof_by_rank), float(dof)) if independent else dof - dof_by_rank
    rest_dof_by_rank[rest_dof_by_rank <= 0] = np.nan
    rest_dof = rest_dof_by_rank[ranks]
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = (forms / form_dof) / (np.maximum(rest_omega, 0.0) / rest_dof)
    critical = special.fdtri(dof_by_rank, rest_dof_by_rank, 1 - alpha)[ranks]
    return GroupTests(statistics, critical, special.fdtrc(form_dof, rest_dof, statistics), alpha)


def _quadratic_forms(
    vectors: Floats, cofactors: Floats, variances: Floats, zero: float
) -> tuple[Floats, Indices]:
    """The values and the ranks of `quadratic_form`, for stacks of its arguments."""
    scale = _standard_deviations(variances)
    values, axes = np.linalg.eigh(cofactors / (scale[:, :, None] * scale[:, None, :]))
    in_range = _nonzero(values, zero)
    components = np.einsum("ni,nij->nj", vectors / scale, axes)
    forms = (components**2 / np.where(in_range, values, np.inf)).sum(axis=1)
    return forms, in_range.sum(axis=1)


def _standard_deviations(variances: Floats) -> Floats:
    """Divisors that take the units out; 1 where a variance is zero."""
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def _nonzero(eigenvalues: Floats, zero: float) -> Flags:
    """Which of these ascending eigenvalues exceed `zero` times the largest, and `zero` itself."""
    return eigenvalues > zero * np.maximum(eigenvalues[..., -1:], 1.0)
