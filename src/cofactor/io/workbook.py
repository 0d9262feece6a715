"""The sheets of a spreadsheet's workbook as CSV text, which the readers of tables then take."""

import csv
import datetime
import io
import os
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from cofactor.errors import CofactorWarning, warn
from cofactor.extras import optional
from cofactor.io.errors import file_error

_SUFFIXES = ".xlsx", ".xlsm", ".ods"
_SIGNIFICANT_DIGITS = 15  # as spreadsheets show; further ones are the noise of binary fractions

# The library gives these cells of an Excel sheet as empty, which would lose an observation in
# silence: one whose formula has failed, and one whose formula has never been worked out.
_FAILED = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*\bt="e"')
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?![^>]*\bt="str")[^>/]*><f\b[^>]*(?:/>|>[^<]*</f>)'
    rb"(?:<v ?/>|<v></v>)?</c>"
)
_NO_VALUE = "#N/A"


class Worksheet(NamedTuple):
    """A sheet. Line n of its text is its row n.

    Attributes
    ----------
    place : what messages call it: the file, and the sheet's name if there are several
    """

    place: str
    text: str


def is_workbook(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in _SUFFIXES


def worksheets(path: str | os.PathLike[str]) -> list[Worksheet]:
    """The visible sheets that are not empty. A hidden one is warned of."""
    calamine = optional("python_calamine", "formats", "reading a workbook")
    try:
        grids, hidden = _grids(calamine, Path(path))
    except OSError as error:
        raise file_error(path, str(error.strerror or error)) from None
    except calamine.PasswordError:
        raise file_error(path, "the workbook has a password; save it without one") from None
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic of the library's Rust code is no `Exception`.
        raise file_error(path, f"this is no workbook, or a damaged one ({error})") from None
    for name in hidden:
        warn(f"{path}: the hidden sheet {name!r} is not read", CofactorWarning)
    if not grids:
        raise file_error(path, "the workbook is empty")
    return [
        Worksheet(f"{path}[{name}]" if len(grids) > 1 else str(path), _as_csv(grid))
        for name, grid in grids.items()
    ]


def _grids(calamine: Any, path: Path) -> tuple[dict[str, list[list[Any]]], list[str]]:
    """The cells of each visible sheet that has any, and the names of such hidden sheets."""
    content = path.read_bytes()
    with calamine.CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
        listed = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        grids = {
            sheet.name: book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            for sheet in listed
        }
    for name, row, column in _cells_without_value(content):
        grid = grids[name]
        grid += [[] for _ in range(row + 1 - len(grid))]
        grid[row] += [""] * (column + 1 - len(grid[row]))
        grid[row][column] = _NO_VALUE
    hidden = [sheet.name for sheet in listed if sheet.visible != calamine.SheetVisibleEnum.Visible]
    visible = {name: grid for name, grid in grids.items() if grid and name not in hidden}
    return visible, [name for name in hidden if grids[name]]


def _cells_without_value(content: bytes) -> Iterator[tuple[str, int, int]]:
    """The sheet, row and column, from 0, of each formula in an Excel file that has no value."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        parts = {relation.get("Id"): relation.get("Target", "") for relation in relations}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(
            ".//{*}sheet"
        ):
            relation = next(value for key, value in sheet.items() if key.endswith("}id"))
            xml = archive.read(posixpath.join("xl", parts[relation]).lstrip("/"))
            if b"<f" in xml or b't="e"' in xml:
                for letters, row in _FAILED.findall(xml) + _UNCOMPUTED.findall(xml):
                    yield sheet.get("name", ""), int(row) - 1, _column_number(letters)


def _column_number(letters: bytes) -> int:
    """0 for column A, and 26 for AA."""
    return sum(26**k * (letter - ord("A") + 1) for k, letter in enumerate(reversed(letters))) - 1


def _as_csv(grid: list[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in grid)
    return text.getvalue()


def _as_text(cell: Any) -> str:
    """A cell on one line. A duration may be an angle, as 41:17:28. A date must not be."""
    if isinstance(cell, float):
        return f"{cell:.{_SIGNIFICANT_DIGITS}g}"
    if isinstance(cell, datetime.date):
        return f"{cell:%Y/%m/%d}"
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        sign = "-" if cell.total_seconds() < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return " ".join(str(cell).splitlines())
