"""Vectors of three numbers as tuples, which kernels keep in registers."""

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import peek, poke
from cofactor.compiled.jit import inline
from cofactor.linalg.dense.triples import dot

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]  # by rows


@inline
def row(array: Floats, i: int) -> Vector:
    """Row i of a contiguous array (n, 3)."""
    return peek(array, 3 * i), peek(array, 3 * i + 1), peek(array, 3 * i + 2)


@inline
def put_row(array: Floats, i: int, a: Vector) -> None:
    """Write row i of a contiguous array (n, 3)."""
    poke(array, 3 * i, a[0])
    poke(array, 3 * i + 1, a[1])
    poke(array, 3 * i + 2, a[2])


@inline
def plus(a: Vector, b: Vector) -> Vector:
    """a + b."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    """a − b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def lower(a: Vector, b: Vector) -> Vector:
    """The lesser of each two entries."""
    return min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])


@inline
def higher(a: Vector, b: Vector) -> Vector:
    """The greater of each two entries."""
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2])


@inline
def times(factor: float, a: Vector) -> Vector:
    """factor · a."""
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def squared_distance(a: Vector, b: Vector) -> float:
    """|a − b|²."""
    difference = minus(a, b)
    return dot(difference, difference)


@inline
def product(rows: Matrix, a: Vector) -> Vector:
    """M a, for the matrix M with these rows."""
    return dot(rows[0], a), dot(rows[1], a), dot(rows[2], a)
