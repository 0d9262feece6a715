"""Large arrays of the caller's, which are checked at the speed of memory and not copied."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats, read_only
from cofactor.compiled.jit import kernel
from cofactor.compiled.threads import Workers, spans

COPY_UP_TO = 50_000  # rows; whatever refers to a longer array must notice if it has changed

_CHUNK = 1 << 17


def borrowed(value: Any, low: float = -1e300, high: float = 1e300) -> Floats | None:
    """A read-only view of a long array of doubles between `low` and `high`; None for any other."""
    if type(value) not in (np.ndarray, np.memmap) or value.dtype != np.float64:
        return None
    if not (
        value.ndim and len(value) > COPY_UP_TO and value.flags.c_contiguous and value.flags.aligned
    ):
        return None
    view = read_only(value)
    flat = view.reshape(-1)
    with Workers() as workers:
        pieces = [flat[a:b] for a, b in spans(len(flat), _CHUNK)]
        return view if all(workers.map(lambda part: _within(part, low, high), pieces)) else None


@kernel
def _within(values: Floats, low: float, high: float) -> bool:
    good = True
    for i in range(len(values)):
        good &= ((values[i] >= low) | (values[i] == 0.0)) & (values[i] <= high)
    return good
