"""Reads a network from files of any form."""

import os

from cofactor.errors import InputError
from cofactor.io import quantities
from cofactor.io.books.reading import Choices, Page, read_book
from cofactor.io.decoding import TextFile, lines_of
from cofactor.io.errors import file_error
from cofactor.io.gama.reading import read_gama
from cofactor.io.workbook import is_workbook, worksheets
from cofactor.network.network import Network

ANGLE_UNITS = "gon", "deg", "dms", "ddd.mmss", "rad"
LENGTH_UNITS = "m", "ft", "us ft"


def read_network(
    path: str | os.PathLike[str],
    *more: str | os.PathLike[str],
    axes: str | None = None,
    angle_unit: str | None = None,
    length_unit: str | None = None,
    control_points: str | os.PathLike[str] | None = None,
    new_points: bool = False,
    encoding: str | None = None,
) -> Network:
    """Read a network from GNU Gama's XML, or from tables in CSV files and workbooks.

    Parameters
    ----------
    axes : as for `Network`, for tables that call their columns x and y and state no axes
    angle_unit : "gon", "deg", "dms", "ddd.mmss" or "rad", for tables that state none
    length_unit : "m", "ft" or "us ft", for tables that state none
    control_points : a list of points to hold fixed. Without a header it has the name, northing,
        easting, height and description, unless `axes` gives another order. All other names are
        then new points.
    new_points : take a name that no table lists as a new point, with a warning if it may be
        mistyped. Otherwise such a name is an error, unless the files list no points at all.
    encoding : the code page of a text that is not Unicode, such as "cp1250"

    Raises
    ------
    InputError : with the file and the line
    """
    if angle_unit not in (None, *ANGLE_UNITS):
        raise InputError(f"angle_unit must be one of {', '.join(ANGLE_UNITS)}, not {angle_unit!r}")
    usual_length = quantities.length_name(length_unit) if isinstance(length_unit, str) else None
    if length_unit is not None and not usual_length:
        raise InputError(
            f"length_unit must be one of {', '.join(LENGTH_UNITS)}, not {length_unit!r}"
        )
    choices = Choices(axes or "", angle_unit or "", usual_length or "", new_points)
    paths = [*([control_points] if control_points else []), path, *more]

    files = []
    pages = []
    network = None
    for k, given in enumerate(paths):
        is_control = bool(control_points) and k == 0
        if is_workbook(given):
            sheets = worksheets(given)
            pages += [Page(s.place, _tidy(s.text), is_control, len(sheets) > 1) for s in sheets]
            continue
        files.append(file := TextFile(given, encoding))
        text = file.read()
        if not text.lstrip().startswith("<"):
            pages.append(Page(str(file.path), _tidy(text), is_control))
        elif len(paths) > 1 or any(choices):
            raise file_error(file.path, "a Gama file stands alone, and states its axes and units")
        else:
            network = read_gama(file.path, text)
    network = network or read_book(pages, choices)
    for file in files:
        file.warn_of(network._builder.numbers)
    return network


def _tidy(text: str) -> bytes:
    """The text in UTF-8, with plain blanks and line ends."""
    if text.isascii() and "\r" not in text and not text.endswith("\x1a"):
        return text.encode()
    return "\n".join(lines_of(text)).encode(errors="replace")
