"""LO-RANSAC: the shape that stands out most from a cluttered cloud (Chum, Matas and Kittler 2003).

Each *hypothesis* is the shape through a few random points. Those that score well are improved by
*local optimisation*: they are fitted again to the points in their band, for as long as that raises
the score. It needs no normals and no threshold, and the draws are seeded.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.intrinsics import variable
from cofactor.compiled.jit import kernel, routine
from cofactor.shapes.geometry.fields import reframed
from cofactor.shapes.geometry.pose import CENTROID, POSE, local_point
from cofactor.shapes.kernels.borrowing import borrowed
from cofactor.shapes.kernels.cells import Charted, cell_of, new_charted
from cofactor.shapes.kernels.factory import SAMPLE, Kernels
from cofactor.shapes.kernels.frames import centred, find_frame, into_frame
from cofactor.shapes.kernels.traits import (
    Observed,
    Traits,
    chosen_points,
    minimal_sample,
)
from cofactor.shapes.robust.choice import (
    Candidate,
    is_mere_scatter,
    overrules,
    stands_out,
    trials_needed,
)
from cofactor.shapes.robust.sampling import Sample, evenly, local_subset
from cofactor.shapes.robust.score import (
    Band,
    Ladder,
    best_band,
    evidence_by_chance,
    new_ladder,
    solidity,
    support_of,
    wholeness,
)
from cofactor.shapes.solve.field_rows import FieldRows
from cofactor.shapes.solve.general import compile_general

SEARCH_SAMPLE = 1000  # points. A shape with a twentieth of them still has enough to stand out.

# All of these are empirical. They trade time against the chance to miss the shape.
_NARROWEST = 3  # subsets' worth of points; a smaller neighbourhood shows too little curvature
_FEWEST_NEIGHBOURS = 18  # for the same reason
_LARGE_SUBSET = 4  # times the minimal sample. Where neighbours are clean, it averages their noise.
_LARGE_ONE_IN = 3  # trials
_GUESSES = 2
_HYPOTHESIS_ITERATIONS = 8
_OPTIMISED_FROM = 0.3  # of the best score that any hypothesis has had before its optimisation
_OPTIMISATION_ROUNDS = 12
_OPTIMISATION_ITERATIONS = 3
_LEAST_GAIN = 1.02  # in the score, for another round
_TOLERANCE = 0.1  # standard deviations


class _Search(NamedTuple):
    """What stays the same during a search. `charted` and `ladder` are the last hypothesis's."""

    sample: Sample
    traits: Traits
    rows: FieldRows | None
    by_chance: float
    charted: Charted
    ladder: Ladder


@functools.cache
def compile_ransac(kernels: Kernels) -> Callable[..., Candidate]:
    """Make the search of a shape."""
    name = kernels.name
    fitted = _compile_subset_fit(kernels)
    is_exact = kernels.through is not None
    hypothesis = _compile_minimal_fit(kernels) if is_exact else fitted
    chart = kernels.passes.charted
    distances = kernels.passes.distances
    adjust = compile_general(kernels).adjust

    @functools.partial(routine, variant=name)
    def refitted(search: _Search, points: Floats, pose: Floats) -> Floats:
        """The pose after a few steps on these points, within what is known of the shape."""
        sample, traits, rows, _, _, _ = search
        observed = Observed(points, points[:0], None, 1.0)
        iterations = variable(_OPTIMISATION_ITERATIONS)
        return adjust(
            observed, sample.frame, traits, rows, None, pose, _TOLERANCE, iterations
        ).state

    @functools.partial(routine, variant=name)
    def guided(search: _Search, rows: FieldRows | None, points: Floats, pose: Floats) -> Floats:
        if rows is None:
            return pose
        return refitted(search, points, pose)

    @functools.partial(routine, variant=name)
    def judged(search: _Search, pose: Floats, to_beat: float) -> Candidate:
        """Its score. The plausibility only lowers that, and is spared where it cannot matter."""
        sample, traits, _, by_chance, charted, ladder = borrowed(search)
        own = borrowed(pose)
        distances(sample.points, sample.frame, own, charted.d)
        band = best_band(traits, own, charted.d, sample.size, by_chance, ladder)
        score = band.merit
        if score > to_beat:
            score *= solidity(traits, own, charted.d, sample.size, band)
        if score > to_beat:
            chart(sample.points, sample.frame, own, charted.u, charted.v)
            score *= wholeness(traits, charted, sample.size, band.width, to_beat / score)
        return Candidate(pose, band, score)

    @functools.partial(routine, variant=name)
    def optimised(search: _Search, best: Candidate) -> Candidate:
        """Local optimisation of the hypothesis that was judged last."""
        search = borrowed(search)
        for _ in range(_OPTIMISATION_ROUNDS if best.score else 0):
            chosen = _in_band(search.traits, search.charted, search.sample.size, best.band.width)
            if len(chosen) <= minimal_sample(search.traits):
                break
            points = chosen_points(search.sample.points, chosen)
            trial = judged(search, refitted(search, points, best.pose), best.score)
            has_gained = trial.score > _LEAST_GAIN * best.score
            if trial.score > best.score:
                best = trial
            if not has_gained:
                break
        return best

    @functools.partial(routine, variant=name)
    def drawn(search: _Search, state: Indices, size: int, trial: int) -> Floats:
        """A hypothesis from a random subset of this size, or now and then from many neighbours."""
        sample, traits, rows, _, _, _ = search = borrowed(search)
        state = borrowed(state)
        large = _LARGE_SUBSET * minimal_sample(traits)
        if not is_exact and trial % _LARGE_ONE_IN == 0 and sample.size > _NARROWEST * large:
            subset = local_subset(state, sample, large, large)
        else:
            subset = local_subset(state, sample, size, max(_NARROWEST * size, _FEWEST_NEIGHBOURS))
        points = chosen_points(sample.points, subset)
        pose = hypothesis(points, sample.frame, traits, variable(_GUESSES))
        return guided(search, rows, points, pose)

    @functools.partial(routine, variant=name)
    def distances_from(sample: Sample, pose: Floats) -> Floats:
        d = np.empty(sample.size)
        distances(sample.points, sample.frame, pose, d)
        return d

    @functools.partial(routine, variant=name)
    def chosen_of(
        search: _Search, best: Candidate, strongest: Candidate, of_all: Floats
    ) -> Candidate:
        """The answer: the best in score, the strongest in merit, or the fit to all points."""
        sample, traits, _, by_chance, _, _ = search
        if strongest.band.merit > best.band.merit:
            strongest = optimised(search, judged(search, strongest.pose, 0.0))
            d, best_d = distances_from(sample, strongest.pose), distances_from(sample, best.pose)
            if overrules(traits, by_chance, strongest, d, best.band, best_d):
                best = judged(search, strongest.pose, 0.0)
        all_points = Band(np.inf, sample.size, 0.0, 0.0)
        if is_mere_scatter(by_chance, best.band, distances_from(sample, of_all)):
            return Candidate(of_all, all_points, best.score)
        if stands_out(traits, by_chance, best, sample.size):
            return best
        return Candidate(of_all, all_points, 0.0)

    @functools.partial(routine, variant=name)
    def searched(search: _Search, least_trials: int) -> Candidate:
        sample, traits, rows, _, _, _ = search = borrowed(search)
        count = sample.size
        points = chosen_points(sample.points, evenly(np.arange(count), variable(SAMPLE)))
        of_all = fitted(points, sample.frame, traits, traits.max_starts)
        of_all = guided(search, rows, points, of_all)
        best = strongest = optimised(search, judged(search, of_all, 0.0))

        # An algebraic guess at a closed shape needs one point more than the shape itself.
        size = minimal_sample(traits) + (1 if traits.closed and not is_exact else 0)
        state = np.ones(1, np.int64)
        record = 0.0  # the best score before optimisation
        trials = variable(0)
        needed = trials_needed(traits, best, count, size)
        while count > size and trials < max(needed, least_trials):
            trials += 1
            to_beat = _OPTIMISED_FROM * record
            candidate = judged(search, drawn(search, state, size, trials), to_beat)
            if candidate.score > to_beat:
                record = max(record, candidate.score)
                candidate = optimised(search, candidate)
                if candidate.score > best.score:
                    best = candidate
                    needed = trials_needed(traits, best, count, size)
            if candidate.band.merit > strongest.band.merit:
                strongest = candidate
        return chosen_of(search, best, strongest, of_all)

    def ransac(
        sample: Sample, traits: Traits, rows: FieldRows | None, least_trials: int
    ) -> Candidate:
        """The best candidate; if none stands out, the fit to all points, with the score 0."""
        by_chance = evidence_by_chance(traits, sample.size)
        charted = new_charted(len(sample.points) // 3)
        return searched(
            _Search(sample, traits, rows, by_chance, charted, new_ladder()), least_trials
        )

    return kernel(ransac, variant=name)


def _compile_subset_fit(kernels: Kernels) -> Callable[..., Floats]:
    guess = kernels.guess
    descent = kernels.descent

    def fitted(points: Floats, frame: Floats, traits: Traits, most: int) -> Floats:
        """The pose in `frame` that fits some flat points best, from up to `most` guesses."""
        alike = points[:0]
        own_frame = np.empty(CENTROID + 3)
        find_frame(points, alike, own_frame, np.empty(3))
        about_mean, weights, _ = centred(points, alike, own_frame)
        guesses = guess(about_mean, weights, most)
        effort = _TOLERANCE, variable(_HYPOTHESIS_ITERATIONS)
        best = guesses[0]
        least = np.inf
        for k in range(len(guesses)):
            end = descent(points, alike, own_frame, traits.free, guesses[k], *effort)
            if end.omega < least:
                best, least = end.state, end.omega
        return reframed(best, own_frame, frame, traits.size_powers)

    return kernel(fitted, variant=kernels.name)


def _compile_minimal_fit(kernels: Kernels) -> Callable[..., Floats]:
    through = kernels.through
    assert through is not None

    def minimal_fit(points: Floats, frame: Floats, traits: Traits, most: int) -> Floats:
        """The same for three points, in closed form."""
        points, frame = borrowed((points, frame))
        place = into_frame(frame)
        pose = np.empty(POSE)
        through(
            local_point(place, points, 0),
            local_point(place, points, 1),
            local_point(place, points, 2),
            pose,
        )
        return pose

    return routine(minimal_fit, variant=kernels.name)


@kernel
def _in_band(traits: Traits, charted: Charted, count: int, band: float) -> Indices:
    """Some of the first `count` points that are in the band, in cells that it has support in."""
    d, u, v = borrowed(charted)
    grid, cells = support_of(traits, Charted(d[:count], u[:count], v[:count]), band)
    chosen = np.empty(count, np.int64)
    taken = 0
    for i in range(count):
        if abs(d[i]) <= band and cells[cell_of(grid, u[i], v[i])]:
            chosen[taken] = i
            taken += 1
    return evenly(chosen[:taken], variable(SAMPLE))
