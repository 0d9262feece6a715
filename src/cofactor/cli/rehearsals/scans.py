"""Rehearsals of local planes and of registrations."""

import numpy as np

import cofactor as cf
from cofactor.cli.rehearsals.common import command, inspect

_SIGMA = 0.002  # metres


def registration() -> None:
    """Scans of the six faces of a room, with targets; so many that both linear steps are taken."""
    rng = np.random.default_rng(0)
    scans = rng.uniform(-2, 2, (3, 6000, 3))
    for face in range(6):
        scans[:, face::6, face // 2] = rng.normal(2 * (-1) ** face, _SIGMA, (3, 1000))
    inspect(cf.local_planes(scans[0]))
    for count in (4, 30):
        places = rng.uniform(-2, 2, (count, 3))
        targets = [dict(enumerate(rng.normal(places, _SIGMA))) for _ in scans]
        inspect(cf.register(list(scans), targets=targets, sigma_tilt=0.001))
    for scan, points in enumerate(scans):
        np.savetxt(f"{scan}.xyz", points)
    command("register 0.xyz 1.xyz 2.xyz --write merged.ply")
