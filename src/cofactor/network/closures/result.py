"""All closures of a network, the worst first."""

import itertools
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats
from cofactor.display.tabular import Tables, Tabular
from cofactor.errors import InputError
from cofactor.network.closures import differences, traverses
from cofactor.network.closures.misclosures import Misclosures
from cofactor.network.data.columns import NetworkData


class Closures(Tabular):
    """The misclosures of loops and traverses, from `Network.closures`. The worst comes first.

    Attributes
    ----------
    kind : "levelling", "vectors", "traverse" or "traverse_angles"
    misclosure : what was observed less what should have been, in metres or radians. That of a
        vector or a position is its length.
    allowed : the size that the given standard deviations let it exceed with the chance `alpha`
    exceeded : whether it is larger than that
    length : that of the loop, or NaN for levelling
    ignores_parameters : whether the network has extra unknowns, which closures do not allow for
    """

    kind: NDArray[np.str_]
    misclosure: Floats
    allowed: Floats
    exceeded: Flags
    length: Floats
    alpha: float
    ignores_parameters: bool

    def __init__(self, found: list[Misclosures], survey: NetworkData, alpha: float) -> None:
        def joined(field: str) -> NDArray[Any]:
            return np.concatenate([np.empty(0), *(getattr(each, field) for each in found)])

        size = joined("size")
        critical = np.sqrt(scipy.special.chdtri([1, 2, 3], alpha))
        allowed = joined("std") * critical[joined("dof").astype(int) - 1]
        self._order = np.argsort(-np.abs(size) / allowed, kind="stable")
        counts = [each.loops.number for each in found]
        self._firsts = np.cumsum([0, *counts])
        self._found = found
        self._names = survey.points.names
        self.kind = np.repeat(np.array([each.kind for each in found], str), counts)[self._order]
        self.misclosure = size[self._order]
        self.allowed = allowed[self._order]
        self.exceeded = np.abs(self.misclosure) > self.allowed
        self.length = joined("length")[self._order]
        self.alpha = alpha
        self.ignores_parameters = survey.parameters is not None

    def __len__(self) -> int:
        return len(self._order)

    def points(self, index: int) -> list[str]:
        """The points of a closure, in the order in which they are walked."""
        place = self._order[index]
        part = int(np.searchsorted(self._firsts, place, side="right")) - 1
        loops = self._found[part].loops
        first, stop = loops.bounds[place - self._firsts[part] :][:2]
        return [self._names[k] for k in (loops.start[first], *loops.end[first:stop].tolist())]

    def _tables(self) -> Tables:
        fields = "kind", "misclosure", "allowed", "exceeded", "length"
        return {
            "closures": lambda: {
                "points": [" ".join(self.points(k)) for k in range(len(self))],
                **{field: getattr(self, field) for field in fields},
            }
        }

    def __repr__(self) -> str:
        return f"<Closures: {self.exceeded.sum()} of {len(self)} exceeded>"


def closures(survey: NetworkData, alpha: float, free: bool) -> Closures:
    """Close the loops of levelling and of vectors, and the traverses."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, but is {alpha!r}")
    fixed = np.zeros_like(survey.points.fixed) if free else survey.points.fixed
    found = itertools.chain(
        differences.levelling(survey, fixed),
        differences.vectors(survey, fixed),
        traverses.traverses(survey, fixed),
    )
    return Closures([each for each in found if each.loops.number], survey, alpha)
