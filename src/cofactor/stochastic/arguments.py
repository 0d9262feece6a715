"""The one parser of the arguments `sigma`, `cov` and `weights`.

Observations are a vector (n,), or a table (n, k) such as n points of k coordinates. `parse_errors`
finds out what the caller has given for them, and returns one of three records:

- `Deviations`: standard deviations, in any shape that fits the observations;
- `Blocks`: a covariance (k, k) for each row of a table, or one for all rows;
- `Whole`: the covariance of all observations together.

A record holds a view of the caller's array in its own precision, and the name that messages give
it. Parsing reads no values, since a pass over a large array takes about as long as a step of the
adjustment. The values are checked by the method that hands them out, and each method says what it
checks and whether it copies.
"""

import math
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cofactor import arrays
from cofactor.arrays import (
    Flags,
    Floats,
    Indices,
    Matrix,
    entry,
    finite_array,
    finite_matrix,
    real_array,
    require_finite,
)
from cofactor.compiled.views import COPY_UP_TO, borrowed
from cofactor.errors import InputError, prefixing
from cofactor.linalg.matrices import block_diagonal, entries
from cofactor.stochastic.base import Covariance
from cofactor.stochastic.block_diagonal import BlockDiagonal
from cofactor.stochastic.blocks import factor_blocks, gather_blocks
from cofactor.stochastic.dense import Dense
from cofactor.stochastic.diagonal import Diagonal
from cofactor.stochastic.sparse import Sparse
from cofactor.stochastic.weight_matrix import inverse_of_weights

# The range of a standard deviation other than zero. Variances and weights then lie between 1e-200
# and 1e200, which leaves room for their products with the data before a double overflows.
_LEAST_SIGMA = 1e-100
_LARGEST_SIGMA = 1e100

Reals: TypeAlias = NDArray[Any]  # of any real type: single precision and integers stay as they are


class Deviations(NamedTuple):
    """Standard deviations of uncorrelated observations. A zero marks an exact one.

    Attributes
    ----------
    given : the caller's array, to whose indices the messages refer
    unchecked : a view of it that broadcasts to `shape`: a scalar, or with as many dimensions
    shape : that of the observations
    """

    given: Reals
    unchecked: Reals
    shape: tuple[int, ...]
    name: str

    def checked(self) -> Reals:
        """The view `unchecked`, once all its values are known to be in range."""
        _require_in_range(self.given, self.name)
        return self.unchecked

    def retained(self) -> Reals:
        """The checked values in their own precision, for a result to keep."""
        return _retained(self.checked(), self.shape)

    def doubles(self) -> Floats:
        """The checked values as contiguous doubles, for a kernel to read and a result to keep.

        A long array that is already in that form is borrowed, and is checked in a single pass.
        """
        if self.given.shape == self.shape:
            view = borrowed(self.given, _LEAST_SIGMA, _LARGEST_SIGMA)
            if view is not None:
                return view
        return np.array(self.checked(), np.float64, order="C")

    def at(self, rows: Indices, columns: Indices) -> Reals:
        """The checked values of some entries. A vector counts as one column."""
        values = np.broadcast_to(self.checked(), self.shape)
        return values[rows] if values.ndim == 1 else values[rows, columns]

    def covariance(self) -> Covariance:
        """The checked covariance of all observations, row by row."""
        values = np.broadcast_to(self.checked(), self.shape)
        return Diagonal(np.square(values, dtype=np.float64).ravel())


class SparseDeviations(NamedTuple):
    """Standard deviations of the entries of a design matrix. An entry not stored is exact."""

    given: arrays.Sparse
    shape: tuple[int, ...]
    name: str

    def dense(self) -> Deviations:
        """The same with the zeros written out."""
        return parse_sigma(self.given.toarray(), self.shape, self.name)

    def at(self, rows: Indices, columns: Indices) -> Reals:
        """The checked values of some entries."""
        if self.given.shape != self.shape:
            raise InputError(f"{self.name} has shape {self.given.shape}, but A has {self.shape}")
        matrix = scipy.sparse.csr_array(finite_matrix(self.given, self.name))
        if (matrix.data < 0).any():
            faulty_rows, _, _ = entries(matrix < 0)
            raise InputError(f"{self.name} is negative in row {faulty_rows[0]}")
        return matrix[rows, columns] if len(rows) else np.empty(0)


class CheckedBlocks(NamedTuple):
    """A `stack` (m, k, k) of covariances, and the `pattern` (k, k) of what is nonzero in any."""

    stack: Floats
    pattern: Flags


class Blocks(NamedTuple):
    """The covariances of the rows of a table (n, k), which are independent of one another.

    Attributes
    ----------
    given : (n, k, k); or (k, k) or (1, k, k) if all rows share one
    shape : that of the table
    """

    given: Reals
    shape: tuple[int, ...]
    name: str

    def checked(self) -> CheckedBlocks:
        """A copy as (n, k, k) or (1, k, k), whose blocks are known to be covariances."""
        k = self.shape[1]
        stack = finite_array(self.given, self.name).reshape(-1, k, k)
        pattern = np.asarray(stack.any(axis=0))
        # Columns that are exact in every row are left out. They would make each block singular,
        # and a singular block takes an eigenvalue decomposition to check.
        inexact = np.flatnonzero(pattern.any(axis=0) | pattern.any(axis=1))

        def name_entry(block: int, i: int, j: int) -> str:
            within = inexact[i], inexact[j]
            return entry(self.name, within if self.given.ndim == 2 else (block, *within))

        if len(inexact) == k:
            factor_blocks(stack, name_entry)
        elif len(inexact):
            factor_blocks(stack[:, inexact[:, None], inexact], name_entry)
        return CheckedBlocks(stack, pattern)

    def retained(self) -> Reals:
        """The blocks as (n, k, k) or (1, k, k) in their own precision, for a result to keep.

        Their values are not checked. That is left to a user who reads them in chunks anyway.
        """
        k = self.shape[1]
        return _retained(self.given.reshape(-1, k, k), self.shape)

    def covariance(self) -> Covariance:
        """The checked covariance of all observations, row by row."""
        return BlockDiagonal(self._for_each_row(), _name=self.name)

    def finite_matrix(self) -> Matrix:
        """A copy as the matrix of all observations, which is checked only for being finite."""
        return finite_matrix(block_diagonal(self._for_each_row().astype(np.float64)), self.name)

    def _for_each_row(self) -> Reals:
        n, k = self.shape
        return np.broadcast_to(self.given, (n, k, k))


class Whole(NamedTuple):
    """The covariance of all observations together, taken row by row.

    Attributes
    ----------
    given : a covariance type, a sparse or dense matrix, or a stack of diagonal blocks that are not
        the rows of a table. The methods refuse a dense array of any other shape.
    shape : that of the observations
    """

    given: Covariance | arrays.Sparse | Reals
    shape: tuple[int, ...]
    name: str

    def covariance(self) -> Covariance:
        """The checked covariance, in the type that fits it."""
        cov = self.given
        if isinstance(cov, np.ndarray) and cov.ndim < 2:
            raise InputError(
                f"{self.name} must be a matrix or a stack of blocks, but has shape {cov.shape}; "
                "standard deviations are passed as sigma"
            )
        if not isinstance(cov, Covariance):
            cov = from_matrix(cov, self.name)
        size = math.prod(self.shape)
        if cov.shape[0] != size:
            raise InputError(
                f"{self.name} covers {cov.shape[0]} observations, but there are {size}"
            )
        return cov

    def finite_matrix(self) -> Matrix:
        """A copy as a matrix, which is checked only for its size and for being finite."""
        stored = self._stored()
        if isinstance(stored, Blocks):
            return stored.finite_matrix()
        if isinstance(stored, np.ndarray) and stored.ndim == 3:
            stored = block_diagonal(stored.astype(np.float64))
        matrix = finite_matrix(stored, self.name)
        size = math.prod(self.shape)
        if matrix.shape != (size, size):
            raise InputError(
                f"{self.name} has shape {matrix.shape}, but there are {size} observations"
            )
        return matrix

    def point_blocks(self) -> Blocks:
        """The covariance of each point of a table, for a fit that needs independent points."""
        stored = self._stored()
        if isinstance(stored, Blocks):
            return stored
        n, k = self.shape
        if stored.shape != (n * k, n * k):
            raise InputError(
                f"{self.name} must have shape ({k}, {k}) or ({n}, {k}, {k}), but has {stored.shape}"
            )
        rows, columns, values = entries(finite_matrix(stored, self.name))
        within = rows // k == columns // k
        across = np.flatnonzero(~within & (values != 0))
        if len(across):
            i, j = rows[across[0]], columns[across[0]]
            raise InputError(
                f"{self.name}[{i}, {j}] correlates points {i // k} and {j // k}, but a shape is "
                "fitted to independent points; gauss_helmert takes correlated ones"
            )
        blocks = gather_blocks((rows[within], columns[within], values[within]), n, k)
        return Blocks(blocks, self.shape, self.name)

    def _stored(self) -> Blocks | arrays.Sparse | Reals:
        """What was given, with a covariance type replaced by its matrix, which may be one block."""
        if not isinstance(self.given, Covariance):
            return self.given
        matrix = self.given._stored()
        if isinstance(matrix, np.ndarray) and _is_by_row(matrix, self.shape):
            return Blocks(matrix, self.shape, self.name)
        return matrix


Parsed: TypeAlias = Deviations | Blocks | Whole


def parse_errors(
    sigma: object,
    cov: object,
    shape: tuple[int, ...],
    sigma_name: str = "sigma",
    cov_name: str = "cov",
) -> Parsed:
    """Parse the errors of observations of this shape. With neither argument, each σ is 1."""
    require_at_most_one(sigma, cov, sigma_name, cov_name)
    if cov is None:
        return parse_sigma(sigma, shape, sigma_name)
    return parse_cov(cov, shape, cov_name)


def parse_stream_errors(sigma: object, cov: object, dimension: int) -> Parsed:
    """Parse the errors that all points of a stream share, as those of a table of one point."""
    name = "sigma" if cov is None else "cov"
    given = _matrix_or_array(sigma if cov is None else cov, name)
    # A point has at most three coordinates, so a longer first axis must run over the points.
    if given.shape and given.shape[0] > 3:
        raise InputError("points that come in chunks must all have the same sigma or cov")
    return parse_errors(sigma, cov, (1, dimension))


def parse_sigma(sigma: object, shape: tuple[int, ...], name: str) -> Deviations:
    """Parse standard deviations: one for all, one each, one a row or one a column. None is 1."""
    given = real_array(1.0 if sigma is None else sigma, name)
    return Deviations(given, _aligned(given, shape, name), shape, name)


def parse_design_sigma(
    sigma: object, shape: tuple[int, ...], name: str
) -> Deviations | SparseDeviations:
    """Like `parse_sigma`, for the columns of a design matrix, whose σ may be a sparse matrix."""
    if _is_sparse(sigma):
        return SparseDeviations(sigma, shape, name)
    return parse_sigma(sigma, shape, name)


def parse_cov(cov: object, shape: tuple[int, ...], name: str) -> Blocks | Whole:
    """Parse a covariance. A dense array that fits the rows of a table is read as theirs."""
    given = _matrix_or_array(cov, name)
    if isinstance(given, np.ndarray) and _is_by_row(given, shape):
        return Blocks(given, shape, name)
    return Whole(given, shape, name)


def as_covariance(
    sigma: object,
    cov: object,
    shape: tuple[int, ...],
    cov_name: str = "cov",
    weights: object = None,
) -> Covariance:
    """The checked covariance of observations of this shape, taken row by row."""
    if weights is None:
        return parse_errors(sigma, cov, shape, cov_name=cov_name).covariance()
    if sigma is not None or cov is not None:
        raise InputError(f"give only one of sigma, {cov_name} and weights")
    return inverse_of_weights(weights, shape)


def named_covariance(cov: object, name: str) -> Covariance:
    """The checked covariance for a part of another one, which may have any size."""
    with prefixing(f"in {name},"):
        given = _matrix_or_array(cov, "cov")
        return given if isinstance(given, Covariance) else from_matrix(given)


def from_matrix(matrix: arrays.Sparse | Reals, name: str = "cov") -> Covariance:
    """The covariance type that fits a sparse matrix, a dense one, or a stack of blocks."""
    if not isinstance(matrix, np.ndarray):
        return Sparse(matrix, _name=name)
    if matrix.ndim == 3:
        return BlockDiagonal(matrix, _name=name)
    return Dense(matrix, _name=name)


def require_at_most_one(
    sigma: object, cov: object, sigma_name: str = "sigma", cov_name: str = "cov"
) -> None:
    if sigma is not None and cov is not None:
        raise InputError(f"give {sigma_name} or {cov_name}, not both")


def _is_sparse(value: object) -> TypeGuard[arrays.Sparse]:
    return scipy.sparse.issparse(value)


def _matrix_or_array(value: object, name: str) -> Covariance | arrays.Sparse | Reals:
    """A covariance type or a sparse matrix as it is, and anything else as an array."""
    if isinstance(value, Covariance) or _is_sparse(value):
        return value
    return real_array(value, name)


def _is_by_row(cov: Reals, shape: tuple[int, ...]) -> bool:
    """Whether `cov` has a block for each row of a table of this shape, or one for all rows."""
    if len(shape) != 2:
        return False
    n, k = shape
    return cov.shape in ((k, k), (1, k, k), (n, k, k))


def _aligned(sigma: Reals, shape: tuple[int, ...], name: str) -> Reals:
    """View `sigma` so that it broadcasts to `shape`.

    For a table, a vector has one entry a row or one a column, whichever fits its length.
    """
    if sigma.ndim == 0 or sigma.shape == shape:
        return sigma
    if len(shape) == 1 and sigma.shape == (*shape, 1):
        return sigma[:, 0]
    if len(shape) == 2:
        rows, columns = shape
        if sigma.shape == (rows,) == (columns,) and sigma.min() != sigma.max():
            raise InputError(
                f"{name} has {rows} entries, which could be one a row or one a column; "
                f"give it the shape ({rows}, 1) or (1, {columns})"
            )
        if sigma.shape in ((rows,), (rows, 1)):
            return sigma.reshape(rows, 1)
        if sigma.shape in ((columns,), (1, columns)):
            return sigma.reshape(1, columns)
    raise InputError(f"{name} has shape {sigma.shape}, but the observations have shape {shape}")


def are_in_range(sigma: Floats) -> Flags:
    """Mark the standard deviations that are zero or within the range."""
    return (sigma == 0) | ((sigma >= _LEAST_SIGMA) & (sigma <= _LARGEST_SIGMA))


def _require_in_range(sigma: Reals, name: str) -> None:
    """Name the first standard deviation that is neither zero nor within the range."""
    if not sigma.size:
        return
    # A single σ is the usual case in small fits, in whose time two reductions would show.
    if sigma.size == 1 and _LEAST_SIGMA <= sigma.item() <= _LARGEST_SIGMA:
        return
    # The extremes need no temporary array, and a NaN among the values fails the comparison.
    if float(sigma.min()) >= _LEAST_SIGMA and float(sigma.max()) <= _LARGEST_SIGMA:
        return
    require_finite(sigma, name)
    values = sigma.astype(np.float64)
    negative = values < 0
    if negative.any():
        raise InputError(f"{entry(name, np.argwhere(negative)[0])} is negative")
    outside = ~are_in_range(values)
    if outside.any():
        place = entry(name, np.argwhere(outside)[0])
        raise InputError(f"{place} is outside {_LEAST_SIGMA:g} to {_LARGEST_SIGMA:g}")


def _retained(values: Reals, shape: tuple[int, ...]) -> Reals:
    """Borrow an array that runs over the rows of a long table, and copy any other."""
    is_long = values.ndim > 0 and len(values) == shape[0] > COPY_UP_TO
    return values if is_long else values.copy()
