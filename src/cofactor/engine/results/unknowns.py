"""The part of a result that does not need the single observations."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, finite_array, function_rows
from cofactor.engine.datum import Datum
from cofactor.engine.results import hypotheses
from cofactor.engine.results.estimate import Estimate
from cofactor.engine.results.record import Adjusted
from cofactor.errors import InputError
from cofactor.linalg.matrices import dense
from cofactor.linalg.sparse.parts import svd
from cofactor.quality.significance import Verdict, chi_square_test, require_redundancy


class AdjustedUnknowns(Estimate):
    """The unknowns of an adjustment, with their datum and the tests of the whole."""

    def __init__(self, adjusted: Adjusted) -> None:
        super().__init__(adjusted.x, adjusted.cofactor, adjusted.omega, adjusted.dof)
        self._record = adjusted
        self._weighted = adjusted.weighted

    @property
    def _adjusted(self) -> Adjusted:
        """The record, with what a caller has assigned, so that all statistics agree with that."""
        return self._record._replace(x=self.x, omega=self.omega, dof=self.dof)

    def _with(self, adjusted: Adjusted) -> Self:
        """A result of this kind for another record. A subclass adds its own arguments."""
        return type(self)(adjusted)

    @property
    def defect(self) -> int:
        """The rank defect: how many directions the observations and constraints leave open."""
        return self._adjusted.defect

    @property
    def null_space(self) -> Floats:
        """Those directions, as orthonormal columns."""
        E = self._adjusted.null_space.vectors
        if not isinstance(E, np.ndarray):
            return dense(svd(E).U)
        return np.linalg.qr(E)[0] if self.defect else E

    def to_datum(self, datum: Datum | None) -> Self:
        """This result in another datum, by S-transformation. None gives the minimum norm.

        In a nonlinear model that is right to first order, so for small changes only.
        """
        return self._with(self._adjusted.in_datum(datum))

    def is_estimable(self, functions: Any) -> Any:
        """Whether `functions @ x` is the same in every datum: a bool, or one for each row."""
        rows = function_rows(functions, "functions", len(self.x))
        estimable = self._adjusted.null_space.estimable(rows)
        return bool(estimable[0]) if np.ndim(functions) == 1 else estimable

    def global_test(self, alpha: float = 0.05, *, two_sided: bool = False) -> Verdict:
        """Whether `omega` is as small as the a-priori covariance promises.

        With `two_sided`, residuals that are too small fail as well.
        """
        require_redundancy(self.dof, 1, "the global test")
        return chi_square_test(self.omega, self.dof, alpha, two_sided)

    def hypothesis_test(
        self, H: Any, values: ArrayLike = 0.0, alpha: float = 0.05, *, apriori: bool = False
    ) -> Verdict:
        """Whether H x = `values`: an F-test, or with `apriori` a χ²-test.

        The rows of H must be estimable, and may depend on one another. A hypothesis that
        contradicts itself or a fixed constraint fails with an infinite statistic.
        """
        H = function_rows(H, "H", len(self.x))
        values = finite_array(values, "values").ravel()
        if len(values) not in (1, H.shape[0]):
            raise InputError(f"H has {H.shape[0]} rows, but there are {len(values)} values")
        return hypotheses.hypothesis_test(self._adjusted, H, values, alpha, apriori)
