"""A network's interval, L1 and minimax results, as JSON and as documents."""

from typing import Any

import numpy as np

from cofactor.display.overview import overview_of
from cofactor.network.model.observation_types import are_angular
from cofactor.network.norm_adjustment import NetworkBounds, NetworkNorm
from cofactor.network.results.tables import sights
from cofactor.report.document import Document, Finding, Table, cells_of, left_out
from cofactor.report.network_document import sight_cells
from cofactor.report.units import Units, fixed, fixed_cells
from cofactor.report.values import by_point, plain, records


def bounds_object(found: NetworkBounds, tolerance: float) -> dict[str, Any]:
    """The JSON of `--bounds`. It has the coordinates whose range is more than one value."""
    keys = "coordinates", "lower", "upper", "half_width"
    return {
        "tolerance": tolerance,
        "midpoint_feasible": found.midpoint_feasible,
        **{key: by_point(found.names, getattr(found, key), found.half_width > 0) for key in keys},
        "excluded": plain(found.excluded),
    }


def bounds_document(found: NetworkBounds, tolerance: float, angle: str) -> Document:
    """The report of `--bounds`, for tolerances of so many standard deviations."""
    units = Units.suited(angle, found.half_width)
    cells = {
        "point": found.names,
        **units.by_axis("", units.value, found.coordinates),
        **units.by_axis("± ", units.error, found.half_width),
    }
    keeps = "keep all tolerances" if found.midpoint_feasible else "together break a tolerance"
    verdict = [
        Finding(f"If no error is beyond {tolerance:g} sigma, the truth is within these bounds."),
        Finding(f"The midpoints {keeps}."),
    ]
    figures = {
        "points": len(found.names),
        "largest half-width (mm)": units.error(np.nanmax(found.half_width)),
    }
    tables = [left_out(found.excluded), Table("Midpoints (m) and half-widths (mm)", cells)]
    return Document(figures, verdict, tables)


def norm_object(found: NetworkNorm) -> dict[str, Any]:
    """The JSON of `--norm`."""
    return {
        "norm": found.norm,
        "coordinates": by_point(found.names, found.coordinates, found.adjusted),
        "observations": records(overview_of(found).tables["observations"]()),
        "excluded": plain(found.excluded),
    }


def norm_document(found: NetworkNorm, norm: str, angle: str) -> Document:
    """The report of `--norm`, which is "l1" or "minimax"."""
    units = Units(angle)
    label = "sum of |residual| / sigma" if norm == "l1" else "largest |residual| / sigma"
    figures = {"observations": len(found.residuals), label: fixed(found.norm, 3)}
    points = {"point": found.names} | units.by_axis("", units.value, found.coordinates)
    tables = [left_out(found.excluded), Table("Points (m)", points), _residual_table(found, units)]
    return Document(figures, [], tables)


def _residual_table(found: NetworkNorm, units: Units) -> Table:
    used = found.observations
    angular = are_angular(used.kind)
    words = sight_cells(sights(used))
    numbers = {
        "observed": cells_of(units.value, used.observed, angular),
        "residual": cells_of(units.error, found.residuals, angular),
        "over sigma": fixed_cells(found.residuals / used.sigma, 2),
    }
    title = f"Observations (m, {units.large}) and residuals (mm, {units.small})"
    return Table(title, words | numbers, left=len(words))
