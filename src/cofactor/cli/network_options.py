"""The options of the commands that read networks."""

import argparse

from cofactor.io.networks import ANGLE_UNITS, read_network
from cofactor.network.model.frame import AXES
from cofactor.network.network import Network


def read(options: argparse.Namespace, *paths: str) -> Network:
    return read_network(
        *paths,
        axes=options.axes,
        angle_unit=options.angle_unit,
        length_unit=options.length_unit,
        control_points=options.control_points,
        new_points=options.new_points,
        encoding=options.encoding,
        crs=options.crs,
        geoid=options.geoid,
        curvature=options.curvature,
        refraction=options.refraction,
    )


def inputs(options: argparse.Namespace, *paths: str) -> list[str]:
    """These files, and the others that the options name. No output may replace one."""
    return [*paths, *filter(None, (options.control_points, options.geoid))]


def apriori(options: argparse.Namespace) -> bool | None:
    """The `apriori` argument that --scaling stands for. None leaves the choice to the file."""
    return None if options.scaling is None else options.scaling == "apriori"


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--axes",
        choices=AXES,
        metavar="AXES",
        help="for CSV: where x and y point, such as en or ne; or geocentric",
    )
    parser.add_argument(
        "--angle-unit", choices=ANGLE_UNITS, help="for CSV: that of angles which state none"
    )
    parser.add_argument(
        "--length-unit",
        metavar="UNIT",
        help="for CSV: that of lengths which state none; m, ft or 'us ft'",
    )
    parser.add_argument(
        "--control-points",
        metavar="FILE",
        help="hold the points of this list, such as PNEZD, and take all other names as new points",
    )
    parser.add_argument(
        "--new-points", action="store_true", help="take names that no table lists as new points"
    )
    parser.add_argument(
        "--curvature", action="store_true", help="adjust a local survey on the curved Earth"
    )
    parser.add_argument(
        "--crs",
        help="adjust on the ellipsoid, with coordinates in this system, such as EPSG:25833",
    )
    parser.add_argument(
        "--geoid", metavar="FILE", help="a .geo file, an NTv2 grid, or a vertical grid of PROJ's"
    )
    parser.add_argument(
        "--refraction",
        type=float,
        metavar="K",
        help="the coefficient on the curved Earth (default: 0.13; 0 for DynAdjust and gama-g3)",
    )
    parser.add_argument(
        "--scaling",
        choices=("apriori", "aposteriori"),
        help="trust the given sigma, or scale by sigma0 (default: the file's, or aposteriori)",
    )
    parser.add_argument(
        "--exclude",
        action="store_true",
        help="leave out undetermined points, undeclared names and gross blunders, and list them",
    )
