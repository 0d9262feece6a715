"""The closures of loops and traverses, as JSON and in a document."""

from typing import Any

import numpy as np

from cofactor.display.tables import Cells, Deferred
from cofactor.display.units import Notation, fixed_cells
from cofactor.network.closures.result import Closures
from cofactor.report.document import Document, Finding, Role, Table, flag_cells, suspect_finding
from cofactor.report.faces import face_findings, face_table
from cofactor.report.style import Style
from cofactor.report.values import plain

WORST = 10  # in the report of an adjustment, to be taken in at a glance
_POINTS_NAMED = 12  # of a loop, which fill about a line

_WORDS = {
    "levelling": "levelling",
    "vectors": "GNSS",
    "traverse": "traverse, position",
    "traverse_angles": "traverse, angles",
}


def closures_object(closures: Closures) -> dict[str, Any]:
    """The JSON of `cofactor adjust --closures`."""
    fields = "kind", "misclosure", "allowed", "exceeded", "length"
    columns = {field: getattr(closures, field).tolist() for field in fields}
    rows = [
        {"points": closures.points(k), **{field: columns[field][k] for field in fields}}
        for k in range(len(closures))
    ]
    return plain({"alpha": closures.alpha, "closures": rows})


def closures_document(closures: Closures, style: Style) -> Document:
    """The report of `cofactor adjust --closures`."""
    notation = style.notation()
    tables = [closure_table(closures, notation, WORST)._replace(role=Role.SUMMARY)]
    if len(closures) > WORST:
        tables.insert(0, closure_table(closures, notation))
    axis_errors = style.conventions.axis_errors
    nothing = Finding("There is no loop and no traverse to close.")
    return Document(
        figures={"closures": len(closures), "exceeded": closures.exceeded.sum()},
        verdict=[*(closure_findings(closures) or [nothing]), *face_findings(axis_errors, notation)],
        tables=[face_table(axis_errors, notation), *tables],
        description=style.description,
        settings=style.settings(),
    )


def closure_findings(closures: Closures) -> list[Finding]:
    if not len(closures):
        return []
    count = int(closures.exceeded.sum())
    detail = f" (of {len(closures)} before adjusting, level {closures.alpha:g} each)"
    finding = suspect_finding(count, len(closures), closures.alpha, "closure", detail)
    if count and closures.ignores_parameters:
        finding = Finding(f"{finding.text} Closures do not allow for the extra unknowns.")
    return [finding]


def closure_table(closures: Closures, notation: Notation, most: int | None = None) -> Table:
    """All closures, or so many of the worst."""
    shown = slice(most)
    kind, size, allowed = closures.kind[shown], closures.misclosure[shown], closures.allowed[shown]
    length = closures.length[shown]
    angular = kind == "traverse_angles"
    cells: Cells = {
        "kind": Deferred(_WORDS.__getitem__, kind),
        "points": Deferred(lambda k: _route(closures.points(k)), np.arange(len(kind))),
    }
    if not np.isnan(length).all():
        cells |= notation.length._replace(decimals=0).column("length", length)
    cells |= notation.errors("misclosure", size, angular)
    cells |= notation.errors("allowed", allowed, angular)
    cells["share"] = fixed_cells(np.abs(size) / allowed, 2)
    if (kind == "traverse").any():
        cells["relative"] = Deferred(_one_in, kind == "traverse", length, size)
    cells[""] = flag_cells("SUSPECT", closures.exceeded[shown])
    title = "Closures before adjusting"
    if len(kind) < len(closures):
        title = f"The worst {len(kind)} of {len(closures)} closures before adjusting"
    note = (
        f"The given sigma let a misclosure exceed what is allowed with a chance of "
        f"{closures.alpha:g}. The share is the misclosure over that."
    )
    return Table(title, cells, left=2, note=note, severity=np.abs(size) / allowed)


def _route(points: list[str]) -> str:
    """Such as "A - 1 - 2 - B". A long one has only its ends."""
    if len(points) > _POINTS_NAMED:
        kept = _POINTS_NAMED // 3
        points = [*points[:kept], f"({len(points) - 2 * kept} more)", *points[-kept:]]
    return " - ".join(points)


def _one_in(is_position: bool, length: float, misclosure: float) -> str:
    """Such as "1:25000", to two digits."""
    if not (is_position and misclosure):
        return ""
    return f"1:{float(f'{length / abs(misclosure):.2g}'):.0f}"
