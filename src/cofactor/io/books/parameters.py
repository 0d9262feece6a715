"""Tables of extra unknowns, one a row."""

import math

import numpy as np

from cofactor.arrays import Floats
from cofactor.io.books import notation, vocabulary
from cofactor.io.books.column import Column
from cofactor.io.books.table import Table
from cofactor.network.data.parameters import Declared


def read_parameters(table: Table) -> list[Declared]:
    """An unknown is free without a sigma, and fixed if that is 0 or its row says so."""
    table.refuse(~table.filled("parameter"), "the row names no parameter")
    texts = {name: table[name].texts() for name in ("parameter", "group", "station", "setup")}
    is_fixed = table.answers("fixed", default=False)
    declared = []
    for row, line in enumerate(table.lines.tolist()):
        kind = vocabulary.word(texts["parameter"][row]).replace(" ", "_")
        own = table.at(np.array([row]))
        value, sigma = (_quantities(own, own[name], kind)[0].item() for name in ("value", "sigma"))
        if is_fixed[row] and sigma > 0:
            raise table.book.error(line, "the parameter is fixed, so it cannot have a sigma")
        if math.isnan(sigma):
            sigma = 0.0 if is_fixed[row] else math.inf
        group, station, setup = (texts[name][row] for name in ("group", "station", "setup"))
        declared.append(Declared(kind, group, station, setup, value, sigma, line))
    return declared


def _quantities(table: Table, column: Column, kind: str) -> Floats:
    """A row's value or sigma, in the dimension of this kind."""
    if column.cells.texts()[0] == "0":
        return np.zeros(1)
    if kind.endswith("scale"):
        return column.numbers(lambda cell: notation.ratio(cell, column.unit))
    if kind == "refraction":
        return column.numbers()
    if kind.startswith(("azimuth", "vector_rotation")):
        return column.numbers(lambda cell: notation.small_angle(cell, column.unit))
    return column.lengths()
