"""Bounds on the unknowns from tolerances on the observations (Reinhart 1975, Vukotić)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Flags, Floats, Matrix, finite_matrix, function_rows, listing, real_array
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import table
from cofactor.display.tabular import Tables, Tabular
from cofactor.errors import BlunderError, InputError, NotDeterminedError
from cofactor.estimators.arguments import condition_values, design_matrix
from cofactor.estimators.lp.elastic import blunders
from cofactor.estimators.lp.polytope import Polytope
from cofactor.linalg.matrices import identity, stack_rows

_FEASIBLE_UP_TO = 1e-6  # of a tolerance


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
        self.lower, self.upper, self._polytope, self._feasible = lower, upper, polytope, feasible
        self.x, self.half_width = (lower + upper) / 2, (upper - lower) / 2

    @property
    def midpoint_feasible(self) -> bool:
        """Whether `x` keeps all observations within their tolerances. It need not."""
        return self._feasible

    def bounds(self, functions: Any) -> tuple[Any, Any]:
        """The lower and upper bounds of `functions @ x`, for a row or a matrix."""
        lower, upper = self._polytope.range(function_rows(functions, "functions", len(self.x)))
        return (lower[0], upper[0]) if np.ndim(functions) == 1 else (lower, upper)

    def summary(self) -> str:
        rows: list[Any] = [("", "midpoint", "half-width", "lower", "upper")]
        for k, (x, width) in enumerate(zip(self.x, self.half_width, strict=True)):
            ends = (with_uncertainty(end[k], width)[0] for end in (self.lower, self.upper))
            rows.append((f"x[{k}]", *with_uncertainty(x, width, width), *ends))
        note = "\nThe midpoint itself breaks a tolerance." * (not self._feasible)
        return table(rows) + note

    def _tables(self) -> Tables:
        columns = {"index": np.arange(len(self.x)), "x": self.x, "half_width": self.half_width}
        return {"estimates": lambda: columns | {"lower": self.lower, "upper": self.upper}}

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
    ends = _ends(lower, upper, n, "lower", "upper")
    if limits is not None:
        if len(limits) != 2:
            raise InputError("limits must be a pair: the lower and the upper ones")
        A = stack_rows([A, identity(u)])
        ends = np.hstack([ends, _ends(*limits, u, "limits[0]", "limits[1]")])
    return bounded(
        A,
        ends,
        np.ones(A.shape[0], bool),
        lambda row: f"row {row}" if row < n else f"the limit of x[{row - n}]",
    )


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
    (count, n), values = B.shape, condition_values(c, B)
    ends = np.hstack([_ends(lower, upper, n, "lower", "upper"), [values, values]])
    A = scipy.sparse.vstack([identity(n), scipy.sparse.csr_array(B)], format="csr")
    return bounded(A, ends, np.arange(n + count) < n, "observation {}".format)


def bounded(
    A: Matrix,
    ends: Floats,
    soft: Flags,
    row_name: Callable[[int], str],
    name: Callable[[int], str] = "x[{}]".format,
) -> IntervalResult:
    """Only `soft` rows can be blamed for an empty polytope."""
    polytope = Polytope(A, *ends)
    if polytope.is_empty():
        rows, rest = blunders(polytope, soft), ends.copy()
        rest[:, rows] = [[-np.inf], [np.inf]]
        low, high = Polytope(A, *rest).range(A[rows])
        misses = np.maximum(ends[0, rows] - high, 0) + np.minimum(ends[1, rows] - low, 0)
        blamed = listing(
            f"{row_name(row)}, which is too {'large' if miss > 0 else 'small'} by {abs(miss):.4g}"
            for row, miss in zip(rows.tolist(), misses, strict=True)
        )
        message = (
            f"no solution keeps all tolerances, so there is a blunder; one does without {blamed}"
        )
        raise BlunderError(message, rows, misses)
    lower, upper = polytope.range(identity(A.shape[1]))
    if len(open_ := np.flatnonzero(np.isinf(upper - lower))):
        sides = np.array(["", "below", "above", "below or above"])[
            np.isinf(lower) + 2 * np.isinf(upper)
        ]
        names = listing(f"{name(k)} from {sides[k]}" for k in open_.tolist())
        raise NotDeterminedError(f"the tolerances do not bound {names}")
    middle = A @ ((lower + upper) / 2)
    room = _FEASIBLE_UP_TO * polytope.units + 1e-15 * (abs(A) @ np.abs(upper))
    return IntervalResult(
        lower,
        upper,
        polytope,
        bool(((ends[0] - room <= middle) & (middle <= ends[1] + room)).all()),
    )


def _ends(lower: Any, upper: Any, count: int, *names: str) -> Floats:
    ends = np.empty((2, count))
    for end, given, name, wrong in zip(ends, (lower, upper), names, (np.inf, -np.inf), strict=True):
        array = real_array(given, name)
        if array.shape not in ((), (count,), (count, 1)):
            raise InputError(f"{name} has shape {array.shape}, but {count} entries are needed")
        end[:] = array.ravel()
        if (faulty := np.isnan(end) | (end == wrong)).any():
            raise InputError(f"{name}[{np.argmax(faulty)}] is {end[np.argmax(faulty)]}")
    if (crossed := ends[0] > ends[1]).any():
        raise InputError(
            f"{names[0]}[{np.argmax(crossed)}] is above {names[1]}[{np.argmax(crossed)}]"
        )
    return ends
