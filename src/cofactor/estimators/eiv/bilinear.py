"""Conditions B(x) y = t(x) on the observations y, where B has a fixed pattern.

They are linear in y for given unknowns x. Each entry of B is one of a few coefficients z(x), so the
pattern is built once, with the index of its coefficient in each entry, and is filled for each x.
"""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix, Sparse
from cofactor.linalg.matrices import dense

# A step that leads beyond this is rejected: the square of such a coefficient, times the largest
# variance, would overflow in B Q Bᵀ.
LARGEST_COEFFICIENT = 1e100


class Coefficients(NamedTuple):
    """The c conditions Z p = t on one row p of a table with k columns, at some u unknowns x.

    Attributes
    ----------
    Z : (c, k)
    t : (c,)
    derivative : (c, m, u); the derivatives by x of those first columns of Z that depend on x, and
        then of −t if that does. The Jacobian of Z p − t is their sum, weighted by p and by 1.
    """

    Z: Floats
    t: Floats
    derivative: Floats


class Form(ABC):
    """How the coefficients of the conditions on a row depend on the unknowns.

    Attributes
    ----------
    varying : the number of leading columns of Z that depend on them
    shifted : whether t depends on them
    """

    varying: int
    shifted: bool

    @abstractmethod
    def __call__(self, x: Floats) -> Coefficients:
        """The coefficients at the unknowns x."""

    @abstractmethod
    def used(self) -> Floats:
        """The pattern of Z: an array of its shape, which is zero where Z is zero for every x."""


class Regression(Form):
    """The condition [A l] [x, −1]ᵀ = 0 on each row of [A l]."""

    shifted = False

    def __init__(self, unknowns: int) -> None:
        self.varying = unknowns

    def __call__(self, x: Floats) -> Coefficients:
        Z = np.concatenate([x, [-1.0]])[None]
        return Coefficients(Z, t=np.zeros(1), derivative=np.eye(len(x))[None])

    def used(self) -> Floats:
        return np.ones((1, self.varying + 1))


class MultipleRegression(Form):
    """The conditions [A L] [X; −I] = 0 for several `sides` L. The unknowns are X, row by row."""

    shifted = False

    def __init__(self, columns: int, sides: int) -> None:
        self.varying = columns
        self._sides = sides
        unknowns = columns * sides
        self._derivative = np.eye(unknowns).reshape(columns, sides, unknowns).transpose(1, 0, 2)

    def __call__(self, x: Floats) -> Coefficients:
        Z = np.hstack([x.reshape(self.varying, self._sides).T, -np.eye(self._sides)])
        return Coefficients(Z, np.zeros(self._sides), self._derivative)

    def used(self) -> Floats:
        return self(np.ones(self.varying * self._sides)).Z


class Bilinear(ABC):
    """All conditions B(x) y = t(x) together, as the model for any covariance needs them.

    Attributes
    ----------
    shape : that of the observations
    """

    shape: tuple[int, ...]

    @property
    @abstractmethod
    def y(self) -> Floats:
        """The observations as a vector."""

    @property
    @abstractmethod
    def pattern(self) -> Sparse:
        """B in CSR form, with the index of its coefficient in place of each entry."""

    @abstractmethod
    def coefficients(self, x: Floats) -> tuple[Floats, Floats | float]:
        """The coefficients z that make B, and t."""

    @abstractmethod
    def design(self, x: Floats, y: Floats) -> Matrix:
        """The Jacobian of B y − t by x, at these values of the observations."""

    def B(self, z: Floats) -> Sparse:
        """B for the coefficients z."""
        return filled(self.pattern, z)

    def change_of_B(self, dx: Floats) -> Sparse:
        """What a step adds to B, where that is linear in the unknowns, as in a regression."""
        return self.B(self.coefficients(dx)[0] - self.coefficients(np.zeros(len(dx)))[0])


def filled(pattern: Sparse, values: Floats) -> Sparse:
    """A CSR matrix with `values[k]` wherever the pattern holds k."""
    data = values[pattern.data]
    return scipy.sparse.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


class Rows(Bilinear):
    """The same conditions on each row of a dense table, so that B = I ⊗ Z.

    The table comes in one or two `parts` side by side, such as A and l. They are joined only on
    demand, since a pass over the rows reads them where they are.
    """

    def __init__(self, parts: list[Floats], form: Form) -> None:
        self.parts = parts
        self.form = form
        self.shape = len(parts[0]), sum(part.shape[1] for part in parts)

    @functools.cached_property
    def y(self) -> Floats:
        return np.hstack(self.parts).ravel()

    @functools.cached_property
    def pattern(self) -> Sparse:
        n, k = self.shape
        used = self.form.used()
        in_Z = np.flatnonzero(used)  # the coefficients are the entries of Z, row by row
        data = np.tile(in_Z.astype(np.int32), n)
        columns = k * np.arange(n)[:, None] + in_Z % k
        row_lengths = np.tile(np.count_nonzero(used, axis=1), n)
        row_starts = np.append(0, np.cumsum(row_lengths))
        shape = n * len(used), n * k
        return scipy.sparse.csr_array((data, columns.ravel(), row_starts), shape=shape)

    def coefficients(self, x: Floats) -> tuple[Floats, Floats]:
        Z, t, _ = self.form(x)
        return Z.ravel(), np.tile(t, self.shape[0])

    def design(self, x: Floats, y: Floats) -> Floats:
        form = self.form
        varying_columns = y.reshape(self.shape)[:, : form.varying]
        if isinstance(form, Regression):
            return varying_columns  # its derivative is the identity
        by_column = form(x).derivative.transpose(1, 0, 2)
        A = np.tensordot(varying_columns, by_column[: form.varying], 1)  # (n, c, u)
        if form.shifted:
            A = A + by_column[form.varying]
        return A.reshape(-1, len(x))


class SparseTable(Bilinear):
    """[A l] [x, −1]ᵀ = 0 for a sparse A. The observations are the stored entries, row by row.

    Attributes
    ----------
    table : [A l] in CSR form, with every entry of l stored
    in_A : the numbers of the observations that belong to A
    """

    def __init__(self, A: Sparse, l: Floats) -> None:
        n, u = A.shape
        row_ends = A.indptr[1:]
        data = np.insert(A.data, row_ends, l)
        columns = np.insert(A.indices, row_ends, u)
        row_starts = A.indptr + np.arange(n + 1)
        self.table: Sparse = scipy.sparse.csr_array((data, columns, row_starts), (n, u + 1))
        self.shape = (self.table.nnz,)
        self.in_A = np.flatnonzero(self.table.indices < u)
        self._A = A

    @property
    def in_l(self) -> Indices:
        """The numbers of the observations that belong to l: the last of each row."""
        return self.table.indptr[1:] - 1

    @property
    def y(self) -> Floats:
        return self.table.data

    @functools.cached_property
    def pattern(self) -> Sparse:
        # The coefficient of an observation is that of its column in the table.
        table = self.table
        observations = np.arange(table.nnz)
        shape = table.shape[0], table.nnz
        return scipy.sparse.csr_array((table.indices, observations, table.indptr), shape=shape)

    def coefficients(self, x: Floats) -> tuple[Floats, float]:
        return np.append(x, -1.0), 0.0

    def design(self, x: Floats, y: Floats) -> Sparse:
        A = self._A
        return scipy.sparse.csr_array((y[self.in_A], A.indices, A.indptr), shape=A.shape)


Table: TypeAlias = Rows | SparseTable


def widths_of(table: Table) -> tuple[int, int]:
    """The numbers of columns of A and of l."""
    if isinstance(table, Rows):
        return table.form.varying, table.shape[1] - table.form.varying
    return table.table.shape[1] - 1, 1


def table_of(A: Matrix, l: Floats) -> Table:
    """The conditions l + v = (A + V_A) x on the table [A l]. For several l, A is made dense."""
    if l.ndim == 2:
        return Rows([dense(A), l], MultipleRegression(A.shape[1], l.shape[1]))
    if isinstance(A, np.ndarray):
        return Rows([A, l[:, None]], Regression(A.shape[1]))
    return SparseTable(A, l)
