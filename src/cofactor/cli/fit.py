"""`cofactor fit SHAPE FILE`."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from cofactor.errors import CofactorError
from cofactor.io.points import read_points
from cofactor.report.fit import fit_object
from cofactor.shapes.cylinder import fit_cylinder
from cofactor.shapes.fit import Fit
from cofactor.shapes.plane import fit_plane
from cofactor.shapes.sphere import fit_sphere

_FITS: dict[str, Callable[..., Fit[Any]]] = {
    "cylinder": fit_cylinder,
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
        type=_positive,
        help="the a-priori standard deviation of each coordinate, in the file's unit (default: 1)",
    )
    parser.add_argument(
        "--columns",
        type=_columns,
        metavar="X,Y,Z",
        help="the columns of the coordinates, by name or by number from 1",
    )
    return parser


def run(options: argparse.Namespace) -> tuple[dict[str, Any], str]:
    points = read_points(options.file, columns=options.columns)
    try:
        fit = _FITS[options.shape](points, sigma=options.sigma)
    except CofactorError as error:
        raise type(error)(f"{options.file}: {error}") from None
    return fit_object(options.shape, len(points), fit), fit.summary()


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _columns(text: str) -> list[int | str]:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) != 3 or "0" in parts:
        raise argparse.ArgumentTypeError("give three names or numbers from 1, such as 2,3,4")
    return [int(part) - 1 if part.isdecimal() else part for part in parts]
