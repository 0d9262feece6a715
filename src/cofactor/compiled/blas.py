"""SciPy's BLAS and LAPACK for compiled code, on column-major blocks inside flat arrays.

Each matrix is given as the array that starts with its first entry, and its leading dimension `ld`.
The functions are bound by name, not by address, so kernels that use them can be cached.
"""

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import address, reference
from cofactor.compiled.jit import routine

# The one-letter options of BLAS.
_LEFT = np.uint8(ord("L"))
_RIGHT = np.uint8(ord("R"))
_LOWER = np.uint8(ord("L"))
_PLAIN = np.uint8(ord("N"))
_TRANSPOSED = np.uint8(ord("T"))
_UNIT = np.uint8(ord("U"))


def _bind(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """A Fortran subroutine of SciPy's "blas" or "lapack" that takes so many pointers."""
    symbol = f"cofactor_{name}"
    location = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, location)
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_dgemm = _bind("blas", "dgemm", 13)
_dsymm = _bind("blas", "dsymm", 12)
_dtrmm = _bind("blas", "dtrmm", 11)
_dtrtri = _bind("lapack", "dtrtri", 6)

# fmt: off


@routine
def invert_unit_lower(n: int, L: Floats, ld: int) -> None:
    """L := L⁻¹ for a unit lower triangle of order n."""
    _dtrtri(reference(_LOWER), reference(_UNIT), reference(np.int32(n)),
            address(L), reference(np.int32(ld)), reference(np.int32(0)))


@routine
def times_unit_lower(m: int, n: int, B: Floats, L: Floats, ld: int) -> None:
    """B := B L for B of m×n and a unit lower triangle L."""
    _dtrmm(reference(_RIGHT), reference(_LOWER), reference(_PLAIN), reference(_UNIT),
           reference(np.int32(m)), reference(np.int32(n)), reference(1.0),
           address(L), reference(np.int32(ld)), address(B), reference(np.int32(ld)))


@routine
def unit_lower_transposed_times(n: int, L: Floats, B: Floats, ld: int) -> None:
    """B := Lᵀ B for a unit lower triangle L and a square B, both of order n."""
    _dtrmm(reference(_LEFT), reference(_LOWER), reference(_TRANSPOSED), reference(_UNIT),
           reference(np.int32(n)), reference(np.int32(n)), reference(1.0),
           address(L), reference(np.int32(ld)), address(B), reference(np.int32(ld)))


@routine
def minus_symmetric_times(m: int, n: int, S: Floats, B: Floats, C: Floats, ld: int) -> None:
    """C := −S B for B of m×n. S has the leading dimension m, and its lower half is read."""
    _dsymm(reference(_LEFT), reference(_LOWER), reference(np.int32(m)), reference(np.int32(n)),
           reference(-1.0), address(S), reference(np.int32(m)),
           address(B), reference(np.int32(ld)),
           reference(0.0), address(C), reference(np.int32(ld)))


@routine
def subtract_inner(m: int, n: int, k: int, A: Floats, B: Floats, C: Floats, ld: int) -> None:
    """C := C − Aᵀ B for A of k×m and B of k×n."""
    _dgemm(reference(_TRANSPOSED), reference(_PLAIN),
           reference(np.int32(m)), reference(np.int32(n)), reference(np.int32(k)),
           reference(-1.0), address(A), reference(np.int32(ld)),
           address(B), reference(np.int32(ld)),
           reference(1.0), address(C), reference(np.int32(ld)))
