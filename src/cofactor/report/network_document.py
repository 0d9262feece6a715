"""A network's results as a document."""

from typing import Any

import numpy as np

from cofactor.display.tables import Cells, Deferred
from cofactor.display.tabular import Columns
from cofactor.display.units import Axes, Notation, fixed, fixed_cells
from cofactor.network.closures.result import Closures
from cofactor.network.results.result import NetworkResult, layout_of
from cofactor.network.results.tables import NetworkTables
from cofactor.plot.network_map import network_map
from cofactor.report.closures import WORST, closure_findings, closure_table
from cofactor.report.document import (
    Document,
    Finding,
    Picture,
    Role,
    Table,
    counted,
    histogram,
    picture,
    sigma_finding,
    suspect_finding,
)
from cofactor.report.exclusions import exclusion_findings, exclusion_tables
from cofactor.report.extras import parameter_finding, parameter_tables, pose_table
from cofactor.report.faces import face_findings, face_table
from cofactor.report.observations import observation_tables, suspect_table, type_table
from cofactor.report.style import Style, degrees

_CHART_HEIGHT = 0.7  # of a map's; one value for each point needs less room
_SCALE_MATTERS_FROM = 2.0  # ppm, as of a usual distance meter


def network_document(
    tables: NetworkTables,
    style: Style,
    confidence: float,
    relative: bool = False,
    closures: Closures | None = None,
) -> Document:
    """The report of `cofactor adjust`.

    Parameters
    ----------
    confidence : that of the ellipses
    relative : whether to list the relative ellipses
    closures : those of the observations, of which the worst are listed
    """
    result = tables.result
    style = style.on(layout_of(result))
    notation = style.notation(result.coordinate_std_apriori)
    has_positions = bool((result.columns[:, :2] >= 0).any())
    axis_errors = style.conventions.axis_errors
    verdict = [*_verdict(tables, notation), *face_findings(axis_errors, notation)]
    parts = [
        type_table(tables, notation),
        _component_table(tables.components),
        *parameter_tables(tables, notation),
        *exclusion_tables(result.excluded),
        suspect_table(tables, notation),
        _point_table(tables, notation, confidence if has_positions else None),
        _position_table(tables, notation),
        _orientation_table(tables, notation),
        face_table(axis_errors, notation),
        pose_table(tables, notation),
        *observation_tables(tables, notation),
    ]
    if closures:
        verdict += closure_findings(closures)
        parts.insert(0, closure_table(closures, notation, WORST))
    if relative:
        parts.append(_relative_table(tables, notation, confidence))
    return Document(
        figures=_figures(result),
        verdict=verdict,
        tables=parts,
        description=style.description,
        pictures=_pictures(tables, notation, has_positions),
        settings=style.settings(result.coordinates),
        map=(lambda: network_map(tables, confidence, notation)) if has_positions else None,
    )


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


def _pictures(tables: NetworkTables, notation: Notation, has_positions: bool) -> list[Picture]:
    """A network of heights has a chart in place of a map."""
    result = tables.result
    pictures = []
    if not has_positions:
        caption = "The precision of the heights."
        pictures.append(
            picture(caption, "networks.height_precision", tables, _CHART_HEIGHT, notation=notation)
        )
    if result.dof and not result.planned:
        pictures.append(histogram(result))
    return pictures


def _verdict(tables: NetworkTables, notation: Notation) -> list[Finding]:
    result = tables.result
    findings = [
        *exclusion_findings(result.excluded, len(result.residuals)),
        _global_finding(tables),
        _outlier_finding(tables),
        parameter_finding(tables),
        _scale_finding(result, notation),
        _precision_finding(result, notation),
    ]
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


def _scale_finding(result: NetworkResult, notation: Notation) -> Finding | None:
    """That a local survey's coordinates are not at the scale of the ground, if they are not."""
    model = layout_of(result).frame.model
    known = np.isfinite(result.coordinates).all(axis=1)
    if model is None or model.system != "local" or not known.any():
        return None
    ground = result.coordinates[known, 2].mean()
    ppm = 1e6 * (ground - model.reference_height) / model.a
    if abs(ppm) < _SCALE_MATTERS_FROM:
        return None
    reference, mean = map(
        notation.length._replace(decimals=0).quantity, (model.reference_height, ground)
    )
    return Finding(
        f"The coordinates are true to scale at the height {reference}. On the ground, at {mean}, "
        f"lengths differ by {ppm:+.0f} ppm. For ground coordinates, set 'reference height'."
    )


def _precision_finding(result: NetworkResult, notation: Notation) -> Finding | None:
    """The largest standard deviation of a coordinate; None if none is positive."""
    std = np.where(result.columns >= 0, result.coordinate_std, 0.0)
    if not std.max(initial=0.0) > 0:
        return None
    point, axis = np.unravel_index(np.argmax(std), std.shape)
    scaling = "a priori" if result.apriori else "scaled by sigma0"
    size = notation.small_length.quantity(std.max())
    largest = f"{size}, in {notation.axes.names[axis]} of {result.names[point]}"
    return Finding(f"Standard deviations are {scaling}; the largest is {largest}.")


def _component_table(components: Columns) -> Table:
    """The factors √θ on the standard deviations, whose own are σ_θ / (2 √θ)."""
    title = "Factors on the given sigma"
    if not components["type"]:
        return Table(title, {})
    roots = np.sqrt(components["factor"])
    cells: Cells = {
        "type": [name.replace("_", " ") for name in components["type"]],
        "factor": fixed_cells(roots, 3),
        "std": fixed_cells(components["std"] / (2 * roots), 3),
        "redundancy": fixed_cells(components["redundancy"], 1),
        "": [f"not estimated: {reason}" if reason else "" for reason in components["held"]],
    }
    return Table(title, cells, role=Role.SUMMARY)


def _point_table(tables: NetworkTables, notation: Notation, confidence: float | None) -> Table:
    """Every point, with its ellipse unless the `confidence` is None."""
    result = tables.result
    points = tables.points
    letters = layout_of(result).frame.letters
    known = "".join(letters[axis] for axis in sorted(notation.axes.present(result.coordinate_std)))

    def role(fixed_axes: str, datum_axes: str) -> str:
        roles = {"fixed": fixed_axes, "datum": datum_axes}
        held = (item for item in roles.items() if item[1])
        return ", ".join(_role(*item, known, letters, notation.axes) for item in held)

    cells: Cells = {
        "point": result.names,
        "role": Deferred(role, points["fixed"], points["datum"]),
        **notation.coordinates(result.coordinates),
        **notation.by_axis("std ", notation.small_length, result.coordinate_std),
    }
    title = "Coordinates" if result.planned else "Adjusted coordinates"
    if confidence is None:
        return Table(title, cells, left=2)
    cells |= _ellipse_cells(points, tables.ellipse_factor(confidence), notation)
    return Table(title, cells, left=2, note=_ellipse_note(tables, confidence))


def _role(word: str, marked: str, known: str, letters: str, axes: Axes) -> str:
    """Such as "fixed E N"; or just "fixed", if that is true of all the `known` axes."""
    names = (axes.names[axis] for axis in axes.order if letters[axis] in marked)
    return word if set(known) <= set(marked) else " ".join([word, *names])


def _position_table(tables: NetworkTables, notation: Notation) -> Table:
    """With a CRS, the points on the ellipsoid, and their heights of both kinds."""
    positions = tables.positions
    cells: Cells = {"point": positions["point"]}
    if cells["point"]:
        for name in "latitude", "longitude":
            cells |= degrees(notation).column(name, positions[name])
        heights = {"h": "ellipsoidal_height", "H": "orthometric_height", "geoid": "undulation"}
        for name, key in heights.items():
            cells |= notation.length.column(name, positions[key])
    note = "h is the height above the ellipsoid, and H that above the geoid."
    return Table("Geographic coordinates", cells, note=note)


def _orientation_table(tables: NetworkTables, notation: Notation) -> Table:
    """Without observed directions, a plan has only their precision."""
    sets = tables.orientations
    cells: Cells = {"station": Deferred(str, sets["station"])}
    if not tables.result.planned:
        cells |= notation.angle.column("azimuth", sets["azimuth"])
    return Table("Orientations", cells | notation.small_angle.column("std", sets["std"]))


def _relative_table(tables: NetworkTables, notation: Notation, confidence: float) -> Table:
    lines = tables.relative_ellipses
    cells: Cells = {end: Deferred(str, lines[end]) for end in ("from", "to")}
    cells |= _ellipse_cells(lines, tables.ellipse_factor(confidence), notation)
    return Table("Relative ellipses", cells, 2, Role.ESSENTIAL, _ellipse_note(tables, confidence))


def _ellipse_cells(standard: Columns, factor: float, notation: Notation) -> Cells:
    return {
        **notation.small_length.column("a", factor * standard["a"]),
        **notation.small_length.column("b", factor * standard["b"]),
        **notation.bearing.column("azimuth", standard["azimuth"]),
    }


def _ellipse_note(tables: NetworkTables, confidence: float) -> str:
    frame = layout_of(tables.result).frame
    sense = "clockwise" if frame.clockwise else "counter-clockwise"
    north = "true north, to which the standard deviations refer too" if frame.has_crs else "north"
    return (
        f"a and b are the semi-axes of the {100 * confidence:g} % confidence ellipse, "
        f"{tables.ellipse_factor(confidence):.2f} times those of the standard ellipse. "
        f"The azimuth of a is {sense} from {north}."
    )
