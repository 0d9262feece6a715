"""DNA 3.01: stations, measurements and the geoid, in fixed columns that may touch one another."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cofactor.io import quantities
from cofactor.io.dynadjust import records
from cofactor.io.dynadjust.records import Cluster, Epoch, Member, Records
from cofactor.io.errors import file_error, quoted
from cofactor.io.quantities import SECOND
from cofactor.io.record_rows import Row
from cofactor.network.data.locating import GeoidValues

HEADER = "!#=DNA"
_HEADER = re.compile(r"!#=DNA\s+(\S+)\s+(\S+)(?:\s+\S+\s+(\S+)\s+(\S+))?")
_NAME = 20  # columns
_STATIONS = (2, 22), (22, 42), (42, 62)
_SCALARS = (62, 72), (72, 82), (82, 92), (92, 102)
_COVARIANCES = (82, 102), (102, 122), (122, 142)


class Line(NamedTuple):
    """`number` runs through all files. `text` is bytes where the columns count those."""

    number: int
    text: str | bytes

    def field(self, start: int, stop: int | None = None) -> str:
        part = self.text[start:stop]
        return (part if isinstance(part, str) else part.decode(errors="replace")).strip()

    def value(self, start: int, stop: int) -> float:
        return quantities.number(self.field(start, stop))


class Lines:
    """The records of a file, one after another. `before` is the number of lines in earlier files.

    Attributes
    ----------
    in_bytes : whether a letter that is not ASCII takes as many columns as it has bytes in UTF-8
    """

    def __init__(self, path: Path, lines: list[str], before: int) -> None:
        self.path = path
        self.in_bytes = False
        self.before = before
        self.texts = lines
        self._number = 0

    def __iter__(self) -> Iterator[Line]:
        return self

    def __next__(self) -> Line:
        while self._number < len(self.texts):
            text = self.texts[self._number]
            self._number += 1
            if text.strip() and not text.lstrip().startswith(HEADER) and text[0] != "*":
                return Line(self.before + self._number, text.encode() if self.in_bytes else text)
        raise StopIteration

    def following(self, letter: str = "") -> Line:
        """The next line of a record, which starts with this letter or with a blank."""
        line = next(self, None)
        if line is None:
            raise ValueError("the file ends inside a measurement; it may have been cut short")
        if line.field(0, 1).upper() != letter:
            raise ValueError("the measurement before has fewer lines than it should")
        return line

    @contextlib.contextmanager
    def placing(self) -> Iterator[None]:
        """A `ValueError` in the block gets the line that was read last."""
        try:
            yield
        except ValueError as error:
            raise file_error(self.path, str(error), self._number) from None


def contents(lines: Lines) -> tuple[str, Epoch | None]:
    """Whether a file has "STN" or "MSR", and its frame. With no header, its name tells."""
    first = next((text.strip() for text in lines.texts if text.strip()), "")
    match = _HEADER.match(first)
    if not match:
        return lines.path.suffix[1:].upper(), None
    if not match[1].startswith("3.") or match[2].upper() not in ("STN", "MSR"):
        raise file_error(lines.path, "only stations and measurements of DNA 3 are read", 1)
    return match[2].upper(), Epoch(match[3], match[4]) if match[3] else None


def counts_bytes(stations: Lines) -> bool:
    """Whether names that are not ASCII were padded by their bytes, as DynAdjust does."""
    roles = re.compile(rb".{20}[CFcf]{3} ")
    return any(roles.match(text.encode()) for text in stations.texts if not text[:_NAME].isascii())


def read_stations(lines: Lines, found: Records) -> None:
    with lines.placing():
        for line in lines:
            texts = [line.field(*span) for span in ((27, 47), (47, 67), (67, 87), (87, 90))]
            fields = _name(line, (0, _NAME)), line.field(20, 23), line.field(24, 27), texts
            found.stations.append(records.station(line.number, *fields))


def read_measurements(lines: Lines, found: Records) -> None:
    with lines.placing():
        for line in lines:
            letter = line.field(0, 1).upper()
            if line.field(1, 2) not in ("", "*"):
                raise ValueError(f"{quoted(line.field(0, 22))} is no type of measurement")
            read: list[Row] | list[Cluster]
            if letter in records.CLUSTERS:
                read = [_cluster(lines, line, letter)]
            elif letter == "D":
                read = _directions(lines, line)
            else:
                read = [] if _is_off(line) else [_single(line, letter)]
            if _is_off(line):
                continue
            found.measurements += read
            if letter in records.CLUSTERS and line.field(102, 122):
                found.epochs.setdefault(
                    Epoch(line.field(102, 122), line.field(122, 142)), line.number
                )


def _is_off(line: Line) -> bool:
    return line.field(1, 2) == "*"


def _name(line: Line, span: tuple[int, int]) -> str:
    name = line.field(*span)
    if not name:
        raise ValueError(f"a station's name is missing in columns {span[0] + 1} to {span[1]}")
    return name


def _single(line: Line, letter: str, spans: tuple[tuple[int, int], ...] = _STATIONS) -> Row:
    ends = records.ends_of(letter)
    stations = [_name(line, span) for span in spans[:ends]]
    if not records.is_angular(letter):
        value = quantities.number(line.field(62, 90))
    elif ends == 1:
        value = records.packed(line.field(62, 90))
    else:
        value = records.sexagesimal(line.field(62, 80), line.field(80, 82), line.field(82, 90))
    row = records.measurement(letter, line.number, stations, value, line.value(90, 99))
    if letter not in records.RAISED:
        return row
    # Some writers put the two heights a column too far right.
    texts = line.field(99, 142).split()
    if len(texts) != 2:
        texts = [line.field(99, 106) or "0", line.field(106, 142) or "0"]
    below, above = map(quantities.number, texts)
    return row._replace(instrument_height=below, target_height=above)


def _directions(lines: Lines, first: Line) -> list[Row]:
    """The further lines of a set have their target in the columns of the third station."""
    rows = [_single(first, "D")]
    for _ in range(records.count(first.field(*_STATIONS[2]))):
        line = lines.following("D")
        if line.field(*_STATIONS[0]):
            raise ValueError("the set before has fewer directions than it says")
        if not _is_off(line):
            rows.append(_single(line, "D", (_STATIONS[2],) * 2))
    return [row._replace(station=rows[0].station, setup=str(first.number)) for row in rows]


def _cluster(lines: Lines, first: Line, letter: str) -> Cluster:
    size = 1 if letter == "G" else records.count(first.field(*_STATIONS[2]))
    if not size:
        raise ValueError("the cluster has no members")
    system = records.coordinate_system(first.field(*_STATIONS[1])) if letter == "Y" else ""
    scalars = [records.scalar(first.field(*span)) for span in _SCALARS]
    members, triangles, across = [], [], []
    for k in range(size):
        head = lines.following(letter) if k else first
        station = _name(head, _STATIONS[0])
        target = "" if system else _name(head, _STATIONS[1])
        texts, triangle = [], []
        for width in 1, 2, 3:
            line = lines.following()
            texts.append(line.field(62, 82))
            triangle += [line.value(*span) for span in _COVARIANCES[:width]]
        members.append(Member(head.number, station, target, records.coordinates(system, texts)))
        triangles.append(triangle)
        later = (lines.following() for _ in range(3 * (size - k - 1)))
        numbers = [[line.value(*span) for span in _COVARIANCES] for line in later]
        across.append(list(np.reshape(numbers, (-1, 3, 3))))
    return Cluster(system, members, records.covariance(triangles, across), scalars)


def read_geoid(lines: Lines) -> GeoidValues:
    """Each line has a name, N, and ξ and η in arc seconds. Only the name may hold blanks."""
    names, values, numbers = [], [], []
    with lines.placing():
        for line in lines:
            if line.field(0).startswith("#"):
                continue
            name, *texts = line.field(0).rsplit(maxsplit=3)
            if len(texts) < 3:
                raise ValueError("a line must have a station, N, and the two deflections")
            names.append(name)
            values.append(list(map(quantities.number, texts)))
            numbers.append(line.number)
    if not names:
        raise file_error(lines.path, "the geoid has no stations")
    return GeoidValues(names, np.array(values) * [1.0, SECOND, SECOND], np.array(numbers))
