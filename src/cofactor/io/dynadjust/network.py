"""A network from DynAdjust's records: on GRS 80, and with no refraction."""

from collections.abc import Sequence

import numpy as np

from cofactor.arrays import Floats, listing
from cofactor.errors import CofactorWarning, warn
from cofactor.io.dynadjust.records import GEOGRAPHIC, Cluster, Epoch, Records, Station
from cofactor.io.earth_options import EarthOptions
from cofactor.io.record_rows import Row, Rows
from cofactor.network.data.builder import Builder, Roles
from cofactor.network.data.locating import GeoidValues
from cofactor.network.data.source_lines import Sources
from cofactor.network.earth.crs import as_crs
from cofactor.network.earth.earth import Earth
from cofactor.network.earth.ellipsoid import GRS80, local_axes
from cofactor.network.network import Network

# A point is fixed along its local axes here. One that is fixed in only some of X, Y and Z gets
# those as observations, with the standard deviation that DynAdjust gives every fixed coordinate.
_FIXED_SIGMA = 1e-6

_STATIC_FRAMES = "GDA"  # their coordinates do not change with time, so dates do not matter


def network_of(
    found: Records, sources: Sources, options: EarthOptions, geoid: GeoidValues | None
) -> Network:
    """Its CRS is that of the options, or else that which all stations have, or else geographic."""
    earth = options.earth(crs=_common_crs(found.stations), refraction=0.0)
    network = Network(earth=earth)
    network.angle_unit = "dms"
    builder = network._builder
    builder.sources = sources
    if not found.stations:
        raise builder.error("there are no stations; name their file too")

    geodetic = _geodetic(found.stations, builder)
    places = _Places(found.stations, geodetic, _undulations(found.stations, geodetic, earth, geoid))
    rows = Rows()
    for measurement in found.measurements:
        if isinstance(measurement, Cluster):
            _add_cluster(rows, measurement, places)
        else:
            rows.rows.append(measurement)
    used = {name for row in rows.rows for name in (row.station, row.target, row.backsight)}
    _declare(builder, earth, found.stations, geodetic, used)
    for station in found.stations:
        if station.system == "XYZ" and "F" in station.constraints and station.name in used:
            held = zip("XYZ", station.coordinates, station.constraints, strict=True)
            rows.rows += [
                Row(axis, station.line, value, station.name, sigma=_FIXED_SIGMA)
                for axis, value, constraint in held
                if constraint == "C"
            ]
    rows.add_to(builder)

    unused = [repr(station.name) for station in found.stations if station.name not in used]
    if unused:
        _warn(sources, f"no measurement uses the stations {listing(unused)}")
    _warn_of_squared_scalars(found, sources)
    _warn_of_frames(found.epochs, sources)
    return network


def _common_crs(stations: Sequence[Station]) -> str:
    systems = {(station.system, station.zone) for station in stations}
    system, zone = systems.pop() if len(systems) == 1 else ("LLH", 0)
    return {"XYZ": "geocentric", "UTM": _utm(zone)}.get(system, "geographic")


def _utm(zone: int) -> str:
    return f"+proj=utm +zone={abs(zone)}{' +south' if zone < 0 else ''} +ellps=GRS80"


def _geodetic(stations: Sequence[Station], builder: Builder) -> Floats:
    """(n, 3) with each height as the file has it; an ellipsoidal one for X, Y and Z."""
    given = np.array([station.coordinates for station in stations])
    systems = np.array([station.system for station in stations])
    zones = np.array([station.zone for station in stations])
    geodetic = given[:, [1, 0, 2]]
    with np.errstate(over="ignore", invalid="ignore"):
        geodetic[systems == "XYZ"] = GRS80.geodetic(given[systems == "XYZ"])
    for zone in np.unique(zones[zones != 0]).tolist():
        geodetic[zones == zone] = as_crs(_utm(zone), GRS80).geodetic(given[zones == zone])
    for k in np.flatnonzero(~(np.abs(geodetic) < GRS80.a / 2).all(axis=1))[:1]:
        point = builder.sources.point(stations[k].name, stations[k].line)
        raise builder.error(f"{point} is nowhere near the surface of the Earth")
    return geodetic


def _undulations(
    stations: Sequence[Station], geodetic: Floats, earth: Earth, geoid: GeoidValues | None
) -> Floats:
    if earth._geoid is not None:
        return np.nan_to_num(earth._geoid(geodetic)[:, 0])
    given = {} if geoid is None else dict(zip(geoid.names, geoid.values[:, 0], strict=True))
    return np.array([given.get(station.name, 0.0) for station in stations])


def _declare(
    builder: Builder, earth: Earth, stations: Sequence[Station], geodetic: Floats, used: set[str]
) -> None:
    fixed = np.array([[letter == "C" for letter in station.constraints] for station in stations])
    systems = np.array([station.system for station in stations])
    north_first = np.isin(systems, GEOGRAPHIC)
    fixed[north_first] = fixed[north_first][:, [1, 0, 2]]
    fixed[systems == "XYZ"] = fixed[systems == "XYZ"].all(axis=1, keepdims=True)
    is_unused = np.array([station.name not in used for station in stations])
    roles = Roles.none(len(stations))._replace(fixed=fixed, barred=is_unused[:, None] & ~fixed)
    degrees = earth._other_crs(as_crs("geographic", GRS80))
    builder.declare(
        [station.name for station in stations],
        degrees.coordinates(geodetic),
        roles,
        np.array([station.line for station in stations]),
        degrees,
        ellipsoidal=np.isin(systems, ["XYZ", "LLh"]),
    )


class _Places:
    """The stations' starting positions, at which DynAdjust turns covariances."""

    def __init__(self, stations: Sequence[Station], geodetic: Floats, undulations: Floats) -> None:
        self._numbers = {station.name: k for k, station in enumerate(stations)}
        self.undulations = undulations
        self.axes = local_axes(geodetic)
        radii = GRS80.radii(geodetic[:, 1]) + geodetic[:, 2:]
        is_orthometric = np.isin([station.system for station in stations], ["LLH", "UTM"])
        radii += (is_orthometric * undulations)[:, None]
        # The metres in a radian of latitude, in one of longitude, and in a metre of height.
        self.metres = np.column_stack(
            [radii[:, 1], radii[:, 0] * np.cos(geodetic[:, 1]), np.ones(len(radii))]
        )

    def of(self, cluster: Cluster) -> list[int]:
        """Each member's first station. Any serves for one that the network will refuse."""
        return [self._numbers.get(member.station, 0) for member in cluster.members]


def _add_cluster(rows: Rows, cluster: Cluster, places: _Places) -> None:
    """As geocentric components, with the covariance V · T C Tᵀ.

    T scales each member's north, east and up by √P, √L and √H. For geographic coordinates it
    first turns their radians into metres.
    """
    values = np.array([member.values for member in cluster.members])
    C = cluster.covariance
    V, *by_axis = cluster.scalars
    if cluster.system in GEOGRAPHIC or by_axis != [1, 1, 1]:
        at = places.of(cluster)
        axes = places.axes[at][:, [1, 0, 2]]
        into_local = axes
        if cluster.system in GEOGRAPHIC:
            into_local = places.metres[at, :, None] * np.eye(3)
            values[:, 2] += places.undulations[at] * (cluster.system == "LLH")
            values = GRS80.geocentric(values[:, [1, 0, 2]])
        T = axes.transpose(0, 2, 1) * np.sqrt(by_axis) @ into_local
        blocks = C.reshape(len(at), 3, len(at), 3)
        C = np.einsum("aij,ajbk,blk->aibl", T, blocks, T, optimize=len(at) > 1).reshape(C.shape)
    kinds = "XYZ" if cluster.system else ("dX", "dY", "dZ")
    components = [
        Row(kind, member.line, value, member.station, member.target)
        for member, triple in zip(cluster.members, values.tolist(), strict=True)
        for kind, value in zip(kinds, triple, strict=True)
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        rows.add_correlated(components, V * (V if _has_squared_scalar(cluster) else 1) * C)


def _has_squared_scalar(cluster: Cluster) -> bool:
    """Whether DynAdjust applies V twice, as it does to baselines that have other scalars too."""
    V, *by_axis = cluster.scalars
    return not cluster.system and V != 1 and by_axis != [1, 1, 1]


def _warn_of_squared_scalars(found: Records, sources: Sources) -> None:
    squared = [m for m in found.measurements if isinstance(m, Cluster) and _has_squared_scalar(m)]
    if squared:
        first = sources.place(squared[0].members[0].line)
        _warn(
            sources,
            f"{len(squared)} measurements, the first on {first}, have a V scalar beside P, L or H. "
            "Their variances are multiplied by V², as in DynAdjust, and not by V",
        )


def _warn_of_frames(epochs: dict[Epoch, int], sources: Sources) -> None:
    named: dict[str, int] = {}
    for (frame, date), line in epochs.items():
        is_dated = date and not frame.upper().startswith(_STATIC_FRAMES)
        named.setdefault(f"{frame.upper()} at {date}" if is_dated else frame.upper(), line)
    if len(named) > 1:
        mixed = listing((f"{name} ({sources.place(line)})" for name, line in named.items()), 4)
        _warn(sources, f"frames and epochs are not transformed, but there are {mixed}")


def _warn(sources: Sources, message: str) -> None:
    warn(sources.prefixed(message), CofactorWarning)
