"""From the files of a field book to a network."""

import dataclasses
import itertools
from typing import Any, NamedTuple

from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.io.books import conventions
from cofactor.io.books.axis_errors import remove_axis_errors
from cofactor.io.books.book import Book
from cofactor.io.books.conventions import Choices as Choices
from cofactor.io.books.earth import settle_earth
from cofactor.io.books.faces import reduce_faces
from cofactor.io.books.handing_over import declare, observe
from cofactor.io.books.levelling import read_levelling
from cofactor.io.books.parameters import read_parameters
from cofactor.io.books.points import Declared, read_geoid, read_points
from cofactor.io.books.readings import Collected
from cofactor.io.books.scale import reduce_distances
from cofactor.io.books.settings import Settings
from cofactor.io.books.sheet import Content, Sheet, content_of
from cofactor.io.books.sights import read_sights
from cofactor.io.books.table import Table
from cofactor.io.errors import file_error
from cofactor.network.data.conventions import Conventions
from cofactor.network.data.source_lines import Sources
from cofactor.network.network import Network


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


def read_book(pages: list[Page], choices: Choices, earth: dict[str, Any] | None = None) -> Network:
    """The network in these pages. Those of settings alone are read first, and hold for all.

    `earth` has the caller's arguments of `Earth`, if the caller asks for the curved Earth.
    """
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
    conventions.settle(book, stated, tables, titles, choices)
    settle_earth(book, stated, tables, earth)
    network = conventions.empty_network(book)
    network.description = "\n".join(text for _, text in titles)
    builder = network._builder

    found = Collected()
    declared: list[Declared] = []
    for table in tables:
        if "parameter" in table:
            builder.add_parameters(read_parameters(table))
        elif "foresight" in table:
            read_levelling(table, found)
        elif "from" in table:
            read_sights(table, found)
        else:
            declared += read_points(table, found)
            if book.earth and "undulation" in table:
                builder.add_geoid(*read_geoid(table))
    if not found.count:
        raise InputError(book.sources.prefixed("there are no observations"))
    readings, covariances = found.in_order()
    conventions.require_axes(book, tables, readings)
    reduce_faces(readings, book)
    axis_errors = remove_axis_errors(readings, book)
    reduce_distances(readings, book)

    network.angle_unit = min(book.first_angles, default=(0, "gon"))[1]
    builder.conventions = Conventions(
        stated.listed(), *conventions.axis_columns(tables), axis_errors
    )
    has_control = any(page.is_control for page in pages)
    allows_new = choices.new_points or stated.says_yes("new points") or has_control or not declared
    declare(builder, declared, readings, book, allows_new)
    observe(builder, readings, covariances, book)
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
