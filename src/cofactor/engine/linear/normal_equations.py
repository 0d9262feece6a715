"""Normal equations as a value: what is left of some observations once their rows are summed.

Those of independent observations add up, and unknowns can be eliminated from them. So parts of an
adjustment can be made apart, in a kernel or on another machine, and joined (Helmert 1880).

Two compiled forms hold the same: the packed sums of `linalg/dense/packed.py`, which the shapes'
passes give, and the triangle of a QR decomposition, which the passes for errors in variables give.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, overload

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse, reciprocals
from cofactor.errors import AccuracyWarning, warn
from cofactor.linalg.dense.packed import unpack
from cofactor.linalg.matrices import (
    assemble,
    dense,
    entries,
    identity,
    lower_triangle,
    mirrored,
    selection,
)
from cofactor.linalg.sparse.parts import solve_by_parts
from cofactor.linalg.sparse.pins import Inverted
from cofactor.linalg.sparse.product import NormalProduct
from cofactor.linalg.sparse.semidefinite import Layout, SemidefiniteSolver
from cofactor.linalg.symmetric import LowRank, SymmetricMatrix

# An eigenvalue of N, scaled by its `magnitudes`. Each entry is a long sum with an error of some
# tens of EPS, and no smaller eigenvalue can be told from zero.
_NULL_UP_TO = 1e-13
_SPARSE_MARGIN = 30.0  # brings the sparse solver's limit, which is for short sums, up to that


class Root(NamedTuple):
    """Rows A dx ≈ l of unit weight that have the same normal equations as many more rows."""

    A: Floats
    l: Floats
    eliminated_rows: int  # how many more; they count in the degrees of freedom

    @classmethod
    def of_triangle(cls, R: Floats, rows: int) -> "Root":
        """From the triangle R of a QR decomposition of so many whitened rows [A l]."""
        return cls(R[:, :-1], R[:, -1], rows - len(R))


class Solved(NamedTuple):
    """A solution of normal equations. With a rank defect, it is in an arbitrary datum."""

    x: Floats
    cofactor: SymmetricMatrix
    omega: float  # rounding may have taken it below zero
    dof: int
    null_space: Matrix  # orthonormal when divided by `scale`
    scale: Floats  # 1 / √magnitudes
    condition: float  # of N on its range, in that scale

    @property
    def defect(self) -> int:
        return self.null_space.shape[1]


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """N = Aᵀ W A, b = Aᵀ W l and Ω = lᵀ W l, of the rows A dx ≈ l with the weights W.

    Attributes
    ----------
    N : whole and symmetric; dense, or sparse with its structural zeros
    omega : the sum of squares at dx = 0
    rows : their number, less one for each unknown that has been determined and eliminated
    magnitudes : for the diagonal of N and last for Ω, the size of the terms that each was computed
        from. They set its rounding error, and so the rank. Until something cancels, as in a
        reduction, they are those entries themselves.
    """

    N: Matrix
    b: Floats
    omega: float
    rows: int
    magnitudes: Floats

    @classmethod
    def of_sums(cls, N: Matrix, b: Floats, omega: float, rows: int) -> Self:
        """From sums over rows, in whose diagonal nothing cancels."""
        return cls(N, b, omega, rows, np.append(N.diagonal(), omega))

    @classmethod
    def of_rows(cls, A: Matrix, l: Floats, W: Sparse | None = None) -> Self:
        """Sum rows with the weight matrix W, or with unit weights. N is sparse if A is."""
        if isinstance(A, np.ndarray):
            WA = A if W is None else W @ A
            N: Matrix = A.T @ WA
        else:
            W = identity(len(l)) if W is None else W
            N = mirrored(NormalProduct(A, W)(A, W)[1]).T
        Wl = l if W is None else W @ l
        return cls.of_sums(N, Wl @ A, float(l @ Wl), len(l))

    @classmethod
    def of_packed(cls, sums: Floats, unknowns: int, rows: int) -> Self:
        """From the packed upper triangle of [[N, b], [bᵀ, Ω]], as a kernel has summed it."""
        whole = unpack(sums, unknowns + 1)
        return cls.of_sums(whole[:-1, :-1], whole[:-1, -1], float(whole[-1, -1]), rows)

    @classmethod
    def of_root(cls, root: Root) -> Self:
        """From rows that stand for more."""
        A, l, eliminated_rows = root
        return cls.of_sums(A.T @ A, l @ A, float(l @ l), len(l) + eliminated_rows)

    @property
    def unknowns(self) -> int:
        return len(self.b)

    def packed(self) -> Floats:
        """The upper triangle of [[N, b], [bᵀ, Ω]], row by row."""
        whole = np.empty((self.unknowns + 1,) * 2)
        whole[:-1, :-1] = dense(self.N)
        whole[:-1, -1] = self.b
        whole[-1, -1] = self.omega
        return whole[np.triu_indices(len(whole))]

    def root(self) -> Root:
        """As one dense row for each unknown and one for Ω, which is what the linear step takes.

        With N = Rᵀ R and Rᵀ c = b, the rows are [[R, c], [0, √(Ω − cᵀc)]]. Where N is singular, R
        has rows of zeros.

        A direction that is too weak for normal equations, as with coordinates that are not centred,
        is lost like a rank defect. But unlike one it has a share of b, and is warned of.
        """
        scale, values, vectors, null = _scaled_eigensystem(dense(self.N), self.magnitudes[:-1])
        self.warn_of_lost_directions(scale[:, None] * null, 1 / values.min(initial=1.0))
        rank = len(values)
        A = np.zeros((self.unknowns + 1, self.unknowns))
        l = np.zeros(self.unknowns + 1)
        A[:rank] = np.sqrt(values)[:, None] * vectors.T / scale
        l[:rank] = (scale * self.b) @ vectors / np.sqrt(values)
        l[-1] = np.sqrt(max(self.omega - float(l @ l), 0.0))
        return Root(A, l, self.rows - len(l))

    def warn_of_lost_directions(self, null_space: Matrix, condition: float) -> None:
        """Rounding δ tilts a null vector by δ / λ to an eigenvector, where b has up to √(λ Ω)."""
        outside = np.linalg.norm(self.b @ null_space)
        if outside > _NULL_UP_TO * np.sqrt(self.magnitudes[-1] * condition):
            warn(
                "an unknown is determined too weakly for normal equations, and is taken for "
                "undetermined; centre the coordinates",
                AccuracyWarning,
            )

    def __add__(self, other: Self) -> Self:
        """Those of both sets of observations, which are independent and have the same unknowns."""
        if other.unknowns != self.unknowns:
            raise ValueError(f"cannot add {other.unknowns} unknowns to {self.unknowns}")
        N = _sum(self.N, other.N)
        return type(self)(
            N,
            self.b + other.b,
            self.omega + other.omega,
            self.rows + other.rows,
            self.magnitudes + other.magnitudes,
        )

    def __sub__(self, other: Self) -> Self:
        """Those without some of the observations. Their rounding errors stay behind."""
        return self + type(self)(-other.N, -other.b, -other.omega, -other.rows, other.magnitudes)

    def shifted(self, d: Floats) -> Self:
        """For the unknowns dx − d, with the misclosures l − A d: b − N d and Ω − 2 bᵀd + dᵀN d."""
        b = self.b - self.N @ d
        magnitudes = self.magnitudes.copy()
        magnitudes[-1] += self.magnitudes[:-1] @ d**2
        return type(self)(self.N, b, self.omega - float((self.b + b) @ d), self.rows, magnitudes)

    def substituted(self, T: Matrix) -> Self:
        """For new unknowns y with dx = T y: Tᵀ N T and Tᵀ b."""
        return type(self)(
            T.T @ self.N @ T, self.b @ T, self.omega, self.rows, self._magnitudes_after(T)
        )

    def _magnitudes_after(self, T: Matrix) -> Floats:
        """Those of Tᵀ N T, in which independent rounding errors add up by their squares."""
        return np.append(self.magnitudes[:-1] @ (T * T), self.magnitudes[-1])

    def placed(self, columns: Indices, unknowns: int) -> Self:
        """As sparse equations for so many `unknowns`, of which the present ones are `columns`."""
        i, j, values = entries(self.N)
        N = assemble([(columns[i], columns[j], values)], (unknowns, unknowns))
        T = selection(columns, unknowns)
        return type(self)(N, self.b @ T, self.omega, self.rows, self._magnitudes_after(T))

    def solve(self) -> Solved:
        """x = N⁻ b, and the sum of squares Ω − bᵀ x that is left."""
        inverse, null_space, scale, condition = _generalised_inverse(self.N, self.magnitudes[:-1])
        x = inverse @ self.b
        # In this form an error of x enters Ω only to second order.
        omega = self.omega - float((2 * self.b - self.N @ x) @ x)
        rank = self.unknowns - null_space.shape[1]
        return Solved(x, inverse, omega, self.rows - rank, null_space, scale, condition)

    def reduced(self, eliminated: Indices) -> "Reduction":
        """Eliminate the unknowns e, and keep the others k in their order: the Schur complement

            N_kk − N_ke N_ee⁻ N_ek,      b_k − N_ke N_ee⁻ b_e,      Ω − b_eᵀ N_ee⁻ b_e.

        N_ee may be singular: as N is semidefinite, any generalised inverse gives the same.
        """
        kept = np.setdiff1d(np.arange(self.unknowns), eliminated)
        if len(kept) + len(eliminated) != self.unknowns:
            raise ValueError("the unknowns to eliminate must exist, and each be named once")
        N_e = self.N[eliminated]
        N_ee = N_e[:, eliminated]
        N_ek = N_e[:, kept]
        N_kk = self.N[kept][:, kept]
        own_magnitudes = self.magnitudes[np.append(eliminated, -1)]
        own_sums = NormalEquations(N_ee, self.b[eliminated], self.omega, self.rows, own_magnitudes)
        own = own_sums.solve()

        coupling: Matrix
        if isinstance(N_ek, np.ndarray):
            coupling = own.cofactor @ N_ek
        else:
            coupling = solve_by_parts(scipy.sparse.csr_array(N_ee), own.cofactor._times, N_ek)
        fill = N_ek.T @ coupling
        N = _sum(N_kk, -0.5 * _sum(fill, fill.T))
        b = self.b[kept] - own.x @ N_ek
        magnitudes = self.magnitudes[np.append(kept, -1)]
        magnitudes[:-1] += own_magnitudes[:-1] @ (coupling * coupling)
        magnitudes[-1] += own_magnitudes[:-1] @ own.x**2
        remaining = NormalEquations(N, b, own.omega, own.dof, magnitudes)
        return Reduction(remaining, kept, eliminated, own_sums, own, coupling)


class Reduction(NamedTuple):
    """The normal equations of the unknowns that were kept, and the way back to the others."""

    remaining: NormalEquations
    kept: Indices
    eliminated: Indices
    own_sums: NormalEquations  # of the eliminated unknowns, with the others held at zero
    own: Solved  # their solution: N_ee⁻ b_e, with the cofactors N_ee⁻
    coupling: Matrix  # N_ee⁻ N_ek

    def back_substituted(self, kept_solution: Floats) -> Floats:
        """All unknowns, with x_e = N_ee⁻ (b_e − N_ek x_k)."""
        x = np.empty(len(self.kept) + len(self.eliminated))
        x[self.kept] = kept_solution
        x[self.eliminated] = self.own.x - self.coupling @ kept_solution
        return x


@overload
def _sum(first: Sparse, second: Sparse) -> Sparse: ...
@overload
def _sum(first: Matrix, second: Matrix) -> Matrix: ...
def _sum(first: Matrix, second: Matrix) -> Matrix:
    """Dense if both are; otherwise sparse, with all their stored entries."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first + second
    return assemble([entries(first), entries(second)], first.shape)


class _Eigensystem(NamedTuple):
    """diag(scale) N diag(scale) = V diag(λ) Vᵀ. No λ is null, and `null` completes V."""

    scale: Floats
    values: Floats
    vectors: Floats
    null: Floats


def _scaled_eigensystem(N: Floats, magnitudes: Floats) -> _Eigensystem:
    """That for the scale 1 / √magnitudes."""
    scale = np.sqrt(reciprocals(magnitudes, 1.0))
    values, vectors = np.linalg.eigh(N * np.outer(scale, scale))
    regular = values > _NULL_UP_TO
    return _Eigensystem(scale, values[regular], vectors[:, regular], vectors[:, ~regular])


def _generalised_inverse(N: Matrix, magnitudes: Floats) -> Inverted:
    """N⁻ and the null space of N."""
    size = N.shape[0]
    if isinstance(N, np.ndarray) or not size:
        scale, values, vectors, null = _scaled_eigensystem(dense(N), magnitudes)
        root = scale[:, None] * vectors / np.sqrt(values)
        return Inverted(LowRank(root), scale[:, None] * null, scale, 1 / values.min(initial=1.0))
    lower = lower_triangle(N)
    solver = SemidefiniteSolver(anchored=True)
    inverse, null_space, scale, condition = solver.invert(
        lower, Layout(size, 0, 0, 0, 0), None, N, _SPARSE_MARGIN * magnitudes
    )
    back = _SPARSE_MARGIN**0.5  # to the scale of the magnitudes themselves
    return Inverted(inverse, back * null_space, back * scale, condition / _SPARSE_MARGIN)
