"""A transformation as JSON and as a document."""

from typing import Any

import numpy as np

from cofactor.arrays import listing
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import table
from cofactor.display.tabular import by_axis, rounded_cells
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
from cofactor.transforms.transformation import Transformation, TransformedPoints

Moved = tuple[list[str], TransformedPoints] | None


def transformation_object(result: Transformation, alpha: float, moved: Moved) -> dict[str, Any]:
    weighted = result._weighted
    tests, check = result.point_test(alpha, apriori=weighted), result.check
    columns = {
        "difference": result.differences,
        "residual_source": result.residuals_source,
        "residual_target": result.residuals_target,
        "statistic": tests.statistics,
        "critical": tests.critical,
        "outlier": result._suspects(alpha),
        "weight": np.ones(len(result.names)) if result.weights is None else result.weights,
    }
    if result.outliers is not None:
        columns["statistic"] = columns["critical"] = np.full(len(result.names), np.nan)
    factor = _factor(result)
    facts = {
        "model": result.model,
        "dimension": len(result.linear),
        "convention": result.convention,
        "n": len(result.names),
        "dof": result.dof,
        "omega": result.omega,
        "sigma0": result.sigma0,
        "global_test": verdict_object(result.global_test()) if weighted and result.dof else None,
        "parameters": result._fields(result.x),
        "std": result._fields(result.std),
        "std_apriori": result._fields(result.std_apriori),
        "matrix": result.matrix,
        "proj": result.proj,
        "points": _by_name(result.names, columns),
        "check": _by_name(
            check.names, {"difference": check.differences, "std": factor * check.std_apriori}
        ),
        "unmatched": {"source": result.unmatched_source, "target": result.unmatched_target},
    }
    if moved is not None:
        names, points = moved
        facts["applied"] = _by_name(
            names, {"coordinates": points.points, "std": factor * points.std_apriori}
        )
    return plain(facts)


def transformation_document(
    result: Transformation,
    alpha: float = 0.001,
    moved: Moved = None,
    unit: str | None = None,
    most: int | None = None,
) -> Document:
    """With `most`, only so many common points are listed, the worst first."""
    suspects, after = result._suspects(alpha), f" {unit}" if unit else ""
    verdict, lengths = [], f"({unit or 'in the unit of the points'})"
    if result._weighted or not result.dof:
        verdict.append(sigma_finding(result))
    if result.dof:
        names = [str(result.names[k]) for k in np.flatnonzero(suspects).tolist()]
        detail = f": {listing(names)}" * bool(names)
        rms = np.sqrt(np.mean(result.differences**2))
        size = f"The coordinates differ by {rms:.2g}{after} (root mean square)."
        size += " With no sigma given, there is no global test." * (not result._weighted)
        verdict += [
            suspect_finding(len(names), len(suspects), alpha, "common point", detail),
            Finding(size),
        ]
    for system, alone in ("source", result.unmatched_source), ("target", result.unmatched_target):
        if alone:
            verdict.append(Finding(f"Only in the {system}: {listing(map(str, alone), 50)}"))
    factor, check = _factor(result), result.check
    checked = _with_std(check.names, "d", check.differences, factor * check.std_apriori)
    tables = [
        Table(f"Parameters {lengths}", estimate_cells(result)),
        Table(f"Transformed source minus target {lengths}", _common(result, alpha, suspects, most)),
        Table(f"Check points {lengths}", checked),
    ]
    if moved is not None:
        cells = _with_std(moved[0], "", moved[1].points, factor * moved[1].std_apriori)
        tables.append(Table(f"Transformed points {lengths}", cells))
    matrix = table([("", *(f"{value:.15g}" for value in row)) for row in result.matrix])
    caption = "Transformed source minus target, enlarged."
    pictures = [picture(caption, "residuals", result, alpha=alpha, unit=unit)]
    if result.dof:
        pictures.append(histogram(result))
    listings = ("Matrix", matrix), ("PROJ", result.proj)
    return Document(result._figures(), verdict, tables, pictures=pictures, listings=listings)


def _factor(result: Transformation) -> float:
    """What scales the cofactors: without redundancy, given errors are taken as they are."""
    return 1.0 if result._weighted and not result.dof else result.sigma0


def _common(result: Transformation, alpha: float, suspects: Any, most: int | None) -> Cells:
    tests, differences = result.point_test(alpha, apriori=result._weighted), result.differences
    guide = float(np.median(np.abs(differences))) if result.dof else 1e-5
    rows = np.arange(len(suspects))
    if most is not None and len(rows) > most:
        rows = np.argsort(-np.linalg.norm(differences, axis=1), kind="stable")[:most]
    cells = {"common point": [str(result.names[k]) for k in rows.tolist()]}
    for name, column in by_axis("d", differences[rows]).items():
        cells[name] = [with_uncertainty(value, guide)[0] for value in column]
    for name, column in ("test", tests.statistics), ("critical", tests.critical):
        if result.outliers is None:
            cells[name] = [fixed(value, 1) for value in column[rows]]
    return cells | {"": ["OUTLIER" * flag for flag in suspects[rows].tolist()]}


def _with_std(names: Any, prefix: str, values: Any, std: Any) -> Cells:
    columns = {"point": list(map(str, names))} | by_axis(prefix, values) | by_axis("std_", std)
    return {name.replace("_", " "): cells for name, cells in rounded_cells(columns, None).items()}


def _by_name(names: Any, columns: dict[str, Any]) -> dict[str, Any]:
    return {
        name: {key: column[k] for key, column in columns.items()} for k, name in enumerate(names)
    }
