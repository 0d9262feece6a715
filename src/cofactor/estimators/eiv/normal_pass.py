"""The pass of `rowwise` for a long regression with few columns, compiled for its layout.

A row then stays in registers, which makes the pass as fast as memory can deliver it. It sums normal
equations, so it serves only while those are well conditioned.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import add_products, use_widest_vectors
from cofactor.compiled.jit import kernel
from cofactor.linalg.dense.packed import as_array, cholesky, inverse_root

COLUMNS_UP_TO = 9
SINGULAR_UP_TO = 1e-11  # a variance of the misclosure, over what uncorrelated terms would give

_PIVOT_FROM = 1e-3  # of a column's length; the cofactors then keep nine digits

# For each number that a row needs: its array, its column, the length of that array's rows (0 if
# there is one for all), and whether it is to be squared. The table's own columns come first.
Loads = tuple[tuple[int, int, int, int], ...]


@functools.cache
def compile_pass(loads: Loads, pairs: tuple[tuple[int, int], ...]) -> Callable[..., Floats]:
    """A kernel (start, stop, arrays, z) for the upper triangle of [Â w]ᵀ W [Â w]."""
    k = len(loads) - len(pairs)
    zeros, condition = (0.0,) * (k * (k + 1) // 2 + 1), _condition(loads, pairs)

    def narrow(start: int, stop: int, arrays: tuple[Floats, ...], z: tuple[float, ...]) -> Floats:
        use_widest_vectors()
        sums = zeros
        for i in range(start, stop):
            row, weight = condition(arrays, i, z)
            sums = add_products(sums, row, weight)
        return as_array(sums)[:-1]

    return kernel(narrow, variant=hashlib.sha256(repr((loads, pairs)).encode()).hexdigest()[:16])


@kernel
def triangle_of_sums(packed: Floats, size: int) -> Floats:
    """R with Rᵀ R as summed; NaN in its last entry if that would cost too many digits."""
    R, inverse = cholesky(packed, size - 1, 0.0), inverse_root(packed, size - 1)
    growth, left, at = 0.0, packed[-1], 0
    for i in range(size - 1):
        for j in range(i, size - 1):
            growth += packed[at] * inverse[i, j] ** 2
            R[j + 1, i] = 0.0
        left, at = left - R[i, -1] ** 2, at + size - i
    R[-1, -1] = np.sqrt(abs(left)) if growth * _PIVOT_FROM**2 < 1 else np.nan
    return R


def _condition(loads: Loads, pairs: tuple[tuple[int, int], ...]) -> Any:
    """Code for row i: the adjusted row of A with the misclosure after it, and the weight."""
    k = len(loads) - len(pairs)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, index = ir.DoubleType(), ir.IntType(64)
        times, plus = (
            functools.partial(f, flags=("contract",)) for f in (builder.fmul, builder.fadd)
        )

        def total(terms: list[Any]) -> Any:
            return functools.reduce(plus, terms) if terms else number(0.0)

        arrays, z = (cgutils.unpack_tuple(builder, arguments[j]) for j in (0, 2))
        values = []
        for array, column, length, squared in loads:
            data = context.make_array(signature.args[0].dtype)(context, builder, arrays[array]).data
            at = builder.add(
                builder.mul(arguments[1], index(length), flags=("nsw",)),
                index(column),
                flags=("nsw",),
            )
            value = builder.load(builder.gep(data, [at], inbounds=True))
            values.append(times(value, value) if squared else value)
        terms: list[list[Any]] = [[] for _ in range(k)]
        for (a, b), q in zip(pairs, values[k:], strict=True):
            for one, other in sorted({(a, b), (b, a)}):
                terms[one].append(times(q, z[other]))
        Qz = [total(sum_) for sum_ in terms]
        variance = total([times(z[a], Qz[a]) for a in range(k) if terms[a]])
        least = number(0.0)
        if any(a != b for a, b in pairs):
            own = [
                times(q, times(z[a], z[a]))
                for (a, b), q in zip(pairs, values[k:], strict=True)
                if a == b
            ]
            least = times(number(SINGULAR_UP_TO), total(own))
        regular = builder.fcmp_ordered(">", variance, least)
        weight = builder.select(regular, builder.fdiv(number(1.0), variance), number(np.nan))
        w = builder.fneg(total([times(values[a], z[a]) for a in range(k)]))
        multiplier = times(weight, w)
        row = [
            plus(values[a], times(Qz[a], multiplier)) if terms[a] else values[a]
            for a in range(k - 1)
        ]
        packed = context.make_tuple(builder, signature.return_type[0], [*row, w])
        return context.make_tuple(builder, signature.return_type, [packed, weight])

    @intrinsic
    def condition(_: Any, arrays: Any, i: Any, z: Any) -> Any:
        return types.Tuple([z, types.float64])(arrays, types.int64, z), generate

    return condition
