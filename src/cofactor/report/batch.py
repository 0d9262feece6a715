"""The fits of a batch, as JSON and as a document."""

from typing import Any

from cofactor.display.tabular import rounded_cells
from cofactor.report.document import Document, Finding, Table, counted, picture
from cofactor.report.values import records
from cofactor.shapes.batches import Batch


def batch_object(shape: str, batch: Batch, invalid: int) -> dict[str, Any]:
    head = {"shape": shape, "n": len(batch.inliers), "invalid": invalid}
    return head | {"failed": len(batch.messages), "segments": records(batch.columns())}


def batch_document(batch: Batch, unit: str | None, invalid: int = 0) -> Document:
    columns, failed = batch.columns(), batch.messages
    text = (
        f"{counted(len(failed), 'segment')} without a fit."
        if failed
        else "Every segment has a fit."
    )
    verdict = [Finding(text, not failed)]
    if invalid:
        verdict.append(Finding(f"{counted(invalid, 'invalid point')} left out."))
    cells = rounded_cells({k: v for k, v in columns.items() if "apriori" not in k}, None)
    hidden = "status", "message", "dof", "std_point", "std_direction", "std_normal", "std_center"
    tables = [
        Table("Not fitted", {"label": list(map(str, failed)), "reason": list(failed.values())}, 2),
        Table(
            f"Segments (lengths in {unit or 'the unit of the points'}, angles in radians)",
            {k.replace("_", " "): v for k, v in cells.items() if not k.startswith(hidden)},
        ),
    ]
    drawn = picture("Each segment, with two standard deviations.", "segments", batch, unit=unit)
    return Document(batch._figures(), verdict, tables, pictures=[drawn])
