"""Whether the points determine the shape found, and if not, which field they leave open."""

from typing import Any

import numpy as np

from cofactor.arrays import EPS, Flags, Floats
from cofactor.errors import NotDeterminedError
from cofactor.linalg.dense.packed import unpack
from cofactor.linalg.sampling import scattered
from cofactor.shapes.data.cloud import Cloud
from cofactor.shapes.data.sources import Source
from cofactor.shapes.diagnostics import FitDiagnostics
from cofactor.shapes.geometry.pose import MOTION, SIZE_STEP, TURN
from cofactor.shapes.model import UNIT_VECTORS, ShapeModel
from cofactor.shapes.solve.descent import Descent
from cofactor.shapes.solve.problem import Problem

_THICK_FROM = 0.3  # the scatter about a shape, over the width of its points
_SAMPLE = 4000
RESOLVED_FROM = 8  # times the resolution of the coordinates


def require_spread(model: ShapeModel[Any], cloud: Cloud) -> None:
    rounding_variance = (RESOLVED_FROM * cloud.resolution) ** 2
    if cloud.spreads[min(model.thin, 1)] <= rounding_variance:
        where = "coincide" if cloud.spreads[0] <= rounding_variance else "lie on one line"
        what = "radius" if "radius" in model.fields else list(model.fields)[-1]
        raise NotDeterminedError(f"the {model.name}'s {what} is not determined: the points {where}")


def require_standing_out(
    model: ShapeModel[Any], source: Source, inliers: Flags, distances: Floats
) -> None:
    """Some shape fits any heap of points, but about as thickly as the heap is wide."""
    assert source.array is not None
    chosen = np.flatnonzero(inliers)[scattered(int(inliers.sum()), _SAMPLE)]
    spreads = np.linalg.eigvalsh(np.cov(source.array[chosen].T, bias=True))[::-1]
    if np.mean(distances[chosen] ** 2) > _THICK_FROM**2 * spreads[model.thin - (not model.flat)]:
        raise NotDeterminedError(
            f"no {model.name} stands out from the clutter; it needs three tenths of the points"
        )


@np.errstate(all="ignore")
def require_determined(problem: Problem, end: Descent, root: Floats, dof: int) -> None:
    """`root` times its transpose is the cofactor of the free motions."""
    model, cloud, free = problem.model, problem.cloud, problem.model.free
    rounding_variance, weight = (RESOLVED_FROM * cloud.resolution) ** 2, float(end.sums[-1])
    N = unpack(end.sums, root.shape[1] + 1)[:-1, :-1]
    # A turn about which the points have no lever is undetermined, however N is scaled.
    turns = enumerate(free.tolist()) if problem.plain else ()
    idle = [k for k, m in turns if TURN <= m < SIZE_STEP and N[k, k] <= rounding_variance * weight]
    regular = not idle and bool(np.isfinite(root).all())
    variance = max(end.omega / dof if dof else 0.0, rounding_variance * weight / cloud.count)
    variances = np.full(MOTION, np.nan)
    if regular:
        variances[free] = variance * np.einsum("ij,ij->i", root, root)
    diagnostics = FitDiagnostics(cloud.spreads, end.pose, dof, end.omega / weight, variances)
    if not cloud.errors.isotropic or problem.extra:
        sample = cloud.sample(_SAMPLE)
        squares, weights = model.kernels.passes.isotropic(*sample, cloud.frame, end.pose)[-2:]
        omega_at = (lambda pose: problem.sums(pose)[-2]) if problem.plain else None
        diagnostics = diagnostics._replace(scatter=squares / weights, omega_at=omega_at)
    # What is held or known beforehand need not show in the points.
    degeneracy_checks = (
        () if problem.constraints and regular else model.degeneracy_checks(diagnostics)
    )
    doubt = next((reason for doubtful, reason in degeneracy_checks if doubtful), None)
    if doubt or not regular:
        raise NotDeterminedError(
            f"the {model.name}'s {doubt or _loose(problem, end.last, N, idle)}"
        )


def _loose(problem: Problem, state: Floats, N: Floats, idle: list[int]) -> str:
    """Name the field that moves most in the direction that singular normal equations leave open."""
    if not np.isfinite(N).all():
        return "position is not determined: the distances of the points overflow"
    model, scale = problem.model, np.maximum(N.diagonal(), EPS**4) ** -0.5
    weakest = np.linalg.eigh(N * np.outer(scale, scale))[1][:, 0]
    motion = problem.basis(state) @ (np.eye(len(N))[idle[0]] if idle else scale * weakest)
    change = model.split(model.describe(problem.cloud.frame, state)[1] @ motion[: len(model.free)])

    def size(name: str) -> float:
        angular = name in UNIT_VECTORS or model.is_angle(name)
        return float(np.linalg.norm(change[name]) * (10 * problem.cloud.unit if angular else 1))

    return f"{max(change, key=size)} is not determined: the points fit as well for other values"
