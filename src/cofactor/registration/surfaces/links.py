"""The rounds of iterative closest points over all pairs at once (Chen and Medioni 1992).

The poses are first taken to be off by a *slack*. It widens the search and the band of the robust
weights, and few samples are matched. Whenever the scans have come to rest the slack shrinks, until
it is lost in the noise. Then all samples are matched, and weighed until the poses stand still.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.threads import Workers
from cofactor.engine.observation_groups import Values
from cofactor.registration.links import Links
from cofactor.registration.poses import SCAN
from cofactor.registration.surfaces.equations import PairGroup, motion_between, relative_pose
from cofactor.registration.surfaces.overlaps import find_overlaps, plane_samples
from cofactor.registration.surfaces.pair import TUNING, Pair
from cofactor.registration.surfaces.samples import Samples

_ROUGH_MATCHES = 1500  # for a pair; they place it to a few per cent of the slack
_AT_REST = 0.25  # of the slack; a round that moves no pair further ends its level
_SHRINKS_BY = 3.0  # the band of 4.7 slacks then still holds what was off by one slack before
_ROUNDS_PER_LEVEL = 12  # a pair that is still restless then has no good match, and will show it
# A pair keeps its matches while it has moved by less than this share of its noise. They would flip
# between equally good partners for ever.
_KEEPS_MATCHES_UP_TO = 0.1
_FRESH_ROUNDS = 15  # without slack; after so many the share grows, so that a cycle ends
_SETTLED_UP_TO = 0.1  # a round's motion of each pair, in its empirical standard deviations


class SurfaceLinks(Links):
    """The overlaps of the scans that have `samples`, whose poses may be off by `reach`.

    Attributes
    ----------
    restless : the pair that moved most in the last round, if any has not settled
    """

    def __init__(self, samples: Mapping[int, Samples], reach: float, names: Sequence[str]) -> None:
        self.samples = samples
        self.slack = reach / TUNING
        self.restless: Pair | None = None
        self._names = names
        self._pairs: list[Pair] = []
        self._rounds = 0  # at this slack
        self._distrusts = False

    @property
    def pairs(self) -> list[Pair]:
        """Those whose matches determine something."""
        return [pair for pair in self._pairs if pair.group is not None]

    def groups(self) -> list[PairGroup]:
        return [pair.group for pair in self._pairs if pair.group is not None]

    def ties(self) -> Iterator[tuple[int, int]]:
        return (pair.scans for pair in self.pairs if not (self._distrusts and pair.is_poor))

    def distrust_false_pairs(self) -> list[Pair]:
        """Return those that have matched other surfaces. From now on no poor pair ties scans."""
        self._distrusts = True
        return [pair for pair in self.pairs if pair.is_false]

    def renew(self, values: Values) -> bool:
        poses = values[SCAN]
        if not self._rounds:
            self._find_pairs(poses)
            moving = self._pairs
        else:
            moving = self._moving_pairs(poses)
            if self.slack and (not moving or self._rounds >= _ROUNDS_PER_LEVEL):
                self._shrink(poses)
                moving = self._pairs
        self._rounds += 1
        self._match_and_weigh(moving, poses)
        return not moving

    def _find_pairs(self, poses: Floats) -> None:
        self._pairs = []
        for scans, share in find_overlaps(self.samples, poses, self.slack).items():
            first, second = (self.samples[scan] for scan in scans)
            chosen = plane_samples(second, int(_ROUGH_MATCHES / share) if self.slack else None)
            name = "the overlap of {} and {}".format(*(self._names[scan] for scan in scans))
            self._pairs.append(Pair(scans, first, second, chosen, name))

    def _shrink(self, poses: Floats) -> None:
        self.slack /= _SHRINKS_BY
        self._rounds = 0
        if self.slack < 2 * min(samples.noise for samples in self.samples.values()):
            self.slack = 0.0
            self._find_pairs(poses)
        else:
            for pair in self._pairs:
                pair.narrow()

    def _moving_pairs(self, poses: Floats) -> list[Pair]:
        """Those that have moved past their limit. The rows of the others still hold."""
        pairs = self.pairs
        motions = [self._motion(pair, _relative(pair, poses)) for pair in pairs]
        moving = [pair for pair, motion in zip(pairs, motions, strict=True) if motion > 1]
        self.restless = pairs[np.argmax(motions)] if moving else None
        if moving and self.slack:  # those that found no matches try again as the others move
            moving += [pair for pair in self._pairs if pair.group is None]
        return moving

    def _motion(self, pair: Pair, pose: Floats) -> float:
        """That since it was weighed, over its limit."""
        assert pair.weighed_at is not None
        assert pair.group is not None
        assert pair.fit is not None
        if self.slack:
            return pair.moved(pair.weighed_at, pose) / (_AT_REST * self.slack)
        rows = pair.group.rows
        change = rows.A @ motion_between(pair.weighed_at, pose)
        size = change @ np.linalg.solve(rows.empirical_cov(pair.fit.patch_factor), change)
        return float(np.sqrt(size / len(change))) / _SETTLED_UP_TO

    def _match_and_weigh(self, pairs: Sequence[Pair], poses: Floats) -> None:
        uses = {scan: np.zeros(len(each.radii), np.int16) for scan, each in self.samples.items()}

        def match(pair: Pair) -> None:
            pose = _relative(pair, poses)
            if not self._keeps_matches(pair, pose):
                pair.match(pose, self.slack)
                if not self.slack and self._rounds > 1:
                    pair.narrow()

        def weigh(pair: Pair) -> None:
            first, second = pair.scans
            pair.weigh(_relative(pair, poses), self.slack, (uses[first], uses[second]))

        with Workers() as workers:
            workers.map(match, pairs)
            for pair in self._pairs:
                for scan, matched in zip(pair.scans, pair.matches, strict=True):
                    uses[scan][matched] += 1
            workers.map(weigh, pairs)

    def _keeps_matches(self, pair: Pair, pose: Floats) -> bool:
        if self.slack or pair.matched_at is None:
            return False
        assert pair.fit is not None
        share = _KEEPS_MATCHES_UP_TO * 2.0 ** max(self._rounds - _FRESH_ROUNDS, 0)
        return pair.moved(pair.matched_at, pose) < share * pair.fit.rms


def _relative(pair: Pair, poses: Floats) -> Floats:
    first, second = pair.scans
    return relative_pose(poses[first], poses[second])
