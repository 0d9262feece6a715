"""The paraboloid of revolution.

It is z = c (x² + y²) / 2 in its local axes. Its one size is c, the curvature at the vertex.
"""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel
from cofactor.linalg.dense.packed import least_squares
from cofactor.shapes.diagnostics import (
    DegeneracyChecks,
    FitDiagnostics,
    curvature_insignificant,
    size_insignificant,
)
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.charts import turn
from cofactor.shapes.geometry.fields import ALL_AXES, ZERO, Z, unit_of, write_direction, write_point
from cofactor.shapes.geometry.pose import (
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Triple,
    cross,
    dot,
    not_parallel_to,
    row_of,
    set_pose,
    unit_perpendicular,
)
from cofactor.shapes.geometry.surface_coordinates import cylindrical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.model import Fields, ShapeModel
from cofactor.shapes.primitives.revolution import (
    axes_of_revolution,
    polar,
)
from cofactor.shapes.results.fit import Fit

# Newton's method converges quadratically, so a relative step this small leaves only rounding.
_CONVERGED_STEP = 1e-8
_MAX_NEWTON_STEPS = 60  # a safeguard; a point near the surface needs a few


@dataclass(frozen=True, eq=False)
class Paraboloid:
    """A paraboloid of revolution, such as a dish.

    Attributes
    ----------
    direction : (3,) the unit vector along the axis, from the `vertex` towards the `focus`
    """

    vertex: Floats
    direction: Floats
    focal_length: float
    focus: Floats


def fit_paraboloid(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Paraboloid]:
    """Fit a paraboloid to at least six points. Arguments and errors are those of `fit_cylinder`."""
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = (c q (ρ − q) − (z − c q² / 2)) / √(1 + c² q²), where ρ = √(x² + y²).

    The foot is q from the axis, and the normal there is (c q, −1) / √(1 + c² q²) in ρ and z. The
    Jacobian's columns are −∂d by the shifts along x, y and z, the turns about x and y, and c.
    """
    c = sizes[0]
    rho, cos, sin = polar(x, y)
    q = _foot_radius(rho, z, c)
    cos_slope = 1 / np.sqrt(1 + (c * q) ** 2)
    n = c * q * cos_slope * cos, c * q * cos_slope * sin, -cos_slope
    lever = cos_slope * (rho + c * q * z)
    d = cos_slope * ((rho - q) * c * q - (z - 0.5 * c * q * q))
    d_shift_x, d_shift_y, d_shift_z = n
    d_turn_x = -sin * lever
    d_turn_y = cos * lever
    d_curvature = -0.5 * q * q * cos_slope
    return (d_shift_x, d_shift_y, d_shift_z, d_turn_x, d_turn_y, d_curvature, d), n


@inline
def _foot_radius(rho: float, z: float, c: float) -> float:
    """The distance q from the axis of the foot of (ρ, z).

    It is the positive root of q (c² q² / 2 + 1 − c z) − ρ. That cubic is convex for q > 0, so
    Newton's method falls to the root from any start above it, such as the larger of ρ and the
    surface's radius at the height z.
    """
    q = max(rho, np.sqrt(2 * z / c)) if c * z > 0 else rho
    for _ in range(_MAX_NEWTON_STEPS):
        cubic = q * (0.5 * (c * q) ** 2 + 1 - c * z) - rho
        step = cubic / (1.5 * (c * q) ** 2 + 1 - c * z)
        q -= step
        if not abs(step) > _CONVERGED_STEP * q:  # NaN ends the loop too.
            break
    return q


@inline
def _chart(x: float, y: float, z: float, sizes: Triple) -> tuple[float, float]:
    """About the axis, and away from it."""
    return turn(x, y), np.sqrt(x * x + y * y)


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """An algebraic fit along the direction of each of the `axes_of_revolution`.

    With x and y across the direction and h along it, that is the linear regression

        h = h₀ + bx x + by y + a (x² + y²).

    So c = 2 a, and the vertex is at x = −bx / 2a, y = −by / 2a and h = h₀ − a (x² + y²).
    """
    directions, _ = axes_of_revolution(points, weights, most)
    poses = np.empty((len(directions), POSE))
    table = np.empty((len(points), 5))
    for k in range(len(directions)):
        axis = row_of(directions, k)
        u = unit_perpendicular(not_parallel_to(axis), axis)
        v = cross(axis, u)
        for i in range(len(points)):
            p = row_of(points, i)
            x, y, h = dot(p, u), dot(p, v), dot(p, axis)
            for j, term in enumerate((1.0, x, y, x * x + y * y, h)):
                table[i, j] = term
        (h0, bx, by, a), _ = least_squares(table, weights)
        x, y = -bx / (2 * a), -by / (2 * a)
        h = h0 - a * (x * x + y * y)
        vertex = combined(combined(combined(ZERO, x, u), y, v), h, axis)
        set_pose(poses[k], v, axis, vertex, (2 * a, 0.0, 0.0))
    return poses


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the vertex into x[0:3], the axis into x[3:6], and the focal length into x[6].

    The focal length is 1 / 2|c|.
    """
    c = pose[SIZES]
    write_point(frame, pose, ZERO, ALL_AXES, x[:3], J)
    write_direction(frame, pose, Z, np.copysign(1.0, c), x[3:6], J[3:])
    focal_length = unit_of(frame) / (2 * abs(c))
    x[6] = focal_length
    J[6, SIZE_STEP] = -focal_length / c


class _Model(ShapeModel[Paraboloid]):
    """The model of a paraboloid."""

    name = "paraboloid"
    kind = Paraboloid
    size_powers = -1.0, 0.0, 0.0
    free = np.array([SHIFT, SHIFT + 1, SHIFT + 2, TURN, TURN + 1, SIZE_STEP])
    fields = MappingProxyType({"vertex": 3, "direction": 3, "focal_length": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe, _chart)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check for flat points, and for a curvature that is not significant."""
        yield curvature_insignificant(diagnostics, self.last_spread_axis, "focal_length")
        yield size_insignificant(diagnostics, 0, "focal_length", is_curvature=True)

    def outward(self, frame: Floats, pose: Floats) -> float:
        """The distance grows away from the focus's side if c is positive."""
        return np.sign(pose[SIZES])

    def derived(self, fields: Fields) -> Fields:
        """The focus."""
        length = np.asarray(fields["focal_length"])
        return {"focus": fields["vertex"] + length[..., None] * fields["direction"]}

    def surface_coordinates(self, shape: Paraboloid, points: Floats) -> dict[str, Floats]:
        """The angle about the axis, and the distance from it."""
        around, radial, _ = cylindrical(points, shape.vertex, shape.direction)
        return {"around": around, "radial": radial}


MODELS = {3: _Model()}
