"""Array types, and the checks that every array from a caller passes."""

from collections.abc import Iterable
from typing import Any, SupportsInt, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cofactor.errors import InputError
from cofactor.sparse_protocol import Sparse as Sparse

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Floats | Sparse

EPS = float(np.finfo(np.float64).eps)


def is_dask(value: object) -> bool:
    """Whether it is a Dask array, DataFrame or Series. This does not import Dask."""
    return type(value).__module__.startswith(("dask.array", "dask.dataframe", "dask_expr"))


def require_unmasked(value: object, name: str, first_row: int = 0) -> None:
    """Refuse a masked entry. `value` may be the part of an array from `first_row` on."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        index = np.argwhere(value.mask)[0]
        index[:1] += first_row
        raise InputError(f"{entry(name, index)} is masked")


def real_array(value: Any, name: str) -> NDArray[Any]:
    """View `value` as an array of real numbers, in its own precision and without a copy."""
    if scipy.sparse.issparse(value):
        raise InputError(f"{name} must be a dense array, not a sparse one")
    if not isinstance(value, np.ndarray) and is_dask(value):
        value = value.compute()  # NumPy's conversion would drop a mask.
    require_unmasked(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    _require_real(array, name)
    return array


def finite_array(value: object, name: str) -> Floats:
    """Copy `value` into a float64 array whose entries are all finite."""
    array = np.array(real_array(value, name), dtype=np.float64, order="C")
    require_finite(array, name)
    return array


def finite_vector(value: object, name: str) -> Floats:
    """Like `finite_array`, for a vector. A single column counts as one."""
    array = finite_array(value, name)
    is_column = array.shape[1:] == (1,)
    if array.ndim != 1 and not is_column:
        raise InputError(f"{name} must be a vector, but has shape {array.shape}")
    return array.reshape(-1)


def finite_matrix(value: Any, name: str) -> Matrix:
    """Copy `value` into a finite float64 matrix: dense, or sorted CSR with its stored zeros."""
    matrix = value if scipy.sparse.issparse(value) else finite_array(value, name)
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {matrix.shape}")
    if isinstance(matrix, np.ndarray):
        return matrix
    _require_real(matrix, name)
    matrix = scipy.sparse.csr_array(matrix.astype(np.float64, copy=False), copy=True)
    try:
        matrix.check_format()
    except ValueError as error:
        raise InputError(f"{name} is a damaged sparse matrix: {error}") from None
    matrix.sum_duplicates()
    _require_finite_entries(matrix, name)
    return matrix


def function_rows(value: Any, name: str, columns: int) -> Matrix:
    """Like `finite_matrix`, for linear functions of `columns` values. A vector is one row."""
    if not scipy.sparse.issparse(value):
        value = np.atleast_2d(finite_array(value, name))
    matrix = finite_matrix(value.reshape(1, -1) if value.ndim == 1 else value, name)
    if matrix.shape[1] != columns:
        raise InputError(f"{name} has {matrix.shape[1]} columns, but there are {columns} values")
    return matrix


def index_array(value: object, size: int, name: str) -> Indices:
    """Turn integers (negative ones count from the end), a slice or a mask into indices."""
    if isinstance(value, slice):
        return np.arange(*value.indices(size))
    array = np.atleast_1d(real_array(value, name))
    if array.dtype.kind == "b":
        if array.size != size:
            raise InputError(f"{name} is a mask of {array.size} entries, but there are {size}")
        return np.flatnonzero(array)
    if array.size and array.dtype.kind == "f":
        raise InputError(f"{name} must hold integers, but has type {array.dtype}")
    array = array.astype(np.int64)
    outside = (array < -size) | (array >= size)
    if outside.any():
        raise InputError(f"{name} holds {array[outside][0]}, but there are only {size} entries")
    return np.where(array < 0, array + size, array)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view of `array` that cannot be written to."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def flat(array: NDArray[Any]) -> Floats:
    """`array` as a flat, read-only array of doubles; a view where that is possible.

    Numba compiles a kernel again for each kind of array, so a caller's data are passed as this one.
    """
    return read_only(np.ascontiguousarray(array, np.float64).reshape(-1))


def reciprocals(values: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """1 / value for each positive value, and `otherwise` for the rest."""
    return np.divide(1.0, values, out=np.full(len(values), otherwise), where=values > 0)


def require_finite(array: NDArray[Any], name: str) -> None:
    """Raise an error that names the first NaN or infinity in `array`."""
    finite = np.isfinite(array)
    if not finite.all():
        at = np.unravel_index(np.argmin(finite), array.shape)
        raise _not_finite(entry(name, at), array[at])


def entry(name: str, index: Iterable[SupportsInt]) -> str:
    """Write an entry of an array as a caller would index it: ``A[3, 0]``."""
    inside = ", ".join(str(int(i)) for i in index)
    return f"{name}[{inside}]" if inside else name


def listing(items: Iterable[str], most: int = 8) -> str:
    """Join names for a message, and count those past the first few."""
    names = list(items)
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    all_but_last = ", ".join(names[:-1])
    return " and ".join(part for part in (all_but_last, *names[-1:]) if part)


def _require_real(array: Any, name: str) -> None:
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, but has type {array.dtype}")


def _require_finite_entries(matrix: Sparse, name: str) -> None:
    """Raise an error that names the first NaN or infinity in a CSR matrix."""
    finite = np.isfinite(matrix.data)
    if not finite.all():
        at = int(np.argmin(finite))
        row = np.searchsorted(matrix.indptr, at, side="right") - 1
        raise _not_finite(entry(name, (row, matrix.indices[at])), matrix.data[at])


def _not_finite(place: str, value: float) -> InputError:
    return InputError(f"{place} is {'NaN' if np.isnan(value) else 'infinite'}")
