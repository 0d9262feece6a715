"""What the files of one network share while they are read."""

import re

import numpy as np

from cofactor.arrays import Flags, Indices
from cofactor.io.dialect import ungrouped
from cofactor.io.errors import FileError, file_error, warn_at
from cofactor.io.quantities import FOOT
from cofactor.network.data.numbering import numbered
from cofactor.network.data.source_lines import Sources
from cofactor.network.earth.earth import Earth

_DECIMAL_MARK = re.compile(r"(?<=\d)[.,]|[.,](?=\d)")


class Numbering:
    """Numbers names in the order in which they come. The empty name is 0."""

    def __init__(self) -> None:
        self._numbers = {"": 0}

    def __call__(self, names: list[str]) -> Indices:
        return numbered(self._numbers, names)

    @property
    def names(self) -> list[str]:
        return list(self._numbers)


class Book:
    """The state of a reading. Lines are numbered through all files.

    Attributes
    ----------
    points, labels, groups : the numbers of the points' names, and of the labels of sets and groups
    earth : None in the flat frame
    length_unit : that of a length which states none
    foot : the size of a foot of no stated kind
    angle_unit : the caller's, for an angle which states none
    sense : 1 if angles grow clockwise, and else −1
    axes : those that the files or the caller state, or the empty text
    first_angles : for each column of observed angles, its first line and its unit for a report
    subtitles : the lines of points that are rather the next table's title, unless they are observed
    """

    def __init__(self, sources: Sources, angle_unit: str) -> None:
        self.sources = sources
        self.points = Numbering()
        self.labels = Numbering()
        self.groups = Numbering()
        self.earth: Earth | None = None
        self.length_unit = "m"
        self.foot = FOOT
        self.angle_unit = angle_unit
        self.sense = 1.0
        self.axes = ""
        self.first_angles: list[tuple[int, str]] = []
        self.subtitles: list[int] = []
        self._marks: dict[str | None, dict[str, int | None]] = {}

    def error(self, line: int, message: str) -> FileError:
        file, number = self.sources.locate(line)
        return file_error(str(file), message, number)

    def warn(self, line: int, message: str) -> None:
        file, number = self.sources.locate(line)
        warn_at(str(file), message, int(number or 0))

    def refuse(self, faulty: Flags, lines: Indices, message: str) -> None:
        """Raise an error at the first of the `lines` that is faulty, if any is."""
        if faulty.any():
            raise self.error(int(lines[faulty].min()), message)

    def doubt(self, doubtful: Flags, lines: Indices, message: str) -> None:
        """Warn at the first of the `lines` that is doubtful, and count the others."""
        found = np.unique(lines[doubtful])
        if len(found):
            others = len(found) - 1
            more = f" (also on {others} more line{'s' * (others > 1)})" if others else ""
            self.warn(int(found[0]), message + more)

    def note_decimal_mark(self, line: int, cell: str) -> None:
        """Refuse a file with both marks, since one of them may stand for thousands."""
        file, number = self.sources.locate(line)
        marks = self._marks.setdefault(file, {})
        for mark in _DECIMAL_MARK.findall(ungrouped(cell)):
            marks.setdefault(mark, number)
        if len(marks) > 1:
            where = " and ".join(f"{mark!r} on line {at}" for mark, at in marks.items())
            raise self.error(line, f"numbers have two decimal marks: {where}")
