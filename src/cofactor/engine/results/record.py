"""What an adjustment has found, as one record from which every kind of result is constructed."""

from typing import NamedTuple, Self

import numpy as np

from cofactor.arrays import Floats, Indices, Matrix
from cofactor.engine.control import Iteration
from cofactor.engine.datum import Datum, NullSpace, STransformation, with_zero_rows
from cofactor.engine.inequalities import Active
from cofactor.engine.linear.accuracy import warn_of_doubts
from cofactor.engine.linear.active_set import ActiveSet
from cofactor.engine.linear.solution import Solution
from cofactor.engine.results.components import VarianceComponents
from cofactor.engine.results.observations import Observations
from cofactor.errors import InputError
from cofactor.linalg.symmetric import LowRank, Sandwich, SymmetricMatrix


class RobustWeights(NamedTuple):
    """The end of a robust estimate. Arrays have an entry for each group that got a weight."""

    weights: Floats
    outliers: Indices
    scale: float
    standardised_residuals: Floats  # over `scale`; NaN for a group that cannot be judged
    indispensable: Indices  # the groups of weight 0 without which some unknown is not determined


class Adjusted(NamedTuple):
    """Estimates with their cofactors, and the observations that they came from.

    Attributes
    ----------
    x, cofactor, omega, dof, iterations : as for `Result`
    null_space : what the observations leave open, in terms of x
    from_step : the linear maps, first to last, that take a change of the last step's unknowns to
        one of x, but for the `datum`
    datum : the S-transformation that x and `cofactor` have had, if any
    any_datum : x and the cofactor before it, from which the next one starts
    weighted : false where unit weights stand in for errors of unknown size
    active : the bounds and inequalities that were held as constraints, if any were given
    """

    x: Floats
    cofactor: SymmetricMatrix
    omega: float
    dof: int
    iterations: int
    observations: Observations
    null_space: NullSpace
    from_step: tuple[Matrix | STransformation, ...] = ()
    datum: STransformation | None = None
    any_datum: tuple[Floats, SymmetricMatrix] | None = None
    robust: RobustWeights | None = None
    components: VarianceComponents | None = None
    weighted: bool = True
    history: tuple[Iteration, ...] = ()
    active: Active | None = None

    @property
    def defect(self) -> int:
        """The rank defect."""
        return self.null_space.vectors.shape[1]

    def in_datum(self, datum: Datum | None) -> Self:
        """The same adjustment in another datum. None gives the minimum norm."""
        if datum is None and not self.defect:
            return self
        S = STransformation(datum, self.null_space)
        x, cofactor = self.any_datum or (self.x, self.cofactor)
        return self._replace(
            x=S(x), cofactor=S.cofactor(cofactor), datum=S, any_datum=(x, cofactor)
        )

    def mapped(self, x: Floats, J: Matrix, origin: Floats | None = None) -> Self:
        """The same adjustment for other unknowns x, whose derivative by the present ones is J.

        `origin` is what the values of a later datum default to; zero if it is left out.
        """
        null_space = self.null_space.mapped(J, np.zeros(len(x)) if origin is None else origin)
        in_datum = () if self.datum is None else (self.datum,)
        return self._replace(
            x=x,
            cofactor=Sandwich(J, self.cofactor),
            null_space=null_space,
            from_step=(*self.from_step, *in_datum, J),
            datum=None,
            any_datum=None,
        )

    def bias_effect(self, biases: Floats) -> Floats:
        """How x changes when a bias is added to each of the flattened observations."""
        change = self.observations.effect(biases)
        for linear_map in self.from_step:
            change = linear_map @ change
        return change if self.datum is None else self.datum @ change


def adjusted_from(
    solution: Solution,
    observations: Observations,
    x: Floats,
    null_space: NullSpace,
    iterations: int,
    eliminated_rows: int,
) -> Adjusted:
    """The record for the unknowns x, with the statistics of the last step, in any datum."""
    if not (np.isfinite(x).all() and np.isfinite(solution.omega)):
        raise InputError("the solution overflows; rescale the model")
    warn_of_doubts(solution)
    cofactor = solution.cofactor
    if solution.exact and not isinstance(cofactor, LowRank):
        cofactor = with_zero_rows(cofactor, solution.exact.held())
    dof = solution.dof + eliminated_rows
    return Adjusted(x, cofactor, solution.omega, dof, iterations, observations, null_space)


def with_active(adjusted: Adjusted, active_set: ActiveSet) -> Adjusted:
    """The record of a solution under inequalities, with x exactly on its active bounds."""
    active_set.warn_if_arbitrary()
    inequalities, sides = active_set.inequalities, active_set.sides
    x = inequalities.clipped(adjusted.x, sides)
    return adjusted._replace(x=x, active=inequalities.active(sides))


def adjusted_linear(observations: Observations, datum: Datum | None) -> Adjusted:
    """The record of a linear model, which one step has solved. A datum's values default to 0."""
    solution = observations.solution
    null_space = NullSpace(solution.null_space, solution.scale, np.zeros(len(solution.x)))
    return adjusted_from(solution, observations, solution.x, null_space, 1, 0).in_datum(datum)
