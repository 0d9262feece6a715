"""Constraints on the unknowns, which join the model as further rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, Sparse, finite_array, finite_matrix, real_array
from cofactor.engine.functions import Function
from cofactor.engine.parameters import Parameters
from cofactor.errors import InputError, prefixing
from cofactor.linalg.matrices import assemble, entries, no_rows, stack_rows
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import as_covariance


class Constraint:
    """C x = c, or h(x) = c for a function h.

    Without `sigma` or `cov` it is fixed, and holds exactly. With one of them it is stochastic: c
    counts as a further observation, with a residual and a share in `omega` and `dof`.
    Constraints may repeat or imply one another, as long as they agree.

    Parameters
    ----------
    function : the matrix C, dense or sparse; a single row of it; or h, which returns a vector
    values : c; a single number stands for all rows
    sigma, cov : the precision of c, in any form that the estimators take
    jac : the Jacobian of h as a function of x; numerical if left out

    Examples
    --------
    >>> import cofactor as cf
    >>> closed = cf.Constraint([1, 1, 1], 180)
    >>> cf.gauss_markov(np.eye(3), [60.1, 59.9, 60.3], constraints=closed).x.round(6)
    array([60. , 59.8, 60.2])
    """

    def __init__(
        self,
        function: Any,
        values: ArrayLike = 0.0,
        *,
        sigma: ArrayLike | None = None,
        cov: Any = None,
        jac: Callable[[Floats], Any] | None = None,
    ) -> None:
        if not callable(function):
            if jac is not None:
                raise InputError("a constraint that is given as a matrix takes no jac")
            if not scipy.sparse.issparse(function):
                function = np.atleast_2d(real_array(function, "the constraint's C"))
            function = finite_matrix(function, "the constraint's C")
        self._function = function
        self._jac = jac
        self._values = finite_array(values, "the constraint's values").ravel()
        is_fixed = sigma is None and cov is None
        self._sigma = 0.0 if is_fixed else sigma
        self._cov = cov


Constraints: TypeAlias = (
    Constraint | Callable[[Floats], Any] | tuple[Any, Any] | Sequence[Any] | None
)


class ConstraintRows:
    """All the constraints of one adjustment, in the order given.

    They are functions of x, less its auxiliary blocks, and their Jacobians are by the step dx.

    Attributes
    ----------
    covariances : one for each `Constraint`, with zeros for a fixed one
    values : c, for the rows of all
    """

    def __init__(
        self, constraints: Constraints, x: Floats, parameters: Parameters | None = None
    ) -> None:
        self._parameters = parameters
        self._visible = len(x) if parameters is None else parameters.visible
        self._functions: list[Matrix | Function] = []
        self.covariances: list[Covariance] = []
        values = [np.empty(0)]
        for i, constraint in enumerate(_listed(constraints)):
            name = f"constraints[{i}]"
            function, count = _left_side(constraint, name, x[: self._visible])
            if len(constraint._values) not in (1, count):
                raise InputError(f"{name} has {count} rows, but {len(constraint._values)} values")
            if not count:
                continue
            with prefixing(f"in {name},"):
                covariance = as_covariance(constraint._sigma, constraint._cov, (count,))
            self._functions.append(function)
            self.covariances.append(covariance)
            values.append(np.broadcast_to(constraint._values, count))
        self.values = np.concatenate(values)

    @property
    def linear(self) -> bool:
        """Whether all were given as matrices."""
        return not any(isinstance(h, Function) for h in self._functions)

    @property
    def precision(self) -> float:
        """The largest relative error of their last Jacobians."""
        return max((h.precision for h in self._functions if isinstance(h, Function)), default=0.0)

    def misclosures(self, x: Floats) -> Floats:
        """c − h(x)."""
        visible = x[: self._visible]
        parts = [h(visible) if isinstance(h, Function) else h @ visible for h in self._functions]
        return self.values - np.concatenate([np.empty(0), *parts])

    def jacobians(self, x: Floats) -> list[Matrix]:
        """∂h/∂dx of each `Constraint`: ∂h/∂x, padded for auxiliary blocks, times ∂x/∂dx."""
        visible = x[: self._visible]
        parts = [h.jacobian(visible) if isinstance(h, Function) else h for h in self._functions]
        if self._visible < len(x):
            parts = [assemble([entries(J)], (J.shape[0], len(x))) for J in parts]
        if parts and self._parameters and not self._parameters.additive:
            x_by_step = self._parameters.jacobian(x)
            parts = [J @ x_by_step for J in parts]
        return parts

    def fixed_linear(self) -> Sparse:
        """[C c] for the rows that are fixed and linear."""
        width = self._visible + 1
        parts = [no_rows(width)]
        start = 0
        for C, cov in zip(self._functions, self.covariances, strict=True):
            count = cov.shape[0]
            c = self.values[start : start + count, None]
            start += count
            if not isinstance(C, Function):
                augmented = assemble([entries(C), entries(c, left=self._visible)], (count, width))
                parts.append(augmented[cov._diagonal() == 0])
        return stack_rows(parts)


def row_names(own_rows: int, name: Callable[[int], str]) -> Callable[[int], str]:
    """What messages call a row, where those of the constraints follow the model's own."""
    return lambda row: name(row) if row < own_rows else f"constraint row {row - own_rows}"


class _LeftSide(NamedTuple):
    """The C or h of a constraint, and its number of rows."""

    function: Matrix | Function
    rows: int


def _left_side(constraint: Constraint, name: str, x: Floats) -> _LeftSide:
    """That of a constraint, checked against the unknowns x."""
    if callable(constraint._function):
        h = Function(constraint._function, constraint._jac, name)
        return _LeftSide(h, len(h(x)))
    rows, columns = constraint._function.shape
    if columns != len(x):
        raise InputError(f"{name} has {columns} columns, but there are {len(x)} unknowns")
    return _LeftSide(constraint._function, rows)


def _listed(constraints: Constraints) -> list[Constraint]:
    """The argument `constraints`, in any of its forms, as a flat list."""
    if constraints is None:
        return []
    if isinstance(constraints, Constraint):
        return [constraints]
    if callable(constraints):
        return [Constraint(constraints)]
    if isinstance(constraints, tuple) and _is_pair(constraints):
        return [Constraint(*constraints)]
    if isinstance(constraints, tuple | list) and all(map(_may_be_constraint, constraints)):
        return [constraint for item in constraints for constraint in _listed(item)]
    raise InputError(
        "constraints must be a Constraint, a pair (C, c), a function, or a list of those"
    )


def _may_be_constraint(item: object) -> bool:
    return isinstance(item, Constraint | tuple) or callable(item)


def _is_pair(items: tuple[Any, ...]) -> bool:
    """Whether a tuple is one constraint (C, c) or (h, c), and not a sequence of constraints."""
    if len(items) != 2:
        return False
    first, second = items
    if isinstance(first, Constraint):
        return False
    if isinstance(second, tuple):
        return all(map(np.isscalar, second))
    return not _may_be_constraint(second)
