"""One simulated cloud in each format, written by other libraries or by hand."""

import struct

import laspy
import numpy as np
import plyfile
import pye57
import pypcd4
from scipy.spatial.transform import Rotation

from bench_data import scans

POINTS = scans.tower(300).round(3)
LABELS = np.arange(300) // 100
NAMES = [
    *("scan.las", "new.las", "scan.laz", "scan.e57", "scan.pts", "scan.ptx", "scan.csv"),
    *(f"{kind}_lists.ply" for kind in ("text", "little", "big")),
    *(f"{kind}.ply" for kind in ("text", "little", "big")),
    *(f"{kind}.pcd" for kind in ("ascii", "binary", "binary_compressed")),
    *(f"{kind}.npy" for kind in ("table", "fortran", "fields")),
]
LABEL = {
    ".las": "classification",
    ".laz": "classification",
    ".e57": "scan",
    ".ptx": "scan",
    ".pts": 3,
}
LISTS_HEADER = """ply
format {} 1.0
element face 1
property list uchar int vertex_indices
element vertex 300
property double x
property list ushort int views
property double y
property double z
property list uchar float weights
property uchar part
end_header
"""


def write(path, points=POINTS):
    """Return the name or the index of the field that holds the `LABELS`."""
    kind, suffix, table = path.stem, path.suffix, np.c_[points, LABELS]
    fields = np.rec.fromarrays([LABELS.astype("u1"), *points.T], names="part,x,y,z")
    if suffix in (".las", ".laz"):
        header = laspy.LasHeader(**({"version": "1.4", "point_format": 7} if kind == "new" else {}))
        header.scales, header.offsets = [0.001] * 3, [20, 0, 50]
        data = laspy.LasData(header)
        data.x, data.y, data.z = points.T
        data.classification = LABELS
        data.write(path, laz_backend=laspy.LazBackend.Lazrs)
    elif suffix == ".e57":
        with pye57.E57(str(path), "w") as file:
            for k in range(3):
                turn, shift = Rotation.from_rotvec([0.1, -0.2, k]), np.array([30.0, k, 50.0])
                own = turn.inv().apply(points[k == LABELS] - shift)
                data = {
                    f"cartesian{a}": np.nan_to_num(c) for a, c in zip("XYZ", own.T, strict=True)
                }
                data["cartesianInvalidState"] = 2 * np.isnan(own[:, 0]).astype("b")
                file.write_scan_raw(data, rotation=np.roll(turn.as_quat(), 1), translation=shift)
    elif suffix == ".ptx":
        with path.open("w") as file:
            for k in range(3):
                turn, shift = Rotation.from_rotvec([0.1, -0.2, k]), np.array([30.0, k, 50.0])
                own = np.nan_to_num(turn.inv().apply(points[k == LABELS] - shift))
                axes = turn.apply(np.eye(3))
                np.savetxt(file, [shift, *axes], "%.12f", header="20\n5", comments="")
                np.savetxt(file, np.c_[[*axes, shift], [0, 0, 0, 1]], "%.12f")
                np.savetxt(file, own, "%.9f %.9f %.9f 0.500")
    elif kind.endswith("_lists"):
        # Written by hand, so that plyfile can be the independent reader.
        order = {"text": "", "little": "<", "big": ">"}[kind.removesuffix("_lists")]
        name = f"binary_{kind.removesuffix('_lists')}_endian" if order else "ascii"
        rows = [("B3i", 3, 0, 1, 2)]
        for k, (x, y, z, part) in enumerate(table):
            rows.append((f"dH{k % 4}iddBfB", x, k % 4, *range(k % 4), y, z, 1, 0.5, int(part)))
        body = [
            struct.pack(order + form, *row) if order else f"{' '.join(map(str, row))}\n".encode()
            for form, *row in rows
        ]
        path.write_bytes(b"".join([LISTS_HEADER.format(name).encode(), *body]))
    elif suffix == ".ply":
        faces = np.array([([0, 1, 2],)], [("vertex_indices", "i4", 3)])
        camera = np.array([(1.5,)], [("focal", "f4")])
        parts = {"camera": camera, "vertex": fields, "face": faces}
        elements = [plyfile.PlyElement.describe(part, name) for name, part in parts.items()]
        plyfile.PlyData(elements, kind == "text", ">" if kind == "big" else "<").write(path)
    elif suffix == ".pcd":
        cloud = pypcd4.PointCloud.from_points(table, ("x", "y", "z", "part"), ["f8"] * 3 + ["u2"])
        cloud.save(path, pypcd4.Encoding(kind))
    elif suffix == ".npy":
        np.save(path, {"table": table, "fortran": np.asfortranarray(table), "fields": fields}[kind])
        return "part" if kind == "fields" else 3
    elif suffix == ".pts":
        with path.open("w") as file:
            for part in np.split(table, 3):
                np.savetxt(file, part, "%.3f %.3f %.3f %d 1 2 3", header="100", comments="")
    else:
        np.savetxt(path, table, "%.3f,%.3f,%.3f,%d", header="x,y,z,part", comments="")
    return LABEL.get(suffix, "part")
