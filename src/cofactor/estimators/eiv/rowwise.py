"""One fused pass over independent rows, which leaves the triangle of a QR decomposition.

Each row p of a table (n, k) has the covariance Q, and must meet the c conditions Z p = t. The pass
computes for each row

    w = t − Z p                 the misclosures,
    M = Z Q Zᵀ = L Lᵀ           their covariance,
    v = Q Zᵀ M⁻¹ w              the least corrections that meet the conditions.

It linearises the conditions at the adjusted row p + v, whitens them by T = L⁻¹, and folds them into
the triangle by Householder reflections. Nothing is stored for a row, and the accuracy is that of
QR, not of normal equations. Only a long regression with few columns goes to `normal_pass` instead,
for as long as it is well conditioned. The triangle is a compiled form of `NormalEquations`, and
`fused` hands it to the engine as their `Root`.

The kernel works on a tile (see `compiled.simd`), which has a lane for each of `LANES` rows of the
table. Each scalar of the formulas above is a row of the tile.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices, read_only
from cofactor.compiled.jit import inline, kernel
from cofactor.compiled.simd import (
    LANES,
    add_product,
    add_scaled,
    fill,
    lane,
    new_tile,
    qr_update,
    set_product,
    set_scaled,
)
from cofactor.compiled.threads import Workers, spans
from cofactor.estimators.eiv import normal_pass
from cofactor.estimators.eiv.bilinear import Coefficients, Regression, Rows
from cofactor.estimators.eiv.covariance import RowTerm
from cofactor.estimators.eiv.normal_pass import SINGULAR_UP_TO, Load
from cofactor.linalg.dense.qr import qr_triangle

# The widest table for this pass. Its tile takes about 4 kB a column and so outgrows the caches,
# and LAPACK's blocked QR in the general model becomes faster. The crossover is empirical.
COLUMNS_UP_TO = 64

# The rows in one task for a thread. They fill whole tiles, and are enough to hide the cost of a
# call from Python. The size is fixed, so that the result does not depend on the number of threads.
_CHUNK = 200 * LANES

# The most arrays that a pass reads: two parts of the table and three terms of its errors. Their
# tuple is always padded to this length, since each length would compile the kernel again.
_ARRAYS = 5

# The columns of a table of `Load`s, as the kernel reads it.
_ARRAY, _COLUMN, _SQUARED = (Load._fields.index(name) for name in ("array", "column", "squared"))


class _TileLayout(NamedTuple):
    """The row of the tile at which each quantity starts. A matrix is stored row by row.

    The k entries of p start at 0, and the covariances of the pairs follow them.
    """

    one: int  # 1 in the lanes that are in use, and 0 in the others
    ZQ: int  # (c, k)
    M: int  # (c, c), lower triangle; L overwrites it below the diagonal
    uncorrelated: int  # (c,); what the diagonal of M would be without correlations
    T: int  # (c, c), lower triangle
    w: int  # (c,)
    whitened: int  # (c,); T w
    multipliers: int  # (c,); M⁻¹ w
    equation: int  # one whitened condition as the triangle takes it; scratch space before that
    end: int


def _tile_layout(loads: int, c: int, k: int, order: int) -> _TileLayout:
    """The layout for c conditions on k columns, and a triangle of this order."""
    ZQ = loads + 1
    M = ZQ + c * k
    uncorrelated = M + c * c
    T = uncorrelated + c
    w = T + c * c
    whitened = w + c
    multipliers = whitened + c
    equation = multipliers + c
    end = equation + order
    return _TileLayout(loads, ZQ, M, uncorrelated, T, w, whitened, multipliers, equation, end)


class RowPass:
    """The pass for one table and its errors. Its result is the same for any number of threads."""

    def __init__(self, rows: Rows, terms: list[RowTerm]) -> None:
        self._shape = rows.shape
        self._form = rows.form
        arrays = [*rows.parts, *(term.values for term in terms)]
        padding = [arrays[0]] * (_ARRAYS - len(arrays))
        self._arrays = tuple(read_only(array) for array in arrays + padding)
        self._loads = _loads_of(rows.parts, terms)
        self._load_table = np.array(self._loads, np.int64)
        pairs = np.vstack([term.pairs[:, :2] for term in terms])
        self._pairs = np.ascontiguousarray(pairs, np.int64)
        n, k = rows.shape
        self._sums_normal_equations = (
            isinstance(rows.form, Regression)
            and n > normal_pass.ROWS_ABOVE
            and k <= normal_pass.COLUMNS_UP_TO
        )

    def triangle(self, at: Coefficients) -> Floats | None:
        """The triangle R of the whitened conditions, or None if the M of some row is singular.

        R has a column for each of the c · m coefficients that `at.derivative` differentiates, and
        a last one for the misclosures.
        """
        if self._sums_normal_equations:
            R = self._triangle_of_normal_equations(at)
            if R is not None:
                return R
            self._sums_normal_equations = False
        triangles = self._run(at, V=np.empty((0, 0)))
        if not all(np.isfinite(R).all() for R in triangles):
            return None
        return triangles[0] if len(triangles) == 1 else qr_triangle(np.vstack(triangles))

    def corrections(self, at: Coefficients) -> Floats:
        """The least corrections (n, k) with which each row meets the conditions."""
        V = np.empty(self._shape)
        self._run(at, V)
        return V

    def _triangle_of_normal_equations(self, at: Coefficients) -> Floats | None:
        """R by `normal_pass`, or None if that refuses it."""
        z = tuple(at.Z[0].tolist())
        pairs = tuple((a, b) for a, b in self._pairs.tolist())
        sum_rows = normal_pass.compile_pass(self._loads, pairs)

        def run_chunk(span: tuple[int, int]) -> Floats:
            start, stop = span
            return sum_rows(start, stop, self._arrays, z)

        with Workers() as workers:
            first, *others = workers.map(run_chunk, spans(self._shape[0], _CHUNK))
        R = normal_pass.triangle_of_sums(sum(others, first), len(z))
        return R if np.isfinite(R[-1, -1]) else None

    def _run(self, at: Coefficients, V: Floats) -> list[Floats]:
        """Run `_pass` on each chunk of rows, and return their triangles."""
        Z = np.ascontiguousarray(at.Z)
        t = np.ascontiguousarray(at.t)
        c, k = Z.shape
        varying = self._form.varying
        width = varying + 1 if self._form.shifted else varying
        layout = _tile_layout(len(self._loads), c, k, c * width + 1)

        def run_chunk(span: tuple[int, int]) -> Floats:
            start, stop = span
            return _pass(
                start, stop, self._arrays, self._load_table, self._pairs, Z, t, varying, layout, V
            )

        n = self._shape[0]
        if n <= _CHUNK:  # a small adjustment would notice the cost of asking for threads
            return [run_chunk((0, n))]
        with Workers() as workers:
            return workers.map(run_chunk, spans(n, _CHUNK))


def _loads_of(parts: list[Floats], terms: list[RowTerm]) -> tuple[Load, ...]:
    """The loads for the entries of a row of the table, and then for its covariances."""

    def stride(array: Floats) -> int:
        return array.shape[1] if len(array) > 1 else 0

    loads = []
    for number, part in enumerate(parts):
        loads += [Load(number, column, stride(part), 0) for column in range(part.shape[1])]
    for number, (values, pairs, deviations) in enumerate(terms, len(parts)):
        loads += [Load(number, j, stride(values), int(deviations)) for _, _, j in pairs.tolist()]
    return tuple(loads)


@kernel
def _pass(
    start: int,
    stop: int,
    arrays: tuple[Floats, ...],
    loads: Indices,
    pairs: Indices,
    Z: Floats,
    t: Floats,
    varying: int,
    at: _TileLayout,
    V: Floats,
) -> Floats:
    """Return the triangle of the rows from `start` to `stop`, or write their corrections into V.

    Parameters
    ----------
    arrays : the parts of the table and the values of its errors
    loads : (k + p, 4); a `Load` for each entry of a row, and then for each pair
    pairs : (p, 2); the two columns of the table that each covariance links
    Z, t : (c, k) and (c,)
    varying : the number of leading columns of Z that depend on the unknowns
    V : (n, k) for the corrections, in which case the triangle stays zero; or else empty
    """
    c, k = Z.shape
    order = at.end - at.equation
    width = (order - 1) // c  # the columns of the triangle for each row of [Z −t]
    R = np.zeros((order, order))
    tile = new_tile(at.end * LANES)
    fill(tile, 0, at.end, 0.0)
    may_cancel = c > 1
    for pair in range(len(pairs)):
        may_cancel |= pairs[pair, 0] != pairs[pair, 1]

    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        _load(arrays, loads, first, count, tile)
        fill(tile, at.ZQ, at.equation, 0.0)
        _misclosures(tile, at, pairs, Z, t, may_cancel)
        _invert_root(tile, at, c)

        # The multipliers M⁻¹ w = Tᵀ (T w).
        for r in range(c):
            for s in range(r + 1):
                add_product(tile, at.whitened + r, 1.0, at.T + r * c + s, at.w + s)
            for s in range(r + 1):
                add_product(tile, at.multipliers + s, 1.0, at.T + r * c + s, at.whitened + r)

        # The corrections v = (Z Q)ᵀ M⁻¹ w replace p for V, and are added to it for the triangle.
        if len(V):
            fill(tile, 0, k, 0.0)
        for a in range(k if len(V) else varying):
            for r in range(c):
                add_product(tile, a, 1.0, at.ZQ + r * k + a, at.multipliers + r)
        if len(V):
            for i in range(count):
                for a in range(k):
                    V[first + i, a] = tile[lane(a, i)]
            continue

        # Whitened condition r is (T[r] ⊗ q, (T w)[r]), where q holds the varying entries of p + v,
        # and then a 1 if t varies too.
        for r in range(c):
            for s in range(r + 1):
                for a in range(width):
                    q = a if a < varying else at.one
                    set_product(tile, at.equation + s * width + a, 1.0, at.T + r * c + s, q)
            fill(tile, at.equation + (r + 1) * width, at.end - 1, 0.0)
            set_scaled(tile, at.end - 1, 1.0, at.whitened + r)
            qr_update(R, tile, at.equation)
    return R


@inline
def _load(arrays: tuple[Floats, ...], loads: Indices, first: int, count: int, tile: Floats) -> None:
    """Load `count` rows of the table from `first` on, with their covariances, into the lanes.

    Load j goes to row j of the tile. The row after those becomes 1 in the lanes that are in use.
    """
    one = len(loads)
    if count < LANES:
        fill(tile, 0, one + 1, 0.0)
    for row in range(len(loads)):
        array = arrays[loads[row, _ARRAY]]
        column = np.uint64(loads[row, _COLUMN])
        if len(array) == 1:
            fill(tile, row, row + 1, array[0, column])
        else:
            for i in range(count):
                tile[lane(row, i)] = array[np.uint64(first + i), column]
        if loads[row, _SQUARED]:
            set_product(tile, row, 1.0, row, row)
    for i in range(count):
        tile[lane(one, i)] = 1.0


@inline
def _misclosures(
    tile: Floats, at: _TileLayout, pairs: Indices, Z: Floats, t: Floats, may_cancel: bool
) -> None:
    """Sum Z Q, the misclosures w = t − Z p and their covariance M = Z Q Zᵀ into zeroed rows.

    What the diagonal of M would be without correlations is summed only if a pivot `may_cancel`,
    which takes correlations or several conditions. Zeros of Z are skipped.
    """
    c, k = Z.shape
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        Q_ab = k + pair
        for r in range(c):
            if Z[r, b] != 0.0:
                add_scaled(tile, at.ZQ + r * k + a, Z[r, b], Q_ab)
            if Z[r, a] != 0.0:
                if a != b:
                    add_scaled(tile, at.ZQ + r * k + b, Z[r, a], Q_ab)
                elif may_cancel:
                    add_scaled(tile, at.uncorrelated + r, Z[r, a] * Z[r, a], Q_ab)
    for r in range(c):
        add_scaled(tile, at.w + r, t[r], at.one)
        for a in range(k):
            if Z[r, a] != 0.0:
                add_scaled(tile, at.w + r, -Z[r, a], a)
                for s in range(r + 1):
                    add_scaled(tile, at.M + r * c + s, Z[r, a], at.ZQ + s * k + a)


@inline
def _invert_root(tile: Floats, at: _TileLayout, c: int) -> None:
    """Compute T = L⁻¹ for M = L Lᵀ in each lane, by Cholesky's method, a row r at a time.

        Lᵣₛ = (Mᵣₛ − Σⱼ Lᵣⱼ Lₛⱼ) Tₛₛ        for s < r, over j < s
        Tᵣᵣ = 1 / √(Mᵣᵣ − Σⱼ Lᵣⱼ²)          over j < r
        Tᵣₛ = −Tᵣᵣ Σⱼ Lᵣⱼ Tⱼₛ               for s < r, over s ≤ j < r

    T is NaN where M is singular, and 0 in a lane that is not in use.
    """
    L = at.M
    T = at.T
    total = at.equation
    for r in range(c):
        for s in range(r + 1):
            set_scaled(tile, total, 1.0, at.M + r * c + s)
            for j in range(s):
                add_product(tile, total, -1.0, L + r * c + j, L + s * c + j)
            if s < r:
                set_product(tile, L + r * c + s, 1.0, total, T + s * c + s)
        for i in range(LANES):
            pivot = tile[lane(total, i)]
            least = SINGULAR_UP_TO * tile[lane(at.uncorrelated + r, i)]
            reciprocal = 1.0 / np.sqrt(pivot) if pivot > least else np.nan
            tile[lane(T + r * c + r, i)] = reciprocal if tile[lane(at.one, i)] else 0.0
        for s in range(r):
            fill(tile, total, total + 1, 0.0)
            for j in range(s, r):
                add_product(tile, total, 1.0, L + r * c + j, T + j * c + s)
            add_product(tile, T + r * c + s, -1.0, total, T + r * c + r)
