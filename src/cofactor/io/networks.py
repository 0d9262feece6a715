"""Reads a network from files of any form."""

import os
from typing import Any

from cofactor.errors import InputError
from cofactor.io import quantities
from cofactor.io.books.reading import Choices, Page, read_book
from cofactor.io.decoding import TextFile, lines_of
from cofactor.io.dynadjust.reading import is_dynadjust, read_dynadjust, read_geo
from cofactor.io.earth_options import EarthOptions, is_point_list
from cofactor.io.errors import file_error
from cofactor.io.gama import g3
from cofactor.io.gama.reading import read_gama
from cofactor.io.workbook import is_workbook, worksheets
from cofactor.io.xml import root_tag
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
    crs: Any = None,
    geoid: str | os.PathLike[str] | None = None,
    curvature: bool = False,
    refraction: float | None = None,
) -> Network:
    """Read a network from tables in CSV files and workbooks, or GNU Gama's or DynAdjust's files.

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
    crs, refraction : as for `Earth`. Files that state their own coordinates, as those of DynAdjust
        and gama-g3 do, give their results in this `crs`.
    geoid : a grid as for `Earth`, or DynAdjust's .geo file of values at the points
    curvature : adjust on the curved Earth, as any of the three before implies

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

    listed_geoid = None
    if geoid is not None and is_point_list(geoid):
        geo = TextFile(geoid, encoding)
        listed_geoid, geoid = read_geo(geo.path, geo.read()), None
    options = EarthOptions(crs, geoid, refraction, curvature or listed_geoid is not None)

    files = []
    pages = []
    of_dynadjust = []
    network = None
    for k, given in enumerate(paths):
        is_control = bool(control_points) and k == 0
        if is_workbook(given):
            sheets = worksheets(given)
            pages += [Page(s.place, _tidy(s.text), is_control, len(sheets) > 1) for s in sheets]
            continue
        files.append(file := TextFile(given, encoding))
        text = file.read()
        if is_point_list(given):
            raise file_error(file.path, "give a geoid with --geoid (in Python: geoid=)")
        if is_dynadjust(file.path, text):
            of_dynadjust.append((file.path, text))
        elif not text.lstrip().startswith("<"):
            pages.append(Page(str(file.path), _tidy(text), is_control))
        elif len(paths) > 1 or any(choices):
            raise file_error(file.path, "a Gama file stands alone, and states its axes and units")
        elif root_tag(text) == g3.ROOT:
            network = g3.read_g3(file.path, text, options)
        else:
            network = read_gama(file.path, text)
            options.apply(network._builder)
    if of_dynadjust:
        if pages or any(choices):
            message = "DynAdjust's files go with no tables, and state their axes and units"
            raise file_error(of_dynadjust[0][0], message)
        network = read_dynadjust(of_dynadjust, options, listed_geoid)
    if network is None:
        is_curved = options.changes or options.curvature
        network = read_book(pages, choices, options.changes if is_curved else None)
    if listed_geoid is not None:
        network._builder.add_geoid(*listed_geoid)
    for file in files:
        file.warn_of(network._builder.numbers)
    return network


def _tidy(text: str) -> bytes:
    """The text in UTF-8, with plain blanks and line ends."""
    if text.isascii() and "\r" not in text and not text.endswith("\x1a"):
        return text.encode()
    return "\n".join(lines_of(text)).encode(errors="replace")
