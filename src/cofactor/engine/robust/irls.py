"""Iteratively reweighted least squares (IRLS): the one loop of all robust estimates.

Each round weighs the standardised residuals, and adjusts again with the variances divided by those
weights. A `Schedule` says which scale and which weights a round has, and when to stop.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cofactor.arrays import Floats

State = TypeVar("State")

# Stands in for zero, which would change the pattern and perhaps the rank of the normal equations.
# It leaves them half of their digits for what only such an observation determines.
LEAST_WEIGHT = 1e-8

_log = logging.getLogger(__name__)


class Schedule(ABC):
    """The rules of one run of IRLS. Rounds count from 0, and `residuals` are standardised ones."""

    rounds: int  # the most that are allowed

    @abstractmethod
    def scale(self, round_: int, residuals: Floats) -> float:
        """What this round divides the residuals by."""

    @abstractmethod
    def weights(self, u: Floats) -> Floats:
        """The weights from 0 to 1 of the residuals over the scale."""

    @abstractmethod
    def has_settled(self, round_: int, change: Floats, weights: Floats, scale: float) -> bool:
        """Whether a round that changed the residuals by so much is the last."""

    def least_weights(self, u: Floats) -> Floats | float:
        """What stands in for weights that are smaller."""
        return LEAST_WEIGHT


class Reweighted(NamedTuple, Generic[State]):
    """Where IRLS ended, with the standardised residuals there and the last scale."""

    state: State
    residuals: Floats
    scale: float
    converged: bool


def irls(
    state: State,
    residuals: Floats,
    adjust: Callable[[Floats, State], tuple[State, Floats]],
    schedule: Schedule,
) -> Reweighted[State]:
    """Reweight from `state`, which has these standardised residuals; NaN for any not to be judged.

    `adjust` takes a factor on each variance and the state to go on from. It returns the new state
    with its residuals, and need only lower the weighted sum of squares: for the usual weight
    functions that lowers the robust cost too (Huber 1981).
    """
    scale = np.nan
    for round_ in range(schedule.rounds):
        scale = schedule.scale(round_, residuals)
        u = np.nan_to_num(np.abs(residuals) / scale)
        weights = schedule.weights(u)
        factors = 1 / np.maximum(weights, schedule.least_weights(u))

        _log.debug("robust round %d: scale %.6g", round_ + 1, scale)
        before = residuals
        state, residuals = adjust(factors, state)
        if schedule.has_settled(round_, np.nan_to_num(residuals - before), weights, scale):
            return Reweighted(state, residuals, scale, converged=True)
    return Reweighted(state, residuals, scale, converged=False)
