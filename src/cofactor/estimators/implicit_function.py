"""A caller's conditions f(l, x), with their derivatives by l and by x."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix, real_array, require_finite
from cofactor.engine.functions import (
    call,
    jacobian_of,
    pattern_of,
    require_finite_matrix,
    values_of,
)
from cofactor.errors import InputError
from cofactor.linalg.finite_differences import Differences, NumericalJacobian
from cofactor.linalg.matrices import block_diagonal


class ImplicitFunction:
    """f(l, x) and its Jacobians A = ∂f/∂x and B = ∂f/∂l.

    It is *pointwise* if l has a row a point, and each row of f depends on that row of l alone. B is
    then kept as (k, n, c) for n points of k coordinates and c conditions, and takes 2 k calls of f
    to differentiate. Any other B is a matrix over the flattened f and l.

    Attributes
    ----------
    shape : that of f's values
    """

    def __init__(
        self,
        f: Callable[[Floats, Floats], Any],
        jac: Callable[[Floats, Floats], Any] | None,
        l: Floats,
        x: Floats,
        sparsity: Any = None,
    ) -> None:
        if not callable(f) or not (jac is None or callable(jac)):
            raise InputError("f and jac must be functions of (l, x)")
        self._f, self._jac = f, jac
        start = values_of(call(f, l, x), "f", None)
        require_finite(start, "f(l, x0)")
        if not start.size:
            raise InputError("f returns no conditions")
        self.shape, self._size = start.shape, start.size
        self.pointwise = l.ndim == 2 and len(start) == len(l) and self._rows_are_apart(l, x, start)
        A_pattern, B_pattern = _pair((None, None) if sparsity is None else sparsity, "sparsity")
        self._by_x = NumericalJacobian(len(x), pattern_of(A_pattern, (start.size, len(x))))
        self._by_l = NumericalJacobian(
            0 if self.pointwise else l.size,
            None if self.pointwise else pattern_of(B_pattern, (start.size, l.size)),
        )
        self._by_column = Differences([np.s_[:, j] for j in range(l.shape[-1] * self.pointwise)])

    def __call__(self, l: Floats, x: Floats) -> Floats:
        return values_of(call(self._f, l, x), "f", self.shape).ravel()

    @property
    def precision(self) -> float:
        """The relative error of the last A."""
        return self._by_x.differences.error

    def given(self, l: Floats, x: Floats) -> tuple[Any, Any]:
        """What `jac` returns for A and B; None for one that is left to differences."""
        return (
            (None, None) if self._jac is None else _pair(call(self._jac, l, x), "the value of jac")
        )

    def A(self, given: Any, l: Floats, x: Floats) -> Matrix:
        if not len(x):
            return np.empty((self._size, 0))
        if given is not None:
            return jacobian_of(given, "jac's A", (self._size, len(x)))
        with np.errstate(all="ignore"):
            return require_finite_matrix(self._by_x(functools.partial(self, l), x), "∂f/∂x")

    def B(self, given: Any, l: Floats, x: Floats) -> Matrix:
        """A matrix, or an array of three dimensions. Differences may leave NaN in it."""
        if given is None:
            with np.errstate(all="ignore"):
                if not self.pointwise:
                    return self._by_l(lambda flat: self(flat.reshape(l.shape), x), l.ravel())
                columns = self._by_column(lambda moved: self(moved, x), l)
            return np.array(columns).reshape(l.shape[1], len(l), -1)
        if not scipy.sparse.issparse(given):
            given = real_array(given, "jac's B")
            if self.pointwise and given.shape == (*self.shape, l.shape[1]):
                require_finite(given, "jac's B")
                by_point = given.reshape(len(l), -1, l.shape[1]).transpose(2, 0, 1)
                return np.array(by_point, np.float64, order="C")
        return jacobian_of(given, "jac's B", (self._size, l.size))

    def _rows_are_apart(self, l: Floats, x: Floats, start: Floats) -> bool:
        """Move sets of rows of l, and see whether f changes in other rows.

        Moving a random half exposes any widespread link, and so does moving the other half. Links
        between just a few rows, such as those to a first or last point, get more draws: as many
        as a budget of evaluations allows.
        """
        rng = np.random.default_rng(0)
        shift = 1e-3 * rng.uniform(1, 2, (len(l), 1)) * (l.std(axis=0) + 1e-3 * np.abs(l[0]) + 1e-9)
        ahead = np.asfortranarray(l + shift)
        for _ in range(int(np.clip(200_000 // len(l), 1, 16))):
            half = rng.random(len(l)) < 0.5
            for moved in half, ~half:
                same = self(np.where(moved[:, None], ahead, l), x).reshape(
                    len(l), -1
                ) == start.reshape(len(l), -1)
                if not (same | moved[:, None]).all():
                    return False
        return True


def as_matrix(B: Matrix) -> Matrix:
    """B over the flattened f and l, whichever form it has."""
    return block_diagonal(np.ascontiguousarray(B.transpose(1, 2, 0))) if B.ndim == 3 else B


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"{name} must be a pair (A, B), for ∂f/∂x and ∂f/∂l")
    return value[0], value[1]
