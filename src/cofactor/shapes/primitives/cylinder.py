"""The cylinder.

Its axis is along the local y, its origin lies on the surface, and its size is the curvature (see
`curved`).
"""

from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined, keep_loops_plain, peek, use_widest_vectors
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.linalg.dense.packed import gram
from cofactor.shapes.fitting import FitOptions, fit_shape
from cofactor.shapes.geometry.fields import (
    NOT_DOWN,
    Y,
    centroid_in,
    write_direction,
    write_point,
)
from cofactor.shapes.geometry.pose import (
    POSE,
    SHIFT,
    SIZE_STEP,
    SIZES,
    TURN,
    Triple,
    cross,
    dot,
    row_of,
)
from cofactor.shapes.geometry.surface_coordinates import (
    around_and_along,
)
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.passes import Condition
from cofactor.shapes.kernels.tiles import (
    times_symmetric,
)
from cofactor.shapes.model import ANGLE, Fields, angle_of
from cofactor.shapes.primitives.curved import (
    Curved,
    curved_distance,
    project_circle,
    section_chart,
    taubin_pose,
    write_radius,
)
from cofactor.shapes.primitives.revolution import (
    DIRECTIONS,
    NEIGHBOUR_PENALTY,
)
from cofactor.shapes.results.fit import Fit

# The fewer the points, the more local minima there are, and the less it costs to try them. So
# beside the best direction and the three principal axes, a sample of m points gets
# _EXTRA_BUDGET // m further starts, which makes their cost about the same for any m, up to a limit.
_BASIC_STARTS = 4
_EXTRA_BUDGET = 480
_MAX_EXTRA_STARTS = 48
_NEIGHBOUR_FROM = np.cos(np.radians(20))  # takes in the ring of `DIRECTIONS` about one of them
# A misfit is kept positive, so that a penalty raises it. That of a failed fit is kept finite, so
# that it ranks ahead of a direction that was taken.
_LEAST_MISFIT = 1e-300
_FAILED = 1e300

_DIRECTIONS_X, _DIRECTIONS_Y, _DIRECTIONS_Z = DIRECTIONS.T.copy()  # contiguous, to vectorise
# The monomials of a point in `_misfits`: where (x, y, z), (xx, yy, zz) and (xy, xz, yz) start.
_LINEAR = 0
_SQUARES = 3
_PRODUCTS = 6
_MONOMIALS = 9

_ANY_AZIMUTH = np.pi / np.sqrt(3)  # the standard deviation of a uniform angle
# An azimuth so little below 0 is rounding, and is not wrapped round to 2π.
_AZIMUTH_ROUNDING = 1e-15

_Block = tuple[Triple, Triple, Triple]


@dataclass(frozen=True, eq=False)
class Cylinder:
    """A cylinder.

    Attributes
    ----------
    point : (3,) the point of the axis that is nearest to the centroid of the points. Its standard
        deviations describe the position of the axis there, so they lie across the axis.
    direction : (3,) the unit vector along the axis that does not point down
    tilt : the angle between `direction` and +z, in radians
    azimuth : where the axis leans to, from +x towards +y, in [0, 2π). It means little unless the
        tilt is several times its standard deviation.
    """

    point: Floats
    direction: Floats
    radius: float
    tilt: float = field(metadata=ANGLE)
    azimuth: float = field(metadata=ANGLE)


def fit_cylinder(
    points: Any, *, sigma: ArrayLike | None = None, cov: Any = None, **options: Unpack[FitOptions]
) -> Fit[Cylinder]:
    """Fit a cylinder to points with errors in all three coordinates. No start is needed.

    This is the Gauss-Helmert solution: the adjusted points lie on the cylinder, and vᵀ C⁻¹ v is
    least. With the same σ in all directions, that is the orthogonal-distance fit. Every point
    counts, unless the fit is `robust`.

    Parameters
    ----------
    points : (n, 3) array of any real type and layout, with n ≥ 5. Through just five points
        pass up to six cylinders, or none; the result is one of them. Larger than memory, it may
        be memory-mapped, a Dask array, or a function that gives chunks, as `stream_points` does.
    sigma : standard deviations: one for all, (n,) one a point, (3,) one an axis, or (n, 3).
        A zero marks an exact coordinate.
    cov : covariance matrices instead: (n, 3, 3), or one (3, 3) for all. They may be singular.
        With neither, the weights are 1, and `sigma0` is the scatter about the surface.
    scanner : a `Scanner`, for errors of range and angles and those that a whole scan shares
    scans : (n,) with a list of scanners, the place in it of each point's
    hold : fields that are known, such as ``{"radius": 0.05, "direction": (0, 0, 1)}``. NaN leaves
        a coordinate free. A held `point` is one that the axis or plane passes through.
    prior : fields that are known to within a standard deviation, as ``{"radius": (0.05, 1e-4)}``.
        That of a direction is an angle. It is weighed against the points, so give their errors too.
    bounds : the least and the greatest value of fields, as ``{"radius": (0.05, 0.5)}``, with None
        for an open end. A fit that ends on one warns, and names it in `on_bounds`.
    robust : True, a method's name or a `Robust`, to find the shape in clutter. `hold`, `prior` and
        `bounds` guide the search. A fit that hardly stands out warns, and is marked `doubtful`.
    progress : is called with the points done and their total, during each pass over them

    Raises
    ------
    InputError : for malformed input, with the place
    NotDeterminedError : if the points do not determine a field, as a flat floor does no radius;
        or if no shape stands out from the clutter
    NotConvergedError : if no minimum is reached

    Examples
    --------
    >>> import cofactor as cf
    >>> rng = np.random.default_rng(1)
    >>> angle, z = rng.uniform(0, 3, 500), rng.uniform(0, 2, 500)
    >>> pipe = np.c_[0.15 * np.cos(angle), 0.15 * np.sin(angle), z] + rng.normal(0, 0.002, (500, 3))
    >>> fit = cf.fit_cylinder(pipe)
    >>> print(f"{fit.shape.radius:.3f} ± {fit.shape_std.radius:.4f}")
    0.150 ± 0.0002
    """
    return fit_shape(MODELS[3], points, sigma, cov, options)


@inline
def _distance(x: float, y: float, z: float, sizes: Triple) -> Condition:
    """The distance d = (|(κ x, 1 + κ z)| − 1) / κ.

    The Jacobian's columns are −∂d by the shift along z, the turns about x, y and z, and κ. With the
    foot f in the cross-section, the normal is n = (κ f_x, 0, 1 + κ f_z). So the turns have
    p × n = (y n_z, −f_x, −y n_x), and ∂d/∂κ = (f_x² + f_z²) / 2.
    """
    d, (nx, _, nz), (foot_x, _, foot_z) = curved_distance(x, 0.0, z, sizes[0])
    d_curvature = -0.5 * (foot_x * foot_x + foot_z * foot_z)
    d_shift_z = nz
    d_turn_x = y * nz
    d_turn_y = -foot_x
    d_turn_z = -y * nx
    return (d_shift_z, d_turn_x, d_turn_y, d_turn_z, d_curvature, d), (nx, 0.0, nz)


@kernel
def guess_cylinders(points: Floats, weights: Floats, most: int) -> Floats:
    """Taubin's (1991) algebraic fit of a |q|² + b · q + c = 0, to the points q seen along an axis.

    The first axis is that of the `DIRECTIONS` with the least misfit. The principal axes follow, if
    there is room for all three, and then the next best directions that are apart from those before.
    """
    keep_loops_plain()
    misfits = _misfits(points, weights)
    extra = min(_EXTRA_BUDGET // len(points), _MAX_EXTRA_STARTS)
    count = min(most, _BASIC_STARTS + extra)
    poses = np.empty((count, POSE))
    for start in range(count):
        if 0 < start < _BASIC_STARTS <= count:
            best = start - 1  # `DIRECTIONS` begin with the principal axes.
        else:
            best = 0
            least = np.inf
            for k in range(len(misfits)):
                if peek(misfits, k) < least:
                    best = k
                    least = peek(misfits, k)
            if start + 1 < count:
                for k in range(len(misfits)):
                    if abs(dot(row_of(DIRECTIONS, best), row_of(DIRECTIONS, k))) > _NEIGHBOUR_FROM:
                        misfits[k] *= NEIGHBOUR_PENALTY
        taubin_pose(points, weights, row_of(DIRECTIONS, best), poses[start])
        misfits[best] = np.inf
    return poses


@routine
def _misfits(points: Floats, weights: Floats) -> Floats:
    """About the mean square distance from the best circle, as seen along each of the `DIRECTIONS`.

    Along a unit vector u, a point p is seen at q = p − (p · u) u. Write E for the weighted mean.
    The points (m, 3) have E p = 0. In the plane of the circle, let

        S = E q qᵀ,        s = E |q|² = tr S,        t = E |q|² q,        v = E |q|⁴ − s².

    The mean square of Taubin's fit (see `taubin_pose`) is the least root η of

        P(η) = det [[S − η I, t], [tᵀ, v − 4 s η]].

    The misfit is Newton's first step towards that from 0, which is close if the fit is good:

        −P(0) / P′(0) = (v det S − tᵀ adj(S) t) / (4 s det S + v s − |t|²).

    None of this needs a loop over the points for each direction. |q|² = |p|² − (p · u)² is linear
    in the monomials (xx, yy, zz) and (xy, xz, yz), so s, t and v follow from the points' moments up
    to the fourth order. Nor does it need axes in the plane: with C = E p pᵀ,

        det S = uᵀ adj(C) u,        tᵀ adj(S) t = (t × u)ᵀ C (t × u),        |t| = |t × u|,

    and t × u is the same for E |q|² p as for t.
    """
    use_widest_vectors()
    monomials = np.empty((_MONOMIALS, len(points)))
    for i in range(len(points)):
        x, y, z = row_of(points, i)
        monomials[0, i], monomials[1, i], monomials[2, i] = x, y, z
        monomials[3, i], monomials[4, i], monomials[5, i] = x * x, y * y, z * z
        monomials[6, i], monomials[7, i], monomials[8, i] = x * y, x * z, y * z
    moments = gram(monomials, weights)
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = _block(moments, _LINEAR, _LINEAR)
    linear_squares = _block(moments, _LINEAR, _SQUARES)
    linear_products = _block(moments, _LINEAR, _PRODUCTS)
    squares_squares = _block(moments, _SQUARES, _SQUARES)
    squares_products = _block(moments, _SQUARES, _PRODUCTS)
    products_products = _block(moments, _PRODUCTS, _PRODUCTS)
    C = xx, yy, zz
    C_off = xy, xz, yz
    adjugate = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    adjugate_off = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz

    misfits = np.empty(len(DIRECTIONS))
    for k in range(len(DIRECTIONS)):
        u = peek(_DIRECTIONS_X, k), peek(_DIRECTIONS_Y, k), peek(_DIRECTIONS_Z, k)
        ux, uy, uz = u
        # |q|² = a · (xx, yy, zz) + b · (xy, xz, yz)
        a = 1 - ux * ux, 1 - uy * uy, 1 - uz * uz
        b = -2 * ux * uy, -2 * ux * uz, -2 * uy * uz
        t_cross_u = cross(combined(_times(linear_squares, a), 1.0, _times(linear_products, b)), u)
        s = dot(a, C) + dot(b, C_off)
        det_S = dot(u, times_symmetric(adjugate, adjugate_off, u))
        v = dot(a, combined(_times(squares_squares, a), 2.0, _times(squares_products, b)))
        v += dot(b, _times(products_products, b)) - s * s
        P = v * det_S - dot(t_cross_u, times_symmetric(C, C_off, t_cross_u))
        misfit = P / (4 * s * det_S + v * s - dot(t_cross_u, t_cross_u))
        misfits[k] = max(misfit, _LEAST_MISFIT) if misfit < np.inf else _FAILED
    return misfits


@inline
def _block(moments: Floats, row: int, column: int) -> _Block:
    """The rows of the 3 × 3 block of `moments` (9, 9) that starts at this row and column."""
    first = _MONOMIALS * row + column
    second = first + _MONOMIALS
    third = second + _MONOMIALS
    return (
        (peek(moments, first), peek(moments, first + 1), peek(moments, first + 2)),
        (peek(moments, second), peek(moments, second + 1), peek(moments, second + 2)),
        (peek(moments, third), peek(moments, third + 1), peek(moments, third + 2)),
    )


@inline
def _times(block: _Block, v: Triple) -> Triple:
    """The product of a block and v."""
    return dot(block[0], v), dot(block[1], v), dot(block[2], v)


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    """Write a point of the axis into x[0:3], its direction into x[3:6], and the radius into x[6].

    The point is the foot of the centroid, and only its motion across the axis counts.
    """
    keep_loops_plain()
    _, along, _ = centroid_in(frame, pose)
    foot = 0.0, along, -1 / pose[SIZES]
    across_axis = 1.0, 0.0, 1.0
    write_point(frame, pose, foot, across_axis, x[:3], J)
    write_direction(frame, pose, Y, NOT_DOWN, x[3:6], J[3:])
    write_radius(frame, pose, x, J, 6)


class _Model(Curved[Cylinder]):
    """The model of a cylinder."""

    name = "cylinder"
    kind = Cylinder
    free = np.array([SHIFT + 2, TURN, TURN + 1, TURN + 2, SIZE_STEP])
    fields = MappingProxyType({"point": 3, "direction": 3, "radius": 1})
    kernels = compile_shape(
        name, len(free), _distance, guess_cylinders, _describe, section_chart, project_circle
    )

    def surface_coordinates(self, shape: Cylinder, points: Floats) -> dict[str, Floats]:
        """The angle about the axis, and the height along it from `point`."""
        return around_and_along(points, shape.point, shape.direction)

    def derived(self, fields: Fields) -> Fields:
        """The tilt and the azimuth of the axis."""
        x, y, z = (fields["direction"][..., k] for k in range(3))
        azimuth = angle_of(y, x)
        azimuth = azimuth + 2 * np.pi * (azimuth.real < -_AZIMUTH_ROUNDING)
        return {"tilt": angle_of(np.sqrt(x * x + y * y), z), "azimuth": azimuth}

    def derived_deviations(self, x: Floats, covariance: Floats) -> Fields:
        """The standard deviations of the angles, even for an upright axis, where they are singular.

        The direction's covariance is projected onto the unit vectors in which the tilt and the
        azimuth grow. The first gives the tilt's deviation. The second, over sin(tilt), gives the
        azimuth's, up to that of an azimuth that could be anything.
        """
        angles = self.derived(self.split(x))
        sin_tilt, cos_tilt = np.sin(angles["tilt"]), np.cos(angles["tilt"])
        sin, cos = np.sin(angles["azimuth"]), np.cos(angles["azimuth"])
        tangents = np.array([[cos_tilt * cos, cos_tilt * sin, -sin_tilt], [-sin, cos, 0 * sin]])
        of_direction = covariance[..., 3:6, 3:6]
        products = np.einsum("ki...,...ij->kj...", tangents, of_direction)
        tilt, sideways = np.sqrt(np.abs((products * tangents).sum(axis=1)))
        azimuth = np.minimum(sideways / np.abs(sin_tilt), _ANY_AZIMUTH)
        return {"tilt": tilt, "azimuth": np.where(sideways == 0, 0.0, azimuth)}


MODELS = {3: _Model()}
