"""The arrays of CHOLMOD's factor without a copy, which scikit-sparse does not offer.

This leans on the layout of that package's `Factor`, so it serves only the version that was tried.
"""

import ctypes
import functools
import importlib.metadata
import sys
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cofactor.linalg.sparse.ldl import LDL

_TRIED = "0.4.16"


class _Head(ctypes.Structure):
    """The first members of the C structure `cholmod_factor`, with its own names."""

    _fields_ = (
        ("n", ctypes.c_size_t),
        ("minor", ctypes.c_size_t),
        ("Perm", ctypes.c_void_p),
        ("ColCount", ctypes.c_void_p),
        ("IPerm", ctypes.c_void_p),
        ("nzmax", ctypes.c_size_t),
        ("p", ctypes.c_void_p),
        ("i", ctypes.c_void_p),
        ("x", ctypes.c_void_p),
        ("z", ctypes.c_void_p),
        ("nz", ctypes.c_void_p),
    )


class _Members(ctypes.Structure):
    """Those of a `Factor`, which follow the header of a Python object."""

    _fields_ = ("common", ctypes.c_void_p), ("factor", ctypes.POINTER(_Head))


class _Memory:
    """An array at an address, as NumPy reads it. It keeps the factor that owns it alive."""

    def __init__(self, owner: Any, address: int, count: int, dtype: DTypeLike) -> None:
        self._owner = owner
        self.__array_interface__ = {
            "version": 3,
            "shape": (count,),
            "typestr": np.dtype(dtype).str,
            "data": (address, False),
        }


@functools.cache
def _is_known(factor_type: Any) -> bool:
    try:
        version = importlib.metadata.version("scikit-sparse")
    except importlib.metadata.PackageNotFoundError:
        return False
    size = object.__basicsize__ + ctypes.sizeof(_Members)
    is_cpython = sys.implementation.name == "cpython"  # where `id` is the address
    return is_cpython and version == _TRIED and factor_type.__basicsize__ == size


def taken_over(factor: Any, index: DTypeLike) -> LDL | None:
    """The arrays of a factor with this type of indices, or None if they cannot be had.

    CHOLMOD turns the supernodes into columns within their own memory. Whoever then writes to the
    arrays must not use the factor again.
    """
    if not _is_known(factor.__class__):
        return None
    factor._ensure_L_or_LD_inplace(False)
    head = _Members.from_address(id(factor) + object.__basicsize__).factor.contents

    def array(address: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
        return np.asarray(_Memory(factor, address, count, dtype))

    indptr = array(head.p, head.n + 1, index).astype(np.int64)
    if not np.array_equal(np.diff(indptr), array(head.nz, head.n, index)):
        return None  # there are gaps between the columns
    count = int(indptr[-1])
    indices = array(head.i, count, index).astype(np.int32, copy=False)
    return LDL(indptr, indices, array(head.x, count, np.float64), factor.P().astype(np.int64))
