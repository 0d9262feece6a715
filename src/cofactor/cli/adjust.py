"""`cofactor adjust FILE`."""

import argparse
from pathlib import Path
from typing import Any

from cofactor.cli import options as types
from cofactor.errors import InputError
from cofactor.io.networks import read_network
from cofactor.io.writing import require_not_input, write_files
from cofactor.report.network import CSV_TABLES, network_csv, network_object
from cofactor.report.network_tables import NetworkTables
from cofactor.report.network_text import network_text


def add_to(commands: Any) -> argparse.ArgumentParser:
    purpose = "adjust a geodetic network"
    parser = commands.add_parser("adjust", help=purpose, description=purpose)
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="GNU Gama's XML, or CSV tables in one or more files",
    )
    types.add_network_reading(parser)
    parser.add_argument(
        "--free", action="store_true", help="release the fixed points, and make them a free datum"
    )
    parser.add_argument(
        "--snoop",
        nargs="?",
        type=types.probability,
        const=0.05,
        metavar="LEVEL",
        help="leave out outliers; LEVEL is the chance that clean data lose any (default: 0.05)",
    )
    parser.add_argument(
        "--plan", action="store_true", help="precision and reliability from the geometry alone"
    )
    parser.add_argument(
        "--scaling",
        choices=("apriori", "aposteriori"),
        help="trust the given sigma, or scale by sigma0 (default: the file's, or aposteriori)",
    )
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
    if options.csv:
        require_not_input((options.csv / f"{name}.csv" for name in CSV_TABLES), options.files)
    network = read_network(*options.files, axes=options.axes, angle_unit=options.angle_unit)
    if not options.plan:
        result = network.adjust(
            exclude=options.exclude,
            snoop=options.snoop,
            apriori=options.scaling and options.scaling == "apriori",
            free=options.free,
        )
    elif options.snoop or options.scaling == "aposteriori":
        raise InputError("a plan has no residuals to snoop in or to scale by")
    else:
        result = network.plan(exclude=options.exclude, free=options.free)
    tables = NetworkTables(result, options.alpha, network.confidence)
    if options.csv:
        files = {options.csv / name: data for name, data in network_csv(tables).items()}
        write_files(files, options.files)
    if options.json:
        return network_object(tables, network.description)
    return network_text(tables, network.description, network.angle_unit, options.relative)
