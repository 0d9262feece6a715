"""The errors of a terrestrial laser scanner: those of each point, and those that a scan shares."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from cofactor.arrays import Floats, finite_array
from cofactor.compiled.jit import inline, kernel
from cofactor.errors import InputError
from cofactor.shapes.geometry.pose import Triple

POLAR = 7  # numbers in `Scanner._polar`
SHARED = 7  # errors of a scan: three shifts, three turns and the range offset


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
            name, value = field.name, finite_array(getattr(self, field.name), field.name)
            three = name in ("sigma_position", "sigma_rotation")
            if value.shape not in ([(3,)] if name == "position" else [(), (3,)][: 1 + three]):
                raise InputError(f"the scanner's {name} cannot have the shape {value.shape}")
            if name != "position" and (value < 0).any():
                raise InputError(f"the scanner's {name} is negative")
            object.__setattr__(self, name, value if value.ndim else value.item())
        parts = self.sigma_range + self.range_ppm, self.sigma_horizontal, self.sigma_vertical
        if (any(parts) or self.incidence) and not all(parts):
            raise InputError("give all of sigma_range, sigma_horizontal and sigma_vertical")

    @property
    def _polar(self) -> Floats:
        ranges = self.sigma_range, 1e-6 * self.range_ppm
        return np.r_[self.position, ranges, self.sigma_horizontal, self.sigma_vertical]

    @property
    def _shared(self) -> Floats:
        registration = (np.broadcast_to(s, 3) for s in (self.sigma_position, self.sigma_rotation))
        return np.r_[*registration, self.sigma_range_offset]

    def _shifts(self, points: Floats, errors: Floats) -> Floats:
        """What shared errors of so many standard deviations do to these points."""
        size, rays = self._shared * errors, points - self.position
        return size[:3] + np.cross(size[3:6], rays) + size[6] * _unit(rays)

    def _rates(self, points: Floats, normals: Floats) -> Floats:
        """The derivatives of those shifts along the `normals`."""
        rays = points - self.position
        along = np.einsum("ni,ni->n", normals, _unit(rays))
        return np.column_stack([normals, np.cross(rays, normals), along]) * self._shared

    def _blocks(self, points: Floats, normals: Floats | None) -> Floats:
        secants = np.ones(len(points))
        if normals is not None and self.incidence:
            cosines = np.einsum("ni,ni->n", normals, _unit(points - self.position))
            secants /= np.maximum(np.abs(cosines), 0.1)
        return _polar_blocks(points, self._polar, secants)


def _unit(rays: Floats) -> Floats:
    return rays / np.maximum(np.sqrt(np.einsum("ni,ni->n", rays, rays)), 1e-300)[:, None]


@inline
def polar_covariance(p: Triple, polar: Any, secant: float) -> tuple[Triple, Triple]:
    """The entries (xx, yy, zz) and (xy, xz, yz). A point on the vertical is nudged off it."""
    x, y, z = p[0] - polar[0] + 1e-30, p[1] - polar[1], p[2] - polar[2]
    flat = x * x + y * y
    square = flat + z * z
    ranged = (secant * (polar[3] + polar[4] * np.sqrt(square))) ** 2 / square
    h, v = polar[5] ** 2, polar[6] ** 2
    radial, rising = ranged + v * z * z / flat, (ranged - v) * z
    diagonal = radial * x * x + h * y * y, radial * y * y + h * x * x, ranged * z * z + v * flat
    return diagonal, ((radial - h) * x * y, rising * x, rising * y)


@kernel
def _polar_blocks(points: Floats, polar: Floats, secants: Floats) -> Floats:
    blocks = np.empty((len(points), 3, 3))
    for i in range(len(points)):
        diagonal, off = polar_covariance(
            (points[i, 0], points[i, 1], points[i, 2]), polar, secants[i]
        )
        for j in range(3):
            for k in range(3):
                blocks[i, j, k] = diagonal[j] if j == k else off[j + k - 1]
    return blocks
