"""A transformation as the command line shows it."""

from typing import Any

import numpy as np

from cofactor.quality.rounding import table, with_uncertainty
from cofactor.report.values import plain, verdict_object
from cofactor.transforms.transformation import Transformation, TransformedPoints


def transformation_object(
    result: Transformation,
    alpha: float,
    weighted: bool,
    moved: tuple[list[str], TransformedPoints] | None,
) -> dict[str, Any]:
    """The tests rest on the standard deviations if it is `weighted`, and on the scatter if not."""
    tests, check = result.point_test(alpha, apriori=weighted), result.check
    columns = {
        "difference": result.differences,
        "residual_source": result.residuals_source,
        "residual_target": result.residuals_target,
        "statistic": tests.statistics,
        "critical": tests.critical,
        "outlier": tests.rejected,
        "weight": np.ones(len(result.names)) if result.weights is None else result.weights,
    }
    if result.outliers is not None:
        columns["outlier"] = np.isin(np.arange(len(result.names)), result.outliers)
        columns["statistic"] = columns["critical"] = np.full(len(result.names), np.nan)
    factor = 1.0 if weighted and not result.dof else result.sigma0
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


def transformation_text(result: Transformation, facts: dict[str, Any]) -> str:
    axes = "xyz"[: facts["dimension"]]
    guide = float(np.median(np.abs(result.differences))) if result.dof else 1e-5
    blocks = [result.summary()]
    if test := facts["global_test"]:
        outcome = (
            "passes"
            if test["passed"]
            else "FAILS: the points differ by more than their sigma allows"
        )
        blocks.append(f"The global test {outcome} (p = {test['p_value']:.2g}).")
    rows = [("common point", *(f"d{axis}" for axis in axes), "test", "critical", "")]
    for name, point in facts["points"].items():
        marks = (
            "-" if point[key] is None else f"{point[key]:.1f}" for key in ("statistic", "critical")
        )
        differences = (with_uncertainty(value, guide)[0] for value in point["difference"])
        rows.append((name, *differences, *marks, "OUTLIER" * point["outlier"]))
    blocks.append(f"Transformed source minus target:\n{table(rows)}")
    for key, title, field, prefix in (
        ("check", "check point", "difference", "d"),
        ("applied", "point", "coordinates", ""),
    ):
        if points := facts.get(key):
            rows = [(title, *(prefix + axis for axis in axes), *(f"std {axis}" for axis in axes))]
            for name, point in points.items():
                deviations = [np.nan if s is None else s for s in point["std"]]
                pairs = (
                    with_uncertainty(v, s, s) for v, s in zip(point[field], deviations, strict=True)
                )
                values, spreads = zip(*pairs, strict=True)
                rows.append((name, *values, *spreads))
            blocks.append(table(rows))
    blocks += [
        f"Only in the {system}: {', '.join(names)}"
        for system, names in facts["unmatched"].items()
        if names
    ]
    matrix = table([("", *(f"{value:.15g}" for value in row)) for row in facts["matrix"]])
    return "\n\n".join([*blocks, f"Matrix:\n{matrix}", f"PROJ: {facts['proj']}"])


def _by_name(names: Any, columns: dict[str, Any]) -> dict[str, Any]:
    return {
        name: {key: column[k] for key, column in columns.items()} for k, name in enumerate(names)
    }
