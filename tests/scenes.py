"""The real cluttered scenes of the reference data, and what counts as a right answer in them."""

import json

import numpy as np

import cofactor as cf
from tests.reference_data import REFERENCE

FOLDER = REFERENCE / "scenes"


def _table(name):
    return np.genfromtxt(FOLDER / "stem_slices" / name, delimiter=",", names=True)


def stem_slices():
    """The points in the plane, and the slice of each."""
    table = _table("slices.csv")
    return np.c_[table["x"], table["y"]], table["slice"].astype(int)


def are_right(centres, radii):
    """Mark the circles within a quarter of the radius of their slice's label (model-labelled)."""
    table = _table("expected.csv")
    shifts = np.hypot(centres[:, 0] - table["center_x"], centres[:, 1] - table["center_y"])
    return np.maximum(shifts, np.abs(radii - table["radius"])) < table["radius"] / 4


def rooms():
    return json.loads((FOLDER / "rooms" / "expected.json").read_text())


def are_on(wall, points, normals):
    """Mark the planes within 2° and 4 cm of one of the room's."""
    offsets = np.abs(np.sum((wall["point"] - np.asarray(points)) * normals, axis=-1))
    return (np.abs(normals @ np.array(wall["normal"])) > np.cos(np.radians(2))) & (offsets < 0.04)


def has_the_room(points, normals):
    walls = rooms()["room_scan1.pcd"]["planes"].values()
    return all(are_on(wall, points, normals).any() for wall in walls)


def scan_pair(name):
    """The two clouds of the "street" or the "car", and the published pose of the second."""
    folder = FOLDER / "registration"
    if name == "street":
        clouds = [cf.read_points(folder / f"{which}.ply") for which in ("target", "source")]
        return clouds, np.loadtxt(folder / "T_target_source.txt")
    clouds = [cf.read_points(folder / f"car_cloud{number}.csv") for number in (400, 401)]
    poses = np.loadtxt(folder / "carCloudList.csv", delimiter=",", skiprows=1, usecols=range(1, 17))
    return clouds, poses[1].reshape(4, 4)


def pose_error(pose, other):
    """The angle between two poses in degrees, and the distance between their origins."""
    cosine = (np.trace(pose[:3, :3] @ other[:3, :3].T) - 1) / 2
    return np.degrees(np.arccos(min(cosine, 1.0))), np.linalg.norm(pose[:3, 3] - other[:3, 3])
