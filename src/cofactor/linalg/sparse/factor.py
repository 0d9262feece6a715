"""The factorisation of a sparse symmetric matrix, on whichever back end is at hand."""

import copy
import functools
import os
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.errors import InputError, PerformanceWarning, warn
from cofactor.linalg.matrices import entries
from cofactor.linalg.sparse.backends.cholmod import Cholmod, why_unavailable
from cofactor.linalg.sparse.backends.superlu import SuperLU
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.sparse.permutation import inverse, renumbered

BACKEND_VARIABLE = "COFACTOR_SPARSE_BACKEND"
INSTALL_HINT = (
    "install SuiteSparse's headers (Debian: apt-get install libsuitesparse-dev), "
    "then cofactor's extra 'cholmod' (pip install '.[cholmod]' in its folder)"
)
_FALLBACK_MATTERS_FROM = 20_000  # unknowns
_GROUPS_FROM = 3_000


def sparse_backend() -> str:
    """The back end for the next factorisation: "cholmod" or "scipy"."""
    wanted = os.environ.get(BACKEND_VARIABLE, "")
    if wanted not in ("", "cholmod", "scipy"):
        raise InputError(f"{BACKEND_VARIABLE} must be 'cholmod' or 'scipy', but is {wanted!r}")
    if wanted == "cholmod" and why_unavailable():
        raise InputError(f"{BACKEND_VARIABLE} asks for CHOLMOD, but {why_unavailable()}")
    return wanted or ("scipy" if why_unavailable() else "cholmod")


@functools.cache
def _warn_of_fallback() -> None:
    warn(
        f"{why_unavailable()}, so large sparse problems run on SciPy's solver, which gives the "
        f"same results several times more slowly. For CHOLMOD, {INSTALL_HINT}.",
        PerformanceWarning,
    )


class SparseFactor:
    """P N Pᵀ = L D Lᵀ for matrices N of one pattern, which is analysed once.

    N is positive definite, or quasi-definite: positive definite in some unknowns and negative
    definite in the others. Such a matrix can be factorised in any order without pivoting
    (Vanderbei 1995). It may also hold Lagrange multipliers of independent constraints. Their
    diagonal is zero, so each is eliminated after the unknowns that it constrains.

    Parameters
    ----------
    lower : the lower triangle in CSC form, sorted, with a stored diagonal; only its pattern counts
    negative : the number of unknowns, counted from the end, whose pivots are negative
    multipliers : how many of those, counted from the end, are multipliers
    groups : for the leading unknowns, labels from 0 of those that belong together, as do a point's
        coordinates and orientation. The graph of the groups is ordered several times sooner than
        that of the unknowns, and in a plane network it gives a third less fill.
    """

    def __init__(
        self, lower: Sparse, negative: int = 0, multipliers: int = 0, groups: Indices | None = None
    ) -> None:
        self.lower, self._groups = scipy.sparse.csc_array(lower), groups
        self.negative, self.multipliers = negative, multipliers
        self._backend: Cholmod | SuperLU | None = None
        self._order: Indices | None = None  # set where the back end cannot be left to order
        self._permuted: Sparse = None  # its entries say where in `lower` each comes from

    @classmethod
    def of(cls, lower: Sparse, negative: int = 0, multipliers: int = 0) -> "SparseFactor":
        """The factor of this very matrix, which is known to be regular."""
        factor = cls(lower, negative, multipliers)
        factor.factorise(lower.data)
        return factor

    def fits(self, lower: Sparse, negative: int, multipliers: int) -> bool:
        """Whether the analysis serves this matrix too."""
        return (
            (negative, multipliers) == (self.negative, self.multipliers)
            and np.array_equal(lower.indptr, self.lower.indptr)
            and np.array_equal(lower.indices, self.lower.indices)
        )

    def twin(self) -> "SparseFactor":
        """A factor that shares this analysis, and can be given other values."""
        twin = copy.copy(self)
        twin.lower = scipy.sparse.csc_array(self.lower)
        twin._backend = self._backend and self._backend.twin()
        return twin

    def factorise(self, values: Floats) -> Floats | None:
        """Factorise the matrix with these entries.

        Return the size of each unknown's pivot, or None if one is zero or of the wrong sign.
        """
        self.lower.data = values
        self._backend = self._backend or self._analyse()
        if self._order is None:
            pivots = self._backend.factorise(self.lower)
        else:
            permuted = scipy.sparse.csc_array(self._permuted)
            permuted.data = values[permuted.data]
            pivots = self._backend.factorise(permuted)
            pivots = pivots if pivots is None else pivots[inverse(self._order)]
        if pivots is None:
            return None
        pivots[len(pivots) - self.negative :] *= -1
        return pivots if (pivots > 0).all() else None

    def solve(self, right: Floats) -> Floats:
        """N⁻¹ `right`, for a vector or a matrix."""
        backend = self._factorised()
        if not right.size:
            return np.zeros(right.shape)
        if self._order is None:
            return backend.solve(right)
        solution = np.empty(right.shape)
        solution[self._order] = backend.solve(right[self._order])
        return solution

    def triangle(self) -> LDL:
        """A copy of the factor, which the caller may overwrite."""
        factor = self._factorised().triangle()
        return factor if self._order is None else factor._replace(order=self._order[factor.order])

    def _analyse(self) -> Cholmod | SuperLU:
        size = self.lower.shape[0]
        grouped = self._groups is not None and size >= _GROUPS_FROM
        if not (self.multipliers or grouped):
            return self._open(self.lower, reorder=True)
        graph, labels = self.lower, np.arange(size)
        if grouped:
            assert self._groups is not None
            others = np.arange(size - len(self._groups)) + self._groups.max() + 1
            labels = np.unique(np.append(self._groups, others), return_inverse=True)[1]
            graph = renumbered(self.lower, labels).astype(np.float64)
        place = inverse(self._open(graph, reorder=True).order())[labels].astype(np.float64)
        if self.multipliers:
            rows, columns, _ = entries(self.lower)
            tied = (rows >= size - self.multipliers) & (columns < size - self.negative)
            place[size - self.multipliers :] = 0
            np.maximum.at(place, rows[tied], place[columns[tied]] + 0.5)
        self._order = np.argsort(place, kind="stable")
        self._permuted = renumbered(self.lower, inverse(self._order))
        return self._open(self._permuted.astype(np.float64), reorder=False)

    def _open(self, lower: Sparse, reorder: bool) -> Cholmod | SuperLU:
        if sparse_backend() == "cholmod":
            return Cholmod(lower, not self.negative, reorder)
        if lower.shape[0] >= _FALLBACK_MATTERS_FROM and not os.environ.get(BACKEND_VARIABLE):
            _warn_of_fallback()
        return SuperLU(lower, reorder)

    def _factorised(self) -> Cholmod | SuperLU:
        if self._backend is None:
            self.factorise(self.lower.data)
        assert self._backend is not None
        return self._backend

    def __getstate__(self) -> dict[str, Any]:
        """Neither library's factor can be pickled; a copy factorises again when it needs to."""
        return {**self.__dict__, "_backend": None}
