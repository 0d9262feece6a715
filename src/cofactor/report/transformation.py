"""A transformation as JSON and as a document."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cofactor.arrays import Flags, Floats, listing
from cofactor.display.overview import overview_of
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import table
from cofactor.display.tabular import Columns, by_axis, rounded_cells
from cofactor.report.document import (
    Cells,
    Document,
    Finding,
    Table,
    estimate_cells,
    histogram,
    picture,
    sigma_finding,
    suspect_finding,
)
from cofactor.report.units import fixed
from cofactor.report.values import plain, verdict_object
from cofactor.transforms.transformation import Transformation, TransformedPoints, details_of

# Further points that the transformation was applied to, after their names.
Applied: TypeAlias = tuple[list[str], TransformedPoints]

_UNMATCHED_NAMED = 50  # more than in a message, since the reader may have to mend each name

# Without redundancy the differences are rounding alone. Written to this uncertainty they show as
# zeros, with more decimals than a measured coordinate has.
_EXACT_FIT_UNCERTAINTY = 1e-5


def transformation_object(
    result: Transformation, alpha: float, applied: Applied | None
) -> dict[str, Any]:
    """All facts, unrounded, as plain values for JSON. Points are tested at the level `alpha`."""
    weighted = overview_of(result).weighted
    details = details_of(result, alpha)
    sigma0 = _sigma0(result, weighted)
    check = result.check
    facts = {
        "model": result.model,
        "dimension": len(result.linear),
        "convention": result.convention,
        "n": len(result.names),
        "dof": result.dof,
        "omega": result.omega,
        "sigma0": result.sigma0,
        "global_test": verdict_object(result.global_test()) if weighted and result.dof else None,
        "parameters": details.parameters,
        "std": details.std,
        "std_apriori": details.std_apriori,
        "matrix": result.matrix,
        "proj": result.proj,
        "points": _by_name(result.names, _point_columns(result, alpha, weighted, details.suspects)),
        "check": _by_name(
            check.names, {"difference": check.differences, "std": sigma0 * check.std_apriori}
        ),
        "unmatched": {"source": result.unmatched_source, "target": result.unmatched_target},
    }
    if applied is not None:
        names, transformed = applied
        columns = {"coordinates": transformed.points, "std": sigma0 * transformed.std_apriori}
        facts["applied"] = _by_name(names, columns)
    return plain(facts)


def _point_columns(
    result: Transformation, alpha: float, weighted: bool, suspects: Flags
) -> Columns:
    """A robust estimate finds its outliers by its weights, and so has no test statistics."""
    count = len(result.names)
    tests = result.point_test(alpha, apriori=weighted)
    is_tested = result.outliers is None
    return {
        "difference": result.differences,
        "residual_source": result.residuals_source,
        "residual_target": result.residuals_target,
        "statistic": tests.statistics if is_tested else np.full(count, np.nan),
        "critical": tests.critical if is_tested else np.full(count, np.nan),
        "outlier": suspects,
        "weight": np.ones(count) if result.weights is None else result.weights,
    }


def _by_name(names: Sequence[Hashable], columns: Columns) -> dict[Hashable, dict[str, Any]]:
    """An object for each point, with its row of the columns."""
    return {
        name: {key: column[row] for key, column in columns.items()}
        for row, name in enumerate(names)
    }


def transformation_document(
    result: Transformation,
    alpha: float = 0.001,
    applied: Applied | None = None,
    unit: str | None = None,
    most: int | None = None,
) -> Document:
    """The report for a reader. With `most`, only so many common points are listed, worst first."""
    overview = overview_of(result)
    weighted = overview.weighted
    suspects = details_of(result, alpha).suspects
    sigma0 = _sigma0(result, weighted)

    lengths = f"({unit or 'in the unit of the points'})"
    check = result.check
    common_cells = _common_point_cells(result, alpha, weighted, suspects, most)
    check_cells = _cells_with_std(check.names, "d", check.differences, sigma0 * check.std_apriori)
    tables = [
        Table(f"Parameters {lengths}", estimate_cells(result)),
        Table(f"Transformed source minus target {lengths}", common_cells),
        Table(f"Check points {lengths}", check_cells),
    ]
    if applied is not None:
        names, transformed = applied
        cells = _cells_with_std(names, "", transformed.points, sigma0 * transformed.std_apriori)
        tables.append(Table(f"Transformed points {lengths}", cells))

    caption = "Transformed source minus target, enlarged."
    pictures = [picture(caption, "residuals", result, alpha=alpha, unit=unit)]
    if result.dof:
        pictures.append(histogram(result))

    matrix = table([("", *(f"{value:.15g}" for value in row)) for row in result.matrix])
    listings = [("Matrix", matrix), ("PROJ", result.proj)]
    verdict = _verdict(result, alpha, weighted, suspects, unit)
    return Document(overview.figures, verdict, tables, pictures=pictures, listings=listings)


def _verdict(
    result: Transformation, alpha: float, weighted: bool, suspects: Flags, unit: str | None
) -> list[Finding]:
    """The global test, the suspect points, the size of the differences, and unmatched names."""
    findings = []
    if weighted or not result.dof:
        findings.append(sigma_finding(result))
    if result.dof:
        names = [str(result.names[k]) for k in np.flatnonzero(suspects).tolist()]
        detail = f": {listing(names)}" if names else ""
        findings.append(suspect_finding(len(names), len(suspects), alpha, "common point", detail))
        findings.append(_size_finding(result.differences, weighted, unit))
    unmatched = {"source": result.unmatched_source, "target": result.unmatched_target}
    for system, alone in unmatched.items():
        if alone:
            listed = listing(map(str, alone), _UNMATCHED_NAMED)
            findings.append(Finding(f"Only in the {system}: {listed}"))
    return findings


def _size_finding(differences: Floats, weighted: bool, unit: str | None) -> Finding:
    rms = np.sqrt(np.mean(differences**2))
    size = f"{rms:.2g} {unit}" if unit else f"{rms:.2g}"
    text = f"The coordinates differ by {size} (root mean square)."
    return Finding(text if weighted else f"{text} With no sigma given, there is no global test.")


def _common_point_cells(
    result: Transformation, alpha: float, weighted: bool, suspects: Flags, most: int | None
) -> Cells:
    """The differences, rounded alike to their median size, and the test of each point."""
    differences = result.differences
    rows = np.arange(len(differences))
    if most is not None and len(rows) > most:
        rows = np.argsort(-np.linalg.norm(differences, axis=1), kind="stable")[:most]
    uncertainty = float(np.median(np.abs(differences))) if result.dof else _EXACT_FIT_UNCERTAINTY

    cells = {"common point": [str(result.names[k]) for k in rows.tolist()]}
    for heading, column in by_axis("d", differences[rows]).items():
        cells[heading] = [with_uncertainty(value, uncertainty)[0] for value in column]
    if result.outliers is None:
        tests = result.point_test(alpha, apriori=weighted)
        cells["test"] = [fixed(value, 1) for value in tests.statistics[rows]]
        cells["critical"] = [fixed(value, 1) for value in tests.critical[rows]]
    cells[""] = ["OUTLIER" if suspect else "" for suspect in suspects[rows]]
    return cells


def _cells_with_std(names: Sequence[Hashable], prefix: str, values: Floats, std: Floats) -> Cells:
    """Values by axis, each rounded to its standard deviation, and those beside them."""
    columns = {"point": list(map(str, names))} | by_axis(prefix, values) | by_axis("std_", std)
    return {name.replace("_", " "): cells for name, cells in rounded_cells(columns, None).items()}


def _sigma0(result: Transformation, weighted: bool) -> float:
    """What scales a-priori deviations. Without redundancy, given errors are taken as they are."""
    return 1.0 if weighted and not result.dof else result.sigma0
