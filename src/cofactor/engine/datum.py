"""The choice of one solution where a rank defect leaves many, and the change between choices."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Indices, Matrix, finite_array, finite_matrix, index_array
from cofactor.errors import InputError, NotDeterminedError
from cofactor.linalg.matrices import dense, diagonal_matrix, row_products, selection
from cofactor.linalg.symmetric import LowRank, Sandwich, Sum, SymmetricMatrix

_FIXES_FROM = 1e-9  # the cosine between the conditions and the null space
_ESTIMABLE_UP_TO = 1e-8  # the cosine between a function and the null space


class Datum:
    """Conditions that remove a rank defect and change nothing else. Use one of the three makers.

    `values` default to zero in a linear model and to the starting values in a nonlinear one.
    Conditions that go beyond the defect are constraints, and are passed as such.

    Examples
    --------
    >>> import cofactor as cf
    >>> loop = [[-1, 1, 0], [0, -1, 1], [1, 0, -1]]  # three levelled height differences
    >>> cf.gauss_markov(loop, [1.0, 2.0, -3.0], datum=cf.Datum.hold([0], [100.0])).x.round(9)
    array([100., 101., 103.])
    """

    def __init__(self, kind: str, subject: Any, values: ArrayLike | None) -> None:
        self._kind, self._subject = kind, subject
        self._values = (
            None if values is None else finite_array(values, "the datum's values").ravel()
        )

    @classmethod
    def inner(cls, over: ArrayLike | slice | None = None, values: ArrayLike | None = None) -> Self:
        """Inner constraints: the least norm of `x[over] − values`, and the least trace there.

        Over all unknowns, which is the default, this is the minimum-norm solution.
        """
        return cls("inner", slice(None) if over is None else over, values)

    @classmethod
    def hold(cls, indices: ArrayLike, values: ArrayLike | None = None) -> Self:
        """Hold as many unknowns as the defect: `x[indices] = values`."""
        return cls("hold", indices, values)

    @classmethod
    def minimal(cls, matrix: Any, values: ArrayLike | None = None) -> Self:
        """Any minimal constraints, as many as the defect: `matrix @ x = values`."""
        if not scipy.sparse.issparse(matrix):
            matrix = np.atleast_2d(finite_array(matrix, "the datum's matrix"))
        return cls("minimal", finite_matrix(matrix, "the datum's matrix"), values)


class NullSpace(NamedTuple):
    """What the observations leave open.

    The columns `vectors` are orthonormal once their rows are divided by `scale`.
    `origin` is what the values of
    a datum default to. `precision` is the relative error of the design matrix.
    """

    vectors: Floats
    scale: Floats
    origin: Floats
    precision: float = 0.0

    def estimable(self, functions: Matrix) -> Any:
        """For each row f, whether f x is the same in every datum."""
        scaled = functions @ diagonal_matrix(self.scale)
        across = np.linalg.norm(functions @ self.vectors, axis=1)
        tolerance = max(_ESTIMABLE_UP_TO, self.precision)
        return across <= tolerance * np.sqrt(row_products(scaled, scaled))


class STransformation:
    """x ↦ x + K (d − D x), which moves any solution to the one with D x = d (Baarda 1973)."""

    def __init__(
        self,
        datum: Datum | None,
        null_space: NullSpace,
        describe: Callable[[int], str] = "x[{}]".format,
    ) -> None:
        datum = Datum.inner() if datum is None else datum
        if not isinstance(datum, Datum):
            raise InputError("datum must be made by Datum.inner, Datum.hold or Datum.minimal")
        E, scale = null_space.vectors, null_space.scale
        size, defect = E.shape
        rows = datum._subject
        self._held: Indices = np.empty(0, np.int64)
        if datum._kind != "minimal":
            indices = index_array(rows, size, "the datum's indices").ravel()
            rows = selection(indices, size)
            if datum._kind == "hold":
                self._held = indices
        elif rows.shape[1] != size:
            raise InputError(
                f"the datum has {rows.shape[1]} columns, but there are {size} unknowns"
            )
        values = rows @ null_space.origin if datum._values is None else datum._values
        if len(values) not in (1, rows.shape[0]):
            raise InputError(f"the datum has {rows.shape[0]} conditions, but {len(values)} values")
        values = np.broadcast_to(values, rows.shape[0])
        if datum._kind != "inner" and rows.shape[0] > defect:
            raise InputError(
                f"the datum has {rows.shape[0]} conditions, but the rank defect is {defect}; "
                "more than that would distort the solution, so pass them as constraints"
            )
        moved = rows @ E
        if defect:
            lengths = np.sqrt((rows * rows) @ scale**2)[:, None]
            _require_fixed(moved / np.where(lengths > 0, lengths, 1.0), null_space, describe)
        if datum._kind == "inner":
            basis = np.linalg.qr(moved)[0].T if defect else moved.T
            self._D, self._d = basis @ rows, basis @ values
        else:
            self._D, self._d = dense(rows), values
        self._K = np.linalg.solve((self._D @ E).T, E.T).T

    def __call__(self, x: Floats) -> Floats:
        x = x + self._K @ (self._d - self._D @ x)
        x[self._held] = self._d[: len(self._held)]
        return x

    def __matmul__(self, dx: Floats) -> Floats:
        """A change of the solution, as it shows in this datum."""
        return dx - self._K @ (self._D @ dx)

    @property
    def conditions(self) -> Floats:
        """D, with a row for each rank defect."""
        return self._D

    def cofactor(self, Q: SymmetricMatrix) -> SymmetricMatrix:
        """S Q Sᵀ for S = I − K D, at the cost of one solve for each condition."""
        K, D = self._K, self._D
        if not len(D):
            return Q
        if isinstance(Q, LowRank) and Q.V is Q.U:
            return with_zero_rows(LowRank(self @ Q.U), self._held)
        pulled = Q @ D.T
        pulled -= K @ (D @ pulled) / 2
        moved = Sum(Q, LowRank(np.hstack([K, pulled]), np.hstack([pulled, K])), -1.0)
        return with_zero_rows(moved, self._held)


def with_zero_rows(Q: SymmetricMatrix, indices: Indices) -> SymmetricMatrix:
    """Q with exact zeros for unknowns that are held, where differences would leave rounding."""
    if not len(indices):
        return Q
    kept = np.ones(Q.shape[0])
    kept[indices] = 0.0
    return Sandwich(diagonal_matrix(kept), Q)


def _require_fixed(moved: Floats, null_space: NullSpace, describe: Callable[[int], str]) -> None:
    defect = moved.shape[1]
    _, values, right = np.linalg.svd(np.vstack([moved, np.zeros((defect, defect))]), False)
    left = int((values <= max(_FIXES_FROM, null_space.precision)).sum())
    if left:
        worst = int(np.argmax(np.abs(null_space.vectors @ right[-1]) / null_space.scale))
        raise NotDeterminedError(
            f"the datum leaves {left} of the {defect} rank defects open; "
            f"{describe(worst)} can still move",
            unknowns=[worst],
        )
