"""Constraints on the unknowns, which join the model as further rows."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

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
        self._function, self._jac = function, jac
        self._values = finite_array(values, "the constraint's values").ravel()
        self._sigma, self._cov = 0.0 if sigma is None and cov is None else sigma, cov


Constraints: TypeAlias = (
    Constraint | Callable[[Floats], Any] | tuple[Any, Any] | Sequence[Any] | None
)


class ConstraintRows:
    """All the constraints of one adjustment, in the order given.

    They are functions of x, less its auxiliary blocks, and their Jacobians are by the step dx.

    Attributes
    ----------
    covariances : one for each `Constraint`, with zeros for a fixed one
    """

    def __init__(
        self, constraints: Constraints, x: Floats, parameters: Parameters | None = None
    ) -> None:
        self._parameters = parameters
        self._count = len(x) if parameters is None else parameters.visible
        x = x[: self._count]
        self._functions: list[Matrix | Function] = []
        self.covariances: list[Covariance] = []
        values = [np.empty(0)]
        for i, given in enumerate(_listed(constraints)):
            function, name = given._function, f"constraints[{i}]"
            if callable(function):
                function = Function(function, given._jac, name)
                count = len(function(x))
            else:
                count = function.shape[0]
                if function.shape[1] != len(x):
                    raise InputError(
                        f"{name} has {function.shape[1]} columns, but there are {len(x)} unknowns"
                    )
            if len(given._values) not in (1, count):
                raise InputError(f"{name} has {count} rows, but {len(given._values)} values")
            if count:
                with prefixing(f"in {name},"):
                    self.covariances.append(as_covariance(given._sigma, given._cov, (count,)))
                self._functions.append(function)
                values.append(np.broadcast_to(given._values, count))
        self.values = np.concatenate(values)

    @property
    def linear(self) -> bool:
        return not any(isinstance(f, Function) for f in self._functions)

    @property
    def precision(self) -> float:
        return max((f.precision for f in self._functions if isinstance(f, Function)), default=0.0)

    def misclosures(self, x: Floats) -> Floats:
        """c − h(x)."""
        x = x[: self._count]
        parts = [f(x) if isinstance(f, Function) else f @ x for f in self._functions]
        return self.values - np.concatenate([np.empty(0), *parts])

    def jacobians(self, x: Floats) -> list[Matrix]:
        """∂h/∂dx of each `Constraint`."""
        visible = x[: self._count]
        parts = [f.jacobian(visible) if isinstance(f, Function) else f for f in self._functions]
        if self._count < len(x):
            parts = [assemble([entries(J)], (J.shape[0], len(x))) for J in parts]
        if parts and self._parameters and not self._parameters.additive:
            by_step = self._parameters.jacobian(x)
            parts = [J @ by_step for J in parts]
        return parts

    def fixed_linear(self) -> Sparse:
        """[C c] for the rows that are fixed and linear."""
        parts, at = [no_rows(self._count + 1)], 0
        for f, cov in zip(self._functions, self.covariances, strict=True):
            values, at = self.values[at : at + cov.shape[0], None], at + cov.shape[0]
            if not isinstance(f, Function):
                both = assemble(
                    [entries(f), entries(values, 0, f.shape[1])], (len(values), self._count + 1)
                )
                parts.append(both[cov._diagonal() == 0])
        return stack_rows(parts)


def _listed(constraints: Constraints) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, Constraint):
        return [constraints]
    if callable(constraints):
        return [Constraint(constraints)]
    if isinstance(constraints, tuple | list):
        if _is_pair(constraints) and isinstance(constraints, tuple):
            return [Constraint(*constraints)]
        if all(isinstance(c, Constraint | tuple) or callable(c) for c in constraints):
            return [one for given in constraints for one in _listed(given)]
    raise InputError(
        "constraints must be a Constraint, a pair (C, c), a function, or a list of those"
    )


def _is_pair(items: Sequence[Any]) -> bool:
    return len(items) == 2 and not (
        isinstance(items[1], Constraint)
        or callable(items[1])
        or isinstance(items[0], Constraint)
        or (isinstance(items[1], tuple) and not all(map(np.isscalar, items[1])))
    )
