"""A network by linear programming: interval, L1 and minimax adjustment.

All three start from the least-squares adjustment, for its diagnosis and its linearisation. They use
each observation's own standard deviation, and no correlations.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats
from cofactor.display.tabular import Tables, Tabular, by_axis
from cofactor.errors import BlunderError, InputError
from cofactor.estimators.interval import bounded
from cofactor.estimators.norms import NORMS, least_norm
from cofactor.linalg.matrices import selection as selected
from cofactor.network.adjusting import Options, settled, warn_of
from cofactor.network.data.columns import NetworkData
from cofactor.network.model.equations import Equations
from cofactor.network.model.observation_types import ANGULAR
from cofactor.network.results.result import NetworkObservations, NetworkResult, network_result
from cofactor.network.results.tables import sights
from cofactor.network.screening.selection import Exclusion
from cofactor.network.solving import Run

_LINEARISATIONS = 3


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


def bounds(
    survey: NetworkData, options: Options, tolerance: float, control: float
) -> NetworkBounds:
    if not (0 < tolerance < np.inf and 0 <= control < np.inf):
        raise InputError("tolerance must be positive, and control positive or zero")
    run, adjusted = _adjusted(survey, options)
    rows, given = run.selection.rows, run.equations.coordinates(adjusted.x)
    held = rows.observed(len(given)) & ~run.equations.unknown & (control > 0)
    equations = Equations(run.selection.survey, rows, given, run.equations.unknown | held)
    x = np.append(given[equations.unknown], adjusted.x[run.equations.count :])
    l, A = equations(x)
    others = selected(equations.columns[held], len(x)), _datum(adjusted, run, equations)
    A = scipy.sparse.vstack([A, *others], format="csr")
    widths = np.r_[tolerance * run.sigma, np.full(held.sum(), control), np.zeros(adjusted.defect)]
    ends = np.array([-widths, widths])
    ends[:, : len(l)] += 0.0 if options.planned else l
    soft = np.arange(len(widths)) < len(l)
    names = (lambda k: survey.observation(int(rows.index[k]))), equations.unknown_name
    try:
        found = bounded(A, ends, soft, *names)
    except BlunderError as error:
        misses = dict(zip(error.observations.tolist(), error.misses, strict=True))
        if not options.exclude:
            advice = " (in metres and radians).\nCorrect that, or have it left out with --exclude."
            message = survey.prefixed(f"{error}{advice}")
            raise BlunderError(message, rows.index[error.observations], error.misses) from None
        units = np.where(ANGULAR[rows.kind], "rad", "m")
        run.selection.leave_rows(
            np.isin(np.arange(len(l)), error.observations),
            "tolerance",
            lambda k: f"is {abs(misses[k]):.3g} {units[k]} beyond its tolerance",
        )
        ends[:, error.observations] = [[-np.inf], [np.inf]]
        found = bounded(A, ends, soft, *names)
    warn_of(run, adjusted.defect)
    kept = adjusted._renumbered[:-1] >= 0
    lower, upper = (
        np.where(np.isnan(adjusted.coordinates), np.nan, equations.coordinates(x + end)[kept])
        for end in (found.lower, found.upper)
    )
    middle = (lower + upper) / 2, (upper - lower) / 2
    return NetworkBounds(
        adjusted.names, lower, upper, *middle, found.midpoint_feasible, adjusted.excluded
    )


def minimise(survey: NetworkData, options: Options, norm: str) -> NetworkNorm:
    if norm not in NORMS:
        raise InputError(f"norm must be 'l1' or 'minimax', but is {norm!r}")
    run, adjusted = _adjusted(survey, options)
    datum, x = _datum(adjusted, run, run.equations), adjusted.x
    zeros = np.zeros(adjusted.defect)
    for _ in range(_LINEARISATIONS):
        l, A = run.equations(x)
        found = least_norm(
            norm, scipy.sparse.vstack([A, datum]), np.r_[l, zeros], np.r_[run.sigma, zeros]
        )
        x, residuals = x + found.x, found.residuals[: len(l)]
        if (np.abs(run.equations(x)[0] + residuals) < 1e-4 * run.sigma).all():
            break
    warn_of(run, adjusted.defect)
    coordinates = adjusted._by_point(x, adjusted._given)
    return NetworkNorm(
        adjusted.names,
        coordinates,
        adjusted.columns >= 0,
        adjusted.observations,
        residuals,
        found.norm,
        adjusted.excluded,
    )


def _adjusted(survey: NetworkData, options: Options) -> tuple[Run, NetworkResult]:
    run, result = settled(survey, options)
    return run, network_result(result, run, True, options.planned)


def _datum(adjusted: NetworkResult, run: Run, equations: Equations) -> Any:
    """The conditions of a free datum, as rows over the unknowns of these `equations`."""
    rows = np.zeros((adjusted.defect, equations.size))
    if adjusted._datum is not None:
        count = run.equations.count
        rows[:, equations.columns[run.equations.unknown]] = adjusted._datum._D[:, :count]
    return scipy.sparse.csr_array(rows)
