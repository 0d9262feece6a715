"""Which observations and coordinates take part, and why the others do not."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cofactor.arrays import Flags, Indices, listing
from cofactor.errors import InputError, NotDeterminedError
from cofactor.network.data.columns import NetworkData, ObservationTable

_NAMED_UP_TO = 8  # reasons in a message, which keeps it to a screen; the result has them all
_POINTS_NAMED_UP_TO = 40  # bare names, which fill about four lines
_REMEDY = "Correct that"


@dataclass(frozen=True)
class Exclusion:
    """An observation, or coordinates of a point, that took no part in an adjustment.

    Attributes
    ----------
    cause : "undeclared", "no role", "unobserved", "undetermined", "detached", "no start",
        "imprecise", "lone direction", "gross", "outlier", "tolerance" or "missed". An observation
        that went with its point has the point's cause.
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
    """The observations that are still in an adjustment, and a record of what has been left out.

    Unless it is `lenient`, being told to leave something out raises an error that says why.

    Attributes
    ----------
    rows : the observations that are still in
    excluded : what has been left out, in that order
    dropped : (n, 3) the coordinates that have been left out
    """

    def __init__(self, survey: NetworkData, lenient: bool) -> None:
        self.survey = survey
        self.lenient = lenient
        self.rows: ObservationTable = survey.rows
        self.excluded: list[Exclusion] = []
        self.dropped = np.zeros(survey.points.fixed.shape, bool)

    @property
    def unknown(self) -> Flags:
        """(n, 3) the coordinates that are observed and not fixed."""
        points = self.survey.points
        return self.rows.observed(len(points.names)) & ~points.fixed

    def leave_rows(
        self,
        chosen: Flags,
        cause: str,
        why: Callable[[int], str],
        asked: bool = False,
        remedy: str = _REMEDY,
    ) -> bool:
        """Leave out the chosen ones of `rows`, and say if there were any.

        `why` gives, for a place in `rows`, the words that follow the observation's name. If the
        caller has `asked` for this, as by data snooping, it is never an error. Otherwise the error
        advises the `remedy`.
        """
        found = [self._of_row(row, cause, why(row)) for row in np.flatnonzero(chosen).tolist()]
        if not asked:
            self._require_lenient(found, InputError, chosen, remedy)
        self.excluded += found
        self.rows = self.rows[~chosen]
        return bool(found)

    def leave_points(self, marked: Flags, cause: str, why: Callable[[int], str]) -> bool:
        """Leave out the coordinates marked (n, 3), with their observations. Say if there were any.

        `why` gives, for a point's number, the words that follow its name.
        """
        names = self.survey.points.names
        found = [
            self._of_point(point, marked[point], cause, why(point))
            for point in np.flatnonzero(marked.any(axis=1)).tolist()
        ]
        their_rows = self.rows.touching(marked)
        self._require_lenient(found, NotDeterminedError, their_rows, _REMEDY)
        self.excluded += found
        self.dropped |= marked
        self.leave_rows(
            their_rows,
            cause,
            lambda row: f"goes with point {names[self.end_among(row, marked)]!r}",
        )
        return bool(found)

    def causes(self) -> list[Exclusion]:
        """What was left out, points first, less the observations that only went with those."""
        points = [item for item in self.excluded if item.point]
        of_points = {item.cause for item in points}
        return points + [item for item in self.excluded if item.cause not in of_points]

    def summary(self) -> str:
        """How much was left out, of how much; the names of the lost points; and the reasons."""
        survey = self.survey
        lost = list(dict.fromkeys(repr(item.point) for item in self.excluded if item.point))
        points = f"{len(lost)} of {np.count_nonzero(survey.points.declared)} points"
        observations = f"{len(survey.rows) - len(self.rows)} of {len(survey.rows)} observations"
        head = f"left out of the adjustment: {points} and {observations}"
        if lost:
            head += f". Lost, wholly or in part: {listing(lost, _POINTS_NAMED_UP_TO)}"
        return f"{head}. Why: {listed(self.causes())}".replace(" \n", "\n")

    def rows_for_start(self) -> ObservationTable:
        """`rows`, and those that went only because a coordinate has no role.

        A slope sight to a point without a height cannot be adjusted, but still gives its distance.
        """
        spare = [item.observation for item in self.excluded if item.cause == "no role"]
        if not spare:
            return self.rows
        return self.survey.rows[np.union1d(self.rows.index, np.array(spare))]

    def observation(self, row: int) -> str:
        """What messages call an observation in `rows`."""
        return self.survey.observation(int(self.rows.index[row]))

    def end_among(self, row: int, marked: Flags) -> int:
        """The first point of an observation in `rows` that has a coordinate marked (n, 3)."""
        ends: Indices = np.array([end[row] for end in self.rows.ends])
        return int(ends[(ends >= 0) & marked[ends].any(axis=1)][0])

    def _of_row(self, row: int, cause: str, why: str) -> Exclusion:
        index = int(self.rows.index[row])
        file, line = self.survey.sources.locate(self.rows.line[row])
        reason = f"{self.observation(row)} {why}"
        return Exclusion(cause, reason, file, line, observation=index)

    def _of_point(self, point: int, axes: Flags, cause: str, why: str) -> Exclusion:
        points = self.survey.points
        file, line = self.survey.sources.locate(points.line[point])
        reason = f"{self.survey.point(point)} {why}"
        letters = "".join(itertools.compress("xyz", axes))
        return Exclusion(cause, reason, file, line, point=points.names[point], axes=letters)

    def _require_lenient(
        self,
        found: list[Exclusion],
        error: type[InputError | NotDeterminedError],
        rows: Flags,
        remedy: str,
    ) -> None:
        if found and not self.lenient:
            advice = f"{remedy}, or have it left out with --exclude (in Python: exclude=True)."
            message = self.survey.prefixed(f"{listed(found)}\n{advice}")
            raise error(message, observations=self.rows.index[rows])


def listed(exclusions: list[Exclusion]) -> str:
    """The first few reasons, each on a line of its own if there are several."""
    reasons = [exclusion.reason for exclusion in exclusions[:_NAMED_UP_TO]]
    if len(exclusions) > _NAMED_UP_TO:
        reasons.append(f"and {len(exclusions) - _NAMED_UP_TO} more")
    return reasons[0] if len(reasons) == 1 else "".join(f"\n  {reason}" for reason in reasons)
