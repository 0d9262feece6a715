"""The shapes that a caller names, each with its points in one scan or many.

The adjustment has its own origin among the points, so that coordinates of a national grid lose no
digits. A shape's frame (see `shapes/geometry/pose.py`) has the world's axes, and is placed from
that origin.
"""

import dataclasses
import functools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.parameters import Blocks
from cofactor.errors import InputError, UnsolvedError, prefixing
from cofactor.shapes.catalogue import model_of
from cofactor.shapes.data.cloud import LARGEST_SAMPLE, Cloud
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.scanner import Scanner
from cofactor.shapes.data.sources import as_source
from cofactor.shapes.geometry.blocks import pose_blocks
from cofactor.shapes.geometry.fields import reframed, unit_of
from cofactor.shapes.geometry.pose import CENTROID, MOTION, ORIGIN, X_ROW, Y_ROW
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.problem import Problem
from cofactor.shapes.solve.stages import solve, starts_of

SHAPES = "shape"  # the name of their blocks

START_SAMPLE = LARGEST_SAMPLE // 10  # points of each scan; a start need not be precise


class Feature(NamedTuple):
    """A shape by its name, with its points in each scan that sees it, in that scan's axes."""

    name: Hashable
    model: ShapeModel[Any]
    clouds: dict[int, Cloud]

    def centroid(self, poses: Floats) -> Floats:
        """That of all its points, if the scans have these poses (k, 4, 4)."""
        centroids = [in_world(poses[k], cloud.frame[CENTROID:]) for k, cloud in self.clouds.items()]
        return np.average(centroids, 0, [cloud.count for cloud in self.clouds.values()])


class Start(NamedTuple):
    """A shape's frame, and its pose in that to start from."""

    frame: Floats
    pose: Floats

    @property
    def unit(self) -> float:
        return unit_of(self.frame)

    def fields(self, model: ShapeModel[Any]) -> Floats:
        """Those of the shape there, from the adjustment's origin."""
        return model.describe(self.frame, self.pose)[0]


class Errors(NamedTuple):
    """The arguments that give the errors of the points."""

    sigma: Any = None
    cov: Any = None
    scanner: Any = None


def in_world(pose: Floats, points: Floats) -> Floats:
    """Points of a scan with this pose (4, 4), in the world."""
    return points @ pose[:3, :3].T + pose[:3, 3]


def features_of(shapes: object, scans: int | None, errors: Errors) -> list[Feature]:
    """Check the argument `shapes`, for so many scans; None stands for one cloud without a pose."""
    if isinstance(errors.scanner, list | tuple) and len(errors.scanner) != (scans or 1):
        raise InputError(f"there are {len(errors.scanner)} scanners for {scans or 1} scans")
    features = []
    for name, (kind, given) in _checked(shapes).items():
        with prefixing(f"for the shape {name!r},"):
            model = model_of(kind, 3)
            by_scan = _by_scan(given, scans)
        clouds = {}
        for scan, points in by_scan.items():
            where = "" if scans is None else f" in scan {scan}"
            with prefixing(f"for the shape {name!r}{where},"):
                if cloud := _cloud(points, _errors_of(errors, name, scan)):
                    clouds[scan] = cloud
        if not clouds:
            raise InputError(f"the shape {name!r} has no points")
        features.append(Feature(name, model, clouds))
    return features


def scans_in(shapes: object) -> int:
    """How many scans the argument `shapes` speaks of."""
    counts = [0]
    for _, points in _checked(shapes).values():
        if isinstance(points, Mapping):
            counts += [int(scan) + 1 for scan in points if isinstance(scan, numbers.Integral)]
        elif isinstance(points, list | tuple):
            counts.append(len(points))
    return max(counts)


def _checked(shapes: object) -> Mapping[Hashable, Any]:
    """The argument `shapes`, if it has a kind and points for each name."""
    if not (isinstance(shapes, Mapping) and shapes):
        raise InputError('shapes must be a dict such as {"floor": ("plane", points)}')
    for name, given in shapes.items():
        if not (isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], str)):
            raise InputError(f'shapes[{name!r}] must be a pair such as ("plane", points)')
    return shapes


def _by_scan(points: Any, scans: int | None) -> dict[int, Any]:
    """The points of a shape by the number of their scan."""
    if scans is None:
        if isinstance(points, Mapping):
            raise InputError("points by scan need the poses of the scans")
        return {0: points}
    if isinstance(points, list | tuple) and len(points) == scans:
        points = dict(enumerate(points))
    if not isinstance(points, Mapping):
        raise InputError(f"give a list of the points in each of {scans} scans, or a dict by scan")
    for scan in points:
        if not (isinstance(scan, numbers.Integral) and 0 <= int(scan) < scans):
            raise InputError(f"there is no scan {scan!r}; they are numbered 0 to {scans - 1}")
    return {int(scan): points[scan] for scan in sorted(points) if points[scan] is not None}


def _errors_of(errors: Errors, name: Hashable, scan: int) -> Errors:
    """Those of one shape in one scan."""

    def own(given: Any, argument: str) -> Any:
        for key in name, scan:
            if isinstance(given, Mapping):
                if key not in given:
                    raise InputError(f"{argument} has no entry {key!r}")
                given = given[key]
        return given

    scanner = errors.scanner[scan] if isinstance(errors.scanner, list | tuple) else errors.scanner
    if isinstance(scanner, Scanner) and scanner._shared.any():
        raise InputError(
            "the errors of a whole scan come from the poses and from calibrate, so give the "
            "scanner no sigma_position, sigma_rotation or sigma_range_offset"
        )
    return Errors(own(errors.sigma, "sigma"), own(errors.cov, "cov"), scanner)


def _cloud(points: Any, errors: Errors) -> Cloud | None:
    """The points with their errors, or None if there are none."""
    if isinstance(points, list | tuple) and not points:
        return None
    source = as_source(points)
    if source.dimension != 3:
        raise InputError(f"points must have shape (n, 3), not (n, {source.dimension})")
    if source.count == 0:
        return None
    point_errors = PointErrors(source, *errors, None)
    if point_errors.exact is not None:
        raise InputError(f"point {np.argmax(point_errors.exact)} is exact, but all need an error")
    return Cloud(source, point_errors)


def starts_of_features(
    features: Sequence[Feature], poses: Floats, origin: Floats, rough: bool
) -> list[Start]:
    """A fit of each shape's points alone, for the scans' `poses` (k, 4, 4).

    Where those are `rough`, the scans disagree, and one scan gives a better start than all.
    """
    from_origin = poses.copy()
    from_origin[:, :3, 3] -= origin
    return [_start(feature, from_origin, rough) for feature in features]


def _start(feature: Feature, poses: Floats, rough: bool) -> Start:
    samples = [
        in_world(poses[scan], cloud.chosen(START_SAMPLE).points)
        for scan, cloud in sorted(feature.clouds.items(), key=lambda item: -item[1].count)
    ]
    together = np.vstack(samples)
    singles = samples if len(samples) > 1 else []
    reason = None
    for points in [*singles, together] if rough else [together, *singles]:
        try:
            return fitted(feature.model, points)
        except (InputError, UnsolvedError) as error:
            if points is together:
                reason = error
    assert reason is not None
    reason.args = (f"for the shape {feature.name!r}, {reason}",)
    raise reason


def fitted(model: ShapeModel[Any], points: Floats) -> Start:
    """The shape of these points, with equal weights."""
    source = as_source(points)
    cloud = Cloud(source, PointErrors(source, None, None, None, None))
    problem = Problem(model, cloud, FieldConstraints(model, None, None, None))
    _, solved = solve(problem, starts_of(problem))
    frame = upright_frame(cloud.frame[CENTROID:], cloud.unit)
    pose = reframed(solved.end.state, cloud.frame, frame, model.size_powers)
    if np.linalg.det(pose[:ORIGIN].reshape(3, 3)) < 0:
        # Principal axes may be left-handed. Every shape is its own mirror image in its local x.
        pose[X_ROW:Y_ROW] *= -1
    return Start(frame, pose)


def upright_frame(centroid: Floats, unit: float) -> Floats:
    """The frame there that has the axes of the coordinates."""
    return np.append(np.eye(3) / unit, centroid)


def shape_blocks(features: Sequence[Feature], starts: Sequence[Start]) -> Blocks:
    """A block for each shape, with the motions that change it as its unknowns."""
    blocks = pose_blocks(SHAPES, np.array([start.pose for start in starts]), np.empty(0, int))
    for unknown, feature in zip(blocks.unknown, features, strict=True):
        unknown[feature.model.free] = True
    names = [feature.name for feature in features]
    return dataclasses.replace(blocks, label=functools.partial(_label, names))


def described(
    feature: Feature, start: Start, block: Floats, poses: Floats, origin: Floats
) -> tuple[Floats, Floats]:
    """A shape's fields in the caller's world, and their Jacobian by all motions of its `block`.

    It is described at the centroid of its points for the scans' `poses`, as a single fit is.
    """
    model = feature.model
    frame = upright_frame(feature.centroid(poses) - origin, start.unit)
    x, J = model.describe(frame, reframed(block.copy(), start.frame, frame, model.size_powers))
    x[:3] += origin  # The first field of every shape is its position.
    return x, J @ np.eye(MOTION)[model.free]


def _label(names: Sequence[Hashable], block: int, component: str) -> str:
    return f"{component} of the shape {names[block]!r}"
