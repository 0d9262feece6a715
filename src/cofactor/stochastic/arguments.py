"""From the arguments `sigma` and `cov` to a covariance type."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cofactor.arrays import entry, real_array, require_finite
from cofactor.errors import InputError, prefixing
from cofactor.stochastic.base import Covariance
from cofactor.stochastic.block_diagonal import BlockDiagonal
from cofactor.stochastic.dense import Dense
from cofactor.stochastic.diagonal import Diagonal
from cofactor.stochastic.sparse import Sparse

SIGMA_RANGE = 1e-100, 1e100  # leaves room to square and to invert


def as_covariance(sigma: Any, cov: Any, shape: tuple[int, ...]) -> Covariance:
    """The covariance of observations of this shape, taken row by row."""
    require_at_most_one(sigma, cov)
    if cov is None:
        deviations = spread_sigma(1.0 if sigma is None else sigma, shape)
        return Diagonal(np.square(np.broadcast_to(deviations, shape), dtype=np.float64).ravel())
    if not isinstance(cov, Covariance):
        if not scipy.sparse.issparse(cov):
            cov = real_array(cov, "cov")
            if cov.ndim < 2:
                raise InputError(
                    f"cov must be a matrix or a stack of blocks, but has shape {cov.shape}; "
                    "standard deviations are passed as sigma"
                )
            if len(shape) == 2 and cov.shape == (shape[1], shape[1]):
                cov = np.broadcast_to(cov, (shape[0], *cov.shape))
        cov = from_matrix(cov)
    if cov.shape[0] != math.prod(shape):
        raise InputError(
            f"cov covers {cov.shape[0]} observations, but there are {math.prod(shape)}"
        )
    return cov


def named_covariance(cov: Any, name: str) -> Covariance:
    """A covariance of any size, which messages call `name`."""
    if isinstance(cov, Covariance):
        return cov
    with prefixing(f"in {name},"):
        return from_matrix(cov if scipy.sparse.issparse(cov) else real_array(cov, "cov"))


@contextlib.contextmanager
def naming(name: str, usual: str) -> Iterator[None]:
    """Make the messages of the block say `name` for the argument that they call `usual`."""
    try:
        yield
    except InputError as error:
        message, count = re.subn(rf"\b{usual}\b", name, str(error))
        raise InputError(message if count else f"in {name}, {message}") from None


def from_matrix(matrix: Any) -> Covariance:
    """The type that fits a sparse matrix, a dense one, or a stack of blocks."""
    if scipy.sparse.issparse(matrix):
        return Sparse(matrix)
    return BlockDiagonal(matrix) if matrix.ndim == 3 else Dense(matrix)


def require_at_most_one(sigma: object, cov: object, suffix: str = "") -> None:
    if sigma is not None and cov is not None:
        raise InputError(f"give sigma{suffix} or cov{suffix}, not both")


def spread_sigma(sigma: object, shape: tuple[int, ...]) -> NDArray[Any]:
    """Check `sigma`, and view it with dimensions that broadcast to `shape`."""
    array = real_array(sigma, "sigma")
    low, high = SIGMA_RANGE
    if array.size and not (float(array.min()) >= low and float(array.max()) <= high):
        require_finite(array, "sigma")
        wide = array.astype(np.float64)
        for wrong, fault in (
            (wide < 0, "negative"),
            ((wide > high) | ((wide < low) & (wide != 0)), f"outside {low:g} to {high:g}"),
        ):
            if wrong.any():
                raise InputError(f"{entry('sigma', np.argwhere(wrong)[0])} is {fault}")
    return sigma_shaped(array, shape)


def sigma_shaped(array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """For observations in rows, a vector may have one entry a row or one a column."""
    if array.ndim == 0 or array.shape == shape:
        return array
    if len(shape) == 1 and array.shape == (*shape, 1):
        return array[:, 0]
    if len(shape) == 2:
        rows, columns = shape
        if array.shape == (rows,) == (columns,) and array.min() != array.max():
            raise InputError(
                f"sigma has {rows} entries, which could be one a row or one a column; "
                f"give it the shape ({rows}, 1) or (1, {columns})"
            )
        if array.shape in ((rows,), (rows, 1)):
            return array.reshape(rows, 1)
        if array.shape in ((columns,), (1, columns)):
            return array.reshape(1, columns)
    raise InputError(f"sigma has shape {array.shape}, but the observations have shape {shape}")
