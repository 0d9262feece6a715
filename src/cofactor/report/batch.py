"""The fits of a batch, as JSON and as a document."""

from typing import Any

import scipy

from cofactor.display.overview import overview_of
from cofactor.display.tables import Cells, in_unit
from cofactor.display.tabular import Columns, rounded_cells
from cofactor.report.document import (
    Document,
    Finding,
    Role,
    Table,
    counted,
    picture,
    suspect_finding,
    unit_note,
)
from cofactor.report.fit import WELL_ABOVE, azimuth_note, empirical_ratio, is_length
from cofactor.report.lean import Lean, lean_finding, lean_object, lean_picture
from cofactor.report.values import plain, records
from cofactor.shapes.batch.result import ON_A_BOUND, Batch
from cofactor.shapes.results.fit import flat_fields
from cofactor.shapes.results.quality import Quality

_LEVEL = 0.05  # of each segment's global test, as for a single fit
_COMPONENTS = " x", " y", " z"  # how the names of a vector's columns end


def batch_object(
    shape: str, batch: Batch, invalid: int, lean: Lean | None = None
) -> dict[str, Any]:
    """The batch as JSON. `invalid` is the number of points that were left out on reading."""
    return {
        "shape": shape,
        "n": len(batch.inliers),
        "invalid": invalid,
        "failed": len(batch.messages),
        **({"lean": plain(lean_object(lean))} if lean else {}),
        "segments": records(batch.columns()),
    }


def batch_document(
    batch: Batch, unit: str | None, invalid: int = 0, lean: Lean | None = None
) -> Document:
    """The report on a batch: which segments failed or are suspect, and a row for each."""
    overview = overview_of(batch)
    failed = batch.messages
    if failed:
        verdict = [Finding(f"{counted(len(failed), 'segment')} without a fit.", good=False)]
    elif batch.point_labels is not None:
        share = batch.inliers.mean()
        verdict = [
            Finding(f"{counted(len(batch.labels), 'shape')} found, with {share:.0%} of the points.")
        ]
    else:
        verdict = [Finding("Every segment has a fit.", good=True)]
    verdict += _doubts(batch)
    if overview.weighted and (batch.dof > 0).any():
        verdict.append(_global_tests(batch))
    if invalid:
        verdict.insert(0, Finding(f"{counted(invalid, 'invalid point')} left out."))

    failures: Cells = {"label": list(map(str, failed)), "reason": list(failed.values())}
    note = f"{unit_note(unit)} {azimuth_note(batch.shape)}".strip()
    if lean:
        note = f"A label is the middle of its slice, in {lean.names[2]}. {note}".strip()
    tables = [
        Table("Not fitted", failures, 2, Role.ESSENTIAL),
        *_segment_tables(batch, unit, note),
    ]
    caption = "Each segment's size with two standard deviations; or, of a flat shape, its sigma0."
    pictures = [picture(caption, "segments", batch, unit=unit)]
    if lean:
        verdict.append(lean_finding(lean, unit))
        pictures.insert(0, lean_picture(lean, unit))
    return Document(overview.figures, verdict, tables, pictures=pictures)


def _doubts(batch: Batch) -> list[Finding]:
    """How many fits are on a bound, or are less precise than their standard deviations say."""
    ratios = empirical_ratio(batch.shape_std_empirical, batch.shape_std, stacked=True)
    doubts = {
        "on a bound, and the points ask for a value beyond it": batch.status == ON_A_BOUND,
        "far less precise than std says; CSV and JSON give std_empirical": ratios > WELL_ABOVE,
    }
    if batch.radius_bias is not None:
        text = "biased by noise, by more than the std of the radius; subtract radius bias"
        doubts[text] = batch.radius_bias > batch.shape_std.radius
    return [
        Finding(f"{counted(int(marked.sum()), 'fit')} {text}.", good=False)
        for text, marked in doubts.items()
        if marked.any()
    ]


def _global_tests(batch: Batch) -> Finding:
    """How many of the segments with redundancy fail the χ²-test of their Ω."""
    tested = batch.dof > 0
    p_values = scipy.special.chdtrc(batch.dof[tested], batch.omega[tested])
    suspects = int((p_values < _LEVEL).sum())
    detail = f" by the global test (level {_LEVEL} each)"
    return suspect_finding(suspects, len(p_values), _LEVEL, "segment", detail)


def _segment_tables(batch: Batch, unit: str | None, note: str) -> list[Table]:
    """The single numbers with their standard deviations, the vectors, and the quality.

    Side by side they would be wider than a page.
    """
    values = flat_fields(batch.shape, stacked=True, degrees=True)
    std = flat_fields(batch.shape_std, stacked=True, degrees=True)
    empirical = flat_fields(batch.shape_std_empirical, stacked=True, degrees=True)
    scalars: Columns = {"n": batch.count, "sigma0": batch.sigma0}
    if (batch.status == ON_A_BOUND).any():
        scalars["status"] = batch.status
    vectors: Columns = {}
    for name, column in values.items():
        if name.endswith(_COMPONENTS):
            vectors |= {name: column, f"std_{name}": std[name]}
        else:
            scalars |= {name: column, f"std_{name}": std[name]}
            scalars[f"std_empirical_{name}"] = empirical[name]
    if batch.radius_bias is not None and (batch.radius_bias > batch.shape_std.radius).any():
        scalars["radius_bias"] = batch.radius_bias
    quality = {name: getattr(batch, name) for name in Quality._fields}

    lengths = (*filter(is_length, values), "radius_bias", "_deviation")
    if not overview_of(batch).weighted:
        lengths += ("sigma0",)  # With unit weights it is the scatter.

    def cells(columns: Columns) -> Cells:
        """The standard deviation of a vector's component serves only to round that."""
        return {
            in_unit(name.replace("_", " "), unit if name.endswith(lengths) else None): column
            for name, column in rounded_cells({"label": batch.labels} | columns, None).items()
            if not (name.startswith("std_") and name.endswith(_COMPONENTS))
        }

    return [
        Table("Segments", cells(scalars), note=note),
        Table("Positions and directions", cells(vectors)),
        Table("Quality of the fits", cells(quality)),
    ]
