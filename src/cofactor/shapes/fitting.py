"""The course of a fit, the same for every shape."""

import functools
from typing import Any

import numpy as np

from cofactor.arrays import EPS, Floats, Matrix
from cofactor.engine.loop import CONVERGED
from cofactor.engine.nonlinear import Adjustment, Linearisation, Model
from cofactor.engine.observations import Observations
from cofactor.engine.solution import Solution
from cofactor.errors import NotConvergedError, NotDeterminedError
from cofactor.linalg.small import inverse_root, unpack
from cofactor.linalg.threads import Workers
from cofactor.shapes.cloud import Cloud
from cofactor.shapes.descent import MAX_ITERATIONS, Descent, descend
from cofactor.shapes.fit import Fit, cloud_fit, conditions
from cofactor.shapes.model import Evidence, Shape, ShapeModel
from cofactor.shapes.pose import GROWTH, TURN, moved

_RESOLVED_FROM = 8  # times the resolution of the coordinates


def fit_shape(model: ShapeModel[Shape], points: Any, sigma: Any, cov: Any) -> Fit[Shape]:
    free = model.free
    with Workers() as workers:
        cloud = Cloud(points, sigma, cov, len(free), model.name, workers)
        blur = (_RESOLVED_FROM * cloud.resolution) ** 2
        if cloud.spreads[1] <= blur:
            where = "coincide" if cloud.spreads[0] <= blur else "lie on one line"
            what = list(model.fields)[-1]
            raise NotDeterminedError(
                f"the {model.name}'s {what} is not determined: the points {where}"
            )
        sums = functools.partial(cloud.sums, model.passes, workers=workers)
        ends = [descend(sums, free, cloud.count, pose) for pose in model.start(cloud)]
        end = min(ends, key=lambda e: e.omega * (1 + 1e-9 * e.status) if e.omega >= 0 else np.inf)

        dof, weight = cloud.count - len(free), float(end.sums[-1])
        N = unpack(end.sums, len(free) + 1)[:-1, :-1]
        # A turn about which the points have no lever is undetermined, however N is scaled.
        idle = [
            k
            for k, m in enumerate(free.tolist())
            if TURN <= m < GROWTH and N[k, k] <= blur * weight
        ]
        root = inverse_root(end.sums, len(free))
        regular = not idle and bool(np.isfinite(root[0, -1]))
        rounding = blur * weight / cloud.count
        variance = max(end.omega / dof, rounding) if dof else rounding
        cofactor = root @ root.T if regular else None
        evidence = Evidence(
            cloud, end.pose, end.omega, dof, variance, weight, cofactor, lambda pose: sums(pose)[-2]
        )
        doubt = model.doubt(evidence) or (
            None if regular else _loose(model, cloud, end.pose, N, idle)
        )
    if doubt:
        raise NotDeterminedError(f"the {model.name}'s {doubt}")
    if end.status != CONVERGED:
        raise NotConvergedError(
            f"the fit did not converge in {end.iterations} iterations; the points may be far from "
            f"any {model.name}"
        )
    if cloud.errors.exact is not None:
        end, root, dof = _through_exact_points(model, cloud, end)
    return cloud_fit(model, cloud, end, root, dof)


def _loose(model: ShapeModel[Any], cloud: Cloud, pose: Floats, N: Floats, idle: list[int]) -> str:
    """Name the field that moves most in the direction that singular normal equations leave open."""
    if not np.isfinite(N).all():
        return "position is not determined: the distances of the points overflow"
    scale = np.maximum(N.diagonal(), EPS**4) ** -0.5
    null = (
        np.eye(len(N))[idle[0]]
        if idle
        else scale * np.linalg.eigh(N * np.outer(scale, scale))[1][:, 0]
    )
    with np.errstate(all="ignore"):
        change = model.split(model.describe(cloud, pose)[1] @ null)
    angular = {"direction", "normal"}
    name = max(
        change, key=lambda n: np.linalg.norm(change[n]) * (10 * cloud.unit if n in angular else 1)
    )
    return f"{name} is not determined: the points fit as well for other values"


class _Exact(Model):
    """A fit with exact points, whose conditions are constraints and need the general step."""

    def __init__(self, model: ShapeModel[Any], cloud: Cloud, pose: Floats) -> None:
        self._model, self._cloud, self._pose = model, cloud, pose

    def linearise(self, x: Floats, carried: Any) -> Linearisation | None:
        free = self._model.free
        table = self._cloud.table(self._model.passes, moved(self._pose, free, x), len(free))
        return _Rows(table, self._cloud.resolution) if np.isfinite(table).all() else None

    def name(self, row: int) -> str:
        return f"points[{row}]"


class _Rows(Linearisation):
    def __init__(self, table: Floats, resolution: float) -> None:
        self._A, self.l, self.cov = conditions(table)
        self._resolution = resolution

    def design(self) -> tuple[Matrix, float]:
        return self._A, 0.0

    def magnitudes(self) -> Floats:
        return np.full(len(self.l), 4 * self._resolution / EPS)

    def observations(self, solution: Solution) -> Observations:
        return Observations(self.l.shape, self.cov, solution)


def _through_exact_points(
    model: ShapeModel[Any], cloud: Cloud, end: Descent
) -> tuple[Descent, Floats, int]:
    """Go from the fit in which exact points are merely heavy to the one through them."""
    start = np.zeros(len(model.free))
    result = Adjustment(_Exact(model, cloud, end.pose), start, None, None).run(MAX_ITERATIONS)
    end = end._replace(
        pose=moved(end.pose, model.free, result.x),
        omega=result.omega,
        iterations=end.iterations + result.iterations,
    )
    values, vectors = np.linalg.eigh(result.cofactor.toarray())
    return end, vectors * np.sqrt(np.maximum(values, 0.0)), result.dof
