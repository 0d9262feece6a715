"""The straight line, in the plane and in space."""

from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, finite_array
from cofactor.compiled.jit import inline, kernel
from cofactor.engine.robust.groups import by_conditions
from cofactor.errors import InputError
from cofactor.shapes.data.sources import as_source
from cofactor.shapes.diagnostics import DegeneracyChecks, FitDiagnostics, alike
from cofactor.shapes.fitting import FitOptions, fit_shape, has_options
from cofactor.shapes.geometry.fields import (
    HERE,
    X,
    Y,
    Z,
    centroid_in,
    put_direction,
    put_place,
    world,
)
from cofactor.shapes.geometry.pose import POSE, SHIFT, TURN, Triple, set_pose
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.model import ANGLE, ShapeModel, angle_of
from cofactor.shapes.primitives.correlated_line import ROUND_FROM, SCATTERED, adjust_line
from cofactor.shapes.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Line:
    """A straight line.

    Attributes
    ----------
    point : the point of the line that is nearest to the centroid of the points. Its standard
        deviations describe the position of the line there, so they lie across the line.
    direction : the unit vector along the line that does not point down; in the plane, not to −x
    """

    point: Floats
    direction: Floats


@dataclass(frozen=True, eq=False)
class Line2D(Line):
    """A line in the plane, y = intercept + slope · x. For a vertical line, neither is finite.

    Attributes
    ----------
    angle : that of `direction`, from +x towards +y, in radians
    """

    angle: float = field(metadata=ANGLE)
    slope: float
    intercept: float


def fit_line(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Any]:
    """Fit a straight line to points with errors in all coordinates. No direction is special.

    Parameters
    ----------
    points : (n, 2) or (n, 3) array, with n ≥ 2. The fit's shape is a `Line2D` or a `Line`.
    sigma : standard deviations: one for all, one a point, one an axis, or shaped like `points`.
        A zero marks an exact coordinate.
    cov : instead, a covariance a point (n, k, k), one (k, k) for all, or one over all coordinates
        point by point (n k, n k): dense, sparse, or a `stochastic` type. It may be singular.
    options : as for `fit_cylinder`. With any of them, the points must be independent.

    Raises
    ------
    InputError : for malformed input, with the place
    NotDeterminedError : if the points coincide, or scatter alike in all directions

    Examples
    --------
    >>> import cofactor as cf
    >>> line = cf.fit_line([[0.1, 1.0], [0.9, 3.1], [2.0, 4.9], [3.1, 7.0]], sigma=0.1).shape
    >>> round(line.intercept, 3), round(line.slope, 3)
    (1.01, 1.961)
    """
    source = as_source(points)
    model = MODELS[source.dimension]
    if source.array is None or has_options(options):
        return fit_shape(model, source, sigma, cov, options)
    table = finite_array(source.array, "points")
    if len(table) < 2:
        raise InputError(f"a line needs at least 2 points, but there are {len(table)}")
    result, x, J = adjust_line(table, sigma, cov)
    weighted = sigma is not None or cov is not None
    return _LineFit(result.mapped(x, J)._replace(weighted=weighted), model, as_source(table))


class _LineFit(Fit[Any]):
    def _point_misses(self) -> Floats:
        return by_conditions(self._model.rows)(self._adjusted, 1.0)

    def _distances(self, points: Floats, at: Any) -> Floats:
        point, direction = (np.append(part, 0.0)[:3] for part in np.split(self.x, 2))
        turned = np.cross(direction, points - point)
        return turned[:, 2] if len(self.x) == 4 else np.linalg.norm(turned, axis=1)


@inline
def _in_plane(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    return (1.0, x, y), Y


@inline
def _sideways(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    return (1.0, 0.0, 0.0, x, y), Y


@inline
def _upwards(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    return (0.0, 1.0, -x, 0.0, z), Z


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The line is the local x."""
    poses = np.empty((2, POSE))
    set_pose(poses[0], Y, Z, HERE, HERE)
    set_pose(poses[1], X, Z, HERE, HERE)
    return poses[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    k = len(x) // 2
    put_place(frame, pose, (centroid_in(frame, pose)[0], 0.0, 0.0), (0.0, 1.0, 1.0), x[:k], J)
    put_direction(frame, pose, X, 0.0, x[k:], J[k:])


class _Straight(ShapeModel[Line]):
    name, thin, flat = "line", 0, True

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        first, second = diagnostics.spreads.T[:2]
        yield (second > ROUND_FROM * first) & alike(second, first, diagnostics.dof), SCATTERED

    def surface_coordinates(self, shape: Line, points: Floats) -> dict[str, Floats]:
        return {"along": (points[:, : self.dimension] - shape.point) @ shape.direction}


class _InSpace(_Straight):
    kind, rows = Line, 2
    free = np.array([SHIFT + 1, SHIFT + 2, TURN + 1, TURN + 2])
    fields = MappingProxyType({"point": 3, "direction": 3})
    kernels = compile_shape("line3", len(free), _sideways, _guess, _describe, second=_upwards)

    def outward(self, frame: Floats, pose: Floats) -> float:
        return 0.0


class _InPlane(_Straight):
    kind, dimension = Line2D, 2
    free = np.array([SHIFT + 1, TURN + 2])
    fields = MappingProxyType({"point": 2, "direction": 2})
    kernels = compile_shape("line2", len(free), _in_plane, _guess, _describe)

    def outward(self, frame: Floats, pose: Floats) -> float:
        dx, dy = self.describe(frame, pose)[0][2:]
        return np.sign(np.dot(world(frame, pose, Y)[:2], (-dy, dx)))

    def derived(self, fields: dict[str, Any]) -> dict[str, Any]:
        (px, py), (dx, dy) = (np.moveaxis(fields[name], -1, 0) for name in self.fields)
        upright = np.abs(dx.real) <= 1e-14
        slope = np.where(upright, np.inf, dy / dx)
        intercept = np.where(upright, np.nan, py - dy / dx * px)
        return {"angle": angle_of(dy, dx), "slope": slope, "intercept": intercept}

    def derived_deviations(self, x: Floats, covariance: Floats) -> dict[str, Any]:
        found, upright = super().derived_deviations(x, covariance), np.abs(x[..., 2]) <= 1e-14
        return found | {k: np.where(upright, np.inf, found[k]) for k in ("slope", "intercept")}


MODELS: dict[int, ShapeModel[Line]] = {2: _InPlane(), 3: _InSpace()}
