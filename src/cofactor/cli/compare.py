"""`cofactor compare A B`."""

import argparse
from pathlib import Path
from typing import Any

from cofactor.cli import options as types
from cofactor.io.networks import read_network
from cofactor.io.writing import write_files
from cofactor.network.epochs import compare
from cofactor.report.comparison import comparison_columns, comparison_document, comparison_object
from cofactor.report.values import csv_table


def add_to(commands: Any) -> argparse.ArgumentParser:
    purpose = "test two epochs of a network for deformation"
    parser = commands.add_parser("compare", help=purpose, description=purpose)
    parser.add_argument("first", help="the earlier epoch, as Gama's XML or CSV")
    parser.add_argument("second", help="the later epoch")
    types.add_network_options(parser)
    parser.add_argument(
        "--alpha",
        type=types.probability,
        default=0.05,
        help="the level of each test (default: 0.05)",
    )
    for flag, text in ("--reference", "may count as stable"), ("--points", "are compared"):
        parser.add_argument(
            flag,
            type=types.names,
            metavar="NAMES",
            help=f"the only points that {text}, such as A,B,C",
        )
    parser.add_argument("--hold", action="store_true", help="keep fixed points fixed, and untested")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write the displacements there")
    return parser


def run(options: argparse.Namespace) -> dict[str, Any] | str:
    files = options.first, options.second
    found = compare(
        *(read_network(path, axes=options.axes, angle_unit=options.angle_unit) for path in files),
        alpha=options.alpha,
        reference=options.reference,
        points=options.points,
        hold=options.hold,
        apriori=types.apriori(options),
        exclude=options.exclude,
    )
    if options.csv:
        write_files({options.csv: csv_table(comparison_columns(found))}, files)
    return comparison_object(found) if options.json else comparison_document(found).text()
