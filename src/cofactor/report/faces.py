"""The collimation and index errors that a book's two faces show, as JSON and in a document."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cofactor.display.tables import Cells
from cofactor.display.units import Notation
from cofactor.network.data.conventions import AxisError
from cofactor.report.document import Finding, Table, number_of


def faces_object(errors: Sequence[AxisError]) -> dict[str, Any]:
    """Nothing for a book in one face."""
    return {"instrument_errors": [error._asdict() for error in errors]} if errors else {}


def face_findings(errors: Sequence[AxisError], notation: Notation) -> list[Finding]:
    """A sentence for each error of each file."""
    unit = notation.small_angle
    findings = []
    for error in (error for error in errors if error.station is None):
        where = f" in {Path(error.file).name}" if _has_several_files(errors) else ""
        size = f"{unit.text(error.value)} ± {unit.quantity(error.std)}"
        fate = "is taken out of the readings" if error.removed else "is left in the readings"
        basis = f"{number_of(error.targets, 'target')} in two faces"
        findings.append(Finding(f"The {error.kind} error{where}, {size} from {basis}, {fate}."))
    return findings


def face_table(errors: Sequence[AxisError], notation: Notation) -> Table:
    """The errors at each station."""
    rows = [error for error in errors if error.station is not None]
    words: Cells = {"error": [row.kind for row in rows]}
    if _has_several_files(errors):
        words["file"] = [Path(row.file).name for row in rows]
    words["station"] = [row.station or "" for row in rows]
    numbers: Cells = {
        **notation.small_angle.column("value", [row.value for row in rows]),
        **notation.small_angle.column("std", [row.std for row in rows]),
        "targets": [str(row.targets) for row in rows],
    }
    note = "Face one reads too much by these. That of collimation is for a level sight."
    return Table("Errors of the instrument, by station", words | numbers, len(words), note=note)


def _has_several_files(errors: Sequence[AxisError]) -> bool:
    return len({error.file for error in errors}) > 1
