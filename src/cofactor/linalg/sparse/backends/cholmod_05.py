"""A factor of scikit-sparse 0.5, with those methods of 0.4 that `cholmod` uses."""

import warnings
from typing import Any

from cofactor.arrays import EPS, Floats, Indices, Sparse


class Factor:
    def __init__(self, library: Any, factor: Any, definite: bool) -> None:
        self._library, self._factor, self._definite = library, factor, definite

    def copy(self) -> "Factor":
        return Factor(self._library, self._factor.copy(), self._definite)

    def cholesky_inplace(self, lower: Sparse) -> None:
        self._factor.factorize(lower, ldl=not self._definite)

    def P(self) -> Indices:
        return self._factor.perm

    def D(self) -> Floats:
        view = self._view()
        return view.data[view.indptr[:-1]]

    def LD(self) -> Sparse:
        return self._view().copy()

    def solve_A(self, right: Floats) -> Floats:
        if self._factor.rcond >= self._factor.N * EPS:
            return self._factor.solve(right)
        with warnings.catch_warnings():  # the engine judges the condition itself
            warnings.simplefilter("ignore", self._library.CholmodWarning)
            return self._factor.solve(right)

    def _view(self) -> Sparse:
        """Of a copy, as viewing a factor ends its supernodal form. `get_factor` drops zeros."""
        return self._factor.copy().change_factor("LDL").factor
