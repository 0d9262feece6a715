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
from cofactor.estimators.gauss_markov import linear_model
from cofactor.linalg.matrices import dense
from cofactor.linalg.symmetric import Explicit, Sandwich, Sum, SymmetricMatrix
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
        return self._predict(scipy.sparse.csr_array((C.shape[0], len(self.x))), C, Explicit(C))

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
        count, n = C.shape[0], self._signal_cov.shape[0]
        A = (
            scipy.sparse.csr_array((count, len(self.x)))
            if A is None
            else function_rows(A, "A", len(self.x))
        )
        if C.shape[1] != n or A.shape[0] != count:
            raise InputError(f"cross_cov must have shape ({A.shape[0]}, {n}), but has {C.shape}")
        if not (estimable := self._adjusted.null_space.estimable(A)).all():
            raise NotDeterminedError(f"the trend is not determined at A[{np.argmin(estimable)}]")
        prior: SymmetricMatrix
        if np.ndim(signal_cov) < 2:
            variances = finite_array(signal_cov, "signal_cov")
            prior = _VariancesOnly(np.full(count, variances) if variances.ndim == 0 else variances)
        else:
            prior = Explicit(finite_matrix(signal_cov, "signal_cov"))
        if prior.shape[0] != count or np.shape(signal_cov)[1:] not in ((), (count,)):
            raise InputError(f"signal_cov has shape {np.shape(signal_cov)}, for {count} places")
        if (prior._diagonal() < 0).any():
            raise InputError(
                f"signal_cov has a negative variance at {np.argmin(prior._diagonal())}"
            )
        return self._predict(A, C, prior)

    def _predict(self, A: Matrix, C: Matrix, prior: SymmetricMatrix) -> Estimate:
        solution = self._observations.solution
        values = A @ self.x - C @ solution.multipliers
        trend = Sandwich(solution.padded(A) - C @ solution.weighted, solution.inverse)
        errors = Sum(Sum(prior, Sandwich(C, solution.weights), -1.0), trend)
        return Estimate(values, errors, self.omega, self.dof)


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
        A, noise = np.empty((len(observed), 0)), as_covariance(sigma, cov, observed.shape)
    else:
        A, observed, noise = linear_model(A, l, sigma, cov)
    C, stored = finite_matrix(signal_cov, "signal_cov"), noise._stored()
    if C.shape != noise.shape or not len(observed):
        raise InputError(f"signal_cov has shape {C.shape}, but l has {len(observed)} entries")
    if (C.diagonal() < 0).any():
        raise InputError(f"signal_cov has a negative variance at {np.argmin(C.diagonal())}")
    sparse = scipy.sparse.issparse(C) and scipy.sparse.issparse(stored)
    with prefixing("in signal_cov plus the noise,"):
        total = from_matrix(C + stored if sparse else dense(C) + dense(stored))
    solution = Step()(A, observed, total)
    solution.require_consistent(np.abs(observed) + abs(A) @ np.abs(solution.x), "l[{}]".format)
    return Collocation(adjusted_linear(Observations(observed.shape, total, solution), None), C)


class _VariancesOnly(SymmetricMatrix):
    def __init__(self, variances: Floats) -> None:
        super().__init__(len(variances))
        self._variances = variances

    def _diagonal(self) -> Floats:
        return self._variances

    def _times(self, matrix: Floats) -> Floats:
        raise InputError("covariances between predictions need signal_cov as a matrix")
