"""The few operations that Numba's Python cannot express, written as LLVM instructions.

Compiled code calls an intrinsic like a function, without its first parameter. The body runs at
compile time and receives the *types* of the arguments. It returns the signature, and a function
`generate` that receives their values and emits the instructions.

Two of LLVM's flags occur. "contract" lets a product and a sum become one fused multiply-add, and
"reassoc" lets a sum be reordered.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Makes a constant an ordinary integer. Numba would compile a kernel again for each literal one.
variable: Any = np.int64

_FUSED = ("contract",)
_REORDERED = ("contract", "reassoc")
_INT32 = ir.IntType(32)


# Sums that can be vectorised


@intrinsic
def add_products(_: Any, sums: Any, row: Any, weight: Any) -> Any:
    """The tuple `sums` plus `weight * row[i] * row[j]` for all i ≤ j, and last plus `weight`.

    That is the layout of `linalg.dense.packed`. The sums stay in registers for any length of `row`.
    These additions, and no others, may be reordered, which lets LLVM vectorise the loop around
    them.
    """
    if len(sums) != len(row) * (len(row) + 1) // 2 + 1:
        return None  # Numba reports that no signature matches

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, row, weight = arguments
        totals = cgutils.unpack_tuple(builder, sums)
        values = cgutils.unpack_tuple(builder, row)
        terms = []
        for i, value in enumerate(values):
            weighted = builder.fmul(weight, value)
            terms += [builder.fmul(weighted, other, flags=_FUSED) for other in values[i:]]
        terms.append(weight)
        updated = [
            builder.fadd(total, term, flags=_REORDERED)
            for total, term in zip(totals, terms, strict=True)
        ]
        return context.make_tuple(builder, signature.return_type, updated)

    return sums(sums, row, types.float64), generate


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """`total + a * b`, for a sum that may be reordered."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, a, b = arguments
        return builder.fadd(total, builder.fmul(a, b, flags=_FUSED), flags=_REORDERED)

    return types.float64(types.float64, types.float64, types.float64), generate


# Arithmetic on numbers and tuples


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` with a single rounding."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def replace_last(_: Any, row: Any, value: Any) -> Any:
    """The tuple `row` with `value` as its last entry."""
    last = len(row) - 1

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, value = arguments
        return builder.insert_value(row, value, last)

    return row(row, types.float64), generate


@intrinsic
def combined(_: Any, row: Any, factor: Any, other: Any) -> Any:
    """`row + factor * other`, for two tuples of the same length."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, factor, other = arguments
        first = cgutils.unpack_tuple(builder, row)
        second = cgutils.unpack_tuple(builder, other)
        sums = [
            builder.fadd(a, builder.fmul(factor, b)) for a, b in zip(first, second, strict=True)
        ]
        return context.make_tuple(builder, signature.return_type, sums)

    return row(row, types.float64, row), generate


# Access to memory


def _data_pointer(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Emit the address of an array's first entry."""
    return context.make_array(array_type)(context, builder, array).data


def _entry_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Emit the address of an entry that lies within a contiguous array."""
    return builder.gep(_data_pointer(context, builder, array_type, array), [index], inbounds=True)


@intrinsic
def peek(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, for a contiguous array and an index that is not negative.

    Ordinary indexing tests for a negative index, which can keep a loop from being vectorised.
    """
    array_type = array

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index = arguments
        return builder.load(_entry_pointer(context, builder, array_type, array, index))

    return array.dtype(array, types.int64), generate


@intrinsic
def poke(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] = value`, on the same terms as `peek`."""
    array_type = array

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index, value = arguments
        builder.store(value, _entry_pointer(context, builder, array_type, array, index))
        return context.get_dummy_value()

    return types.none(array, types.int64, array.dtype), generate


@intrinsic
def read_only(_: Any, array: Any) -> Any:
    """The same array with the type that `arrays.flat` gives, so no kernel is compiled again."""
    frozen = array.copy(readonly=True)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, frozen, arguments[0])
        return arguments[0]

    return frozen(array), generate


@intrinsic
def unowned(_: Any, array: Any) -> Any:
    """The same array without a count of its references, which is atomic and slows small calls.

    The original must outlive it: as a kernel's argument or answer, or by being used again later.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(signature.return_type)(context, builder, arguments[0])
        view.meminfo = cgutils.get_null_value(view.meminfo.type)
        return view._getvalue()

    return array(array), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line that holds this entry, which may lie past the array's end."""
    array_type = array

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index = arguments
        entry = builder.gep(_data_pointer(context, builder, array_type, array), [index])
        pointer = builder.bitcast(entry, cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], prototype)
        for_reading = _INT32(0)
        second_level = _INT32(2)
        data_cache = _INT32(1)
        builder.call(function, [pointer, for_reading, second_level, data_cache])
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


@intrinsic(prefer_literal=True)
def transpose_eight(
    _: Any, source: Any, start: Any, width: Any, target: Any, first: Any, stride: Any
) -> Any:
    """Transpose eight records of `width` doubles, a constant odd number, into rows of eight.

        target[first + k * stride + i] = source[start + i * width + k]    for i < 8, k < width

    LLVM would gather each field k from memory, far more slowly. Here the records are loaded as
    `width` vectors of eight. Lane m of vector j holds the field (8 j + m) mod `width`. So field k
    is in lane m of vector (k − m) s mod `width`, where s is the inverse of 8 modulo `width`.
    Rotating lane m through the vectors by m s, a bit of m at a time, collects the field in vector
    k s. A last shuffle puts it in the order of the records.
    """
    source_type, target_type = source, target

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, start, _, target, first, stride = arguments
        fields = width.literal_value
        s = pow(8, -1, fields)
        integer = start.type
        lanes = ir.VectorType(_INT32, 8)

        def vector_at(array_type: Any, array: Any, index: Any) -> Any:
            entry = _entry_pointer(context, builder, array_type, array, index)
            return builder.bitcast(entry, ir.VectorType(ir.DoubleType(), 8).as_pointer())

        vectors = []
        for j in range(fields):
            index = builder.add(start, integer(8 * j))
            vectors.append(builder.load(vector_at(source_type, source, index), align=8))
        for bit in 1, 2, 4:
            # The lanes from 8 on are those of a shuffle's second operand.
            blend = lanes([m + 8 if m & bit else m for m in range(8)])
            vectors = [
                builder.shuffle_vector(vector, vectors[(j - s * bit) % fields], blend)
                for j, vector in enumerate(vectors)
            ]
        for k in range(fields):
            field = vectors[k * s % fields]
            by_record = lanes([(fields * i + k) % 8 for i in range(8)])
            row = vector_at(
                target_type, target, builder.add(first, builder.mul(stride, integer(k)))
            )
            builder.store(builder.shuffle_vector(field, field, by_record), row, align=8)
        return context.get_dummy_value()

    return types.none(source, types.int64, width, target, types.int64, types.int64), generate


# Arguments for Fortran


@intrinsic
def reference(_: Any, value: Any) -> Any:
    """The address of a copy of `value` on the stack, as Fortran takes its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)

    return types.voidptr(value), generate


@intrinsic
def address(_: Any, array: Any) -> Any:
    """The address of the first entry of `array`."""
    array_type = array

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (array,) = arguments
        data = _data_pointer(context, builder, array_type, array)
        return builder.bitcast(data, cgutils.voidptr_t)

    return types.voidptr(array), generate


# Hints to the optimiser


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
