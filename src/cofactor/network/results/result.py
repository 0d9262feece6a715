"""The result of a network's adjustment."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices
from cofactor.display.tabular import Tables
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.errors import InputError
from cofactor.linalg.matrices import selection
from cofactor.network.data import arguments
from cofactor.network.earth.earth import is_ellipsoidal
from cofactor.network.model.observation_types import NAMES, PLANE
from cofactor.network.results.extras import NetworkParameters, NetworkPoses
from cofactor.network.results.layout import NetworkLayout
from cofactor.network.results.tables import NetworkTables
from cofactor.network.screening.selection import Exclusion
from cofactor.network.solving import Solved
from cofactor.quality.regions import Region


@dataclass(frozen=True, eq=False)
class NetworkObservations:
    """The observations that were used, as columns in the order of `residuals`.

    Attributes
    ----------
    index : the place of each among all that were added, from 0
    station, target, backsight : names, or None
    sigma : a priori, with ppm and centring
    """

    index: Indices
    kind: NDArray[np.str_]
    station: NDArray[np.object_]
    target: NDArray[np.object_]
    backsight: NDArray[np.object_]
    observed: Floats
    sigma: Floats


@dataclass(frozen=True, eq=False)
class Orientations:
    """For each set of directions, the azimuth of its zero, with a scaled `std`.

    With a CRS, that is the astronomic azimuth.
    """

    station: NDArray[np.object_]
    azimuth: Floats
    std: Floats


class NetworkResult(Result):
    """A `Result` whose `x` is the unknown coordinates, point by point, and then all others.

    Those are the orientations, the poses and the extra unknowns. On the curved Earth, a point's
    unknowns are its moves east and north from where the iteration began, and its orthometric
    height. Its standard deviations, covariances and ellipses are in metres along those axes,
    whatever its `coordinates` are.

    The arrays of points have a row for each of `names`, and columns for x, y and z. The arrays of
    observations, such as `residuals`, cover those that were used; see `observations`.

    Attributes
    ----------
    names : the points that are fixed or adjusted
    columns : the place of each coordinate in `x`, or −1
    fixed, datum : which coordinates are fixed, and which carry the datum of a free network
    apriori : whether `coordinate_std`, `covariances` and the ellipses trust the given standard
        deviations. If not, they are scaled by `sigma0`. Without redundancy it is always true.
    planned : whether it comes from `plan`
    excluded : an `Exclusion` for each point and observation that was left out
    """

    names: list[str]
    columns: Indices
    fixed: Flags
    datum: Flags
    apriori: bool
    planned: bool
    excluded: list[Exclusion]

    def __init__(
        self, adjusted: Adjusted, layout: NetworkLayout, apriori: bool, planned: bool
    ) -> None:
        super().__init__(adjusted._replace(omega=np.nan) if planned else adjusted)
        self._layout = layout
        self.names = layout.names
        self.columns = layout.columns
        self.fixed = layout.fixed
        self.datum = layout.datum
        self.excluded = layout.excluded
        self.apriori = apriori or not adjusted.dof
        self.planned = planned

    def _with(self, adjusted: Adjusted) -> Self:
        """In another datum, no points are marked as carrying it."""
        layout = self._layout._replace(datum=np.zeros_like(self.datum))
        return type(self)(adjusted, layout, self.apriori, self.planned)

    def index(self, names: Any) -> Any:
        """The row of a point, or those of several."""
        texts = arguments.texts(np.ravel(names), "names")
        try:
            rows = [self._row_by_name[name] for name in texts]
        except KeyError as error:
            raise InputError(f"point {error} is neither fixed nor adjusted") from None
        return np.reshape(rows, np.shape(names)).astype(int) if np.ndim(names) else rows[0]

    @functools.cached_property
    def coordinates(self) -> Floats:
        """Adjusted or fixed, and NaN for a coordinate that is neither."""
        return self._layout.coordinates(self.x)

    def coordinates_in(self, crs: Any = None, *, heights: str | None = None) -> Floats:
        """On the curved Earth, (n, 3) in another system on the same ellipsoid.

        `crs` and `heights` are as for `Earth`, and by default the network's. A position or height
        that is neither fixed nor adjusted is as it was given, or NaN.
        """
        earth = self._layout.earth
        if earth is None:
            raise InputError("a network in the flat frame has no other coordinates")
        other = None if crs is None else earth.site.earth._other_crs(crs)
        ellipsoidal = None if heights is None else is_ellipsoidal(heights)
        return earth.positions(self.x).coordinates_in(other, ellipsoidal)

    @functools.cached_property
    def coordinate_std(self) -> Floats:
        """Scaled as `apriori` says; 0 where fixed."""
        return self._factor * self.coordinate_std_apriori

    @functools.cached_property
    def coordinate_std_apriori(self) -> Floats:
        return self._layout.by_point(self.std_apriori, np.where(self.fixed, 0.0, np.nan))

    def covariances(self, names: Any = None) -> Floats:
        """(m, 3, 3) for these points or all, with 0 for coordinates that are not adjusted."""
        points = self._chosen(names)
        return self._between(points, points, 3)

    def ellipses(self, names: Any = None, confidence: float | None = None) -> Region:
        """The error ellipses of these points or all: standard ones, or of a `confidence`.

        They lie in the plane of x and y; in a geocentric network or with a CRS, in the horizon.
        """
        points = self._chosen(names)
        covariances = self._between(points, points, self._layout.horizontal_axes)
        return self._ellipses(self.coordinates[points], covariances, points, confidence)

    def relative_ellipses(self, pairs: Any = None, confidence: float | None = None) -> Region:
        """Those of the second point less the first, for (m, 2) names or all `lines`."""
        chosen = self.lines if pairs is None else np.atleast_2d(self.index(pairs))
        if chosen.shape[1:] != (2,):
            raise InputError(f"pairs must have shape (m, 2), but has {np.shape(pairs)}")
        a, b = chosen.T
        earth = self._layout.earth
        if earth is None:
            differences = self.coordinates[b] - self.coordinates[a]
        else:
            differences = earth.differences(self.x, a, b)
        return self._ellipses(differences, self._of_differences(a, b), a, confidence)

    @functools.cached_property
    def lines(self) -> Indices:
        """(m, 2) the rows of the points between which a position was observed, each pair once."""
        rows = self._layout.rows
        renumbered = self._layout.renumbered
        count = len(self.names)
        in_plane = PLANE[rows.kind]
        keys = []  # a number for each pair, whichever way it was observed
        for far_end in rows.target, rows.backsight:
            chosen = in_plane & (far_end >= 0)
            a = renumbered[rows.station[chosen]]
            b = renumbered[far_end[chosen]]
            keys.append(np.minimum(a, b) * count + np.maximum(a, b))
        # Observations come station by station, and a stable sort is quick on such ordered runs.
        ordered = np.sort(np.concatenate(keys), kind="stable")
        distinct = ordered[np.diff(ordered, prepend=-1) > 0]
        return np.column_stack(np.divmod(distinct, count))

    @functools.cached_property
    def orientations(self) -> Orientations:
        layout = self._layout
        stations = layout.rows.station[layout.set_rows]
        azimuths = self.x[layout.orientations] + layout.frame.azimuth_of_x
        if layout.earth is not None:
            azimuths += layout.earth.north(self.x, stations)
        return Orientations(
            station=layout.named(stations),
            azimuth=azimuths % (2 * np.pi),
            std=self._factor * self.std_apriori[layout.orientations],
        )

    @functools.cached_property
    def poses(self) -> NetworkPoses:
        """The rotations of the instruments that observed in their own axes."""
        layout = self._layout
        stations = layout.rows.station[layout.extras.pose_rows]
        to_north = np.zeros(len(stations))
        if layout.earth is not None:
            to_north = layout.frame.sense * layout.earth.north(self.x, stations)
        return layout.extras.poses(self, self._factor, to_north)

    @functools.cached_property
    def parameters(self) -> NetworkParameters:
        """The extra unknowns, each with its test."""
        return self._layout.extras.parameters(self, self._adjusted, self.apriori)

    @functools.cached_property
    def observations(self) -> NetworkObservations:
        layout = self._layout
        rows = layout.rows
        return NetworkObservations(
            index=rows.index.copy(),
            kind=NAMES[rows.kind],
            station=layout.named(rows.station),
            target=layout.named(rows.target),
            backsight=layout.named(rows.backsight),
            observed=rows.value.copy(),
            sigma=layout.sigma.copy(),
        )

    @property
    def _factor(self) -> float:
        """What the a-priori standard deviations are scaled by."""
        return 1.0 if self.apriori else self.sigma0

    @functools.cached_property
    def _row_by_name(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    def _chosen(self, names: Any) -> Indices:
        """The rows of these points, or of all for None."""
        return np.arange(len(self.names)) if names is None else np.ravel(self.index(names))

    def _between(self, a: Indices, b: Indices, width: int) -> Floats:
        """The covariance of the first `width` coordinates of each point a with those of its b."""
        i, j = np.broadcast_arrays(self.columns[a, :width, None], self.columns[b, None, :width])
        both_adjusted = (i >= 0) & (j >= 0)
        left = selection(i[both_adjusted], len(self.x))
        right = selection(j[both_adjusted], len(self.x))
        blocks = np.zeros(i.shape)
        blocks[both_adjusted] = self._factor**2 * self.cofactor._product_diagonal(left, right)
        return blocks

    def _of_differences(self, a: Indices, b: Indices) -> Floats:
        """C_aa + C_bb − C_ab − C_ba, the horizontal covariance of each point b less its a."""
        earth = self._layout.earth
        width = self._layout.horizontal_axes if earth is None else 3
        # A point is an end of many lines, so its own block is computed once.
        is_end = np.bincount(np.r_[a, b], minlength=len(self.names)) > 0
        ends = np.flatnonzero(is_end)
        place = np.cumsum(is_end) - 1
        own = self._between(ends, ends, width)
        across = self._between(a, b, width)
        far = own[place[b]]
        if earth is not None:  # the far end has axes of its own
            turn = earth.turns(a, b)
            far = turn @ far @ turn.transpose(0, 2, 1)
            across = across @ turn.transpose(0, 2, 1)
        covariances = own[place[a]] + far - across - across.transpose(0, 2, 1)
        return covariances if earth is None else covariances[:, :2, :2]

    def _ellipses(
        self, centres: Floats, covariances: Floats, at: Indices, confidence: float | None
    ) -> Region:
        """The ellipses about `centres`, in the horizons of the points `at`."""
        dof = None if self.apriori else self.dof
        frame = self._layout.frame
        return frame.ellipses(self.coordinates[at], centres, covariances, confidence, dof)

    def _details(self) -> dict[str, object]:
        return {"points": len(self.names), **super()._details()}

    def _tables(self) -> Tables:
        tables = NetworkTables(self)
        return {name: functools.partial(getattr, tables, name) for name in tables.names}

    def _labels(self, count: int) -> list[str]:
        labels = np.empty(len(self.x), object)
        axis_names = self._layout.frame.axis_names
        points, axes = np.nonzero((self.columns >= 0) & (self.columns < count))
        for point, axis in zip(points.tolist(), axes.tolist(), strict=True):
            labels[self.columns[point, axis]] = f"{self.names[point]} {axis_names[axis]}"
        labels[self._layout.orientations] = self.orientations.station + " orientation"
        labels[self._layout.orientations.stop :] = self._layout.extras.labels()
        return labels[:count].tolist()


def network_result(solved: Solved, apriori: bool, planned: bool) -> NetworkResult:
    """The result of a run's solution."""
    return NetworkResult(solved.adjusted, NetworkLayout.of(solved), apriori, planned)


def layout_of(result: NetworkResult) -> NetworkLayout:
    """What a result declares to reports and plots, beyond its public members."""
    return result._layout
