"""`cofactor adjust FILE`."""

import argparse
from pathlib import Path
from typing import Any

from cofactor.cli import options as types
from cofactor.errors import InputError
from cofactor.estimators.norms import NORMS
from cofactor.io.networks import read_network
from cofactor.io.writing import require_not_input, write_files
from cofactor.report.network import CSV_TABLES, network_csv, network_object
from cofactor.report.network_document import network_document
from cofactor.report.network_programs import (
    bounds_document,
    bounds_object,
    norm_document,
    norm_object,
)
from cofactor.report.network_tables import NetworkTables

_OF_RESIDUALS = "snoop", "snoop-level", "robust", "estimator", "components"
_OF_STATISTICS = *_OF_RESIDUALS, "scaling", "relative", "csv"
_WITHOUT = {
    "plan": _OF_RESIDUALS,
    "bounds": _OF_STATISTICS,
    "norm": (*_OF_STATISTICS, "plan", "bounds"),
}


def add_to(commands: Any) -> argparse.ArgumentParser:
    purpose = "adjust a geodetic network"
    parser = commands.add_parser("adjust", help=purpose, description=purpose)
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="GNU Gama's XML, or CSV tables in one or more files",
    )
    types.add_network_options(parser)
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
    parser.add_argument(
        "--alpha",
        type=types.probability,
        default=0.001,
        help="the level of each observation's test (default: 0.001)",
    )
    parser.add_argument("--relative", action="store_true", help="print relative ellipses too")
    parser.add_argument("--csv", type=Path, metavar="FOLDER", help="write the tables there as CSV")
    return parser


def run(options: argparse.Namespace) -> dict[str, Any] | str:
    _require_compatible(options)
    if options.csv:
        require_not_input((options.csv / f"{name}.csv" for name in CSV_TABLES), options.files)
    network = read_network(*options.files, axes=options.axes, angle_unit=options.angle_unit)
    shared, angle = {"exclude": options.exclude, "free": options.free}, network.angle_unit
    if tolerance := options.bounds:
        found = network.bounds(
            tolerance, control=options.control or 0.0, planned=options.plan, **shared
        )
        if options.json:
            return bounds_object(found, tolerance)
        return bounds_document(found, tolerance, angle).text()
    if options.norm:
        least = network.minimise(options.norm, **shared)
        return (
            norm_object(least) if options.json else norm_document(least, options.norm, angle).text()
        )
    if options.plan:
        result = network.plan(**shared)
    else:
        result = network.adjust(
            snoop=options.snoop_level or (0.05 if options.snoop else None),
            apriori=types.apriori(options),
            robust=types.robust(options),
            components=options.components,
            **shared,
        )
    tables = NetworkTables(result, options.alpha, network.confidence)
    if options.csv:
        files = {options.csv / name: data for name, data in network_csv(tables).items()}
        write_files(files, options.files)
    if options.json:
        return network_object(tables, network.description)
    return network_document(tables, network.description, angle, options.relative).text()


def _require_compatible(options: argparse.Namespace) -> None:
    def given(name: str) -> bool:
        return bool(getattr(options, name.replace("-", "_")))

    for mode, others in _WITHOUT.items():
        if given(mode) and (other := next(filter(given, others), None)):
            raise InputError(f"--{mode} does not go with --{other}")
    if options.control and not options.bounds:
        raise InputError("--control needs --bounds")
