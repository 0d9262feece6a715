"""The points of each label."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Indices, is_dask
from cofactor.errors import InputError


class Groups(NamedTuple):
    """The segments of a batch."""

    labels: NDArray[Any]  # (m,) sorted
    order: Indices | None  # the rows of the points, sorted by label; None if they are in order
    starts: Indices  # (m + 1,) where each label starts in that order, and then the end

    def rows(self, segment: int) -> slice | Indices:
        """Those of one segment among the caller's points."""
        span = slice(self.starts[segment], self.starts[segment + 1])
        return span if self.order is None else self.order[span]

    def have_any(self, marked: Flags) -> Flags:
        """Mark the segments with any of the marked points."""
        in_order = marked if self.order is None else marked[self.order]
        return np.logical_or.reduceat(in_order, self.starts[:-1])

    def rows_of_all(self, chosen: Flags) -> Indices | None:
        """Those of the chosen segments, one after another; None for all points as they are."""
        if chosen.all():
            return self.order
        places = np.flatnonzero(chosen.repeat(np.diff(self.starts)))
        return places if self.order is None else self.order[places]


def grouped(labels: Any, count: int) -> Groups:
    """Check the labels of so many points, and sort them unless they are in order."""
    given = np.asarray(labels.compute() if is_dask(labels) else labels)
    if given.shape != (count,) or not count:
        raise InputError(f"labels has shape {given.shape}, but there are {count} points")
    if given.dtype.kind in "fO":
        is_nan = given != given
        if is_nan.any():
            raise InputError(f"labels[{np.argmax(is_nan)}] is NaN")
    try:
        starts = _run_starts(given)
        of_runs = given[starts[:-1]]
        if (of_runs[1:] > of_runs[:-1]).all():
            return Groups(of_runs, None, starts)
        order = given.argsort(kind="stable")
    except TypeError:
        raise InputError("labels must be all numbers or all text") from None
    in_order = given[order]
    starts = _run_starts(in_order)
    return Groups(in_order[starts[:-1]], order, starts)


def _run_starts(labels: NDArray[Any]) -> Indices:
    """Where each run of equal labels starts, and then the end."""
    return np.r_[0, np.flatnonzero(labels[1:] != labels[:-1]) + 1, len(labels)]
