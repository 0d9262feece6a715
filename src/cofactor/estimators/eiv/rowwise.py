"""One fused pass over independent rows, which leaves the triangle of a QR decomposition.

For each row p with the covariance Q it forms M = Z Q Zᵀ, the misclosure w = t − Z p and the
adjusted row p + Q Zᵀ M⁻¹ w, whitens the conditions there, and absorbs them into the triangle.
Nothing is stored a row, and the accuracy is that of QR, not of normal equations.
"""

import numpy as np

from cofactor.arrays import Floats, Indices, read_only
from cofactor.compiled.jit import inline, kernel
from cofactor.compiled.simd import (
    LANES,
    absorb,
    add_product,
    add_scaled,
    fill,
    lane,
    new_tile,
    set_product,
    set_scaled,
)
from cofactor.compiled.threads import Workers, spans
from cofactor.compiled.views import COPY_UP_TO
from cofactor.estimators.eiv import normal_pass
from cofactor.estimators.eiv.bilinear import Coefficients, Regression, Rows
from cofactor.estimators.eiv.covariance import RowTerm
from cofactor.estimators.eiv.normal_pass import SINGULAR_UP_TO
from cofactor.linalg.dense.qr import triangle_of

COLUMNS_UP_TO = 64  # past which LAPACK's blocked QR is faster

_CHUNK = 25_600  # rows
_ARRAYS = 5  # two parts of the table and three terms


class RowPass:
    """The pass for one table and its errors. Its result is the same for any number of threads."""

    def __init__(self, rows: Rows, terms: list[RowTerm]) -> None:
        arrays = [*map(read_only, rows.parts), *(read_only(term.values) for term in terms)]
        self._arrays = tuple(arrays + arrays[:1] * (_ARRAYS - len(arrays)))
        loads = [(a, j, 0) for a, part in enumerate(rows.parts) for j in range(part.shape[1])]
        for a, term in enumerate(terms, len(rows.parts)):
            loads += [(a, j, term.deviations) for j in term.pairs[:, 2]]
        self._loads = np.array(loads, np.int64)
        self._pairs = np.ascontiguousarray(np.vstack([t.pairs[:, :2] for t in terms]), np.int64)
        self._shape, self._form = rows.shape, rows.form
        self._narrow = (
            isinstance(rows.form, Regression)
            and rows.shape[0] > COPY_UP_TO
            and rows.shape[1] <= normal_pass.COLUMNS_UP_TO
        )

    def triangle(self, at: Coefficients) -> Floats | None:
        """R for the columns of `at.derivative` and the misclosure; None if an M is singular."""
        if self._narrow:
            if (R := self._narrow_triangle(tuple(at.Z[0].tolist()))) is not None:
                return R
            self._narrow = False
        parts = self._run(at, np.empty((0, 0)))
        if not all(np.isfinite(part).all() for part in parts):
            return None
        return parts[0] if len(parts) == 1 else triangle_of(np.vstack(parts))

    def corrections(self, at: Coefficients) -> Floats:
        """The least corrections with which each row meets the conditions."""
        V = np.empty(self._shape)
        self._run(at, V)
        return V

    def _narrow_triangle(self, z: tuple[float, ...]) -> Floats | None:
        lengths = [array.shape[1] * (len(array) > 1) for array in self._arrays]
        loads = tuple((a, j, lengths[a], squared) for a, j, squared in self._loads.tolist())
        run = normal_pass.compile_pass(loads, tuple(map(tuple, self._pairs.tolist())))
        with Workers() as workers:
            parts = workers.map(
                lambda span: run(*span, self._arrays, z), spans(self._shape[0], _CHUNK)
            )
        R = normal_pass.triangle_of_sums(sum(parts[1:], parts[0]), len(z))
        return R if np.isfinite(R[-1, -1]) else None

    def _run(self, at: Coefficients, V: Floats) -> list[Floats]:
        Z, t, form = np.ascontiguousarray(at.Z), np.ascontiguousarray(at.t), self._form
        given = self._arrays, self._loads, self._pairs, Z, t, form.varying, int(form.shifted), V
        with Workers() as workers:
            return workers.map(
                lambda span: _pass(span[0], span[1], *given), spans(self._shape[0], _CHUNK)
            )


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
    shifted: int,
    V: Floats,
) -> Floats:
    """Fill V unless it is empty, and return the triangle."""
    (c, k), width = Z.shape, varying + shifted
    # The rows of the tile, after those of the table and of its covariances:
    one = len(loads)
    QZ = one + 1
    M = QZ + c * k
    plain = M + c * c
    T = plain + c  # the inverse of M's Cholesky factor L, which takes M's place
    w = T + c * c
    white = w + c
    multiplier = white + c
    out = multiplier + c
    end = out + c * width + 1
    tile, R = new_tile(end * LANES), np.zeros((c * width + 1, c * width + 1))
    fill(tile, 0, end, 0.0)
    may_cancel = c > 1
    for p in range(len(pairs)):
        may_cancel |= pairs[p, 0] != pairs[p, 1]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        _load(arrays, loads, first, count, tile)
        fill(tile, QZ, out, 0.0)
        for p in range(len(pairs)):
            a, b = pairs[p, 0], pairs[p, 1]
            for r in range(c):
                if Z[r, b] != 0.0:
                    add_scaled(tile, QZ + r * k + a, Z[r, b], k + p)
                if Z[r, a] != 0.0:
                    if a != b:
                        add_scaled(tile, QZ + r * k + b, Z[r, a], k + p)
                    elif may_cancel:
                        add_scaled(tile, plain + r, Z[r, a] * Z[r, a], k + p)
        for r in range(c):
            add_scaled(tile, w + r, t[r], one)
            for a in range(k):
                if Z[r, a] != 0.0:
                    add_scaled(tile, w + r, -Z[r, a], a)
                    for s in range(r + 1):
                        add_scaled(tile, M + r * c + s, Z[r, a], QZ + s * k + a)
        _invert_root(tile, c, M, T, plain, one, out)
        for r in range(c):
            for s in range(r + 1):
                add_product(tile, white + r, 1.0, T + r * c + s, w + s)
            for s in range(r + 1):
                add_product(tile, multiplier + s, 1.0, T + r * c + s, white + r)
        if len(V):
            fill(tile, 0, k, 0.0)
        for a in range(k if len(V) else varying):
            for r in range(c):
                add_product(tile, a, 1.0, QZ + r * k + a, multiplier + r)
        if len(V):
            for i in range(count):
                for a in range(k):
                    V[first + i, a] = tile[lane(a, i)]
            continue
        for r in range(c):
            for s in range(r + 1):
                for a in range(width):
                    source = a if a < varying else one
                    set_product(tile, out + s * width + a, 1.0, T + r * c + s, source)
            fill(tile, out + (r + 1) * width, end - 1, 0.0)
            set_scaled(tile, end - 1, 1.0, white + r)
            absorb(R, tile, out)
    return R


@inline
def _load(arrays: tuple[Floats, ...], loads: Indices, first: int, count: int, tile: Floats) -> None:
    """Fill the first rows of the tile, and after them a row that is 1 in the lanes in use."""
    if count < LANES:
        fill(tile, 0, len(loads) + 1, 0.0)
    for row in range(len(loads)):
        array, column = arrays[loads[row, 0]], np.uint64(loads[row, 1])
        if len(array) == 1:
            fill(tile, row, row + 1, array[0, column])
        else:
            for i in range(count):
                tile[lane(row, i)] = array[np.uint64(first + i), column]
        if loads[row, 2]:
            set_product(tile, row, 1.0, row, row)
    for i in range(count):
        tile[lane(len(loads), i)] = 1.0


@inline
def _invert_root(tile: Floats, c: int, M: int, T: int, plain: int, one: int, spare: int) -> None:
    """T = L⁻¹ for M = L Lᵀ, in each lane: NaN where M is singular, and 0 in a lane not in use."""
    for r in range(c):
        for s in range(r + 1):
            set_scaled(tile, spare, 1.0, M + r * c + s)
            for j in range(s):
                add_product(tile, spare, -1.0, M + r * c + j, M + s * c + j)
            if s < r:
                set_product(tile, M + r * c + s, 1.0, spare, T + s * c + s)
        for i in range(LANES):
            pivot, least = tile[lane(spare, i)], SINGULAR_UP_TO * tile[lane(plain + r, i)]
            inverse = 1.0 / np.sqrt(pivot) if pivot > least else np.nan
            tile[lane(T + r * c + r, i)] = inverse if tile[lane(one, i)] else 0.0
        for s in range(r):
            fill(tile, spare, spare + 1, 0.0)
            for j in range(s, r):
                add_product(tile, spare, 1.0, M + r * c + j, T + j * c + s)
            add_product(tile, T + r * c + s, -1.0, spare, T + r * c + r)
