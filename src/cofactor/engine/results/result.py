"""The result that every least-squares estimator returns."""

import copy
import functools
import math
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import (
    EPS,
    Floats,
    Indices,
    Matrix,
    finite_array,
    function_rows,
    index_array,
    listing,
)
from cofactor.display.tabular import Columns, Tables
from cofactor.engine.datum import Datum, NullSpace, STransformation, with_zero_rows
from cofactor.engine.linear.solution import Solution
from cofactor.engine.results.estimate import Estimate
from cofactor.engine.results.observations import Observations
from cofactor.engine.variance_components import VarianceComponents
from cofactor.errors import AccuracyWarning, InputError, NotDeterminedError, warn
from cofactor.linalg.symmetric import LowRank, Sandwich, Semidefinite, SymmetricMatrix
from cofactor.quality.outliers import (
    OutlierTest,
    Snooping,
    Statistic,
    normalised,
    outlier_test,
    snoop,
)
from cofactor.quality.reliability import Reliability, reliability
from cofactor.quality.significance import (
    Verdict,
    chi_square_test,
    f_test,
    quadratic_form,
    require_redundancy,
)

_WARN_BELOW_DIGITS = 4.5

Kind = TypeVar("Kind", bound="Result")


class Result(Estimate):
    """A least-squares solution with its statistics. What is costly is computed on first use.

    The covariance that was given is the a-priori one, with a variance factor of 1. `cofactor`,
    `std_apriori` and the w-test rest on it; `std`, τ and t on the factor that the residuals give.
    Arrays that belong to the observations have their shape, and indices into them are flat.

    Attributes
    ----------
    x, cofactor, std, std_apriori, omega, dof, sigma0 : see `Estimate`
    iterations : the number of linear steps; 1 for a linear model
    weights : after a robust estimate, the weight from 0 to 1 of each observation, row or point.
        The other statistics are those of the last weighted step, except that `dof` does not count
        what has no weight, and `omega` is such that `std` is right for the robust estimator.
    outliers : the indices of those that miss by more than `robust_scale` explains, at a level of
        0.001. All three are None for plain least squares.
    components : the `VarianceComponents`, if they were estimated
    """

    iterations: int
    weights: Floats | None = None
    outliers: Indices | None = None
    robust_scale: float | None = None
    components: VarianceComponents | None = None

    _misses: Floats  # over the robust scale
    _from_step: Matrix = None  # the derivative of x by the unknowns of the step, if they differ

    def __init__(
        self,
        x: Floats,
        cofactor: SymmetricMatrix,
        omega: float,
        dof: int,
        iterations: int,
        observations: Observations,
        freedom: NullSpace | None = None,
        datum: Datum | None = None,
    ) -> None:
        super().__init__(x, cofactor, omega, dof)
        self.iterations = iterations
        self._observations = observations
        self._freedom = freedom or NullSpace(np.empty((len(x), 0)), np.ones(len(x)), x)
        self._any_datum = x, cofactor
        self._datum: STransformation | None = None
        if self.defect or datum is not None:
            self._set_datum(datum)

    def _set_datum(self, datum: Datum | None) -> None:
        self._datum = STransformation(datum, self._freedom)
        x, cofactor = self._any_datum
        self.x, self.cofactor = self._datum(x), Semidefinite(self._datum.cofactor(cofactor))

    def _set_cofactor(self, cofactor: SymmetricMatrix) -> None:
        self._any_datum, self.cofactor = (self.x, cofactor), Semidefinite(cofactor)

    def _recast(self, kind: type[Kind], x: Floats | None = None, J: Matrix = None) -> Kind:
        """This result as a subclass; or that for other unknowns x, with the derivative J."""
        new = kind.__new__(kind)
        if x is None:
            new.__dict__.update(self.__dict__)
            return new
        E, scale, _, precision = self._freedom
        freedom = NullSpace(J @ E, np.sqrt((J * J) @ scale**2), np.zeros(len(x)), precision)
        given = self.omega, self.dof, self.iterations, self._observations, freedom
        Result.__init__(new, x, Sandwich(J, self.cofactor), *given)
        new._from_step = J
        new.weights, new.outliers, new.robust_scale = self.weights, self.outliers, self.robust_scale
        return new

    @property
    def defect(self) -> int:
        """The rank defect: how many directions the observations and constraints leave open."""
        return self._freedom.null_space.shape[1]

    @property
    def null_space(self) -> Floats:
        """Those directions, as orthonormal columns."""
        E = self._freedom.null_space
        return np.linalg.qr(E)[0] if self.defect else E

    def to_datum(self, datum: Datum | None) -> Self:
        """This result in another datum, by S-transformation. None gives the minimum norm.

        In a nonlinear model that is right to first order, so for small changes only.
        """
        moved = copy.copy(self)
        moved._set_datum(datum)
        return moved

    def is_estimable(self, functions: Any) -> Any:
        """Whether `functions @ x` is the same in every datum: a bool, or one for each row."""
        estimable = self._freedom.estimable(function_rows(functions, "functions", len(self.x)))
        return bool(estimable[0]) if np.ndim(functions) == 1 else estimable

    @functools.cached_property
    def residuals(self) -> Floats:
        """Adjusted minus observed."""
        return self._shaped(self._observations.residuals())

    @functools.cached_property
    def redundancy(self) -> Floats:
        """The share of each observation's error that shows in its own residual.

        With those of any stochastic constraints, they sum to `dof`. For correlated observations
        they may lie outside 0 to 1.
        """
        return self._shaped(self._observations.redundancy())

    @functools.cached_property
    def residual_cofactor(self) -> SymmetricMatrix:
        """The cofactor matrix of the flattened residuals."""
        return Semidefinite(self._observations.residual_cofactor())

    @functools.cached_property
    def adjusted_cofactor(self) -> SymmetricMatrix:
        """The cofactor matrix of the flattened adjusted observations."""
        return Semidefinite(self._observations.adjusted_cofactor())

    @property
    def multipliers(self) -> Floats:
        """The Lagrange multiplier of each constraint row: −½ ∂omega/∂c for its value c."""
        return self._observations.constraint_multipliers()

    @property
    def constraint_residuals(self) -> Floats:
        """Adjusted minus given value of each constraint row; zero for a fixed one."""
        return self._observations.constraint_residuals()

    def global_test(self, alpha: float = 0.05, *, two_sided: bool = False) -> Verdict:
        """Whether `omega` is as small as the a-priori covariance promises.

        With `two_sided`, residuals that are too small fail as well.
        """
        require_redundancy(self.dof, 1, "the global test")
        return chi_square_test(self.omega, self.dof, alpha, two_sided)

    def outlier_test(self, alpha: float = 0.001, *, statistic: Statistic = "w") -> OutlierTest:
        """Test each observation at the level `alpha`.

        The statistic "w" trusts the a-priori covariance, "tau" scales it by `sigma0`, and "t" by
        the `sigma0` of an adjustment without the observation.
        """
        observations = self._observations
        g, variances = observations.weighted_residuals, observations.weighted_variances
        w = self._shaped(normalised(g, variances, np.zeros(1)))
        return outlier_test(w, self.omega, self.dof, statistic, alpha)

    def group_test(
        self, indices: ArrayLike, alpha: float = 0.05, *, apriori: bool = False
    ) -> Verdict:
        """Whether these observations, taken together, agree with the rest.

        It is an F-test against the variance factor of the rest, or with `apriori` a χ²-test.
        """
        observations = self._observations
        chosen = np.unique(self._flat(indices))
        form, rank, _ = quadratic_form(
            observations.weighted_residuals[chosen],
            observations.weighted_cofactor.block(chosen),
            observations.weight_scale[chosen],
            observations.rounding,
        )
        if not rank:
            raise NotDeterminedError("no other observation controls this group")
        if apriori:
            return chi_square_test(form, rank, alpha)
        require_redundancy(self.dof, rank + 1, "the F-test of this group")
        return f_test(form, rank, self.omega - form, self.dof - rank, alpha)

    def hypothesis_test(
        self, H: Any, values: ArrayLike = 0.0, alpha: float = 0.05, *, apriori: bool = False
    ) -> Verdict:
        """Whether H x = `values`: an F-test, or with `apriori` a χ²-test.

        The rows of H must be estimable, and may depend on one another. A hypothesis that
        contradicts itself or a fixed constraint fails with an infinite statistic.
        """
        H, values = function_rows(H, "H", len(self.x)), finite_array(values, "values").ravel()
        if len(values) not in (1, H.shape[0]):
            raise InputError(f"H has {H.shape[0]} rows, but there are {len(values)} values")
        if len(open_rows := np.flatnonzero(~self._freedom.estimable(H))):
            rows = listing(f"H[{i}]" for i in open_rows)
            raise NotDeterminedError(f"the datum, not the observations, decides {rows}")
        cofactor = self.cofactor._sandwiched(H)
        # What constraints fix has no variance; rounding is judged by what it would have without.
        variances = np.maximum(cofactor.diagonal(), 1e-3 * (H * H) @ self._freedom.scale**2)
        form, rank, outside = quadratic_form(H @ self.x - values, cofactor, variances, 1e-11)
        room = 1e-11 * (abs(H) @ np.abs(self.x) + np.abs(values)) + 1e-5 * np.sqrt(
            variances * (1 + form)
        )
        if (np.abs(outside) > room).any():
            form, rank = np.inf, max(rank, 1)
        if not rank:
            raise NotDeterminedError(
                "the constraints imply the hypothesis; nothing is left to test"
            )
        if apriori:
            return chi_square_test(form, rank, alpha)
        require_redundancy(self.dof, 1, "the F-test")
        return f_test(form, rank, self.omega, self.dof, alpha)

    def data_snooping(self, alpha: float = 0.05, *, statistic: Statistic = "w") -> Snooping:
        """Reject the worst observation, one at a time, until none fails `outlier_test`.

        `alpha` is the chance that data without a blunder lose any observation at all.
        """
        observations = self._observations
        outliers, statistics, biases, omega = snoop(
            observations.weighted_residuals,
            observations.weighted_variances,
            observations.rounding * observations.weight_scale,
            observations.weighted_cofactor.__matmul__,
            self.omega,
            self.dof,
            observations.conditions,
            statistic,
            alpha,
        )
        x = self.x - self.bias_effect(outliers, biases)
        return Snooping(outliers, statistics, biases, x, omega, self.dof - len(outliers))

    def reliability(self, alpha: float = 0.001, power: float = 0.8) -> Reliability:
        """The minimal detectable bias of each observation, and a bound on its effect."""
        observations = self._observations
        variances, weights = observations.weighted_variances, observations.weights()
        return reliability(self._shaped(variances), self._shaped(weights), alpha, power)

    def bias_effect(self, indices: ArrayLike, biases: ArrayLike) -> Floats:
        """How `x` changes when `biases` are added to the observations at `indices`."""
        chosen, biases = self._flat(indices), finite_array(biases, "biases").ravel()
        if len(biases) not in (1, len(chosen)):
            raise InputError(f"there are {len(chosen)} indices, but {len(biases)} biases")
        vector = np.zeros(math.prod(self._observations.shape))
        np.add.at(vector, chosen, biases)
        change = self._observations.effect(vector)
        change = change if self._from_step is None else self._from_step @ change
        return self._datum.change(change) if self._datum else change

    def _figures(self) -> dict[str, object]:
        figures = super()._figures()
        if self.outliers is not None:
            figures |= {"robust scale": f"{self.robust_scale:.5g}", "outliers": len(self.outliers)}
        return figures

    def _tables(self) -> Tables:
        return super()._tables() | {"observations": self._observation_columns}

    def _observation_columns(self) -> Columns:
        return {
            "index": np.arange(self.residuals.size),
            "residual": self.residuals.ravel(),
            "redundancy": self.redundancy.ravel(),
            "w": self.outlier_test().statistics.ravel(),
        }

    def _details(self) -> dict[str, object]:
        count = math.prod(self._observations.shape)
        return {"observations": count, "rank defect": self.defect, "iterations": self.iterations}

    def _shaped(self, values: Floats) -> Floats:
        return values.reshape(self._observations.shape)

    def _flat(self, indices: ArrayLike) -> Any:
        return index_array(indices, math.prod(self._observations.shape), "indices").ravel()


def result_of(
    observations: Observations,
    x: Floats,
    origin: Floats,
    datum: Datum | None,
    iterations: int = 1,
    precision: float = 0.0,
    solution: Solution | None = None,
    hidden: int = 0,
) -> Result:
    """The result for the unknowns `x`, with the statistics of the observations' last step.

    That may have been another `solution`, of a system compressed by `hidden` rows.
    """
    solution = solution or observations.solution
    if not (np.isfinite(x).all() and np.isfinite(solution.omega)):
        raise InputError("the solution overflows; rescale the model")
    digits = -np.log10(EPS * solution.condition)
    if digits < _WARN_BELOW_DIGITS:
        advice = "" if isinstance(solution.A, np.ndarray) else ", or pass A as a dense array"
        warn(
            f"the model is ill-conditioned, and its statistics may have only {max(digits, 0):.0f} "
            f"correct digits; centre the coordinates, or avoid extreme weights{advice}",
            AccuracyWarning,
        )
    cofactor = solution.cofactor
    if solution.exact and not isinstance(cofactor, LowRank):
        cofactor = with_zero_rows(cofactor, solution.exact.held())
    freedom = NullSpace(solution.null_space, solution.scale, origin, precision)
    dof = solution.dof + hidden
    return Result(x, cofactor, solution.omega, dof, iterations, observations, freedom, datum)
