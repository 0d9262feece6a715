"""A network by linear programming: interval, L1 and minimax adjustment.

All three start from the least-squares adjustment, for its diagnosis and its linearisation. They use
each observation's own standard deviation, and no correlations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Sparse
from cofactor.display.tabular import Tables, Tabular, by_axis
from cofactor.errors import AccuracyWarning, BlunderError, InputError, NotConvergedError, warn
from cofactor.estimators.interval import IntervalResult, bounded
from cofactor.estimators.norms import NORMS, least_norm
from cofactor.linalg.matrices import selection as selection_matrix
from cofactor.network.adjusting import Options, least_squares, warn_of
from cofactor.network.data.columns import NetworkData
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.observation_types import ANGULAR
from cofactor.network.model.sights import ORIENTATION
from cofactor.network.model.viewed_sights import PARAMETER
from cofactor.network.results.layout import NetworkLayout
from cofactor.network.results.result import NetworkObservations, network_result
from cofactor.network.results.tables import sights
from cofactor.network.screening.selection import Exclusion
from cofactor.network.solving import Solved
from cofactor.stochastic import Diagonal

# The start is within a few σ, so two or three linearisations do. But the least norm need not be
# unique, and the steps may then go on between equally good solutions.
_LINEARISATIONS = 15
# By how many σ the residuals that a program found may differ from the true ones at its solution.
_CONVERGED_UP_TO = 1e-4  # shows in no printed digit
_USABLE_UP_TO = 1.0  # beyond it the norm that was found means nothing


@dataclass(frozen=True, eq=False)
class NetworkBounds(Tabular):
    """What the tolerances allow. Arrays are (n, 3) over `names`, and NaN where nothing is known.

    Attributes
    ----------
    coordinates : the midpoints
    midpoint_feasible : whether those keep all observations within their tolerances
    """

    names: list[str]
    lower: Floats
    upper: Floats
    coordinates: Floats
    half_width: Floats
    midpoint_feasible: bool
    excluded: list[Exclusion]

    def _tables(self) -> Tables:
        columns = by_axis("", self.coordinates) | by_axis("half_width_", self.half_width)
        return {"points": lambda: {"point": self.names} | columns}


@dataclass(frozen=True, eq=False)
class NetworkNorm(Tabular):
    """An L1 or minimax solution. `norm` is the sum, or the largest, of |residuals| / sigma."""

    names: list[str]
    coordinates: Floats
    adjusted: Flags
    observations: NetworkObservations
    residuals: Floats
    norm: float
    excluded: list[Exclusion]

    def _tables(self) -> Tables:
        return {
            "points": lambda: {"point": self.names} | by_axis("", self.coordinates),
            "observations": lambda: sights(self.observations) | {"residual": self.residuals},
        }


class _Norm(NamedTuple):
    """The last linear program's solution, and by how many σ each of its residuals is off."""

    x: Floats
    residuals: Floats
    norm: float
    errors: Floats


def bounds(
    survey: NetworkData, options: Options, tolerance: float, control: float
) -> NetworkBounds:
    """The range of each coordinate with l − t ≤ A dx ≤ l + t, for the tolerances t."""
    if not (0 < tolerance < np.inf and 0 <= control < np.inf):
        raise InputError("tolerance must be positive, and control positive or zero")
    if survey.site is not None:
        raise InputError(survey.prefixed("bounds are only found in the flat frame"))
    solved = least_squares(survey, options)
    layout = NetworkLayout.of(solved)
    adjusted = solved.run.equations

    # Fixed coordinates that have a tolerance become unknowns, each with a row of its own.
    control_points = adjusted.rows.observed(len(adjusted.unknown)) & ~adjusted.unknown
    control_points &= control > 0
    unknown = adjusted.unknown | control_points
    equations = NetworkEquations(adjusted.survey, adjusted.rows, solved.coordinates, unknown)
    x = equations.parameters.start()
    for kind in ORIENTATION, PARAMETER:  # the poses have been fitted to the coordinates anew
        x[equations.parameters.span(kind)] = solved.adjusted.x[adjusted.parameters.span(kind)]

    l, A, sigma = _with_priors(equations, x, solved.sigma)
    control_rows = selection_matrix(equations.columns[control_points], len(x))
    A = scipy.sparse.vstack([A, control_rows, _datum_rows(solved, equations)], format="csr")
    control_widths = np.full(control_rows.shape[0], control)
    widths = np.r_[tolerance * sigma, control_widths, np.zeros(solved.adjusted.defect)]
    ends = np.array([-widths, widths])
    if not options.planned:
        ends[:, : len(l)] += l
    found = _bounded(solved, equations, A, ends, options.exclude)
    warn_of(solved)

    kept = layout.renumbered[:-1] >= 0
    known = (layout.columns >= 0) | layout.fixed
    lower = np.where(known, equations.coordinates(x + found.lower)[kept], np.nan)
    upper = np.where(known, equations.coordinates(x + found.upper)[kept], np.nan)
    return NetworkBounds(
        names=layout.names,
        lower=lower,
        upper=upper,
        coordinates=(lower + upper) / 2,
        half_width=(upper - lower) / 2,
        midpoint_feasible=found.midpoint_feasible,
        excluded=solved.run.selection.excluded,
    )


def _bounded(
    solved: Solved, equations: NetworkEquations, A: Sparse, ends: Floats, exclude: bool
) -> IntervalResult:
    """The ranges for ends[0] ≤ A dx ≤ ends[1]. Only observations may be blamed or left out."""
    rows = equations.rows
    observed = np.arange(A.shape[0]) < len(rows)
    try:
        return bounded(A, ends, observed, equations.describe, equations.parameters.describe)
    except BlunderError as error:
        if not exclude:
            advice = " (in metres and radians).\nCorrect that, or have it left out with --exclude."
            message = equations.survey.prefixed(f"{error}{advice}")
            raise BlunderError(message, rows.index[error.observations], error.misses) from None
        blamed = error.observations
        excess = dict(zip(blamed.tolist(), np.abs(error.misses), strict=True))

    units = np.where(ANGULAR[rows.kind], "rad", "m")
    solved.run.selection.leave_rows(
        np.isin(np.arange(len(rows)), blamed),
        "tolerance",
        lambda row: f"is {excess[row]:.3g} {units[row]} beyond its tolerance",
    )
    ends[:, blamed] = [[-np.inf], [np.inf]]
    return bounded(A, ends, observed, equations.describe, equations.parameters.describe)


def minimise(survey: NetworkData, options: Options, norm: str) -> NetworkNorm:
    """The solution with the least sum, or the least maximum, of |residual| / σ."""
    if norm not in NORMS:
        raise InputError(f"norm must be 'l1' or 'minimax', but is {norm!r}")
    solved = least_squares(survey, options)
    found = _least_norm(solved, norm)
    _require_converged(found, solved.run.equations, norm)
    warn_of(solved)

    result = network_result(solved, apriori=True, planned=False)
    layout = result._layout
    return NetworkNorm(
        names=layout.names,
        coordinates=layout.coordinates(found.x),
        adjusted=layout.frame.coordinate_roles(layout.columns >= 0, layout.fixed)[0],
        observations=result.observations,
        residuals=found.residuals,
        norm=found.norm,
        excluded=layout.excluded,
    )


def _least_norm(solved: Solved, norm: str) -> _Norm:
    """Solve a linear program at each linearisation, until its residuals are the true ones."""
    equations = solved.run.equations
    datum_rows = _datum_rows(solved, equations)
    exact = np.zeros(datum_rows.shape[0])
    x = solved.adjusted.x
    for _ in range(_LINEARISATIONS):
        l, A, sigma = _with_priors(equations, x, solved.sigma)
        A = scipy.sparse.vstack([A, datum_rows])
        step = least_norm(norm, A, np.r_[l, exact], np.r_[sigma, exact])
        x = x + step.x
        residuals = step.residuals[: equations.count]
        errors = np.abs(equations(x).l + residuals) / solved.sigma
        if errors.max() < _CONVERGED_UP_TO:
            break
    return _Norm(x, residuals, step.norm, errors)


def _with_priors(
    equations: NetworkEquations, x: Floats, sigma: Floats
) -> tuple[Floats, Sparse, Floats]:
    """l, A and σ of the observations, and then of the weighted parameters."""
    l, A = equations(x)
    A, l, cov = equations.priors().below(A, l, Diagonal(sigma**2), x)
    return l, A, np.sqrt(cov._diagonal())


def _require_converged(found: _Norm, equations: NetworkEquations, norm: str) -> None:
    """Warn of a solution that is nearly right, and refuse any other that has not converged."""
    worst = int(np.argmax(found.errors))
    if found.errors[worst] < _CONVERGED_UP_TO:
        return
    message = equations.survey.prefixed(
        f"the {norm} adjustment did not converge in {_LINEARISATIONS} linearisations: the residual "
        f"of {equations.describe(worst)} is off by {found.errors[worst]:.2g} standard deviations"
    )
    if not found.errors[worst] <= _USABLE_UP_TO:
        observations = [equations.rows.index[worst]]
        raise NotConvergedError(message, observations=observations, last_iterate=found.x)
    warn(message, AccuracyWarning)


def _datum_rows(solved: Solved, equations: NetworkEquations) -> Sparse:
    """The conditions of a free datum, as rows over the unknowns of these `equations`."""
    rows = np.zeros((solved.adjusted.defect, equations.parameters.size))
    if solved.adjusted.datum is not None:
        adjusted = solved.run.equations
        conditions = solved.adjusted.datum.conditions[:, : adjusted.coordinate_count]
        rows[:, equations.columns[adjusted.unknown]] = conditions
    return scipy.sparse.csr_array(rows)
