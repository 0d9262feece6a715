"""A transformation as JSON and as a document."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.display.overview import overview_of
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import Cells, in_unit, table
from cofactor.display.tabular import Columns
from cofactor.display.units import Axes, fixed_cells
from cofactor.io.columns import axis_of
from cofactor.report.document import (
    Document,
    Finding,
    Role,
    Table,
    estimate_cells,
    flag_cells,
    histogram,
    number_of,
    picture,
    sigma_finding,
    suspect_finding,
    unit_note,
)
from cofactor.report.exclusions import are_many, names_or_table
from cofactor.report.values import by_name, plain, verdict_object
from cofactor.transforms.transformation import (
    Transformation,
    TransformationDetails,
    TransformedPoints,
    details_of,
)

_PPM = 1e6
_SAME_UNIT_WITHIN = 0.01  # A scale that is further from 1 is a change of unit, and gets no ppm.

# Without redundancy the differences are rounding alone. With so many decimals they show as zeros,
# and a coordinate shows more than was measured.
_EXACT_FIT_DECIMALS = 6
_MOST_DECIMALS = 12  # beyond them, differences of exact data would show their rounding errors


class System(NamedTuple):
    """How a list of points names its axes and its unit."""

    axes: Axes = Axes()
    unit: str | None = None


class Applied(NamedTuple):
    """Further points that were transformed, and the system that they are now in."""

    names: list[str]
    transformed: TransformedPoints
    system: System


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
        "scale_ppm": _scale_in_ppm(details),
        "matrix": result.matrix,
        "proj": result.proj,
        "points": by_name(result.names, _point_columns(result, alpha, weighted, details.suspects)),
        "check": by_name(
            check.names, {"difference": check.differences, "std": sigma0 * check.std_apriori}
        ),
        "unmatched": {"source": result.unmatched_source, "target": result.unmatched_target},
    }
    if applied is not None:
        names, transformed, _ = applied
        columns = {"coordinates": transformed.points, "std": sigma0 * transformed.std_apriori}
        facts["applied"] = by_name(names, columns)
    return plain(facts)


def applied_columns(result: Transformation, applied: Applied) -> Columns:
    """The transformed points for CSV, unrounded, on the axes of their new system."""
    axes, unit = applied.system
    points = applied.transformed.points
    std = _sigma0(result, overview_of(result).weighted) * applied.transformed.std_apriori
    suffix = f" [{unit}]" if unit else ""
    return {
        "point": applied.names,
        **{axes.names[k] + suffix: points[:, k] for k in axes.present(points)},
        **{f"std_{_letter(axes, k)}{suffix}": std[:, k] for k in axes.present(std)},
    }


def _letter(axes: Axes, axis: int) -> str:
    """The axis in a heading that is read back as a standard deviation, as N for Northing."""
    name = axes.names[axis]
    return name if name.lower() in set("xyzenhu") else "ENH"[axis_of(name, axis)]


def _scale_in_ppm(details: TransformationDetails) -> dict[str, Any] | None:
    """The scale less 1 with its standard deviations, if it is estimated."""
    if "scale" not in details.parameters:
        return None
    return {
        "value": _PPM * (details.parameters["scale"] - 1),
        "std": _PPM * details.std["scale"],
        "std_apriori": _PPM * details.std_apriori["scale"],
    }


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


def transformation_document(
    result: Transformation,
    target: System,
    alpha: float = 0.001,
    applied: Applied | None = None,
    target_points: Mapping[str, Floats] | None = None,
) -> Document:
    """The report for a reader. The `target_points` put the check points on its map."""
    overview = overview_of(result)
    weighted = overview.weighted
    details = details_of(result, alpha)
    sigma0 = _sigma0(result, weighted)

    check = result.check
    check_std = sigma0 * check.std_apriori
    common_cells = _common_point_cells(result, alpha, weighted, details.suspects, target)
    check_cells = _cells_with_std(check.names, "d", check.differences, check_std, target)
    note = f"Transformed source minus target. {unit_note(target.unit)}".strip()
    sizes = np.linalg.norm(result.differences, axis=1)
    tables = [
        _parameter_table(result, details, target),
        _unmatched_table(result),
        Table("Differences at the common points", common_cells, note=note, severity=sizes),
        Table("Differences at the check points", check_cells, role=Role.ESSENTIAL),
    ]
    if applied is not None:
        names, transformed, system = applied
        std = sigma0 * transformed.std_apriori
        cells = _cells_with_std(names, "", transformed.points, std, system)
        tables.append(Table("Transformed points", cells))

    caption = "Transformed source minus target, enlarged."
    shown = {"alpha": alpha, "unit": target.unit, "axes": target.axes, "target": target_points}
    pictures = [picture(caption, "transformations.difference_map", result, 1.0, **shown)]
    if result.dof:
        pictures.append(histogram(result))

    matrix = table([("", *(f"{value:.15g}" for value in row)) for row in result.matrix])
    listings = [("Matrix", matrix), ("PROJ", result.proj)]
    verdict = _verdict(result, alpha, weighted, details.suspects, target.unit)
    return Document(overview.figures, verdict, tables, pictures=pictures, listings=listings)


def _parameter_table(
    result: Transformation, details: TransformationDetails, target: System
) -> Table:
    """The estimates, with the unit of each translation, and the scale in ppm as well."""
    cells = estimate_cells(result)
    cells[""] = [
        in_unit(name, target.unit) if name.startswith("translation") else name for name in cells[""]
    ]
    scale = _scale_in_ppm(details)
    if scale and abs(scale["value"]) < _PPM * _SAME_UNIT_WITHIN:
        value, std, std_apriori = scale.values()
        guide = std if result.dof else std_apriori * overview_of(result).weighted
        row = "scale - 1 (ppm)", *with_uncertainty(value, guide, std, std_apriori)
        for column, cell in zip(cells.values(), row, strict=False):
            column.append(cell)
    names = target.axes.names[: len(result.linear)]
    note = ""
    if "".join(names).lower() not in ("xy", "xyz"):
        meanings = (f"{letter} is {name}" for letter, name in zip("xyz", names, strict=False))
        note = f"Here, in the matrix and for PROJ, {', '.join(meanings)}."
    return Table("Parameters", dict(cells), role=Role.SUMMARY, note=note)


def _unmatched(result: Transformation) -> dict[str, list[str]]:
    return {
        "source": list(map(str, result.unmatched_source)),
        "target": list(map(str, result.unmatched_target)),
    }


def _unmatched_table(result: Transformation) -> Table:
    """The names that are too many for the verdict."""
    unmatched = {key: names for key, names in _unmatched(result).items() if are_many(names)}
    cells: Cells = {
        "point": [name for names in unmatched.values() for name in names],
        "only in the": [system for system, names in unmatched.items() for _ in names],
    }
    return Table("Points left out", cells, 2, Role.ESSENTIAL)


def _verdict(
    result: Transformation, alpha: float, weighted: bool, suspects: Flags, unit: str | None
) -> list[Finding]:
    """The unmatched names, the global test, the suspect points, and the size of the differences."""
    findings = [
        Finding(f"Only in the {system}: {names_or_table(names)} ({_left_out(len(names))}).")
        for system, names in _unmatched(result).items()
        if names
    ]
    if weighted or not result.dof:
        findings.append(sigma_finding(result))
    if result.dof:
        names = [str(result.names[k]) for k in np.flatnonzero(suspects).tolist()]
        detail = f": {names_or_table(names)}" if names else ""
        findings.append(suspect_finding(len(names), len(suspects), alpha, "common point", detail))
        text = f"The coordinates differ by {_rms(result.differences, unit)} (root mean square)."
        ending = "" if weighted else " With no sigma given, there is no global test."
        findings.append(Finding(text + ending))
    if len(result.check.names):
        where = f"At {number_of(len(result.check.names), 'check point')}"
        size = _rms(result.check.differences, unit)
        findings.append(Finding(f"{where} the coordinates differ by {size} (root mean square)."))
    return findings


def _left_out(count: int) -> str:
    return f"{number_of(count, 'point')} left out"


def _rms(differences: Floats, unit: str | None) -> str:
    return f"{np.sqrt(np.mean(differences**2)):.2g} {unit or ''}".rstrip()


def _common_point_cells(
    result: Transformation, alpha: float, weighted: bool, suspects: Flags, target: System
) -> Cells:
    """The differences, and the test of each point."""
    decimals = _decimals(result.differences) if result.dof else _EXACT_FIT_DECIMALS
    cells: Cells = {"point": list(map(str, result.names))}
    cells |= _axis_cells("d", result.differences, decimals, target)
    if result.outliers is None:
        tests = result.point_test(alpha, apriori=weighted)
        cells["test"] = fixed_cells(tests.statistics, 1)
        cells["critical"] = fixed_cells(tests.critical, 1)
    return cells | {"": flag_cells("OUTLIER", suspects)}


def _cells_with_std(
    names: Sequence[Hashable], prefix: str, values: Floats, std: Floats, system: System
) -> Cells:
    """Values by axis, and their standard deviations beside them."""
    decimals = _decimals(std)
    cells: Cells = {"point": list(map(str, names))}
    cells |= _axis_cells(prefix, values, decimals, system)
    return cells | _axis_cells("std ", std, decimals, system)


def _axis_cells(prefix: str, values: Floats, decimals: int, system: System) -> Cells:
    axes, unit = system
    return {
        in_unit(axes.named(prefix, axis), unit): fixed_cells(values[:, axis], decimals)
        for axis in axes.present(values)
    }


def _decimals(errors: Floats) -> int:
    """So many show two digits of the median of these errors."""
    sizes = np.abs(errors[np.abs(errors) > 0])
    if not sizes.size:
        return _EXACT_FIT_DECIMALS
    return int(np.clip(1 - np.floor(np.log10(np.median(sizes))), 0, _MOST_DECIMALS))


def _sigma0(result: Transformation, weighted: bool) -> float:
    """What scales a-priori deviations. Without redundancy, given errors are taken as they are."""
    return 1.0 if weighted and not result.dof else result.sigma0
