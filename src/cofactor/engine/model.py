"""What a nonlinear estimator supplies to the engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from cofactor.arrays import Floats, Matrix
from cofactor.engine.linear.solution import Solution
from cofactor.engine.parameters import Parameters
from cofactor.engine.results.observations import Observations
from cofactor.stochastic import Covariance

if TYPE_CHECKING:
    from cofactor.engine.nonlinear.strategies import Strategy


class Design(NamedTuple):
    """The Jacobian A, and the relative error of its entries if that is more than rounding."""

    A: Matrix
    precision: float = 0.0


class Linearisation(ABC):
    """A model near one x: the rows A dx ≈ l, whose misclosures l have the covariance `cov`.

    A is asked for only if a step is taken from this x, so a rejected trial does without it.

    Attributes
    ----------
    lag : by how much the sum of squares may be off, because the adjusted observations that the
        model was linearised at have not settled
    eliminated_rows : None if the rows are observations or conditions. If they are the root of
        normal equations, how many more rows those were summed from.
    """

    l: Floats
    cov: Covariance
    lag: float = 0.0
    eliminated_rows: int | None = None

    @abstractmethod
    def design(self) -> Design:
        """The derivatives of the rows by the step dx."""

    @abstractmethod
    def magnitudes(self) -> Floats:
        """For each row, the size of the observed terms in l, which sets its rounding error."""

    @abstractmethod
    def observations(self, solution: Solution) -> Observations:
        """The observations behind these rows, for the statistics of the last step."""

    def state(self, solution: Solution, predicted_reduction: float) -> Any:
        """What the next linearisation should know of this step. It must not be None."""
        return predicted_reduction


class Model(ABC):
    """A functional and stochastic model, which an `Adjustment` iterates on.

    Attributes
    ----------
    parameters : its unknowns
    may_level_off : whether its cost may have plateaus and saddle points that nothing else looks
        for, as with a caller's function. Its steps are then added to x.
    """

    parameters: Parameters
    may_level_off = False

    @abstractmethod
    def linearise(self, x: Floats, state: Any) -> Linearisation | None:
        """The model near x, or None if x is outside its domain.

        `state` comes from the linearisation before. At the start it is None, and an x outside the
        domain is an error.
        """

    @abstractmethod
    def describe_row(self, row: int) -> str:
        """What a message calls this row."""

    def strategies(self) -> Sequence["Strategy"]:
        """New instances of the strategies that find this model a better step than Gauss-Newton."""
        return ()
