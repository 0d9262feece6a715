"""A faster pass for a long regression with few columns, which sums normal equations.

The general pass in `rowwise` folds the rows into the triangle R of a QR decomposition. This one
sums N = [Â w]ᵀ W [Â w] instead, and takes R as its Cholesky factor. Here Â is the adjusted design
matrix, w the misclosures, and W their diagonal weight matrix. The kernel is compiled for the layout
of the table and its errors. So a row stays in registers, and the pass is about as fast as memory
can deliver the rows.

Normal equations square the condition number, which QR does not. So the result is guarded:
`triangle_of_sums` bounds the condition number from the factor, and marks R as unusable if it would
keep fewer than about nine digits. A misclosure without variance makes the sums NaN, which has the
same effect. `rowwise.RowPass` then repeats the pass by QR, and keeps to QR from there on.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import add_products, use_widest_vectors
from cofactor.compiled.jit import kernel
from cofactor.linalg.dense.packed import as_array, cholesky, inverse_root

# The pass serves tables of more rows than this. Each layout has to be compiled once, which takes
# far longer than a pass by QR over so many rows, so a shorter table has little to gain.
ROWS_ABOVE = 50_000

# And of up to so many columns. The k (k + 1) / 2 sums are 45 for nine columns, which is already
# more than a processor has vector registers, and the code to compile grows with their number.
COLUMNS_UP_TO = 9

# The variance of a misclosure counts as zero up to this share of what it would be without
# correlations. Cancellation has then taken eleven of its sixteen digits. Both passes give up there,
# and leave the rows to the general model, which can meet exact conditions.
SINGULAR_UP_TO = 1e-11

# The limit on the sum of the variance inflation factors Nᵢᵢ (N⁻¹)ᵢᵢ. That sum is the condition
# number of the equilibrated N, to within a factor of its order. So about six or seven digits are
# lost at the limit, and the cofactors keep nine.
_INFLATION_BELOW = 1e6


class Load(NamedTuple):
    """Where a pass finds one of the numbers that it needs for each row.

    Attributes
    ----------
    array : which of the pass's arrays holds it
    column : its column in that array
    stride : the length of that array's rows, or 0 if it has one row for all
    squared : 1 for a standard deviation, which is squared when it is loaded, and otherwise 0
    """

    array: int
    column: int
    stride: int
    squared: int


# The two columns of the table that each covariance links. The loads list the k entries of a row of
# the table first, and then a covariance for each pair.
Pairs: TypeAlias = tuple[tuple[int, int], ...]


@functools.cache
def compile_pass(loads: tuple[Load, ...], pairs: Pairs) -> Callable[..., Floats]:
    """The kernel that sums the normal equations for this layout of a table with k columns."""
    k = len(loads) - len(pairs)
    zeros = (0.0,) * (k * (k + 1) // 2 + 1)
    linearise_row = _row_linearisation(loads, pairs)

    def sum_rows(start: int, stop: int, arrays: tuple[Floats, ...], z: tuple[float, ...]) -> Floats:
        """The upper triangle of [Â w]ᵀ W [Â w] over some rows, packed row by row, at z = (x, −1).

        `arrays` are the contiguous matrices to which the loads refer.
        """
        use_widest_vectors()
        sums = zeros
        for i in range(start, stop):
            row, weight = linearise_row(arrays, i, z)
            sums = add_products(sums, row, weight)
        return as_array(sums)[:-1]  # without the sum of the weights

    layout = repr((loads, pairs)).encode()
    return kernel(sum_rows, variant=hashlib.sha256(layout).hexdigest()[:16])


@kernel
def triangle_of_sums(packed: Floats, size: int) -> Floats:
    """The upper triangle R (size, size) for which Rᵀ R = [[N, b], [bᵀ, Ω]].

    `packed` is the upper triangle of that matrix, row by row. The last entry of R is
    √(Ω − bᵀ N⁻¹ b), or NaN if N is too ill-conditioned for R to be trusted.
    """
    u = size - 1
    R = cholesky(packed, u, 0.0)
    F = inverse_root(packed, u)  # N⁻¹ = F Fᵀ
    inflation = 0.0
    reduced_omega = packed[len(packed) - 1]
    diagonal = 0  # the place of Nᵢᵢ in `packed`
    for i in range(u):
        for j in range(i, u):
            inflation += packed[diagonal] * F[i, j] ** 2
            R[j + 1, i] = 0.0
        reduced_omega -= R[i, u] ** 2
        diagonal += size - i
    # For an exact fit, rounding may leave the difference just below zero.
    R[u, u] = np.sqrt(abs(reduced_omega)) if inflation < _INFLATION_BELOW else np.nan
    return R


def _row_linearisation(loads: tuple[Load, ...], pairs: Pairs) -> Callable[..., Any]:
    """A compiled function for one row, with all loops over its columns written out."""
    k = len(loads) - len(pairs)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        """Emit the code of `linearise_row`."""
        packed_arrays, i, packed_z = arguments
        array_type = context.make_array(signature.args[0].dtype)
        pointers = [
            array_type(context, builder, array).data
            for array in cgutils.unpack_tuple(builder, packed_arrays)
        ]
        emit = _RowEmitter(builder, pairs, cgutils.unpack_tuple(builder, packed_z))
        values = [emit.load(pointers[load.array], i, load) for load in loads]
        row, weight = emit.linearisation(values[:k], values[k:])
        row_type, _ = signature.return_type
        packed_row = context.make_tuple(builder, row_type, row)
        return context.make_tuple(builder, signature.return_type, [packed_row, weight])

    @intrinsic
    def linearise_row(_: Any, arrays: Any, i: Any, z: Any) -> Any:
        """Row i of [Â w] as a tuple, and its weight; see `_RowEmitter.linearisation`."""
        return types.Tuple([z, types.float64])(arrays, types.int64, z), generate

    return linearise_row


_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(64)


class _RowEmitter:
    """Emits the LLVM instructions for the condition zᵀ p = 0 on one row p with the covariance Q."""

    def __init__(self, builder: ir.IRBuilder, pairs: Pairs, z: list[ir.Value]) -> None:
        self._builder = builder
        self._pairs = pairs
        self._z = z

    def load(self, pointer: ir.Value, i: ir.Value, load: Load) -> ir.Value:
        """One number for row i, from the array that starts at `pointer`."""
        builder = self._builder
        row_start = builder.mul(i, _INDEX(load.stride), flags=("nsw",))
        offset = builder.add(row_start, _INDEX(load.column), flags=("nsw",))
        value = builder.load(builder.gep(pointer, [offset], inbounds=True))
        return self._times(value, value) if load.squared else value

    def linearisation(
        self, p: list[ir.Value], covariances: list[ir.Value]
    ) -> tuple[list[ir.Value], ir.Value]:
        """The row of [Â w], and its weight.

        The misclosure is w = −zᵀ p, its weight is 1 / (zᵀ Q z), and the adjusted row is
        p + Q z · weight · w. The misclosure takes the place of the adjusted l.
        """
        z = self._z
        Qz = self._Q_times_z(covariances)
        variance = self._sum([self._times(z[a], Qz[a]) for a in Qz])
        weight = self._weight(variance, covariances)
        w = self._builder.fneg(self._sum([self._times(p[a], z[a]) for a in range(len(p))]))
        multiplier = self._times(weight, w)
        adjusted = [
            self._plus(p[a], self._times(Qz[a], multiplier)) if a in Qz else p[a]
            for a in range(len(p) - 1)
        ]
        return [*adjusted, w], weight

    def _Q_times_z(self, covariances: list[ir.Value]) -> dict[int, ir.Value]:
        """The entries of Q z by column, without those of the exact columns."""
        terms: list[list[ir.Value]] = [[] for _ in self._z]
        for (a, b), q in zip(self._pairs, covariances, strict=True):
            terms[a].append(self._times(q, self._z[b]))
            if a != b:
                terms[b].append(self._times(q, self._z[a]))
        return {a: self._sum(summands) for a, summands in enumerate(terms) if summands}

    def _weight(self, variance: ir.Value, covariances: list[ir.Value]) -> ir.Value:
        """The reciprocal of the variance, or NaN if that counts as zero."""
        builder = self._builder
        least = _DOUBLE(0.0)
        if any(a != b for a, b in self._pairs):  # without correlations, nothing can cancel
            uncorrelated = [
                self._times(q, self._times(self._z[a], self._z[a]))
                for (a, b), q in zip(self._pairs, covariances, strict=True)
                if a == b
            ]
            least = self._times(_DOUBLE(SINGULAR_UP_TO), self._sum(uncorrelated))
        regular = builder.fcmp_ordered(">", variance, least)
        return builder.select(regular, builder.fdiv(_DOUBLE(1.0), variance), _DOUBLE(np.nan))

    def _times(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._builder.fmul(a, b, flags=("contract",))

    def _plus(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._builder.fadd(a, b, flags=("contract",))

    def _sum(self, terms: list[ir.Value]) -> ir.Value:
        return functools.reduce(self._plus, terms) if terms else _DOUBLE(0.0)
