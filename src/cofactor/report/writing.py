"""The report on any result, as a file."""

import os
from pathlib import Path
from typing import Any

from cofactor.errors import InputError
from cofactor.io.writing import write_files
from cofactor.network.deformation.epochs import Comparison
from cofactor.network.network import Network
from cofactor.network.results.result import NetworkResult, layout_of
from cofactor.network.results.tables import NetworkTables
from cofactor.quality.significance import require_probability
from cofactor.registration.result import Registration
from cofactor.report.batch import batch_document
from cofactor.report.comparison import comparison_document
from cofactor.report.document import Document
from cofactor.report.fit import fit_document
from cofactor.report.network_document import network_document
from cofactor.report.origin import Origin
from cofactor.report.page import page
from cofactor.report.registration import registration_document
from cofactor.report.style import Style
from cofactor.report.transformation import System, transformation_document
from cofactor.shapes.batch.result import Batch
from cofactor.shapes.results.fit import Fit, details_of
from cofactor.transforms.transformation import Transformation


def write_report(
    result: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    unit: str | None = None,
    angle_unit: str = "gon",
    network: Network | None = None,
    confidence: float | None = None,
) -> None:
    """Write the page of `--report` for the result of any command.

    Parameters
    ----------
    unit : the name of the unit of length, except for networks
    angle_unit : "gon", "deg", "dms" or "ddd.mmss", for a network
    network : the one that was adjusted or compared. The page then has the units, the axes and the
        settings of its files, in place of metres, `angle_unit`, and x, y and z.
    confidence : that of a network's ellipses; by default the network's own, or 0.95
    """
    if not isinstance(network, Network | None):
        raise InputError(f"network must be a Network, but is a {type(network).__name__}")
    style = Style(angle_unit=angle_unit) if network is None else Style.of(network)
    if confidence is not None:
        require_probability(confidence, "confidence")
    default_title, document = _titled_document(result, unit, style, confidence or style.confidence)
    inputs = _inputs(result)
    write_files({Path(path): page(document, Origin(title or default_title, inputs))}, inputs)


def _titled_document(
    result: object, unit: str | None, style: Style, confidence: float
) -> tuple[str, Document]:
    match result:
        case Fit():
            return f"Fit of the {details_of(result).name}", fit_document(result, unit)
        case Batch():
            return "Fits of segments", batch_document(result, unit)
        case NetworkResult():
            tables = NetworkTables(result, confidence=style.confidence)
            return "Adjustment", network_document(tables, style, confidence)
        case Transformation():
            return "Transformation", transformation_document(result, System(unit=unit))
        case Comparison():
            return "Comparison of two epochs", comparison_document(result, style)
        case Registration():
            return "Registration", registration_document(result, unit)
        case _:
            raise InputError(f"there is no report on a {type(result).__name__}")


def _inputs(result: object) -> list[str]:
    """The files that a result knows it came from. Only networks keep their names."""
    if isinstance(result, Comparison):
        return _inputs(result.first) + _inputs(result.second)
    return list(layout_of(result).sources.names) if isinstance(result, NetworkResult) else []
