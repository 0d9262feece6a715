"""Conditions B(x) y = t(x) on the observations y, where B has a fixed pattern."""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Matrix, Sparse


class Coefficients(NamedTuple):
    """The conditions Z p = t on one row p of the observations, and their derivatives by x.

    Z and t may depend on x through the first few columns of Z and through t. Those, with −t as a
    last column if it varies, are differentiated in `derivative`, of shape (c, columns, u).
    """

    Z: Floats
    t: Floats
    derivative: Floats


class Form(ABC):
    """How the coefficients depend on the unknowns.

    Attributes
    ----------
    varying : how many of the columns of Z do
    shifted : whether t does
    """

    varying: int
    shifted: bool

    @abstractmethod
    def __call__(self, x: Floats) -> Coefficients: ...

    @abstractmethod
    def used(self) -> Floats:
        """Shaped like Z, with a zero where Z always has one."""


class Regression(Form):
    """[A l] [x, −1]ᵀ = 0."""

    shifted = False

    def __init__(self, unknowns: int) -> None:
        self.varying = unknowns

    def __call__(self, x: Floats) -> Coefficients:
        return Coefficients(np.append(x, -1.0)[None], np.zeros(1), np.eye(len(x))[None])

    def used(self) -> Floats:
        return np.ones((1, self.varying + 1))


class Bilinear(ABC):
    """What the general path asks of the conditions.

    Attributes
    ----------
    shape : that of the observations
    """

    shape: tuple[int, ...]

    @property
    @abstractmethod
    def y(self) -> Floats:
        """The observations, flat."""

    @property
    @abstractmethod
    def pattern(self) -> Sparse:
        """B in CSR form, with the index of its coefficient in place of each entry."""

    @abstractmethod
    def coefficients(self, x: Floats) -> tuple[Floats, Floats | float]:
        """The coefficients z that make B, and t."""

    @abstractmethod
    def design(self, x: Floats, y: Floats) -> Matrix:
        """The derivative of B y − t by x."""

    def B(self, z: Floats) -> Sparse:
        return filled(self.pattern, z)


def filled(pattern: Sparse, values: Floats) -> Sparse:
    """A CSR matrix with `values[k]` wherever the pattern holds k."""
    arrays = values[pattern.data], pattern.indices, pattern.indptr
    return scipy.sparse.csr_array(arrays, shape=pattern.shape)


class Rows(Bilinear):
    """The same conditions on each row of a dense table, which comes in one or two `parts`."""

    def __init__(self, parts: list[Floats], form: Form) -> None:
        self.parts, self.form = parts, form
        self.shape = len(parts[0]), sum(part.shape[1] for part in parts)

    @functools.cached_property
    def y(self) -> Floats:
        return np.hstack(self.parts).ravel()

    @functools.cached_property
    def pattern(self) -> Sparse:
        (n, k), used = self.shape, self.form.used()
        index = np.flatnonzero(used)
        columns = k * np.arange(n)[:, None] + index % k
        starts = np.append(0, np.cumsum(np.tile(np.count_nonzero(used, axis=1), n)))
        arrays = np.tile(index.astype(np.int32), n), columns.ravel(), starts
        return scipy.sparse.csr_array(arrays, shape=(n * len(used), n * k))

    def coefficients(self, x: Floats) -> tuple[Floats, Floats]:
        Z, t, _ = self.form(x)
        return Z.ravel(), np.tile(t, self.shape[0])

    def design(self, x: Floats, y: Floats) -> Floats:
        form = self.form
        table = y.reshape(self.shape)[:, : form.varying]
        if isinstance(form, Regression):
            return table
        derivative = form(x).derivative.transpose(1, 0, 2)
        A = np.tensordot(table, derivative[: form.varying], 1)
        return (A + derivative[-1] if form.shifted else A).reshape(-1, len(x))


class Entries(Bilinear):
    """[A l] [x, −1]ᵀ = 0 for a sparse A. The observations are the stored entries, row by row."""

    def __init__(self, A: Sparse, l: Floats) -> None:
        n, u = A.shape
        ends = A.indptr[1:]
        arrays = np.insert(A.data, ends, l), np.insert(A.indices, ends, u)
        self.table = scipy.sparse.csr_array((*arrays, A.indptr + np.arange(n + 1)), (n, u + 1))
        self.shape, self._A = (self.table.nnz,), A
        self.in_A = np.flatnonzero(self.table.indices < u)

    @property
    def y(self) -> Floats:
        return self.table.data

    @functools.cached_property
    def pattern(self) -> Sparse:
        arrays = self.table.indices, np.arange(self.table.nnz), self.table.indptr
        return scipy.sparse.csr_array(arrays, shape=(self.table.shape[0], self.table.nnz))

    def coefficients(self, x: Floats) -> tuple[Floats, float]:
        return np.append(x, -1.0), 0.0

    def design(self, x: Floats, y: Floats) -> Sparse:
        A = self._A
        return scipy.sparse.csr_array((y[self.in_A], A.indices, A.indptr), shape=A.shape)
