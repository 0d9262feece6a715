"""Least-squares collocation: l = A x + s + n, for a trend, a random signal and noise."""

import functools
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import (
    Floats,
    Matrix,
    finite_array,
    finite_matrix,
    finite_vector,
    function_rows,
)
from cofactor.engine.linear.step import Step
from cofactor.engine.results.estimate import Estimate
from cofactor.engine.results.observations import Observations
from cofactor.engine.results.record import Adjusted, adjusted_linear
from cofactor.engine.results.result import Result
from cofactor.errors import InputError, NotDeterminedError, prefixing
from cofactor.estimators.arguments import dimensions_of, linear_model
from cofactor.estimators.blame import open_unknowns
from cofactor.linalg.matrices import dense
from cofactor.linalg.symmetric import Explicit, Sandwich, Sum, SymmetricMatrix
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import as_covariance, from_matrix


class Collocation(Result):
    """A `Result` whose `x` is the trend's parameters, and whose `residuals` are −(signal + noise).

    The cofactors of `signal` and of a prediction are those of its error.
    """

    def __init__(self, adjusted: Adjusted, signal_cov: Matrix) -> None:
        super().__init__(adjusted)
        self._signal_cov = signal_cov

    def _with(self, adjusted: Adjusted) -> Self:
        return type(self)(adjusted, self._signal_cov)

    @functools.cached_property
    def signal(self) -> Estimate:
        """The filtered signal at the observations."""
        C = self._signal_cov
        return self._predict(self._no_trend(C.shape[0]), C, Explicit(C))

    @property
    def noise(self) -> Floats:
        """What is left of the observations after trend and signal."""
        return -self.residuals - self.signal.x

    def predict(self, A: Any, cross_cov: Any, signal_cov: Any) -> Estimate:
        """Trend plus signal at m new places.

        Parameters
        ----------
        A : (m, u) the trend's design matrix there; None for the signal alone
        cross_cov : (m, n) the covariance of the signal there with that at the observations
        signal_cov : (m, m) the covariance of the signal there. Its variances, as (m,) or one
            number, are enough for standard deviations.
        """
        C = finite_matrix(cross_cov, "cross_cov")
        A = self._no_trend(C.shape[0]) if A is None else function_rows(A, "A", len(self.x))
        expected_shape = A.shape[0], self._signal_cov.shape[0]
        if C.shape != expected_shape:
            raise InputError(f"cross_cov must have shape {expected_shape}, but has {C.shape}")
        self._require_estimable(A)
        return self._predict(A, C, _prior(signal_cov, C.shape[0]))

    def _no_trend(self, places: int) -> Matrix:
        return scipy.sparse.csr_array((places, len(self.x)))

    def _require_estimable(self, A: Matrix) -> None:
        """Refuse a place whose trend depends on unknowns that a rank defect leaves open."""
        null_space = self._adjusted.null_space
        estimable = null_space.estimable(A)
        if not estimable.all():
            place = int(np.argmin(estimable))
            used = np.flatnonzero(dense(A[[place]]))
            raise NotDeterminedError(
                f"the trend is not determined at A[{place}]",
                unknowns=np.intersect1d(used, open_unknowns(null_space.vectors, null_space.scale)),
            )

    def _predict(self, A: Matrix, C: Matrix, prior: SymmetricMatrix) -> Estimate:
        """The prediction at places with the design A and the cross-covariance C (Moritz 1980).

        With the weights W of signal plus noise, and the design A₀ of the observations, it is

            A x + C W (l − A₀ x),

        and its error has the cofactors prior − C W Cᵀ + (A − C W A₀) Q_x (A − C W A₀)ᵀ.
        """
        solution = self._observations.solution
        values = A @ self.x - C @ solution.multipliers
        of_signal = Sum(prior, Sandwich(C, solution.weights), -1.0)
        of_trend = Sandwich(solution.padded(A) - C @ solution.weighted_design, solution.inverse)
        return Estimate(values, Sum(of_signal, of_trend), self.omega, self.dof)


def collocation(
    A: Any, l: ArrayLike, signal_cov: Any, *, sigma: ArrayLike | None = None, cov: Any = None
) -> Collocation:
    """Separate observations into a trend A x, a signal of known covariance, and noise.

    Parameters
    ----------
    A : (n, u) dense or sparse, or None for no trend
    l : (n,) array
    signal_cov : (n, n) dense or sparse: the covariance of the signal at the observations
    sigma, cov : those of the noise, as for `gauss_markov`. A zero makes predictions pass through
        the observation.

    Examples
    --------
    >>> import cofactor as cf
    >>> t, heights = np.array([0.0, 1.0, 2.0, 3.0]), [1.0, 1.4, 1.1, 0.7]
    >>> covariance = lambda a, b: 0.1 * np.exp(-np.subtract.outer(a, b) ** 2)
    >>> fit = cf.collocation(np.ones((4, 1)), heights, covariance(t, t), sigma=0.0)
    >>> fit.predict([[1.0]], covariance([1.0], t), 0.1).x.round(9)
    array([1.4])
    """
    if A is None:
        observed = finite_vector(l, "l")
        noise = as_covariance(sigma, cov, observed.shape)
        A = np.empty((len(observed), 0))
    else:
        A, observed, noise = linear_model(A, l, sigma, cov)
    C = finite_matrix(signal_cov, "signal_cov")
    if C.shape != noise.shape or not len(observed):
        raise InputError(f"signal_cov has shape {C.shape}, but l has {len(observed)} entries")
    _require_no_negative_variance(C.diagonal())

    total = _signal_plus_noise(C, noise._stored())
    solution = Step()(A, observed, total)
    solution.require_consistent(np.abs(observed) + abs(A) @ np.abs(solution.x), "l[{}]".format)
    adjusted = adjusted_linear(Observations(observed.shape, total, solution), datum=None)
    return Collocation(adjusted, C)


def _signal_plus_noise(signal: Matrix, noise: Matrix) -> Covariance:
    """The covariance of the observations, which is sparse if both parts are."""
    with prefixing("in signal_cov plus the noise,"):
        if isinstance(signal, np.ndarray) or isinstance(noise, np.ndarray):
            return from_matrix(dense(signal) + dense(noise))
        return from_matrix(signal + noise)


def _prior(signal_cov: Any, places: int) -> SymmetricMatrix:
    """The checked covariance of the signal at so many new places."""
    prior: SymmetricMatrix
    if dimensions_of(signal_cov, "signal_cov") < 2:
        variances = finite_array(signal_cov, "signal_cov")
        prior = _VariancesOnly(np.full(places, variances) if variances.ndim == 0 else variances)
    else:
        prior = Explicit(finite_matrix(signal_cov, "signal_cov"))
    shape = np.shape(signal_cov)
    if shape not in ((), (places,), (places, places)):
        raise InputError(f"signal_cov has shape {shape}, for {places} places")
    _require_no_negative_variance(prior._diagonal())
    return prior


def _require_no_negative_variance(variances: Floats) -> None:
    if (variances < 0).any():
        raise InputError(f"signal_cov has a negative variance at {np.argmin(variances)}")


class _VariancesOnly(SymmetricMatrix):
    """A covariance of which only the diagonal is known. Asking for more is an error."""

    def __init__(self, variances: Floats) -> None:
        super().__init__(len(variances))
        self._variances = variances

    def _diagonal(self) -> Floats:
        return self._variances

    def _times(self, matrix: Floats) -> Floats:
        raise InputError("covariances between predictions need signal_cov as a matrix")
