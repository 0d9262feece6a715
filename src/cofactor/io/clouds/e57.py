"""E57, through pye57. All scans are read, each moved by its pose."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.errors import InputError
from cofactor.extras import optional
from cofactor.io.clouds.chunk import ROWS, Chunk, Request, chunk_of, cut_short, damage_named

_SYSTEMS = {"cartesian": ("X", "Y", "Z"), "spherical": ("Range", "Azimuth", "Elevation")}


def chunks(path: Path, request: Request) -> Iterator[Chunk]:
    """Besides the file's own fields there is "scan", the number of each point's scan from 0."""
    library = optional("pye57", "formats", "reading E57")
    with damage_named(path, "E57"), library.E57(str(path)) as file:
        headers = [file.get_header(k) for k in range(file.scan_count)]
        total = sum(header.point_count for header in headers)
        for number, header in enumerate(headers):
            own = header.point_fields
            system = next((s for s, parts in _SYSTEMS.items() if s + parts[0] in own), None)
            if system is None:
                raise InputError(f"{path}: scan {number} has no coordinates")
            fields = request.fields(path, ["x", "y", "z", "scan", *own])
            axes, state = [system + part for part in _SYSTEMS[system]], f"{system}InvalidState"
            wanted = [name for name in own if name in (*axes, state, *fields[0], fields[1])]
            turn, shift = _pose(header.node)
            for records in _records(library.libe57, path, file, header, wanted):
                points = _cartesian(system, *(records[name] for name in axes)) @ turn.T + shift
                points[np.flatnonzero(records.get(state, 0))] = np.nan
                records |= dict(zip("xyz", points.T, strict=True))
                records["scan"] = np.full(len(points), number)
                yield chunk_of(records, fields, total)._replace(unit="m")


def _records(
    library: Any, path: Path, file: Any, header: Any, names: list[str]
) -> Iterator[dict[str, Any]]:
    if not (total := header.point_count):
        return
    size, buffers, done = min(total, ROWS), library.VectorSourceDestBuffer(), 0
    columns = {name: np.empty(size) for name in names}
    for name, column in columns.items():
        buffers.append(library.SourceDestBuffer(file.image_file, name, column, size, True, True))
    with contextlib.closing(header.points.reader(buffers)) as reader:
        while count := reader.read():
            done += count
            yield {name: column[:count] for name, column in columns.items()}
    if done != total:
        raise cut_short(path, total, done)


def _cartesian(system: str, a: Floats, b: Floats, c: Floats) -> Floats:
    if system == "spherical":
        a, b, c = a * np.cos(c) * np.cos(b), a * np.cos(c) * np.sin(b), a * np.sin(c)
    return np.column_stack([a, b, c])


def _pose(scan: Any) -> tuple[Floats, Floats]:
    """The parts are taken by name; pye57 takes them in the order of the file, which is free."""
    from scipy.spatial.transform import Rotation

    def parts(name: str, keys: str, default: list[float]) -> list[float]:
        given = scan.isDefined("pose") and scan["pose"].isDefined(name)
        return [scan["pose"][name][key].value() for key in keys] if given else default

    turn = Rotation.from_quat(parts("rotation", "xyzw", [0, 0, 0, 1])).as_matrix()
    return turn, np.array(parts("translation", "xyz", [0, 0, 0]))
