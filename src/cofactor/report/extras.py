"""A network's extra unknowns and poses, as parts of its document."""

import numpy as np

from cofactor.arrays import listing
from cofactor.display.tables import Cells, Deferred
from cofactor.display.tabular import Columns
from cofactor.display.units import Notation, Unit, fixed_cells
from cofactor.network.data.parameters import spoken
from cofactor.network.results.result import layout_of
from cofactor.network.results.tables import NetworkTables
from cofactor.report.document import Finding, Role, Table, flag_cells

_PPM = Unit("ppm", 1e-6, 2)
_COEFFICIENT = Unit("", 1.0, 3)
_NAMED_UP_TO = 4  # in the verdict, since each takes several words


def parameter_unit(kind: str, notation: Notation) -> Unit:
    """That in which an extra unknown of this kind is written."""
    if kind.endswith("scale"):
        return _PPM
    if kind == "refraction":
        return _COEFFICIENT
    is_angle = kind.startswith(("azimuth", "vector_rotation"))
    return notation.small_angle if is_angle else notation.small_length


def parameter_tables(tables: NetworkTables, notation: Notation) -> list[Table]:
    """Those of groups, which are few, and those of set-ups, which may be thousands."""
    of_setup = tables.parameters["station"] != np.array(None)
    statistic = "w" if tables.result.apriori else "t"
    note = f"{statistic} tests whether the given value is right, and p is its two-sided p-value."
    parts = []
    for chosen, title, role, owners in (
        (~of_setup, "Extra unknowns", Role.SUMMARY, ["group"]),
        (of_setup, "Extra unknowns of set-ups", Role.DETAIL, ["station", "setup"]),
    ):
        columns = {key: column[chosen] for key, column in tables.parameters.items()}
        words: Cells = {"kind": Deferred(lambda kind: kind.replace("_", " "), columns["kind"])}
        words |= _names(columns, owners)
        words["role"] = Deferred(_role, columns["sigma"])
        words["unit"] = Deferred(lambda kind: parameter_unit(kind, notation).name, columns["kind"])
        cells = words | _number_cells(columns, notation, tables.result.planned)
        if tables.result.planned:
            parts.append(Table(title, cells, len(words), role))
            continue
        cells[statistic] = fixed_cells(columns["statistic"], 2)
        cells["p"] = fixed_cells(columns["p_value"], 3)
        cells[""] = flag_cells("SIGNIFICANT", columns["significant"])
        parts.append(Table(title, cells, len(words), role, note, np.abs(columns["statistic"])))
    return parts


def _names(columns: Columns, keys: list[str]) -> Cells:
    """A column for each of these that any row has."""
    present = (key for key in keys if any(columns[key]))
    return {key: Deferred(lambda name: name or "", columns[key]) for key in present}


def _role(sigma: float) -> str:
    return "free" if np.isnan(sigma) else "weighted" if sigma else "fixed"


def _number_cells(columns: Columns, notation: Notation, planned: bool) -> Cells:
    def write(value: float, kind: str) -> str:
        return parameter_unit(kind, notation).text(value)

    keys = ("given", "sigma", "std") if planned else ("given", "sigma", "value", "std")
    return {key: Deferred(write, columns[key], columns["kind"]) for key in keys}


def parameter_finding(tables: NetworkTables) -> Finding | None:
    """Which extra unknowns are significant; None if none can be tested.

    A free one is meant to be, but a fixed one that is significant distorts the network.
    """
    columns = tables.parameters
    tested = np.isfinite(columns["p_value"]).sum()
    if not tested:
        return None
    significant = np.flatnonzero(columns["significant"])
    text = (
        f"Extra unknowns that differ significantly from their given values (level "
        f"{tables.level:g} each): {len(significant)} of {tested}."
    )
    held = significant[columns["sigma"][significant] == 0]
    if not len(held):
        return Finding(text)
    rows = zip(*(columns[key][held] for key in ("kind", "group", "setup", "station")), strict=True)
    names = (spoken(kind, group or setup, station) for kind, group, setup, station in rows)
    return Finding(f"{text} Of those, these are fixed: {listing(names, _NAMED_UP_TO)}.", good=False)


def pose_table(tables: NetworkTables, notation: Notation) -> Table:
    """The instruments that observed in their own axes. A plan has only their precision."""
    poses = tables.poses
    frame = layout_of(tables.result).frame
    words = _names(poses, ["station", "setup"])
    words["levelled"] = Deferred(lambda levelled: "yes" if levelled else "no", poses["levelled"])
    cells = dict(words)
    note = "The standard deviations are those of small rotations about each axis."
    if "tilt" in poses and not tables.result.planned:
        cells |= notation.angle.column("azimuth", poses["azimuth"])
        cells |= notation.angle.column("tilt", poses["tilt"])
        note = f"The azimuth is that of the instrument's x, and the tilt that of its z. {note}"
    std = np.column_stack([poses[f"std_{letter}"] for letter in frame.letters])
    cells |= notation.by_axis("std ", notation.small_angle, std)
    return Table("Rotations of instruments", cells, len(words), note=note)
