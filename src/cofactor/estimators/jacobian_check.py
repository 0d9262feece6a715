"""A check of a caller's Jacobian against differences."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, require_finite
from cofactor.engine.functions import Function
from cofactor.estimators.arguments import observation_array, starting_values
from cofactor.estimators.implicit_function import ImplicitFunction
from cofactor.linalg.finite_differences import NumericalJacobian

# Ten times the relative error up to which `finite_differences` is content with a step, so that a
# right Jacobian is not blamed for the error of the differences.
_AGREE_UP_TO = 1e-5


@dataclass(frozen=True)
class JacobianCheck:
    """The entry in which a Jacobian differs most from differences. It is true if they agree.

    Attributes
    ----------
    error : that difference, relative to the largest derivative by the same variable
    matrix : "A" for the derivatives by x, "B" for those by l
    row, column : in the flattened f, and in x or the flattened l. The column is None for an entry
        that a sparse Jacobian lacks.
    """

    error: float
    matrix: str
    row: int
    column: int | None
    given: float
    numerical: float

    @property
    def passed(self) -> bool:
        return self.error <= _AGREE_UP_TO

    def __bool__(self) -> bool:
        return self.passed


def check_jacobian(
    f: Callable[..., ArrayLike], jac: Callable[..., Any], x: ArrayLike, l: ArrayLike | None = None
) -> JacobianCheck:
    """Compare `jac` with differences of `f`: as f(x), or if l is given as f(l, x).

    Choose a point where no variable is 0 or 1, since those hide mistakes.

    Examples
    --------
    >>> import cofactor as cf
    >>> check = cf.check_jacobian(lambda x: x**2, lambda x: np.diag([2 * x[0], x[1]]), [2.0, 3.0])
    >>> check.passed, check.row, check.column, check.given, round(check.numerical, 6)
    (False, 1, 1, 3.0, 6.0)
    """
    x = starting_values(x)
    if l is None:
        checks = _explicit_checks(Function(f, jac, "f"), x)
    else:
        observed = observation_array(l)
        checks = _implicit_checks(ImplicitFunction(f, jac, observed, x), observed, x)
    no_difference = JacobianCheck(0.0, "A", row=0, column=None, given=0.0, numerical=0.0)
    return max([no_difference, *checks], key=lambda check: check.error)


def _explicit_checks(function: Function, x: Floats) -> Iterator[JacobianCheck]:
    """The checks of ∂f/∂x for f(x)."""
    require_finite(function(x), "f(x)")
    return _compare("A", function.jacobian(x), function, x)


def _implicit_checks(function: ImplicitFunction, l: Floats, x: Floats) -> Iterator[JacobianCheck]:
    """The checks of those Jacobians of f(l, x) that `jac` gives."""

    def of_flat_l(flat: Floats) -> Floats:
        return function(flat.reshape(l.shape), x)

    given = function.given(l, x)
    if given.A is not None:
        yield from _compare("A", function.A(given.A, l, x), functools.partial(function, l), x)
    if given.B is not None:
        yield from _compare("B", function.B(given.B, l, x).matrix(), of_flat_l, l.ravel())


def _compare(
    name: str, J: Matrix, function: Callable[[Floats], Floats], x: Floats
) -> Iterator[JacobianCheck]:
    """One check for each group of variables that are differenced together.

    For a dense J a group is one variable. For a sparse one, its columns share no row.
    """
    pattern = None if isinstance(J, np.ndarray) else J
    differences = NumericalJacobian(len(x), pattern).differences
    with np.errstate(all="ignore"):
        derivatives = differences(function, x)
    all_columns = np.arange(len(x))
    for group, numerical in zip(differences.groups, derivatives, strict=True):
        columns = np.atleast_1d(all_columns[group])
        given = J[:, columns] @ np.ones(len(columns))
        gaps = np.nan_to_num(np.abs(given - numerical), nan=np.inf)
        row = int(np.argmax(gaps))
        largest = np.nanmax(np.abs([given, numerical]))
        error = float(gaps[row] / (largest or 1.0))
        if pattern is not None and len(columns) > 1:  # find the one that has an entry in this row
            columns = np.intersect1d(columns, pattern[[row]].indices)
        column = int(columns[0]) if len(columns) else None
        yield JacobianCheck(error, name, row, column, float(given[row]), float(numerical[row]))
