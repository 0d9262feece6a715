"""Vectors and matrices of two or three dimensions for kernels, as tuples that stay in registers.

In the plane the third entries are zero, so one compiled kernel serves both.
"""

from typing import TypeAlias

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined, peek, poke
from cofactor.compiled.jit import inline

Triple: TypeAlias = tuple[float, float, float]
Rows: TypeAlias = tuple[Triple, Triple, Triple]

ZERO = 0.0, 0.0, 0.0


@inline
def vector_at(array: Floats, first: int, d: int) -> Triple:
    """The d entries of a flattened array from the `first` on."""
    return peek(array, first), peek(array, first + 1), peek(array, first + 2) if d == 3 else 0.0


@inline
def matrix_at(array: Floats, first: int, d: int) -> Rows:
    """Likewise its d rows."""
    last = vector_at(array, first + 2 * d, d) if d == 3 else ZERO
    return vector_at(array, first, d), vector_at(array, first + d, d), last


@inline
def put(columns: Floats, column: int, point: int, d: int, v: Triple) -> None:
    """Write a point's d entries into one of the `columns`, which are stored as rows."""
    first = column * columns.shape[1] + point * d
    poke(columns, first, v[0])
    poke(columns, first + 1, v[1])
    if d == 3:
        poke(columns, first + 2, v[2])


@inline
def dot(a: Triple, b: Triple) -> float:
    """The scalar product a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Triple, b: Triple) -> Triple:
    """The vector product a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def times(M: Rows, v: Triple) -> Triple:
    """M v."""
    return dot(M[0], v), dot(M[1], v), dot(M[2], v)


@inline
def transposed_times(M: Rows, v: Triple) -> Triple:
    """Mᵀ v."""
    return combined(combined(combined(ZERO, v[0], M[0]), v[1], M[1]), v[2], M[2])
