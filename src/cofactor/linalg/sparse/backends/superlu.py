"""The fallback back end: SciPy's SuperLU, held to diagonal pivots so that L U = L D Lᵀ."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.compiled.jit import kernel
from cofactor.compiled.pools import serial_blas
from cofactor.errors import InputError
from cofactor.linalg.matrices import mirrored
from cofactor.linalg.sparse.backends import fill
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.sparse.permutation import inverse_permutation
from cofactor.linalg.sparse.supernodes import factor_pattern
from cofactor.memory import allowance

_REMEDY = f"CHOLMOD (the extra 'cholmod') has long indices and needs less memory. {fill.LESS_FILL}"


class SuperLU:
    """The `Backend` on SuperLU. SciPy cannot keep an analysis, so each factorisation repeats it."""

    def __init__(self, lower: Sparse, reorder: bool) -> None:
        self._lower = lower
        self._ordering = "MMD_AT_PLUS_A" if reorder else "NATURAL"
        self._factor: Any = None  # SciPy's `SuperLU` object
        self._matrix: Sparse | None = None  # both triangles of the matrix that it factorised
        self._pivots = np.empty(0)

    def twin(self) -> "SuperLU":
        return copy.copy(self)

    def order(self) -> Indices:
        """SciPy orders only while it factorises, so an identity on the pattern stands in."""
        if self._factor is None:
            identity = self._lower.astype(np.float64)
            identity.data[:] = 0.0
            identity.data[identity.indptr[:-1]] = 1.0
            self.factorise(identity)
        return inverse_permutation(self._factor.perm_c)

    def factorise(self, lower: Sparse) -> Floats | None:
        self._factor = None
        if 2 * lower.nnz - lower.shape[0] > fill.SHORT_ENTRIES:
            raise self._too_large()
        with self._within_limits():
            self._matrix = mirrored(lower)
            self._factor = self._decomposed(self._matrix)
            if self._factor is None:
                return None
            if not np.array_equal(self._factor.perm_r, self._factor.perm_c):
                return None  # a zero on the diagonal forced a row exchange
            self._pivots = self._factor.U.diagonal()
        return self._pivots[self._factor.perm_c]

    def solve(self, right: Floats) -> Floats:
        with self._within_limits(), serial_blas():
            return self._factor.solve(right)

    def ldl(self, give_up: bool = False) -> LDL:
        """SciPy drops the zeros of L, so its values are put back on the symbolic pattern."""
        assert self._matrix is not None
        order = self.order()
        permuted = scipy.sparse.tril(self._matrix[order][:, order], format="csr")
        with self._within_limits():
            indptr, indices = factor_pattern(permuted.indptr, permuted.indices)
            L = self._factor.L
            data = _scatter(L.indptr, L.indices, L.data, indptr, indices)
        data[indptr[:-1]] = self._pivots
        return LDL(indptr, indices, data, order)

    def _decomposed(self, matrix: Sparse) -> Any:
        """SciPy's factor, or None at a zero pivot."""
        try:
            with serial_blas():
                return scipy.sparse.linalg.splu(
                    matrix,
                    permc_spec=self._ordering,
                    diag_pivot_thresh=0.0,
                    relax=1,  # SuperLU's relaxed supernodes can cost a hundredfold in this mode
                    options={"SymmetricMode": True, "Equil": False},
                )
        except RuntimeError as error:
            # SciPy raises a bare RuntimeError both for a zero pivot and when SuperLU aborts, as on
            # a failed allocation, and it keeps SuperLU's status to itself. Only the text tells them
            # apart, and an abort must not pass for a rank defect.
            if "singular" not in str(error):
                raise
            return None

    @contextlib.contextmanager
    def _within_limits(self) -> Iterator[None]:
        """Turn the library's lack of memory or of indices into the package's error.

        A failed allocation is a MemoryError, or an abort that names `malloc`. SuperLU counts the
        bytes that it lacks in 32 bits, and SciPy raises a SystemError if that count overflows.
        """
        try:
            yield
        except (MemoryError, SystemError):
            raise self._too_large() from None
        except RuntimeError as error:
            if "alloc" not in str(error).lower():
                raise
            raise self._too_large() from None

    def _too_large(self) -> InputError:
        limit = f"SuperLU's 32-bit indices, or what is free of {allowance()}"
        return fill.too_large(self._lower.shape[0], None, limit, _REMEDY)


@kernel
def _scatter(
    starts: Indices, rows: Indices, values: Floats, indptr: Indices, indices: Indices
) -> Floats:
    """The entries of a CSC matrix (starts, rows, values) on the wider pattern (indptr, indices).

    Each column passes through a dense one, so the rows need not be sorted.
    """
    data = np.empty(len(indices))
    column = np.zeros(len(indptr) - 1)
    for j in range(len(column)):
        for p in range(starts[j], starts[j + 1]):
            column[rows[p]] = values[p]
        for p in range(indptr[j], indptr[j + 1]):
            data[p] = column[indices[p]]
        for p in range(starts[j], starts[j + 1]):
            column[rows[p]] = 0.0
    return data
