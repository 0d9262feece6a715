"""SIMD arithmetic on a *tile*: rows of `LANES` numbers in one flat array, a lane for each point.

Row r of a tile is `tile[r * LANES : (r + 1) * LANES]`. Below, it is written tile[r].

A tile stays in the first-level cache and each operation is a few vector instructions a row, so a
kernel that is built from them is fast for any number of unknowns without being compiled for each.
The vectors are spelled out, since LLVM cannot tell that the rows of one array do not overlap. It
splits them where the processor's are narrower.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline

LANES = 128  # A row takes 1 KiB, so some thirty rows fit in a first-level cache.

_WIDTH = 8  # doubles in the widest vector, of 512 bits, and in a cache line
_UNROLLED = 4  # vectors in one turn of a loop, whose independent sums hide an addition's latency
_DOUBLE_BYTES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_SHUFFLE_MASK = ir.VectorType(_INT32, _WIDTH)
_FUSED = ("contract",)


class _Rows:
    """Emits the loop along the rows of a tile, and the loads and stores in it."""

    def __init__(self, context: Any, builder: Any, tile_type: Any, tile: Any) -> None:
        self._builder = builder
        data = context.make_array(tile_type)(context, builder, tile).data
        self._vectors = builder.bitcast(data, _VECTOR.as_pointer())

    def positions(self) -> Iterator[Any]:
        """Open the loop, yield a vector's position in its row `_UNROLLED` times, and close it."""
        builder = self._builder
        with cgutils.for_range(builder, _INT64(LANES // _WIDTH // _UNROLLED)) as loop:
            for k in range(_UNROLLED):
                yield builder.add(builder.mul(loop.index, _INT64(_UNROLLED)), _INT64(k))

    def load(self, row: Any, position: Any) -> Any:
        return self._builder.load(self._address(row, position), align=_DOUBLE_BYTES)

    def store(self, vector: Any, row: Any, position: Any) -> None:
        self._builder.store(vector, self._address(row, position), align=_DOUBLE_BYTES)

    def _address(self, row: Any, position: Any) -> Any:
        start = self._builder.mul(row, _INT64(LANES // _WIDTH))
        return self._builder.gep(self._vectors, [self._builder.add(start, position)])


def _broadcast(builder: Any, number: Any) -> Any:
    """Emit a vector with `number` in each lane."""
    first = builder.insert_element(_VECTOR(None), number, _INT32(0))
    return builder.shuffle_vector(first, first, _SHUFFLE_MASK(None))


def _horizontal_sum(builder: Any, vectors: list[Any]) -> Any:
    """Emit the sum of all lanes of these vectors, in pairs."""
    while len(vectors) > 1:
        first, second, *rest = vectors
        vectors = [*rest, builder.fadd(first, second)]
    (total,) = vectors
    for distance in _WIDTH // 2, _WIDTH // 4, _WIDTH // 8:
        partners = _SHUFFLE_MASK([k ^ distance for k in range(_WIDTH)])
        total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
    return builder.extract_element(total, _INT32(0))


def _row_operation(*, accumulate: bool, factors: int) -> Any:
    """An intrinsic that multiplies a number by none, one or two rows, as `factors` says."""

    @intrinsic
    def operation(_: Any, tile: Any, target: Any, number: Any, a: Any, b: Any) -> Any:
        """Set or increase tile[target] by number · tile[a] · tile[b], less the unused factors."""
        tile_type = tile

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            tile, target, number, *sources = arguments
            rows = _Rows(context, builder, tile_type, tile)
            numbers = _broadcast(builder, number)
            for position in rows.positions():
                value = numbers
                for source in sources[:factors]:
                    value = builder.fmul(value, rows.load(source, position), flags=_FUSED)
                if accumulate:
                    value = builder.fadd(rows.load(target, position), value, flags=_FUSED)
                rows.store(value, target, position)
            return context.get_dummy_value()

        return types.none(tile, types.int64, types.float64, types.int64, types.int64), generate

    return operation


# Each is called with (tile, target, number, a, b).
set_product = _row_operation(accumulate=False, factors=2)
add_product = _row_operation(accumulate=True, factors=2)
_set_scaled = _row_operation(accumulate=False, factors=1)
_add_scaled = _row_operation(accumulate=True, factors=1)
_fill = _row_operation(accumulate=False, factors=0)


@intrinsic
def inner(_: Any, tile: Any, a: Any, b: Any) -> Any:
    """The inner product of tile[a] and tile[b]."""
    tile_type = tile

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, a, b = arguments
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(_UNROLLED)]
        rows = _Rows(context, builder, tile_type, tile)
        for k, position in enumerate(rows.positions()):
            product = builder.fmul(rows.load(a, position), rows.load(b, position), flags=_FUSED)
            builder.store(builder.fadd(builder.load(sums[k]), product, flags=_FUSED), sums[k])
        return _horizontal_sum(builder, [builder.load(total) for total in sums])

    return types.float64(tile, types.int64, types.int64), generate


@inline
def new_tile(size: int) -> Floats:
    """Room for at least `size` doubles that starts on a cache line, so no vector straddles two."""
    memory = np.empty(size + _WIDTH)
    bytes_to_next_line = -np.int64(memory.ctypes.data) % (_DOUBLE_BYTES * _WIDTH)
    return memory[bytes_to_next_line // _DOUBLE_BYTES :]


@inline
def lane(row: int, i: int) -> np.uint64:
    """The index of lane i of a row. It is unsigned, which spares the test for a negative one."""
    return np.uint64(row * LANES + i)


@inline
def fill(tile: Floats, first: int, stop: int, value: float) -> None:
    """Set the rows from `first` up to `stop` to `value`."""
    for row in range(first, stop):
        _fill(tile, row, value, 0, 0)


@inline
def set_scaled(tile: Floats, target: int, factor: float, source: int) -> None:
    """tile[target] = factor · tile[source]."""
    _set_scaled(tile, target, factor, source, 0)


@inline
def add_scaled(tile: Floats, target: int, factor: float, source: int) -> None:
    """tile[target] += factor · tile[source]."""
    _add_scaled(tile, target, factor, source, 0)


@inline
def qr_update(R: Floats, tile: Floats, first: int) -> None:
    """Update the square triangle R of a QR decomposition by `LANES` more rows X.

    Column j of X is tile[first + j], and is overwritten. For each j, a Householder (1958)
    reflection I + h hᵀ / (ρ h₀) turns the column (R_jj, X_j) into (ρ, 0). Here h = (R_jj − ρ, X_j),
    and ρ is the column's length, with the sign that avoids cancellation in h₀.
    """
    for j in range(len(R)):
        square = inner(tile, first + j, first + j)
        if square == 0.0:
            continue
        rho = -np.copysign(np.sqrt(R[j, j] * R[j, j] + square), R[j, j])
        h0 = R[j, j] - rho
        R[j, j] = rho
        scale = 1.0 / (rho * h0)
        for k in range(j + 1, len(R)):
            factor = (h0 * R[j, k] + inner(tile, first + j, first + k)) * scale
            R[j, k] += factor * h0
            add_scaled(tile, first + k, factor, first + j)
