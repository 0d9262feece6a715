"""The options of `cofactor fit` and `find` on the points, their errors, and what is known."""

import argparse
import contextlib
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from cofactor.cli import options as types
from cofactor.errors import InputError
from cofactor.io.points import Withheld
from cofactor.io.quantities import SECOND
from cofactor.shapes.data.scanner import Scanner
from cofactor.shapes.model import UNIT_VECTORS, ShapeModel


class _ScannerFlag(NamedTuple):
    """The help text of a flag, and the size of its unit in that of the `Scanner` argument."""

    help: str
    unit: float = 1.0


class _KnownField(NamedTuple):
    """What a flag says of a field, before and after a colon. An empty entry is NaN."""

    name: str
    value: list[float]
    sigma: list[float] | None


_SCANNER = {
    "sigma-range": _ScannerFlag("that of each range"),
    "range-ppm": _ScannerFlag("and the part of it that grows with the range"),
    "sigma-horizontal": _ScannerFlag("that of each horizontal angle, in arcseconds", SECOND),
    "sigma-vertical": _ScannerFlag("that of each vertical angle, in arcseconds", SECOND),
    "sigma-position": _ScannerFlag("that of the whole scan's position"),
    "sigma-rotation": _ScannerFlag("that of the whole scan's rotation, in arcseconds", SECOND),
    "sigma-range-offset": _ScannerFlag("that of an error which all ranges share"),
}


def add_cloud_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", help="LAS, LAZ, E57, PTX, PLY, PCD, NPY, a workbook, or XYZ, CSV or PTS text"
    )
    add_reading_to(parser)


def add_reading_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--columns",
        type=types.columns,
        metavar="X,Y[,Z]",
        help="the columns of the coordinates, by name or by number from 1",
    )
    parser.add_argument(
        "--withheld",
        choices=get_args(Withheld),
        default="warn",
        help="what to do with points that LAS marks so (default: keep them, and warn)",
    )
    types.add_unit(parser)


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sigma",
        type=types.positive,
        help="the standard deviation of each coordinate, in the file's unit, for a global test",
    )
    types.add_robust(parser, "points")
    parser.add_argument(
        "--hold",
        type=_known_field,
        action="append",
        metavar="FIELD=VALUE",
        help="such as radius=0.05 or direction=0,0,1; angles are in degrees",
    )
    parser.add_argument(
        "--prior",
        type=_known_field,
        action="append",
        metavar="FIELD=VALUE:SIGMA",
        help="such as radius=0.05:0.0001; the sigma of a direction is in degrees",
    )
    parser.add_argument(
        "--bounds",
        type=_known_field,
        action="append",
        metavar="FIELD=LOW:HIGH",
        help="such as radius=0.05:0.5 or tilt=:10; an empty end is open",
    )
    group = parser.add_argument_group("standard deviations of a scanner")
    group.add_argument("--station", type=types.triple, metavar="X,Y,Z", help="where it stood")
    for name, flag in _SCANNER.items():
        group.add_argument(f"--{name}", type=types.positive, metavar="S", help=flag.help)
    group.add_argument(
        "--incidence", action="store_true", help="trust a range less where the beam grazes"
    )


def arguments(options: argparse.Namespace, model: ShapeModel[Any]) -> dict[str, Any]:
    """The keyword arguments of a fit that these options stand for."""
    types.require_compatible(options, {}, dict.fromkeys([*_SCANNER, "incidence"], ("station",)))
    given: dict[str, Any] = {"sigma": options.sigma, "robust": types.robust(options)}
    if options.hold:
        given["hold"] = _held(options.hold, model)
    if options.prior:
        given["prior"] = _priors(options.prior, model)
    if options.bounds:
        given["bounds"] = _bounds(options.bounds, model)
    if options.station:
        given["scanner"] = _scanner(options)
    return given


def _held(fields: list[_KnownField], model: ShapeModel[Any]) -> dict[str, ArrayLike]:
    """The value of each field, with angles in radians."""
    held: dict[str, ArrayLike] = {}
    for name, value, sigma in fields:
        if sigma is not None or name in held:
            raise InputError("--hold takes FIELD=VALUE, once for each field")
        held[name] = _in_radians(name, value, model)
    return held


def _priors(
    fields: list[_KnownField], model: ShapeModel[Any]
) -> dict[str, tuple[ArrayLike, ArrayLike]]:
    """The value and the standard deviation of each field. That of a unit vector is an angle too."""
    priors: dict[str, tuple[ArrayLike, ArrayLike]] = {}
    for name, value, sigma in fields:
        if sigma is None or name in priors:
            raise InputError("--prior takes FIELD=VALUE:SIGMA, once for each field")
        if name in UNIT_VECTORS:
            priors[name] = value, np.radians(sigma)
        else:
            priors[name] = _in_radians(name, value, model), _in_radians(name, sigma, model)
    return priors


def _bounds(
    fields: list[_KnownField], model: ShapeModel[Any]
) -> dict[str, tuple[ArrayLike, ArrayLike]]:
    """The two ends for each field, with angles in radians."""
    bounds: dict[str, tuple[ArrayLike, ArrayLike]] = {}
    for name, low, high in fields:
        if high is None or name in bounds:
            raise InputError("--bounds takes FIELD=LOW:HIGH, once for each field")
        bounds[name] = _in_radians(name, low, model), _in_radians(name, high, model)
    return bounds


def _in_radians(name: str, value: ArrayLike, model: ShapeModel[Any]) -> ArrayLike:
    """The value of a field, in radians if it is an angle."""
    return np.radians(value) if _is_angle(name, model) else value


def _is_angle(name: str, model: ShapeModel[Any]) -> bool:
    return model.is_angle(name) or name == "angle"


def _scanner(options: argparse.Namespace) -> Scanner:
    deviations = {}
    for name, flag in _SCANNER.items():
        keyword = name.replace("-", "_")
        if value := getattr(options, keyword):
            deviations[keyword] = value * flag.unit
    if not deviations:
        raise InputError("--station needs the scanner's standard deviations")
    return Scanner(options.station, incidence=options.incidence, **deviations)


def _known_field(text: str) -> _KnownField:
    """Parse FIELD=VALUE or FIELD=VALUE:SIGMA, where each may be several numbers with commas."""
    name, _, numbers = text.partition("=")
    value, colon, sigma = numbers.partition(":")
    if numbers:
        with contextlib.suppress(ValueError):
            return _KnownField(name.strip(), _entries(value), _entries(sigma) if colon else None)
    raise argparse.ArgumentTypeError(f"{text!r} is not like radius=0.05")


def _entries(text: str) -> list[float]:
    return [float(entry or "nan") for entry in text.split(",")]
