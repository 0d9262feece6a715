"""A network's interval, L1 and minimax results, as JSON and as documents."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cofactor.display.overview import overview_of
from cofactor.display.tables import Cells
from cofactor.display.units import Notation, fixed, fixed_cells
from cofactor.network.model.observation_types import NAMES, are_angular
from cofactor.network.norm_adjustment import NetworkBounds, NetworkNorm
from cofactor.report.document import Document, Finding, Table
from cofactor.report.exclusions import exclusion_findings, exclusion_tables
from cofactor.report.observations import adjusted_values, end_cells, type_title
from cofactor.report.style import Style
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


def bounds_document(found: NetworkBounds, tolerance: float, style: Style) -> Document:
    """The report of `--bounds`, for tolerances of so many standard deviations."""
    notation = style.notation(found.half_width)
    cells: Cells = {
        "point": found.names,
        **notation.coordinates(found.coordinates),
        **notation.by_axis("± ", notation.small_length, found.half_width),
    }
    keeps = "keep all tolerances" if found.midpoint_feasible else "together break a tolerance"
    verdict = [
        *exclusion_findings(found.excluded),
        Finding(f"If no error is beyond {tolerance:g} sigma, the truth is within these bounds."),
        Finding(f"The midpoints {keeps}."),
    ]
    figures = {
        "points": len(found.names),
        "largest half-width": notation.small_length.quantity(np.nanmax(found.half_width)),
    }
    tables = [*exclusion_tables(found.excluded), Table("Midpoints and half-widths", cells)]
    return Document(figures, verdict, tables, style.description, settings=style.settings())


def norm_object(found: NetworkNorm) -> dict[str, Any]:
    """The JSON of `--norm`."""
    return {
        "norm": found.norm,
        "coordinates": by_point(found.names, found.coordinates, found.adjusted),
        "observations": records(overview_of(found).tables["observations"]()),
        "excluded": plain(found.excluded),
    }


def norm_document(found: NetworkNorm, norm: str, style: Style) -> Document:
    """The report of `--norm`, which is "l1" or "minimax"."""
    notation = style.notation()
    label = "sum of |residual| / sigma" if norm == "l1" else "largest |residual| / sigma"
    figures = {"observations": len(found.residuals), label: fixed(found.norm, 3)}
    verdict = [
        *exclusion_findings(found.excluded, len(found.residuals)),
        Finding(f"These coordinates make the {label} least. They come with no precision or test."),
    ]
    points: Cells = {"point": found.names}
    points |= notation.coordinates(found.coordinates)
    tables = [
        *exclusion_tables(found.excluded),
        Table("Adjusted coordinates", points),
        *_residual_tables(found, notation),
    ]
    return Document(figures, verdict, tables, style.description, settings=style.settings())


def _residual_tables(found: NetworkNorm, notation: Notation) -> Iterator[Table]:
    """One for each type of observation."""
    observations = overview_of(found).tables["observations"]()
    for kind in NAMES.tolist():
        chosen = observations["type"] == kind
        columns = {key: column[chosen] for key, column in observations.items()}
        angular = are_angular(columns["type"])
        ratios = columns["residual"] / columns["sigma"]
        words = end_cells(columns)
        numbers = {
            **notation.values("observed", columns["observed"], angular),
            **notation.values("adjusted", adjusted_values(columns), angular),
            **notation.errors("residual", columns["residual"], angular),
            "over sigma": fixed_cells(ratios, 2),
        }
        title = type_title(kind, notation.axes)
        yield Table(title, words | numbers, len(words), severity=np.abs(ratios))
