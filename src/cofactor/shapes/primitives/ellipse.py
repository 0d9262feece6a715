"""The ellipse, in the plane and in space.

Its origin is the centre, and its sizes are the semi-axes a and b along the local x and y.
"""

from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline, kernel
from cofactor.shapes.data.sources import as_source
from cofactor.shapes.diagnostics import (
    DegeneracyChecks,
    FitDiagnostics,
    curvature_insignificant,
    size_insignificant,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.charts import turn
from cofactor.shapes.geometry.fields import (
    ALL_AXES,
    NOT_DOWN,
    ZERO,
    Z,
    unit_vector,
    write_direction,
    write_point,
)
from cofactor.shapes.geometry.pose import (
    SHIFT,
    SIZE_STEP,
    TURN,
    Triple,
)
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.model import ANGLE, Fields, ShapeModel, angle_of
from cofactor.shapes.primitives.quadrics import (
    ellipsoid_distance,
    guess_ellipsoids,
    symmetry_turns,
    write_semi_axes,
)
from cofactor.shapes.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Ellipse:
    """An ellipse in the plane.

    Attributes
    ----------
    semi_axes : (2,) the longer first
    direction : the unit vector along the longer axis, which does not point to −x
    angle : that of `direction`, from +x towards +y, in radians
    """

    center: Floats
    semi_axes: Floats
    direction: Floats
    angle: float = field(metadata=ANGLE)


@dataclass(frozen=True, eq=False)
class Ellipse3D:
    """An ellipse in space. Neither `direction` nor `normal` points down."""

    center: Floats
    semi_axes: Floats
    direction: Floats
    normal: Floats


def fit_ellipse(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Any]:
    """Fit an ellipse to at least five points (n, 2) or (n, 3), by their geometric distances.

    Arguments and errors are those of `fit_cylinder`.

    Examples
    --------
    >>> import cofactor as cf
    >>> t = np.linspace(0, 4, 20)
    >>> cf.fit_ellipse(np.c_[1 + 2 * np.cos(t), 3 * np.sin(t)]).shape.semi_axes.round(9)
    array([3., 2.])
    """
    source = as_source(points)
    return fit_shape(MODELS[source.dimension], source, sigma, cov, options)


@inline
def _ellipse_distance(x: float, y: float, sizes: Triple) -> tuple[float, Triple, Triple]:
    """`ellipsoid_distance` for the ellipse x²/a² + y²/b² = 1.

    The ellipsoid's third semi-axis is made the longest, so that the foot stays in the plane z = 0.
    """
    a, b, _ = sizes
    d, (nx, ny, _), d_semi_axes = ellipsoid_distance((x, y, 0.0), (a, b, abs(a) + abs(b)))
    return d, (nx, ny, 0.0), d_semi_axes


@inline
def _in_plane(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = n · (p − f) from the foot f on the ellipse x²/a² + y²/b² = 1.

    The Jacobian's columns are −∂d by the shifts along x and y, the turn about z, a, and b.
    """
    d, n, (d_a, d_b, _) = _ellipse_distance(x, y, sizes)
    d_shift_x, d_shift_y, _ = n
    d_turn_z = x * n[1] - y * n[0]
    return (d_shift_x, d_shift_y, d_turn_z, d_a, d_b, d), n


@inline
def _outwards(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = n · (p − f) from the cylinder x²/a² + y²/b² = 1 through an ellipse in space.

    The Jacobian's columns are −∂d by the three shifts, the three turns, a, and b. Here and in
    `_upwards`, those of the turns are f × n for the foot f on the ellipse. As for the circle in
    space, that leaves the gradient of the sum of squares exact.
    """
    d, n, (d_a, d_b, _) = _ellipse_distance(x, y, sizes)
    d_shift_x, d_shift_y, d_shift_z = n
    d_turn_x = d_turn_y = 0.0
    d_turn_z = x * n[1] - y * n[0]
    return (d_shift_x, d_shift_y, d_shift_z, d_turn_x, d_turn_y, d_turn_z, d_a, d_b, d), n


@inline
def _upwards(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = z from the plane of an ellipse in space, with the columns of `_outwards`."""
    outwards, n, _ = _ellipse_distance(x, y, sizes)
    d_shift_x, d_shift_y, d_shift_z = Z
    d_turn_x = y - outwards * n[1]  # f_y
    d_turn_y = outwards * n[0] - x  # −f_x
    d_turn_z = d_a = d_b = 0.0
    return (d_shift_x, d_shift_y, d_shift_z, d_turn_x, d_turn_y, d_turn_z, d_a, d_b, z), Z


@inline
def _chart(x: float, y: float, z: float, sizes: Triple) -> tuple[float, float]:
    """The eccentric anomaly."""
    return turn(x * sizes[1], y * sizes[0]), 0.0


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The starts of `guess_ellipsoids`, in the points' best plane.

    The first is the conic pᵀ M p + b · p + c = 0 with tr M = 2 (Gander, Golub and Strebel 1994).
    """
    return guess_ellipsoids(points, weights, 2)[:most]


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the centre, the two semi-axes, the longer one's direction, and in space the normal.

    They follow one another in x, which has 6 entries in the plane and 11 in space.
    """
    dimension = 2 if len(x) == 6 else 3
    semi_axes = dimension  # This and the next two are where a field starts.
    direction = semi_axes + 2
    normal = direction + dimension
    write_point(frame, pose, ZERO, ALL_AXES, x[:semi_axes], J)
    order = write_semi_axes(frame, pose, x[semi_axes:direction], J[semi_axes:])
    write_direction(
        frame, pose, unit_vector(order[0]), NOT_DOWN, x[direction:normal], J[direction:]
    )
    if dimension == 3:
        write_direction(frame, pose, Z, NOT_DOWN, x[normal:], J[normal:])


class _Model(ShapeModel[Ellipse | Ellipse3D]):
    """What the models of an ellipse in the plane and in space share."""

    name = "ellipse"
    last_spread_axis = 1
    size_powers = 1.0, 1.0, 0.0

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check for points that a line fits about as well, and for insignificant semi-axes."""
        yield curvature_insignificant(diagnostics, self.last_spread_axis, "semi_axes")
        for k in range(2):
            yield size_insignificant(diagnostics, k, "semi_axes")

    def symmetries(self, pose: Floats) -> list[int]:
        """The turn about the normal, if the ellipse is a circle."""
        return symmetry_turns(pose, 2)

    def surface_coordinates(self, shape: Ellipse | Ellipse3D, points: Floats) -> dict[str, Floats]:
        """The angle about the centre, from `direction`."""
        if isinstance(shape, Ellipse3D):
            major = shape.direction
            minor = np.cross(shape.normal, major)
            offsets = points - shape.center
        else:
            major = np.append(shape.direction, 0)
            minor = np.cross(Z, major)
            offsets = points - np.append(shape.center, 0)
        return {"around": np.arctan2(offsets @ minor, offsets @ major)}


class _InPlane(_Model):
    """The model of an ellipse in the plane."""

    kind = Ellipse
    dimension = 2
    free = np.array([SHIFT, SHIFT + 1, TURN + 2, SIZE_STEP, SIZE_STEP + 1])
    fields = MappingProxyType({"center": 2, "semi_axes": 2, "direction": 2})
    kernels = compile_shape("ellipse2", len(free), _in_plane, _guess, _describe, _chart)

    def derived(self, fields: Fields) -> Fields:
        """The angle of the longer axis."""
        return {"angle": angle_of(fields["direction"][..., 1], fields["direction"][..., 0])}


class _InSpace(_Model):
    """The model of an ellipse in space."""

    kind = Ellipse3D
    rows = 2
    free = np.arange(SIZE_STEP + 2)  # all motions but that of the third size
    fields = MappingProxyType({"center": 3, "semi_axes": 2, "direction": 3, "normal": 3})
    kernels = compile_shape(
        "ellipse3", len(free), _outwards, _guess, _describe, _chart, second=_upwards
    )


MODELS: dict[int, _Model] = {2: _InPlane(), 3: _InSpace()}
