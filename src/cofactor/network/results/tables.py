"""A network's results as columns, in metres and radians. Text, JSON and CSV are made from these."""

import dataclasses
import functools
import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices
from cofactor.display.tabular import Columns, by_axis
from cofactor.network.screening.selection import Exclusion
from cofactor.quality.outliers import Statistic
from cofactor.quality.regions import Region, ellipsoid
from cofactor.quality.significance import Verdict

if TYPE_CHECKING:
    from cofactor.network.results.result import NetworkObservations, NetworkResult

TABLES = "points", "observations", "orientations", "relative_ellipses", "excluded"
OCCASIONAL_TABLES = "positions", "parameters", "poses"  # most networks have no rows in these

_LEVEL_DIGITS = 12  # 1 − 0.95 is then 0.05, and not 0.050000000000000044


class Suspects(NamedTuple):
    """For each observation, whether it is an outlier, and the signed statistic that says so."""

    outliers: Flags
    statistics: Floats


class NetworkTables:
    """The tables and tests of a result, each computed when it is first asked for.

    Attributes
    ----------
    alpha : the level of each observation's test
    confidence : that of the global test
    """

    def __init__(
        self, result: "NetworkResult", alpha: float = 0.001, confidence: float = 0.95
    ) -> None:
        self.result = result
        self.alpha = alpha
        self.confidence = confidence
        self._layout = result._layout

    @property
    def names(self) -> list[str]:
        """Those of the tables that this network has."""
        has_rows = (len(next(iter(getattr(self, name).values()))) for name in OCCASIONAL_TABLES)
        return [*TABLES, *itertools.compress(OCCASIONAL_TABLES, has_rows)]

    @property
    def level(self) -> float:
        """That of the global test, and of the tests of extra unknowns."""
        return round(1 - self.confidence, _LEVEL_DIGITS)

    @functools.cached_property
    def global_test(self) -> Verdict | None:
        """The two-sided test of the variance factor; None if there are no residuals to test."""
        result = self.result
        if result.planned or not result.dof:
            return None
        return result.global_test(self.level, two_sided=True)

    @property
    def statistic(self) -> Statistic:
        """Baarda's w if the given standard deviations are trusted, and otherwise Pope's τ."""
        return "w" if self.result.apriori else "tau"

    @functools.cached_property
    def critical(self) -> float:
        """The critical value of that statistic; NaN where no observation can be tested."""
        result = self.result
        least_dof = 1 if result.apriori else 2  # with one degree of freedom, every |τ| is 1
        if result.planned or result.dof < least_dof:
            return np.nan
        return result.outlier_test(self.alpha, statistic=self.statistic).critical

    @functools.cached_property
    def points(self) -> Columns:
        """Coordinates, standard deviations and standard ellipses, with each point's role."""
        result = self.result
        std = result.coordinate_std  # first: the ellipses then read its selected inverse
        has_ellipse = (result.columns[:, :2] >= 0).any(axis=1)
        ellipses = self._ellipse_columns(result.ellipses())
        letters = self._layout.frame.letters
        return {
            "point": result.names,
            **by_axis("", result.coordinates),
            **by_axis("std_", std, letters),
            **{key: np.where(has_ellipse, column, np.nan) for key, column in ellipses.items()},
            "fixed": _letters(result.fixed, letters),
            "datum": _letters(result.datum, letters),
        }

    @functools.cached_property
    def positions(self) -> Columns:
        """With a CRS, each point in degrees and in X, Y and Z, with σ east, north and up."""
        result = self.result
        earth, frame = self._layout.earth, self._layout.frame
        if earth is None or not frame.has_crs:
            return {"point": []}
        std = by_axis("std_", result.coordinate_std[:, frame.east_first], "enu")
        return {"point": result.names, **earth.positions(result.x).columns(), **std}

    @functools.cached_property
    def parameters(self) -> Columns:
        """The extra unknowns, tested at the level of the global test. A free one has no `sigma`."""
        found = self.result.parameters
        columns = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
        columns["sigma"] = np.where(np.isinf(found.sigma), np.nan, found.sigma)
        return columns | {"significant": found.p_value < self.level}

    @functools.cached_property
    def poses(self) -> Columns:
        """Each rotation by rows, with the azimuth of the instrument's x and the tilt of its z."""
        found = self.result.poses
        R = found.rotation
        frame = self._layout.frame
        columns = {"station": found.station, "setup": found.setup, "levelled": found.levelled}
        if not frame.geocentric:
            columns["azimuth"] = frame.azimuth(np.arctan2(R[:, 1, 0], R[:, 0, 0]))
            columns["tilt"] = np.arctan2(np.hypot(R[:, 0, 2], R[:, 1, 2]), R[:, 2, 2])
        columns |= by_axis("std_", found.std, frame.letters)
        return columns | {f"r{i + 1}{j + 1}": R[:, i, j] for i in range(3) for j in range(3)}

    @functools.cached_property
    def relative_ellipses(self) -> Columns:
        """The standard ellipse of each observed line."""
        result = self.result
        ends = np.array(result.names, object)[result.lines]
        ellipses = self._ellipse_columns(result.relative_ellipses())
        return {"from": ends[:, 0], "to": ends[:, 1], **ellipses}

    @functools.cached_property
    def orientations(self) -> Columns:
        sets = self.result.orientations
        return {"station": sets.station, "azimuth": sets.azimuth, "std": sets.std}

    @functools.cached_property
    def suspects(self) -> Suspects:
        """By the robust estimate if there is one, and otherwise by the test of w or τ = w / σ₀."""
        result = self.result
        robust = result._adjusted.robust
        if robust is not None:
            outliers = np.isin(np.arange(len(result.residuals)), robust.outliers)
            return Suspects(outliers, np.sign(result.residuals) * robust.standardised_residuals)
        testable = not result.planned and result._factor != 0
        statistics = result.outlier_test().statistics / (result._factor if testable else np.nan)
        return Suspects(np.abs(statistics) > self.critical, statistics)

    @functools.cached_property
    def observations(self) -> Columns:
        """Each observation with its residual, its test and its reliability."""
        result = self.result
        used = result.observations
        outliers, statistics = self.suspects
        count = len(outliers)
        residuals = np.full(count, np.nan) if result.planned else result.residuals
        weights = np.ones(count) if result.weights is None else result.weights
        biases = result.reliability(self.alpha).detectable_bias
        return {
            **sights(used),
            "line": self._lines(),
            "adjusted": used.observed + residuals,
            "residual": residuals,
            "redundancy": result.redundancy,
            "statistic": statistics,
            "outlier": outliers,
            "detectable_bias": np.where(weights > 0, biases, np.nan),
            "weight": weights,
        }

    @functools.cached_property
    def rows_by_type(self) -> dict[str, Indices]:
        """The places of each type's observations, for the types that occur."""
        return {kind.name: rows for kind, rows in self._layout.rows.by_kind()}

    @functools.cached_property
    def types(self) -> Columns:
        """A row for each type of observation.

        Its `sigma0` is √(Σ r w² / Σ r), for the redundancy numbers r and Baarda's w. Without
        correlations that is √(Σ (v / σ)² / Σ r). With them it still estimates the same.
        """
        groups = self.rows_by_type.values()
        columns = self.observations
        residuals = columns["residual"]
        w = np.full(len(residuals), np.nan)
        if not self.result.planned:
            w = self.result.outlier_test().statistics
        r = np.where(np.isfinite(w), np.maximum(columns["redundancy"], 0), 0)

        def sums(values: Floats) -> Floats:
            return np.array([values[rows].sum() for rows in groups])

        counts = np.array([len(rows) for rows in groups])
        checked = sums(r)
        return {
            "type": list(self.rows_by_type),
            "n": counts,
            "redundancy": sums(columns["redundancy"]),
            "rms_sigma": np.sqrt(sums(columns["sigma"] ** 2) / counts),
            "rms_residual": np.sqrt(sums(residuals**2) / counts),
            "largest_residual": np.array([np.abs(residuals[rows]).max() for rows in groups]),
            "sigma0": np.sqrt(sums(r * np.nan_to_num(w**2)) / np.where(checked, checked, np.nan)),
            "outliers": sums(columns["outlier"]),
        }

    def ellipse_factor(self, confidence: float) -> float:
        """How many times as large as a standard ellipse the one of this `confidence` is."""
        dof = None if self.result.apriori else self.result.dof
        return float(ellipsoid(np.zeros(2), np.eye(2), confidence, dof).semi_axes[0])

    @functools.cached_property
    def components(self) -> Columns:
        """The variance components; no rows if they were not estimated."""
        found = self.result.components
        if found is None:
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
        """What was left out, with a column for each field of `Exclusion`."""
        names = (field.name for field in dataclasses.fields(Exclusion))
        return {name: [getattr(item, name) for item in self.result.excluded] for name in names}

    @functools.cached_property
    def files(self) -> Indices:
        """For each observation, the place of its file among those that were read."""
        return np.searchsorted(self._layout.sources.before, self._layout.rows.line) - 1

    def _lines(self) -> NDArray[Any]:
        """The line of each observation in its file, or None if it comes from no file."""
        running = self._layout.rows.line
        lines = running - np.array(self._layout.sources.before)[self.files]
        return lines if running.all() else np.where(running > 0, lines, np.array(None))

    def _ellipse_columns(self, ellipses: Region) -> dict[str, Floats]:
        """The semi-axes a ≥ b, and the azimuth of a, from 0 to π."""
        a, b = ellipses.semi_axes.T
        azimuth = self._layout.frame.azimuth(ellipses.angle) % np.pi
        return {"a": a, "b": b, "azimuth": azimuth}


def sights(used: "NetworkObservations") -> Columns:
    """The columns that say what was observed, which lead every table of observations."""
    return {
        "index": used.index,
        "type": used.kind,
        "from": used.station,
        "to": used.target,
        "backsight": used.backsight,
        "observed": used.observed,
        "sigma": used.sigma,
    }


def _letters(marks: Flags, letters: str) -> NDArray[np.str_]:
    """The marked axes of each point, such as "xy", from flags (n, 3)."""
    x, y, z = list(letters)
    by_bits = np.array(["", x, y, x + y, z, x + z, y + z, letters])
    return by_bits[marks @ np.array([1, 2, 4])]
