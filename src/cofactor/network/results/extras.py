"""The poses and the extra unknowns of an adjusted network."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices
from cofactor.engine.parameters import Parameters
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.linalg.matrices import selection
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.model.charts import Charts
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.model.poses import exponential
from cofactor.network.model.sights import POINT
from cofactor.network.model.viewed_sights import PARAMETER, POSE

# A parameter that is fixed or weighted can be tested if the observations say this share of what
# would be known of it without them, or were all other unknowns known. Less is rounding.
_TESTABLE_FROM = 1e-8


@dataclass(frozen=True, eq=False)
class NetworkPoses:
    """The set-ups that observed in their own axes. Their places are those of their stations.

    Attributes
    ----------
    rotation : (k, 3, 3) takes a vector in the instrument's axes to the network's; on the curved
        Earth, to those of the station's horizon
    std : (k, 3) of the rotation about each of the latter axes, scaled; 0 where it is levelled
    """

    station: NDArray[np.object_]
    setup: NDArray[np.object_]
    levelled: Flags
    rotation: Floats
    std: Floats


@dataclass(frozen=True, eq=False)
class NetworkParameters:
    """The extra unknowns, as columns.

    Attributes
    ----------
    group, station, setup : names, or None
    given, sigma : the `value` and the `sigma` that each was added with
    value, std : adjusted, and scaled as for the coordinates; `std` is 0 for a fixed one
    statistic : of the hypothesis that `given` is right, positive if the observations ask for more.
        It is standard normal if `apriori`, and otherwise Student's t; NaN if they cannot tell.
    p_value : the probability of so large a statistic, of either sign, if that is so
    """

    kind: NDArray[np.str_]
    group: NDArray[np.object_]
    station: NDArray[np.object_]
    setup: NDArray[np.object_]
    given: Floats
    sigma: Floats
    value: Floats
    std: Floats
    statistic: Floats
    p_value: Floats


class ExtrasLayout(NamedTuple):
    """What is needed of a network's equations for these, without their matrices."""

    survey: NetworkData
    rows: ObservationTable
    blocks: Parameters
    charts: Charts
    pose_rows: Indices
    rotations: Floats

    @classmethod
    def of(cls, equations: NetworkEquations) -> "ExtrasLayout":
        return cls(
            equations.survey,
            equations.rows,
            equations.parameters,
            equations.charts,
            equations.pose_rows,
            equations.rotations,
        )

    def labels(self) -> list[str]:
        """The names of the unknowns after the orientations."""
        first = self.blocks.span(POSE).start
        return [
            self.blocks.describe(k).removeprefix("the ") for k in range(first, self.blocks.size)
        ]

    def poses(self, result: Result, factor: float, to_north: Floats) -> NetworkPoses:
        """A change dω of the unknowns turns the instrument by J dω, for the left Jacobian J.

        The horizons are turned by `to_north`, from +x towards +y, so that their north is true.
        """
        headings, _ = exponential(np.outer(to_north, [0.0, 0.0, 1.0]))
        turns, J = exponential(self.blocks.values(result.x, POSE))
        columns = self.blocks.columns(POSE)
        setup = np.empty(0, object)
        covariances = np.zeros(J.shape)
        if self.survey.poses is not None and len(columns):
            poses = self.survey.poses
            setup = poses.setup[poses.of_rows[self.rows.index[self.pose_rows]]]
            is_free = columns >= 0
            covariances = result.cofactor.block(np.where(is_free, columns, columns[:, 2:]))
            covariances *= is_free[:, :, None] & is_free[:, None, :]
        return NetworkPoses(
            station=self._named(self.rows.station[self.pose_rows]),
            setup=setup,
            levelled=columns[:, 0] < 0,
            rotation=headings @ turns @ self.rotations.transpose(0, 2, 1),
            std=factor * np.sqrt(np.einsum("nij,njk,nik->ni", J, covariances, J)),
        )

    def parameters(self, result: Result, adjusted: Adjusted, apriori: bool) -> NetworkParameters:
        """With the estimate x̂, its cofactor q, and the given x₀ and σ, the statistic is

        w = (x̂ − x₀) / √q for a free one,        w = (x̂ − x₀) / √(σ² − q) for a weighted one.
        """
        table = self.survey.parameters
        if table is None:
            names, numbers = np.empty(0, object), np.empty(0)
            return NetworkParameters(np.empty(0, str), *[names] * 3, *[numbers] * 6)
        columns = self.blocks.columns(PARAMETER)[:, 0]
        is_adjusted = columns >= 0
        is_free = np.isinf(table.sigma)
        value = self.blocks.values(result.x, PARAMETER)[:, 0]
        std = np.where(is_adjusted, np.append(result.std_apriori, 0.0)[columns], table.sigma)

        variances = np.where(is_free, std**2, np.where(is_free, 0.0, table.sigma) ** 2 - std**2)
        is_testable = is_adjusted & (variances > _TESTABLE_FROM * std**2)
        w = (value - table.value) / np.sqrt(np.where(is_testable, variances, np.nan))
        is_fixed = table.sigma == 0
        if is_fixed.any():
            w[is_fixed] = self._scores(adjusted, is_fixed)
        if result.defect:  # a scale is open in a network that has no other
            estimable = result.is_estimable(selection(columns[is_adjusted], len(result.x)))
            w[np.flatnonzero(is_adjusted)[~estimable]] = np.nan
        if np.isnan(result.omega):  # a plan
            w[:] = np.nan
        statistic, p_value = _tested(w, is_free, result, apriori)

        is_lost = is_free & ~is_adjusted  # all its observations were left out
        of_setup = table.station >= 0
        return NetworkParameters(
            kind=table.kind.copy(),
            group=np.where(of_setup, np.array(None), table.label),
            station=self._named(table.station),
            setup=np.where(of_setup, table.label, np.array(None)),
            given=table.value.copy(),
            sigma=table.sigma.copy(),
            value=np.where(is_lost, np.nan, value),
            std=np.where(is_lost, np.nan, std) * (1.0 if apriori else result.sigma0),
            statistic=statistic,
            p_value=p_value,
        )

    def _scores(self, adjusted: Adjusted, is_fixed: Flags) -> Floats:
        """Baarda's w = −cᵀ W v / √(cᵀ W Q_vv W c) for the column c that a fixed one would have."""
        table = self.survey.parameters
        assert table is not None
        values = self.blocks.values(adjusted.x, PARAMETER)[:, 0]
        released = table._replace(value=values, sigma=np.where(is_fixed, np.inf, 0.0))
        coordinates = self.charts.coordinates(self.blocks.values(adjusted.x, POINT))
        unknown = self.blocks[POINT].unknown
        survey = self.survey._replace(parameters=released)
        equations = NetworkEquations(survey, self.rows, coordinates, unknown)
        columns = equations.parameters.columns(PARAMETER)[is_fixed, 0]
        used = columns >= 0
        C = equations(equations.parameters.start()).A[:, columns[used]].T.tocsr()

        observations = adjusted.observations
        variances = observations.weighted_cofactor._product_diagonal(C, C)
        is_testable = variances > _TESTABLE_FROM * ((C * C) @ observations.weight_scale)
        scores = np.full(len(columns), np.nan)
        scores[used] = -(C @ observations.weighted_residuals)
        scores[used] /= np.sqrt(np.where(is_testable, variances, np.nan))
        return scores

    def _named(self, points: Indices) -> NDArray[np.object_]:
        names = self.survey.points.names
        return np.array([names[point] if point >= 0 else None for point in points.tolist()], object)


def _tested(w: Floats, is_free: Flags, result: Result, apriori: bool) -> tuple[Floats, Floats]:
    """The statistics and their p-values. Student's t takes σ₀ from where the parameter is free."""
    if apriori:
        return w, 2 * scipy.special.ndtr(-np.abs(w))
    dof = np.where(is_free, result.dof, result.dof - 1)
    omega = np.where(is_free, result.omega, result.omega - w**2)
    t = w * np.sqrt(dof / np.where((dof > 0) & (omega > 0), omega, np.nan))
    return t, 2 * scipy.special.stdtr(dof, -np.abs(t))
