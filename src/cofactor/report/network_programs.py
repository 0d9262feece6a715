"""A network's interval, L1 and minimax results, as JSON and as documents."""

from typing import Any

import numpy as np

from cofactor.network.model.observation_types import are_angular
from cofactor.network.norm_adjustment import NetworkBounds, NetworkNorm
from cofactor.network.results.tables import sights
from cofactor.report.document import Document, Finding, Table, cells_of, left_out
from cofactor.report.network_document import sight_cells
from cofactor.report.units import Units, fixed
from cofactor.report.values import by_point, plain, records


def bounds_object(found: NetworkBounds, tolerance: float) -> dict[str, Any]:
    keys = "coordinates", "lower", "upper", "half_width"
    return {
        "tolerance": tolerance,
        "midpoint_feasible": found.midpoint_feasible,
        **{key: by_point(found.names, getattr(found, key), found.half_width > 0) for key in keys},
        "excluded": plain(found.excluded),
    }


def bounds_document(found: NetworkBounds, tolerance: float, angle: str) -> Document:
    units, cells = Units.suited(angle, found.half_width), {"point": found.names}
    for prefix, write, values in (
        ("", units.value, found.coordinates),
        ("± ", units.error, found.half_width),
    ):
        cells |= units.by_axis(prefix, write, values)
    keeps = "keep all tolerances" if found.midpoint_feasible else "together break a tolerance"
    verdict = [
        Finding(f"If no error is beyond {tolerance:g} sigma, the truth is within these bounds."),
        Finding(f"The midpoints {keeps}."),
    ]
    figures = {
        "points": len(found.names),
        "largest half-width (mm)": units.error(np.nanmax(found.half_width)),
    }
    return Document(
        figures,
        verdict,
        [left_out(found.excluded), Table("Midpoints (m) and half-widths (mm)", cells)],
    )


def norm_object(found: NetworkNorm) -> dict[str, Any]:
    return {
        "norm": found.norm,
        "coordinates": by_point(found.names, found.coordinates, found.adjusted),
        "observations": records(found._tables()["observations"]()),
        "excluded": plain(found.excluded),
    }


def norm_document(found: NetworkNorm, norm: str, angle: str) -> Document:
    used, units = found.observations, Units(angle)
    angular, cells = are_angular(used.kind), sight_cells(sights(used))
    left = len(cells)
    cells["observed"] = cells_of(units.value, used.observed, angular)
    cells["residual"] = cells_of(units.error, found.residuals, angular)
    cells["over sigma"] = [fixed(value, 2) for value in (found.residuals / used.sigma).tolist()]
    points = {"point": found.names} | units.by_axis("", units.value, found.coordinates)
    what = f"{'sum of' if norm == 'l1' else 'largest'} |residual| / sigma"
    return Document(
        {"observations": len(angular), what: fixed(found.norm, 3)},
        [],
        [
            left_out(found.excluded),
            Table("Points (m)", points),
            Table(
                f"Observations (m, {units.large}) and residuals (mm, {units.small})", cells, left
            ),
        ],
    )
