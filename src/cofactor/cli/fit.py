"""`cofactor fit SHAPE FILE`."""

import argparse
import importlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.cli import fit_options
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.cli.progress import Bar
from cofactor.errors import CofactorError, ExclusionWarning, InputError, NotDeterminedError
from cofactor.io.points import PointCloud, read_cloud, stream_points
from cofactor.report.fit import fit_document, fit_object
from cofactor.report.values import csv_table
from cofactor.shapes.catalogue import SHAPES, models_of
from cofactor.shapes.geometry.surface_coordinates import across


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("file", help="LAS, LAZ, E57, PLY, PCD, NPY, or XYZ, CSV or PTS text")
    parser.add_argument(
        "--columns",
        type=types.columns,
        metavar="X,Y[,Z]",
        help="the columns of the coordinates, by name or by number from 1",
    )
    types.add_unit(parser)
    fit_options.add_to(parser)
    parser.add_argument(
        "--stream", action="store_true", help="read the file for each pass, in constant memory"
    )
    parser.add_argument(
        "--write",
        type=Path,
        metavar="FILE",
        help="write the points with their distances and inlier flags, as .las, .laz or .ply",
    )
    group = parser.add_argument_group("many shapes at once")
    group.add_argument("--label", metavar="COLUMN", help="fit the points of each value of this")
    group.add_argument(
        "--slices", type=types.positive, metavar="THICKNESS", help="fit the points of each slice"
    )
    group.add_argument(
        "--along",
        type=types.direction,
        metavar="AXIS",
        help="across which to slice: x, y, z (the default), or a direction such as 1,1,0",
    )
    group.add_argument("--csv", type=Path, metavar="FILE", help="write a row for each segment")


def run(options: argparse.Namespace) -> Outcome:
    many = options.label or options.slices
    types.require_compatible(
        options,
        {
            "stream": ("robust", "estimator", "write", "report", "label", "slices"),
            "label": ("slices", "write"),
            "slices": ("write",),
        },
        {"along": ("slices",), "csv": ("label", "slices")},
    )
    types.require_outputs([options.write, options.csv, options.report], [options.file])
    if options.write:
        from cofactor.io.point_writing import require_writable_format

        require_writable_format(options.write)
    flat = 2 in models_of(options.shape) and not options.slices
    reading: Any = {"columns": options.columns, "dimension": None if flat else 3}
    if options.stream:
        cloud: Any = stream_points(options.file, **reading)
    else:
        label = options.label and types.columns(options.label)[0]
        with Bar("reading") as bar:
            cloud = read_cloud(
                options.file, label=label, encoding=options.encoding, progress=bar, **reading
            )
    try:
        return _batch(options, cloud) if many else _single(options, cloud)
    except CofactorError as error:
        if str(error).startswith(str(Path(options.file))):
            raise
        raise type(error)(f"{options.file}: {error}") from None


def _single(options: argparse.Namespace, cloud: Any) -> Outcome:
    module = importlib.import_module(f"cofactor.shapes.primitives.{options.shape}")
    points = cloud if options.stream else cloud.points
    given = fit_options.arguments(options, module.MODELS[3])
    with Bar("fitting") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", ExclusionWarning)  # the output counts them
        fit = getattr(module, f"fit_{options.shape}")(points, progress=bar or None, **given)
    files, unit = {}, _unit(options, cloud)
    if options.write:
        from cofactor.io.point_writing import point_writer

        fields = {"distance": fit.distances, "inlier": fit.inliers}
        files[options.write] = point_writer(options.write, points, fields, Path(options.file))
    return Outcome(
        f"{options.shape.capitalize()} in {Path(options.file).name}",
        lambda: fit_object(fit, cloud.invalid),
        lambda _: fit_document(fit, unit, cloud.invalid, not options.stream),
        [options.file],
        files,
    )


def _batch(options: argparse.Namespace, cloud: PointCloud) -> Outcome:
    from cofactor.report.batch import batch_document, batch_object
    from cofactor.shapes.batches import fit_batch

    points, labels = cloud.points, cloud.labels
    if labels is None:
        points, labels = _sliced(options, points)
    elif labels.dtype.kind == "U":
        labels = _as_numbers(labels)
    given = fit_options.arguments(options, models_of(options.shape)[3])
    with Bar("fitting") as bar:
        batch = fit_batch(options.shape, points, labels, progress=bar or None, **given)
    if len(batch.messages) == len(batch.labels):
        raise NotDeterminedError(
            f"no segment has a fit; in the first, {batch.columns()['message'][0]}"
        )
    return Outcome(
        f"A {options.shape} for each segment of {Path(options.file).name}",
        lambda: batch_object(options.shape, batch, cloud.invalid),
        lambda _: batch_document(batch, _unit(options, cloud), cloud.invalid),
        [options.file],
        {options.csv: csv_table(batch.columns())} if options.csv else {},
    )


def _unit(options: argparse.Namespace, cloud: Any) -> str | None:
    return types.one_unit({"the file": cloud.unit, "--unit": options.unit})


def _sliced(options: argparse.Namespace, points: Floats) -> tuple[Floats, Floats]:
    """The labels are the middles of the slices. A circle or an ellipse is fitted to a section."""
    axis = np.array(options.along or (0.0, 0.0, 1.0))
    steps = np.floor(points @ axis / options.slices)
    if not np.abs(steps).max() < 2**52:
        raise InputError(f"slices of {options.slices} are too thin")
    middles = np.round((steps + 0.5) * options.slices, 9 - int(np.log10(options.slices)))
    if options.shape in ("circle", "ellipse"):
        points = points[:, axis == 0] if np.count_nonzero(axis) == 1 else points @ across(axis).T
    return points, middles


def _as_numbers(labels: Any) -> Any:
    """Integers, if that changes no label, so that 10 comes after 9 and 007 stays as it is."""
    names, places = np.unique(labels, return_inverse=True)
    plain = all(k.removeprefix("-").isdecimal() and len(k) < 19 and str(int(k)) == k for k in names)
    return names.astype(np.int64)[places] if plain else labels
