"""What a nonlinear estimator supplies to the engine."""

from abc import ABC, abstractmethod
from typing import Any

from cofactor.arrays import Floats, Matrix
from cofactor.engine.datum import Datum
from cofactor.engine.linear.solution import Solution
from cofactor.engine.results.observations import Observations
from cofactor.stochastic import Covariance


class Linearisation(ABC):
    """A model near one x: rows A dx ≈ l with the covariance `cov`. A is built only if needed.

    Attributes
    ----------
    lag : by how much the sum of squares may be off, because the adjusted observations that the
        model was linearised at have not settled
    hidden : if the rows are the triangle of a QR decomposition, how many more they stand for
    """

    l: Floats
    cov: Covariance
    lag: float = 0.0
    hidden: int | None = None

    @abstractmethod
    def design(self) -> tuple[Matrix, float]:
        """A, and the relative error of its entries."""

    @abstractmethod
    def magnitudes(self) -> Floats:
        """For each row, the size of the terms in l that come from the observations."""

    @abstractmethod
    def observations(self, solution: Solution) -> Observations: ...

    def carry(self, solution: Solution, gain: float) -> Any:
        """What the next linearisation should know of this step; anything but None."""
        return gain

    def steer(self, solution: Solution, dx: Floats) -> Floats | None:
        """A step to try before the Gauss-Newton step `dx`, if the model knows a better one."""
        return None


class Model(ABC):
    """All that an estimator supplies.

    Attributes
    ----------
    auxiliary : how many unknowns, at the end of x, are the model's own and hidden from constraints
    """

    auxiliary = 0

    @abstractmethod
    def linearise(self, x: Floats, carried: Any) -> Linearisation | None:
        """The model near x, or None if x is outside its domain.

        At the start `carried` is None, and an x outside the domain is an error.
        """

    @abstractmethod
    def name(self, row: int) -> str:
        """What a message calls this row."""

    def datum(self, first: Solution, given: Datum | None) -> Datum | None:
        """The datum, for a model that has to see the null space of the `first` step to know it."""
        return given
