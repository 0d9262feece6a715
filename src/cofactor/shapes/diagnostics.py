"""The tests from which each shape builds its checks for degeneracy.

A fit is degenerate if the points do not determine a field, as a flat floor determines no radius.
Noise keeps the normal equations of such a fit regular, so their rank does not show it.

Each test takes the figures of one fit, or arrays of them with a row for each segment of a batch.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.shapes.geometry.pose import SIZE_STEP, SIZES

Figure: TypeAlias = float | Floats
Count: TypeAlias = int | Indices
Verdict: TypeAlias = np.bool_ | Flags
# Whether the fit is degenerate, and the message if it is, which starts with the field's name.
DegeneracyCheck: TypeAlias = tuple[Verdict, str]
DegeneracyChecks: TypeAlias = Iterator[DegeneracyCheck]

NO_CURVATURE = "is not determined: the points show no curvature above their scatter"

# A variance of the points over their largest. Up to some fifty roundings, it may be rounding alone.
FLAT_UP_TO = 1e-14
# Points that are spread evenly over a length have the variance length² / 12.
UNIFORM_LENGTH_SQUARED = 12

# A variance of the points over the next larger one. The value is empirical: it trades the cost of
# trying other orientations against the chance that unequal weights would favour one of them.
_THIN_UP_TO = 1e-3
# A χ² with two degrees of freedom, which noise alone exceeds once in 400 times.
_DISTINCT_FROM = 12.0
# The standard deviations by which a size must differ from zero. At four, its confidence interval
# stays well clear of zero, and that of its reciprocal is finite.
_SIGNIFICANT_FROM = 4.0
# The fall in the sum of squares from a flat shape to a curved one, in units of the variance. Noise
# alone gives about one for each further unknown, of which there are up to six, and more when the
# best of many starts is taken. A higher value would refuse more shapes that are truly shallow.
_CURVED_FROM = 30
# With up to so many degrees of freedom, an arc of so many radians counts as curved without a test.
# Both are empirical: they trade refusing a sound fit to a few points against passing a chance one.
_FEW_UP_TO = 10
_DEEP_FROM = 0.5


class FitDiagnostics(NamedTuple):
    """The figures that decide whether points determine the shape found, in the frame's unit.

    Attributes
    ----------
    spreads : (..., 3) the variances of the points along their principal axes, the largest first
    pose : (..., 15) the solution
    dof : the degrees of freedom
    scatter : the mean square distance from the shape, with the weights that the spreads have
    variances : (..., 9) of the motions, a posteriori; NaN if the normal equations are singular
    omega_at : gives the weighted sum of squares Ω at any pose, if the errors are not isotropic
    """

    spreads: Floats
    pose: Floats
    dof: Count
    scatter: Figure
    variances: Floats
    omega_at: Callable[[Floats], float] | None = None

    def size(self, k: int) -> Floats:
        """Size k of the pose."""
        return self.pose[..., SIZES + k]

    def t_squared(self, k: int) -> Floats:
        """The square of size k over its standard deviation, which tests it against zero."""
        return self.size(k) ** 2 / self.variances[..., SIZE_STEP + k]


def curvature_insignificant(diagnostics: FitDiagnostics, axis: int, field: str) -> DegeneracyCheck:
    """Check for a curved shape that fits little better than the best flat one.

    The flat one is perpendicular to the principal `axis`, so the spread along that is its mean
    square distance. The curved one must more than halve that, and by more than noise would.
    """
    flat_scatter = diagnostics.spreads[..., axis]
    scatter = diagnostics.scatter
    reduction = flat_scatter - scatter
    within_noise = reduction * diagnostics.dof <= _CURVED_FROM * scatter
    little_better = ((reduction <= scatter) | within_noise) & (diagnostics.dof > 0)
    return little_better | (flat_scatter < FLAT_UP_TO), f"{field} {NO_CURVATURE}"


def size_insignificant(
    diagnostics: FitDiagnostics, k: int, field: str, is_curvature: bool = False
) -> DegeneracyCheck:
    """Check for a size k that fails the t-test. It is a radius, unless it `is_curvature`."""
    size = diagnostics.size(k)
    curvature = size if is_curvature else size**-1
    reason = f"{field} is not determined: the points fit about as well for far other values"
    return fails_t_test(diagnostics.t_squared(k), curvature, diagnostics.dof), reason


def fails_t_test(t_squared: Floats, curvature: Floats, dof: Count) -> Verdict:
    """Whether a size does not differ significantly from zero.

    A few points never give much significance, so for them a deep arc will do instead. The arc is
    the curvature times the length of the cloud, whose largest variance is 1 in the frame.
    """
    arc = np.abs(curvature) * UNIFORM_LENGTH_SQUARED**0.5
    exempt = (arc > _DEEP_FROM) & (dof <= _FEW_UP_TO)
    return (t_squared < _SIGNIFICANT_FROM**2) & ~exempt


def is_thin(spreads: Floats, axis: int) -> Verdict:
    """Whether the points spread far less along the next principal axis than along `axis`."""
    return spreads[..., axis + 1] <= _THIN_UP_TO * spreads[..., axis]


def equal_within_noise(best: Figure, other: Figure, dof: Count) -> bool | Verdict:
    """Whether two flat shapes at right angles have sums of squares that differ by noise alone.

    This tests two eigenvalues of a scatter matrix for equality. If they are equal, then
    dof · (other − best)² / (4 · other · best) is about a χ² with two degrees of freedom.
    """
    within_noise = (other - best) ** 2 * dof < 4 * _DISTINCT_FROM * other * best
    return (dof > 0) & within_noise
