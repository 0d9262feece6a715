"""`cofactor transform SOURCE TARGET`."""

import argparse
from pathlib import Path
from typing import get_args

from cofactor.arrays import Floats
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.display.units import Axes
from cofactor.errors import InputError
from cofactor.io.named_points import PointList
from cofactor.io.point_lists import read_point_lists
from cofactor.report.transformation import (
    Applied,
    System,
    applied_columns,
    transformation_document,
    transformation_object,
)
from cofactor.report.values import csv_table
from cofactor.transforms.fitting import fit_transform
from cofactor.transforms.models import MODELS
from cofactor.transforms.rotations import Convention


def add_to(parser: argparse.ArgumentParser) -> None:
    for system in "source", "target":
        parser.add_argument(
            system, help=f"named points in the {system} system, as text, CSV or a workbook"
        )
        parser.add_argument(
            f"--sigma-{system}",
            type=types.deviation,
            metavar="SIGMA",
            help="the standard deviation of each coordinate, 0 for exact (default: the file's)",
        )
    parser.add_argument("--model", choices=MODELS, default="similarity")
    parser.add_argument(
        "--convention",
        choices=get_args(Convention),
        default="position_vector",
        help="whether the angles turn the points (the default) or the axes",
    )
    parser.add_argument(
        "--check",
        type=types.names,
        default=[],
        metavar="NAMES",
        help="points to leave out of the estimate and compare with it, such as 7,12",
    )
    types.add_alpha(parser, 0.001, "each point's outlier test")
    types.add_unit(parser)
    types.add_robust(parser, "common points")
    parser.add_argument("--apply", metavar="FILE", help="further points to transform")
    parser.add_argument("--inverse", action="store_true", help="take those to the source system")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write those points there")
    parser.add_argument(
        "--columns",
        type=types.columns,
        metavar="NAME,X,Y[,Z]",
        help="the columns to read in each file, by name or by number from 1",
    )


def run(options: argparse.Namespace) -> Outcome:
    types.require_compatible(options, {}, {"inverse": ("apply",), "csv": ("apply",)})
    inputs = list(filter(None, [options.source, options.target, options.apply]))
    types.require_outputs([options.csv, options.report], inputs)
    source, target, points = read_point_lists(
        options.source,
        options.target,
        options.apply,
        inverse=options.inverse,
        may_mirror=options.model == "affine",
        columns=options.columns,
        encoding=options.encoding,
    )
    _require_matchable(options, source, target)
    if options.model == "rigid":  # Any other model has a scale, which takes up a change of unit.
        types.one_unit({options.source: source.unit, options.target: target.unit})
    unit = types.one_unit({options.target: target.unit, "--unit": options.unit})
    sigma_source = _sigma(source, options.sigma_source)
    sigma_target = _sigma(target, options.sigma_target)
    if (sigma_source is None) != (sigma_target is None):
        lacking = "source" if sigma_source is None else "target"
        raise InputError(
            f"one system has standard deviations; give --sigma-{lacking} too (0: exact)"
        )
    result = fit_transform(
        source.by_name(),
        target.by_name(),
        model=options.model,
        sigma_source=sigma_source,
        sigma_target=sigma_target,
        check=options.check,
        convention=options.convention,
        robust=types.robust(options),
    )
    system = _system(target, unit)
    moved = None
    files = {}
    if points is not None:
        if options.inverse:
            types.one_unit({options.target: target.unit, options.apply: points.unit})
        else:
            types.one_unit({options.source: source.unit, options.apply: points.unit})
        transformed = result.apply_with_errors(
            points.coordinates, sigma=points.sigma, inverse=options.inverse
        )
        source_unit = source.unit or (unit if options.model == "rigid" else None)
        reached = _system(source, source_unit) if options.inverse else system
        moved = Applied(points.names, transformed, reached)
        if options.csv:
            files[options.csv] = csv_table(applied_columns(result, moved))
    return Outcome(
        f"Transformation from {Path(options.source).name} to {Path(options.target).name}",
        lambda: transformation_object(result, options.alpha, moved),
        lambda: transformation_document(result, system, options.alpha, moved, target.by_name()),
        inputs,
        files,
    )


def _system(points: PointList, unit: str | None) -> System:
    """The axes as this list names and orders them."""
    order = (1, 0, 2) if points.y_first else (0, 1, 2)
    return System(Axes(points.axis_names or Axes().names, order), unit)


def _require_matchable(options: argparse.Namespace, source: PointList, target: PointList) -> None:
    """Points are matched by name, or by their order if neither file has names."""
    by_name = source.named and target.named
    by_order = not source.named and not target.named and source.names == target.names
    if not (by_name or by_order):
        unnamed = options.target if source.named else options.source
        raise InputError(
            f"{unnamed} has no point names, so the other file must have none either, and as many "
            "rows"
        )


def _sigma(points: PointList, given: float | None) -> Floats | float | None:
    return points.sigma if given is None else given
