"""`cofactor compare A B`."""

import argparse
from pathlib import Path

from cofactor.cli import network_options
from cofactor.cli import options as types
from cofactor.cli.outcome import Outcome
from cofactor.display.overview import overview_of
from cofactor.network.deformation.epochs import compare
from cofactor.report.comparison import comparison_document, comparison_object
from cofactor.report.file_units import in_file_units
from cofactor.report.style import Style
from cofactor.report.values import csv_table


def add_to(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("first", help="the earlier epoch, as Gama's XML or CSV")
    parser.add_argument("second", help="the later epoch")
    network_options.add_to(parser)
    types.add_alpha(parser, 0.05, "each test")
    _add_names(parser, "--reference", "the only points that may count as stable")
    _add_names(parser, "--points", "the only points that are compared")
    parser.add_argument("--hold", action="store_true", help="keep fixed points fixed, and untested")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write the displacements there")
    types.add_csv_units(parser)


def _add_names(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    parser.add_argument(flag, type=types.names, metavar="NAMES", help=f"{meaning}, such as A,B,C")


def run(options: argparse.Namespace) -> Outcome:
    """Read both epochs and compare them."""
    types.require_compatible(options, {}, {"csv-units": ("csv",)})
    epochs = options.first, options.second
    inputs = network_options.inputs(options, *epochs)
    types.require_outputs([options.csv, options.report], inputs)
    first, second = (network_options.read(options, path) for path in epochs)
    found = compare(
        first,
        second,
        alpha=options.alpha,
        reference=options.reference,
        points=options.points,
        hold=options.hold,
        apriori=network_options.apriori(options),
        exclude=options.exclude,
    )
    style = Style.of_epochs(first, second)
    files = {}
    if options.csv:
        columns = overview_of(found).tables["points"]()
        if options.csv_units == "file":
            columns = in_file_units("points", columns, style.notation())
        files[options.csv] = csv_table(columns)
    return Outcome(
        title=f"Comparison of {Path(options.first).name} and {Path(options.second).name}",
        facts=lambda: comparison_object(found),
        document=lambda: comparison_document(found, style),
        inputs=inputs,
        files=files,
    )
