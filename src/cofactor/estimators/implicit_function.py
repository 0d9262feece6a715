"""A caller's conditions f(l, x), with their derivatives by l and by x."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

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

# The test for pointwise conditions moves points by this share of their spread: far more than
# rounding, and little enough to stay in the domain of f as a rule.
_PROBE_SHARE = 1e-3
_LEAST_SPREAD = 1e-9  # only makes a column of zeros move at all
_SPREAD_SAMPLE = 1000  # points; only the order of magnitude counts

# A link may be multiplied by an unknown that starts at zero. So the unknowns are moved as well, by
# that share of themselves, and at least by this much.
_LEAST_MOVE = 1e-3

# The test draws random halves of the points. A link between just two points escapes a draw with a
# chance of one half, so the most draws miss it once in 65,000 times. Long arrays get fewer, so that
# the draws together cover about so many points.
_MOST_DRAWS = 16
_POINTS_IN_ALL_DRAWS = 200_000


class PointJacobian(NamedTuple):
    """B = ∂f/∂l for c conditions on each of n points of k coordinates, as `blocks` (k, n, c).

    Its products take and give values over the observations as (k, n), and flat ones over f.
    """

    blocks: Floats

    def times(self, v: Floats) -> Floats:
        return np.einsum("knc,kn->nc", self.blocks, v).ravel()

    def transposed_times(self, multipliers: Floats) -> Floats:
        return np.einsum("knc,nc->kn", self.blocks, multipliers.reshape(self.blocks.shape[1:]))

    def absolute(self) -> "PointJacobian":
        return PointJacobian(np.abs(self.blocks))

    def largest(self) -> float:
        """The largest absolute entry, or NaN if there is one."""
        return np.abs(self.blocks).max(initial=0.0)

    def matrix(self) -> Matrix:
        """B over the flattened f and l."""
        return block_diagonal(np.ascontiguousarray(self.blocks.transpose(1, 2, 0)))


class WholeJacobian(NamedTuple):
    """B as a matrix over the flattened f and l, with the methods of `PointJacobian`."""

    B: Matrix
    shape_of_l: tuple[int, ...]

    def times(self, v: Floats) -> Floats:
        return self.B @ v.T.ravel()

    def transposed_times(self, multipliers: Floats) -> Floats:
        return (multipliers @ self.B).reshape(self.shape_of_l).T

    def absolute(self) -> "WholeJacobian":
        B = self.B
        return self._replace(B=np.abs(B) if isinstance(B, np.ndarray) else abs(B))

    def largest(self) -> float:
        stored = self.B if isinstance(self.B, np.ndarray) else self.B.data
        return np.abs(stored).max(initial=0.0)

    def matrix(self) -> Matrix:
        return self.B


ObservationJacobian: TypeAlias = PointJacobian | WholeJacobian


class Given(NamedTuple):
    """What a caller has given for ∂f/∂x and for ∂f/∂l, unchecked. Either may be None."""

    A: object = None
    B: object = None


class ImplicitFunction:
    """f(l, x) and its Jacobians A = ∂f/∂x and B = ∂f/∂l.

    Attributes
    ----------
    shape : that of f's values
    pointwise : whether l has a row a point, and each row of f depends on that row of l alone. For
        points of k coordinates, B then takes only 2 k calls of f to differentiate.
    """

    def __init__(
        self,
        f: Callable[[Floats, Floats], Any],
        jac: Callable[[Floats, Floats], Any] | None,
        l: Floats,
        x: Floats,
        sparsity: object = None,
        may_be_pointwise: bool = True,
    ) -> None:
        if not callable(f) or not (jac is None or callable(jac)):
            raise InputError("f and jac must be functions of (l, x)")
        self._f = f
        self._jac = jac
        values = values_of(call(f, l, x), "f", None)
        require_finite(values, "f(l, x0)")
        if not values.size:
            raise InputError("f returns no conditions")
        self.shape = values.shape
        self._size = values.size
        has_a_row_a_point = l.ndim == 2 and len(values) == len(l)
        self._l = l
        self.pointwise = may_be_pointwise and has_a_row_a_point and self._is_pointwise_near(x)

        patterns = Given() if sparsity is None else _pair(sparsity, "sparsity")
        self._by_x = NumericalJacobian(len(x), pattern_of(patterns.A, (self._size, len(x))))
        self._by_l: Differences | NumericalJacobian
        if self.pointwise:  # one coordinate of all points is moved at once
            self._by_l = Differences([np.s_[:, column] for column in range(l.shape[1])])
        else:
            self._by_l = NumericalJacobian(l.size, pattern_of(patterns.B, (self._size, l.size)))

    def __call__(self, l: Floats, x: Floats) -> Floats:
        """The flattened values of f."""
        return values_of(call(self._f, l, x), "f", self.shape).ravel()

    @property
    def precision(self) -> float:
        """The relative error of the last A."""
        return self._by_x.differences.error

    def keeps_its_structure(self, x: Floats) -> bool:
        """Whether conditions that were taken for pointwise are so at these unknowns too."""
        return not self.pointwise or self._rows_are_independent(x) is not False

    def given(self, l: Floats, x: Floats) -> Given:
        """What `jac` returns for A and B; None for one that is left to differences."""
        if self._jac is None:
            return Given()
        return _pair(call(self._jac, l, x), "the value of jac")

    def A(self, given: object, l: Floats, x: Floats) -> Matrix:
        """∂f/∂x: the checked `given` one, or else by differences."""
        if not len(x):
            return np.empty((self._size, 0))
        if given is not None:
            return jacobian_of(given, "jac's A", (self._size, len(x)))
        with np.errstate(all="ignore"):
            return require_finite_matrix(self._by_x(functools.partial(self, l), x), "∂f/∂x")

    def B(self, given: object, l: Floats, x: Floats) -> ObservationJacobian:
        """∂f/∂l: the checked `given` one, or else by differences, which may leave NaN in it."""
        if given is None:
            return self._numerical_B(l, x)
        if not scipy.sparse.issparse(given):
            given = real_array(given, "jac's B")
            if self.pointwise and given.shape == (*self.shape, l.shape[1]):
                require_finite(given, "jac's B")
                n, k = l.shape
                blocks = given.reshape(n, -1, k).transpose(2, 0, 1)
                return PointJacobian(np.array(blocks, np.float64, order="C"))
        return WholeJacobian(jacobian_of(given, "jac's B", (self._size, l.size)), l.shape)

    def _numerical_B(self, l: Floats, x: Floats) -> ObservationJacobian:
        with np.errstate(all="ignore"):
            if isinstance(self._by_l, Differences):
                n, k = l.shape
                by_coordinate = self._by_l(lambda moved: self(moved, x), l)
                return PointJacobian(np.array(by_coordinate).reshape(k, n, -1))
            B = self._by_l(lambda flat: self(flat.reshape(l.shape), x), l.ravel())
            return WholeJacobian(B, l.shape)

    def _is_pointwise_near(self, x: Floats) -> bool:
        """The test at unknowns that are nothing special; or at x, if those leave the domain."""
        shares = np.random.default_rng(0).uniform(1, 2, len(x))
        found = self._rows_are_independent(x + shares * (_PROBE_SHARE * np.abs(x) + _LEAST_MOVE))
        return bool(self._rows_are_independent(x) if found is None else found)

    def _probes(self) -> list[Floats]:
        """Two copies of l with all entries moved, so that no link is multiplied by a zero."""
        l = self._l
        spread = l[:_SPREAD_SAMPLE].std(axis=0) + _PROBE_SHARE * np.abs(l[0]) + _LEAST_SPREAD
        shift = np.outer(_PROBE_SHARE * spread, 1 + np.random.default_rng(0).random(len(l))).T
        near = l + shift
        return [near, near + shift]

    def _rows_are_independent(self, x: Floats) -> bool | None:
        """Move sets of rows of l, and see whether f changes in other rows. None if f is undefined.

        Moving a random half exposes any widespread link, and so does moving the other half. Links
        between just a few rows, such as those to a first or last point, need further draws.
        """
        near, far = self._probes()
        n = len(near)
        try:
            before = self(near, x).reshape(n, -1)
        except (ArithmeticError, ValueError):
            return None
        unknowable = ~np.isfinite(before)
        if unknowable.all():
            return None
        rng = np.random.default_rng(1)
        for _ in range(min(max(_POINTS_IN_ALL_DRAWS // n, 1), _MOST_DRAWS)):
            half = rng.random((n, 1)) < 0.5
            for moved in half, ~half:
                after = self(np.where(moved, far, near), x).reshape(n, -1)
                if not ((after == before) | moved | unknowable).all():
                    return False
        return True


def _pair(value: object, name: str) -> Given:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"{name} must be a pair (A, B), for ∂f/∂x and ∂f/∂l")
    return Given(*value)
