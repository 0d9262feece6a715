"""Large arrays of the caller's, which are checked at the speed of memory and not copied."""

import numpy as np

from cofactor.arrays import Floats, read_only
from cofactor.compiled.jit import kernel
from cofactor.compiled.threads import Workers, spans

# Up to this many rows a copy is cheap, and frees a result from the caller's array. Whatever refers
# to a longer array must notice if that has changed.
COPY_UP_TO = 50_000

_LARGEST = 1e300  # Near the largest double, so the default bounds test for NaN and infinity.
_ENTRIES_PER_TASK = 1 << 17  # 1 MiB, beside which the call from Python costs little


def borrowed(value: object, low: float = -_LARGEST, high: float = _LARGEST) -> Floats | None:
    """A read-only view of `value`, or None if it has to be copied and checked the ordinary way.

    A view is given for a long, contiguous array of doubles. Each must be zero or at least `low`,
    and at most `high`.
    """
    # Other subclasses, such as masked arrays, mean more than their memory holds.
    if not isinstance(value, np.ndarray) or type(value) not in (np.ndarray, np.memmap):
        return None
    if value.dtype != np.float64 or value.ndim == 0 or len(value) <= COPY_UP_TO:
        return None
    if not (value.flags.c_contiguous and value.flags.aligned):
        return None
    view = read_only(value)
    flat = view.reshape(-1)
    pieces = [flat[start:stop] for start, stop in spans(len(flat), _ENTRIES_PER_TASK)]
    with Workers() as workers:
        within = workers.map(lambda piece: _within(piece, low, high), pieces)
    return view if all(within) else None


@kernel
def _within(values: Floats, low: float, high: float) -> bool:
    """Whether all values pass the bounds of `borrowed`. With no branch, the loop is vectorised."""
    good = True
    for i in range(len(values)):
        good &= ((values[i] >= low) | (values[i] == 0.0)) & (values[i] <= high)
    return good
