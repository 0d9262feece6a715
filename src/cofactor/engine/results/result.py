"""The result that every least-squares estimator returns."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Indices, finite_array, index_array
from cofactor.display.tabular import Columns, Tables
from cofactor.engine.control import Iteration
from cofactor.engine.results import hypotheses
from cofactor.engine.results.components import VarianceComponents
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.unknowns import AdjustedUnknowns
from cofactor.errors import InputError
from cofactor.linalg.symmetric import Semidefinite, SymmetricMatrix
from cofactor.quality.outliers import OutlierTest, Snooping, Statistic
from cofactor.quality.reliability import Reliability, reliability
from cofactor.quality.significance import Verdict


class Result(AdjustedUnknowns):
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
    outliers : the indices of those with residuals beyond what `robust_scale` explains, at a
        level of 0.001. All three are None for plain least squares.
    components : the `VarianceComponents`, if they were estimated
    history : an `Iteration` for each step; empty for a linear model
    active_bounds, active_inequalities : for each unknown, or each row, −1 if it is on its lower
        limit, 1 if on its upper, and otherwise 0; None if there is no such argument. All statistics
        are conditional on that: active rows count as fixed constraints, and the others not at all.
    """

    iterations: int
    weights: Floats | None
    outliers: Indices | None
    robust_scale: float | None
    components: VarianceComponents | None
    history: tuple[Iteration, ...]
    active_bounds: Indices | None
    active_inequalities: Indices | None

    def __init__(self, adjusted: Adjusted) -> None:
        super().__init__(adjusted)
        self._observations = adjusted.observations
        self.iterations = adjusted.iterations
        self.components = adjusted.components
        self.history = adjusted.history
        self.active_bounds, self.active_inequalities = adjusted.active or (None, None)
        robust = adjusted.robust
        self.weights = None if robust is None else robust.weights
        self.outliers = None if robust is None else robust.outliers
        self.robust_scale = None if robust is None else robust.scale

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

    @functools.cached_property
    def correlates(self) -> Floats:
        """The correlate k of each condition, flat, with residuals = C Bᵀ k.

        For l + v = A x it is C⁻¹ (l − A x), and in total least squares (B C Bᵀ)⁻¹ (l − A x).
        """
        return self._observations.correlates()

    @functools.cached_property
    def correlate_cofactor(self) -> SymmetricMatrix:
        """The cofactor matrix of the correlates, W − W A Q_x Aᵀ W with W = (B C Bᵀ)⁻¹."""
        return Semidefinite(self._observations.correlate_cofactor())

    @property
    def multipliers(self) -> Floats:
        """The Lagrange multiplier of each constraint row: −½ ∂omega/∂c for its value c.

        Those of the active bounds follow, and then those of the active inequalities.
        """
        return self._observations.constraint_multipliers()

    @property
    def constraint_residuals(self) -> Floats:
        """Adjusted minus given value of each constraint row; zero for a fixed one."""
        return self._observations.constraint_residuals()

    def outlier_test(self, alpha: float = 0.001, *, statistic: Statistic = "w") -> OutlierTest:
        """Test each observation at the level `alpha`.

        The statistic "w" trusts the a-priori covariance, "tau" scales it by `sigma0`, and "t" by
        the `sigma0` of an adjustment without the observation.
        """
        return hypotheses.observation_tests(self._adjusted, alpha, statistic)

    def group_test(
        self, indices: ArrayLike, alpha: float = 0.05, *, apriori: bool = False
    ) -> Verdict:
        """Whether these observations, taken together, agree with the rest.

        It is an F-test against the variance factor of the rest, or with `apriori` a χ²-test.
        """
        group = np.unique(self._flat(indices))
        return hypotheses.group_test(self._adjusted, group, alpha, apriori)

    def data_snooping(self, alpha: float = 0.05, *, statistic: Statistic = "w") -> Snooping:
        """Reject the worst observation, one at a time, until none fails `outlier_test`.

        `alpha` is the chance that data without a blunder lose any observation at all.
        """
        return hypotheses.data_snooping(self._adjusted, alpha, statistic)

    def reliability(self, alpha: float = 0.001, power: float = 0.8) -> Reliability:
        """The minimal detectable bias of each observation, and a bound on its effect."""
        variances = self._shaped(self._observations.weighted_variances)
        weights = self._shaped(self._observations.weights())
        return reliability(variances, weights, alpha, power)

    def bias_effect(self, indices: ArrayLike, biases: ArrayLike) -> Floats:
        """How `x` changes when `biases` are added to the observations at `indices`."""
        chosen = self._flat(indices)
        biases = finite_array(biases, "biases").ravel()
        if len(biases) not in (1, len(chosen)):
            raise InputError(f"there are {len(chosen)} indices, but {len(biases)} biases")
        return hypotheses.bias_effect(self._adjusted, chosen, biases)

    def _figures(self) -> dict[str, object]:
        figures = super()._figures()
        if (active := self._record.active) is not None:
            figures["statistics conditional on"] = (
                f"{active.held} active limit{'s' * (active.held != 1)}"
            )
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

    def _flat(self, indices: ArrayLike) -> Indices:
        return index_array(indices, math.prod(self._observations.shape), "indices").ravel()
