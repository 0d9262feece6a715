"""Anderson's (1965) secant method, for Gauss-Newton steps that shrink slowly."""

from collections.abc import Callable

import numpy as np

from cofactor.arrays import Floats

_DEPTH = 4
_SLOW_FROM = 1e-3  # the ratio of one step to the one before


class AndersonAcceleration:
    """Remembers the last few steps, and extrapolates to where the step would be zero."""

    def __init__(self) -> None:
        self._history: list[tuple[Floats, Floats]] = []

    def __call__(self, x: Floats, dx: Floats, whiten: Callable[[Floats], Floats]) -> Floats | None:
        """A better step than `dx` from x, or None. `whiten` measures steps given as columns."""
        self._history = [*self._history[-min(_DEPTH, len(x)) :], (x, dx)]
        if len(self._history) == 1:
            return None
        places, steps = np.transpose(self._history, (1, 2, 0))
        white = whiten(steps)
        if np.linalg.norm(white[:, -1]) < _SLOW_FROM * np.linalg.norm(white[:, -2]):
            return None
        mix = np.linalg.lstsq(np.diff(white), white[:, -1], rcond=1e-8)[0]
        return dx - np.diff(places + steps) @ mix
