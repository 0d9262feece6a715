"""E57, through pye57. All scans are read, each moved by its pose."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.extras import optional
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, cut_short, damage_named
from cofactor.io.errors import file_error

# The fields of the coordinates in each system.
_SYSTEMS = {
    "cartesian": ("cartesianX", "cartesianY", "cartesianZ"),
    "spherical": ("sphericalRange", "sphericalAzimuth", "sphericalElevation"),
}


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    """Besides the file's own fields there is "scan", the number of each point's scan from 0."""
    library = optional("pye57", "formats", "reading E57")
    with damage_named(path, "E57"), library.E57(str(path)) as file:
        headers = [file.get_header(k) for k in range(file.scan_count)]
        total = sum(header.point_count for header in headers)
        for number, header in enumerate(headers):
            stored = header.point_fields
            system = next((name for name, axes in _SYSTEMS.items() if axes[0] in stored), None)
            if system is None:
                raise file_error(path, f"scan {number} has no coordinates")
            fields = request.fields(path, ["x", "y", "z", "scan", *stored])
            invalid_state = f"{system}InvalidState"
            needed = {*_SYSTEMS[system], invalid_state, *fields.axes, fields.label}
            names = [name for name in stored if name in needed]
            rotation, translation = _pose(header.node)
            pose = np.vstack([np.c_[rotation, translation], [0, 0, 0, 1]])
            for records in _records(library.libe57, path, file, header, names):
                points = _cartesian(system, records) @ rotation.T + translation
                if invalid_state in records:
                    points[records[invalid_state] != 0] = np.nan
                records |= dict(zip("xyz", points.T, strict=True))
                records["scan"] = np.full(len(points), number)
                yield chunk_of(records, fields, total)._replace(unit="m", pose=pose)


def _records(
    library: Any, path: Path, file: Any, header: Any, names: list[str]
) -> Iterator[dict[str, Any]]:
    """These fields of one scan as doubles, a chunk at a time. Each overwrites the one before."""
    total = header.point_count
    if not total:
        return
    size = min(total, ROWS)
    columns = {name: np.empty(size) for name in names}
    buffers = library.VectorSourceDestBuffer()
    for name, column in columns.items():
        # The flags ask for conversion to doubles, and for scaling of scaled integers.
        buffers.append(library.SourceDestBuffer(file.image_file, name, column, size, True, True))
    done = 0
    with contextlib.closing(header.points.reader(buffers)) as reader:
        while count := reader.read():
            done += count
            yield {name: column[:count] for name, column in columns.items()}
    if done != total:
        raise cut_short(path, total, done)


def _cartesian(system: str, records: dict[str, Floats]) -> Floats:
    """(n, 3) the points in the scanner's own frame."""
    columns = [records[name] for name in _SYSTEMS[system]]
    if system == "cartesian":
        return np.column_stack(columns)
    distance, azimuth, elevation = columns
    horizontal = distance * np.cos(elevation)
    return np.column_stack(
        [horizontal * np.cos(azimuth), horizontal * np.sin(azimuth), distance * np.sin(elevation)]
    )


def _pose(scan: Any) -> tuple[Floats, Floats]:
    """The rotation matrix and the translation of a scan.

    Their components are taken by name. pye57 takes them in the order of the file, which is free.
    Some programs write a quaternion of zeros for a scan that is not turned.
    """
    from scipy.spatial.transform import Rotation

    def components(name: str, keys: str, default: list[float]) -> list[float]:
        given = scan.isDefined("pose") and scan["pose"].isDefined(name)
        return [scan["pose"][name][key].value() for key in keys] if given else default

    quaternion = components("rotation", "xyzw", [0, 0, 0, 1])
    rotation = Rotation.from_quat(quaternion).as_matrix() if any(quaternion) else np.eye(3)
    return rotation, np.array(components("translation", "xyz", [0, 0, 0]))
