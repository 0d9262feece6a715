"""A network's results as a document."""

from typing import Any

import numpy as np

from cofactor.display.tabular import Columns
from cofactor.network.model.observation_types import are_angular
from cofactor.network.results.tables import NetworkTables
from cofactor.report.document import (
    Cells,
    Document,
    Finding,
    Table,
    cells_of,
    counted,
    histogram,
    left_out,
    picture,
    sigma_finding,
    suspect_finding,
)
from cofactor.report.units import Units, fixed

_SUSPECTS_SHOWN = 10


def network_document(
    tables: NetworkTables, description: str, angle: str, relative: bool, most: int | None = None
) -> Document:
    """With `most`, only so many observations are listed, the worst first."""
    units = Units.suited(angle, tables.result.coordinate_std_apriori)
    parts = _tables(tables, units, relative, most)
    result = tables.result
    pictures = [picture("The network and its precision.", "network", result, alpha=tables.alpha)]
    if result.dof and not result.planned:
        pictures.append(histogram(result))
    return Document(_figures(tables), _verdict(tables), parts, description, pictures)


def _figures(tables: NetworkTables) -> dict[str, Any]:
    result = tables.result
    counts = {
        "adjusted points": (result.columns >= 0).any(axis=1).sum(),
        "observations": len(result.residuals),
        "unknowns": len(result.x),
        "rank defect": result.defect,
        "degrees of freedom": result.dof,
    }
    if not result.planned:
        counts |= {"iterations": result.iterations, "sigma0": fixed(result.sigma0, 4)}
    return counts


def _verdict(tables: NetworkTables) -> list[Finding]:
    result, test, found = tables.result, tables.global_test, []
    if result.planned:
        found.append(Finding("This is a plan: what the geometry and the given sigma promise."))
    elif result.components and len(result.components.held) < len(result.components.names):
        found.append(Finding("The variances are estimated by type, so there is no global test."))
    else:
        found.append(sigma_finding(result, test, tables.confidence))
    count = int(tables.observations["outlier"].sum())
    if result.robust_scale is not None:
        how = f"weighed down as outlying (robust scale {result.robust_scale:.3f})"
        found.append(Finding(f"{counted(count, 'observation')} {how}.", not count))
    elif not np.isnan(tables.critical):
        bound = f"|{tables.statistic}| > {tables.critical:.2f}, level {tables.alpha:g} each"
        found.append(
            suspect_finding(
                count, len(result.residuals), tables.alpha, "observation", f" ({bound})"
            )
        )
    if result.excluded:
        found.append(Finding(f"{counted(len(result.excluded), 'item')} left out.", False))
    std = np.where(result.columns >= 0, result.coordinate_std, -1.0)
    if std.size and std.max() > 0:
        point, axis = np.unravel_index(np.argmax(std), std.shape)
        scaling = "a priori" if result.apriori else "scaled by sigma0"
        largest = f"{1000 * std.max():.3g} mm, in {'xyz'[axis]} of {result.names[point]}"
        found.append(Finding(f"Standard deviations are {scaling}; the largest is {largest}."))
    if result.defect:
        found.append(Finding(f"The datum is free, over {result.datum.any(axis=1).sum()} points."))
    return found


def _tables(tables: NetworkTables, units: Units, relative: bool, most: int | None) -> list[Table]:
    statistics, sets = np.abs(tables.observations["statistic"]), tables.orientations
    ranked = np.argsort(-statistics, kind="stable")
    worst = ranked[tables.observations["outlier"][ranked]][:_SUSPECTS_SHOWN]
    turn = "gon" if units.angle == "gon" else "deg"
    title, listed = "Observations", np.arange(len(ranked))
    if most is not None and len(ranked) > most:
        title, listed = f"The worst {most} of {len(ranked)} observations", ranked[:most]
    orientations = {
        "station": list(sets["station"]),
        "azimuth": [units.value(value, True) for value in sets["azimuth"].tolist()],
        "std": [units.error(value, True) for value in sets["std"].tolist()],
    }
    found = [
        left_out(tables.result.excluded),
        Table("The most suspect observations", *observation_cells(tables, units, worst)),
        Table("Factors on the given sigma", _component_cells(tables.components)),
        Table(
            f"Points (m), standard deviations and standard ellipses (mm, {turn})",
            point_cells(tables, units),
            2,
        ),
        Table(f"Orientations ({units.large}, {units.small})", orientations),
        Table(
            f"{title} (m, {units.large}) and their errors (mm, {units.small})",
            *observation_cells(tables, units, listed),
        ),
    ]
    if relative:
        lines = tables.relative_ellipses
        ends = {key: list(lines[key]) for key in ("from", "to")}
        found.append(
            Table(f"Relative standard ellipses (mm, {turn})", ends | _axes(lines, units), 2)
        )
    return found


def _component_cells(columns: Columns) -> Cells:
    if not columns["type"]:
        return {}
    roots = np.sqrt(columns["factor"])
    return {
        "type": [name.replace("_", " ") for name in columns["type"]],
        "factor": [fixed(value, 3) for value in roots],
        "std": [fixed(value, 3) for value in columns["std"] / (2 * roots)],
        "redundancy": [fixed(value, 1) for value in columns["redundancy"]],
        "": [f"not estimated: {reason}" if reason else "" for reason in columns["held"]],
    }


def sight_cells(columns: Columns) -> Cells:
    cells = {"type": [kind.replace("_", " ") for kind in columns["type"].tolist()]}
    for key in "from", "backsight", "to":
        if key != "backsight" or any(columns[key]):
            cells[key] = [name or "" for name in columns[key]]
    return cells


def point_cells(tables: NetworkTables, units: Units) -> Cells:
    points = tables.points
    axes = [axis for axis in "xyz" if not np.isnan(points[axis]).all()]
    roles = zip(points["fixed"].tolist(), points["datum"].tolist(), strict=True)
    return {
        "point": list(points["point"]),
        "role": [" ".join([f"fixed {f}"] * bool(f) + [f"datum {d}"] * bool(d)) for f, d in roles],
        **{axis: cells_of(units.value, points[axis]) for axis in axes},
        **{f"std {axis}": cells_of(units.error, points[f"std_{axis}"]) for axis in axes},
        **(_axes(points, units) if "x" in axes else {}),
    }


def observation_cells(tables: NetworkTables, units: Units, chosen: Any) -> tuple[Cells, int]:
    columns = {key: np.asarray(column)[chosen] for key, column in tables.observations.items()}
    cells, angular = sight_cells(columns), are_angular(columns["type"])
    left, measured = len(cells), not tables.result.planned
    if any(columns["line"]):
        cells["line"] = [str(line or "") for line in columns["line"]]
    if measured:
        cells["observed"] = cells_of(units.value, columns["observed"], angular)
        cells["residual"] = cells_of(units.error, columns["residual"], angular)
    cells["sigma"] = cells_of(units.error, columns["sigma"], angular)
    cells["redundancy"] = [fixed(value, 2) for value in columns["redundancy"].tolist()]
    cells["detectable"] = cells_of(units.error, columns["detectable_bias"], angular)
    if robust := tables.result.weights is not None:
        cells["weight"] = [fixed(value, 2) for value in columns["weight"].tolist()]
    if measured:
        cells["miss" if robust else tables.statistic] = [
            fixed(value, 2) for value in columns["statistic"].tolist()
        ]
        cells[""] = ["SUSPECT" * flag for flag in columns["outlier"].tolist()]
    return cells, left


def _axes(columns: dict[str, Any], units: Units) -> Cells:
    return {
        "a": cells_of(units.error, columns["a"]),
        "b": cells_of(units.error, columns["b"]),
        "azimuth": cells_of(units.bearing, columns["azimuth"]),
    }
