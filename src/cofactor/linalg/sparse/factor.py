"""The factorisation of a sparse symmetric matrix, on whichever back end is at hand."""

import copy
import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.errors import InputError, PerformanceWarning, warn
from cofactor.linalg.matrices import entries
from cofactor.linalg.sparse.backends.cholmod import Cholmod, why_unavailable
from cofactor.linalg.sparse.backends.protocol import Backend
from cofactor.linalg.sparse.backends.superlu import SuperLU
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.sparse.permutation import inverse_permutation, renumbered

if TYPE_CHECKING:
    from cofactor.linalg.sparse.selected_inverse import InverseEntries

BACKEND_VARIABLE = "COFACTOR_SPARSE_BACKEND"
INSTALL_HINT = (
    "install SuiteSparse's headers (Debian: apt-get install libsuitesparse-dev), "
    "then cofactor's extra 'cholmod' (pip install '.[cholmod]' in its folder)"
)
# With fewer unknowns, SuperLU's extra time is too short to be worth a warning.
_FALLBACK_MATTERS_FROM = 20_000
# With fewer unknowns, ordering by groups saves too little to repay its second analysis.
_GROUPS_FROM = 3_000
# Entries of N, as for 350,000 points of a plane network. A copy of the factor then takes 1 GB,
# which matters more than the new factorisation that a solve after the selected inverse needs.
_IN_PLACE_FROM = 1 << 23


def sparse_backend() -> str:
    """The back end for the next factorisation: "cholmod" or "scipy"."""
    wanted = os.environ.get(BACKEND_VARIABLE, "")
    if wanted not in ("", "cholmod", "scipy"):
        raise InputError(f"{BACKEND_VARIABLE} must be 'cholmod' or 'scipy', but is {wanted!r}")
    if wanted == "cholmod" and why_unavailable():
        raise InputError(f"{BACKEND_VARIABLE} asks for CHOLMOD, but {why_unavailable()}")
    if wanted:
        return wanted
    return "scipy" if why_unavailable() else "cholmod"


@functools.cache
def _warn_of_fallback() -> None:
    """Warn, once in a process, that CHOLMOD is missing."""
    warn(
        f"{why_unavailable()}, so large sparse problems run on SciPy's solver, which gives the "
        f"same results several times more slowly. For CHOLMOD, {INSTALL_HINT}.",
        PerformanceWarning,
    )


def new_backend(lower: Sparse, definite: bool, reorder: bool) -> Backend:
    """The back end at hand, for this pattern."""
    if sparse_backend() == "cholmod":
        return Cholmod(lower, definite, reorder)
    if lower.shape[0] >= _FALLBACK_MATTERS_FROM and not os.environ.get(BACKEND_VARIABLE):
        _warn_of_fallback()
    return SuperLU(lower, reorder)


def all_groups(groups: Indices, size: int) -> Indices:
    """The group of each of so many unknowns. One past `groups` is a group of its own."""
    return np.append(groups, groups.max(initial=-1) + 1 + np.arange(size - len(groups)))


def order_by_places(lower: Sparse, places: Indices, negative: int, multipliers: int) -> Indices:
    """The unknowns by their places, but each multiplier after the last one that it constrains."""
    if not multipliers:
        return np.argsort(places, kind="stable")
    size = len(places)
    first_multiplier = size - multipliers
    rows, columns, _ = entries(lower)
    constrains = (rows >= first_multiplier) & (columns < size - negative)
    keys = places.astype(np.float64)
    keys[first_multiplier:] = 0
    np.maximum.at(keys, rows[constrains], keys[columns[constrains]] + 0.5)
    return np.argsort(keys, kind="stable")


class _Ordering(NamedTuple):
    """An order of elimination that is imposed on the back end."""

    order: Indices  # the unknowns, in that order
    sources: Sparse  # the permuted lower triangle, whose entries are their places in the given one

    def permuted(self, values: Floats) -> Sparse:
        """The permuted lower triangle, for these stored entries of the given one."""
        matrix = scipy.sparse.csc_array(self.sources)
        matrix.data = values[self.sources.data]
        return matrix


class Factor(ABC):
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
        self.lower: Sparse = scipy.sparse.csc_array(lower)
        self.negative = negative
        self.multipliers = multipliers
        self._groups = groups

    def fits(self, lower: Sparse, negative: int, multipliers: int) -> bool:
        """Whether the analysis serves this matrix too."""
        return (
            (negative, multipliers) == (self.negative, self.multipliers)
            and np.array_equal(lower.indptr, self.lower.indptr)
            and np.array_equal(lower.indices, self.lower.indices)
        )

    @abstractmethod
    def twin(self) -> Self:
        """A factor that shares this analysis, and can be given other values."""

    @abstractmethod
    def for_pattern(self, lower: Sparse) -> Self:
        """A factor of the same kind and unknowns, for another pattern."""

    @abstractmethod
    def factorise(self, values: Floats) -> Floats | None:
        """Factorise the matrix whose lower triangle has these stored entries.

        Return the size of each unknown's pivot, or None if one is zero or of the wrong sign.
        """

    def factorise_shifted(self, values: Floats, added: Floats) -> Floats | None:
        """Like `factorise`, with `added` on the leading entries of the diagonal."""
        if not added.any():
            return self.factorise(values)
        shifted = values.copy()
        shifted[self.lower.indptr[: len(added)]] += added
        return self.factorise(shifted)

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """N⁻¹ `right`, for a vector or a matrix."""

    @abstractmethod
    def selected_inverse(self) -> "InverseEntries":
        """The entries of N⁻¹ on the pattern of N, and any others that come with them."""


# What makes a factor from the parameters of `Factor`.
FactorKind: TypeAlias = Callable[[Sparse, int, int, Indices | None], Factor]


class SparseFactor(Factor):
    """The factor in one piece, in this process."""

    def __init__(
        self, lower: Sparse, negative: int = 0, multipliers: int = 0, groups: Indices | None = None
    ) -> None:
        super().__init__(lower, negative, multipliers, groups)
        self._backend: Backend | None = None
        self._ordering: _Ordering | None = None  # None where the back end is left to order

    @classmethod
    def of(cls, lower: Sparse, negative: int = 0, multipliers: int = 0) -> "SparseFactor":
        """The factor of this very matrix, which is known to be regular."""
        factor = cls(lower, negative, multipliers)
        factor.factorise(lower.data)
        return factor

    def for_pattern(self, lower: Sparse) -> Self:
        return type(self)(lower, self.negative, self.multipliers)

    def twin(self) -> Self:
        twin = copy.copy(self)
        twin.lower = scipy.sparse.csc_array(self.lower)
        if self._backend is not None:
            twin._backend = self._backend.twin()
        return twin

    def factorise(self, values: Floats) -> Floats | None:
        self.lower.data = values
        if self._backend is None:
            self._backend = self._analyse()
        ordering = self._ordering
        matrix = self.lower if ordering is None else ordering.permuted(values)
        pivots = self._backend.factorise(matrix)
        if pivots is None:
            return None
        if ordering is not None:
            pivots = pivots[inverse_permutation(ordering.order)]
        pivots[len(pivots) - self.negative :] *= -1
        return pivots if (pivots > 0).all() else None

    def order(self) -> Indices:
        """The unknowns in the order of their elimination. It needs no `factorise`."""
        if self._backend is None:
            self._backend = self._analyse()
        own = self._backend.order()
        return own if self._ordering is None else self._ordering.order[own]

    def solve(self, right: Floats) -> Floats:
        backend = self._factorised()
        if not right.size:
            return np.zeros(right.shape)
        if self._ordering is None:
            return backend.solve(right)
        order = self._ordering.order
        solution = np.empty(right.shape)
        solution[order] = backend.solve(right[order])
        return solution

    def ldl(self, give_up: bool = False) -> LDL:
        """The factor as arrays that the caller may overwrite.

        They are a copy; or with `give_up` the factor itself, which a later solve computes again.
        """
        backend = self._factorised()
        if give_up:
            self._backend = None
        factor = backend.ldl(give_up)
        if self._ordering is None:
            return factor
        return factor._replace(order=self._ordering.order[factor.order])

    def selected_inverse(self) -> "InverseEntries":
        from cofactor.linalg.sparse.selected_inverse import SelectedInverse  # loads SciPy's BLAS

        return SelectedInverse(self.ldl(give_up=self.lower.nnz >= _IN_PLACE_FROM))

    def _analyse(self) -> Backend:
        """Order the unknowns, here if groups or multipliers call for it, and make the back end."""
        if self._ordering is not None:
            return self._new_backend(self._ordering.sources, reorder=False)
        size = self.lower.shape[0]
        if self._groups is not None and size >= _GROUPS_FROM:
            places = self._places_by_group(self._groups)
        elif self.multipliers:
            places = self._fill_reducing_places(self.lower)
        else:
            return self._new_backend(self.lower, reorder=True)
        order = order_by_places(self.lower, places, self.negative, self.multipliers)
        sources = renumbered(self.lower, inverse_permutation(order))
        self._ordering = _Ordering(order, sources)
        return self._new_backend(sources, reorder=False)

    def _fill_reducing_places(self, graph: Sparse) -> Indices:
        """The place of each node of this pattern in the back end's order of elimination."""
        return inverse_permutation(self._new_backend(graph, reorder=True).order())

    def _places_by_group(self, groups: Indices) -> Indices:
        """The place of each unknown's group."""
        _, labels = np.unique(all_groups(groups, self.lower.shape[0]), return_inverse=True)
        graph = renumbered(self.lower, labels).astype(np.float64)
        return self._fill_reducing_places(graph)[labels]

    def _new_backend(self, lower: Sparse, reorder: bool) -> Backend:
        return new_backend(lower, not self.negative, reorder)

    def _factorised(self) -> Backend:
        """The back end with its factor, which is made again if it was given up or pickled."""
        if self._backend is None:
            self.factorise(self.lower.data)
        assert self._backend is not None
        return self._backend

    def __getstate__(self) -> dict[str, Any]:
        """Neither library's factor can be pickled; a copy factorises again when it needs to."""
        return {**self.__dict__, "_backend": None}
