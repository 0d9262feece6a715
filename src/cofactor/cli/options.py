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

Rules = Mapping[str, Sequence[str]]


def add_robust(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--robust", action="store_true", help=f"weigh down {what} that miss")
    parser.add_argument("--estimator", choices=METHODS, help="the robust one (default: tukey)")


def robust(options: argparse.Namespace) -> str | bool:
    return options.estimator or options.robust


def add_alpha(parser: argparse.ArgumentParser, default: float, tests: str) -> None:
    text = f"the level of {tests} (default: {default})"
    parser.add_argument("--alpha", type=probability, default=default, help=text)


def add_unit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--unit", help="the name of the unit of length, such as m, for the labels")


def one_unit(stated: Mapping[str, str | None]) -> str | None:
    """The unit on which these files and flags agree, if any states one. None is converted."""
    known = {where: unit for where, unit in stated.items() if unit}
    if len({_METRE.sub("m", unit.lower()) for unit in known.values()}) > 1:
        raise InputError(", but ".join(f"{where} says {unit}" for where, unit in known.items()))
    return next(iter(known.values()), None)


def require_compatible(options: argparse.Namespace, without: Rules, only_with: Rules) -> None:
    """A flag goes with none of those it is `without`, and needs one of those it is `only_with`."""

    def given(name: str) -> bool:
        return bool(getattr(options, name.replace("-", "_")))

    for flag, others in without.items():
        if given(flag) and (other := next(filter(given, others), None)):
            raise InputError(f"--{flag} does not go with --{other}")
    for flag, others in only_with.items():
        if given(flag) and not any(map(given, others)):
            raise InputError(f"--{flag} needs --{' or --'.join(others)}")


def require_outputs(outputs: Sequence[Path | None], inputs: Sequence[str]) -> None:
    """Before the work, rather than after."""
    paths = [path for path in outputs if path]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("two outputs have the same name")
    require_not_input(paths, inputs)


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


def triple(text: str) -> tuple[float, ...]:
    values = tuple(map(_number, text.split(",")))
    if len(values) != 3 or not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not three numbers, such as 0,0,1.5")
    return values


def direction(text: str) -> tuple[float, ...]:
    values = triple({"x": "1,0,0", "y": "0,1,0", "z": "0,0,1"}.get(text.lower(), text))
    if not any(values):
        raise argparse.ArgumentTypeError(f"{text!r} is no direction")
    return tuple(value / math.hypot(*values) for value in values)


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
