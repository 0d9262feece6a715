"""Whether an iteration has ended at a minimum, and not on a plateau or at a saddle point.

The loop ends where the gradient vanishes, and takes N for the curvature. A caller's function may
level off instead, as an exponential does, or as conditions do once the adjusted points have
collapsed into one. So the cost itself is tried where the result is least sure: one standard
deviation away, and along a rank defect.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, reciprocals
from cofactor.engine.results.record import Adjusted
from cofactor.linalg.matrices import dense

# One standard deviation away, the cost of a linear model has risen by σ₀². A change of less than
# this share of that counts as none. It is far below what any curvature of a sound model leaves.
LEVEL_UP_TO = 0.01
# An unknown whose standard deviation is this share of its size may have lost its effect. Those that
# are known better are tried only if the loop has stalled.
_UNSURE_FROM = 0.1
_TINY = 1e-30  # only keeps an unknown of 0 from dividing by zero
_MOST_UNKNOWNS = 3  # each costs a linearisation, and a plateau makes its own the least sure
# The steps along a null vector, in units that would change the observations by σ₀ if nothing
# cancelled. Past the last, the rounding of the model itself would be felt.
_STRIDES = 10.0 ** np.arange(12)
# An unknown with no effect has no such unit, so its first stride may be too long by twelve orders.
_HALVINGS = 40


class Finding(NamedTuple):
    """A step that lowers the cost; or None for it, and an unknown that the cost does not feel."""

    step: Floats | None
    unknown: int


def doubt_of(
    adjusted: Adjusted, rise: Callable[[Floats], float], sizes: Floats, idle: Flags, stalled: bool
) -> Finding | None:
    """What speaks against a minimum, if anything.

    `rise` gives the change of the cost for a step, over σ₀². `sizes` are those of the unknowns,
    and `idle` marks those whose derivatives are all zero.
    """
    sigma0 = np.sqrt(adjusted.omega / adjusted.dof)
    for vector in _null_vectors(adjusted):
        halvings = _HALVINGS if vector[idle].any() else 0
        step = _downhill(sigma0 * vector, rise, halvings)
        if step is not None:
            return Finding(step, int(np.argmax(np.abs(step) / adjusted.null_space.scale)))

    deviations = np.sqrt(np.maximum(adjusted.cofactor._diagonal(), 0.0))
    uncertainty = sigma0 * deviations * reciprocals(sizes + _TINY * deviations)
    for unknown in np.argsort(-uncertainty)[:_MOST_UNKNOWNS].tolist():
        if not deviations[unknown] or not (stalled or uncertainty[unknown] >= _UNSURE_FROM):
            break
        # The other unknowns follow as far as they are correlated with it.
        step = (
            sigma0 / deviations[unknown] * (adjusted.cofactor @ (np.arange(len(sizes)) == unknown))
        )
        ahead = rise(step)
        if not ahead <= LEVEL_UP_TO:
            continue
        behind = rise(-step)
        if min(ahead, behind) < -LEVEL_UP_TO:
            return Finding(step if ahead < behind else -step, unknown)
        if behind <= LEVEL_UP_TO:
            return Finding(None, unknown)
    return None


def _null_vectors(adjusted: Adjusted) -> Iterator[Floats]:
    """A random one, which has a part along any descent; and the first few by themselves."""
    E = adjusted.null_space.vectors
    if adjusted.defect > 1:
        yield E @ np.random.default_rng(0).uniform(1, 2, adjusted.defect)
    yield from dense(E[:, :_MOST_UNKNOWNS]).T


def _downhill(vector: Floats, rise: Callable[[Floats], float], halvings: int) -> Floats | None:
    """The best multiple of a null vector, if the cost falls along it before it rises.

    A valley may lie between the last stride that is level and the first that rises. It is looked
    for by so many `halvings` of that interval.
    """
    for direction in vector, -vector:
        rises = {0.0: 0.0}
        level = 0.0
        for stride in _STRIDES:
            rises[stride] = rise(stride * direction)
            if not rises[stride] <= LEVEL_UP_TO:
                break
            level = stride
        for _ in range(halvings):
            if stride == level or min(rises.values()) < -LEVEL_UP_TO:
                break
            middle = (level + stride) / 2
            rises[middle] = rise(middle * direction)
            level, stride = (middle, stride) if rises[middle] <= LEVEL_UP_TO else (level, middle)
        best = min(rises, key=rises.__getitem__)
        if rises[best] < -LEVEL_UP_TO:
            return best * direction
    return None
