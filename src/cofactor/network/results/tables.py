"""A network's results as columns, in metres and radians. Text, JSON and CSV are made from these."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.display.tabular import Columns, by_axis
from cofactor.network.screening.selection import Exclusion
from cofactor.quality.regions import Region
from cofactor.quality.significance import Verdict

if TYPE_CHECKING:
    from cofactor.network.results.result import NetworkObservations, NetworkResult

TABLES = "points", "observations", "orientations", "relative_ellipses", "excluded"


class NetworkTables:
    """`alpha` is the level of each observation's test, and `confidence` that of the global one."""

    def __init__(
        self, result: "NetworkResult", alpha: float = 0.001, confidence: float = 0.95
    ) -> None:
        self.result, self.alpha, self.confidence = result, alpha, confidence

    @functools.cached_property
    def global_test(self) -> Verdict | None:
        result = self.result
        if result.planned or not result.dof:
            return None
        return result.global_test(round(1 - self.confidence, 12), two_sided=True)

    @property
    def statistic(self) -> Any:
        return "w" if self.result.apriori else "tau"

    @functools.cached_property
    def critical(self) -> float:
        """NaN where no observation can be tested."""
        result = self.result
        if result.planned or result.dof < 2 - result.apriori:
            return np.nan
        return result.outlier_test(self.alpha, statistic=self.statistic).critical

    @functools.cached_property
    def points(self) -> Columns:
        result = self.result
        plane = (result.columns[:, :2] >= 0).any(axis=1)
        return {
            "point": result.names,
            **by_axis("", result.coordinates),
            **by_axis("std_", result.coordinate_std),
            **{k: np.where(plane, v, np.nan) for k, v in self._axes(result.ellipses()).items()},
            "fixed": _letters(result.fixed),
            "datum": _letters(result.datum),
        }

    @functools.cached_property
    def relative_ellipses(self) -> Columns:
        result = self.result
        ends = np.array(result.names, object)[result.lines]
        return {"from": ends[:, 0], "to": ends[:, 1], **self._axes(result.relative_ellipses())}

    @functools.cached_property
    def orientations(self) -> Columns:
        sets = self.result.orientations
        return {"station": sets.station, "azimuth": sets.azimuth, "std": sets.std}

    @functools.cached_property
    def suspects(self) -> tuple[Flags, Floats]:
        """Which observations are outliers, and the statistic of each."""
        result = self.result
        if (robust := result._adjusted.robust) is not None:
            outliers = np.isin(np.arange(len(result.residuals)), robust.outliers)
            return outliers, np.sign(result.residuals) * robust.standardised_residuals
        scale = np.nan if result.planned else result._factor or np.nan
        statistics = result.outlier_test().statistics / scale
        return np.abs(statistics) > self.critical, statistics

    @functools.cached_property
    def observations(self) -> Columns:
        result, used, (outliers, statistics) = self.result, self.result.observations, self.suspects
        residuals = np.nan * result.residuals if result.planned else result.residuals
        weights = np.ones(len(residuals)) if result.weights is None else result.weights
        biases = result.reliability(self.alpha).detectable_bias
        return {
            **sights(used),
            "line": [
                result._layout.sources.locate(line)[1] for line in result._layout.rows.line.tolist()
            ],
            "adjusted": used.observed + residuals,
            "residual": residuals,
            "redundancy": result.redundancy,
            "statistic": statistics,
            "outlier": outliers,
            "detectable_bias": np.where(weights > 0, biases, np.nan),
            "weight": weights,
        }

    @functools.cached_property
    def components(self) -> Columns:
        if (found := self.result.components) is None:
            return {"type": []}
        return {
            "type": found.names,
            "factor": found.factors,
            "std": found.std,
            "redundancy": found.redundancy,
            "held": [found.held.get(name) for name in found.names],
        }

    @functools.cached_property
    def excluded(self) -> Columns:
        names = (field.name for field in dataclasses.fields(Exclusion))
        return {name: [getattr(item, name) for item in self.result.excluded] for name in names}

    def _axes(self, ellipses: Region) -> dict[str, Floats]:
        a, b = ellipses.semi_axes.T
        return {
            "a": a,
            "b": b,
            "azimuth": self.result._layout.frame.azimuth(ellipses.angle) % np.pi,
        }


def sights(used: "NetworkObservations") -> Columns:
    return {
        "index": used.index,
        "type": used.kind,
        "from": used.station,
        "to": used.target,
        "backsight": used.backsight,
        "observed": used.observed,
        "sigma": used.sigma,
    }


def _letters(marks: Any) -> Any:
    words = np.array(["", "x", "y", "xy", "z", "xz", "yz", "xyz"])
    return words[marks @ [1, 2, 4]]
