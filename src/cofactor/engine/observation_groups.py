"""Groups of observations, each of which says which parameter blocks it touches.

A group gives its misclosures, and its derivatives by its own blocks alone, as dense columns. It
need not know where those blocks stand among the unknowns, which of their components are held, or
what other groups there are. `ObservationEquations` puts all that together.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.stochastic import Covariance

# The values (count, stored) of the blocks of each kind, by its name.
Values: TypeAlias = Mapping[str, Floats]


class Touch(NamedTuple):
    """One block that each observation of a group depends on.

    Attributes
    ----------
    kind : the name of the `Blocks`
    blocks : the number of the block for each observation, or one for all; −1 for none
    components : those that the group has derivatives by; None for all
    """

    kind: str
    blocks: Indices | int = 0
    components: tuple[int, ...] | None = None


class GroupRows(NamedTuple):
    """A group's observation equations at some values."""

    misclosures: Floats  # (count,) observed minus computed
    jacobian: Floats  # (count, width) of the computed values: touch by touch, a column a component


class ObservationGroup(ABC):
    """Observations with one functional model. Groups are linearised side by side on the threads.

    Attributes
    ----------
    count : the number of its rows
    positions : (count,) the places of those among all rows, if groups are interleaved. With None,
        they follow the rows of all groups that have positions, and of those listed before it.
    cov : their covariance; None if the model has one that spans the groups
    """

    count: int
    positions: Indices | None = None
    cov: Covariance | None = None

    @abstractmethod
    def touches(self) -> Sequence[Touch]:
        """The blocks that it depends on, in the order of the Jacobian's columns."""

    @abstractmethod
    def linearise(self, values: Values) -> GroupRows:
        """Its rows at these values. Derivatives are by the blocks' steps."""

    @abstractmethod
    def magnitudes(self) -> Floats:
        """(count,) the size of the observed values, which sets the rounding of the misclosures."""

    @abstractmethod
    def describe(self, row: int) -> str:
        """What a message calls one of its observations."""


class SummedGroup(ObservationGroup):
    """Very many observations of the same few blocks, whose normal equations a kernel sums.

    Its rows are the root of those, and have unit weight. The observations count in Ω and in the
    degrees of freedom, but have no residuals or redundancy numbers in the result, and no robust
    weights. Such groups come last. As for any normal equations, coordinates must be centred.

    Parameters
    ----------
    width : the number of components that it touches
    observations : the number of rows that are summed
    magnitude : the root sum of squares of the observed values over their standard deviations
    """

    def __init__(self, width: int, observations: int, magnitude: float) -> None:
        self.count = width + 1
        self.eliminated_rows = observations - self.count
        self._magnitude = magnitude

    @abstractmethod
    def normal_equations(self, values: Values) -> NormalEquations:
        """Those at these values, with an unknown for each component that it touches."""

    def linearise(self, values: Values) -> GroupRows:
        normal = self.normal_equations(values)
        if not np.isfinite(normal.packed()).all():  # outside the model's domain
            return GroupRows(np.full(self.count, np.nan), np.zeros((self.count, self.count - 1)))
        root = normal.root()
        return GroupRows(root.l, root.A)

    def magnitudes(self) -> Floats:
        return np.full(self.count, self._magnitude / np.sqrt(self.count))
