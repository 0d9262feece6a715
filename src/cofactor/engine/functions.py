"""A caller's function of the unknowns, with its Jacobian given or numerical."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix, Sparse, finite_matrix, read_only, real_array
from cofactor.errors import InputError
from cofactor.linalg.finite_differences import NumericalJacobian


def call(function: Callable[..., Any], *arguments: Floats) -> Any:
    """Call a caller's function on read-only views of the arguments.

    NumPy's warnings are off, since a trial step may leave the function's domain and be taken back.
    """
    with np.errstate(all="ignore"):
        return function(*map(read_only, arguments))


def values_of(answer: object, name: str, shape: tuple[int, ...] | None) -> Floats:
    """A copy of what a function has returned, as an array that must have `shape`, if given."""
    values = np.array(real_array(answer, f"the value of {name}"), np.float64, ndmin=1, order="C")
    if shape is not None and values.shape != shape:
        raise InputError(f"{name} returned shape {values.shape}, where {shape} was expected")
    return values


def jacobian_of(answer: Any, name: str, shape: tuple[int, int]) -> Matrix:
    """What a `jac` has returned, as a matrix. Leading axes of a dense one are taken row by row."""
    if not scipy.sparse.issparse(answer):
        answer = real_array(answer, name)
        rows, columns = shape
        last_axis_fits = answer.ndim < 2 or answer.shape[-1] == columns
        if last_axis_fits and answer.size == rows * columns:
            answer = answer.reshape(shape)
    if answer.shape != shape:
        raise InputError(f"{name} has shape {answer.shape}, where {shape} was expected")
    return finite_matrix(answer, name)


def pattern_of(sparsity: object, shape: tuple[int, int]) -> Sparse | None:
    """The argument `sparsity` as a CSR pattern, or None."""
    if sparsity is None:
        return None
    return scipy.sparse.csr_array(jacobian_of(sparsity, "sparsity", shape))


class Function:
    """f(x) as a flat vector, and its Jacobian.

    Parameters
    ----------
    jac : the Jacobian as a function of x, or None for finite differences
    name : what messages call the function
    sparsity : where the Jacobian can be other than zero, which spares differences

    Attributes
    ----------
    shape : that of the values, known after the first call
    """

    def __init__(
        self,
        function: Callable[[Floats], Any],
        jac: Callable[[Floats], Any] | None,
        name: str,
        sparsity: object = None,
    ) -> None:
        if not callable(function) or not (jac is None or callable(jac)):
            raise InputError(f"{name} and its jac must be functions")
        self._function = function
        self._jac = jac
        self._name = name
        self._sparsity = sparsity
        self._numerical: NumericalJacobian | None = None
        self.shape: tuple[int, ...] | None = None

    def __call__(self, x: Floats) -> Floats:
        values = values_of(call(self._function, x), self._name, self.shape)
        self.shape = values.shape
        return values.ravel()

    @property
    def precision(self) -> float:
        """The relative error of the last Jacobian; 0 for one that the caller gives."""
        return self._numerical.differences.error if self._numerical else 0.0

    def jacobian(self, x: Floats) -> Matrix:
        """∂f/∂x. The function must have been called before, so that its shape is known."""
        assert self.shape is not None
        name = f"the Jacobian of {self._name}"
        shape = math.prod(self.shape), len(x)
        if self._jac is not None:
            return jacobian_of(call(self._jac, x), name, shape)
        if self._numerical is None:
            self._numerical = NumericalJacobian(len(x), pattern_of(self._sparsity, shape))
        with np.errstate(all="ignore"):
            return require_finite_matrix(self._numerical(self, x), name)


def require_finite_matrix(matrix: Matrix, name: str) -> Matrix:
    """`matrix` itself, once it is known to be finite."""
    stored = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if not np.isfinite(stored).all():
        finite_matrix(matrix, name)  # raises the error that names the entry
    return matrix
