"""Estimated quantities with their precision: the unknowns of a result, or functions of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, function_rows, index_array, require_finite
from cofactor.display.rounding import with_uncertainty
from cofactor.display.tables import table
from cofactor.display.tabular import ROWS_SHOWN, Columns, Tables, Tabular
from cofactor.engine.functions import Function
from cofactor.errors import InputError
from cofactor.linalg.matrices import selection
from cofactor.linalg.symmetric import Sandwich, Semidefinite, SymmetricMatrix
from cofactor.quality.regions import Region, ellipsoid
from cofactor.quality.significance import require_redundancy


class Estimate(Tabular):
    """Values with their cofactor matrix, and the variance factor of the adjustment behind them.

    Attributes
    ----------
    x : the values
    cofactor : their a-priori covariance, with `diagonal()`, `block(indices)`, `toarray()` and `@`
    omega : the weighted sum of squared residuals, vᵀ C⁻¹ v
    dof : the degrees of freedom
    """

    x: Floats
    cofactor: SymmetricMatrix
    omega: float
    dof: int
    _weighted = True  # false where unit weights stand in for errors of unknown size

    def __init__(self, x: Floats, cofactor: SymmetricMatrix, omega: float, dof: int) -> None:
        self.x = x
        self.cofactor = Semidefinite(cofactor)
        self.omega = omega
        self.dof = dof

    @property
    def sigma0(self) -> float:
        """The standard deviation of unit weight, √(omega / dof); NaN without redundancy."""
        return float(np.sqrt(self.omega / self.dof)) if self.dof else np.nan

    @property
    def variance_factor_std(self) -> float:
        """The standard deviation of `sigma0`², which for normal errors is that times √(2 / dof)."""
        return self.sigma0**2 * float(np.sqrt(2 / self.dof)) if self.dof else np.nan

    @property
    def std_apriori(self) -> Floats:
        """The standard deviations of `x` that follow from the given `sigma` or `cov` alone."""
        return np.sqrt(self.cofactor._diagonal())

    @property
    def std(self) -> Floats:
        """The a-posteriori standard deviations of `x`: `std_apriori` times `sigma0`."""
        return self.sigma0 * self.std_apriori

    def ellipsoid(
        self, indices: ArrayLike, confidence: float | None = 0.95, *, apriori: bool = False
    ) -> Region:
        """The confidence ellipse or ellipsoid of `x[indices]`.

        Indices of shape (m, k) give m regions at once. A `confidence` of None gives the standard
        ellipse, with semi-axes of one standard deviation. It is scaled by `sigma0` and drawn from
        the F-distribution, or with `apriori` not scaled and drawn from χ².
        """
        chosen = index_array(indices, len(self.x), "indices")
        if not chosen.shape[-1]:
            raise InputError("indices is empty")
        block = self.cofactor.block(chosen)
        if apriori:
            return ellipsoid(self.x[chosen], block, confidence, None)
        require_redundancy(self.dof, 1, "an a-posteriori region")
        return ellipsoid(self.x[chosen], self.sigma0**2 * block, confidence, self.dof)

    def propagate(
        self,
        function: Any,
        *,
        jac: Callable[[Floats], Any] | None = None,
        indices: ArrayLike | None = None,
    ) -> "Estimate":
        """A function of `x`, with its cofactors to first order.

        Parameters
        ----------
        function : a matrix or a row that multiplies x, or a function of x
        jac : the Jacobian of such a function, dense or sparse; numerical if left out
        indices : if given, `function` sees `x[indices]` only, which spares derivatives
        """
        x = self.x
        cofactor = self.cofactor
        if indices is not None:
            chosen = index_array(indices, len(x), "indices").ravel()
            cofactor = Sandwich(selection(chosen, len(x)), cofactor)
            x = x[chosen]
        if callable(function):
            checked = Function(function, jac, "function")
            values = checked(x)
            require_finite(values, "function(x)")
            J = checked.jacobian(x)
        else:
            J = function_rows(function, "function", len(x))
            values = J @ x
        return Estimate(values, Sandwich(J, cofactor), self.omega, self.dof)

    def summary(self) -> str:
        """The main figures as text, with each value rounded to its standard deviation."""
        figures = [(key, str(value)) for key, value in self._figures().items()]
        lines = [table(figures), "", table(rounded_rows(self))]
        if len(self.x) > ROWS_SHOWN:
            lines.append(f"and {len(self.x) - ROWS_SHOWN} more")
        return "\n".join(lines)

    def __repr__(self) -> str:
        name = type(self).__name__
        return f"<{name} of {len(self.x)} values, dof {self.dof}, sigma0 {self.sigma0:.5g}>"

    def _figures(self) -> dict[str, object]:
        sigma0 = f"{self.sigma0:.5g}" if self.dof else "-"
        return {**self._details(), "degrees of freedom": self.dof, "sigma0": sigma0}

    def _details(self) -> dict[str, object]:
        """The figures that a subclass shows before the degrees of freedom."""
        return {}

    def _tables(self) -> Tables:
        return {"estimates": self._estimates}

    def _estimates(self) -> Columns:
        rows = self._rows(len(self.x))
        columns = map(list, zip(*rows, strict=True))
        return dict(zip(("name", "estimate", "std", "std_apriori"), columns, strict=False))

    def _rows(self, most: int) -> list[tuple[str, float, float, float]]:
        """The name, value, `std` and `std_apriori` of each estimate; of many, the first `most`."""
        names = self._labels(min(len(self.x), most))
        return list(zip(names, self.x, self.std, self.std_apriori, strict=False))

    def _labels(self, count: int) -> list[str]:
        """The names of the first `count` values."""
        return [f"x[{i}]" for i in range(count)]


def rounded_rows(estimate: Estimate) -> list[tuple[str, ...]]:
    """A row of headings and the first estimates as text, each rounded to its standard deviation.

    Without redundancy the a-priori one decides, unless it rests on unit weights and means nothing.
    """
    rows: list[tuple[str, ...]] = [("", "estimate", "std", "std a priori")]
    for name, value, std, std_apriori in estimate._rows(ROWS_SHOWN):
        if estimate.dof:
            uncertainty = std
        elif estimate._weighted:
            uncertainty = std_apriori
        else:
            uncertainty = 0.0
        rows.append((name, *with_uncertainty(value, uncertainty, std, std_apriori)))
    return rows
