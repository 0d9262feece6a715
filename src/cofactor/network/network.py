"""The `Network` that a caller or a reader builds."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Flags, Floats, Indices, Sparse
from cofactor.engine.robust import RobustLike, as_robust
from cofactor.errors import InputError
from cofactor.linalg.matrices import Entries, assemble, entries
from cofactor.network import arguments, checks, programs
from cofactor.network.adjusting import Options, adjust
from cofactor.network.frame import Frame
from cofactor.network.kinds import CODES, among
from cofactor.network.programs import NetworkBounds, NetworkNorm
from cofactor.network.result import NetworkResult
from cofactor.network.sources import Sources
from cofactor.network.survey import GamaRules, Points, Rows, Survey, describe

_MAY_IGNORE_HEIGHTS = among("distance", "direction", "angle", "azimuth")


class Network:
    """Points and observations in a Cartesian frame, in metres and radians.

    Each `add_` method takes one item or arrays of them; a single value stands for all. Names are
    text, and integers are turned into text. Points and observations may come in any order.

    Parameters
    ----------
    axes : the compass points of +x and +y, such as "en" or "ne", with +z up; or "geocentric",
        which allows vectors, slope distances and observed coordinates
    clockwise : whether directions, angles and azimuths grow clockwise

    Attributes
    ----------
    apriori : whether `adjust` trusts the given standard deviations, unless it is told otherwise
    description, confidence, angle_unit : what a file asked of its report

    Examples
    --------
    >>> import cofactor as cf
    >>> net = cf.Network()
    >>> net.add_points(["A", "B", "C"], x=[0, 100, 0], y=[0, 0, 100], fixed=True)
    >>> net.add_points("new")
    >>> net.add_observations("distance", "new", ["A", "B", "C"], [50.0, 80.62, 67.08], sigma=0.003)
    >>> result = net.adjust()
    >>> result.coordinates[result.index("new"), :2].round(2)
    array([30., 40.])
    """

    apriori: bool
    description: str
    confidence: float
    angle_unit: str

    def __init__(self, axes: str = "en", *, clockwise: bool = True) -> None:
        self._frame = Frame(axes, bool(clockwise))
        self.apriori, self.confidence = False, 0.95
        self.description, self.angle_unit = "", "gon"
        self._sources = Sources()
        self._rules: GamaRules | None = None
        self._numbers: dict[str, int] = {}
        self._sets: dict[tuple[int, Hashable], int] = {}
        self._declared: dict[int, int] = {}  # the line of each
        self._points: list[tuple[Indices, Floats, Flags]] = []
        self._rows: list[Rows] = []
        self._correlations: list[Entries] = []
        self._count = 0

    def add_points(
        self,
        names: Any,
        *,
        x: ArrayLike = np.nan,
        y: ArrayLike = np.nan,
        z: ArrayLike = np.nan,
        fixed: Any = False,
        datum: Any = False,
    ) -> None:
        """Declare points. A coordinate that is observed and not fixed is unknown.

        Parameters
        ----------
        x, y, z : the values of fixed coordinates, and approximate ones of the others. Where they
            are NaN or left out, they are computed from the observations.
        fixed : True for all coordinates that are given, or letters such as "xy" or "z"
        datum : in the same form, the coordinates whose corrections are least in a free network.
            If none are marked, all are.
        """
        texts = arguments.texts(names, "names")
        coordinates = np.column_stack(
            [arguments.numbers(v, len(texts), name) for v, name in ((x, "x"), (y, "y"), (z, "z"))]
        )
        roles = np.zeros((4, len(texts), 3), bool)
        roles[0] = arguments.axes(fixed, ~np.isnan(coordinates), "fixed")
        roles[1] = arguments.axes(datum, np.ones(coordinates.shape, bool), "datum")
        self._declare(texts, coordinates, roles, np.zeros(len(texts), np.int32))

    def add_observations(
        self,
        kind: Any,
        station: Any,
        target: Any,
        value: ArrayLike = np.nan,
        *,
        sigma: ArrayLike | None = None,
        cov: Any = None,
        ppm: ArrayLike = 0.0,
        station_centring: ArrayLike = 0.0,
        target_centring: ArrayLike = 0.0,
        instrument_height: ArrayLike = 0.0,
        target_height: ArrayLike = 0.0,
        backsight: Any = None,
        setup: Any = None,
    ) -> None:
        """Add observations from `station` to `target`.

        Parameters
        ----------
        kind : "height_difference", "distance" (horizontal), "slope_distance", "direction",
            "angle", "azimuth" or "zenith_angle"
        value : what was measured; may be left out for `plan`
        sigma, ppm : the standard deviation is sigma + ppm · 10⁻⁶ · length
        cov : in place of sigma, the covariance of these observations: dense, sparse or blocks
        station_centring, target_centring : standard deviations of each horizontal coordinate of
            the instrument and of the targets. Their effect is added to each variance.
        instrument_height, target_height : above the points
        backsight : for an angle, which turns from there to `target`; None for other kinds
        setup : a label for directions. Those of one station with one label, in any call, share an
            orientation.
        """
        count = arguments.count(kind, station, target, value, backsight)
        codes = arguments.codes(kind, count)
        spread = {
            name: arguments.numbers(given, count, name)
            for name, given in (
                ("value", value),
                ("ppm", ppm),
                ("station_centring", station_centring),
                ("target_centring", target_centring),
                ("instrument_height", instrument_height),
                ("target_height", target_height),
            )
        }
        self._observe(
            codes,
            (station, target, backsight),
            spread["value"],
            arguments.precision(sigma, cov, (count,)),
            ppm=spread["ppm"],
            centring=np.c_[spread["station_centring"], spread["target_centring"]],
            rise=spread["target_height"] - spread["instrument_height"],
            setup=setup,
        )

    def add_vectors(
        self,
        station: Any,
        target: Any,
        vectors: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        cov: Any = None,
        ppm: ArrayLike = 0.0,
        station_centring: ArrayLike = 0.0,
        target_centring: ArrayLike = 0.0,
    ) -> None:
        """Add GNSS vectors (n, 3) in the network's axes: target minus station, mark to mark.

        Each is the three observations "dx", "dy" and "dz". `sigma` is one for all, a vector, an
        axis or a component; `cov` is (3, 3), (n, 3, 3), or (3 n, 3 n) for a whole session. The
        other arguments are one for all or one a vector, and as for `add_observations`.
        """
        count = arguments.count(station, target)
        values = (
            np.full((count, 3), np.nan) if vectors is None else arguments.table(vectors, "vectors")
        )
        if values.shape[1] != 3 or count not in (1, len(values)):
            raise InputError(f"vectors must have shape ({count}, 3), but has {values.shape}")
        count = len(values)
        ppm, *centring = (
            arguments.numbers(given, count, name).repeat(3)
            for given, name in (
                (ppm, "ppm"),
                (station_centring, "station_centring"),
                (target_centring, "target_centring"),
            )
        )
        self._observe(
            np.tile([CODES["dx"], CODES["dy"], CODES["dz"]], count),
            (station, target, None),
            values,
            arguments.precision(sigma, cov, values.shape),
            ppm=ppm,
            centring=np.column_stack(centring),
        )

    def add_coordinates(
        self,
        names: Any,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        cov: Any = None,
    ) -> None:
        """Add observed coordinates of declared points, which makes a weighted datum.

        The observations are those of x, y and z that are given, point by point. `sigma` and `cov`
        are as for `add_vectors`.
        """
        count = arguments.count(names)
        given = {axis: v for axis, v in zip("xyz", (x, y, z), strict=True) if v is not None}
        if not given:
            raise InputError("give at least one of x, y and z")
        values = np.column_stack([arguments.numbers(v, count, axis) for axis, v in given.items()])
        codes = np.tile([CODES[axis] for axis in given], count)
        self._observe(
            codes, (names, None, None), values, arguments.precision(sigma, cov, values.shape)
        )

    def adjust(
        self,
        *,
        exclude: bool = False,
        snoop: float | None = None,
        apriori: bool | None = None,
        free: bool = False,
        robust: RobustLike = None,
        components: bool = False,
        max_iterations: int = 100,
    ) -> NetworkResult:
        """Adjust the network, which stays as it is.

        Parameters
        ----------
        exclude : leave out what would otherwise be an error: undetermined points, detached parts,
            observations of undeclared points, and gross blunders. The result lists them under
            `excluded`, and an `ExclusionWarning` is given. A Gama file has this set.
        snoop : a level such as 0.05, to leave out outliers as well, by iterated data snooping
        apriori : whether to trust the given standard deviations, or scale them by `sigma0`
        free : release the fixed coordinates, and make them the datum of a free network
        robust : True, a method's name or a `Robust`, to weigh down observations that miss. Gross
            blunders are then left out.
        components : estimate a variance factor for each type of observation, and adjust with it

        Raises
        ------
        InputError : for an undeclared point, a gross blunder, or a sight of length zero
        NotDeterminedError : for points that the observations leave open, with the reason
        NotConvergedError : after `max_iterations` steps
        """
        trusted = self.apriori if apriori is None else apriori
        options = Options(exclude, snoop, trusted, free, max_iterations)
        return adjust(
            self._survey(), options._replace(robust=as_robust(robust), components=components)
        )

    def plan(self, *, exclude: bool = False, free: bool = False) -> NetworkResult:
        """The precision and reliability that the geometry promises, before anything is measured.

        All points need approximate coordinates, and the observations' values are not looked at.
        The result's `sigma0` is NaN, and its `coordinate_std` and ellipses are a-priori ones.
        """
        return adjust(self._survey(), Options(exclude, free=free, planned=True))

    def bounds(
        self,
        tolerance: float = 3.0,
        *,
        control: float = 0.0,
        planned: bool = False,
        exclude: bool = False,
        free: bool = False,
    ) -> NetworkBounds:
        """Interval adjustment: the range of each coordinate, if no error is beyond its tolerance.

        Parameters
        ----------
        tolerance : that of each observation, as a multiple of its standard deviation
        control : that of each fixed coordinate, in metres
        planned : give the widest intervals that any measurement could, from the geometry alone
        exclude : as for `adjust`; also leave out observations that break their tolerance

        Raises
        ------
        BlunderError : if no solution keeps all tolerances, with the observations to remove
        """
        options = Options(exclude, free=free, planned=planned)
        return programs.bounds(self._survey(), options, tolerance, control)

    def minimise(self, norm: str, *, exclude: bool = False, free: bool = False) -> NetworkNorm:
        """Adjust in the norm "l1" or "minimax", as `l1_adjustment` and `minimax_adjustment` do."""
        return programs.minimise(self._survey(), Options(exclude, free=free), norm)

    def __repr__(self) -> str:
        return f"<Network of {len(self._declared)} points and {self._count} observations>"

    def _declare(self, names: list[str], coordinates: Floats, roles: Flags, line: Indices) -> None:
        """`roles` stacks the tables fixed, datum, wanted and barred of `Points`."""
        numbers, lines = self._numbered(names), dict[int, int]()

        def refuse(k: int, fault: str) -> InputError:
            return self._error(f"{self._sources.point(names[k], line[k])} {fault}")

        for k, (number, at) in enumerate(zip(numbers.tolist(), line.tolist(), strict=True)):
            if (earlier := self._declared.get(number, lines.get(number))) is not None:
                where = f" on {self._sources.place(earlier)}" if earlier else ""
                raise refuse(k, f"is already declared{where}")
            lines[number] = at
        for wrong, fault in checks.of_points(coordinates, roles[0]):
            if wrong.any():
                raise refuse(int(np.argmax(wrong)), fault)
        self._declared.update(lines)
        self._points.append((numbers, coordinates, roles))

    def _observe(
        self,
        codes: Indices,
        ends: tuple[Any, Any, Any],
        values: Floats,
        precision: tuple[Floats, Sparse | None],
        *,
        setup: Any = None,
        line: Indices | None = None,
        **columns: Floats,
    ) -> None:
        """Add the flattened `values`. If they have rows, `ends` has an entry a row."""
        count, width = values.size, values.shape[1] if values.ndim == 2 else 1
        station, target, backsight = (
            self._ends(names, len(values), role).repeat(width)
            for names, role in zip(ends, ("station", "target", "backsight"), strict=True)
        )
        sigma, others = precision
        rise = columns.get("rise", np.zeros(count))
        rows = Rows(
            index=np.arange(self._count, self._count + count),
            kind=codes.astype(np.int8),
            station=station,
            target=target,
            backsight=backsight,
            set=self._set_numbers(station, codes == CODES["direction"], setup),
            value=values.ravel(),
            rise=np.where(_MAY_IGNORE_HEIGHTS[codes] & np.isfinite(rise), 0.0, rise),
            sigma=sigma,
            ppm=columns.get("ppm", np.zeros(count)),
            centring=columns.get("centring", np.zeros((count, 2))),
            line=np.zeros(count, np.int32) if line is None else line.astype(np.int32),
        )
        for wrong, fault in checks.of_rows(rows, others, self._frame):
            if wrong.any():
                name = describe(rows, int(np.argmax(wrong)), list(self._numbers), self._sources)
                raise self._error(f"{name} {fault}")
        if others is not None:
            self._correlations.append(entries(others, self._count, self._count))
        self._rows.append(rows)
        self._count += count

    def _numbered(self, names: list[str]) -> Indices:
        numbers = self._numbers
        found = [numbers.setdefault(name, len(numbers)) if name else -1 for name in names]
        return np.array(found, np.int32)

    def _ends(self, names: Any, count: int, role: str) -> Indices:
        if isinstance(names, np.ndarray) and names.dtype.kind in "iu" and names.ndim == 1:
            distinct, places = np.unique(names, return_inverse=True)
            numbers = self._numbered(arguments.texts(distinct, role))[places]
        else:
            numbers = self._numbered(arguments.texts(names, role, optional=True))
        return arguments.spread(numbers, count, role)

    def _set_numbers(self, station: Indices, directions: Flags, setup: Any) -> Indices:
        sets, numbers = self._sets, np.full(len(station), -1, np.int32)
        labels = arguments.texts(setup, "setup", optional=True)
        distinct, codes = np.unique(labels, return_inverse=True)
        keys = station * np.int64(len(distinct)) + arguments.spread(codes, len(station), "setup")
        keys, first, places = np.unique(keys[directions], return_index=True, return_inverse=True)
        found = np.empty(len(keys), np.int32)
        points, which = (part.tolist() for part in np.divmod(keys, max(len(distinct), 1)))
        for k in np.argsort(first).tolist():
            found[k] = sets.setdefault((points[k], str(distinct[which[k]])), len(sets))
        numbers[directions] = found[places]
        return numbers

    def _survey(self) -> Survey:
        if not self._count:
            raise self._error("the network has no observations")
        self._rows = [Rows.joined(self._rows)]
        count = len(self._numbers)
        coordinates, roles = np.full((count, 3), np.nan), np.zeros((4, count, 3), bool)
        for numbers, *tables in self._points:
            coordinates[numbers], roles[:, numbers] = tables
        declared, line = np.zeros(count, bool), np.zeros(count, np.int32)
        declared[list(self._declared)] = True
        line[list(self._declared)] = list(self._declared.values())
        fixed, datum, wanted, barred = roles
        names = list(self._numbers)
        points = Points(names, declared, coordinates, fixed, datum, wanted, barred, line)
        shape = self._count, self._count
        others = assemble(self._correlations, shape) if self._correlations else None
        return Survey(points, self._rows[0], others, self._frame, self._sources, self._rules)

    def _error(self, message: str) -> InputError:
        return InputError(self._sources.prefixed(message))
