"""What a caller says of the Earth that a network lies on."""

import os
from typing import Any, NamedTuple

import numpy as np

from cofactor.errors import InputError
from cofactor.network.earth.crs import Crs, Geocentric, Geographic, as_crs
from cofactor.network.earth.ellipsoid import GRS80, Ellipsoid, as_ellipsoid
from cofactor.network.earth.geoid import read_geoid

USUAL_REFRACTION = 0.13  # Gauss's coefficient, for sights well above the ground by day

_SAME_AXIS_UP_TO = 1e-3  # metres; GRS 80 and WGS 84 differ by a tenth of that
_REFERENCE_UP_TO = 1e4  # metres; no ground is higher


class EarthModel(NamedTuple):
    """What a report states of an `Earth`.

    Attributes
    ----------
    system : "local", "projected", "geographic" or "geocentric"
    crs, geoid : their names, or None
    a, b : the ellipsoid's semi-axes
    """

    system: str
    crs: str | None
    a: float
    b: float
    heights: str
    geoid: str | None
    refraction: float
    reference_height: float


class Earth:
    """The curved Earth, for a `Network` in which each station has its own plumb line.

    Parameters
    ----------
    crs : that of the coordinates: "geocentric", "geographic", or anything that pyproj takes, such
        as "EPSG:25832". Longitude and latitude are degrees, and all others metres. None is a local
        survey, whose x and y lie on a map about its own centre, with z as the height.
    ellipsoid : one of PROJ's names, or a and 1/f; by default that of `crs`, or else GRS 80
    geoid : the path of an NTv2 grid, or of a vertical grid that PROJ reads. Values at the points
        are given by `Network.add_geoid`. With neither, the geoid is the ellipsoid.
    heights : whether z is "orthometric" or "ellipsoidal"
    refraction : the coefficient k, by which a zenith angle is less than that of the straight line
        by k times half the angle between the plumb lines
    reference_height : for a local survey, the z at which x and y are true to scale

    Examples
    --------
    >>> import cofactor as cf
    >>> net = cf.Network(earth=cf.Earth())  # a local survey, with curvature and refraction
    >>> net.add_points(["A", "B"], x=[0, 1000], y=0, z=0, fixed=["xyz", "xy"])
    >>> net.add_observations("zenith_angle", "A", "B", np.pi / 2, sigma=1e-5)  # a level sight
    >>> net.adjust().coordinates[1].round(3).tolist()
    [1000.0, 0.0, 0.068]
    """

    def __init__(
        self,
        crs: Any = None,
        *,
        ellipsoid: Any = None,
        geoid: str | os.PathLike[str] | None = None,
        heights: str = "orthometric",
        refraction: float = USUAL_REFRACTION,
        reference_height: float = 0.0,
    ) -> None:
        if not np.isfinite(refraction):
            raise InputError(f"refraction must be a finite number, but is {refraction}")
        if not abs(reference_height) <= _REFERENCE_UP_TO:
            raise InputError(f"reference_height is {reference_height}, which is no ground's height")
        if crs is not None and reference_height:
            raise InputError("reference_height is for a local survey; a CRS has its own scale")
        if crs is None and geoid is not None:
            raise InputError("a geoid grid needs a CRS, which says where on it the points are")

        self._arguments = {
            "crs": crs,
            "ellipsoid": ellipsoid,
            "geoid": geoid,
            "heights": heights,
            "refraction": refraction,
            "reference_height": reference_height,
        }
        self._ellipsoid = GRS80 if ellipsoid is None else as_ellipsoid(ellipsoid)
        self._crs = None
        if crs is not None:
            self._crs = as_crs(crs, self._ellipsoid)
            if ellipsoid is not None:
                _require_same(self._crs, self._ellipsoid)
            self._ellipsoid = self._crs.ellipsoid
        self._geoid = None if geoid is None else read_geoid(geoid)
        self._ellipsoidal = is_ellipsoidal(heights)
        self._refraction = float(refraction)
        self._reference_height = float(reference_height)

    def _replaced(self, **changes: Any) -> "Earth":
        return Earth(**self._arguments | changes)

    @property
    def _is_geocentric(self) -> bool:
        return isinstance(self._crs, Geocentric)

    @property
    def _model(self) -> EarthModel:
        systems = {type(None): "local", Geographic: "geographic", Geocentric: "geocentric"}
        return EarthModel(
            system=systems.get(type(self._crs), "projected"),
            crs=None if self._crs is None else self._crs.name,
            a=self._ellipsoid.a,
            b=self._ellipsoid.b,
            heights="ellipsoidal" if self._ellipsoidal else "orthometric",
            geoid=None if self._geoid is None else self._geoid.path.name,
            refraction=self._refraction,
            reference_height=self._reference_height,
        )

    def _other_crs(self, crs: Any) -> Crs:
        """Another system for the same points, which must lie on the same ellipsoid."""
        if self._crs is None:
            raise InputError("a local survey has no place on the Earth, and so no other CRS")
        other = as_crs(crs, self._ellipsoid)
        _require_same(other, self._ellipsoid)
        return other

    def __repr__(self) -> str:
        place = "a local survey" if self._crs is None else self._crs.name
        geoid = "" if self._geoid is None else f", geoid {self._geoid.path.name}"
        return f"<Earth for {place}{geoid}, refraction {self._refraction:g}>"


def is_ellipsoidal(heights: str) -> bool:
    """What the argument `heights` says."""
    if heights not in ("orthometric", "ellipsoidal"):
        raise InputError(f"heights must be 'orthometric' or 'ellipsoidal', but is {heights!r}")
    return heights == "ellipsoidal"


def _require_same(crs: Crs, ellipsoid: Ellipsoid) -> None:
    own = crs.ellipsoid
    if max(abs(own.a - ellipsoid.a), abs(own.b - ellipsoid.b)) > _SAME_AXIS_UP_TO:
        raise InputError(
            f"the CRS {crs.name} lies on another ellipsoid, with a = {own.a:.3f} m and b = "
            f"{own.b:.3f} m, and datums are not transformed"
        )
