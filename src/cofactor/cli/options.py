"""The options that several commands have, and their types."""

import argparse
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from cofactor.engine.robust.weights import METHODS
from cofactor.errors import InputError
from cofactor.io.writing import require_not_input

_METRE = re.compile("met(?:er|re)s?")
_AXIS_DIRECTIONS = {"x": "1,0,0", "y": "0,1,0", "z": "0,0,1"}

# For each flag, some other flags. All are written without their leading dashes.
Rules = Mapping[str, Sequence[str]]


def add_robust(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--robust", action="store_true", help=f"weigh down {what} that miss")
    parser.add_argument("--estimator", choices=METHODS, help="the robust one (default: tukey)")


def robust(options: argparse.Namespace) -> str | bool:
    """The `robust` argument that the flags of `add_robust` stand for."""
    return options.estimator or options.robust


def add_alpha(parser: argparse.ArgumentParser, default: float, tests: str) -> None:
    text = f"the level of {tests} (default: {default})"
    parser.add_argument("--alpha", type=probability, default=default, help=text)


def add_unit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--unit", help="the name of the unit of length, such as m, for the labels")


def add_csv_units(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--csv-units",
        choices=("si", "file"),
        help="write CSV in metres and radians (the default), or in the input's units and axes",
    )


def one_unit(stated: Mapping[str, str | None]) -> str | None:
    """The unit on which these files and flags agree, if any states one.

    Units that differ are an error, since coordinates are never converted.
    """
    known = {where: unit for where, unit in stated.items() if unit}
    if len({_METRE.sub("m", unit.lower()) for unit in known.values()}) > 1:
        raise InputError(", but ".join(f"{where} says {unit}" for where, unit in known.items()))
    return next(iter(known.values()), None)


def require_compatible(options: argparse.Namespace, without: Rules, only_with: Rules) -> None:
    """A flag goes with none of those it is `without`, and needs one of those it is `only_with`."""

    def given(name: str) -> bool:
        return bool(getattr(options, name.replace("-", "_")))

    for flag, others in without.items():
        for other in others:
            if given(flag) and given(other):
                raise InputError(f"--{flag} does not go with --{other}")
    for flag, others in only_with.items():
        if given(flag) and not any(map(given, others)):
            raise InputError(f"--{flag} needs --{' or --'.join(others)}")


def require_outputs(outputs: Sequence[Path | None], inputs: Sequence[str]) -> None:
    """Refuse outputs that clash with one another or with an input, before any work is done."""
    paths = [path for path in outputs if path]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("two outputs have the same name")
    require_not_input(paths, inputs)


def deviation(text: str) -> float:
    value = _number(text)
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number or zero")
    return value


def positive(text: str) -> float:
    value = _number(text)
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def probability(text: str) -> float:
    value = _number(text)
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1")
    return value


def triple(text: str) -> tuple[float, ...]:
    values = tuple(map(_number, text.split(",")))
    if len(values) != 3 or not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not three numbers, such as 0,0,1.5")
    return values


def direction(text: str) -> tuple[float, ...]:
    """A unit vector, from the letter of an axis or from three numbers."""
    values = triple(_AXIS_DIRECTIONS.get(text.lower(), text))
    if not any(values):
        raise argparse.ArgumentTypeError(f"{text!r} is no direction")
    return tuple(value / math.hypot(*values) for value in values)


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def columns(text: str) -> list[int | str]:
    """Names, or indices from 0 for the numbers from 1 that the command line takes."""
    if "0" in names(text):
        raise argparse.ArgumentTypeError("give names or numbers from 1, such as 2,3,4")
    return [int(part) - 1 if part.isdecimal() else part for part in names(text)]


def _number(text: str) -> float:
    """The number, or else NaN, which fails every test of a range."""
    try:
        return float(text)
    except ValueError:
        return math.nan
