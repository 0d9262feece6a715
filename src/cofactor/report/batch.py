"""The fits of a batch, as JSON and as a document."""

from typing import Any

import scipy

from cofactor.display.overview import overview_of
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

_LEVEL = 0.05  # of each segment's global test, as for a single fit
_COMPONENTS = " x", " y", " z"  # how the names of a vector's columns end


def batch_object(shape: str, batch: Batch, invalid: int) -> dict[str, Any]:
    """The batch as JSON. `invalid` is the number of points that were left out on reading."""
    return {
        "shape": shape,
        "n": len(batch.inliers),
        "invalid": invalid,
        "failed": len(batch.messages),
        "segments": records(batch.columns()),
    }


def batch_document(batch: Batch, unit: str | None, invalid: int = 0) -> Document:
    """The report on a batch: which segments failed or are suspect, and a row for each."""
    overview = overview_of(batch)
    failed = batch.messages
    if failed:
        verdict = [Finding(f"{counted(len(failed), 'segment')} without a fit.", good=False)]
    else:
        verdict = [Finding("Every segment has a fit.", good=True)]
    if overview.weighted and (batch.dof > 0).any():
        verdict.append(_global_tests(batch))
    if invalid:
        verdict.append(Finding(f"{counted(invalid, 'invalid point')} left out."))

    failures = {"label": list(map(str, failed)), "reason": list(failed.values())}
    tables = [
        Table("Not fitted", failures, left=2),
        Table(f"Segments (lengths in {unit or 'the unit of the points'})", _cells(batch)),
    ]
    caption = "Each segment's size with two standard deviations; or, of a flat shape, its sigma0."
    pictures = [picture(caption, "segments", batch, unit=unit)]
    return Document(overview.figures, verdict, tables, pictures=pictures)


def _global_tests(batch: Batch) -> Finding:
    """How many of the segments with redundancy fail the χ²-test of their Ω."""
    tested = batch.dof > 0
    p_values = scipy.special.chdtrc(batch.dof[tested], batch.omega[tested])
    suspects = int((p_values < _LEVEL).sum())
    detail = f" by the global test (level {_LEVEL} each)"
    return suspect_finding(suspects, len(p_values), _LEVEL, "segment", detail)


def _cells(batch: Batch) -> Cells:
    """The single numbers with their standard deviations, and then the vectors without theirs."""
    values = flat_fields(batch.shape, stacked=True, degrees=True)
    std = flat_fields(batch.shape_std, stacked=True, degrees=True)
    components = [name for name in values if name.endswith(_COMPONENTS)]
    scalars = [name for name in values if name not in components]
    columns = {"label": batch.labels, "n": batch.count, "sigma0": batch.sigma0}
    for name in scalars + components:
        columns[name] = values[name]
        columns[f"std_{name}"] = std[name]

    cells = rounded_cells(columns, None)
    for name in components:
        cells.pop(f"std_{name}", None)  # It has served to round the values.
    return {name.replace("_", " "): column for name, column in cells.items()}
