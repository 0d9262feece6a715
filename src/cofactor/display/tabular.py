"""Results that show as a table in a notebook, and convert to DataFrames."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cofactor.arrays import Floats, listing
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import html_table
from cofactor.errors import InputError
from cofactor.extras import optional

ROWS_SHOWN = 20  # about a screenful

Columns = dict[str, Any]  # arrays or lists of one length, by their headings
Tables = dict[str, Callable[[], Columns]]  # by name, the main table first; built when asked for


class Tabular:
    """A result with tables. A subclass supplies `_tables`, and may supply `_figures`."""

    def to_dataframe(self, table: str | None = None) -> Any:
        """The main table as a pandas DataFrame, or another by name, such as "observations".

        Its first column becomes the index. Nothing is rounded.
        """
        tables = self._tables()
        if table is not None and table not in tables:
            raise InputError(f"there is no table {table!r}, but {listing(map(repr, tables))}")
        pandas = optional("pandas", "pandas", "a DataFrame")
        main = next(iter(tables))
        columns = tables[table or main]()
        first_heading = next(iter(columns))
        return pandas.DataFrame(columns).set_index(first_heading)

    def _tables(self) -> Tables:
        raise NotImplementedError

    def _figures(self) -> dict[str, object]:
        """Single values by their labels, which a notebook shows above the main table."""
        return {}

    def _repr_html_(self) -> str:
        """The figures, and the first rows of the main table."""
        main_table = next(iter(self._tables().values()))
        columns = main_table()
        cells = rounded_cells(columns, ROWS_SHOWN)
        figures = self._figures()
        page = html_table((), [list(figures), list(map(str, figures.values()))])
        page += html_table(list(cells), cells.values())
        first_column = next(iter(columns.values()))
        if len(first_column) > ROWS_SHOWN:
            page += f"<p>and {len(first_column) - ROWS_SHOWN} more rows</p>"
        return page


def by_axis(prefix: str, values: Floats, letters: str = "xyz") -> Columns:
    """The columns of `values`, up to three, each under the heading `prefix` + its letter."""
    return {prefix + axis: column for axis, column in zip(letters, values.T, strict=False)}


def rounded_cells(columns: Columns, most: int | None) -> dict[str, list[str]]:
    """The first `most` rows as text, each number rounded to its uncertainty.

    Columns that are empty, or all NaN, are dropped.
    """
    cells = {}
    for name, column in columns.items():
        values = np.asarray(column[:most])
        if values.dtype.kind != "f":
            cells[name] = ["" if value is None else str(value) for value in values.tolist()]
        elif not np.isnan(values).all():
            heading = _uncertainty_heading(name, columns)
            uncertainties = np.zeros(len(values)) if heading is None else columns[heading][:most]
            cells[name] = list(map(_cell, values, uncertainties))
    return {name: texts for name, texts in cells.items() if any(texts)}


def _uncertainty_heading(name: str, columns: Columns) -> str | None:
    """The column that says how to round the column `name`. An uncertainty is its own guide."""
    if name.startswith(("std", "half_width")):
        return name
    candidates = (
        f"std_{name}",
        f"std_{name[1:]}",  # "dx" goes with "std_x"
        f"half_width_{name[-1]}",
        "std",
        "half_width",
    )
    return next((heading for heading in candidates if heading in columns), None)


def _cell(value: float, uncertainty: float) -> str:
    """Write a number. Without an uncertainty it gets four digits, or from 10 on four decimals."""
    if uncertainty > 0 or math.isnan(value):
        return with_uncertainty(value, uncertainty)[0]
    if abs(value) < 10:
        return f"{value:.4g}"
    return f"{value:.4f}".rstrip("0").rstrip(".")
