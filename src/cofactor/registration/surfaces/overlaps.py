"""Which scans overlap. Boxes rule most pairs out, and a few samples of each probe the rest."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse.csgraph

from cofactor.arrays import Floats, Indices
from cofactor.compiled.threads import Workers
from cofactor.registration.poses import positions, rotations, turned
from cofactor.registration.surfaces.equations import relative_pose
from cofactor.registration.surfaces.pair import TUNING, Pair
from cofactor.registration.surfaces.samples import Samples

_PROBES = 1000  # samples, of which an overlap of 1 % still gets ten
_FEWEST_HITS = 4
# Where all scans see one another, more pairs for each would repeat what its best ones say, and the
# work would grow with the square of their number.
_MOST_PARTNERS = 8
# Of a scan's largest overlap. Smaller ones cost most to search, and wait until the poses are good.
_ROUGH_SHARE = 0.25


def plane_samples(samples: Samples, most: int | None = None) -> Indices:
    """The samples that have a plane: of all, or of about `most` that are spread evenly."""
    count = len(samples.normals)
    spread = np.arange(0, count, 1 if most is None else max(count // most, 1))
    return spread[~np.isnan(samples.normals[spread, 0])]


def find_overlaps(
    samples: Mapping[int, Samples], poses: Floats, slack: float
) -> dict[tuple[int, int], float]:
    """The pairs worth matching, each with the share of its second scan that the first sees."""
    candidates = _touching_boxes(samples, poses, TUNING * slack)
    if len(candidates) < 2:
        return dict.fromkeys(candidates, 1.0)
    probes = {scan: plane_samples(each, _PROBES) for scan, each in samples.items()}

    def hits(scans: tuple[int, int]) -> int:
        first, second = scans
        pair = Pair(scans, samples[first], samples[second], probes[second], "")
        pair.match(relative_pose(poses[first], poses[second]), slack)
        return pair.matches.shape[1]

    with Workers() as workers:
        counts = workers.map(hits, candidates)
    shares = {
        scans: count / len(probes[scans[1]])
        for scans, count in zip(candidates, counts, strict=True)
        if count >= _FEWEST_HITS
    }
    return {scans: shares[scans] for scans in _best_pairs(shares, len(poses), slack > 0)}


def _touching_boxes(
    samples: Mapping[int, Samples], poses: Floats, reach: float
) -> Sequence[tuple[int, int]]:
    """The pairs whose boxes in the world come within `reach`, or within a neighbourhood."""
    scans = list(samples)
    boxes = np.array([samples[scan].tree.boxes[0, :6] for scan in scans]).reshape(-1, 2, 3)
    margins = np.array([samples[scan].radius for scan in scans])[:, None] + reach / 2
    R = rotations(poses[scans])
    middles = turned(R, boxes.mean(axis=1)) + positions(poses[scans])
    halves = turned(np.abs(R), (boxes[:, 1] - boxes[:, 0]) / 2) + margins
    touch = (np.abs(middles[:, None] - middles) <= halves[:, None] + halves).all(axis=2)
    return [(scans[i], scans[j]) for i, j in np.argwhere(np.triu(touch, 1))]


def _best_pairs(
    shares: Mapping[tuple[int, int], float], count: int, is_rough: bool
) -> list[tuple[int, int]]:
    """The largest overlaps of each scan, and those of a spanning tree, which keeps all joined."""
    table = np.zeros((count, count))
    for scans, share in shares.items():
        table[scans] = share
    ranks = np.argsort(np.argsort(-(table + table.T), axis=1, kind="stable"), axis=1)
    tree = scipy.sparse.csgraph.minimum_spanning_tree(-table).toarray() != 0
    kept = ranks < _MOST_PARTNERS
    if is_rough:
        both = table + table.T
        kept &= both >= _ROUGH_SHARE * both.max(axis=1, keepdims=True)
    kept |= tree
    return [(i, j) for i, j in shares if kept[i, j] or kept[j, i]]
