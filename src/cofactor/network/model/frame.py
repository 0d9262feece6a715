"""Where a network's axes point, and which way its angles turn."""

from dataclasses import dataclass

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.quality.regions import Region, ellipsoid

AXES = ("en", "ne", "sw", "ws", "es", "se", "nw", "wn", "geocentric")

_QUARTERS = {"n": 0, "e": 1, "s": 2, "w": 3}  # quarter turns, clockwise from north

_GRS80_SEMI_MAJOR_AXIS = 6378137.0
_GRS80_FLATTENING = 1 / 298.257222101


@dataclass(frozen=True)
class Frame:
    """The conventions of a network's coordinates and angles.

    Attributes
    ----------
    axes : the compass points of +x and +y, with +z up; or "geocentric"
    clockwise : whether observed angles grow clockwise, as seen from above
    """

    axes: str
    clockwise: bool

    def __post_init__(self) -> None:
        if self.axes not in AXES:
            raise InputError(f"axes must be one of {', '.join(AXES)}, but is {self.axes!r}")

    @property
    def geocentric(self) -> bool:
        return self.axes == "geocentric"

    @property
    def _quarters(self) -> tuple[int, int]:
        """Where +x and +y point, in quarter turns. A geocentric frame has those of `horizons`."""
        letters = "en" if self.geocentric else self.axes
        return _QUARTERS[letters[0]], _QUARTERS[letters[1]]

    @property
    def sense(self) -> int:
        """1 if angles grow from +x towards +y, and −1 if not."""
        x, y = self._quarters
        y_is_clockwise_of_x = (y - x) % 4 == 1
        return 1 if y_is_clockwise_of_x == self.clockwise else -1

    @property
    def azimuth_of_x(self) -> float:
        """The angle from north to +x, in the sense of the observed angles."""
        x, _ = self._quarters
        quarters = x if self.clockwise else -x
        return (quarters % 4) * np.pi / 2

    def azimuth(self, angle: Floats) -> Floats:
        """The azimuth of a direction that is given by its angle from +x towards +y."""
        return (self.sense * angle + self.azimuth_of_x) % (2 * np.pi)

    def ellipses(
        self,
        at: Floats,
        centres: Floats,
        covariances: Floats,
        confidence: float | None,
        dof: int | None,
    ) -> Region:
        """The horizontal error ellipses of the vectors `centres` (n, 3), at the points `at`.

        The covariances C are (n, 2, 2). In a geocentric frame they are (n, 3, 3), and become
        R C Rᵀ with the local east and north as the rows of R.
        """
        if self.geocentric:
            R = horizons(np.nan_to_num(at))
            centres = (R @ centres[..., None])[..., 0]
            covariances = R @ covariances @ R.swapaxes(1, 2)
        return ellipsoid(centres[:, :2], covariances, confidence, dof)


def horizons(points: Floats) -> Floats:
    """The unit vectors of east and north, (n, 2, 3), at geocentric points (n, 3).

    The latitude φ on GRS 80 is one step of Bowring's formula (1976). With p = √(x² + y²),

        tan β = a z / (b p),        tan φ = (z + e² a² / b · sin³ β) / (p − e² a · cos³ β).
    """
    x, y, z = points.T
    p = np.hypot(x, y)
    b_over_a = 1 - _GRS80_FLATTENING
    e2_a = _GRS80_SEMI_MAJOR_AXIS * (1 - b_over_a**2)
    beta = np.arctan2(z, p * b_over_a)
    latitude = np.arctan2(z + e2_a / b_over_a * np.sin(beta) ** 3, p - e2_a * np.cos(beta) ** 3)
    longitude = np.arctan2(y, x)
    sin_lat, cos_lat = np.sin(latitude), np.cos(latitude)
    sin_lon, cos_lon = np.sin(longitude), np.cos(longitude)
    east = [-sin_lon, cos_lon, np.zeros_like(p)]
    north = [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat]
    return np.transpose([east, north], (2, 0, 1))
