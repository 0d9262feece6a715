"""Writing LAS and LAZ through laspy: a new file, or one like that which the points came from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.io.clouds.chunk import damage_named
from cofactor.io.clouds.las import library, opened
from cofactor.io.errors import file_error

# Coordinates are stored as 32-bit integers. The scale is the finest power of ten that keeps them
# below this, a round number under 2³¹.
_LARGEST_INTEGER = 2e9
_LEAST_REACH = 0.1  # gives a single point a scale too

_WKT_FROM_FORMAT = 6  # LAS 1.4 demands the WKT bit for these point formats, even with no system.


def write(
    file: BinaryIO,
    points: Floats,
    fields: Mapping[str, NDArray[Any]],
    compressed: bool,
    like: Path | None,
) -> None:
    """Write the points with the fields as extra bytes. With `like`, all else is that file's."""
    laspy = library(compressed)
    data = _new_data(laspy, points) if like is None else _data_like(like, points, fields)
    if taken := {"x", "y", "z", *data.point_format.dimension_names} & fields.keys():
        raise InputError(f"LAS has its own field {min(taken)!r}; choose another name")
    if fields:
        extra = [laspy.ExtraBytesParams(name, column.dtype) for name, column in fields.items()]
        data.add_extra_dims(extra)
    for name, column in fields.items():
        data[name] = column
    header = data.header
    # A system in GeoTIFF keys breaks that rule, but the bit would hide it.
    if header.point_format.id >= _WKT_FROM_FORMAT and not header.vlrs.get("GeoKeyDirectoryVlr"):
        header.global_encoding.wkt = True
    with laspy.LasWriter(
        file,
        header,
        do_compress=compressed,
        laz_backend=laspy.LazBackend.Lazrs,
        closefd=False,
        encoding_errors="ignore",  # Texts with accents were read as bytes, and so stay as they are.
    ) as writer:
        writer.write_points(data.points)
        if data.evlrs:
            writer.write_evlrs(data.evlrs)


def _new_data(laspy: Any, points: Floats) -> Any:
    """The points as single returns in LAS 1.4, stored about their middle at the finest scale."""
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.offsets = np.round((points.min(axis=0) + points.max(axis=0)) / 2)
    reach = max(float(np.abs(points - header.offsets).max()), _LEAST_REACH)
    header.scales = np.full(3, 10 ** np.ceil(np.log10(reach / _LARGEST_INTEGER)))
    data = laspy.LasData(header)
    data.x, data.y, data.z = points.T
    data.return_number[:] = 1
    data.number_of_returns[:] = 1
    return data


def _make_writable(like: Path, data: Any) -> None:
    """Change what laspy reads but does not write."""
    laspy = library(compressed=False)
    header = data.header
    if header.version.minor == 0:  # LAS 1.1 has the same records.
        header.version = laspy.header.Version(1, 1)
    if str(header.version) not in laspy.supported_versions():
        raise file_error(like, f"its version, LAS {header.version}, cannot be written")
    for records in header.vlrs, data.evlrs or []:
        # The index of COPC holds places in the old file, so the new one is plain LAS or LAZ.
        records[:] = [record for record in records if record.user_id != "copc"]
        # laspy insists on ASCII in a user's name, and in the description of an extended record.
        for at, record in enumerate(records):
            text = _in_ascii(record.description) if records is data.evlrs else record.description
            if (_in_ascii(record.user_id), text) != (record.user_id, record.description):
                content = record.record_data_bytes()
                records[at] = laspy.VLR(_in_ascii(record.user_id), record.record_id, text, content)


def _in_ascii(text: str | bytes) -> str:
    """With a question mark for each other character."""
    characters = text.decode("latin-1") if isinstance(text, bytes) else text
    return characters.encode("ascii", "replace").decode()


def _data_like(like: Path, points: Floats, fields: Mapping[str, NDArray[Any]]) -> Any:
    """All of a file that has these very points, less the extra fields that are to be replaced.

    The points may also be those that the file does not mark as withheld.
    """
    with damage_named(like, "LAS"), opened(like) as reader:
        data = reader.read()
    _make_writable(like, data)
    if len(data) != len(points):
        data.points = data.points[~np.asarray(data.withheld, bool)]
    if len(data) != len(points) or (np.abs(data.xyz - points) > data.header.scales).any():
        raise InputError(f"{like} has other points than those to be written")
    if replaced := [name for name in data.point_format.extra_dimension_names if name in fields]:
        data.remove_extra_dims(replaced)
    return data
