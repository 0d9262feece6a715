"""`cofactor fit SHAPE FILE`."""

import argparse
import importlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats
from cofactor.cli import fit_options
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.cli.progress import Bar
from cofactor.errors import CofactorError, ExclusionWarning, InputError, NotDeterminedError
from cofactor.io.errors import FileError
from cofactor.io.limits import INTEGER_DIGITS
from cofactor.io.points import PointCloud, PointStream, read_cloud, stream_points
from cofactor.report.fit import fit_document, fit_object
from cofactor.report.values import csv_table
from cofactor.shapes.catalogue import SHAPES, models_of

# A stream keeps no points, and a batch writes none.
_WITHOUT = {
    "stream": ("robust", "estimator", "write", "report", "label", "slices"),
    "label": ("slices", "write"),
    "slices": ("write",),
}
_ONLY_WITH = {"along": ("slices",), "csv": ("label", "slices")}

_MOST_SLICES = 2**52  # From here on, a double cannot hold a slice's number plus a half.
_LABEL_DIGITS = 9  # that a slice's middle keeps beyond the thickness, so 0.15 is not 0.150…02


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shape", choices=SHAPES)
    fit_options.add_cloud_to(parser)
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
    types.require_compatible(options, _WITHOUT, _ONLY_WITH)
    types.require_outputs([options.write, options.csv, options.report], [options.file])
    if options.write:
        from cofactor.io.point_writing import require_writable_format

        require_writable_format(options.write)
    cloud = _open(options)
    try:
        if isinstance(cloud, PointCloud) and (options.label or options.slices):
            return _batch(options, cloud)
        return _single(options, cloud)
    except FileError:  # A stream is read during the fit, and its errors name the file themselves.
        raise
    except CofactorError as error:
        raise type(error)(f"{options.file}: {error}") from None


def _open(options: argparse.Namespace) -> PointCloud | PointStream:
    """The file's points, in 3D unless the file has no z and the shape can do without."""
    may_be_2d = 2 in models_of(options.shape) and not options.slices
    dimension = None if may_be_2d else 3
    if options.stream:
        return stream_points(
            options.file, columns=options.columns, dimension=dimension, withheld=options.withheld
        )
    label = options.label and types.columns(options.label)[0]
    with Bar("reading") as bar:
        return read_cloud(
            options.file,
            columns=options.columns,
            dimension=dimension,
            label=label,
            encoding=options.encoding,
            progress=bar,
            withheld=options.withheld,
        )


def _single(options: argparse.Namespace, cloud: PointCloud | PointStream) -> Outcome:
    """Fit one shape to all points."""
    module = importlib.import_module(f"cofactor.shapes.primitives.{options.shape}")
    points = cloud.points if isinstance(cloud, PointCloud) else cloud
    given = fit_options.arguments(options, module.MODELS[3])
    with Bar("fitting") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", ExclusionWarning)  # the output counts them
        fit = getattr(module, f"fit_{options.shape}")(points, progress=bar or None, **given)
    unit = _unit(options, cloud)
    files = {}
    if options.write and isinstance(cloud, PointCloud):
        from cofactor.io.point_writing import point_writer

        fields = {"distance": fit.distances, "inlier": fit.inliers}
        files[options.write] = point_writer(options.write, cloud.points, fields, Path(options.file))
    return Outcome(
        f"{options.shape.capitalize()} in {Path(options.file).name}",
        lambda: fit_object(fit, cloud.invalid),
        lambda: fit_document(fit, unit, cloud.invalid, not options.stream),
        [options.file],
        files,
    )


def _batch(options: argparse.Namespace, cloud: PointCloud) -> Outcome:
    """Fit a shape to the points of each label, or of each slice."""
    from cofactor.report.batch import batch_document, batch_object
    from cofactor.report.lean import lean_of, mean_heights, slice_axes
    from cofactor.shapes.batch.fitting import fit_batch

    along = np.array(options.along or (0.0, 0.0, 1.0))
    points = cloud.points
    if cloud.labels is None:
        labels = _slice_middles(points @ along, options.slices)
        if options.shape in ("circle", "ellipse"):  # They are fitted in the plane of the slices.
            points = points @ slice_axes(along).T
    else:
        labels = _as_integers(cloud.labels)
    given = fit_options.arguments(options, models_of(options.shape)[3])
    with Bar("fitting") as bar:
        batch = fit_batch(options.shape, points, labels, progress=bar or None, **given)
    if len(batch.messages) == len(batch.labels):
        raise NotDeterminedError(
            f"no segment has a fit; in the first, {batch.columns()['message'][0]}"
        )
    lean = None
    if options.slices:
        lean = lean_of(batch, along, mean_heights(batch, labels, cloud.points @ along))
    return Outcome(
        f"A {options.shape} for each segment of {Path(options.file).name}",
        lambda: batch_object(options.shape, batch, cloud.invalid, lean),
        lambda: batch_document(batch, _unit(options, cloud), cloud.invalid, lean),
        [options.file],
        {options.csv: csv_table(batch.columns())} if options.csv else {},
    )


def _unit(options: argparse.Namespace, cloud: PointCloud | PointStream) -> str | None:
    return types.one_unit({"the file": cloud.unit, "--unit": options.unit})


def _slice_middles(heights: Floats, thickness: float) -> Floats:
    """The middle of its slice, as the label of each point."""
    numbers = np.floor(heights / thickness)
    if not np.abs(numbers).max() < _MOST_SLICES:
        raise InputError(f"slices of {thickness} are too thin")
    return np.round((numbers + 0.5) * thickness, _LABEL_DIGITS - int(np.log10(thickness)))


def _as_integers(labels: NDArray[Any]) -> NDArray[Any]:
    """Turn texts into integers if that changes none, so that 10 comes after 9 but 007 stays."""
    if labels.dtype.kind != "U":
        return labels
    texts, places = np.unique(labels, return_inverse=True)
    return texts.astype(np.int64)[places] if all(map(_is_plain_integer, texts)) else labels


def _is_plain_integer(text: str) -> bool:
    is_integer = text.removeprefix("-").isdecimal() and len(text) <= INTEGER_DIGITS
    return is_integer and str(int(text)) == text
