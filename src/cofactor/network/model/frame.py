"""Where a network's axes point, and which way its angles turn."""

from dataclasses import dataclass

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.errors import InputError
from cofactor.network.earth.crs import Grid
from cofactor.network.earth.earth import Earth, EarthModel
from cofactor.network.earth.ellipsoid import GRS80, local_axes
from cofactor.quality.regions import Region, ellipsoid

AXES = ("en", "ne", "sw", "ws", "es", "se", "nw", "wn", "geocentric")

_QUARTERS = {"n": 0, "e": 1, "s": 2, "w": 3}  # quarter turns, clockwise from north
_COMPASS = np.array([[0.0, 1.0], [1.0, 0.0], [0.0, -1.0], [-1.0, 0.0]])  # their east and north


@dataclass(frozen=True)
class Frame:
    """The conventions of a network's coordinates and angles.

    Attributes
    ----------
    axes : the compass points of +x and +y, with +z up; or "geocentric"
    clockwise : whether observed angles grow clockwise, as seen from above
    earth : None in the flat frame. On the curved Earth, `axes` are those of each point's horizon.
    """

    axes: str
    clockwise: bool
    earth: Earth | None = None

    def __post_init__(self) -> None:
        if self.axes not in AXES:
            raise InputError(f"axes must be one of {', '.join(AXES)}, but is {self.axes!r}")
        if self.earth is None:
            return
        if not isinstance(self.earth, Earth):
            raise InputError(f"earth must be made by Earth(...), but is {self.earth!r}")
        if self.geocentric:
            raise InputError('on the curved Earth, geocentric coordinates are the crs "geocentric"')
        crs = self.earth._crs
        if crs is None or (isinstance(crs, Grid) and (crs.compass == np.eye(2)).all()):
            return
        allowed = ("en",) if self.earth._is_geocentric else ("en", "ne")
        if self.axes not in allowed:
            names = " or ".join(allowed)
            raise InputError(f"with this CRS, axes must be {names}, but is {self.axes!r}")

    @property
    def geocentric(self) -> bool:
        return self.axes == "geocentric"

    @property
    def model(self) -> EarthModel | None:
        return None if self.earth is None else self.earth._model

    @property
    def has_crs(self) -> bool:
        """Whether the network has a place on the Earth, which a local survey has not."""
        return self.earth is not None and self.earth._crs is not None

    @property
    def _quarters(self) -> tuple[int, int]:
        """Where +x and +y point, in quarter turns. A geocentric frame has those of `horizons`."""
        letters = "en" if self.geocentric else self.axes
        return _QUARTERS[letters[0]], _QUARTERS[letters[1]]

    @property
    def compass(self) -> Floats:
        """(3, 3) the unit vectors of +x, +y and +z as rows, in east, north and up."""
        axes = np.eye(3)
        axes[:2, :2] = _COMPASS[list(self._quarters)]
        return axes

    @property
    def axis_names(self) -> tuple[str, ...]:
        """What messages call the three unknowns of a point."""
        if not self.has_crs:
            return "x", "y", "z"
        return tuple(("east", "north", "up")[axis] for axis in self.east_first)

    @property
    def spellings(self) -> list[str]:
        """The letters by which a caller may name those. Geocentric x, y and z are none."""
        if self.earth is None:
            return ["xyz"]
        local = "".join("enu"[axis] for axis in self.east_first)
        return [local] if self.earth._is_geocentric else ["xyz", local]

    @property
    def letters(self) -> str:
        """What tables call them: "xyz", or "enu" if the coordinates are geocentric ones."""
        return self.spellings[0]

    def coordinate_roles(self, adjusted: Flags, fixed: Flags) -> tuple[Flags, Flags]:
        """Which coordinates (n, 3) are adjusted and fixed, if these of the points' unknowns are.

        X, Y and Z all change with any of east, north and up.
        """
        if self.letters == "xyz":
            return adjusted, fixed
        return (
            np.repeat(adjusted.any(axis=1, keepdims=True), 3, axis=1),
            np.repeat(fixed.all(axis=1, keepdims=True), 3, axis=1),
        )

    @property
    def east_first(self) -> list[int]:
        """The axes that lie along east, north and up. The same order leads back."""
        return [0, 1, 2] if self._quarters[0] % 2 else [1, 0, 2]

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
    """The unit vectors of east and north on GRS 80, (n, 2, 3), at geocentric points (n, 3)."""
    return local_axes(GRS80.geodetic(points))[:, :2]
