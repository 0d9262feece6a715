"""The cylinder."""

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
from cofactor.shapes.geometry.fields import Y, centroid_in, put_direction, put_place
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
from cofactor.shapes.geometry.surface_coordinates import around_and_along
from cofactor.shapes.kernels.factory import compile_shape
from cofactor.shapes.kernels.tiles import times_symmetric
from cofactor.shapes.model import ANGLE, angle_of
from cofactor.shapes.primitives.curved import (
    Curved,
    algebraic_pose,
    curved_distance,
    project_circle,
    put_radius,
)
from cofactor.shapes.primitives.revolution import DIRECTIONS
from cofactor.shapes.results.fit import Fit

_APART = np.cos(np.radians(20))
_X, _Y, _Z = DIRECTIONS.T.copy()
_ANY_AZIMUTH = np.pi / np.sqrt(3)  # the standard deviation of a uniform angle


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
        That of a direction is an angle.
    robust : True, a method's name or a `Robust`, to find the shape in clutter. It needs three
        tenths of the points.
    progress : is called with the points done and their total, during each pass over them

    Raises
    ------
    InputError : for malformed input, with the place
    NotDeterminedError : if the points do not determine a field, as a flat floor does no radius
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
def _distance(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    d, n, foot = curved_distance(x, 0.0, z, sizes[0])
    bend = -0.5 * (foot[0] * foot[0] + foot[2] * foot[2])
    return (n[2], y * n[2], -foot[0], -y * n[0], bend, d), (n[0], 0.0, n[2])


@kernel
def guess_cylinders(points: Floats, weights: Floats, most: int) -> Floats:
    """Algebraic fits along the roundest direction, the principal axes, and the next roundest.

    The fewer the points, the more local minima there are, and the less it costs to try them.
    """
    keep_loops_plain()
    misfits = _misfits(points, weights)
    poses = np.empty((min(most, 4 + min(480 // len(points), 48)), POSE))
    for count in range(len(poses)):
        best, principal = count - 1, 1 <= count <= 3 < len(poses)
        if not principal:
            best, least = 0, np.inf
            for k in range(len(misfits)):
                if peek(misfits, k) < least:
                    best, least = k, peek(misfits, k)
            for k in range(len(misfits) if count + 1 < len(poses) else 0):
                if abs(dot(row_of(DIRECTIONS, best), row_of(DIRECTIONS, k))) > _APART:
                    misfits[k] *= 1e3
        algebraic_pose(points, weights, row_of(DIRECTIONS, best), poses[count])
        misfits[best] = np.inf
    return poses


@routine
def _misfits(points: Floats, weights: Floats) -> Floats:
    """About the mean square distance from the best circle, as seen along each direction.

    The moments of the points up to the fourth order make that cost nothing a point.
    """
    use_widest_vectors()
    terms, count = np.empty((9, len(points))), len(DIRECTIONS)
    for i in range(len(points)):
        x, y, z = row_of(points, i)
        terms[0, i], terms[1, i], terms[2, i] = x, y, z
        terms[3, i], terms[4, i], terms[5, i] = x * x, y * y, z * z
        terms[6, i], terms[7, i], terms[8, i] = x * y, x * z, y * z
    moments, misfits = gram(terms, weights), np.empty(count)
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = _block(moments, 0, 0)
    diagonal, off = (xx, yy, zz), (xy, xz, yz)
    third = _block(moments, 0, 3), _block(moments, 0, 6)
    fourth = _block(moments, 3, 3), _block(moments, 3, 6), _block(moments, 6, 6)
    adjugate = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    mixed = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    for i in range(count):
        # Taubin's matrix is [[S, m], [mᵀ, q]], with S the scatter in the plane of the circle.
        d = peek(_X, i), peek(_Y, i), peek(_Z, i)
        # |p⊥|² has these factors on xx, yy and zz, and on xy, xz and yz.
        a = 1 - d[0] * d[0], 1 - d[1] * d[1], 1 - d[2] * d[2]
        b = -2 * d[0] * d[1], -2 * d[0] * d[2], -2 * d[1] * d[2]
        across = cross(combined(_times(third[0], a), 1.0, _times(third[1], b)), d)
        mean, area = dot(a, diagonal) + dot(b, off), dot(d, times_symmetric(adjugate, mixed, d))
        q = dot(a, combined(_times(fourth[0], a), 2.0, _times(fourth[1], b)))
        q += dot(b, _times(fourth[2], b)) - mean * mean
        determinant = q * area - dot(across, times_symmetric(diagonal, off, across))
        misfit = determinant / (4 * mean * area + q * mean - dot(across, across))
        misfits[i] = max(misfit, 1e-300) if misfit < np.inf else 1e300
    return misfits


@inline
def _block(moments: Floats, i: int, j: int) -> tuple[Triple, Triple, Triple]:
    at = 9 * i + j
    return (
        (peek(moments, at), peek(moments, at + 1), peek(moments, at + 2)),
        (peek(moments, at + 9), peek(moments, at + 10), peek(moments, at + 11)),
        (peek(moments, at + 18), peek(moments, at + 19), peek(moments, at + 20)),
    )


@inline
def _times(block: tuple[Triple, Triple, Triple], v: Triple) -> Triple:
    return dot(block[0], v), dot(block[1], v), dot(block[2], v)


@kernel
def _describe(frame: Floats, pose: Floats, x: Floats, J: Floats) -> None:
    keep_loops_plain()
    foot = 0.0, centroid_in(frame, pose)[1], -1 / pose[SIZES]
    put_place(frame, pose, foot, (1.0, 0.0, 1.0), x[:3], J)
    put_direction(frame, pose, Y, 0.0, x[3:6], J[3:])
    put_radius(frame, pose, x, J, 6)


class _Model(Curved[Cylinder]):
    name, kind = "cylinder", Cylinder
    free = np.array([SHIFT + 2, TURN, TURN + 1, TURN + 2, SIZE_STEP])
    fields = MappingProxyType({"point": 3, "direction": 3, "radius": 1})
    kernels = compile_shape(name, len(free), _distance, guess_cylinders, _describe, project_circle)

    def surface_coordinates(self, shape: Cylinder, points: Floats) -> dict[str, Floats]:
        return around_and_along(shape, points)

    def derived(self, fields: dict[str, Any]) -> dict[str, Any]:
        x, y, z = (fields["direction"][..., k] for k in range(3))
        azimuth = angle_of(y, x)
        azimuth = azimuth + 2 * np.pi * (azimuth.real < -1e-15)
        return {"tilt": angle_of(np.sqrt(x * x + y * y), z), "azimuth": azimuth}

    def derived_deviations(self, x: Floats, covariance: Floats) -> dict[str, Any]:
        """These hold for an upright axis too, where the angles have no derivatives."""
        tilt, azimuth = self.derived(self.split(x)).values()
        sin, cos, upright = np.sin(azimuth), np.cos(azimuth), np.cos(tilt)
        sine, C = np.sin(tilt), covariance[..., 3:6, 3:6]
        turns = np.array([[upright * cos, upright * sin, -sine], [-sin, cos, 0 * sin]])
        along = np.einsum("ki...,...ij->kj...", turns, C)
        lean, swing = np.sqrt(np.abs((along * turns).sum(axis=1)))
        spin = np.where(swing == 0, 0.0, np.minimum(swing / np.abs(sine), _ANY_AZIMUTH))
        return {"tilt": lean, "azimuth": spin}


MODELS = {3: _Model()}
