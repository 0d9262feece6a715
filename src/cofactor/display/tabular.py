"""Results that show as a table in a notebook, and convert to DataFrames."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cofactor.arrays import listing
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import html_table
from cofactor.errors import InputError
from cofactor.extras import optional

ROWS_SHOWN = 20

Columns = dict[str, Any]
Tables = dict[str, Callable[[], Columns]]


class Tabular:
    def to_dataframe(self, table: str | None = None) -> Any:
        """The main table as a pandas DataFrame, or another by name, such as "observations".

        Its first column becomes the index. Nothing is rounded.
        """
        tables = self._tables()
        if table is not None and table not in tables:
            raise InputError(f"there is no table {table!r}, but {listing(map(repr, tables))}")
        pandas = optional("pandas", "pandas", "a DataFrame")
        columns = tables[table or next(iter(tables))]()
        return pandas.DataFrame(columns).set_index(next(iter(columns)))

    def _tables(self) -> Tables:
        raise NotImplementedError

    def _figures(self) -> dict[str, object]:
        return {}

    def _repr_html_(self) -> str:
        columns = next(iter(self._tables().values()))()
        cells, count = rounded_cells(columns, ROWS_SHOWN), len(next(iter(columns.values())))
        figures = html_table((), [(key, str(value)) for key, value in self._figures().items()])
        more = f"<p>and {count - ROWS_SHOWN} more rows</p>" * (count > ROWS_SHOWN)
        return figures + html_table(list(cells), list(zip(*cells.values(), strict=True))) + more


def by_axis(prefix: str, values: Any) -> Columns:
    return {prefix + axis: column for axis, column in zip("xyz", values.T, strict=False)}


def rounded_cells(columns: Columns, most: int | None) -> dict[str, list[str]]:
    """Each value is rounded to the column that holds its uncertainty. Empty columns are dropped."""
    cells = {}
    for name, column in columns.items():
        values = np.asarray(column[:most])
        if values.dtype.kind != "f":
            cells[name] = ["" if value is None else str(value) for value in values.tolist()]
        elif not np.isnan(values).all():
            partners = (
                f"std_{name}",
                f"std_{name[1:]}",
                f"half_width_{name[-1]}",
                "std",
                "half_width",
            )
            guides = next((columns[k][:most] for k in partners if k in columns), None)
            if name.startswith(("std", "half_width")):
                guides = values
            cells[name] = list(map(_rounded, values, 0 * values if guides is None else guides))
    return {name: texts for name, texts in cells.items() if any(texts)}


def _rounded(value: float, guide: float) -> str:
    if guide > 0 or math.isnan(value):
        return with_uncertainty(value, guide)[0]
    return f"{value:.4g}" if abs(value) < 10 else f"{value:.4f}".rstrip("0").rstrip(".")
