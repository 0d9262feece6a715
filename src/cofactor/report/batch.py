"""The fits of a batch, as JSON and as a document."""

import re
from typing import Any

import scipy

from cofactor.display.tabular import rounded_cells
from cofactor.report.document import (
    Cells,
    Document,
    Finding,
    Table,
    counted,
    picture,
    suspect_finding,
)
from cofactor.report.values import records
from cofactor.shapes.batches import Batch
from cofactor.shapes.results.fit import flat_fields

_LEVEL = 0.05


def batch_object(shape: str, batch: Batch, invalid: int) -> dict[str, Any]:
    head = {"shape": shape, "n": len(batch.inliers), "invalid": invalid}
    return head | {"failed": len(batch.messages), "segments": records(batch.columns())}


def batch_document(batch: Batch, unit: str | None, invalid: int = 0) -> Document:
    failed = batch.messages
    text = (
        f"{counted(len(failed), 'segment')} without a fit."
        if failed
        else "Every segment has a fit."
    )
    verdict = [Finding(text, not failed)]
    if batch._weighted and (tested := batch.dof > 0).any():
        count = int((scipy.special.chdtrc(batch.dof, batch.omega)[tested] < _LEVEL).sum())
        detail = f" by the global test (level {_LEVEL} each)"
        verdict.append(suspect_finding(count, int(tested.sum()), _LEVEL, "segment", detail))
    if invalid:
        verdict.append(Finding(f"{counted(invalid, 'invalid point')} left out."))
    tables = [
        Table("Not fitted", {"label": list(map(str, failed)), "reason": list(failed.values())}, 2),
        Table(f"Segments (lengths in {unit or 'the unit of the points'})", _cells(batch)),
    ]
    caption = "Each segment's size with two standard deviations; or, of a flat shape, its sigma0."
    drawn = picture(caption, "segments", batch, unit=unit)
    return Document(batch._figures(), verdict, tables, pictures=[drawn])


def _cells(batch: Batch) -> Cells:
    """The single numbers with their standard deviations, and then the vectors."""
    values, std = (
        flat_fields(s, stacked=True, degrees=True) for s in (batch.shape, batch.shape_std)
    )
    columns = {"label": batch.labels, "n": batch.count, "sigma0": batch.sigma0}
    for name in sorted(values, key=lambda name: name[-2:] in (" x", " y", " z")):
        columns |= {name: values[name], f"std_{name}": std[name]}
    cells = rounded_cells(columns, None)
    kept = (k for k in cells if not re.fullmatch("std_.* [xyz]", k))
    return {k.replace("_", " "): cells[k] for k in kept}
