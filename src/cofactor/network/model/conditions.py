"""Linear conditions on a network's unknowns, beside its observations."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Sparse
from cofactor.engine.constraints import Constraint
from cofactor.linalg.matrices import no_rows, stack_rows
from cofactor.stochastic import Covariance, Diagonal
from cofactor.stochastic.stacked import stack


class Conditions(NamedTuple):
    """matrix @ x = values, each row with its `sigma`: weighted parameters, or with 0 a datum."""

    matrix: Sparse
    values: Floats
    sigma: Floats

    @classmethod
    def none(cls, unknowns: int) -> "Conditions":
        return cls(no_rows(unknowns), np.empty(0), np.empty(0))

    def with_exact(self, matrix: Sparse, values: Floats) -> "Conditions":
        """These, followed by rows that hold exactly."""
        sigma = np.append(self.sigma, np.zeros(len(values)))
        return Conditions(stack_rows([self.matrix, matrix]), np.append(self.values, values), sigma)

    def constraints(self) -> Constraint | None:
        """As an `Adjustment` takes them."""
        return Constraint(self.matrix, self.values, sigma=self.sigma) if len(self.sigma) else None

    def below(
        self, A: Sparse, l: Floats, cov: Covariance, x: Floats
    ) -> tuple[Sparse, Floats, Covariance]:
        """The rows of one step from x, with these after them."""
        if not len(self.sigma):
            return A, l, cov
        l = np.append(l, self.values - self.matrix @ x)
        return stack_rows([A, self.matrix]), l, stack([cov, Diagonal(self.sigma**2)])
