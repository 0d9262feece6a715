"""From the files of a field book to a network."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.io.books import settings, units, vocabulary
from cofactor.io.books.axis_errors import remove_axis_errors
from cofactor.io.books.book import Book
from cofactor.io.books.faces import reduce_faces
from cofactor.io.books.levelling import read_levelling
from cofactor.io.books.new_points import new_points
from cofactor.io.books.points import Declared, letters_of, read_points
from cofactor.io.books.readings import Collected, Readings
from cofactor.io.books.scale import reduce_distances
from cofactor.io.books.settings import Settings
from cofactor.io.books.sheet import Content, Sheet, content_of, mentions_feet
from cofactor.io.books.sights import read_sights
from cofactor.io.books.table import Table
from cofactor.io.errors import file_error, quoted
from cofactor.network.data.builder import Builder, Coded, Ends, Roles
from cofactor.network.data.conventions import Conventions
from cofactor.network.data.source_lines import Sources
from cofactor.network.model.frame import AXES
from cofactor.network.model.observation_types import among
from cofactor.network.network import Network

_BEARINGS = among("direction", "angle", "azimuth")


class Page(NamedTuple):
    """A file, or a sheet of a workbook.

    Attributes
    ----------
    text : in UTF-8, with a line feed after each line
    is_control : whether its points are to be held
    is_spare : whether it is one sheet of several, which may hold something else
    """

    place: str
    text: bytes
    is_control: bool = False
    is_spare: bool = False


class Choices(NamedTuple):
    """What the caller says for files that do not. The empty text says nothing."""

    axes: str
    angle_unit: str
    length_unit: str
    new_points: bool


def read_book(pages: list[Page], choices: Choices) -> Network:
    """The network in these pages. Those of settings alone are read first, and hold for all."""
    contents = [(page, content_of(page.text)) for page in pages]
    contents = [pair for pair in contents if _is_to_be_read(*pair)]
    if not contents:
        raise _not_a_book(pages[0])
    contents.sort(key=lambda pair: pair[1].kind != "settings")
    line_counts = (page.text.count(b"\n") + 1 for page, _ in contents[:-1])
    lines_before = tuple(itertools.accumulate(line_counts, initial=0))
    book = Book(
        Sources(tuple(page.place for page, _ in contents), lines_before), choices.angle_unit
    )
    stated = Settings(book)
    tables, titles = _tables_and_titles(contents, choices, book, stated)
    _settle(book, stated, tables, titles, choices)

    found = Collected()
    declared = []
    for table in tables:
        if "foresight" in table:
            read_levelling(table, found)
        elif "from" in table:
            read_sights(table, found)
        else:
            declared.append(read_points(table, found))
    if not found.count:
        raise InputError(book.sources.prefixed("there are no observations"))
    readings, covariances = found.in_order()
    reduce_faces(readings, book)
    axis_errors = remove_axis_errors(readings, book)
    reduce_distances(readings, book)

    network = _empty_network(book, readings, has_xy=any("x" in t or "dx" in t for t in tables))
    network.description = "\n".join(text for _, text in titles)
    builder = network._builder
    builder.conventions = Conventions(stated.listed(), *_axis_columns(tables), axis_errors)
    allows_new = choices.new_points or not declared or any(page.is_control for page in pages)
    for _, answer, _ in stated.all("new points"):
        allows_new |= settings.ANSWERS[vocabulary.word(answer)]
    _declare(builder, declared, readings, book, allows_new)
    names = book.points.names
    ends = readings.station, readings.target, readings.backsight
    builder.observe(
        readings.kind,
        Ends(*(Coded(names, end) if end.any() else None for end in ends)),
        readings.value,
        (readings.sigma, covariances),
        setup=Coded(book.labels.names, readings.setup),
        line=readings.line,
        rise=readings.rise,
        ppm=readings.ppm,
        centring=np.column_stack([readings.station_centring, readings.target_centring]),
    )
    return network


def _is_to_be_read(page: Page, content: Content) -> bool:
    """Refuse a file that is no part of a book. Pass over such a sheet, with a warning."""
    if content.kind in ("tables", "settings") or (content.kind and page.is_control):
        return True
    if page.is_spare:
        warn(f"{page.place} has no header and no settings, and is not read", CofactorWarning)
        return False
    if content.kind == "list":
        raise file_error(
            page.place,
            "this has no header such as 'point,E,N,fixed' or 'type,from,to,value,sigma'. If it "
            "lists control points, give it with --control-points (in Python: control_points=)",
        )
    raise _not_a_book(page)


def _not_a_book(page: Page) -> InputError:
    return file_error(
        page.place,
        "this is neither Gama's XML nor a table with a header such as "
        "'point,E,N,fixed' or 'type,from,to,value,sigma'",
    )


def _tables_and_titles(
    contents: list[tuple[Page, Content]], choices: Choices, book: Book, stated: Settings
) -> tuple[list[Table], list[tuple[int, str]]]:
    tables: list[Table] = []
    titles: list[tuple[int, str]] = []
    for (page, content), before in zip(contents, book.sources.before, strict=True):
        sheet = Sheet(page.text, content.dialect, before, book, stated)
        # A list without a header is PNEZD, unless the caller gives the order of its axes.
        order = ("xy" if choices.axes else "ne") if content.kind == "list" else ""
        own = sheet.tables(order)
        if order == "ne" and any("n" in table for table in own):
            book.warn(
                own[0].line,
                "this list has no header, and is read as point, northing, easting, height. Confirm "
                "that with --axes ne, or say --axes en if the easting comes first (in Python: "
                "axes=)",
            )
        tables += [dataclasses.replace(table, is_control=page.is_control) for table in own]
        titles += sheet.titles
    return tables, titles


def _settle(
    book: Book, stated: Settings, tables: list[Table], titles: list[tuple[int, str]], given: Choices
) -> None:
    """Note the conventions that hold for the whole book. The last statement of each counts."""
    book.axes = given.axes
    for _, text, line in stated.all("axes")[-1:]:
        book.axes = text.lower()
        if given.axes and book.axes != given.axes:
            raise book.error(line, f"the file has the axes {book.axes!r}, not {given.axes!r}")
        if book.axes not in AXES:
            raise book.error(line, f"axes must be one of {', '.join(AXES)}, not {quoted(text)}")
    if not book.axes and any(name in table for table in tables for name in ("e", "n", "de", "dn")):
        book.axes = "en"
    for _, text, line in stated.all("angles")[-1:]:
        sense = vocabulary.word(text).replace(" ", "")
        if sense not in settings.SENSES:
            raise book.error(line, f"'angles' is clockwise or counterclockwise, not {quoted(text)}")
        book.sense = settings.SENSES[sense]
    for _, text, _ in stated.all("angle unit")[:1]:
        book.angle_unit = book.angle_unit or text
    units.settle_length_unit(book, stated, tables, given.length_unit)
    if units.reported_length_unit(book) == "m" and not (
        given.length_unit or stated.all("length unit")
    ):
        for line in (line for line, title in titles if mentions_feet(title)):
            book.warn(
                line,
                "this title speaks of feet, but lengths are read as metres; "
                "see the setting 'length unit'",
            )


def _empty_network(book: Book, readings: Readings, has_xy: bool) -> Network:
    """A network with the conventions that the rows were read in."""
    # Without bearings it does not matter which axis is which.
    if not book.axes and has_xy and _BEARINGS[readings.kind].any():
        raise InputError(
            book.sources.prefixed(
                "x and y could be east and north or the reverse. Call the columns E and N, or "
                "say which with --axes en or --axes ne (in Python: axes=)"
            )
        )
    network = Network(book.axes or "en", clockwise=book.sense > 0)
    network.angle_unit = book.first_angle[1]
    network.length_unit = units.reported_length_unit(book)
    network._builder.sources = book.sources
    return network


def _axis_columns(tables: list[Table]) -> tuple[tuple[str, str, str], tuple[int, int, int]]:
    """What the first table with each axis calls it, and the order of x, y and z there."""
    written: dict[int, str] = {}
    for table in (table for table in tables if "from" not in table and "foresight" not in table):
        letters = letters_of(table)
        for heading in table.headings:
            if heading.meaning in tuple(letters):
                written.setdefault(letters.index(heading.meaning), heading.written)
    x, y, z = (written.get(k, axis) for k, axis in enumerate("xyz"))
    y_first = next((k for k in written if k < 2), 0) == 1
    return (x, y, z), (1, 0, 2) if y_first else (0, 1, 2)


def _declare(
    builder: Builder, declared: list[Declared], readings: Readings, book: Book, allows_new: bool
) -> None:
    """Declare the listed points in the order of their lines, and then any new ones."""
    names = np.array(book.points.names, object)
    is_declared = np.zeros(len(names), bool)
    if declared:
        points = Declared._make(map(np.concatenate, zip(*declared, strict=True)))
        kept = np.argsort(points.line, kind="stable")
        if book.subtitles:
            is_observed = np.isin(
                points.number, [readings.station, readings.target, readings.backsight]
            )
            kept = kept[(is_observed | ~np.isin(points.line, book.subtitles))[kept]]
        points = Declared._make(field[kept] for field in points)
        roles = Roles.none(len(points.line))._replace(fixed=points.fixed, datum=points.datum)
        builder.declare(names[points.number].tolist(), points.coordinates, roles, points.line)
        is_declared[points.number] = True
    if allows_new:
        new, lines = new_points(readings, is_declared, book)
        unknown = np.full((len(new), 3), np.nan)
        builder.declare(names[new].tolist(), unknown, Roles.none(len(new)), lines)
