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
from cofactor.estimators.implicit_function import ImplicitFunction, as_matrix
from cofactor.linalg.finite_differences import NumericalJacobian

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
    at = starting_values(x)
    checks = [JacobianCheck(0.0, "A", 0, None, 0.0, 0.0)]
    if l is None:
        function = Function(f, jac, "f")
        require_finite(function(at), "f(x)")
        checks += _compare("A", function.jacobian(at), function, at)
    else:
        observed = observation_array(l)
        implicit = ImplicitFunction(f, jac, observed, at)
        A, B = implicit.given(observed, at)
        if A is not None:
            by_x = functools.partial(implicit, observed)
            checks += _compare("A", implicit.A(A, observed, at), by_x, at)
        if B is not None:
            B = as_matrix(implicit.B(B, observed, at))
            checks += _compare(
                "B", B, lambda v: implicit(v.reshape(observed.shape), at), observed.ravel()
            )
    return max(checks, key=lambda check: check.error)


def _compare(
    name: str, J: Matrix, function: Callable[[Floats], Floats], x: Floats
) -> Iterator[JacobianCheck]:
    """One check for each group of variables that are differenced together."""
    differences = NumericalJacobian(len(x), None if isinstance(J, np.ndarray) else J).differences
    with np.errstate(all="ignore"):
        derivatives = differences(function, x)
    for group, numerical in zip(differences.groups, derivatives, strict=True):
        columns = np.atleast_1d(group)
        given = J[:, columns] @ np.ones(len(columns))
        gaps = np.nan_to_num(np.abs(given - numerical), nan=np.inf)
        row = int(np.argmax(gaps))
        size = np.nanmax(np.abs([given, numerical]))
        if len(columns) > 1:
            columns = np.intersect1d(columns, J[[row]].indices)
        column = int(columns[0]) if len(columns) else None
        error = float(gaps[row] / (size or 1.0))
        yield JacobianCheck(error, name, row, column, float(given[row]), float(numerical[row]))
