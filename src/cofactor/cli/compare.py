"""`cofactor compare A B`."""

import argparse
from pathlib import Path

from cofactor.cli import network_options
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.network.deformation.epochs import compare
from cofactor.report.comparison import comparison_document, comparison_object
from cofactor.report.values import csv_table


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", help="the earlier epoch, as Gama's XML or CSV")
    parser.add_argument("second", help="the later epoch")
    network_options.add_to(parser)
    types.add_alpha(parser, 0.05, "each test")
    for flag, text in ("--reference", "may count as stable"), ("--points", "are compared"):
        parser.add_argument(
            flag,
            type=types.names,
            metavar="NAMES",
            help=f"the only points that {text}, such as A,B,C",
        )
    parser.add_argument("--hold", action="store_true", help="keep fixed points fixed, and untested")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write the displacements there")


def run(options: argparse.Namespace) -> Outcome:
    files = options.first, options.second
    types.require_outputs([options.csv, options.report], files)
    found = compare(
        network_options.read(options, options.first),
        network_options.read(options, options.second),
        alpha=options.alpha,
        reference=options.reference,
        points=options.points,
        hold=options.hold,
        apriori=network_options.apriori(options),
        exclude=options.exclude,
    )
    return Outcome(
        f"Comparison of {Path(options.first).name} and {Path(options.second).name}",
        lambda: comparison_object(found),
        lambda _: comparison_document(found),
        files,
        {options.csv: csv_table(found._columns())} if options.csv else {},
    )
