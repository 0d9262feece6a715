"""Which observations and coordinates take part, and why the others do not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cofactor.arrays import Flags, Indices
from cofactor.errors import CofactorError, InputError, NotDeterminedError
from cofactor.network.data.columns import NetworkData, ObservationTable

_NAMED_UP_TO = 8


@dataclass(frozen=True)
class Exclusion:
    """An observation, or coordinates of a point, that took no part in an adjustment.

    Attributes
    ----------
    cause : "undeclared", "no role", "unobserved", "undetermined", "detached", "no start",
        "imprecise", "lone direction", "gross", "outlier" or "tolerance". An observation that went
        with its point has the point's cause.
    reason : the same as a sentence, which names what was left out
    file, line : where it stands, if it was read from a file
    observation : its place among the network's observations; None for a point
    point, axes : a point's name, and which of "xyz" were left out; None for an observation
    """

    cause: str
    reason: str
    file: str | None = None
    line: int | None = None
    observation: int | None = None
    point: str | None = None
    axes: str | None = None


class Selection:
    """Unless it is `lenient`, being told to leave something out raises the error that says why."""

    def __init__(self, survey: NetworkData, lenient: bool) -> None:
        self.survey, self.lenient = survey, lenient
        self.rows: ObservationTable = survey.rows
        self.excluded: list[Exclusion] = []
        self.dropped = np.zeros(survey.points.fixed.shape, bool)

    @property
    def unknown(self) -> Flags:
        points = self.survey.points
        return self.rows.observed(len(points.names)) & ~points.fixed

    def leave_rows(
        self, chosen: Flags, cause: str, why: Callable[[int], str], asked: bool = False
    ) -> bool:
        """Leave out these of `rows`; `why` ends the sentence for each. Say if there were any."""
        found = [
            Exclusion(
                cause,
                f"{self.survey.observation(index)} {why(k)}",
                *self.survey.sources.locate(self.rows.line[k]),
                observation=index,
            )
            for k, index in zip(
                np.flatnonzero(chosen).tolist(), self.rows.index[chosen].tolist(), strict=True
            )
        ]
        self._record(found, None if asked else InputError)
        self.rows = self.rows[~chosen]
        return bool(found)

    def leave_points(self, marked: Flags, cause: str, why: Callable[[int], str]) -> bool:
        """Leave out the coordinates in this (n, 3) table, with all observations of them."""
        points = self.survey.points
        found = [
            Exclusion(
                cause,
                f"{self.survey.point(point)} {why(point)}",
                *self.survey.sources.locate(points.line[point]),
                point=points.names[point],
                axes="".join(np.array(["x", "y", "z"])[marked[point]]),
            )
            for point in np.flatnonzero(marked.any(axis=1)).tolist()
        ]
        self._record(found, NotDeterminedError)
        self.dropped |= marked
        self.leave_rows(
            self.rows.touching(marked),
            cause,
            lambda k: f"goes with point {points.names[self.end_among(k, marked)]!r}",
        )
        return bool(found)

    def causes(self) -> list[Exclusion]:
        """What was left out, less the observations that only went with their points."""
        of_points = {item.cause for item in self.excluded if item.point}
        return [item for item in self.excluded if item.point or item.cause not in of_points]

    def end_among(self, row: int, marked: Flags) -> int:
        """The first point of this one of `rows` that has a mark."""
        ends: Indices = np.array([end[row] for end in self.rows.ends])
        return int(ends[(ends >= 0) & marked[ends].any(axis=1)][0])

    def _record(self, found: list[Exclusion], error: type[CofactorError] | None) -> None:
        if found and error and not self.lenient:
            raise error(
                self.survey.prefixed(
                    f"{listed(found)}\nCorrect that, or have it left out with --exclude "
                    "(in Python: exclude=True)."
                )
            )
        self.excluded += found


def listed(exclusions: list[Exclusion]) -> str:
    """The first few reasons, each on a line of its own if there are several."""
    reasons = [exclusion.reason for exclusion in exclusions[:_NAMED_UP_TO]]
    if len(exclusions) > _NAMED_UP_TO:
        reasons.append(f"and {len(exclusions) - _NAMED_UP_TO} more")
    return reasons[0] if len(reasons) == 1 else "".join(f"\n  {reason}" for reason in reasons)
