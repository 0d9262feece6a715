"""The one sheet of a workbook that holds a list of points, in the place of a text file."""

import re
from collections.abc import Iterator
from pathlib import Path

from cofactor.arrays import listing
from cofactor.errors import CofactorWarning, warn
from cofactor.io.decoding import TextFile
from cofactor.io.errors import file_error
from cofactor.io.workbook import Worksheet, is_workbook, worksheets

_WITH_SHEET = re.compile(r"(.*)\[[^\[\]]+\]")  # as in "site.xlsx[grid]"
_TWO_NUMBERS = re.compile(r'(?:^|,)"?-?\d[\d.,]*"?,"?-?\d')  # side by side, as coordinates stand


class SheetText(TextFile):
    """A sheet as CSV. Its path is what messages call it."""

    def __init__(self, sheet: Worksheet) -> None:
        super().__init__(sheet.place)
        self._text = sheet.text

    def read(self) -> str:
        return self._text

    def blocks(self, whole: bool = False) -> Iterator[str]:
        yield self._text


def sheet_at(path: Path) -> SheetText | None:
    """The sheet that a path names, or else its workbook's only one with points. None for text."""
    named = _WITH_SHEET.fullmatch(str(path))
    if named and is_workbook(named[1]) and not path.exists():
        return SheetText(_named_sheet(named[1], str(path)))
    if not is_workbook(path):
        return None
    sheets = worksheets(path)
    tables = [sheet for sheet in sheets if _has_coordinates(sheet)] or sheets[:1]
    if len(tables) > 1:
        places = listing(repr(sheet.place) for sheet in tables)
        raise file_error(path, f"several sheets have numbers; name one of {places}")
    if others := [sheet.place for sheet in sheets if sheet not in tables]:
        warn(f"there are no points in {listing(others)}, which is not read", CofactorWarning)
    return SheetText(tables[0])


def _named_sheet(workbook: str, place: str) -> Worksheet:
    sheets = worksheets(workbook)
    if len(sheets) == 1:
        raise file_error(workbook, "it has only one sheet to read, so leave the sheet's name out")
    for sheet in sheets:
        if sheet.place.casefold() == place.casefold():
            return sheet
    places = listing(repr(sheet.place) for sheet in sheets)
    raise file_error(place, f"there is no such sheet, but {places}")


def _has_coordinates(sheet: Worksheet) -> bool:
    return any(map(_TWO_NUMBERS.search, sheet.text.split("\n")))
