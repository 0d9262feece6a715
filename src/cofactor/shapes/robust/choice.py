"""When RANSAC has searched enough, which of its candidates it returns, and if that is in doubt.

A candidate is *significant* if its evidence is more than the best of all tests could have by
chance. The thresholds are empirical, from real tree stems and from simulated arcs and clutter.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.jit import kernel, routine
from cofactor.shapes.kernels.traits import Traits, is_surface, minimal_sample, radii
from cofactor.shapes.robust.score import Band, evidence_by_chance

# The chance that no subset lies on a shape that could win, if subsets were drawn from all points.
# They are drawn from neighbours, so the true chance is far smaller.
_FAILURE = 0.1
_LEAST_TRIALS = 20  # since a clean subset may still be ill-placed
_MOST_TRIALS = 600  # for a minimal sample of three points; bounds the time where no shape is clear
_MORE_TRIALS = 300  # for each further point in it
_MOST_AMONG_MANY = 1200  # at least; among many points, a smaller share of them is significant
_RIVAL_POWER = 0.17  # The less plausible the best candidate, the fewer points could beat it.

# A candidate below both is faint, as a shell through a room is. Pipes in a room score more.
_FAINT_SCORE = 0.5
_FAINT_SHARE = 0.6  # of the points
_THOROUGH_TRIALS = 4000  # find a pipe with a fiftieth of them

_SURE_CONTRAST = 1.2  # Twigs that line up by chance stay below 1.
_VERY_THIN_UP_TO = 0.025  # the band, in the radius; a circle through twigs is wider
THIN_UP_TO = 0.08  # the same for a thin shape. Scanned pipes stay well below it.
_WHOLE_FROM = 3.0  # times the evidence of a piece. A twig that runs into a stem has less.

# A band may be a chance alignment up to this share of the points, and this multiple of the evidence
# by chance.
_ALIGNED_SHARE = 0.6
_ALIGNED_EVIDENCE = 1.5
_CLEAN_UP_TO = 0.07  # the RMS distance, in the frame's unit; a stem with one twig has more
_STRAY_FROM = 3.5  # times that RMS

# What a curve needs if it is not significant. Thinly scanned stems have more, and most heaps less.
_WEAKEST_SCORE = 0.01
_THINLY_SCANNED_UP_TO = 200  # points; among more, a curve with a good share is significant
_WEAKEST_SHARE = 0.125  # of the points
_WEAKEST_SURFACE = 0.7  # the same; with its many unknowns, a surface finds a few in any heap

# Where doubt begins. Most of the stem slices that fall below these are circles through twigs.
_DOUBTFUL_SCORE = 0.03  # for a curve that is not significant
_DOUBTFUL_QUALITY = 0.0015  # its plausibility times its squared contrast
_CLUMPS_UP_TO = 2.5  # times the evidence by chance, which is what clumps of twigs reach
_NEARLY_ALL = 0.75  # of the points; what is left is too little to hide another shape


class Candidate(NamedTuple):
    """A hypothesis in the sample's frame. Its score is its merit times its plausibility."""

    pose: Floats
    band: Band
    score: float


@routine
def trials_needed(traits: Traits, best: Candidate, count: int, size: int) -> float:
    """So many subsets of this size that one is likely to lie on any shape that could win."""
    most = _MOST_TRIALS + _MORE_TRIALS * (minimal_sample(traits) - 3)
    if count > _THINLY_SCANNED_UP_TO:
        most = max(most, _MOST_AMONG_MANY)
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
    if best.evidence < by_chance and _is_sure(by_chance, strong.band):
        return True
    shared = 0
    for i in range(len(d)):
        shared += abs(d[i]) <= width and abs(best_d[i]) <= best.width
    is_piece = 2 * shared > best.inliers and inliers > best.inliers
    radius, _ = radii(traits, strong.pose)
    is_whole = evidence > max(by_chance, _WHOLE_FROM * best.evidence)
    return is_piece and is_whole and width < _VERY_THIN_UP_TO * radius < np.inf


@routine
def _is_sure(by_chance: float, band: Band) -> bool:
    """Whether it is significant even beside clutter that comes in clumps."""
    return band.evidence - _SURE_CONTRAST * band.inliers > by_chance


@kernel
def is_mere_scatter(by_chance: float, best: Band, d: Floats) -> bool:
    """Whether a band is a chance alignment among clean points, whose own fit leaves them at d.

    Without clutter, a shallow arc fills its box, and so has little evidence. A few of its points
    that happen to agree may have more.
    """
    if best.inliers > _ALIGNED_SHARE * len(d) or best.evidence > _ALIGNED_EVIDENCE * by_chance:
        return False
    squares = largest = 0.0
    for i in range(len(d)):
        squares += d[i] ** 2
        largest = max(largest, abs(d[i]))
    rms = np.sqrt(squares / len(d))
    return rms < _CLEAN_UP_TO and largest < _STRAY_FROM * rms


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


@routine
def trials_on_more_points(traits: Traits, candidate: Candidate, count: int) -> int:
    """The least trials of a second search, after one on so few points; 0 if none is needed.

    A small sample may hide a small shape. A thick candidate hints at that, and a faint one more so.
    """
    if candidate.score < _FAINT_SCORE and candidate.band.inliers < _FAINT_SHARE * count:
        return _THOROUGH_TRIALS
    is_thin = candidate.band.width < THIN_UP_TO * radii(traits, candidate.pose)[0]
    return 0 if is_thin else _LEAST_TRIALS


@routine
def is_doubtful(traits: Traits, candidate: Candidate, count: int, kept_share: float) -> bool:
    """Whether a curve among so many points is no better than those that clutter often forms.

    Clutter in clumps makes a false curve significant, but neither sharp nor plausible. A surface
    that stands out at all is significant, or has most of the points. `kept_share` is that of the
    points with a weight in the final fit.
    """
    _, inliers, evidence, merit = candidate.band
    if is_surface(traits) or inliers == count or kept_share >= _NEARLY_ALL:
        return False
    by_chance = evidence_by_chance(traits, count)
    if evidence < by_chance and candidate.score < _DOUBTFUL_SCORE:
        return True
    if evidence > _CLUMPS_UP_TO * by_chance or _is_sure(by_chance, candidate.band):
        return False
    return candidate.score * (evidence / inliers) ** 2 < _DOUBTFUL_QUALITY * merit
