"""Arithmetic on a *tile*: rows of `LANES` numbers in one flat array, with a lane for each point.

A tile stays in the first-level cache and each operation is a few vector instructions a row, so a
kernel that is built from them is fast for any number of unknowns without being compiled for each.
The vectors are spelled out, since LLVM cannot tell that the rows of one array do not overlap. It
splits them where the processor's are narrower.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cofactor.arrays import Floats
from cofactor.compiled.jit import inline

LANES = 128

_WIDTH, _UNROLLED = 8, 4
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
_FUSED = ("contract",)


class _Rows:
    """Emits loads and stores for the rows of a tile."""

    def __init__(self, context: Any, builder: Any, signature: Any, tile: Any) -> None:
        self._builder = builder
        data = context.make_array(signature.args[0])(context, builder, tile).data
        self._vectors = builder.bitcast(data, _VECTOR.as_pointer())

    def each(self, body: Callable[[int, Callable[[Any], Any]], None]) -> None:
        """Loop over a row. `body` gets its place in the unrolled loop, and a row's address."""
        builder, index = self._builder, ir.IntType(64)
        with cgutils.for_range(builder, index(LANES // _WIDTH // _UNROLLED)) as loop:
            for k in range(_UNROLLED):
                at = builder.add(builder.mul(loop.index, index(_UNROLLED)), index(k))

                def address(row: Any, at: Any = at) -> Any:
                    start = builder.mul(row, index(LANES // _WIDTH))
                    return builder.gep(self._vectors, [builder.add(start, at)])

                body(k, address)

    def spread(self, number: Any) -> Any:
        first = self._builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
        return self._builder.shuffle_vector(
            first, first, ir.VectorType(ir.IntType(32), _WIDTH)(None)
        )


def _operation(adds: bool, factors: int) -> Any:
    """tile[target] = or += number · tile[a] · tile[b], with the first `factors` of those rows."""

    @intrinsic
    def operation(_: Any, tile: Any, target: Any, number: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            rows = _Rows(context, builder, signature, arguments[0])
            first = rows.spread(arguments[2])

            def body(_: int, address: Callable[[Any], Any]) -> None:
                value, place = first, address(arguments[1])
                for row in arguments[3 : 3 + factors]:
                    value = builder.fmul(value, builder.load(address(row), align=8), flags=_FUSED)
                if adds:
                    value = builder.fadd(builder.load(place, align=8), value, flags=_FUSED)
                builder.store(value, place, align=8)

            rows.each(body)
            return context.get_dummy_value()

        return types.none(tile, types.int64, types.float64, types.int64, types.int64), generate

    return operation


_fill, _set_scaled, set_product = (_operation(False, factors) for factors in range(3))
_add_scaled, add_product = (_operation(True, factors) for factors in (1, 2))


@intrinsic
def inner(_: Any, tile: Any, a: Any, b: Any) -> Any:
    """The sum over the lanes of the product of two rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(_UNROLLED)]

        def body(k: int, address: Callable[[Any], Any]) -> None:
            both = (builder.load(address(row), align=8) for row in arguments[1:])
            product = builder.fmul(*both, flags=_FUSED)
            builder.store(builder.fadd(builder.load(sums[k]), product, flags=_FUSED), sums[k])

        _Rows(context, builder, signature, arguments[0]).each(body)
        terms = [builder.load(total) for total in sums]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        total, index = terms[0], ir.IntType(32)
        for half in 4, 2, 1:
            mask = ir.VectorType(index, _WIDTH)([k ^ half for k in range(_WIDTH)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, mask))
        return builder.extract_element(total, index(0))

    return types.float64(tile, types.int64, types.int64), generate


@inline
def new_tile(size: int) -> Floats:
    """Room that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(size + _WIDTH)
    return memory[-np.int64(memory.ctypes.data) % (8 * _WIDTH) // 8 :]


@inline
def lane(row: int, i: int) -> np.uint64:
    """Unsigned, which spares the test for an index from the end."""
    return np.uint64(row * LANES + i)


@inline
def fill(tile: Floats, first: int, stop: int, value: float) -> None:
    for row in range(first, stop):
        _fill(tile, row, value, 0, 0)


@inline
def set_scaled(tile: Floats, target: int, factor: float, source: int) -> None:
    _set_scaled(tile, target, factor, source, 0)


@inline
def add_scaled(tile: Floats, target: int, factor: float, source: int) -> None:
    _add_scaled(tile, target, factor, source, 0)


@inline
def absorb(R: Floats, tile: Floats, first: int) -> None:
    """Update the triangle R of a QR decomposition by `LANES` more rows, by Householder's method.

    Their columns are the tile's rows from `first` on, which are overwritten.
    """
    for j in range(len(R)):
        square = inner(tile, first + j, first + j)
        if square == 0.0:
            continue
        length = -np.copysign(np.sqrt(R[j, j] * R[j, j] + square), R[j, j])
        head, R[j, j] = R[j, j] - length, length
        scale = 1.0 / (length * head)
        for k in range(j + 1, len(R)):
            factor = (head * R[j, k] + inner(tile, first + j, first + k)) * scale
            R[j, k] += factor * head
            add_scaled(tile, first + k, factor, first + j)
