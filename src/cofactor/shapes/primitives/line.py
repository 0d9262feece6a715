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
from cofactor.shapes.diagnostics import DegeneracyChecks, FitDiagnostics
from cofactor.shapes.fitting import FitOptions, fit_shape, has_options, source_for
from cofactor.shapes.geometry.charts import flat_chart
from cofactor.shapes.geometry.fields import (
    NOT_DOWN,
    ZERO,
    X,
    Y,
    Z,
    centroid_in,
    to_caller_axes,
    write_direction,
    write_point,
)
from cofactor.shapes.geometry.pose import POSE, SHIFT, TURN, Triple, set_pose
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.model import ANGLE, Fields, ShapeModel, angle_of
from cofactor.shapes.primitives.correlated_line import SCATTERED, adjust_line, scatter_alike
from cofactor.shapes.results.fit import Fit
from cofactor.shapes.results.quality import Inspection

# The x of a unit direction. Up to some fifty roundings, a slope from it would have no right digit.
_VERTICAL_UP_TO = 1e-14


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
    source = source_for(points, sigma, cov, options)
    model = MODELS[source.dimension]
    if source.array is None or has_options(options):
        return fit_shape(model, source, sigma, cov, options)
    table = finite_array(source.array, "points")
    if len(table) < 2:
        raise InputError(f"a line needs at least 2 points, but there are {len(table)}")
    return _LineFit(adjust_line(table, sigma, cov), model, as_source(table))


class _LineFit(Fit[Any]):
    """A line that was adjusted as errors in variables, which allows any covariance."""

    def _inspect(self) -> Inspection:
        """That of the line with equal weights, since a covariance may link the patches."""
        plain = fit_shape(self._model, self._source, None, None, {})
        quality, excess = plain._inspection
        distances = np.abs(self.distances)
        quality = quality._replace(
            rms_deviation=float(np.sqrt(np.mean(distances**2))),
            max_deviation=float(distances.max()),
        )
        formal = (
            plain.sigma0**2 * plain.cofactor.toarray() - self.sigma0**2 * self.cofactor.toarray()
        )
        return Inspection(quality, excess + formal)

    def _distances(self) -> Floats:
        point, direction = np.split(self.x, 2)
        offsets = self._observed() - point
        if self._model.dimension == 2:
            return direction[0] * offsets[:, 1] - direction[1] * offsets[:, 0]
        return np.linalg.norm(np.cross(direction, offsets), axis=1)

    def _standardised_residuals(self) -> Floats:
        return by_conditions(self._model.rows)(self._adjusted, 1.0)


# The line is the local x axis: in the plane y = 0, and in space also z = 0.


@inline
def _in_plane(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = y. The Jacobian's columns are the shift along y and the turn about z."""
    d_shift_y = 1.0
    d_turn_z = x
    return (d_shift_y, d_turn_z, y), Y


@inline
def _sideways(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = y. The columns are the shifts along y and z, and the turns about them."""
    d_shift_y = 1.0
    d_turn_z = x
    return (d_shift_y, 0.0, 0.0, d_turn_z, y), Y


@inline
def _upwards(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = z, with the same columns."""
    d_shift_z = 1.0
    d_turn_y = -x
    return (0.0, d_shift_z, d_turn_y, 0.0, z), Z


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The line along the first principal axis, and then that along the second."""
    poses = np.empty((2, POSE))
    set_pose(poses[0], Y, Z, ZERO, ZERO)
    set_pose(poses[1], X, Z, ZERO, ZERO)
    return poses[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the point nearest to the centroid into the first half of x, and the direction after."""
    dimension = len(x) // 2
    along, _, _ = centroid_in(frame, pose)
    across_only = 0.0, 1.0, 1.0
    write_point(frame, pose, (along, 0.0, 0.0), across_only, x[:dimension], J)
    write_direction(frame, pose, X, NOT_DOWN, x[dimension:], J[dimension:])


class _Straight(ShapeModel[Line]):
    """What the models of a line in the plane and in space share."""

    name = "line"
    last_spread_axis = 0
    flat = True
    closed = 0

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """The points must spread more along the line than across it."""
        along = diagnostics.spreads[..., 0]
        across = diagnostics.spreads[..., 1]
        yield scatter_alike(along, across, diagnostics.dof), SCATTERED

    def surface_coordinates(self, shape: Line, points: Floats) -> dict[str, Floats]:
        """The distance along the line from its `point`."""
        return {"along": (points[:, : self.dimension] - shape.point) @ shape.direction}


class _InSpace(_Straight):
    """The model of a line in space."""

    kind = Line
    rows = 2
    free = np.array([SHIFT + 1, SHIFT + 2, TURN + 1, TURN + 2])
    fields = MappingProxyType({"point": 3, "direction": 3})
    kernels = compile_shape(
        "line3", len(free), _sideways, _guess, _describe, flat_chart, second=_upwards
    )

    def outward(self, frame: Floats, pose: Floats) -> float:
        """A line in space has no sides."""
        return 0.0


class _InPlane(_Straight):
    """The model of a line in the plane."""

    kind = Line2D
    dimension = 2
    free = np.array([SHIFT + 1, TURN + 2])
    fields = MappingProxyType({"point": 2, "direction": 2})
    kernels = compile_shape("line2", len(free), _in_plane, _guess, _describe, flat_chart)

    def outward(self, frame: Floats, pose: Floats) -> float:
        """Distances are positive on the left of `direction`."""
        x, _ = self.describe(frame, pose)
        dx, dy = self.split(x)["direction"]
        left = -dy, dx
        return np.sign(np.dot(to_caller_axes(frame, pose, Y)[:2], left))

    def derived(self, fields: Fields) -> Fields:
        """The angle, the slope and the intercept."""
        px, py = np.moveaxis(fields["point"], -1, 0)
        dx, dy = np.moveaxis(fields["direction"], -1, 0)
        vertical = np.abs(dx.real) <= _VERTICAL_UP_TO
        slope = np.where(vertical, np.inf, dy / dx)
        intercept = np.where(vertical, np.nan, py - dy / dx * px)
        return {"angle": angle_of(dy, dx), "slope": slope, "intercept": intercept}

    def derived_deviations(self, x: Floats, covariance: Floats) -> Fields:
        """Those of the slope and the intercept of a vertical line are infinite."""
        deviations = super().derived_deviations(x, covariance)
        vertical = np.abs(self.split(x)["direction"][..., 0]) <= _VERTICAL_UP_TO
        for name in "slope", "intercept":
            deviations[name] = np.where(vertical, np.inf, deviations[name])
        return deviations


MODELS: dict[int, ShapeModel[Line]] = {2: _InPlane(), 3: _InSpace()}
