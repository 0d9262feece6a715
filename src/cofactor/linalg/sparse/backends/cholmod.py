"""The CHOLMOD back end, through scikit-sparse."""

import contextlib
import copy
import functools
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.compiled.pools import loaded_pools, serial_blas, serial_openmp
from cofactor.linalg.matrices import index_type
from cofactor.linalg.sparse.backends import cholmod_05, cholmod_arrays, fill
from cofactor.linalg.sparse.ldl import LDL
from cofactor.memory import allowance, has_room

# Unknowns. From here on a factor may well outgrow 32-bit indices, so those are not tried first.
# That of a plane network then has about 10⁹ entries, whose long indices take as much as the values.
_LONG_INDICES_FROM = 8_000_000


@functools.cache
def _library() -> Any:
    """The module `sksparse.cholmod`, or the reason why it cannot be used."""
    try:
        import sksparse.cholmod
    except (ImportError, ValueError) as error:  # ValueError: built for another NumPy
        if isinstance(error, ModuleNotFoundError):
            return "scikit-sparse is not installed"
        return f"scikit-sparse fails: {error}"
    if not (_is_series_04(sksparse.cholmod) or _is_series_05(sksparse.cholmod)):
        return "the installed scikit-sparse is of neither the 0.4 nor the 0.5 series"
    loaded_pools.cache_clear()  # CHOLMOD brings a BLAS and OpenMP of its own
    return sksparse.cholmod


def _is_series_04(library: ModuleType) -> bool:
    return hasattr(library, "analyze")


def _is_series_05(library: ModuleType) -> bool:
    factor = getattr(library, "CholeskyFactor", None)
    return hasattr(factor, "rcond") and hasattr(factor, "change_factor")


def _overflow() -> type[Exception]:
    """The library's error for a factor with more entries than its indices reach."""
    library = _library()
    return library.CholmodTooLargeError if _is_series_04(library) else library.CholmodOverflowError


def why_unavailable() -> str | None:
    """The reason why CHOLMOD cannot be used, or None if it can."""
    library = _library()
    return library if isinstance(library, str) else None


class Cholmod:
    """The `Backend` on CHOLMOD (Chen, Davis, Hager and Rajamanickam 2008).

    An indefinite matrix takes CHOLMOD's simplicial L D Lᵀ, as the supernodal method needs a
    positive definite one.
    """

    def __init__(self, lower: Sparse, definite: bool, reorder: bool) -> None:
        self._lower = lower  # for its pattern
        self._definite = definite
        self._reorder = reorder
        self._factor: Any = None
        self._analyse(np.int64 if lower.shape[0] >= _LONG_INDICES_FROM else index_type(lower.nnz))

    def twin(self) -> "Cholmod":
        twin = copy.copy(self)
        with self._within_limits():
            twin._factor = self._factor.copy()
        return twin

    def order(self) -> Indices:
        return self._factor.P().astype(np.int64)

    def factorise(self, lower: Sparse) -> Floats | None:
        if not self._has_room:
            self._require_room()
        with self._within_limits():
            try:
                with serial_blas(), serial_openmp():
                    self._factor.cholesky_inplace(self._cast(lower))
            except _library().CholmodNotPositiveDefiniteError:
                return None
            except _overflow():  # A simplicial factor is laid out only now.
                if self._index is np.int64:
                    raise
                self._analyse(np.int64)
                return self.factorise(lower)
            pivots = np.empty(lower.shape[0])
            pivots[self._factor.P()] = self._factor.D()
        return pivots

    def solve(self, right: Floats) -> Floats:
        with self._within_limits(), serial_blas():
            return self._factor.solve_A(right)

    def ldl(self, give_up: bool = False) -> LDL:
        with self._within_limits():
            if give_up and (own := cholmod_arrays.taken_over(self._factor, self._index)):
                return own
            LD = self._factor.LD()
        return LDL(
            LD.indptr.astype(np.int64),
            LD.indices.astype(np.int32, copy=False),
            LD.data,
            self.order(),
        )

    def _analyse(self, index: Any) -> None:
        """Find the order and the structure, with this type of indices if the fill allows it."""
        self._index = index
        self._has_room = False  # whether the factor is known to fit
        library = _library()
        mode = "auto" if self._definite else "simplicial"
        order = "default" if self._reorder else "natural"
        with self._within_limits():
            try:
                matrix = self._cast(self._lower)
                if _is_series_04(library):
                    self._factor = library.analyze(
                        matrix, mode=mode, ordering_method=order, use_long=index is np.int64
                    )
                else:
                    factor = library.CholeskyFactor(matrix, order=order, supernodal_mode=mode)
                    self._factor = cholmod_05.Factor(library, factor, self._definite)
            except _overflow():
                if index is np.int64:
                    raise
                self._analyse(np.int64)

    def _require_room(self) -> None:
        """Refuse a factor that cannot fit. A container would grant it, and then end the process."""
        size = self._lower.shape[0]
        most = fill.most_entries(size)
        if not has_room(most if self._index is np.int64 else min(most, fill.SHORT_ENTRIES)):
            entries = fill.factor_entries(self._lower, self.order())
            if not has_room(entries):
                raise fill.too_large(size, entries, allowance(), fill.LESS_FILL)
        self._has_room = True

    @contextlib.contextmanager
    def _within_limits(self) -> Iterator[None]:
        """Turn the library's lack of memory or of indices into the package's error."""
        try:
            yield
        except (MemoryError, _library().CholmodOutOfMemoryError, _overflow()) as error:
            entries = None
            if self._factor is not None:
                with contextlib.suppress(MemoryError):
                    entries = fill.factor_entries(self._lower, self.order())
            limit = f"what is free of {allowance()}"
            if isinstance(error, _overflow()):
                limit = "CHOLMOD's indices"
            raise fill.too_large(self._lower.shape[0], entries, limit, fill.LESS_FILL) from None

    def _cast(self, lower: Sparse) -> Sparse:
        """The same matrix in doubles, with the type of indices of the analysis."""
        cast = scipy.sparse.csc_array(lower)
        cast.data = lower.data.astype(np.float64, copy=False)
        cast.indptr = lower.indptr.astype(self._index, copy=False)
        cast.indices = lower.indices.astype(self._index, copy=False)
        return cast
