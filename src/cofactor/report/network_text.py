"""A network's results as text: the verdict first, then the tables."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cofactor.network.kinds import ANGULAR, CODES
from cofactor.quality.rounding import table
from cofactor.report.network_tables import NetworkTables
from cofactor.report.units import Units, fixed

_SUSPECTS_SHOWN = 10

Cells = dict[str, list[str]]


def network_text(tables: NetworkTables, description: str, angle: str, relative: bool) -> str:
    result, units = tables.result, units_for(tables, angle)
    blocks = [description, table(list(figures(tables).items())), "\n".join(verdict(tables))]
    if result.excluded:
        blocks.append("\n  ".join(["Left out:", *(item.reason for item in result.excluded)]))
    for title, cells, left in sections(tables, units, relative):
        rows = [tuple(cells), *zip(*cells.values(), strict=True)]
        blocks.append(f"{title}\n{table(rows, left)}" if len(rows) > 1 else "")
    return "\n\n".join(filter(None, blocks))


def units_for(tables: NetworkTables, angle: str) -> Units:
    """With the digits for two of the typical standard deviation."""
    std = tables.result.coordinate_std_apriori
    typical = np.median(std[std > 0]) if (std > 0).any() else 1e-3
    return Units(angle, int(np.clip(1 - np.floor(np.log10(typical)), 4, 8)))


def figures(tables: NetworkTables) -> dict[str, str]:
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
    return {name: str(value) for name, value in counts.items()}


def verdict(tables: NetworkTables) -> list[str]:
    result, test, lines = tables.result, tables.global_test, []
    if result.planned:
        lines.append("This is a plan: what the geometry and the given sigma promise.")
    elif test is None:
        lines.append("There is no redundancy, so nothing is checked.")
    else:
        low, high = np.sqrt(np.divide(test.bounds, result.dof))
        size = "smaller" if result.sigma0 < 1 else "larger"
        outcome = (
            "passes" if test.passed else f"FAILS: the residuals are {size} than sigma suggests"
        )
        expected = f"{100 * tables.confidence:g} % range of sigma0: {low:.3f} to {high:.3f}"
        lines.append(f"The global test {outcome} ({expected}).")
    if not np.isnan(tables.critical):
        count = int(tables.observations["outlier"].sum())
        subject = {0: "No observation is", 1: "1 observation is"}.get(
            count, f"{count} observations are"
        )
        bound = f"|{tables.statistic}| > {tables.critical:.2f}, level {tables.alpha:g} each"
        lines.append(f"{subject} suspect ({bound}).")
    std = np.where(result.columns >= 0, result.coordinate_std, -1.0)
    if std.size and std.max() > 0:
        point, axis = np.unravel_index(np.argmax(std), std.shape)
        scaling = "a priori" if result.apriori else "scaled by sigma0"
        lines.append(
            f"Standard deviations are {scaling}; the largest is {1000 * std.max():.3g} mm, "
            f"in {'xyz'[axis]} of {result.names[point]}."
        )
    if result.defect:
        lines.append(f"The datum is free, over {result.datum.any(axis=1).sum()} points.")
    return lines


def sections(tables: NetworkTables, units: Units, relative: bool) -> list[tuple[str, Cells, int]]:
    """The title and the cells of each table, and how many of its columns are text."""
    statistics, sets = np.abs(tables.observations["statistic"]), tables.orientations
    suspects = np.flatnonzero(tables.observations["outlier"])
    worst = suspects[np.argsort(-statistics[suspects])][:_SUSPECTS_SHOWN]
    turn = "gon" if units.angle == "gon" else "deg"
    found = [
        ("The most suspect observations", *observation_cells(tables, units, worst)),
        (
            f"Points (m), standard deviations and standard ellipses (mm, {turn})",
            point_cells(tables, units),
            2,
        ),
        (
            f"Orientations ({units.large}, {units.small})",
            {
                "station": list(sets["station"]),
                "azimuth": [units.value(value, True) for value in sets["azimuth"].tolist()],
                "std": [units.error(value, True) for value in sets["std"].tolist()],
            },
            1,
        ),
        (
            f"Observations (m, {units.large}) and their errors (mm, {units.small})",
            *observation_cells(tables, units, np.arange(len(statistics))),
        ),
    ]
    if relative:
        lines = tables.relative_ellipses
        ends = {key: list(lines[key]) for key in ("from", "to")}
        found.append((f"Relative standard ellipses (mm, {turn})", ends | _axes(lines, units), 2))
    return found


def point_cells(tables: NetworkTables, units: Units) -> Cells:
    points = tables.points
    axes = [axis for axis in "xyz" if not np.isnan(points[axis]).all()]
    roles = zip(points["fixed"].tolist(), points["datum"].tolist(), strict=True)
    return {
        "point": list(points["point"]),
        "role": [" ".join([f"fixed {f}"] * bool(f) + [f"datum {d}"] * bool(d)) for f, d in roles],
        **{axis: _cells(units.value, points[axis]) for axis in axes},
        **{f"std {axis}": _cells(units.error, points[f"std_{axis}"]) for axis in axes},
        **(_axes(points, units) if "x" in axes else {}),
    }


def observation_cells(tables: NetworkTables, units: Units, chosen: Any) -> tuple[Cells, int]:
    columns = {key: np.asarray(column)[chosen] for key, column in tables.observations.items()}
    kinds = columns["type"].tolist()
    angular = ANGULAR[[CODES[kind] for kind in kinds]]
    cells = {"type": [kind.replace("_", " ") for kind in kinds]}
    for key in "from", "backsight", "to":
        if key != "backsight" or any(columns[key]):
            cells[key] = [name or "" for name in columns[key]]
    left, measured = len(cells), not tables.result.planned
    if any(columns["line"]):
        cells["line"] = [str(line or "") for line in columns["line"]]
    if measured:
        cells["observed"] = _cells(units.value, columns["observed"], angular)
        cells["residual"] = _cells(units.error, columns["residual"], angular)
    cells["sigma"] = _cells(units.error, columns["sigma"], angular)
    cells["redundancy"] = [fixed(value, 2) for value in columns["redundancy"].tolist()]
    cells["detectable"] = _cells(units.error, columns["detectable_bias"], angular)
    if measured:
        cells[tables.statistic] = [fixed(value, 2) for value in columns["statistic"].tolist()]
        cells[""] = ["SUSPECT" * flag for flag in columns["outlier"].tolist()]
    return cells, left


def _axes(columns: dict[str, Any], units: Units) -> Cells:
    return {
        "a": _cells(units.error, columns["a"]),
        "b": _cells(units.error, columns["b"]),
        "azimuth": _cells(units.bearing, columns["azimuth"]),
    }


def _cells(write: Callable[..., str], *columns: Iterable[Any]) -> list[str]:
    return list(map(write, *(np.asarray(column).tolist() for column in columns)))
