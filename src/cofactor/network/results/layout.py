"""How the unknowns and the observations of an adjusted network belong to its points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices
from cofactor.network.data.columns import ObservationTable
from cofactor.network.data.source_lines import Sources
from cofactor.network.model.frame import Frame
from cofactor.network.model.sights import ORIENTATION
from cofactor.network.results.extras import ExtrasLayout
from cofactor.network.results.positions import EarthLayout
from cofactor.network.screening.selection import Exclusion
from cofactor.network.solving import Solved


class NetworkLayout(NamedTuple):
    """Tables of points are (n, 3), with a row for each point that is fixed or adjusted.

    Attributes
    ----------
    names, columns, fixed, datum, excluded : as for `NetworkResult`
    given : the fixed coordinates, and NaN for the others; geodetic ones on the curved Earth
    renumbered : the row here of each point of the survey, or −1; and a last −1 for no point
    rows, sigma : the observations that were used, and their standard deviations
    set_rows : the first direction of each set, in the order of the orientations
    orientations : where those stand among the unknowns
    earth : None in the flat frame
    """

    names: list[str]
    columns: Indices
    fixed: Flags
    datum: Flags
    excluded: list[Exclusion]
    given: Floats
    renumbered: Indices
    rows: ObservationTable
    sigma: Floats
    set_rows: Indices
    orientations: slice
    frame: Frame
    sources: Sources
    earth: EarthLayout | None
    extras: ExtrasLayout

    @classmethod
    def of(cls, solved: Solved) -> "NetworkLayout":
        """That of a run's solution."""
        equations = solved.run.equations
        survey = equations.survey
        points = survey.points
        kept = np.flatnonzero((equations.unknown | points.fixed).any(axis=1))
        renumbered = np.full(len(points.names) + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        return cls(
            names=[points.names[k] for k in kept.tolist()],
            columns=equations.columns[kept].astype(np.int64),
            fixed=points.fixed[kept],
            datum=solved.datum.over[kept],
            excluded=solved.run.selection.excluded,
            given=np.where(points.fixed[kept], points.coordinates[kept], np.nan),
            renumbered=renumbered,
            rows=equations.rows,
            sigma=solved.sigma,
            set_rows=equations.set_rows,
            orientations=equations.parameters.span(ORIENTATION),
            frame=survey.frame,
            sources=survey.sources,
            earth=EarthLayout.of(equations, kept),
            extras=ExtrasLayout.of(equations),
        )

    @property
    def horizontal_axes(self) -> int:
        """How many of the leading coordinates a horizontal position depends on."""
        return 3 if self.frame.geocentric else 2

    @property
    def has_geoid_values(self) -> bool:
        """Whether the geoid was given at any point."""
        return self.earth is not None and not np.isnan(self.earth.site.geoid_values).all()

    def by_point(self, values: Floats, others: Floats) -> Floats:
        """(n, 3) from a value for each unknown, with `others` for the coordinates that are none."""
        return np.where(self.columns >= 0, np.append(values, 0.0)[self.columns], others)

    def coordinates(self, x: Floats) -> Floats:
        """(n, 3) for these unknowns, with NaN for those that are neither fixed nor adjusted."""
        if self.earth is None:
            return self.by_point(x, self.given)
        coordinates = self.earth.positions(x).coordinates_in()
        is_known = (self.columns >= 0) | self.fixed
        return coordinates if self.earth.is_geocentric else np.where(is_known, coordinates, np.nan)

    def named(self, points: Indices) -> NDArray[np.object_]:
        """The names of these points of the survey, with None for −1."""
        return np.array([*self.names, None], object)[self.renumbered[points]]
