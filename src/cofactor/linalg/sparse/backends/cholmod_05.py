"""A factor of scikit-sparse 0.5, with those methods of 0.4 that `cholmod` uses."""

import warnings
from types import ModuleType
from typing import Any

from cofactor.arrays import EPS, Floats, Indices, Sparse


class Factor:
    """Adapts a `CholeskyFactor` of the module `library`. The methods keep their names of 0.4."""

    def __init__(self, library: ModuleType, factor: Any, definite: bool) -> None:
        self._library = library
        self._factor = factor
        self._definite = definite

    def copy(self) -> "Factor":
        return Factor(self._library, self._factor.copy(), self._definite)

    def cholesky_inplace(self, lower: Sparse) -> None:
        self._factor.factorize(lower, ldl=not self._definite)

    def P(self) -> Indices:
        """The unknowns in the order of their elimination."""
        return self._factor.perm

    def D(self) -> Floats:
        """The pivots, in that order."""
        view = self._view()
        return view.data[view.indptr[:-1]]

    def LD(self) -> Sparse:
        """L in CSC form, with D on its diagonal."""
        return self._view().copy()

    def solve_A(self, right: Floats) -> Floats:
        """Solve, without the warning that 0.5 gives below this reciprocal condition."""
        if self._factor.rcond >= self._factor.N * EPS:
            return self._factor.solve(right)
        with warnings.catch_warnings():  # the engine judges the condition itself
            warnings.simplefilter("ignore", self._library.CholmodWarning)
            return self._factor.solve(right)

    def _view(self) -> Sparse:
        """`LD` as a view into a copy, since viewing a factor ends its supernodal form.

        The library's `get_factor` would drop the entries that are zero.
        """
        return self._factor.copy().change_factor("LDL").factor
