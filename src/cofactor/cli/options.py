"""The options that several commands have, and their types."""

import argparse
import math

from cofactor.engine.robust import METHODS
from cofactor.io.networks import ANGLE_UNITS
from cofactor.network.frame import AXES


def add_robust(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--robust", action="store_true", help=f"weigh down {what} that miss")
    parser.add_argument("--estimator", choices=METHODS, help="the robust one (default: tukey)")


def robust(options: argparse.Namespace) -> str | bool:
    return options.estimator or options.robust


def apriori(options: argparse.Namespace) -> bool | None:
    return options.scaling and options.scaling == "apriori"


def add_network_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--axes",
        choices=AXES,
        metavar="AXES",
        help="for CSV: where x and y point, such as en or ne; or geocentric",
    )
    parser.add_argument(
        "--angle-unit", choices=ANGLE_UNITS, help="for CSV: that of angles which state none"
    )
    parser.add_argument(
        "--scaling",
        choices=("apriori", "aposteriori"),
        help="trust the given sigma, or scale by sigma0 (default: the file's, or aposteriori)",
    )
    parser.add_argument(
        "--exclude",
        action="store_true",
        help="leave out undetermined points, undeclared names and gross blunders, and list them",
    )


def deviation(text: str) -> float:
    if not 0 <= (value := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number or zero")
    return value


def positive(text: str) -> float:
    if not 0 < (value := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def probability(text: str) -> float:
    if not 0 < (value := _number(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1")
    return value


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def columns(text: str) -> list[int | str]:
    if "0" in names(text):
        raise argparse.ArgumentTypeError("give names or numbers from 1, such as 2,3,4")
    return [int(part) - 1 if part.isdecimal() else part for part in names(text)]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
