"""The torus.

Its origin is the centre, and its axis is the local z. Its sizes are the major radius R, of the
tube's centre line, and the minor radius r, of the tube.
"""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.linalg.dense.packed import diagonalise, least_squares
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
    write_length,
    write_point,
)
from cofactor.shapes.geometry.pose import (
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    X_ROW,
    Y_ROW,
    Z_ROW,
    Triple,
    cross,
    not_parallel_to,
    row_of,
    set_pose,
    triple_at,
)
from cofactor.shapes.geometry.surface_coordinates import cylindrical
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.primitives.curved import centre_of
from cofactor.shapes.primitives.cylinder import guess_cylinders
from cofactor.shapes.primitives.revolution import (
    polar,
    profile,
    taubin_circle,
)
from cofactor.shapes.results.fit import Fit

# Where each kind of start ends: about the three axes of the algebraic fit, about the principal
# axes, and from a cylinder that is bent to each of eight sides, first tightly and then widely.
_ALGEBRAIC_END = 3
_PRINCIPAL_END = 6
_SIDES = 8
_TIGHT_END = _PRINCIPAL_END + _SIDES
_WIDE_END = _TIGHT_END + _SIDES
# R / r of those bends: that of a short elbow of pipe, and that of a sweeping one.
_TIGHT_BEND = 2.0
_WIDE_BEND = 6.0


@dataclass(frozen=True, eq=False)
class Torus:
    """A torus, such as the bend of a pipe.

    Attributes
    ----------
    direction : (3,) the unit vector along the axis that does not point down
    major_radius, minor_radius : that of the tube's centre line, and that of the tube
    """

    center: Floats
    direction: Floats
    major_radius: float
    minor_radius: float


def fit_torus(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Torus]:
    """Fit a torus to at least seven points. Arguments and errors are those of `fit_cylinder`."""
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = √((ρ − R)² + z²) − r, where ρ = √(x² + y²).

    The Jacobian's columns are −∂d by the shifts along x, y and z, the turns about x and y, R, and
    r. In the plane through the axis and the point, the normal is (n_ρ, n_z), and the lever of the
    turns is z n_ρ − ρ n_z.
    """
    major_radius, minor_radius, _ = sizes
    rho, cos, sin = polar(x, y)
    from_centre_line, n_rho, n_z = polar(rho - major_radius, z)
    lever = z * n_rho - rho * n_z
    n = cos * n_rho, sin * n_rho, n_z
    d_shift_x, d_shift_y, d_shift_z = n
    d_turn_x = -sin * lever
    d_turn_y = cos * lever
    d_major = n_rho
    d_minor = 1.0
    d = from_centre_line - minor_radius
    return (d_shift_x, d_shift_y, d_shift_z, d_turn_x, d_turn_y, d_major, d_minor, d), n


@inline
def _chart(x: float, y: float, z: float, sizes: Triple) -> tuple[float, float]:
    """About the axis, and about the tube."""
    return turn(x, y), turn(np.sqrt(x * x + y * y) - sizes[0], z)


@kernel
def _guess(points: Floats, weights: Floats, most: int) -> Floats:
    """The best torus about each of several axes.

    Those are the axes of the algebraic quartic (see `_algebraic_axes`), the principal axes through
    the centre of Taubin's circle, and axes about which the best cylinder is bent.
    """
    centre, axes = _algebraic_axes(points, weights)
    # A literal 1 would be a type of its own to Numba, which would compile the kernel again.
    cylinder = guess_cylinders(points, weights, min(most, 1))[0]
    poses = np.empty((min(most, _WIDE_END), POSE))
    for k in range(len(poses)):
        if k < _ALGEBRAIC_END:
            axis = row_of(axes, _ALGEBRAIC_END - 1 - k)
            point = centre
        elif k < _PRINCIPAL_END:
            axis = unit_vector(_PRINCIPAL_END - 1 - k)
            point, _ = taubin_circle(points, weights, axis)
        else:
            bend = _TIGHT_BEND if k < _TIGHT_END else _WIDE_BEND
            axis, point = _bending_axis(cylinder, k * 2 * np.pi / _SIDES, bend)
        _pose_about(points, weights, axis, point, poses[k])
    return poses


@routine
def _algebraic_axes(points: Floats, weights: Floats) -> tuple[Triple, Floats]:
    """The centre of an algebraic fit, and three axes as rows, of which the last is the likeliest.

    A torus with the centre c and the axis u is the quartic

        (|p − c|² + R² − r²)² = 4 R² (|p − c|² − (u · (p − c))²).

    Multiplied out, that is |p|⁴ = 4 |p|² c · p + pᵀ A p + b · p + e, which is fitted by linear
    regression. A + 4 c cᵀ is a multiple of I less 4 R² u uᵀ, so u is the eigenvector of its least
    eigenvalue.
    """
    table = np.empty((len(points), 14))
    for i in range(len(points)):
        x, y, z = row_of(points, i)
        s = x * x + y * y + z * z
        terms = s * x, s * y, s * z, x * y, x * z, y * z, x * x, y * y, z * z, x, y, z, 1.0, s * s
        for k in range(len(terms)):
            table[i, k] = terms[k]
    coefficients, _ = least_squares(table, weights)
    sx, sy, sz, xy, xz, yz, xx, yy, zz = coefficients[:9]
    centre = sx / 4, sy / 4, sz / 4
    A = (xx, xy / 2, xz / 2), (xy / 2, yy, yz / 2), (xz / 2, yz / 2, zz)
    matrix = np.empty((3, 3))
    for j in range(3):
        for k in range(3):
            matrix[j, k] = A[j][k] + 4 * centre[j] * centre[k]
    return centre, diagonalise(matrix)


@routine
def _bending_axis(cylinder: Floats, angle: float, bend: float) -> tuple[Triple, Triple]:
    """The direction and a point of an axis about which a cylinder, given by its pose, is bent.

    It is perpendicular to the cylinder's axis, `bend` radii away on the side at this `angle`.
    """
    side = combined(ZERO, np.cos(angle), triple_at(cylinder, X_ROW))
    side = combined(side, np.sin(angle), triple_at(cylinder, Z_ROW))
    major_radius = abs(1 / cylinder[SIZES]) * bend
    direction = cross(side, triple_at(cylinder, Y_ROW))
    return direction, combined(centre_of(cylinder), major_radius, side)


@routine
def _pose_about(points: Floats, weights: Floats, axis: Triple, point: Triple, pose: Floats) -> None:
    """Write the pose of the torus whose tube is Taubin's (1991) circle through the `profile`."""
    rows, (mean_radius, mean_height, _) = profile(points, weights, axis, point)
    (tube_rho, tube_height, _), minor_radius = taubin_circle(rows, weights, Z)
    origin = combined(point, mean_height + tube_height, axis)
    sizes = mean_radius + tube_rho, minor_radius, 0.0
    set_pose(pose, not_parallel_to(axis), axis, origin, sizes)


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write the centre into x[0:3], the axis into x[3:6], R into x[6], and r into x[7]."""
    write_point(frame, pose, ZERO, ALL_AXES, x[:3], J)
    write_direction(frame, pose, Z, NOT_DOWN, x[3:6], J[3:])
    for k in range(2):
        write_length(frame, pose, k, x[6 + k :], J[6 + k :])


class _Model(ShapeModel[Torus]):
    """The model of a torus."""

    name = "torus"
    kind = Torus
    size_powers = 1.0, 1.0, 0.0
    closed = 2
    # A short bend of pipe is close to the belt of a sphere, so all starts are tried.
    accept_start_below = 0.0
    free = np.array([SHIFT, SHIFT + 1, SHIFT + 2, TURN, TURN + 1, SIZE_STEP, SIZE_STEP + 1])
    fields = MappingProxyType({"center": 3, "direction": 3, "major_radius": 1, "minor_radius": 1})
    kernels = compile_shape(name, len(free), _distance, _guess, _describe, _chart)

    def degeneracy_checks(self, diagnostics: FitDiagnostics) -> DegeneracyChecks:
        """Check for flat points, for radii that are not significant, and for a negative R."""
        yield curvature_insignificant(diagnostics, self.last_spread_axis, "minor_radius")
        yield size_insignificant(diagnostics, 0, "major_radius")
        yield size_insignificant(diagnostics, 1, "minor_radius")
        yield diagnostics.size(0) < 0, "major_radius is not determined: the best fit is a spindle"

    def surface_coordinates(self, shape: Torus, points: Floats) -> dict[str, Floats]:
        """The angle about the axis, and that about the tube from its outer equator."""
        around, radial, along = cylindrical(points, shape.center, shape.direction)
        return {"around": around, "tube": np.arctan2(along, radial - shape.major_radius)}


MODELS = {3: _Model()}
