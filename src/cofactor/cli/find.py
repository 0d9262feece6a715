"""`cofactor find SHAPE FILE`."""

import argparse
from pathlib import Path

import numpy as np

from cofactor.cli import fit_options
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.cli.progress import Bar
from cofactor.errors import CofactorError, NotDeterminedError
from cofactor.io.point_writing import point_writer, require_writable_format
from cofactor.io.points import read_cloud
from cofactor.io.writing import Content
from cofactor.report.batch import batch_document, batch_object
from cofactor.report.values import csv_table
from cofactor.shapes.batch.finding import find_shapes
from cofactor.shapes.catalogue import SHAPES, models_of


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shape", choices=SHAPES)
    fit_options.add_cloud_to(parser)
    fit_options.add_to(parser)
    parser.add_argument(
        "--min-points", type=int, metavar="N", help="the fewest points that a shape must have"
    )
    parser.add_argument(
        "--write",
        type=Path,
        metavar="FILE",
        help="write the points with the label of their shape, or -1, as .las, .laz or .ply",
    )
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write a row for each shape")


def run(options: argparse.Namespace) -> Outcome:
    types.require_outputs([options.write, options.csv, options.report], [options.file])
    if options.write:
        require_writable_format(options.write)
    models = models_of(options.shape)
    given = fit_options.arguments(options, models[3])
    with Bar("reading") as bar:
        cloud = read_cloud(
            options.file,
            columns=options.columns,
            dimension=None if 2 in models else 3,
            encoding=options.encoding,
            progress=bar,
            withheld=options.withheld,
        )
    unit = types.one_unit({"the file": cloud.unit, "--unit": options.unit})
    try:
        with Bar("searching") as bar:
            found = find_shapes(
                options.shape,
                cloud.points,
                min_points=options.min_points,
                progress=bar or None,
                **given,
            )
        if not len(found.labels):
            raise NotDeterminedError(f"no {options.shape} was found")
    except CofactorError as error:
        raise type(error)(f"{options.file}: {error}") from None

    files: dict[Path, Content] = {}
    if options.csv:
        files[options.csv] = csv_table(found.columns())
    if options.write:
        fields = {"label": np.asarray(found.point_labels, np.int32)}
        files[options.write] = point_writer(options.write, cloud.points, fields, Path(options.file))
    return Outcome(
        f"Each {options.shape} in {Path(options.file).name}",
        lambda: batch_object(options.shape, found, cloud.invalid),
        lambda: batch_document(found, unit, cloud.invalid),
        [options.file],
        files,
    )
