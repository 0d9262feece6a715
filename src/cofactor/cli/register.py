"""`cofactor register FILE...`."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.cli import fit_options
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.cli.progress import Bar, Stages
from cofactor.errors import CofactorWarning, InputError, prefixing, warn
from cofactor.io.clouds.chunk import Request
from cofactor.io.named_points import NamedPoints, read_point_list
from cofactor.io.point_writing import point_writer, require_writable_format
from cofactor.io.points import read_scans
from cofactor.io.poses import read_poses
from cofactor.io.writing import Content
from cofactor.registration.arguments import checked_poses
from cofactor.registration.poses import level, pose_matrices
from cofactor.registration.registering import register
from cofactor.registration.result import Registration
from cofactor.report.registration import matrices_text, registration_document, registration_object
from cofactor.shapes.batch.finding import find_shapes

_RADIUS_TOLERANCE = 0.1  # of a sphere target's radius; noise and mixed pixels move a fit by less


class _Scans(NamedTuple):
    points: list[Floats]
    poses: Floats  # the identity where a file has none
    names: list[str]
    units: dict[str, str | None]  # by file
    invalid: int


def add_to(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="a cloud for each scan; E57 and PTX may hold several",
    )
    fit_options.add_reading_to(parser)
    add("--poses", metavar="FILE", help="rough poses: a 4 x 4 matrix for each scan, as text")
    add("--targets", nargs="+", metavar="FILE", help="a list of named targets for each scan")
    add("--unnamed", action="store_true", help="match those by their distances, not their names")
    add("--spheres", type=types.positive, metavar="RADIUS", help="find sphere targets of this size")
    add("--control", metavar="FILE", help="the coordinates of targets in the world")
    add("--sigma-target", type=types.positive, metavar="S", help="default: from the misfits")
    add("--sigma-control", type=types.deviation, metavar="S", help="default: fixed")
    add("--no-surfaces", action="store_true", help="use the targets alone")
    add("--hold", type=types.names, metavar="SCANS", help="by name or number from 1 (default: 1)")
    add(
        "--free", action="store_true", help="hold no scan, and change all poses as little as can be"
    )
    add("--levelled", action="store_true", help="the z axis of each scan is vertical")
    add("--sigma-tilt", type=types.positive, metavar="DEGREES", help="or it is so to within this")
    add("--spacing", type=types.deviation, metavar="S", help="average points in cells; 0 for all")
    add("--reach", type=types.positive, metavar="D", help="how far off the start may be")
    add("--matrices", type=Path, metavar="FILE", help="write the poses, as --poses reads them")
    add(
        "--write",
        type=Path,
        metavar="FILE",
        help="write the merged cloud with scan numbers and misfits, as .las, .laz or .ply",
    )


def run(options: argparse.Namespace) -> Outcome:
    _require_compatible(options)
    lists = [*(options.targets or ()), *filter(None, [options.control])]
    inputs = [*options.files, *lists, *filter(None, [options.poses])]
    types.require_outputs([options.write, options.matrices, options.report], inputs)
    if options.write:
        require_writable_format(options.write)

    scans = _read_scans(options)
    named = {name: _read_list(name, options.encoding) for name in lists}
    stated = scans.units | {name: points.unit for name, points in named.items()}
    unit = types.one_unit(stated | {"--unit": options.unit})
    starts, tilts = _starts(options, scans), _tilts(options, scans)
    for points, tilt in zip(scans.points, tilts, strict=True):
        points[:] = points @ tilt[:3, :3].T
    with Stages() as progress:
        registration = register(
            None if options.no_surfaces else scans.points,
            None if starts is None else starts @ tilts.swapaxes(1, 2),
            targets=_targets(options, scans, named, tilts),
            control=named.get(options.control),
            sigma_target=options.sigma_target,
            sigma_control=options.sigma_control,
            datum="free" if options.free else _held(options.hold, scans.names),
            levelled=options.levelled,
            sigma_tilt=options.sigma_tilt and math.radians(options.sigma_tilt),
            spacing=options.spacing,
            reach=options.reach,
            names=scans.names,
            progress=progress,
        )

    files: dict[Path, Content] = {}
    if options.write:
        files[options.write] = point_writer(options.write, *_merged(registration, scans.points))
    registration = replace(registration, poses=registration.poses @ tilts)
    if options.matrices:
        files[options.matrices] = matrices_text(registration).encode()
    return Outcome(
        f"Registration of {len(scans.names)} scans",
        lambda: registration_object(registration, unit) | {"invalid": scans.invalid},
        lambda: registration_document(registration, unit, scans.invalid),
        inputs,
        files,
    )


def _require_compatible(options: argparse.Namespace) -> None:
    of_targets = ["targets", "spheres"]
    types.require_compatible(
        options,
        without={
            "targets": ["spheres"],
            "control": ["hold", "free"],
            "hold": ["free"],
            "levelled": ["sigma-tilt"],
            "no-surfaces": ["spacing", "reach"],
        },
        only_with={
            "unnamed": ["targets"],
            "sigma-control": ["control"],
            **dict.fromkeys(["control", "sigma-target", "no-surfaces"], of_targets),
        },
    )


def _read_scans(options: argparse.Namespace) -> _Scans:
    scans, names, units, invalid = [], [], {}, 0
    short_names = [Path(file).name for file in options.files]
    if len(set(short_names)) < len(short_names):
        short_names = options.files
    request = Request(options.columns, 3, encoding=options.encoding)
    for file, name in zip(options.files, short_names, strict=True):
        with Bar(f"reading {name}") as bar:
            own, stream = read_scans(Path(file), request, bar, options.withheld)
        scans += own
        names += [name] if len(own) == 1 else [f"{name}:{scan.number + 1}" for scan in own]
        units[file] = stream.unit
        invalid += stream.invalid
    poses = np.array([np.eye(4) if scan.pose is None else scan.pose for scan in scans])
    return _Scans(
        [scan.points for scan in scans], checked_poses(poses, len(scans)), names, units, invalid
    )


def _read_list(file: str, encoding: str | None) -> NamedPoints:
    points = read_point_list(file, None, encoding)
    if points.dimension != 3 or points.without_height:
        raise InputError(f"{file}: every target needs three coordinates")
    if points.sigma is not None:
        warn(
            f"{file}: its sigmas are not used; give --sigma-target or --sigma-control",
            CofactorWarning,
        )
    return points.by_name()


def _starts(options: argparse.Namespace, scans: _Scans) -> Floats | None:
    """Those of --poses, or of the files. If those have no positions, targets place the scans."""
    if options.poses:
        poses = read_poses(options.poses, len(scans.points), options.encoding)
        with prefixing(f"{options.poses}:"):
            return checked_poses(poses, len(poses))
    has_targets = options.targets or options.spheres
    holds_several = options.hold and len(options.hold) > 1
    are_unplaced = (scans.poses[:, :3, 3] == 0).all()
    return None if has_targets and are_unplaced and not holds_several else scans.poses


def _tilts(options: argparse.Namespace, scans: _Scans) -> Floats:
    """(k, 4, 4) what sets each scan level: the tilt in its file's pose, from its compensator."""
    if not (options.levelled or options.sigma_tilt):
        return np.tile(np.eye(4), (len(scans.points), 1, 1))
    R = scans.poses[:, :3, :3]
    return pose_matrices(level(R).swapaxes(1, 2) @ R, np.zeros((len(R), 3)))


def _targets(
    options: argparse.Namespace, scans: _Scans, named: dict[str, Any], tilts: Floats
) -> list[Any] | None:
    if options.spheres:
        radii = options.spheres * (1 - _RADIUS_TOLERANCE), options.spheres * (1 + _RADIUS_TOLERANCE)
        found = []
        for points, name in zip(scans.points, scans.names, strict=True):
            with Bar(f"searching {name}") as bar, prefixing(f"{name}:"):
                found.append(
                    find_shapes("sphere", points, bounds={"radius": radii}, progress=bar or None)
                )
        return found
    if not options.targets:
        return None
    if len(options.targets) != len(scans.points):
        raise InputError(
            f"there are {len(scans.points)} scans, but {len(options.targets)} --targets"
        )
    lists = [
        {name: tilt[:3, :3] @ point for name, point in named[file].items()}
        for file, tilt in zip(options.targets, tilts, strict=True)
    ]
    if options.unnamed or not all(named[file].named for file in options.targets):
        return [list(points.values()) for points in lists]
    return lists


def _held(words: Sequence[str] | None, names: list[str]) -> list[int] | None:
    if not words:
        return None
    known = {str(scan + 1): scan for scan in range(len(names))}
    known |= {name: scan for scan, name in enumerate(names)}
    for word in words:
        if word not in known:
            raise InputError(
                f"--hold: {word!r} is no scan's name, nor a number from 1 to {len(names)}"
            )
    return [known[word] for word in words]


def _merged(registration: Registration, clouds: Sequence[Floats]) -> tuple[Floats, dict[str, Any]]:
    """The points of all scans that have a pose, with the fields "scan" and "misfit"."""
    scans = [scan for scan in range(len(clouds)) if scan not in registration.unlinked]
    numbers = np.repeat(np.array(scans, np.uint16), [len(clouds[scan]) for scan in scans])
    points, misfits = np.empty((len(numbers), 3)), np.empty(len(numbers), np.float32)
    done = 0
    with Bar("measuring misfits") as bar:
        for scan in scans:
            own = slice(done, done + len(clouds[scan]))
            points[own] = registration.to_world(scan, clouds[scan])
            misfits[own] = registration.misfits(scan, clouds[scan])
            done = own.stop
            bar(done, len(points))
    return points, {"scan": numbers, "misfit": misfits}
