"""Rehearsals of networks, and of the files that they come in."""

import contextlib
import itertools
from pathlib import Path

import numpy as np

import cofactor as cf
from cofactor.arrays import Floats
from cofactor.cli.rehearsals.common import command, inspect

_SIGMA = 0.001  # metres
_SIGMA_ANGLE = 1e-5  # radians
_BOOK = """\
angle unit,ddd.mmss
sigma direction,3"
sigma zenith,5"
sigma distance,2 mm + 2 ppm
sigma dh,1 mm

point,E,N,H,fixed
A,0,0,0,yes
B,100,0,0,yes
"P",,,,no

from,to,Hz,V,SD,dh
A,B,90.0000,90.0000,100.001,0.001
,P,0.0001,90.0002,100.000,0.000
,P,180.0000,270.0001,100.001,
B,A,0.0000,90.0000,99.999,
,P,45.0002,90.0001,141.421,0.001
"""
_GAMA = """\
<gama-local><network><points-observations distance-stdev="2">
<point id="A" x="0" y="0" fix="xy"/><point id="B" x="100" y="0" fix="xy"/>
<point id="C" x="100" y="100" fix="xy"/><point id="P" adj="xy"/>
<obs from="P">
<distance to="A" val="100.001"/><distance to="B" val="141.421"/><distance to="C" val="100"/>
</obs>
</points-observations></network></gama-local>
"""


def in_a_plane() -> None:
    """Each type of observation and way to adjust, from Python and from files."""
    for side in 3, 40:  # The larger network is ordered by its points, and takes chord steps.
        inspect(_simulated(side).adjust())
    network = _simulated(4)
    inspect(network.adjust(free=True))
    inspect(network.adjust(robust=True, components=True))
    inspect(network.adjust(snoop=0.001))
    inspect(_simulated(4, placed=True).plan())
    inspect(network.closures())
    inspect(cf.compare(network, network))
    network.add_observations("distance", "5", "6", 500.0, sigma=_SIGMA)  # a gross blunder
    network.add_points("loose")
    network.add_observations("distance", "5", "loose", 50.0, sigma=_SIGMA)
    inspect(network.adjust(exclude=True))

    Path("book.csv").write_text(_BOOK)
    Path("gama.xml").write_text(_GAMA)
    for options in "--csv out --relative", "--norm l1", "--bounds 9", "--json":
        command(f"adjust book.csv {options}")
    command("adjust gama.xml")
    command("compare book.csv book.csv")


def on_the_earth() -> None:
    """The curved Earth, extra unknowns and instruments that are not levelled."""
    for earth in None, cf.Earth(refraction=0.0):
        network = _simulated(3, earth)
        network.add_parameters(["constant", "scale"])
        targets = [1, 3, 4, 8]
        seen = _grid(3)[targets] - [30, 40, 1]
        network.add_points("scanner")
        network.add_targets("scanner", list(map(str, targets)), seen, sigma=_SIGMA)
        inspect(network.adjust())
    with contextlib.suppress(cf.MissingExtraError):
        Path("book.csv").write_text(_BOOK)
        command("adjust book.csv --crs EPSG:3857")


def in_blocks() -> None:
    """Helmert blocking, where its extra is installed."""
    with contextlib.suppress(cf.MissingExtraError):
        for side in 6, 40:
            inspect(_simulated(side, placed=True).adjust(blocks=4))


def _grid(side: int) -> Floats:
    """Points (side², 3) about 100 m apart."""
    regular = [(x, y, 0) for x, y in itertools.product(range(side), repeat=2)]
    return 100 * np.array(regular) + np.random.default_rng(0).uniform(-10, 10, (side**2, 3))


def _simulated(side: int, earth: cf.Earth | None = None, placed: bool = False) -> cf.Network:
    """A grid with two fixed points, whose neighbours observe each other in every way.

    The other points have approximate coordinates only if they are `placed`.
    """
    rng = np.random.default_rng(0)
    points = _grid(side)
    names = np.arange(side**2).astype(str)
    network = cf.Network(earth=earth)
    x, y, z = points[:2].T
    network.add_points(names[:2], x=x, y=y, z=z, fixed=True)
    x, y, z = points[2:].T if placed else np.full(3, np.nan)
    network.add_points(names[2:], x=x, y=y, z=z)

    grid = np.arange(side**2).reshape(side, side)
    near = np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()]
    far = np.r_[grid[1:].ravel(), grid[:, 1:].ravel()]
    station, target = np.r_[near, far], np.r_[far, near]
    vectors = points[target] - points[station]
    east, north, up = vectors.T
    azimuth = np.arctan2(east, north)
    for kind, values, sigma in [
        ("distance", np.hypot(east, north), _SIGMA),
        ("slope_distance", np.linalg.norm(vectors, axis=1), _SIGMA),
        ("height_difference", up, _SIGMA),
        ("direction", azimuth, _SIGMA_ANGLE),
        ("azimuth", azimuth, _SIGMA_ANGLE),
        ("zenith_angle", np.arctan2(np.hypot(east, north), up), _SIGMA_ANGLE),
    ]:
        observed = rng.normal(values, sigma)
        network.add_observations(kind, names[station], names[target], observed, sigma=sigma)
    blocks = np.tile(_SIGMA**2 * (np.eye(3) + 0.1), (len(station), 1, 1))
    network.add_vectors(names[station], names[target], rng.normal(vectors, _SIGMA), cov=blocks)
    x, y, z = points[-1]
    network.add_coordinates(names[-1], x=x, y=y, z=z, sigma=0.1)
    return network
