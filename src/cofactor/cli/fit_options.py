"""The options of `cofactor fit` that describe the errors, and what is known of the shape."""

import argparse
from typing import Any

import numpy as np

from cofactor.cli import options as types
from cofactor.errors import InputError
from cofactor.io.quantities import SECOND
from cofactor.shapes.data.scanner import Scanner
from cofactor.shapes.model import UNIT_VECTORS, ShapeModel

_SCANNER = {
    "sigma-range": "that of each range",
    "range-ppm": "and the part of it that grows with the range",
    "sigma-horizontal": "that of each horizontal angle, in arcseconds",
    "sigma-vertical": "that of each vertical angle, in arcseconds",
    "sigma-position": "that of the whole scan's position",
    "sigma-rotation": "that of the whole scan's rotation, in arcseconds",
    "sigma-range-offset": "that of an error which all ranges share",
}


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sigma",
        type=types.positive,
        help="the standard deviation of each coordinate, in the file's unit, for a global test",
    )
    types.add_robust(parser, "points")
    parser.add_argument(
        "--hold",
        type=_known,
        action="append",
        metavar="FIELD=VALUE",
        help="such as radius=0.05 or direction=0,0,1; angles are in degrees",
    )
    parser.add_argument(
        "--prior",
        type=_known,
        action="append",
        metavar="FIELD=VALUE:SIGMA",
        help="such as radius=0.05:0.0001; the sigma of a direction is in degrees",
    )
    group = parser.add_argument_group("standard deviations of a scanner")
    group.add_argument("--station", type=types.triple, metavar="X,Y,Z", help="where it stood")
    for name, text in _SCANNER.items():
        group.add_argument(f"--{name}", type=types.positive, metavar="S", help=text)
    group.add_argument(
        "--incidence", action="store_true", help="trust a range less where the beam grazes"
    )


def arguments(options: argparse.Namespace, model: ShapeModel[Any]) -> dict[str, Any]:
    """Those of a fit."""
    types.require_compatible(options, {}, dict.fromkeys([*_SCANNER, "incidence"], ("station",)))
    given = {"sigma": options.sigma, "robust": types.robust(options)}
    for flag in "hold", "prior":
        for name, value, sigma in getattr(options, flag) or ():
            if (sigma is None) != (flag == "hold") or name in given.setdefault(flag, {}):
                form = "FIELD=VALUE" + ":SIGMA" * (flag == "prior")
                raise InputError(f"--{flag} takes {form}, once for each field")
            angular = model.is_angle(name) or name == "angle"
            value = np.radians(value) if angular else value
            if sigma is not None:
                value = value, np.radians(sigma) if angular or name in UNIT_VECTORS else sigma
            given[flag][name] = value
    if options.station:
        values = {
            key: value * (SECOND if "arcsec" in text else 1)
            for name, text in _SCANNER.items()
            if (value := getattr(options, key := name.replace("-", "_")))
        }
        if not values:
            raise InputError("--station needs the scanner's standard deviations")
        given["scanner"] = Scanner(options.station, incidence=options.incidence, **values)
    return given


def _known(text: str) -> tuple[str, list[float], list[float] | None]:
    name, _, rest = text.partition("=")
    try:
        value, *sigma = (
            [float(v or "nan") for v in part.split(",")] for part in rest.split(":", 1)
        )
    except ValueError:
        value, sigma = [], []
    if not (value and rest):
        raise argparse.ArgumentTypeError(f"{text!r} is not like radius=0.05")
    return name.strip(), value, sigma[0] if sigma else None
