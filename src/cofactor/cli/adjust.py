"""`cofactor adjust FILE`."""

import argparse
from pathlib import Path
from typing import Any

from cofactor.cli import cluster, network_options
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.estimators.norms import NORMS
from cofactor.network.network import Network
from cofactor.network.results.tables import OCCASIONAL_TABLES, TABLES, NetworkTables
from cofactor.report.closures import closures_document, closures_object
from cofactor.report.document import Document
from cofactor.report.faces import faces_object
from cofactor.report.network import network_csv, network_object
from cofactor.report.network_document import network_document
from cofactor.report.network_programs import (
    bounds_document,
    bounds_object,
    norm_document,
    norm_object,
)
from cofactor.report.style import Style

_SNOOP_LEVEL = 0.05  # the customary chance that clean data lose an observation

# A plan has no residuals, and bounds and other norms have no statistics, so these flags clash.
_OF_RESIDUALS = "snoop", "snoop-level", "robust", "estimator", "components"
_OF_STATISTICS = *_OF_RESIDUALS, "scaling", "relative", "csv", "confidence", "blocks"
_WITHOUT = {
    "plan": (*_OF_RESIDUALS, "blocks"),
    "bounds": _OF_STATISTICS,
    "norm": (*_OF_STATISTICS, "plan", "bounds"),
    "closures": (*_OF_STATISTICS, "plan", "bounds", "norm", "exclude"),
}
_ONLY_WITH = {"control": ("bounds",), "csv-units": ("csv",), "scheduler": ("blocks",)}


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="tables in CSV files or workbooks, GNU Gama's XML, or DynAdjust's two files",
    )
    network_options.add_to(parser)
    parser.add_argument(
        "--free", action="store_true", help="release the fixed points, and make them a free datum"
    )
    parser.add_argument("--snoop", action="store_true", help="leave out outliers, one at a time")
    parser.add_argument(
        "--snoop-level",
        type=types.probability,
        metavar="LEVEL",
        help=f"the chance that snooping takes anything from clean data (default: {_SNOOP_LEVEL})",
    )
    types.add_robust(parser, "observations")
    parser.add_argument(
        "--components", action="store_true", help="estimate a variance factor for each type"
    )
    parser.add_argument(
        "--plan", action="store_true", help="precision and reliability from the geometry alone"
    )
    parser.add_argument(
        "--closures", action="store_true", help="only close the loops and traverses, and list all"
    )
    parser.add_argument(
        "--bounds",
        type=types.positive,
        metavar="K",
        help="interval adjustment, with tolerances of K times sigma",
    )
    parser.add_argument(
        "--control",
        type=types.deviation,
        metavar="METRES",
        help="with --bounds, the tolerance of the fixed coordinates (default: 0)",
    )
    parser.add_argument("--norm", choices=NORMS, help="adjust in this norm instead")
    types.add_alpha(parser, 0.001, "each observation's test")
    parser.add_argument(
        "--confidence",
        type=types.probability,
        metavar="LEVEL",
        help="that of the ellipses in the text and the page (default: the file's, or 0.95)",
    )
    parser.add_argument("--relative", action="store_true", help="print relative ellipses too")
    parser.add_argument("--csv", type=Path, metavar="FOLDER", help="write the tables there as CSV")
    types.add_csv_units(parser)
    cluster.add_to(parser)


def run(options: argparse.Namespace) -> Outcome:
    types.require_compatible(options, _WITHOUT, _ONLY_WITH)
    tables = (*TABLES, *OCCASIONAL_TABLES) if options.csv else ()
    sheets = [options.csv / f"{name}.csv" for name in tables]
    types.require_outputs(
        [*sheets, options.report], network_options.inputs(options, *options.files)
    )
    names = ", ".join(Path(file).name for file in options.files)
    title = f"{'Plan' if options.plan else 'Adjustment'} of {names}"
    network = network_options.read(options, *options.files)
    if options.closures:
        return _closures(options, network, f"Closures of {names}")
    if options.bounds:
        return _bounds(options, network, title)
    if options.norm:
        return _other_norm(options, network, title)
    return _least_squares(options, network, title)


def _closures(options: argparse.Namespace, network: Network, title: str) -> Outcome:
    closures = network.closures(options.alpha, free=options.free)
    style = Style.of(network)
    return Outcome(
        title,
        lambda: closures_object(closures) | faces_object(style.conventions.axis_errors),
        lambda: closures_document(closures, style),
        network_options.inputs(options, *options.files),
    )


def _bounds(options: argparse.Namespace, network: Network, title: str) -> Outcome:
    tolerance = options.bounds
    bounds = network.bounds(
        tolerance,
        control=options.control or 0.0,
        planned=options.plan,
        exclude=options.exclude,
        free=options.free,
    )
    return Outcome(
        title,
        lambda: bounds_object(bounds, tolerance),
        lambda: bounds_document(bounds, tolerance, Style.of(network)),
        network_options.inputs(options, *options.files),
    )


def _other_norm(options: argparse.Namespace, network: Network, title: str) -> Outcome:
    result = network.minimise(options.norm, exclude=options.exclude, free=options.free)
    return Outcome(
        title,
        lambda: norm_object(result),
        lambda: norm_document(result, options.norm, Style.of(network)),
        network_options.inputs(options, *options.files),
    )


def _least_squares(options: argparse.Namespace, network: Network, title: str) -> Outcome:
    if options.plan:
        result = network.plan(exclude=options.exclude, free=options.free)
    else:
        options.resources.enter_context(cluster.scheduler(options))
        result = network.adjust(
            exclude=options.exclude,
            snoop=options.snoop_level or (_SNOOP_LEVEL if options.snoop else None),
            apriori=network_options.apriori(options),
            free=options.free,
            robust=types.robust(options),
            components=options.components,
            blocks=options.blocks,
        )
    tables = NetworkTables(result, options.alpha, network.confidence)
    style = Style.of(network)
    confidence = options.confidence or network.confidence
    files = {}
    if options.csv:
        sheets = network_csv(tables, style.notation() if options.csv_units == "file" else None)
        files = {options.csv / name: data for name, data in sheets.items()}

    def facts() -> dict[str, Any]:
        adjusted = network_object(tables, network.description, confidence)
        return adjusted | faces_object(style.conventions.axis_errors)

    def document() -> Document:
        closures = None if options.plan else network.closures(options.alpha, free=options.free)
        return network_document(tables, style, confidence, options.relative, closures)

    return Outcome(
        title,
        facts,
        document,
        network_options.inputs(options, *options.files),
        files,
    )
