"""Where a network's axes point, and which way its angles turn."""

from dataclasses import dataclass

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.quality.regions import Region, ellipsoid

AXES = ("en", "ne", "sw", "ws", "es", "se", "nw", "wn", "geocentric")

_QUARTERS = {"n": 0, "e": 1, "s": 2, "w": 3}
_GRS80_A, _GRS80_F = 6378137.0, 1 / 298.257222101


@dataclass(frozen=True)
class Frame:
    axes: str
    clockwise: bool

    def __post_init__(self) -> None:
        if self.axes not in AXES:
            raise InputError(f"axes must be one of {', '.join(AXES)}, but is {self.axes!r}")

    @property
    def geocentric(self) -> bool:
        return self.axes == "geocentric"

    @property
    def _plane(self) -> tuple[int, int]:
        """The compass points of the first two axes; if geocentric, those of `horizons`."""
        x, y = "en" if self.geocentric else self.axes  # type: ignore[str-unpack]
        return _QUARTERS[x], _QUARTERS[y]

    @property
    def sense(self) -> int:
        """1 if angles grow from +x towards +y, and −1 if not."""
        x, y = self._plane
        return 1 if ((y - x) % 4 == 1) == self.clockwise else -1

    @property
    def azimuth_of_x(self) -> float:
        return (self._plane[0] if self.clockwise else -self._plane[0]) % 4 * np.pi / 2

    def azimuth(self, angle: Floats) -> Floats:
        """That of a direction given by its angle from +x towards +y."""
        return (self.sense * angle + self.azimuth_of_x) % (2 * np.pi)

    def ellipses(
        self, at: Floats, centres: Floats, spread: Floats, confidence: float | None, dof: int | None
    ) -> Region:
        """The horizontal ones of vectors with this covariance, which start `at` these points."""
        if self.geocentric:
            axes = horizons(np.nan_to_num(at))
            centres = (axes @ centres[..., None])[..., 0]
            spread = axes @ spread @ axes.swapaxes(1, 2)
        return ellipsoid(centres[:, :2], spread, confidence, dof)


def horizons(points: Floats) -> Floats:
    """East and north at geocentric points, as (n, 2, 3), by Bowring's formula on GRS 80."""
    x, y, z = points.T
    a, ratio, flat = _GRS80_A, 1 - _GRS80_F, np.hypot(x, y)
    reduced, squeeze = np.arctan2(z, flat * ratio), a * (1 - ratio**2)
    latitude = np.arctan2(
        z + squeeze / ratio * np.sin(reduced) ** 3, flat - squeeze * np.cos(reduced) ** 3
    )
    longitude = np.arctan2(y, x)
    sin, cos, up = np.sin(longitude), np.cos(longitude), np.sin(latitude)
    east, north = [-sin, cos, 0 * sin], [-up * cos, -up * sin, np.cos(latitude)]
    return np.transpose([east, north], (2, 0, 1))
