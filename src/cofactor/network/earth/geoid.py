"""Geoid models on grids.

Each gives (n, 3): the undulation N = h − H in metres, and the deflections of the vertical ξ to the
north and η to the east, in radians. Outside the grid they are NaN.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.network.earth.crs import gradient, offline_proj, transformed
from cofactor.network.earth.ellipsoid import GRS80

ARCSECOND = np.pi / 648_000

_RECORD = 16  # bytes of NTv2: a name and a value, or the four floats of a node
_HEADER_RECORDS = 11
_SECONDS_PER_UNIT = {"SECONDS": 1.0, "MINUTES": 60.0, "DEGREES": 3600.0}
_EDGE = 1e-9  # of a cell; so much rounding does not put a point of the edge outside

# Metres, of the central difference for a slope. It spans the steps between cells of a fine grid,
# and is short beside the waves of the geoid.
_SLOPE_STEP = 250.0


class GeoidGrid(Protocol):
    path: Path

    def __call__(self, geodetic: Floats) -> Floats: ...


def read_geoid(path: str | os.PathLike[str]) -> GeoidGrid:
    """An NTv2 file, or else any vertical grid that PROJ reads."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            head = file.read(_RECORD)
            content = head + file.read() if head.startswith(b"NUM_OREC") else None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return _ProjGrid(path) if content is None else _Ntv2(path, content)


class _SubGrid(NamedTuple):
    """Nodes (rows, columns, 3) from the south-east `corner`. Longitudes count west, as in NTv2."""

    corner: Floats  # latitude and longitude, in radians
    spacing: Floats
    nodes: Floats

    def interpolated(self, geodetic: Floats) -> Floats:
        """Bilinearly."""
        north = geodetic[:, 1] - self.corner[0]
        margin = _EDGE * self.spacing[1]
        west = (margin - geodetic[:, 0] - self.corner[1]) % (2 * np.pi) - margin
        places = np.column_stack([north, west]) / self.spacing
        last = np.array(self.nodes.shape[:2]) - 1
        inside = ((places >= -_EDGE) & (places <= last + _EDGE)).all(axis=1)
        cells = np.minimum(places[inside].astype(int), last - 1)
        (i, j), (s, t) = cells.T, (places[inside] - cells).T[:, :, None]
        below = (1 - t) * self.nodes[i, j] + t * self.nodes[i, j + 1]
        above = (1 - t) * self.nodes[i + 1, j] + t * self.nodes[i + 1, j + 1]
        values = np.full((len(geodetic), 3), np.nan)
        values[inside] = ((1 - s) * below + s * above) * [1.0, ARCSECOND, ARCSECOND]
        return values


class _Ntv2:
    """The form of AUSGeoid and of DynAdjust: each node has N, and ξ and η in arc seconds."""

    def __init__(self, path: Path, content: bytes) -> None:
        self.path = path
        try:
            self._grids = sorted(_sub_grids(content), key=lambda grid: -grid.spacing.prod())
        except (ValueError, KeyError, IndexError, OverflowError):
            raise InputError(f"{path}: the NTv2 grid is damaged or cut short") from None

    def __call__(self, geodetic: Floats) -> Floats:
        """Where sub-grids overlap, the finest counts."""
        values = np.full((len(geodetic), 3), np.nan)
        for grid in self._grids:
            finer = grid.interpolated(geodetic)
            values = np.where(np.isnan(finer), values, finer)
        return values


def _sub_grids(content: bytes) -> list[_SubGrid]:
    order = "<" if content[8] == _HEADER_RECORDS else ">"

    def header(start: int) -> dict[str, bytes]:
        places = range(start, start + _HEADER_RECORDS * _RECORD, _RECORD)
        return {content[k : k + 8].decode().strip(): content[k + 8 : k + _RECORD] for k in places}

    def numbers(records: dict[str, bytes], form: str, *names: str) -> Any:
        return np.array([np.frombuffer(records[name], order + form, 1)[0] for name in names])

    overview = header(0)
    unit = ARCSECOND * _SECONDS_PER_UNIT[overview["GS_TYPE"].decode().strip(" \0").upper()]
    start = _HEADER_RECORDS * _RECORD
    grids = []
    for _ in range(numbers(overview, "i4", "NUM_FILE").item()):
        records = header(start)
        start += _HEADER_RECORDS * _RECORD
        corner = unit * numbers(records, "f8", "S_LAT", "E_LONG")
        spacing = unit * numbers(records, "f8", "LAT_INC", "LONG_INC")
        extent = unit * numbers(records, "f8", "N_LAT", "W_LONG") - corner
        if not ((spacing > 0) & (extent > spacing / 2)).all():
            raise ValueError("a sub-grid has no cell")
        rows, columns = (round(cells) + 1 for cells in (extent / spacing).tolist())
        nodes = np.frombuffer(content, order + "f4", 4 * rows * columns, start)
        grids.append(_SubGrid(corner, spacing, nodes.reshape(rows, columns, 4)[:, :, :3]))
        start += _RECORD * rows * columns
    if not grids:
        raise ValueError("no sub-grid")
    return grids


class _ProjGrid:
    """A GeoTIFF or GTX file. It has N alone, whose slope gives ξ = −∂N/∂north, η = −∂N/∂east."""

    def __init__(self, path: Path) -> None:
        self.path = path
        quoted = str(path.resolve()).replace('"', '""')
        with offline_proj(f"the geoid {path}") as pyproj:
            try:
                pipeline = f'+proj=vgridshift +grids="{quoted}" +multiplier=1'
                self._transformer = pyproj.Transformer.from_pipeline(pipeline)
            except pyproj.exceptions.ProjError:
                raise InputError(f"{path}: this is no vertical grid that PROJ reads") from None

    def __call__(self, geodetic: Floats) -> Floats:
        """Within a step of the edge there is no slope, and the deflections are zero."""
        slopes = np.nan_to_num(gradient(self._undulations, GRS80, geodetic, _SLOPE_STEP))
        return np.column_stack([self._undulations(geodetic), -slopes[:, ::-1]])

    def _undulations(self, geodetic: Floats) -> Floats:
        longitude, latitude = np.degrees(geodetic[:, :2].T)
        with offline_proj("a geoid"):
            *_, N = transformed(self._transformer, longitude, latitude, np.zeros(len(geodetic)))
        return np.where(np.isfinite(N), N, np.nan)
