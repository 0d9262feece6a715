"""A network's results as JSON and as CSV."""

from typing import Any

from cofactor.network.results.tables import TABLES, NetworkTables
from cofactor.report.values import by_point, csv_table, plain, records, verdict_object


def network_object(tables: NetworkTables, description: str) -> dict[str, Any]:
    result, points = tables.result, tables.points
    adjusted, test = result.columns >= 0, tables.global_test
    ellipses = records({key: points[key] for key in ("a", "b", "azimuth")})
    head = {
        "description": description,
        "axes": result._layout.frame.axes,
        "planned": result.planned,
        "n": len(result.residuals),
        "unknowns": len(result.x),
        "dof": result.dof,
        "defect": result.defect,
        "omega": result.omega,
        "sigma0": result.sigma0,
        "iterations": result.iterations,
        "scaling": "apriori" if result.apriori else "aposteriori",
        "global_test": test and verdict_object(test),
        "outlier_test": {
            "statistic": tables.statistic,
            "alpha": tables.alpha,
            "critical": tables.critical,
        },
        "robust_scale": result.robust_scale,
        "components": dict(zip(tables.components["type"], records(tables.components), strict=True)),
    }
    return plain(head) | {
        "coordinates": by_point(result.names, result.coordinates, adjusted),
        "std": by_point(result.names, result.coordinate_std, adjusted),
        "std_apriori": by_point(result.names, result.coordinate_std_apriori, adjusted),
        "fixed": by_point(result.names, result.coordinates, result.fixed),
        "datum": [
            name for name, over in zip(result.names, result.datum, strict=True) if over.any()
        ],
        "ellipses": {
            n: e for n, e in zip(result.names, ellipses, strict=True) if e["a"] is not None
        },
        **{name: records(getattr(tables, name)) for name in TABLES[1:]},
    }


def network_csv(tables: NetworkTables) -> dict[str, bytes]:
    """The contents of each file, by its name."""
    return {f"{name}.csv": csv_table(getattr(tables, name)) for name in TABLES}
