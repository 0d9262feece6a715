"""`cofactor fit SHAPE FILE`."""

import argparse
from collections.abc import Callable
from typing import Any

from cofactor.cli import options as types
from cofactor.errors import CofactorError
from cofactor.io.points import read_points
from cofactor.report.fit import fit_object
from cofactor.shapes.cylinder import fit_cylinder
from cofactor.shapes.fit import Fit
from cofactor.shapes.line import fit_line
from cofactor.shapes.plane import fit_plane
from cofactor.shapes.sphere import fit_sphere

_FITS: dict[str, Callable[..., Fit[Any]]] = {
    "cylinder": fit_cylinder,
    "line": fit_line,
    "plane": fit_plane,
    "sphere": fit_sphere,
}


def add_to(commands: Any) -> argparse.ArgumentParser:
    purpose = "fit a shape to the points of a file"
    parser = commands.add_parser("fit", help=purpose, description=purpose)
    parser.add_argument("shape", choices=_FITS)
    parser.add_argument("file", help="XYZ or CSV text")
    parser.add_argument(
        "--sigma",
        type=types.positive,
        help="the a-priori standard deviation of each coordinate, in the file's unit (default: 1)",
    )
    parser.add_argument(
        "--columns",
        type=types.columns,
        metavar="X,Y,Z",
        help="the columns of the coordinates, by name or by number from 1; two for a line in 2D",
    )
    return parser


def run(options: argparse.Namespace) -> dict[str, Any] | str:
    dimension = None if options.shape == "line" else 3
    points = read_points(options.file, columns=options.columns, dimension=dimension)
    try:
        fit = _FITS[options.shape](points, sigma=options.sigma)
    except CofactorError as error:
        raise type(error)(f"{options.file}: {error}") from None
    return fit_object(options.shape, len(points), fit) if options.json else fit.summary()
