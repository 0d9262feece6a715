"""A network's results as a document."""

from typing import Any

import numpy as np

from cofactor.arrays import Indices
from cofactor.display.tabular import Columns
from cofactor.network.model.observation_types import are_angular
from cofactor.network.results.result import NetworkResult
from cofactor.network.results.tables import NetworkTables
from cofactor.report.document import (
    Cells,
    Document,
    Finding,
    Table,
    cells_of,
    counted,
    flag_cells,
    histogram,
    left_out,
    picture,
    sigma_finding,
    suspect_finding,
)
from cofactor.report.units import Units, fixed, fixed_cells

_SUSPECTS_SHOWN = 10  # in the leading table, to be taken in at a glance; the full one marks all


def network_document(
    tables: NetworkTables, description: str, angle: str, relative: bool, most: int | None = None
) -> Document:
    """The report of `cofactor adjust`.

    Parameters
    ----------
    angle : the unit of angles, as for `Units`
    relative : whether to list the relative ellipses
    most : if given, only so many observations are listed, the worst first
    """
    result = tables.result
    units = Units.suited(angle, result.coordinate_std_apriori)
    parts = [
        left_out(result.excluded),
        _suspect_table(tables, units),
        _component_table(tables.components),
        _point_table(tables.points, units),
        _orientation_table(tables.orientations, units),
        _observation_table(tables, units, most),
    ]
    if relative:
        parts.append(_relative_table(tables.relative_ellipses, units))
    pictures = [picture("The network and its precision.", "network", result, alpha=tables.alpha)]
    if result.dof and not result.planned:
        pictures.append(histogram(result))
    return Document(_figures(result), _verdict(tables), parts, description, pictures)


def sight_cells(columns: Columns) -> Cells:
    """The type and the points of each observation. Backsights show only if there are any."""
    cells = {"type": [kind.replace("_", " ") for kind in columns["type"].tolist()]}
    ends = ("from", "backsight", "to") if any(columns["backsight"]) else ("from", "to")
    for end in ends:
        cells[end] = [name or "" for name in columns[end]]
    return cells


def _figures(result: NetworkResult) -> dict[str, Any]:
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
    result = tables.result
    findings = [_global_finding(tables), _outlier_finding(tables)]
    if result.excluded:
        findings.append(Finding(f"{counted(len(result.excluded), 'item')} left out.", False))
    findings.append(_precision_finding(result))
    if result.defect:
        datum_points = result.datum.any(axis=1).sum()
        findings.append(Finding(f"The datum is free, over {datum_points} points."))
    return [finding for finding in findings if finding is not None]


def _global_finding(tables: NetworkTables) -> Finding:
    """The outcome of the global test, or why there is none."""
    result = tables.result
    if result.planned:
        return Finding("This is a plan: what the geometry and the given sigma promise.")
    if result.components and len(result.components.held) < len(result.components.names):
        return Finding("The variances are estimated by type, so there is no global test.")
    return sigma_finding(result, tables.global_test, tables.confidence)


def _outlier_finding(tables: NetworkTables) -> Finding | None:
    """How many observations are outliers; None if they cannot be tested."""
    result = tables.result
    count = int(tables.suspects.outliers.sum())
    if result.robust_scale is not None:
        how = f"weighed down as outlying (robust scale {result.robust_scale:.3f})"
        return Finding(f"{counted(count, 'observation')} {how}.", not count)
    if np.isnan(tables.critical):
        return None
    test = f" (|{tables.statistic}| > {tables.critical:.2f}, level {tables.alpha:g} each)"
    return suspect_finding(count, len(result.residuals), tables.alpha, "observation", test)


def _precision_finding(result: NetworkResult) -> Finding | None:
    """The largest standard deviation of a coordinate; None if none is positive."""
    std = np.where(result.columns >= 0, result.coordinate_std, 0.0)
    if not std.max(initial=0.0) > 0:
        return None
    point, axis = np.unravel_index(np.argmax(std), std.shape)
    scaling = "a priori" if result.apriori else "scaled by sigma0"
    largest = f"{1000 * std.max():.3g} mm, in {'xyz'[axis]} of {result.names[point]}"
    return Finding(f"Standard deviations are {scaling}; the largest is {largest}.")


def _component_table(components: Columns) -> Table:
    """The factors √θ on the standard deviations, whose own are σ_θ / (2 √θ)."""
    title = "Factors on the given sigma"
    if not components["type"]:
        return Table(title, {})
    roots = np.sqrt(components["factor"])
    cells = {
        "type": [name.replace("_", " ") for name in components["type"]],
        "factor": fixed_cells(roots, 3),
        "std": fixed_cells(components["std"] / (2 * roots), 3),
        "redundancy": fixed_cells(components["redundancy"], 1),
        "": [f"not estimated: {reason}" if reason else "" for reason in components["held"]],
    }
    return Table(title, cells)


def _point_table(points: Columns, units: Units) -> Table:
    axes = [axis for axis in "xyz" if not np.isnan(points[axis]).all()]
    cells = {
        "point": list(points["point"]),
        "role": cells_of(_role, points["fixed"], points["datum"]),
        **{axis: cells_of(units.value, points[axis]) for axis in axes},
        **{f"std {axis}": cells_of(units.error, points[f"std_{axis}"]) for axis in axes},
    }
    if "x" in axes:
        cells |= _ellipse_cells(points, units)
    title = f"Points (m), standard deviations and standard ellipses (mm, {units.whole})"
    return Table(title, cells, left=2)


def _role(fixed_axes: str, datum_axes: str) -> str:
    """Such as "fixed z datum xy"."""
    roles = {"fixed": fixed_axes, "datum": datum_axes}
    return " ".join(f"{role} {axes}" for role, axes in roles.items() if axes)


def _orientation_table(sets: Columns, units: Units) -> Table:
    cells = {
        "station": list(sets["station"]),
        "azimuth": [units.value(value, angular=True) for value in sets["azimuth"].tolist()],
        "std": [units.error(value, angular=True) for value in sets["std"].tolist()],
    }
    return Table(f"Orientations ({units.large}, {units.small})", cells)


def _relative_table(lines: Columns, units: Units) -> Table:
    cells = {"from": list(lines["from"]), "to": list(lines["to"]), **_ellipse_cells(lines, units)}
    return Table(f"Relative standard ellipses (mm, {units.whole})", cells, left=2)


def _ellipse_cells(columns: Columns, units: Units) -> Cells:
    return {
        "a": cells_of(units.error, columns["a"]),
        "b": cells_of(units.error, columns["b"]),
        "azimuth": cells_of(units.bearing, columns["azimuth"]),
    }


def _worst_first(tables: NetworkTables) -> Indices:
    """The observations by the size of their statistics. Those without one come last."""
    return np.argsort(-np.abs(tables.suspects.statistics), kind="stable")


def _suspect_table(tables: NetworkTables, units: Units) -> Table:
    ranked = _worst_first(tables)
    suspects = ranked[tables.suspects.outliers[ranked]]
    title = "The most suspect observations"
    return _some_observations(title, tables, units, suspects[:_SUSPECTS_SHOWN])


def _observation_table(tables: NetworkTables, units: Units, most: int | None) -> Table:
    """All observations in their order, or the worst if there are more than `most`."""
    count = len(tables.result.residuals)
    if most is not None and count > most:
        subject = f"The worst {most} of {count} observations"
        chosen = _worst_first(tables)[:most]
    else:
        subject = "Observations"
        chosen = np.arange(count)
    title = f"{subject} (m, {units.large}) and their errors (mm, {units.small})"
    return _some_observations(title, tables, units, chosen)


def _some_observations(title: str, tables: NetworkTables, units: Units, chosen: Indices) -> Table:
    """A table of the `chosen` observations. A plan has no values, residuals or tests."""
    columns = {key: np.asarray(column)[chosen] for key, column in tables.observations.items()}
    angular = are_angular(columns["type"])
    measured = not tables.result.planned
    robust = tables.result.weights is not None

    numbers = {}
    if any(columns["line"]):
        numbers["line"] = [str(line or "") for line in columns["line"]]
    if measured:
        numbers["observed"] = cells_of(units.value, columns["observed"], angular)
        numbers["residual"] = cells_of(units.error, columns["residual"], angular)
    numbers["sigma"] = cells_of(units.error, columns["sigma"], angular)
    numbers["redundancy"] = fixed_cells(columns["redundancy"], 2)
    numbers["detectable"] = cells_of(units.error, columns["detectable_bias"], angular)
    if robust:
        numbers["weight"] = fixed_cells(columns["weight"], 2)
    if measured:
        heading = "miss" if robust else tables.statistic
        numbers[heading] = fixed_cells(columns["statistic"], 2)
        numbers[""] = flag_cells("SUSPECT", columns["outlier"])
    words = sight_cells(columns)
    return Table(title, words | numbers, left=len(words))
