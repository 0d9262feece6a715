"""What an adjustment gave on one version of the package, and how far two such outcomes differ."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

# Estimates pass through a few rotations and shifts, each of which rounds them. A standard deviation
# under this share of the largest estimate is that of a held value, and is itself rounding.
_ROUNDING = 16 * np.finfo(float).eps


class Outcome(NamedTuple):
    """`excluded` lists what was left out or rejected; `error` and `warnings` name types."""

    x: np.ndarray = np.empty(0)
    std: np.ndarray = np.empty(0)
    dof: int | list[int] | None = None
    excluded: list | None = None
    error: str | None = None
    warnings: list[str] | None = None


class Run(NamedTuple):
    """The file that `cofactor` was imported from, and the outcomes by data set and case."""

    package: Path
    outcomes: dict[tuple[str, str], Outcome]


class Difference(NamedTuple):
    """The largest differences of two outcomes, and a description of each that is not a number."""

    estimates: float  # in the release's standard deviations
    std: float  # relative
    others: list[str]


def difference(release: Outcome, today: Outcome) -> Difference:
    if release.error or today.error:
        return Difference(0.0, 0.0, _changes(release, today, "error"))
    others = _changes(release, today, "dof", "excluded", "warnings")
    for field in "x", "std":
        if not np.array_equal(np.isnan(getattr(release, field)), np.isnan(getattr(today, field))):
            return Difference(0.0, 0.0, [*others, f"{field} has other entries"])

    rounding = _ROUNDING * _largest(release.x)
    estimated = release.std > rounding
    shift = today.x - release.x
    if max(_largest(shift[~estimated]), _largest(today.std[~estimated])) > rounding:
        others.append("a value without a standard deviation has changed, or has got one")
    sigma = release.std[estimated]
    return Difference(
        estimates=_largest(shift[estimated] / sigma),
        std=_largest(today.std[estimated] / sigma - 1),
        others=others,
    )


def _largest(values: np.ndarray) -> float:
    """The largest magnitude. NaN stands for an entry that is absent, such as a height."""
    return float(np.nanmax(np.abs(values), initial=0.0))


def _changes(release: Outcome, today: Outcome, *fields: str) -> list[str]:
    changes = []
    for field in fields:
        before = getattr(release, field)
        after = getattr(today, field)
        if before != after:
            changes.append(f"{field}: {before!s:.80} -> {after!s:.80}")
    return changes
