"""`cofactor adjust FILE`."""

import argparse
import functools
from pathlib import Path

from cofactor.cli import network_options
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.estimators.norms import NORMS
from cofactor.network.results.tables import TABLES, NetworkTables
from cofactor.report.network import network_csv, network_object
from cofactor.report.network_document import network_document
from cofactor.report.network_programs import (
    bounds_document,
    bounds_object,
    norm_document,
    norm_object,
)

_OF_RESIDUALS = "snoop", "snoop-level", "robust", "estimator", "components"
_OF_STATISTICS = *_OF_RESIDUALS, "scaling", "relative", "csv"
_WITHOUT = {
    "plan": _OF_RESIDUALS,
    "bounds": _OF_STATISTICS,
    "norm": (*_OF_STATISTICS, "plan", "bounds"),
}


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="GNU Gama's XML, or CSV tables in one or more files",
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
        help="the chance that snooping takes anything from clean data (default: 0.05)",
    )
    types.add_robust(parser, "observations")
    parser.add_argument(
        "--components", action="store_true", help="estimate a variance factor for each type"
    )
    parser.add_argument(
        "--plan", action="store_true", help="precision and reliability from the geometry alone"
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
    parser.add_argument("--relative", action="store_true", help="print relative ellipses too")
    parser.add_argument("--csv", type=Path, metavar="FOLDER", help="write the tables there as CSV")


def run(options: argparse.Namespace) -> Outcome:
    types.require_compatible(options, _WITHOUT, {"control": ("bounds",)})
    sheets = [options.csv / f"{name}.csv" for name in TABLES] if options.csv else []
    types.require_outputs([*sheets, options.report], options.files)
    title = f"Adjustment of {', '.join(Path(file).name for file in options.files)}"
    outcome = functools.partial(Outcome, title, inputs=options.files)
    network = network_options.read(options, *options.files)
    shared, angle = {"exclude": options.exclude, "free": options.free}, network.angle_unit
    if tolerance := options.bounds:
        found = network.bounds(
            tolerance, control=options.control or 0.0, planned=options.plan, **shared
        )
        return outcome(
            lambda: bounds_object(found, tolerance),
            lambda _: bounds_document(found, tolerance, angle),
        )
    if options.norm:
        least = network.minimise(options.norm, **shared)
        return outcome(
            lambda: norm_object(least), lambda _: norm_document(least, options.norm, angle)
        )
    if options.plan:
        result = network.plan(**shared)
    else:
        result = network.adjust(
            snoop=options.snoop_level or (0.05 if options.snoop else None),
            apriori=network_options.apriori(options),
            robust=types.robust(options),
            components=options.components,
            **shared,
        )
    tables = NetworkTables(result, options.alpha, network.confidence)
    return outcome(
        lambda: network_object(tables, network.description),
        lambda most: network_document(tables, network.description, angle, options.relative, most),
        files={options.csv / name: data for name, data in network_csv(tables).items()}
        if sheets
        else {},
    )
