"""A fit as JSON and as a document."""

import dataclasses
from typing import Any

import numpy as np
import scipy

from cofactor.display.overview import overview_of
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import Cells, in_unit
from cofactor.report.document import (
    Document,
    Finding,
    Picture,
    Role,
    Table,
    counted,
    estimate_cells,
    histogram,
    picture,
    sigma_finding,
    unit_note,
)
from cofactor.report.values import plain, verdict_object
from cofactor.shapes.fitting import on_bounds_message
from cofactor.shapes.geometry.surface_coordinates import ANGULAR, PERIODIC
from cofactor.shapes.model import UNIT_VECTORS
from cofactor.shapes.results.fit import Fit, details_of, flat_fields
from cofactor.shapes.results.quality import Quality

# The ratio of empirical to formal standard deviations that independent errors all but never reach.
WELL_ABOVE = 2.0
_LEVEL = 0.05  # the chance that clean points give any suspect
_SUSPECTS_SHOWN = 20  # about a screenful
_EXTENT_PARTS = 100  # An extent is rounded as if it were known to one part in so many of its span.


def fit_object(fit: Fit[Any], invalid: int) -> dict[str, Any]:
    """The fit as JSON. Angles are in radians, and what needs redundancy is null without it.

    `invalid` is the number of points that were left out on reading.
    """
    details = details_of(fit)
    can_be_tested = overview_of(fit).weighted and fit.dof > 0
    return plain(
        {
            "shape": details.name,
            "n": details.points,
            "invalid": invalid,
            "outliers": None if fit.outliers is None else len(fit.outliers),
            "dof": fit.dof,
            "omega": fit.omega,
            "sigma0": fit.sigma0,
            "iterations": fit.iterations,
            "global_test": verdict_object(fit.global_test()) if can_be_tested else None,
            "parameters": fit.shape,
            "std": fit.shape_std,
            "std_apriori": fit.shape_std_apriori,
            "extent": fit.extent,
            "std_empirical": fit.shape_std_empirical,
            **{name: getattr(fit, name) for name in Quality._fields},
            "on_bounds": list(fit.on_bounds),
            "radius_bias": fit.radius_bias,
            "radius_corrected": _corrected_radius(fit),
        }
    )


def fit_document(fit: Fit[Any], unit: str | None, invalid: int = 0, full: bool = True) -> Document:
    """The report on a fit. Unless it is `full`, it names no suspects, which spares their memory."""
    suffix = f" {unit}" if unit else ""  # follows each length
    verdict = [_scatter_finding(fit, suffix)]
    tables = [_parameter_table(fit, unit)]
    if fit.on_bounds:
        message = on_bounds_message(details_of(fit).name, fit.on_bounds)
        verdict.insert(0, Finding(f"{message.capitalize()}.", good=False))
    if fit.outliers is not None:
        verdict.append(Finding(f"{counted(len(fit.outliers), 'point')} outlying, as clutter."))
    elif full and fit.dof > 1 and fit.sigma0:
        finding, table = _suspects(fit, unit)
        verdict.append(finding)
        tables.append(table)
    if invalid:
        verdict.insert(0, Finding(f"{counted(invalid, 'invalid point')} left out."))
    if fit.dof:
        verdict.append(_quality_finding(fit, suffix))
        verdict.append(_precision_finding(fit, fit.shape_std, suffix, "To one standard deviation"))
        verdict += _doubts_of_precision(fit, suffix)
    tables.append(_extent_table(fit, unit))
    return Document(overview_of(fit).figures, verdict, tables, pictures=_pictures(fit, unit))


def _scatter_finding(fit: Fit[Any], suffix: str) -> Finding:
    """The global test; or with unit weights, the scatter, which `sigma0` then is."""
    if overview_of(fit).weighted or not fit.dof:
        return sigma_finding(fit)
    scatter = f"The points scatter by {fit.sigma0:.3g}{suffix} about the {details_of(fit).name}"
    return Finding(f"{scatter}. With no sigma given, there is no global test.")


def _parameter_table(fit: Fit[Any], unit: str | None) -> Table:
    """The estimates. Angles have their unit in their names, and lengths get theirs in a column."""
    estimates = estimate_cells(fit)
    cells: Cells = {**estimates, **_empirical_cells(fit)}
    if unit:
        cells["unit"] = [unit if is_length(name) else "" for name in estimates[""]]
    note = f"{unit_note(unit)} {azimuth_note(fit.shape)}".strip()
    return Table("Parameters", cells, role=Role.SUMMARY, note=note)


def is_length(name: str) -> bool:
    """Whether one of a shape's `flat_fields`, with its angles in degrees, is a length."""
    return not name.endswith("(deg)") and name.split()[0] not in (*UNIT_VECTORS, "slope")


def azimuth_note(shape: Any) -> str:
    """How the shape's azimuth is counted, if it has one. That is not as a surveyor counts."""
    if not hasattr(shape, "azimuth"):
        return ""
    bearing = "90 deg less the azimuth"
    if not np.ndim(shape.azimuth):
        bearing = f"{round(90 - np.degrees(shape.azimuth), 1) % 360:.1f} deg"
    return (
        "The azimuth is counted from +x towards +y. If x is east and y north, that is "
        f"counter-clockwise from east, and the lean's bearing, clockwise from north, is {bearing}."
    )


def _empirical_cells(fit: Fit[Any]) -> Cells:
    if not fit.dof:
        return {}
    deviations = flat_fields(fit.shape_std_empirical, degrees=True).values()
    return {"std empirical": [with_uncertainty(std, std, std)[1] for std in deviations]}


def _quality_finding(fit: Fit[Any], suffix: str) -> Finding:
    which = "points" if fit.outliers is None else f"inliers, {fit.inlier_share:.0%} of the points,"
    return Finding(
        f"The {which} cover {fit.coverage:.0%} of the {details_of(fit).name}. They deviate by "
        f"{fit.rms_deviation:.3g}{suffix} RMS, and by {fit.max_deviation:.3g}{suffix} at most."
    )


def _doubts_of_precision(fit: Fit[Any], suffix: str) -> list[Finding]:
    """What speaks against the standard deviations: correlated errors, and a biased radius."""
    findings = []
    ratio = empirical_ratio(fit.shape_std_empirical, fit.shape_std, stacked=False)
    if ratio > WELL_ABOVE:
        lead = f"Those are too small: parts of the surface disagree {ratio:.1f} times as much. Use"
        findings.append(
            _precision_finding(fit, fit.shape_std_empirical, suffix, lead)._replace(good=False)
        )
    corrected = _corrected_radius(fit)
    if corrected is not None:
        (value,) = with_uncertainty(corrected, fit.shape_std.radius)
        text = f"Noise makes the radius too large by {fit.radius_bias:.2g}{suffix}"
        text += ", which is more than its standard deviation"
        findings.append(Finding(f"{text}. Corrected, it is {value}{suffix}.", good=False))
    return findings


@np.errstate(all="ignore")
def empirical_ratio(empirical: Any, formal: Any, stacked: bool) -> Any:
    """The root mean square, over a shape's fields, of the ratio of these standard deviations."""
    squares = []
    for field in dataclasses.fields(formal):
        variances = [np.square(getattr(shape, field.name)) for shape in (empirical, formal)]
        above, below = (v.sum(axis=-1) if v.ndim > stacked else v for v in variances)
        squares.append(above / below)
    counts = np.isfinite(squares)  # A held field has no ratio.
    return np.sqrt(np.sum(squares, axis=0, where=counts) / counts.sum(axis=0))


def _corrected_radius(fit: Fit[Any]) -> float | None:
    """The radius less its bias, if that exceeds its standard deviation."""
    bias = fit.radius_bias
    return fit.shape.radius - bias if bias is not None and bias > fit.shape_std.radius else None


def _precision_finding(fit: Fit[Any], shape_std: Any, suffix: str, lead: str) -> Finding:
    """The sizes with these standard deviations, and those of the position and the direction."""
    std = flat_fields(shape_std)
    parts = []
    for name, size in flat_fields(fit.shape).items():
        if name.endswith(("radius", "length")) or name.startswith("semi"):
            value, deviation = with_uncertainty(size, std[name], std[name])
            parts.append(f"{name.replace('_', ' ')} {value} ± {deviation}{suffix}")

    position, *others = details_of(fit).fields
    parts.append(f"position to {np.linalg.norm(getattr(shape_std, position)):.2g}{suffix}")
    direction = next((name for name in others if name in UNIT_VECTORS), None)
    if direction is not None:
        angle = np.degrees(np.linalg.norm(getattr(shape_std, direction)))
        parts.append(f"{direction} to {angle:.2g} deg")
    return Finding(f"{lead}: {', '.join(parts)}.")


def _suspects(fit: Fit[Any], unit: str | None) -> tuple[Finding, Table]:
    """Test each point's misclosures by χ², at a level that is shared among the points."""
    details = details_of(fit)
    statistics = details.standardised_residuals() * details.conditions**0.5 / fit.sigma0
    limit = np.sqrt(scipy.special.chdtri(details.conditions, _LEVEL / len(statistics)))
    suspects = np.flatnonzero(statistics > limit)
    text = f"{counted(len(suspects), 'point')} suspect (beyond {limit:.1f} standard deviations)"
    ending = "; for clutter, fit robustly." if len(suspects) > 1 else "."
    finding = Finding(text + ending, good=not len(suspects))

    worst = suspects[np.argsort(-statistics[suspects], kind="stable")[:_SUSPECTS_SHOWN]]
    cells: Cells = {
        "point, from 1": [str(k + 1) for k in worst],
        in_unit("distance", unit): [f"{fit.distances[k]:.3g}" for k in worst],
        "over std": [f"{statistics[k]:.1f}" for k in worst],
    }
    return finding, Table("The most suspect points", cells)


def _extent_table(fit: Fit[Any], unit: str | None) -> Table:
    cells: dict[str, list[str]] = {"": [], "from": [], "to": [], "span": []}
    for name, (low, high) in fit.extent.items():
        span = high - low
        label = in_unit(name, unit)
        if name in ANGULAR:
            low, high, span = np.degrees([low, high, span])
            label = f"{name} (deg)"
        if name in PERIODIC and high > 360:
            high -= 360
        cells[""].append(label)
        for heading, value in ("from", low), ("to", high), ("span", span):
            cells[heading].append(with_uncertainty(value, span / _EXTENT_PARTS)[0])
    return Table("Extent", dict(cells))


def _pictures(fit: Fit[Any], unit: str | None) -> list[Picture]:
    is_surface = len(fit.extent) > 1
    if is_surface:
        side = "on the side of the normal" if details_of(fit).name == "plane" else "outside"
        caption = f"The surface, unrolled. Positive distances lie {side}."
    else:
        caption = "The distances along the curve."
    return [picture(caption, "deviations", fit, unit=unit), histogram(fit, "distances", unit=unit)]
