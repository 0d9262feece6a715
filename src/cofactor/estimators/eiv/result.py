"""The result of total least squares."""

from typing import Any, Self

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.estimators.eiv.bilinear import Rows, Table, widths_of
from cofactor.estimators.eiv.rayleigh import RankOne
from cofactor.linalg.matrices import entries


class TotalResult(Result):
    """A `Result` whose observations are the entries of [A l], row by row.

    For a dense A, `residuals`, `redundancy` and the test statistics have the shape (n, u + 1), with
    l in the last column. For a sparse A they are flat, over the stored entries of [A l]. `locate`
    turns a flat index, such as `data_snooping` gives, into a row and a column.

    With d right-hand sides they are (n, u + d), and `x` is X (u, d) row by row.

    A row is one condition. So if the rows are independent, a test finds the row of a blunder but
    cannot tell its entries apart; a structure or correlations between rows can.
    """

    def __init__(self, adjusted: Adjusted, table: Table, rank_one: RankOne | None = None) -> None:
        """`rank_one` is V_A where that corrects the zeros of a sparse A too."""
        super().__init__(adjusted)
        self._table = table
        self._rank_one = rank_one

    def _with(self, adjusted: Adjusted) -> Self:
        return type(self)(adjusted, self._table, self._rank_one)

    @property
    def residuals_A(self) -> Any:
        """The corrections V_A, with l + v = (A + V_A) x. They are sparse if A is."""
        if self._rank_one is not None:
            return self._rank_one.as_operator()
        if isinstance(self._table, Rows):
            return self.residuals[:, : self._table.form.varying]
        return self._table.design(self.x, self.residuals)

    @property
    def residuals_l(self) -> Floats:
        """The corrections v to l, in its shape."""
        if isinstance(self._table, Rows):
            columns, sides = widths_of(self._table)
            return self.residuals[:, columns] if sides == 1 else self.residuals[:, columns:]
        return self.residuals[self._table.in_l]

    def locate(self, indices: Any) -> tuple[Indices, Indices]:
        """The rows and columns in [A l] of the observations with these flat indices."""
        chosen = self._flat(indices)
        if isinstance(self._table, Rows):
            return np.divmod(chosen, self._table.shape[1])
        rows, columns, _ = entries(self._table.table)
        return rows[chosen], columns[chosen]
