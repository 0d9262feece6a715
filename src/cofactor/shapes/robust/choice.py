"""When RANSAC has searched enough, and which of its candidates it returns.

A candidate is *significant* if its evidence is more than the best of all tests could have by
chance. The thresholds are empirical, from real tree stems and from simulated arcs and clutter.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.jit import kernel, routine
from cofactor.shapes.kernels.traits import Traits, is_surface, minimal_sample, radii
from cofactor.shapes.robust.score import Band

_FAILURE = 1e-3  # the chance that no subset lies on a shape that could win
_LEAST_TRIALS = 20  # since a clean subset may still be ill-placed
_MOST_TRIALS = 1200  # bounds the time where no shape is clear
_FEW_POINTS_UP_TO = 6  # in a minimal sample; a shape that needs more gets twice the trials
_RIVAL_POWER = 0.17  # The less plausible the best candidate, the fewer points could beat it.

_SURE_CONTRAST = 1.5  # Twigs that line up by chance stay below 1.
_VERY_THIN_UP_TO = 0.025  # the band, in the radius; a circle through twigs is wider

# What a curve needs if it is not significant. Thinly scanned stems have more, and most heaps less.
_WEAKEST_SCORE = 0.025
_THINLY_SCANNED_UP_TO = 200  # points; among more, a curve with a good share is significant
_WEAKEST_SHARE = 0.125  # of the points
_WEAKEST_SURFACE = 0.7  # the same; with its many unknowns, a surface finds a few in any heap


class Candidate(NamedTuple):
    """A hypothesis in the sample's frame. Its score is its merit times its plausibility."""

    pose: Floats
    band: Band
    score: float


@routine
def trials_needed(traits: Traits, best: Candidate, count: int, size: int) -> float:
    """So many subsets of this size that one is likely to lie on any shape that could win."""
    most = _MOST_TRIALS * (2 if minimal_sample(traits) > _FEW_POINTS_UP_TO else 1)
    if not best.score > 0.0:
        return most
    rival_share = best.band.inliers / count * (best.score / best.band.merit) ** _RIVAL_POWER
    return max(min(-np.log(_FAILURE) / rival_share**size, most), _LEAST_TRIALS)


@kernel
def overrules(
    traits: Traits, by_chance: float, strong: Candidate, d: Floats, best: Band, best_d: Floats
) -> bool:
    """Whether a candidate wins however implausible it is, as a short arc does.

    It does if it is beyond doubt and the best is not significant; or if it is very thin, and the
    best is only a piece of it. `d` and `best_d` are the distances of the points from the two.
    """
    width, inliers, evidence, _ = strong.band
    if best.evidence < by_chance < evidence - _SURE_CONTRAST * inliers:
        return True
    shared = 0
    for i in range(len(d)):
        shared += abs(d[i]) <= width and abs(best_d[i]) <= best.width
    is_piece = 2 * shared > best.inliers and inliers > best.inliers
    radius, _ = radii(traits, strong.pose)
    return is_piece and evidence > by_chance and width < _VERY_THIN_UP_TO * radius < np.inf


@routine
def stands_out(traits: Traits, by_chance: float, best: Candidate, count: int) -> bool:
    """Whether it is significant; or else is plausible, and has a good share of the points."""
    if best.band.evidence > by_chance:
        return True
    if is_surface(traits):
        return best.score > 0.0 and best.band.inliers > _WEAKEST_SURFACE * count
    if count > _THINLY_SCANNED_UP_TO:
        return False
    return best.score > _WEAKEST_SCORE and best.band.inliers > _WEAKEST_SHARE * count
