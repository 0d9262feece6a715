"""The closed-form start of a transformation, and what it shows of the points' geometry."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import routine
from cofactor.errors import NotDeterminedError
from cofactor.linalg.dense.packed import diagonalise
from cofactor.transforms.centred import Centred
from cofactor.transforms.handedness import Fits, warn_of_mirror
from cofactor.transforms.models import Affine, TransformationForm

# Up to these, the points do not spread along a principal axis at all.
_ROUNDING = 1e-14  # of the largest variance; some tens of roundings of the scatter matrix
_RESOLUTION = 8 * EPS  # of the coordinates; a few roundings of them before they were centred

# Points are also degenerate if they are both thin, and no thicker than their noise. The first
# condition keeps a blunder, which inflates the noise, from condemning a sound geometry.
_THIN_UP_TO = 1e-4  # of the largest variance: a hundred times as long as wide
_NOISE_MARGIN = 2.0  # times the variance of the noise, which few points give only roughly

_CLEAR_BY = 2.0  # a kernel leaves what is within this factor of a limit to the checks here

_LEAST_VARIANCE = EPS**8  # only spares a division by zero where the target points coincide


class _Scatter(NamedTuple):
    """The covariance matrix of some points, and its eigenvalues in falling order."""

    matrix: Floats
    variances: Floats


def started_form(
    kind: type[TransformationForm], source: Centred, target: Centred
) -> TransformationForm:
    """The model about its unweighted closed form, once the points are known to determine it."""
    n = len(source.points)
    source_mean = _mean(source.points)
    target_mean = _mean(target.points)
    of_source = _scatter(source.points, source_mean)
    of_target = _scatter(target.points, target_mean)
    across = target.points.T @ source.points / n - np.outer(target_mean, source_mean)
    is_rotation = kind is not Affine  # an affine map may flatten or mirror the points

    _require_span(kind, of_source, source.centre, "source")
    if is_rotation:
        _require_span(kind, of_target, target.centre, "target")
    form = kind(of_source.matrix, across)
    L = form.linear_at_start()
    if is_rotation and not L.any():
        raise NotDeterminedError("the two sets of points are unrelated: no rotation fits best")
    _require_span_beyond_noise(kind, L, of_source, of_target, across)
    if is_rotation:
        size = np.sqrt(of_source.variances.sum() * of_target.variances.sum())
        warn_of_mirror(Fits.from_scatter(across, size))
    return form


def _mean(points: Floats) -> Floats:
    """By a product, which is much faster than `mean` down a few long columns."""
    return np.ones(len(points)) @ points / len(points)


def _scatter(points: Floats, mean: Floats) -> _Scatter:
    matrix = points.T @ points / len(points) - np.outer(mean, mean)
    rising = np.asarray(np.linalg.eigvalsh(matrix), np.float64)
    return _Scatter(matrix, rising[::-1])


def _require_span(
    kind: type[TransformationForm], scatter: _Scatter, centre: Floats, system: str
) -> None:
    """The points must spread by more than rounding along enough axes."""
    rounding = (_RESOLUTION * np.abs(centre).max()) ** 2 + _ROUNDING * scatter.variances[0]
    spanned = int((scatter.variances > rounding).sum())
    if spanned < kind.span(len(centre)):
        raise _degenerate(kind, spanned, f"in the {system}")


def _require_span_beyond_noise(
    kind: type[TransformationForm], L: Floats, source: _Scatter, target: _Scatter, across: Floats
) -> None:
    """The source must spread by more than the residuals of the start L, taken to its own unit."""
    d = len(L)
    mean_square = (target.matrix - 2 * L @ across.T + L @ source.matrix @ L.T).trace() / d
    noise = mean_square * source.variances.sum() / max(target.variances.sum(), _LEAST_VARIANCE)
    span = kind.span(d)
    weakest = source.variances[span - 1]
    if weakest <= min(_THIN_UP_TO * source.variances[0], _NOISE_MARGIN * noise):
        raise _degenerate(kind, span - 1, "in the source to within their scatter")


@routine
def spreads_clearly(scatter: Floats, span: int, n: int, centre: Floats, noise: float) -> bool:
    """For a kernel, whether n points pass both checks above, along `span` axes.

    `scatter` is n times their covariance, and may be overwritten. `noise` is n times its variance.
    Most points pass by a bound: the sum of the principal 2 × 2 minors is at most 3 λ₁ λ₂.
    """
    keep_loops_plain()
    distance = 0.0
    trace = 0.0
    minors = 0.0
    for a in range(len(scatter)):
        distance = max(distance, abs(centre[a]))
        trace += scatter[a, a]
        for b in range(a):
            minors += scatter[a, a] * scatter[b, b] - scatter[a, b] ** 2
    resolution = n * (_RESOLUTION * distance) ** 2
    if span <= 2 and minors / (3.0 * trace) > _CLEAR_BY * (resolution + _THIN_UP_TO * trace):
        return True
    diagonalise(scatter)
    largest, weakest = scatter[0, 0], scatter[span - 1, span - 1]
    rounding = resolution + _ROUNDING * largest
    return weakest > _CLEAR_BY * max(rounding, min(_THIN_UP_TO * largest, _NOISE_MARGIN * noise))


def _degenerate(kind: type[TransformationForm], spanned: int, where: str) -> NotDeterminedError:
    """The error for points that span only so many dimensions."""
    how = ("coincide", "are collinear", "are coplanar")[spanned]
    return NotDeterminedError(
        f"the common points {how} {where}, so they do not determine the {kind.name} model"
    )
