"""The record of one small problem that a kernel has solved."""

import functools
from collections.abc import Callable

import numpy as np

from cofactor.arrays import Floats, read_only
from cofactor.engine.control import Control
from cofactor.engine.datum import NullSpace
from cofactor.engine.linear.step import Step
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.observations import DeferredObservations, Observations
from cofactor.engine.results.record import Adjusted
from cofactor.estimators.eiv.bilinear import Regression, Rows
from cofactor.estimators.eiv.covariance import Errors
from cofactor.estimators.eiv.general import GeneralModel
from cofactor.estimators.small.fits import UNKNOWNS_UP_TO, Fits
from cofactor.estimators.small.linear import linear_fits
from cofactor.estimators.small.total import total_fits
from cofactor.linalg.dense.qr import REFINE_FROM
from cofactor.linalg.symmetric import LowRank
from cofactor.stochastic.arguments import Deviations, as_covariance

# With more entries in its table, Python's overhead is no longer most of a general estimator's time.
_ENTRIES_UP_TO = 8_000


def is_small(rows: int, columns: int, unknowns: int) -> bool:
    """Whether a single call with a table of this shape is worth a kernel."""
    return rows * columns <= _ENTRIES_UP_TO and unknowns <= UNKNOWNS_UP_TO


def small_linear(A: Floats, l: Floats, sigma: Deviations) -> Adjusted | None:
    """The adjustment of l + v = A x, or None if it is left to the general step."""
    n, u = A.shape
    if n < u or not is_small(n, u + 1, u):
        return None
    deviations = sigma.doubles()
    fits = linear_fits(1, *map(read_only, (A[None], l[None], deviations.reshape(1, 1, -1))))
    if not is_accurate(fits):
        return None
    x = fits.x[0]
    return record_of(fits, x.copy(), n - u, _LinearObservations(A, l, deviations, x))


def small_total(rows: Rows, errors: Errors, control: Control) -> Adjusted | None:
    """The adjustment of the table [A l], or None if it is left to the general model."""
    n, width = rows.shape
    u = width - 1
    if not (isinstance(rows.form, Regression) and n > u and is_small(n, width, u)):
        return None
    Q = row_errors(errors, control)
    if Q is None:
        return None
    A, l = rows.parts
    fits = total_fits(1, read_only(A[None]), read_only(l.reshape(1, n)), Q, *limits_of(control))
    if not is_accurate(fits):
        return None
    x = fits.x[0]
    observations = ConditionsAt(rows, errors, functools.partial(_plain_parameters, x))
    return with_history(record_of(fits, x.copy(), n - u, observations), fits, control)


def row_errors(errors: Errors, control: Control) -> Floats | None:
    """The errors as a kernel takes them; None if they link rows, or a callback is to be called."""
    if errors.rowwise is None or control.callback is not None:
        return None
    return read_only(errors.by_row()[None])


def limits_of(control: Control) -> tuple[float, int]:
    """The arguments `tolerance` and `max_iterations` of a kernel."""
    return control.tolerance or 0.0, int(min(control.max_iterations, np.iinfo(np.int32).max))


def is_accurate(fits: Fits) -> bool:
    """Whether the one problem is solved, and would not gain digits by the general refinement."""
    return bool(fits.condition[0] <= REFINE_FROM)


def record_of(fits: Fits, x: Floats, dof: int, observations: Observations) -> Adjusted:
    """The record of the one problem, which has no rank defect."""
    u = len(x)
    null_space = NullSpace(np.empty((u, 0)), fits.scale[0], np.zeros(u))
    omega, iterations = fits.omega.item(), fits.iterations.item()
    return Adjusted(x, LowRank(fits.root[0]), omega, dof, iterations, observations, null_space)


def with_history(adjusted: Adjusted, fits: Fits, control: Control) -> Adjusted:
    """The record with the kernel's steps, which are logged now."""
    for omega, size in fits.steps[: adjusted.iterations].tolist():
        control.record(omega, size, adjusted.dof, 0.0)
    return adjusted._replace(history=tuple(control.history))


class _LinearObservations(DeferredObservations):
    """Those of l + v = A x. The general step gives their statistics."""

    def __init__(self, A: Floats, l: Floats, sigma: Floats, x: Floats) -> None:
        self.shape = l.shape
        self._A = A
        self._l = l
        self._sigma = sigma
        self._x = x

    def residuals(self) -> Floats:
        return self._A @ self._x - self._l

    def _linearise(self) -> Observations:
        cov = as_covariance(self._sigma, None, self.shape)
        return Observations(self.shape, cov, Step()(self._A, self._l, cov))


class ConditionsAt(DeferredObservations):
    """The observations of bilinear conditions, whose solution is the start of `parameters()`."""

    def __init__(self, rows: Rows, errors: Errors, parameters: Callable[[], Parameters]) -> None:
        self.shape = rows.shape
        self._rows = rows
        self._errors = errors
        self._parameters = parameters

    def residuals(self) -> Floats:
        """v = Q Zᵀ M⁻¹ w for each row, with the symbols of `eiv/rowwise.py`."""
        Z, t, _ = self._rows.form(self._parameters().start())
        w = t - self._rows.y.reshape(self.shape) @ Z.T
        Q_Zt = self._errors.blocks(np.arange(len(w))) @ Z.T
        return (Q_Zt @ np.linalg.solve(Z @ Q_Zt, w[..., None])).ravel()

    def _linearise(self) -> Observations:
        parameters = self._parameters()
        model = GeneralModel(self._rows, self._errors, parameters, "row")
        rows = model.linearise(parameters.start(), None)
        assert rows is not None
        return rows.observations(Step(parameters)(rows.A, rows.l, rows.cov))


def _plain_parameters(x: Floats) -> Parameters:
    return Parameters(vector_blocks(x))
