"""Bounds and linear inequalities on the unknowns, as rows lower ≤ G x ≤ upper."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse, function_rows, real_array
from cofactor.errors import InputError
from cofactor.linalg.matrices import no_rows, selection, stack_rows

LOWER, UPPER = -1, 1  # the sides on which a row can be active; 0 stands for neither


class Active(NamedTuple):
    """The side of each unknown's bounds and of each inequality; None for what was not given."""

    bounds: Indices | None
    inequalities: Indices | None

    @property
    def held(self) -> int:
        """How many are active."""
        return sum(int(np.count_nonzero(sides)) for sides in self if sides is not None)


class Inequalities(NamedTuple):
    """The rows: first one for each of the `bounded` unknowns, and then the caller's own."""

    G: Sparse
    lower: Floats
    upper: Floats
    bounded: Indices | None  # None if there is no argument `bounds`
    has_own_rows: bool

    @classmethod
    def of(cls, bounds: Any, inequalities: Any, unknowns: int) -> "Inequalities | None":
        """From the arguments with these names, or None if neither is given."""
        if bounds is None and inequalities is None:
            return None
        parts = [(no_rows(unknowns), np.empty(0), np.empty(0))]
        bounded = None
        if bounds is not None:
            lower, upper = _limits(_as_pair(bounds), unknowns, "bounds", "x[{}]")
            bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
            parts.append((selection(bounded, unknowns), lower[bounded], upper[bounded]))
        if inequalities is not None:
            if hasattr(inequalities, "A") and hasattr(inequalities, "lb"):  # a LinearConstraint
                inequalities = inequalities.A, inequalities.lb, inequalities.ub
            if not (isinstance(inequalities, tuple | list) and len(inequalities) == 3):
                raise InputError("inequalities must be a triple (G, lower, upper)")
            G = function_rows(inequalities[0], "the G of inequalities", unknowns)
            limits = _limits(inequalities[1:], G.shape[0], "inequalities", "row {}")
            parts.append((scipy.sparse.csr_array(G), *limits))
        rows, lowers, uppers = zip(*parts, strict=True)
        has_own_rows = inequalities is not None
        return cls(stack_rows(rows), np.hstack(lowers), np.hstack(uppers), bounded, has_own_rows)

    @property
    def _bounded(self) -> Indices:
        return np.empty(0, np.int64) if self.bounded is None else self.bounded

    def describe(self, row: int) -> str:
        """What a message calls a row."""
        count = len(self._bounded)
        if row < count:
            return f"the bound on x[{self._bounded[row]}]"
        return f"row {row - count} of inequalities"

    def clipped(self, x: Floats, sides: Indices | None = None) -> Floats:
        """A copy of x within the bounds, and exactly on those that the `sides` have active."""
        bounded = self._bounded
        lower, upper = self.lower[: len(bounded)], self.upper[: len(bounded)]
        values = np.clip(x[bounded], lower, upper)
        if sides is not None:
            own = sides[: len(bounded)]
            values = np.select([own == LOWER, own == UPPER], [lower, upper], values)
        x = x.copy()
        x[bounded] = values
        return x

    def active(self, sides: Indices) -> Active:
        """The sides of the rows, as a result reports them."""
        of_bounds = np.zeros(self.G.shape[1], np.int64)
        of_bounds[self._bounded] = sides[: len(self._bounded)]
        return Active(
            None if self.bounded is None else of_bounds,
            sides[len(self._bounded) :].copy() if self.has_own_rows else None,
        )


def _as_pair(bounds: Any) -> Any:
    """The lower and the upper limits.

    A list of tuples is how SciPy's `minimize` takes a pair for each unknown. For two unknowns that
    would pass for our form, with another meaning.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        return bounds.lb, bounds.ub
    is_by_unknown = isinstance(bounds, list) and all(isinstance(each, tuple) for each in bounds)
    if is_by_unknown or not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise InputError(
            "bounds must be a pair (lower, upper), such as ([0, 2], [1, 3]) for 0 ≤ x[0] ≤ 1 and "
            "2 ≤ x[1] ≤ 3"
        )
    return bounds


def _limits(pair: Any, count: int, argument: str, item: str) -> tuple[Floats, Floats]:
    """The lower and upper limits for so many items. None, like an infinity, is no limit."""
    limits = []
    for given, word, none in zip(pair, ("lower", "upper"), (-np.inf, np.inf), strict=True):
        name = f"the {word} limit of {argument}"
        if isinstance(given, list | tuple):
            given = [none if value is None else value for value in given]
        values = real_array(none if given is None else given, name).astype(np.float64)
        if values.shape not in ((), (1,), (count,)):
            raise InputError(f"{name} has shape {values.shape}, where ({count},) or a number fits")
        values = np.broadcast_to(values, count)
        faulty = np.isnan(values) | (values == -none)
        if faulty.any():
            at = np.argmax(faulty)
            raise InputError(f"{name} is {values[at]} for {item.format(at)}")
        limits.append(values)
    lower, upper = limits
    if (lower > upper).any():
        at = np.argmax(lower > upper)
        raise InputError(
            f"in {argument}, {item.format(at)} has the lower limit {lower[at]:g}, which is above "
            f"the upper one, {upper[at]:g}"
        )
    return lower, upper
