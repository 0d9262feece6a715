"""The tables and the settings in one file, or in one sheet of a workbook."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Indices
from cofactor.io.books import settings, vocabulary
from cofactor.io.books.book import Book
from cofactor.io.books.cells import Grid, Spans
from cofactor.io.books.settings import Settings
from cofactor.io.books.table import Table
from cofactor.io.books.vocabulary import Heading
from cofactor.io.dialect import DELIMITERS, HIDDEN_ROW, Dialect, is_comment, is_filled
from cofactor.io.errors import quoted

_HEADER_WITHIN = 200  # lines: room for any titles and settings, and a quick refusal of other files

# A row with a number among its first cells is no header, which spares most rows a closer look.
_TELLING_CELLS = 4

# A line before any header is a row, and no title, if at least half its cells are numbers. A title
# may well hold one number, such as a year.
_ROW_NUMBERS_FROM = 2

_NO_TEXT = re.compile(r"[#/%!,;|\"]")  # begins a comment, or a row of other files' delimiters
_NAME_AND_VALUE = re.compile(r"[^\W\d][^=:]{0,40}[=:]\s*\S.*")
_OF_THE_JOB = re.compile(
    r"(?:job|project|client|site|title|date|time|day|page|sheet|file|crew|party|weather|surveyor"
    r"|observer|operator|booker|instrument|serial|location|remark|comment|note|description"
    r"|surveyed|observed|checked|created|exported|generated|source|author)s?\b"
)
_FEET = re.compile(r"\b(?:feet|ft|usft)\b", re.I)
_ALSO_PARAMETERS = "centring", "refraction"  # as well as settings

_IS_DIGIT = np.isin(np.arange(256), list(b"0123456789"))
_BEGINS_NUMBER = _IS_DIGIT | np.isin(np.arange(256), list(b"+-."))


class Content(NamedTuple):
    """What the first lines of a text show it to be.

    Attributes
    ----------
    kind : "tables", "settings" alone, a "list" of points without a header, or None for none of them
    """

    kind: str | None
    dialect: Dialect


def content_of(text: bytes) -> Content:
    """The dialect is that in which the first header can be read."""
    head = b"\n".join(text[: 1 << 20].split(b"\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    head = head.decode(errors="ignore").encode()
    grids = {Dialect(delimiter): Grid.of(head, delimiter) for delimiter in DELIMITERS}
    rows = sorted(
        (grid.lines[row], k, row, dialect)
        for k, (dialect, grid) in enumerate(grids.items())
        for row in np.flatnonzero(grid.widths > 1).tolist()
    )
    for _, _, row, dialect in rows:
        if vocabulary.headings(dialect.header(0, grids[dialect].text(row))):
            return Content("tables", dialect)
    counts = {"list": dict.fromkeys(grids, 0), "settings": dict.fromkeys(grids, 0)}
    for dialect, grid in grids.items():
        for row in range(len(grid.lines)):
            cells = grid.row(row)
            is_setting = settings.may_be_setting(grid.text(row))
            if not is_comment(grid.text(row)) and not is_setting:
                counts["list"][dialect] += len(cells) > 1 and _is_number(cells[1])
            counts["settings"][dialect] += is_setting * (1 + (len(cells) == 2))
    for kind, by_dialect in counts.items():
        dialect = max(by_dialect, key=by_dialect.__getitem__)
        is_likelier = kind == "settings" or not counts["settings"][dialect]
        if by_dialect[dialect] and is_likelier:
            return Content(kind, dialect)
    return Content(None, Dialect(None))


class _Run(NamedTuple):
    """A header, and the first row of the grid below it."""

    headings: list[Heading]
    line: int
    start: int

    def has(self, *meanings: str) -> bool:
        return any(heading.meaning in meanings for heading in self.headings)


class Sheet:
    """Sorts the rows of a text into titles, settings, headers and the rows of tables.

    A table begins with its header. Titles may come before the first, and settings anywhere.

    Attributes
    ----------
    titles : each with its line
    """

    def __init__(
        self, text: bytes, dialect: Dialect, lines_before: int, book: Book, stated: Settings
    ) -> None:
        self.titles: list[tuple[int, str]] = []
        self._grid = Grid.of(text, dialect.delimiter)
        self._lines = self._grid.lines + lines_before
        self._dialect = dialect
        self._book = book
        self._settings = stated
        self._runs: list[_Run] = []
        self._is_data = np.ones(len(self._lines), bool)
        self._headers: dict[str, list[Heading] | None] = {}

    def tables(self, headerless: str = "") -> list[Table]:
        """Note the settings and return the tables.

        A list without a header needs the letters of its first two axes as `headerless`.
        """
        row = 0
        while row < len(self._lines) and not self._runs:
            if headerless and self._begins_list(row):
                self._runs.append(_Run(self._list_headings(row, headerless), self._lines[row], row))
                break
            if not self._take(row, may_be_header=True):
                self._take_title(row)
            row += 1
        may_be_header = self._possible_headers()
        unusual = may_be_header | self._possible_comments_and_settings()
        for below in (row + np.flatnonzero(unusual[row:])).tolist():
            if self._is_data[below]:
                self._take(below, may_be_header[below])
        return self._joined_runs()

    def _possible_headers(self) -> Flags:
        """The rows with no number among their first cells, and with two names of columns."""
        grid = self._grid
        rows = np.arange(len(self._lines))
        for k in reversed(range(_TELLING_CELLS)):
            data, starts, ends = grid.column(k, rows)
            is_number = (ends > starts) & _BEGINS_NUMBER[data[starts]] & _IS_DIGIT[data[ends - 1]]
            rows = rows[~is_number]
        widths = grid.widths[rows]
        owners = np.repeat(rows, widths)
        within = np.arange(len(owners)) - np.repeat(np.cumsum(widths) - widths, widths)
        cells = grid.cells.at(grid.first[owners] + within)
        named = _by_form(cells, vocabulary.names_a_column)
        return np.bincount(owners[named], minlength=len(self._lines)) > 1

    def _possible_comments_and_settings(self) -> Flags:
        """The rows whose first filled cell suggests either."""
        grid = self._grid
        leading = grid.cells.at(grid.leading)
        if self._dialect.delimiter is None:  # A setting's name may take several cells.
            last = np.minimum(grid.leading + 2, grid.first + grid.widths - 1)
            leading = leading._replace(ends=grid.cells.ends[last])
        return _by_form(leading, lambda text: _NO_TEXT.match(text) or settings.may_be_setting(text))

    def _take(self, row: int, may_be_header: bool) -> bool:
        """Take a row that is empty, a comment, a header or a setting. Say whether it was one."""
        text = self._grid.text(row)
        if self._runs and self._dialect.hides_row(text, len(self._runs[-1].headings)):
            self._book.warn(self._lines[row], HIDDEN_ROW)
        # The first header may be written as a comment.
        may_be_header &= is_filled(text) or not self._runs
        is_taken = (
            (may_be_header and self._take_header(row, text))
            or not is_filled(text)
            or self._take_setting(row)
        )
        self._is_data[row] = not is_taken
        return is_taken

    def _take_header(self, row: int, text: str) -> bool:
        line = self._lines[row]
        if self._is_a_bare_point(row):
            return False
        if text not in self._headers:
            self._headers[text] = vocabulary.headings(self._dialect.header(line, text))
            self._check(self._headers[text] or [], line)
        headings = self._headers[text]
        if not headings:
            return False
        self._take_subtitles(row)
        if units := self._units_below(row, headings):
            self._is_data[row + 1] = False
            headings = [h._replace(unit=units.get(k, h.unit)) for k, h in enumerate(headings)]
        self._runs.append(_Run(headings, line, row + 1))
        return True

    def _take_subtitles(self, header: int) -> None:
        """Take single cells that stand between an empty line and a later header, as its title.

        Below points they may be the names of further ones, which only the observations can tell.
        """
        if not self._runs:
            return
        grid = self._grid
        row = header - 1
        while (
            row >= self._runs[-1].start
            and grid.leading[row] == grid.first[row] + grid.widths[row] - 1
        ):
            if grid.lines[row] > grid.lines[row - 1] + 1:
                if self._runs[-1].has("from", "foresight"):
                    self._is_data[row:header] = False
                else:
                    self._book.subtitles += self._lines[row:header].tolist()
            row -= 1

    def _is_a_bare_point(self, row: int) -> bool:
        """Whether this is a point without coordinates, such as "E,,no", that reads as a header."""
        if not self._runs:
            return False
        meanings = [heading.meaning for heading in self._runs[-1].headings]
        cells = self._grid.row(row)
        if "point" not in meanings or "foresight" in meanings or len(cells) > len(meanings):
            return False
        return all(
            not cell or meaning in ("point", "datum", "", None) or cell.lower() in vocabulary.NO
            for meaning, cell in zip(meanings, cells, strict=False)
        ) and any(meaning in vocabulary.AXIS_COLUMNS for meaning in meanings[: len(cells)])

    def _check(self, headings: list[Heading], line: int) -> None:
        """Warn of columns that are not read, and refuse two with one meaning."""
        seen: dict[tuple[str, int], str] = {}
        for written, _, meaning, _, face, _ in headings:
            if meaning is None:
                message = f"the column {quoted(written)} has no meaning here, and is not read"
                self._book.warn(line, message)
            elif (meaning, face) in seen and meaning != "setup":
                both = f"{quoted(seen[meaning, face])} and {quoted(written)}"
                raise self._book.error(line, f"two columns mean {meaning!r}: {both}")
            elif meaning:
                seen[meaning, face] = written

    def _units_below(self, row: int, headings: list[Heading]) -> dict[int, str]:
        """The units by column, if the row below a header has only units, and none under a name."""
        if row + 1 == len(self._lines):
            return {}
        cells = [cell.strip("[]() ") for cell in self._grid.row(row + 1)]
        units = {}
        for k, (heading, cell) in enumerate(zip(headings, cells, strict=False)):
            if not heading.meaning or cell.lower() in ("", "unit", "units"):
                continue
            if cell == "-":
                units[k] = heading.unit
                continue
            if heading.meaning in vocabulary.NAME_COLUMNS or not vocabulary.is_unit(cell):
                return {}
            if heading.unit and not vocabulary.same_unit(heading.unit, cell):
                message = f"{quoted(heading.written)} has the units {heading.unit} and {cell}"
                raise self._book.error(self._lines[row + 1], message)
            units[k] = cell
        return units

    def _take_setting(self, row: int) -> bool:
        line = int(self._lines[row])
        cells = [cell for cell in self._grid.row(row) if cell]
        if vocabulary.word(cells[0]) in _ALSO_PARAMETERS and self._follows_a_parameter(row):
            return False
        by_blanks = self._dialect.delimiter is None
        try:
            found = settings.statements(cells, line, by_blanks, in_table=bool(self._runs))
        except settings.Doubtful as doubt:
            if self._runs:  # It may be the row of a point with that name.
                return False
            self._book.warn(line, f"{doubt}, so this row is not used")
            return True
        except ValueError as error:
            raise self._book.error(line, str(error)) from None
        for statement in found:
            self._settings.add(statement)
        return bool(found)

    def _follows_a_parameter(self, row: int) -> bool:
        """Whether the line above is the header or a row of a table of parameters."""
        if not (self._runs and self._runs[-1].has("parameter")):
            return False
        is_next = self._grid.lines[row] == self._grid.lines[row - 1] + 1
        return bool(is_next and (self._is_data[row - 1] or row == self._runs[-1].start))

    def _take_title(self, row: int) -> None:
        """Take a row above the first header. Warn if it looks like a setting that is not known."""
        line = int(self._lines[row])
        cells = [cell for cell in self._grid.row(row) if cell]
        numbers = sum(map(_is_number, cells))
        is_of_the_job = _OF_THE_JOB.match(vocabulary.word(cells[0]))
        if numbers >= _ROW_NUMBERS_FROM and 2 * numbers >= len(cells) and not is_of_the_job:
            raise self._book.error(line, "this row has no header above it")
        self._is_data[row] = False
        text = " ".join(" ".join(cells).split())
        has_cells = len(cells) > 1 and (self._dialect.delimiter or numbers)
        if is_of_the_job or not (has_cells or _NAME_AND_VALUE.fullmatch(text)):
            self.titles.append((line, text))
        else:
            message = f"{quoted(text)} is not used; the settings are: {settings.KNOWN}"
            self._book.warn(line, message)

    def _begins_list(self, row: int) -> bool:
        cells = self._grid.row(row)
        text = self._grid.text(row)
        is_other = is_comment(text) or settings.may_be_setting(text)
        return len(cells) > 1 and _is_number(cells[1]) and not is_other

    def _list_headings(self, row: int, axes: str) -> list[Heading]:
        """A name, then two coordinates and a height, or only one of those; and then remarks."""
        rows = np.arange(row, len(self._lines))
        has_numbers = [_by_form(self._grid.column(k, rows), _is_number).any() for k in (2, 3)]
        letters = axes + "z" * int(has_numbers[1]) if has_numbers[0] else "z"
        meanings = ["point", *letters]
        meanings += [""] * (self._grid.widths.max() - len(meanings))
        return [Heading(meaning.upper(), meaning, meaning, "") for meaning in meanings]

    def _joined_runs(self) -> list[Table]:
        """A table for each distinct header, since some books repeat theirs for every station."""
        rows = np.flatnonzero(self._is_data)
        starts = [run.start for run in self._runs]
        run_of_row = np.searchsorted(starts, rows, side="right") - 1
        begins = np.diff(run_of_row, prepend=-1) > 0
        firsts: dict[tuple[Heading, ...], int] = {}
        like = [firsts.setdefault(tuple(run.headings), k) for k, run in enumerate(self._runs)]
        table_of_row = np.array(like, int)[run_of_row]
        tables = []
        for k in firsts.values():
            headings, line, _ = self._runs[k]
            chosen = table_of_row == k
            own = rows[chosen]
            self._refuse_surplus(own, len(headings))
            if len(own):
                where = self._grid, own, self._lines[own], begins[chosen]
                tables.append(Table(headings, line, *where, self._book, self._settings))
        return tables

    def _refuse_surplus(self, rows: Indices, width: int) -> None:
        """Only a comment may follow the last column."""
        for row in rows[self._grid.widths[rows] > width]:
            cells = self._grid.row(row)
            if not is_comment(cells[width]):
                message = f"found {len(cells)} cells, but the header has {width}"
                raise self._book.error(self._lines[row], message)


def mentions_feet(title: str) -> bool:
    return bool(_FEET.search(title))


def _by_form(cells: Spans, test: Callable[[str], object]) -> Flags:
    """Whether each cell passes a test that does not depend on the values of its digits."""
    firsts, places = cells.distinct(by_form=True)
    return np.array([bool(test(text)) for text in cells.at(firsts).texts()], bool)[places]


def _is_number(cell: str) -> bool:
    return any(Dialect(None, mark).is_number(cell) for mark in ".,")
