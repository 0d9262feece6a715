"""The choice of one solution where a rank defect leaves many, and the change between choices.

If the columns of E span the null space of A, all x + E t fit the observations equally well. A datum
is as many conditions D x = d as E has columns, with D E regular. The S-transformation (Baarda 1973)
takes any solution, and its cofactor matrix Q, to that datum:

    x′ = x + K (d − D x),        Q′ = S Q Sᵀ,        K = E (D E)⁻¹,        S = I − K D.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import (
    Flags,
    Floats,
    Indices,
    Matrix,
    finite_array,
    finite_matrix,
    index_array,
    reciprocals,
)
from cofactor.errors import InputError, NotDeterminedError
from cofactor.linalg.matrices import (
    dense,
    diagonal_matrix,
    row_lengths,
    scale_columns,
    scale_rows,
    selection,
    stack_columns,
)
from cofactor.linalg.sparse.parts import svd
from cofactor.linalg.symmetric import Difference, LowRank, Sandwich, SymmetricMatrix

# Both are cosines with the null space, in the scaled unknowns. Its computed vectors are not exact,
# so a cosine that should be zero comes out at EPS times the condition of A.
_FIXES_FROM = 1e-9  # of a datum's conditions; at less, K would magnify that error into the result
_ESTIMABLE_UP_TO = 1e-8  # of a function; √EPS, halfway in digits between rounding and dependence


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

    def __init__(
        self, kind: Literal["inner", "hold", "minimal"], subject: Any, values: ArrayLike | None
    ) -> None:
        self._kind = kind
        self._subject = subject  # the matrix of a minimal datum, and the indices of the others
        self._values = None
        if values is not None:
            self._values = finite_array(values, "the datum's values").ravel()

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


def about_zero(datum: Datum | None) -> Datum | None:
    """The same datum, with zero for values that were left out."""
    if isinstance(datum, Datum) and datum._values is None:
        return Datum(datum._kind, datum._subject, 0.0)
    return datum


class NullSpace(NamedTuple):
    """What the observations leave open.

    Attributes
    ----------
    vectors : E, whose columns are orthonormal once its rows are divided by `scale`. It is
        sparse if there are many detached parts, and then so is all that is made from it.
    scale : for each unknown, the step that changes the weighted observations by about 1
    origin : the x that the values of a datum default to
    precision : the relative error of the design matrix
    """

    vectors: Matrix
    scale: Floats
    origin: Floats
    precision: float = 0.0

    def estimable(self, functions: Matrix) -> Flags:
        """For each row f, whether f x is the same in every datum, which is so if f E = 0."""
        lengths = row_lengths(scale_columns(functions, self.scale))
        in_null_space = row_lengths(functions @ self.vectors)
        return in_null_space <= max(_ESTIMABLE_UP_TO, self.precision) * lengths

    def mapped(self, J: Matrix, origin: Floats) -> "NullSpace":
        """That of other unknowns with the derivative J. A null vector that they do not see goes."""
        vectors = J @ self.vectors
        scale = np.sqrt((J * J) @ self.scale**2)
        if vectors.shape[1]:
            basis, shares, _ = svd(scale_rows(vectors, reciprocals(scale)))
            vectors = scale_rows(basis[:, shares > max(_ESTIMABLE_UP_TO, self.precision)], scale)
        return NullSpace(vectors, scale, origin, self.precision)


class STransformation:
    """x ↦ x + K (d − D x), which moves any solution to the one with D x = d.

    A `datum` of None gives the minimum norm. A message calls unknown k `describe(k)`.
    """

    def __init__(
        self,
        datum: Datum | None,
        null_space: NullSpace,
        describe: Callable[[int], str] = "x[{}]".format,
    ) -> None:
        if datum is None:
            datum = Datum.inner()
        if not isinstance(datum, Datum):
            raise InputError("datum must be made by Datum.inner, Datum.hold or Datum.minimal")
        E = null_space.vectors
        G, g, self._held = _stated_conditions(datum, null_space)
        GE = G @ E
        lengths = row_lengths(scale_columns(G, null_space.scale))
        _require_fixed(scale_rows(GE, reciprocals(lengths)), null_space, describe)
        self._held_values = g[: len(self._held)]

        # With G E = U Σ Vᵀ, |G x − g| is least where Uᵀ (G x − g) = 0. For as many conditions as
        # the defect, that is G x = g itself, and their units are free to choose.
        units = np.ones(len(g)) if datum._kind == "inner" else reciprocals(lengths)
        U, values, V = svd(scale_rows(GE, units))
        combinations = scale_rows(U, units).T
        self._D = combinations @ G
        self._d = combinations @ g
        self._K = E @ scale_columns(V, 1 / values)

    def __call__(self, x: Floats) -> Floats:
        """The solution x, or each column of x, in this datum. Held unknowns get exact values."""
        x = x + self._K @ (self._d - (self._D @ x).T).T
        x.T[..., self._held] = self._held_values
        return x

    def __matmul__(self, dx: Floats) -> Floats:
        """S dx: a change of the solution, as it shows in this datum."""
        return dx - self._K @ (self._D @ dx)

    @property
    def conditions(self) -> Floats:
        """D, with a row for each rank defect."""
        return dense(self._D)

    def cofactor(self, Q: SymmetricMatrix) -> SymmetricMatrix:
        """S Q Sᵀ, at the cost of one solve for each condition of one part.

        For Q = U Uᵀ it is (S U) (S U)ᵀ. Otherwise it is Q − K Yᵀ − Y Kᵀ, a correction of low rank,
        with Y = Q Dᵀ − K D Q Dᵀ / 2.
        """
        K = self._K
        D = self._D
        if not D.shape[0]:
            return Q
        if isinstance(Q, LowRank) and Q.V is Q.U:
            return with_zero_rows(LowRank(self @ dense(Q.U)), self._held)
        Y = Q._times_any(D.T)
        Y = Y - K @ (D @ Y) / 2
        correction = LowRank(stack_columns([K, Y]), stack_columns([Y, K]))
        return with_zero_rows(Difference(Q, correction), self._held)


def with_zero_rows(Q: SymmetricMatrix, indices: Indices) -> SymmetricMatrix:
    """Q with exact zeros for unknowns that are held, where differences would leave rounding."""
    if not len(indices):
        return Q
    kept = np.ones(Q.shape[0])
    kept[indices] = 0.0
    return Sandwich(diagonal_matrix(kept), Q)


class _StatedConditions(NamedTuple):
    """G x = g, as a datum states it. Inner constraints meet it only in the least-squares sense."""

    G: Matrix
    g: Floats
    held: Indices  # the unknowns of `Datum.hold`


def _stated_conditions(datum: Datum, null_space: NullSpace) -> _StatedConditions:
    """Those of a datum, checked against the number of unknowns and the rank defect."""
    size, defect = null_space.vectors.shape
    held: Indices = np.empty(0, np.int64)
    if datum._kind == "minimal":
        G = datum._subject
        if G.shape[1] != size:
            raise InputError(f"the datum has {G.shape[1]} columns, but there are {size} unknowns")
    else:
        indices = index_array(datum._subject, size, "the datum's indices").ravel()
        G = selection(indices, size)
        if datum._kind == "hold":
            held = indices

    count = G.shape[0]
    values = G @ null_space.origin if datum._values is None else datum._values
    if len(values) not in (1, count):
        raise InputError(f"the datum has {count} conditions, but {len(values)} values")
    if datum._kind != "inner" and count > defect:
        raise InputError(
            f"the datum has {count} conditions, but the rank defect is {defect}; "
            "more than that would distort the solution, so pass them as constraints"
        )
    return _StatedConditions(G, np.broadcast_to(values, count), held)


def _require_fixed(cosines: Matrix, null_space: NullSpace, describe: Callable[[int], str]) -> None:
    """Refuse conditions that leave a null vector free. `cosines` is G E for unit rows of G."""
    _, values, right_vectors = svd(cosines)
    still_open = int((values <= max(_FIXES_FROM, null_space.precision)).sum())
    if still_open:
        freest_motion = null_space.vectors @ dense(right_vectors[:, [np.argmin(values)]])[:, 0]
        worst = int(np.argmax(np.abs(freest_motion) * reciprocals(null_space.scale)))
        raise NotDeterminedError(
            f"the datum leaves {still_open} of the {len(values)} rank defects open; "
            f"{describe(worst)} can still move",
            unknowns=[worst],
        )
