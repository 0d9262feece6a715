"""A network's observations as tables: a summary by type, the suspects, and each type in full."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.display.tables import Cells, Deferred
from cofactor.display.tabular import Columns
from cofactor.display.units import Axes, Notation, fixed_cells
from cofactor.network.model.observation_types import CODES, ENDS, are_angular, spoken
from cofactor.network.results.result import layout_of
from cofactor.network.results.tables import NetworkTables
from cofactor.report.document import Role, Table, flag_cells

_SUSPECTS_SHOWN = 10  # in the leading table, to be taken in at a glance; the full ones mark all
_POSITION_DIGITS = 3  # more than other angles have, since 0.01″ of latitude is 0.3 m
_NOTE = (
    "A residual is the adjusted value less the observed one, and sigma is a priori. "
    "r is the redundancy number, and MDB the least bias that the test detects."
)


def type_table(tables: NetworkTables, notation: Notation) -> Table:
    """A row for each type of observation."""
    types = tables.types
    angular = are_angular(types["type"])
    cells: Cells = {
        "type": [type_name(kind, notation.axes) for kind in types["type"]],
        "count": Deferred(str, types["n"]),
        "redundancy": fixed_cells(types["redundancy"], 1),
        **notation.errors("RMS sigma", types["rms_sigma"], angular),
    }
    if not tables.result.planned:
        cells |= notation.errors("RMS residual", types["rms_residual"], angular)
        cells |= notation.errors("largest", types["largest_residual"], angular)
        if tables.result.weights is None:
            cells["sigma0"] = fixed_cells(types["sigma0"], 2)
        cells["suspect"] = Deferred(str, types["outliers"])
    return Table("Summary by type of observation", cells, role=Role.SUMMARY)


def suspect_table(tables: NetworkTables, notation: Notation) -> Table:
    """The worst few of the observations that fail their test."""
    outliers, statistics = tables.suspects
    suspects = np.flatnonzero(outliers)
    worst = suspects[np.argsort(-np.abs(statistics[suspects]), kind="stable")[:_SUSPECTS_SHOWN]]
    columns = _rows_of(tables, worst)
    words: Cells = {"type": [type_name(kind, notation.axes) for kind in columns["type"]]}
    words |= end_cells(columns)
    numbers = _number_cells(tables, columns, notation, brief=True)
    title = "Suspect observations"
    if len(worst) < len(suspects):
        title = f"The worst {len(worst)} of {len(suspects)} suspect observations"
    return Table(title, words | numbers, len(words), Role.ESSENTIAL)


def observation_tables(tables: NetworkTables, notation: Notation) -> Iterator[Table]:
    """A table for each type, so that each column has one unit. The first explains the columns."""
    note = _NOTE
    for kind, rows in tables.rows_by_type.items():
        columns = _rows_of(tables, rows)
        words = end_cells(columns)
        cells = words | _number_cells(tables, columns, _for_type(kind, notation), brief=False)
        # The worst of a plan's observations are those that are least checked.
        severity = -columns["redundancy"] if tables.result.planned else np.abs(columns["statistic"])
        yield Table(
            type_title(kind, notation.axes), cells, len(words), note=note, severity=severity
        )
        note = ""


def type_name(kind: str, axes: Axes) -> str:
    """Such as "slope distance", "coordinate E" and "dE"."""
    if kind.removeprefix("d") not in ("x", "y", "z"):
        return spoken(CODES[kind])
    prefix = "coordinate " if ENDS[CODES[kind]] == 1 else "d"
    return axes.named(prefix, "xyz".index(kind[-1]))


def type_title(kind: str, axes: Axes) -> str:
    return f"Observations: {type_name(kind, axes)}"


def end_cells(columns: Columns) -> Cells:
    """The points of each observation. An end that none of them has is left out."""
    ends = ("from", "backsight", "to")
    return {end: Deferred(_text, columns[end]) for end in ends if any(columns[end])}


def adjusted_values(columns: Columns) -> Floats:
    """Observed plus residual. An angle that was read within the circle stays within it."""
    observed = columns["observed"]
    adjusted = observed + columns["residual"]
    on_circle = are_angular(columns["type"]) & (observed >= 0) & (observed < 2 * np.pi)
    return np.where(on_circle, adjusted % (2 * np.pi), adjusted)


def _for_type(kind: str, notation: Notation) -> Notation:
    if kind not in ("latitude", "longitude"):
        return notation
    angle, small_angle = notation.angle, notation.small_angle
    return notation._replace(
        angle=angle.finer(_POSITION_DIGITS), small_angle=small_angle.finer(_POSITION_DIGITS)
    )


def _text(value: object) -> str:
    return "" if value is None else str(value)


def _rows_of(tables: NetworkTables, rows: Indices) -> Columns:
    columns = tables.observations | {"file": tables.files}
    return {key: column[rows] for key, column in columns.items()}


def _number_cells(
    tables: NetworkTables, columns: Columns, notation: Notation, brief: bool
) -> Cells:
    """The columns after the names. A plan has no values, residuals or tests."""
    angular = are_angular(columns["type"])
    measured = not tables.result.planned
    robust = tables.result.weights is not None

    cells = _place_cells(tables, columns)
    if measured:
        cells |= notation.values("observed", columns["observed"], angular)
        if not brief:
            cells |= notation.values("adjusted", adjusted_values(columns), angular)
        cells |= notation.errors("residual", columns["residual"], angular)
    cells |= notation.errors("sigma", columns["sigma"], angular)
    cells["r"] = fixed_cells(columns["redundancy"], 2)
    if not brief:
        cells |= notation.errors("MDB", columns["detectable_bias"], angular)
    if robust:
        cells["weight"] = fixed_cells(columns["weight"], 2)
    if measured:
        cells["miss" if robust else tables.statistic] = fixed_cells(columns["statistic"], 2)
        cells[""] = flag_cells("SUSPECT", columns["outlier"])
    return cells


def _place_cells(tables: NetworkTables, columns: Columns) -> Cells:
    """The line of each observation, after its file if these come from several."""
    cells: Cells = {}
    if len(np.unique(tables.files)) > 1:
        names = [*(Path(name).name for name in layout_of(tables.result).sources.names), ""]
        cells["file"] = Deferred(names.__getitem__, columns["file"])
    if any(columns["line"]):
        cells["line"] = Deferred(_text, columns["line"])
    return cells
