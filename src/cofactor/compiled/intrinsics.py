"""The few operations that Numba's Python cannot spell."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def add_products(_: Any, sums: Any, row: Any, weight: Any) -> Any:
    """Add `weight * row[i] * row[j]` for all i <= j, and last `weight`, to the tuple `sums`.

    The sums stay in registers for any length of `row`. These additions, and no others, may be
    reordered, which is what lets LLVM vectorise the loop around them.
    """
    if len(sums) != len(row) * (len(row) + 1) // 2 + 1:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, values = (cgutils.unpack_tuple(builder, packed) for packed in arguments[:2])
        terms = []
        for i, value in enumerate(values):
            weighted = builder.fmul(arguments[2], value)
            terms += [builder.fmul(weighted, other, flags=("contract",)) for other in values[i:]]
        new = [
            builder.fadd(total, term, flags=("contract", "reassoc"))
            for total, term in zip(old, [*terms, arguments[2]], strict=True)
        ]
        return context.make_tuple(builder, signature.return_type, new)

    return sums(sums, row, types.float64), generate


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """`total + a * b`, for a sum that may be reordered."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        term = builder.fmul(*arguments[1:], flags=("contract",))
        return builder.fadd(arguments[0], term, flags=("contract", "reassoc"))

    return types.float64(types.float64, types.float64, types.float64), generate


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index], True)


@intrinsic
def peek(_: Any, array: Any, index: Any) -> Any:
    """An entry of a contiguous array, with none of the care for negative indices that keeps a loop
    from being vectorised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_entry(context, builder, array, *arguments))

    return array.dtype(array, types.int64), generate


@intrinsic
def poke(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The same, for writing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _entry(context, builder, array, *arguments[:2]))
        return context.get_dummy_value()

    return types.none(array, types.int64, array.dtype), generate


@intrinsic(prefer_literal=True)
def transpose_eight(
    _: Any, source: Any, at: Any, width: Any, target: Any, to: Any, gap: Any
) -> Any:
    """Spread eight records of a constant odd `width` over as many rows of `target`, `gap` apart.

    Read as vectors of eight, the records have each field once in every lane. Three rounds of blends
    bring a field into one vector, and a shuffle sorts it. LLVM would gather it, far more slowly.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count, lanes = width.literal_value, ir.VectorType(ir.IntType(32), 8)
        pointer, step = ir.VectorType(ir.DoubleType(), 8).as_pointer(), pow(8, -1, count)

        def vector(kind: Any, array: Any, start: Any, offset: Any) -> Any:
            place = _entry(context, builder, kind, array, builder.add(start, offset))
            return builder.bitcast(place, pointer)

        index = arguments[1].type
        parts = [
            builder.load(vector(source, arguments[0], arguments[1], index(8 * j)), align=8)
            for j in range(count)
        ]
        for bit in 1, 2, 4:
            mask = lanes([lane + 8 * bool(lane & bit) for lane in range(8)])
            parts = [
                builder.shuffle_vector(part, parts[(j - step * bit) % count], mask)
                for j, part in enumerate(parts)
            ]
        for k in range(count):
            part, order = parts[k * step % count], [(count * i + k) % 8 for i in range(8)]
            place = vector(target, arguments[3], arguments[4], builder.mul(arguments[5], index(k)))
            builder.store(builder.shuffle_vector(part, part, lanes(order)), place, align=8)
        return context.get_dummy_value()

    return types.none(source, types.int64, width, target, types.int64, types.int64), generate


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` with a single rounding."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def reference(_: Any, value: Any) -> Any:
    """The address of a copy of `value` on the stack, as Fortran takes its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(value), generate


@intrinsic
def address(_: Any, array: Any) -> Any:
    """The address of the first entry of `array`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.bitcast(data, cgutils.voidptr_t)

    return types.voidptr(array), generate


@intrinsic
def replace_last(_: Any, row: Any, value: Any) -> Any:
    """The tuple `row` with another last entry."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.insert_value(arguments[0], arguments[1], len(row) - 1)

    return row(row, types.float64), generate


@intrinsic
def combined(_: Any, row: Any, factor: Any, other: Any) -> Any:
    """`row + factor * other`, for tuples of any one length."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (cgutils.unpack_tuple(builder, packed) for packed in arguments[::2])
        terms = (builder.fmul(arguments[1], value) for value in second)
        return context.make_tuple(
            builder, signature.return_type, list(map(builder.fadd, first, terms))
        )

    return row(row, types.float64, row), generate


@intrinsic
def use_widest_vectors(_: Any) -> Any:
    """Let the loops of the calling function use 512-bit vectors, which LLVM avoids on Intel's CPUs.

    The function is kept out of line, or it would take on the preference of its caller.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        attributes = builder.function.attributes
        attributes.add("noinline")
        # llvmlite's `add` refuses attributes that have a value.
        set.add(attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def keep_loops_plain(_: Any) -> Any:
    """Neither unroll nor vectorise the calling function, whose loops are too short to gain.

    That also spares most of the time that LLVM would take over it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the line of the cache that holds this entry, which may lie past the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        place = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [place, number(0), number(2), number(1)])  # read, L2, data
        return context.get_dummy_value()

    return types.none(array, types.int64), generate
