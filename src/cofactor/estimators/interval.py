"""Bounds on the unknowns from tolerances on the observations (Reinhart 1975, Vukotić).

The limits of n rows are held together as `ends` (2, n): the lower ones, and the upper ones.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Flags, Floats, Matrix, finite_matrix, function_rows, listing, real_array
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import table
from cofactor.display.tabular import Columns, Tables, Tabular
from cofactor.errors import BlunderError, InconsistentError, InputError, NotDeterminedError
from cofactor.estimators.arguments import condition_values, design_matrix
from cofactor.estimators.blame import contradicting_rows
from cofactor.estimators.lp.elastic import blunders
from cofactor.estimators.lp.polytope import Polytope
from cofactor.linalg.matrices import identity, stack_rows

# By how much the midpoint may pass a limit and still count as within it.
_FEASIBLE_UP_TO = 1e-6  # of a tolerance; above the solver's own, to which the bounds are known
_ROUNDING = 1e-15  # of the terms of A x; a few roundings, which matter for large coordinates


class IntervalResult(Tabular):
    """What the tolerances allow. If every error is within its tolerance, the truth is in here.

    Attributes
    ----------
    lower, upper : the least and the greatest value of each unknown
    x, half_width : their mean, and half their difference
    """

    lower: Floats
    upper: Floats
    x: Floats
    half_width: Floats

    def __init__(self, lower: Floats, upper: Floats, polytope: Polytope, feasible: bool) -> None:
        self.lower = lower
        self.upper = upper
        self.x = (lower + upper) / 2
        self.half_width = (upper - lower) / 2
        self._polytope = polytope
        self._feasible = feasible

    @property
    def midpoint_feasible(self) -> bool:
        """Whether `x` keeps all observations within their tolerances. It need not."""
        return self._feasible

    def bounds(self, functions: Any) -> tuple[Any, Any]:
        """The lower and upper bounds of `functions @ x`, for a row or a matrix."""
        lower, upper = self._polytope.range(function_rows(functions, "functions", len(self.x)))
        return (lower[0], upper[0]) if np.ndim(functions) == 1 else (lower, upper)

    def summary(self) -> str:
        """The intervals as text, with each value rounded to its half-width."""
        rows: list[tuple[str, ...]] = [("", "midpoint", "half-width", "lower", "upper")]
        for k, width in enumerate(self.half_width):
            ends = (with_uncertainty(end[k], width)[0] for end in (self.lower, self.upper))
            rows.append((f"x[{k}]", *with_uncertainty(self.x[k], width, width), *ends))
        if self._feasible:
            return table(rows)
        return f"{table(rows)}\nThe midpoint itself breaks a tolerance."

    def _tables(self) -> Tables:
        return {"estimates": self._estimates}

    def _estimates(self) -> Columns:
        return {
            "index": np.arange(len(self.x)),
            "x": self.x,
            "half_width": self.half_width,
            "lower": self.lower,
            "upper": self.upper,
        }

    def __repr__(self) -> str:
        return f"<IntervalResult of {len(self.x)} values>"


def interval_adjustment(
    A: Any, lower: ArrayLike, upper: ArrayLike, *, limits: tuple[Any, Any] | None = None
) -> IntervalResult:
    """The least and the greatest value of each unknown, given lower ≤ A x ≤ upper.

    For observations l with the tolerances t, pass l − t and l + t. Before anything is measured,
    pass −t and t: no measurement then gives wider intervals.

    Parameters
    ----------
    A : (n, u) array, or SciPy sparse array or matrix
    lower, upper : one for all, or (n,). An infinite one makes a tolerance one-sided.
    limits : the same pair for x itself, such as the tolerances of given control points. They
        count as observations n to n + u − 1.

    Raises
    ------
    BlunderError : if no x keeps all tolerances, with the observations to remove
    NotDeterminedError : naming the unknowns that have no bound

    Examples
    --------
    >>> import cofactor as cf
    >>> result = cf.interval_adjustment([[1, 0], [0, 1], [1, 1]], [0, 0, 3], [2, 2, 5])
    >>> result.lower.round(9), result.upper.round(9), float(result.bounds([1, -1])[1].round(9))
    (array([1., 1.]), array([2., 2.]), 1.0)
    """
    A = design_matrix(A)
    n, u = A.shape
    ends = _checked_ends(lower, upper, n)
    if limits is not None:
        if len(limits) != 2:
            raise InputError("limits must be a pair: the lower and the upper ones")
        A = stack_rows([A, identity(u)])
        ends = np.hstack([ends, _checked_ends(*limits, u, "limits[0]", "limits[1]")])

    def describe_row(row: int) -> str:
        return f"row {row}" if row < n else f"the limit of x[{row - n}]"

    return bounded(A, ends, np.ones(A.shape[0], bool), describe_row)


def interval_conditions(B: Any, lower: ArrayLike, upper: ArrayLike, c: ArrayLike) -> IntervalResult:
    """The condition form: bounds on observations x between `lower` and `upper`, given B x = c.

    Arguments and errors are as for `interval_adjustment`. The conditions are exact.

    Examples
    --------
    >>> import cofactor as cf
    >>> cf.interval_conditions([[1, 1, 1]], [58, 58, 59], [60, 60, 61], 180).lower.round(9)
    array([59., 59., 60.])
    """
    B = finite_matrix(B, "B")
    count, n = B.shape
    values = condition_values(c, B)
    A = stack_rows([identity(n), B])
    ends = np.hstack([_checked_ends(lower, upper, n), [values, values]])
    is_observation = np.arange(n + count) < n
    return bounded(A, ends, is_observation, "observation {}".format)


def bounded(
    A: Matrix,
    ends: Floats,
    soft: Flags,
    describe_row: Callable[[int], str],
    describe_unknown: Callable[[int], str] = "x[{}]".format,
) -> IntervalResult:
    """The range of each unknown for A x between `ends`. Only `soft` rows can be blunders."""
    polytope = Polytope(A, *ends)
    if polytope.is_empty():
        raise _blunder_error(polytope, A, ends, soft, describe_row)
    lower, upper = polytope.range(identity(A.shape[1]))
    _require_bounded(lower, upper, describe_unknown)

    at_midpoint = A @ ((lower + upper) / 2)
    margin = _FEASIBLE_UP_TO * polytope.units + _ROUNDING * (abs(A) @ np.abs(upper))
    lower_ends, upper_ends = ends
    within = (lower_ends - margin <= at_midpoint) & (at_midpoint <= upper_ends + margin)
    return IntervalResult(lower, upper, polytope, feasible=bool(within.all()))


def _blunder_error(
    polytope: Polytope, A: Matrix, ends: Floats, soft: Flags, describe_row: Callable[[int], str]
) -> BlunderError:
    """Name the rows that make a polytope empty, and how far each is from what the others allow."""
    try:
        rows = blunders(polytope, soft)
    except InconsistentError as error:  # the other rows have no solution by themselves
        error.observations = contradicting_rows(A, ends[0], ends[1], np.flatnonzero(~soft))
        raise
    without_them = ends.copy()
    without_them[:, rows] = [[-np.inf], [np.inf]]
    allowed = Polytope(A, *without_them).range(A[rows])
    lower_ends, upper_ends = ends[:, rows]
    gaps = np.maximum(lower_ends - allowed.upper, 0) + np.minimum(upper_ends - allowed.lower, 0)
    blamed = listing(
        f"{describe_row(row)}, which is too {'large' if gap > 0 else 'small'} by {abs(gap):.4g}"
        for row, gap in zip(rows.tolist(), gaps, strict=True)
    )
    message = f"no solution keeps all tolerances, so there is a blunder; one does without {blamed}"
    return BlunderError(message, observations=rows, misses=gaps)


def _require_bounded(lower: Floats, upper: Floats, describe_unknown: Callable[[int], str]) -> None:
    def open_sides(unknown: int) -> str:
        bounds = {"below": lower[unknown], "above": upper[unknown]}
        return " or ".join(side for side, bound in bounds.items() if np.isinf(bound))

    unbounded = np.flatnonzero(np.isinf(upper - lower)).tolist()
    if unbounded:
        names = listing(f"{describe_unknown(k)} from {open_sides(k)}" for k in unbounded)
        raise NotDeterminedError(f"the tolerances do not bound {names}", unknowns=unbounded)


def _checked_ends(
    lower: object, upper: object, count: int, lower_name: str = "lower", upper_name: str = "upper"
) -> Floats:
    """The limits of so many rows, as (2, count)."""
    lower_ends = _checked_end(lower, count, lower_name, impossible=np.inf)
    upper_ends = _checked_end(upper, count, upper_name, impossible=-np.inf)
    crossed = lower_ends > upper_ends
    if crossed.any():
        row = np.argmax(crossed)
        raise InputError(f"{lower_name}[{row}] is above {upper_name}[{row}]")
    return np.array([lower_ends, upper_ends])


def _checked_end(given: object, count: int, name: str, impossible: float) -> Floats:
    """The limits on one side. They may be infinite, but not towards the other side."""
    array = real_array(given, name)
    if array.shape not in ((), (count,), (count, 1)):
        raise InputError(f"{name} has shape {array.shape}, but {count} entries are needed")
    end = np.full(count, array.ravel(), np.float64)
    faulty = np.isnan(end) | (end == impossible)
    if faulty.any():
        row = np.argmax(faulty)
        raise InputError(f"{name}[{row}] is {end[row]}")
    return end
