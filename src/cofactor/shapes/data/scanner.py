"""The errors of a terrestrial laser scanner: those of each point, and those that a scan shares."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, finite_array
from cofactor.compiled.jit import inline, kernel
from cofactor.errors import InputError
from cofactor.shapes.geometry.pose import Triple, row_of


class Polar(NamedTuple):
    """A scanner's position and the precision of its polar observations, as kernels take them."""

    x: float
    y: float
    z: float
    sigma_range: float
    sigma_per_range: float
    sigma_horizontal: float
    sigma_vertical: float


POLAR = len(Polar._fields)

# The errors that all points of a scan share: three shifts, three turns and the range offset.
_SHIFTS = slice(0, 3)
_TURNS = slice(3, 6)
_RANGE_OFFSET = 6
SHARED = 7

_PPM = 1e-6
# The cosine of an incidence of 84°. Without a floor, a grazing ray would have no weight at all.
_LEAST_COSINE = 0.1
# Keeps the direction of a point at the scanner itself from being 0 / 0.
_LEAST_RANGE = 1e-300
# Gives a point on the scanner's vertical an azimuth, and is lost in rounding anywhere else.
_NUDGE = 1e-30

# The shapes that a field of `Scanner` may have, if it is not just one number.
_SHAPES: dict[str, list[tuple[int, ...]]] = {
    "position": [(3,)],
    "sigma_position": [(), (3,)],
    "sigma_rotation": [(), (3,)],
}


@dataclass(frozen=True, eq=False)
class Scanner:
    """A levelled scanner at `position`, in the points' coordinates. Angles are in radians.

    Parameters
    ----------
    sigma_range, range_ppm : a range has the standard deviation sigma_range + ppm · 10⁻⁶ · range
    sigma_horizontal, sigma_vertical : those of the two angles. If all four are left out, the fit's
        `sigma` or `cov` describe each point.
    incidence : divide the range's standard deviation by the cosine of the angle of incidence, but
        by no less than 0.1
    sigma_position, sigma_rotation : those of the scan's registration, along and about x, y and z
        through `position`; one number or three
    sigma_range_offset : that of an error which all ranges of the scan have
    """

    position: Any
    _: dataclasses.KW_ONLY
    sigma_range: float = 0.0
    range_ppm: float = 0.0
    sigma_horizontal: float = 0.0
    sigma_vertical: float = 0.0
    incidence: bool = False
    sigma_position: Any = 0.0
    sigma_rotation: Any = 0.0
    sigma_range_offset: float = 0.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name = field.name
            value = finite_array(getattr(self, name), name)
            if value.shape not in _SHAPES.get(name, [()]):
                raise InputError(f"the scanner's {name} cannot have the shape {value.shape}")
            if name != "position" and (value < 0).any():
                raise InputError(f"the scanner's {name} is negative")
            object.__setattr__(self, name, value if value.ndim else value.item())
        parts = self.sigma_range + self.range_ppm, self.sigma_horizontal, self.sigma_vertical
        if (any(parts) or self.incidence) and not all(parts):
            raise InputError("give all of sigma_range, sigma_horizontal and sigma_vertical")

    @property
    def _polar(self) -> Floats:
        """The fields of `Polar` as an array."""
        ranges = self.sigma_range, _PPM * self.range_ppm
        return np.r_[self.position, ranges, self.sigma_horizontal, self.sigma_vertical]

    @property
    def _shared(self) -> Floats:
        """The standard deviations of the `SHARED` errors."""
        shifts = np.broadcast_to(self.sigma_position, 3)
        turns = np.broadcast_to(self.sigma_rotation, 3)
        return np.r_[shifts, turns, self.sigma_range_offset]

    def _shifts(self, points: Floats, standardised: Floats) -> Floats:
        """How shared errors, given in their standard deviations, move the points (n, 3).

        A shift t, a turn ω and a range offset e move the end of the ray r by t + ω × r + e r / |r|.
        """
        errors = self._shared * standardised
        rays = points - self.position
        along_rays = errors[_RANGE_OFFSET] * _directions(rays)
        return errors[_SHIFTS] + np.cross(errors[_TURNS], rays) + along_rays

    def _shared_jacobian(self, points: Floats, normals: Floats) -> Floats:
        """The Jacobian (n, SHARED) of those shifts along `normals`, by the standardised errors."""
        rays = points - self.position
        along_rays = np.einsum("ni,ni->n", normals, _directions(rays))
        return np.column_stack([normals, np.cross(rays, normals), along_rays]) * self._shared

    def _blocks(self, points: Floats, normals: Floats | None) -> Floats:
        """The covariances (n, 3, 3) of the points. The surface's `normals` give the incidence."""
        secants = np.ones(len(points))
        if normals is not None and self.incidence:
            cosines = np.einsum("ni,ni->n", normals, _directions(points - self.position))
            secants /= np.maximum(np.abs(cosines), _LEAST_COSINE)
        return _polar_blocks(points, Polar._make(self._polar.tolist()), secants)


def _directions(rays: Floats) -> Floats:
    """The rays (n, 3) as unit vectors."""
    ranges = np.sqrt(np.einsum("ni,ni->n", rays, rays))
    return rays / np.maximum(ranges, _LEAST_RANGE)[:, None]


@inline
def polar_covariance(p: Triple, polar: Polar, secant: float) -> tuple[Triple, Triple]:
    """The entries (xx, yy, zz) and (xy, xz, yz) of the covariance of a scanned point p.

    Let r = (x, y, z) be the ray to p, and ρ = √(x² + y²). The range moves the point along r / |r|,
    the horizontal angle along h = (−y, x, 0), and the vertical angle along v = (−xz/ρ, −yz/ρ, ρ):

        Q = σ_range² r rᵀ / |r|² + σ_horizontal² h hᵀ + σ_vertical² v vᵀ.

    σ_range includes its part that grows with the range, and the `secant` of the incidence.
    """
    x, y, z = p[0] - polar.x + _NUDGE, p[1] - polar.y, p[2] - polar.z
    rho_squared = x * x + y * y
    range_squared = rho_squared + z * z
    sigma_range = secant * (polar.sigma_range + polar.sigma_per_range * np.sqrt(range_squared))
    # The factors on r rᵀ, h hᵀ and v vᵀ.
    ray = sigma_range**2 / range_squared
    horizontal = polar.sigma_horizontal**2
    vertical = polar.sigma_vertical**2
    # The first and the last together: their factor on (x, y) (x, y)ᵀ, and on (x, y) beside z.
    level = ray + vertical * z * z / rho_squared
    mixed = (ray - vertical) * z
    xx = level * x * x + horizontal * y * y
    yy = level * y * y + horizontal * x * x
    zz = ray * z * z + vertical * rho_squared
    return (xx, yy, zz), ((level - horizontal) * x * y, mixed * x, mixed * y)


@kernel
def _polar_blocks(points: Floats, polar: Polar, secants: Floats) -> Floats:
    """The `polar_covariance` of each of the points (n, 3), as matrices (n, 3, 3)."""
    blocks = np.empty((len(points), 3, 3))
    for i in range(len(points)):
        diagonal, off = polar_covariance(row_of(points, i), polar, secants[i])
        for j in range(3):
            for k in range(3):
                blocks[i, j, k] = diagonal[j] if j == k else off[j + k - 1]
    return blocks
