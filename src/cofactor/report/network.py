"""A network's results as JSON and as CSV."""

import itertools
from typing import Any

import numpy as np

from cofactor.display.tabular import Columns
from cofactor.display.units import Notation
from cofactor.network.results.result import layout_of
from cofactor.network.results.tables import TABLES, NetworkTables
from cofactor.report.file_units import in_file_units
from cofactor.report.values import (
    JsonTable,
    by_point,
    csv_table,
    named_records,
    plain,
    records,
    verdict_object,
)


def network_object(tables: NetworkTables, description: str, confidence: float) -> dict[str, Any]:
    """The JSON of `cofactor adjust`: the summary, the values by point, and the other tables.

    Its ellipses are standard ones. It gives the factor that takes them to this `confidence`.
    """
    rows = {name: records(getattr(tables, name)) for name in TABLES if name != "points"}
    scale = {"confidence": confidence, "factor": tables.ellipse_factor(confidence)}
    rows |= {"parameters": records(tables.parameters), "poses": _poses(tables.poses)}
    return plain(_summary(tables, description)) | _points(tables) | {"ellipse_scale": scale} | rows


def network_csv(tables: NetworkTables, notation: Notation | None) -> dict[str, bytes]:
    """The contents of each file by its name: in this notation, or else in metres and radians."""
    files = {}
    for name in tables.names:
        columns = getattr(tables, name)
        if notation:
            columns = in_file_units(name, columns, notation)
        files[f"{name}.csv"] = csv_table(columns)
    return files


def _summary(tables: NetworkTables, description: str) -> dict[str, Any]:
    result = tables.result
    test = tables.global_test
    layout = layout_of(result)
    model = layout.frame.model
    return {
        "description": description,
        "axes": layout.frame.axes,
        "earth": model and model._asdict() | {"geoid_at_points": layout.has_geoid_values},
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
        "components": named_records(tables.components["type"], tables.components),
        "types": records(tables.types),
    }


def _positions(table: Columns) -> JsonTable:
    columns = {
        "xyz": (table["X"], table["Y"], table["Z"]),
        "lat_lon_h": (table["latitude"], table["longitude"], table["ellipsoidal_height"]),
        "orthometric_height": table["orthometric_height"],
        "undulation": table["undulation"],
        "std_enu": (table["std_e"], table["std_n"], table["std_u"]),
    }
    return named_records(table["point"], columns)


def _poses(table: Columns) -> JsonTable:
    """With each rotation as a matrix."""
    columns = dict(table)
    rotation = tuple(tuple(columns.pop(f"r{i}{j}") for j in "123") for i in "123")
    return records(columns | {"rotation": rotation})


def _points(tables: NetworkTables) -> dict[str, Any]:
    result = tables.result
    adjusted = result.columns >= 0
    datum_points = np.flatnonzero(result.datum.any(axis=1))
    has_ellipse = np.isfinite(tables.points["a"])
    ellipses = {key: tables.points[key][has_ellipse] for key in ("a", "b", "azimuth")}
    frame = layout_of(result).frame
    changed, kept = frame.coordinate_roles(adjusted, result.fixed)
    return {
        "coordinates": by_point(result.names, result.coordinates, changed),
        **({"positions": _positions(tables.positions)} if frame.has_crs else {}),
        "std": by_point(result.names, result.coordinate_std, adjusted, frame.letters),
        "std_apriori": by_point(
            result.names, result.coordinate_std_apriori, adjusted, frame.letters
        ),
        "fixed": by_point(result.names, result.coordinates, kept),
        "datum": [result.names[point] for point in datum_points],
        "ellipses": named_records(list(itertools.compress(result.names, has_ellipse)), ellipses),
    }
