"""The CHOLMOD back end, through scikit-sparse."""

import copy
import functools
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.compiled.pools import loaded_pools, serial_blas, serial_openmp
from cofactor.linalg.matrices import index_type
from cofactor.linalg.sparse.backends import cholmod_05
from cofactor.linalg.sparse.ldl import LDL

_LONG_INDICES_FROM = 2_000_000  # unknowns, past which a factor may outgrow 32-bit indices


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
        self._index = np.int64 if lower.shape[0] >= _LONG_INDICES_FROM else index_type(lower.nnz)
        library = _library()
        matrix = self._cast(lower)
        mode = "auto" if definite else "simplicial"
        order = "default" if reorder else "natural"
        if _is_series_04(library):
            long = self._index is np.int64
            self._factor = library.analyze(matrix, mode=mode, ordering_method=order, use_long=long)
        else:
            factor = library.CholeskyFactor(matrix, order=order, supernodal_mode=mode)
            self._factor = cholmod_05.Factor(library, factor, definite)

    def twin(self) -> "Cholmod":
        twin = copy.copy(self)
        twin._factor = self._factor.copy()
        return twin

    def order(self) -> Indices:
        return self._factor.P().astype(np.int64)

    def factorise(self, lower: Sparse) -> Floats | None:
        try:
            with serial_blas(), serial_openmp():
                self._factor.cholesky_inplace(self._cast(lower))
        except _library().CholmodNotPositiveDefiniteError:
            return None
        except _library().CholmodOutOfMemoryError:
            raise MemoryError(f"the factor of {lower.shape[0]} unknowns does not fit") from None
        pivots = np.empty(lower.shape[0])
        pivots[self._factor.P()] = self._factor.D()
        return pivots

    def solve(self, right: Floats) -> Floats:
        with serial_blas():
            return self._factor.solve_A(right)

    def ldl(self) -> LDL:
        LD = self._factor.LD()
        return LDL(
            LD.indptr.astype(np.int64),
            LD.indices.astype(np.int32, copy=False),
            LD.data,
            self.order(),
        )

    def _cast(self, lower: Sparse) -> Sparse:
        """The same matrix with the type of indices that CHOLMOD was given in the analysis."""
        cast = scipy.sparse.csc_array(lower)
        cast.indptr = lower.indptr.astype(self._index, copy=False)
        cast.indices = lower.indices.astype(self._index, copy=False)
        return cast
