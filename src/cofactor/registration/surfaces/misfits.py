"""The misfit of every point of a scan, for a look at where the scans disagree."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.threads import Workers, spans
from cofactor.registration.neighbours.tree import NONE
from cofactor.registration.poses import Frame, positions, rotations
from cofactor.registration.surfaces.equations import relative_pose
from cofactor.registration.surfaces.matching import find_partners
from cofactor.registration.surfaces.samples import Samples

_POINTS_PER_TASK = 1 << 15
_REACH = 2.0  # radii of a neighbourhood; further off, the other scan may not have seen the spot


class Misfits(NamedTuple):
    """What is needed of a registration: the samples, the scans of each pair, and the poses."""

    samples: Mapping[int, Samples]
    pairs: Indices
    poses: Floats
    frame: Frame

    def of(self, scan: int, points: Floats) -> Floats:
        """The least distance of each of the caller's points from a partner's nearest plane."""
        partners = self.pairs[:, ::-1][self.pairs == scan].tolist()
        misfits = np.full(len(points), np.nan)

        def measure(span: tuple[int, int]) -> None:
            part = slice(*span)
            local = np.ascontiguousarray(self.frame.in_scan(scan, points[part]))
            for other in partners:
                pose = relative_pose(self.poses[other], self.poses[scan])
                np.fmin(misfits[part], _distances(self.samples[other], local, pose), misfits[part])

        with Workers() as workers:
            workers.map(measure, spans(len(points), _POINTS_PER_TASK))
        return self.frame.unit * misfits


def _distances(samples: Samples, points: Floats, pose: Floats) -> Floats:
    tree, count = samples.tree, len(points)
    nearest = np.full(count, NONE, np.int32)
    reach = _REACH * samples.radius
    find_partners(tree, points, np.zeros(count), pose, reach, np.arange(count), nearest)
    found = np.flatnonzero(nearest != NONE)
    offsets = points[found] @ rotations(pose).T + positions(pose) - tree.points[nearest[found]]
    distances = np.full(count, np.nan)
    distances[found] = np.abs(np.einsum("ij,ij->i", offsets, samples.normals[nearest[found]]))
    return distances
