"""The report on any result, as a file."""

import os
from pathlib import Path
from typing import Any

from cofactor.errors import InputError
from cofactor.io.writing import write_files
from cofactor.network.deformation.epochs import Comparison
from cofactor.network.results.result import NetworkResult
from cofactor.network.results.tables import NetworkTables
from cofactor.report.batch import batch_document
from cofactor.report.comparison import comparison_document
from cofactor.report.document import Document
from cofactor.report.fit import fit_document
from cofactor.report.network_document import network_document
from cofactor.report.page import ROWS, page
from cofactor.report.transformation import transformation_document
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
) -> None:
    """Write the page of `--report` for a fit, a batch, a network, a transformation or a comparison.

    Parameters
    ----------
    unit : the name of the unit of length, except for networks, which are in metres
    angle_unit : "gon", "deg" or "dms", for a network
    """
    if angle_unit not in ("gon", "deg", "dms"):
        raise InputError(f"angle_unit must be gon, deg or dms, but is {angle_unit!r}")
    default_title, document = _titled_document(result, unit, angle_unit)
    write_files({Path(path): page(document, title or default_title)}, ())


def _titled_document(result: object, unit: str | None, angle_unit: str) -> tuple[str, Document]:
    match result:
        case Fit():
            return f"Fit of the {details_of(result).name}", fit_document(result, unit)
        case Batch():
            return "Fits of segments", batch_document(result, unit)
        case NetworkResult():
            tables = NetworkTables(result)
            return "Adjustment", network_document(tables, "", angle_unit, False, ROWS)
        case Transformation():
            return "Transformation", transformation_document(result, unit=unit, most=ROWS)
        case Comparison():
            return "Comparison of two epochs", comparison_document(result)
        case _:
            raise InputError(f"there is no report on a {type(result).__name__}")
