"""Whether the points determine the shape found, and if not, which field they leave open."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from cofactor.arrays import EPS, Flags, Floats, Indices
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.errors import NotDeterminedError
from cofactor.linalg.dense.packed import OMEGA, WEIGHT_SUM, packed_places
from cofactor.linalg.matrices import dense
from cofactor.shapes.data.cloud import Cloud
from cofactor.shapes.diagnostics import Figure, FitDiagnostics, Verdict
from cofactor.shapes.geometry.pose import MOTION, SIZE_STEP, TURN
from cofactor.shapes.model import UNIT_VECTORS, ShapeModel
from cofactor.shapes.solve.problem import Problem, Solved
from cofactor.shapes.solve.unknowns import SHAPE

if TYPE_CHECKING:
    from cofactor.shapes.solve.segments import Segments

# Times the resolution of the coordinates. A shorter length may be no more than a few roundings.
_RESOLVED_FROM = 8

# The scatter about a shape, over the width of its points. The value is empirical: it trades
# refusing a very noisy shape against accepting a heap of clutter as one.
_THICK_FROM = 0.3
_DOUBTFUL_FROM = 0.2  # the same; a few dozen points of even clutter may pass the first, not this
_SAMPLE = 4000  # points, which give a variance to about 2 %
# In the frame's unit. An angle counts as the shift that it makes this far away, well beyond the
# points, so that an open direction is named before the point that moves with it.
_LEVER = 10
_LEAST_DIAGONAL = EPS**4  # keeps the scaling of a zero in N finite
_NO_VARIANCES = np.full(MOTION, np.nan)


def require_spread(model: ShapeModel[Any], cloud: Cloud) -> None:
    """Refuse points that coincide, or for any shape but a line, that lie on one line."""
    rounding_variance = _rounding_variance(cloud)
    if cloud.spreads[min(model.last_spread_axis, 1)] <= rounding_variance:
        where = "coincide" if cloud.spreads[0] <= rounding_variance else "lie on one line"
        what = "radius" if "radius" in model.fields else list(model.fields)[-1]
        raise NotDeterminedError(f"the {model.name}'s {what} is not determined: the points {where}")


def stands_out(model: ShapeModel[Any], scatter: Figure, spreads: Floats) -> Verdict:
    """Whether the inliers of a robust fit scatter about it much less widely than they spread.

    Some shape fits any heap of points, but only so well. The arguments are as in `FitDiagnostics`.
    """
    return scatter <= _THICK_FROM**2 * _squared_width(model, spreads)


def may_be_a_heap(model: ShapeModel[Any], scatter: Figure, spreads: Floats) -> Verdict:
    """Whether a curved shape is thick enough for doubt, if RANSAC has found no band in it."""
    return (scatter > _DOUBTFUL_FROM**2 * _squared_width(model, spreads)) & (not model.flat)


def _squared_width(model: ShapeModel[Any], spreads: Floats) -> Floats:
    """A shallow curved shape spreads little along its last axis, so its width is the one before."""
    return spreads[..., model.last_spread_axis if model.flat else model.last_spread_axis - 1]


def lost_in_clutter(model: ShapeModel[Any]) -> NotDeterminedError:
    """The error of a robust fit that does not stand out."""
    return NotDeterminedError(f"no {model.name} stands out from the clutter")


@np.errstate(all="ignore")
def require_determined(problem: Problem, solved: Solved) -> None:
    """Refuse a fit whose normal equations are singular, or that fails the shape's own checks."""
    end = solved.end
    idle_turn = _idle_turn(problem, end.sums)
    regular = idle_turn is None and math.isfinite(solved.root.sum())
    if regular and problem.constraints:
        return  # What is held or known beforehand need not show in the points.

    checks = problem.model.degeneracy_checks(_diagnostics(problem, solved, regular))
    reason = next((reason for degenerate, reason in checks if degenerate), None)
    if reason is None and not regular:
        reason = _singularity(problem, solved, idle_turn)
    if reason is not None:
        raise NotDeterminedError(
            f"the {problem.model.name}'s {reason}", last_iterate=problem.fields(end.state)
        )


def are_determined(model: ShapeModel[Any], found: "Segments", counts: Indices) -> Flags:
    """Mark the compiled fits that `require_spread` and `require_determined` would pass."""
    rounding_variances = (_RESOLVED_FROM * found.resolutions) ** 2
    rounding_omega = rounding_variances * found.weight_sums

    spread_out = found.spreads[:, min(model.last_spread_axis, 1)] > rounding_variances
    motion_cofactors = np.einsum("mij,mij->mi", found.roots, found.roots)
    regular = (motion_cofactors * rounding_omega[:, None] < 1).all(axis=1)

    variance_factors = np.maximum(found.omega / found.dof, rounding_omega / counts)
    variances = np.full((len(counts), MOTION), np.nan)
    variances[:, model.free] = motion_cofactors * variance_factors[:, None]
    diagnostics = FitDiagnostics(found.spreads, found.poses, found.dof, found.scatter, variances)
    degenerate = np.any([failed for failed, _ in model.degeneracy_checks(diagnostics)], axis=0)
    return (found.dof > 0) & spread_out & regular & (found.constrained | ~degenerate)


def _rounding_variance(cloud: Cloud) -> float:
    return (_RESOLVED_FROM * cloud.resolution) ** 2


def _idle_turn(problem: Problem, sums: Floats) -> int | None:
    """The first unknown that is a turn about which the points have no lever but their rounding.

    It is undetermined, though N may be regular once it is scaled.
    """
    if not problem.plain:
        return None
    free = problem.model.free.tolist()
    places = packed_places(len(free) + 1)
    rounding = _rounding_variance(problem.cloud) * float(sums[WEIGHT_SUM])
    for k, motion in enumerate(free):
        if TURN <= motion < SIZE_STEP and sums[places.item(k, k)] <= rounding:
            return k
    return None


def _diagnostics(problem: Problem, solved: Solved, regular: bool) -> FitDiagnostics:
    """The figures for the shape's checks."""
    cloud = problem.cloud
    end, root, dof = solved
    weight_sum = float(end.sums[WEIGHT_SUM])
    variances = _NO_VARIANCES.copy()
    if regular:
        of_rounding = _rounding_variance(cloud) * weight_sum / cloud.count
        variance_factor = max(end.omega / dof if dof else 0.0, of_rounding)
        variances[problem.model.free] = variance_factor * np.einsum("ij,ij->i", root, root)
    diagnostics = FitDiagnostics(cloud.spreads, end.state, dof, end.omega / weight_sum, variances)
    if cloud.errors.isotropic and not cloud.errors.shared:
        return diagnostics

    def omega_at(pose: Floats) -> float:
        return problem.sums(pose)[OMEGA]

    return diagnostics._replace(
        scatter=isotropic_scatter(problem, end.state), omega_at=omega_at if problem.plain else None
    )


def isotropic_scatter(problem: Problem, state: Floats) -> float:
    """The mean square distance of a sample, with the weights that the cloud's spreads have."""
    points, sigma = problem.cloud.sample(_SAMPLE)
    sums = problem.model.kernels.passes.isotropic(points, sigma, problem.cloud.frame, state)
    return sums[OMEGA] / sums[WEIGHT_SUM]


def _singularity(problem: Problem, solved: Solved, idle_turn: int | None) -> str:
    """Name the field that moves most along the null vector of singular normal equations."""
    model = problem.model
    state = solved.end.linearised_at
    basis = problem.basis(state)
    unknowns = basis.shape[1]
    N = dense(NormalEquations.of_packed(solved.end.sums, unknowns, solved.dof + unknowns).N)
    if not np.isfinite(N).all():
        return "position is not determined: the distances of the points overflow"

    null_vector = _weakest_direction(N) if idle_turn is None else np.eye(unknowns)[idle_turn]
    motion = basis[problem.parameters.span(SHAPE)] @ null_vector
    _, J = model.describe(problem.cloud.frame, state)
    changes = model.split(J @ motion)

    def as_length(name: str) -> float:
        is_angular = name in UNIT_VECTORS or model.is_angle(name)
        lever = _LEVER * problem.cloud.unit if is_angular else 1.0
        return lever * float(np.linalg.norm(changes[name]))

    field = max(changes, key=as_length)
    return f"{field} is not determined: the points fit as well for other values"


def _weakest_direction(N: Floats) -> Floats:
    """The step along the least eigenvector of N, once that is scaled to a unit diagonal."""
    scale = np.maximum(N.diagonal(), _LEAST_DIAGONAL) ** -0.5
    _, vectors = np.linalg.eigh(N * np.outer(scale, scale))
    return scale * vectors[:, 0]
