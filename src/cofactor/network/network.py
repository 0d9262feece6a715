"""The `Network` that a caller or a reader builds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.engine.control import Callback, Control
from cofactor.engine.robust.weights import RobustLike, as_robust
from cofactor.errors import InputError
from cofactor.network import norm_adjustment
from cofactor.network.adjusting import Options, adjust
from cofactor.network.closures.result import Closures, closures
from cofactor.network.data import arguments
from cofactor.network.data.builder import Builder, Coded, Ends, Roles
from cofactor.network.data.conventions import Conventions
from cofactor.network.data.parameters import Declared
from cofactor.network.earth.crs import Geocentric
from cofactor.network.earth.earth import Earth
from cofactor.network.groundwork import Groundwork
from cofactor.network.model.blocking import BlocksLike, in_blocks
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import CODES, TARGETS, VECTORS
from cofactor.network.norm_adjustment import NetworkBounds, NetworkNorm
from cofactor.network.reduction import on_map
from cofactor.network.results.result import NetworkResult


class Network:
    """Points and observations in a flat frame or on the curved Earth, in metres and radians.

    Each `add_` method takes one item or arrays of them; a single value stands for all. Names are
    text, and integers are turned into text. Points and observations may come in any order.

    Parameters
    ----------
    axes : the compass points of +x and +y, such as "en" or "ne", with +z up; or "geocentric",
        which allows vectors, slope distances and observed coordinates
    clockwise : whether directions, angles and azimuths grow clockwise
    earth : an `Earth`, to leave the flat frame. With a CRS, `axes` says whether x is the easting
        or longitude, or the northing or latitude.

    Attributes
    ----------
    apriori : whether `adjust` trusts the given standard deviations, unless it is told otherwise
    description, confidence, angle_unit, length_unit : what a file asked of its report. The unit
        of length is "m", "ft" or "us ft"; the network itself is always in metres.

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
    length_unit: str
    _groundwork: Groundwork | None = None  # only an epoch of a `PreparedNetwork` has any

    def __init__(
        self, axes: str = "en", *, clockwise: bool = True, earth: Earth | None = None
    ) -> None:
        self._builder = Builder(Frame(axes, bool(clockwise), earth))
        self.apriori = False
        self.description = ""
        self.confidence = 0.95
        self.angle_unit = "gon"
        self.length_unit = "m"

    def add_points(
        self,
        names: Any,
        *,
        x: ArrayLike = np.nan,
        y: ArrayLike = np.nan,
        z: ArrayLike = np.nan,
        fixed: Any = False,
        datum: Any = False,
        crs: Any = None,
    ) -> None:
        """Declare points. A coordinate that is observed and not fixed is unknown.

        Parameters
        ----------
        x, y, z : the values of fixed coordinates, and approximate ones of the others. Where they
            are NaN or left out, they are computed from the observations.
        fixed : True for all coordinates that are given, or letters such as "xy" or "z". On the
            curved Earth they mean the local axes, and may also be "e", "n" and "u".
        datum : in the same form, the coordinates whose corrections are least in a free network.
            If none are marked, all are.
        crs : that of these points, if it is not the network's. It must have the same ellipsoid.
        """
        frame = self._builder.frame
        if crs is not None:
            if frame.earth is None:
                raise InputError("a crs needs a network on the curved Earth")
            crs = frame.earth._other_crs(crs)
        spellings = frame.spellings[-1:] if isinstance(crs, Geocentric) else frame.spellings
        texts = arguments.texts(names, "names")
        count = len(texts)
        coordinates = _columns(count, x=x, y=y, z=z)
        roles = Roles.none(count)._replace(
            fixed=arguments.axes(fixed, ~np.isnan(coordinates), "fixed", spellings),
            datum=arguments.axes(datum, np.ones(coordinates.shape, bool), "datum", spellings),
        )
        self._builder.declare(texts, coordinates, roles, np.zeros(count, np.int32), crs)

    def add_geoid(
        self, names: Any, undulation: ArrayLike, *, xi: ArrayLike = 0.0, eta: ArrayLike = 0.0
    ) -> None:
        """Give the geoid at points of a network on the curved Earth, in place of any grid's.

        Parameters
        ----------
        undulation : the ellipsoidal height less the orthometric one
        xi, eta : the deflections of the vertical, by which the zenith lies north and east
        """
        texts = arguments.texts(names, "names")
        values = _columns(len(texts), undulation=undulation, xi=xi, eta=eta)
        self._builder.add_geoid(texts, values, np.zeros(len(texts), np.int32))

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
        group: Any = None,
        levelled: Any = True,
    ) -> None:
        """Add observations from `station` to `target`.

        Parameters
        ----------
        kind : "height_difference", "distance" (horizontal), "slope_distance", "direction",
            "angle", "azimuth" or "zenith_angle"; on the curved Earth, also those of docs/earth.md
        target : None for an observation of one point, such as a latitude
        value : what was measured; may be left out for `plan`
        sigma, ppm : the standard deviation is sigma + ppm · 10⁻⁶ · length
        cov : in place of sigma, the covariance of these observations: dense, sparse or blocks
        station_centring, target_centring : standard deviations of each horizontal coordinate of
            the instrument and of the targets. Their effect is added to each variance.
        instrument_height, target_height : above the points
        backsight : for an angle, which turns from there to `target`; None for other kinds
        setup : a label. The observations of one station with one label, in any call, are one
            set-up, and its directions share an orientation.
        group : a label by which `add_parameters` names observations
        levelled : False if directions and zenith angles are counted about the instrument's own z
            axis, the directions from its +x. The set-up then has three unknown rotations.
        """
        count = arguments.count(kind, station, target, value, backsight)
        codes = arguments.codes(kind, count)
        values = arguments.numbers(value, count, "value")
        ppm = arguments.numbers(ppm, count, "ppm")
        centring = _columns(
            count, station_centring=station_centring, target_centring=target_centring
        )
        instrument_height = arguments.numbers(instrument_height, count, "instrument_height")
        target_height = arguments.numbers(target_height, count, "target_height")
        self._builder.observe(
            codes,
            Ends(station, target, backsight),
            values,
            arguments.precision(sigma, cov, (count,)),
            ppm=ppm,
            centring=centring,
            rise=target_height - instrument_height,
            instrument_height=instrument_height,
            setup=setup,
            group=group,
            levelled=arguments.flags(levelled, count, "levelled"),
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
        instrument_height: ArrayLike = 0.0,
        target_height: ArrayLike = 0.0,
        group: Any = None,
    ) -> None:
        """Add GNSS vectors (n, 3), target minus station: in the network's axes, or geocentric.

        Each is the three observations "dx", "dy" and "dz". With a CRS they are geocentric, and are
        called "dX", "dY" and "dZ". `sigma` is one for all, a vector, an axis or a component; `cov`
        is (3, 3), (n, 3, 3), or (3 n, 3 n) for a whole session. The other arguments are one for
        all or one a vector, and as for `add_observations`. The flat frame takes no heights.
        """
        values = _triples(vectors, arguments.count(station, target), "vectors")
        count = len(values)
        centring = _columns(
            count, station_centring=station_centring, target_centring=target_centring
        )
        self._observe_triples(
            VECTORS[:3],
            Ends(station, target),
            values,
            arguments.precision(sigma, cov, values.shape),
            _columns(count, instrument_height=instrument_height, target_height=target_height),
            ppm=arguments.numbers(ppm, count, "ppm"),
            centring=centring,
            group=arguments.labels(group, count, "group"),
        )

    def add_targets(
        self,
        station: Any,
        target: Any,
        coordinates: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        cov: Any = None,
        ppm: ArrayLike = 0.0,
        instrument_height: ArrayLike = 0.0,
        target_height: ArrayLike = 0.0,
        setup: Any = None,
        group: Any = None,
        levelled: Any = False,
    ) -> None:
        """Add the coordinates (n, 3) of targets, in the right-handed axes of a scanner or tracker.

        Each is the three observations "target_x", "target_y" and "target_z". A set-up has three
        unknown rotations, or one about the plumb line if it is `levelled`. The other arguments are
        as for `add_vectors` and `add_observations`.
        """
        values = _triples(coordinates, arguments.count(station, target), "coordinates")
        count = len(values)
        self._observe_triples(
            TARGETS,
            Ends(station, target),
            values,
            arguments.precision(sigma, cov, values.shape),
            _columns(count, instrument_height=instrument_height, target_height=target_height),
            ppm=arguments.numbers(ppm, count, "ppm"),
            setup=arguments.labels(setup, count, "setup"),
            group=arguments.labels(group, count, "group"),
            levelled=arguments.flags(levelled, count, "levelled"),
        )

    def _observe_triples(
        self,
        kinds: Sequence[str],
        ends: Ends,
        values: Floats,
        precision: arguments.Precision,
        heights: Floats,
        **columns: Any,
    ) -> None:
        """Add three observations for each row of `values`, `heights` and the other columns."""

        def thrice(column: Any) -> Any:
            if isinstance(column, Coded):
                return column._replace(places=column.places.repeat(3))
            return column.repeat(3, axis=0)

        columns |= {"instrument_height": heights[:, 0], "rise": heights[:, 1] - heights[:, 0]}
        codes = np.tile([CODES[kind] for kind in kinds], len(values))
        each = {name: thrice(column) for name, column in columns.items()}
        self._builder.observe(codes, ends, values, precision, **each)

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
        are as for `add_vectors`. With a geographic or projected CRS, they are in metres along the
        local east, north and up.
        """
        count = arguments.count(names)
        given = {axis: v for axis, v in zip("xyz", (x, y, z), strict=True) if v is not None}
        if not given:
            raise InputError("give at least one of x, y and z")
        values = _columns(count, **given)
        codes = np.tile([CODES[axis] for axis in given], count)
        self._builder.observe(
            codes, Ends(names), values, arguments.precision(sigma, cov, values.shape)
        )

    def add_parameters(
        self,
        kind: Any,
        group: Any = None,
        *,
        station: Any = None,
        setup: Any = None,
        value: ArrayLike = np.nan,
        sigma: ArrayLike = np.inf,
    ) -> None:
        """Add extra unknowns. The result lists them under `parameters`, each with its test.

        Parameters
        ----------
        kind : for a group, "scale" or "constant" of distances, "refraction", "azimuth_offset",
            "vector_scale" or "vector_rotation"; for a set-up, "instrument_height" or "centring".
            A rotation or a centring is one parameter for each axis, such as "vector_rotation_z".
        group : the label of the observations. None is all that have no such parameter by name.
        station, setup : the set-up. None is every one that fits, each with its own parameter.
        value : what it is fixed at, is weighted towards, or is tested against. By default that is
            0, or the Earth's `refraction`. A scale is the factor less 1.
        sigma : 0 fixes it, and infinity leaves it free
        """
        count = arguments.count(kind, group, station, setup, value, sigma)
        named = {"kind": kind, "group": group, "station": station, "setup": setup}
        coded = [arguments.labels(given, count, name) for name, given in named.items()]
        labels = [np.array(names, object)[places] for names, places in coded]
        numbers = _columns(count, value=value, sigma=sigma).T.tolist()
        self._builder.add_parameters(list(map(Declared, *labels, *numbers)))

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
        tolerance: float | None = None,
        callback: Callback | None = None,
        blocks: BlocksLike = None,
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
        components : estimate a variance factor for each type of observation, and adjust with it.
            Snooping and robust weights then judge by the estimated variances.
        max_iterations, tolerance, callback : as for `nonlinear_gauss_markov`. The callback's x is
            laid out as a result's, and gets shorter if points are left out.
        blocks : Helmert blocking, on the current Dask scheduler. Give the number of blocks, or a
            label for each point: in the order in which they were added, or by their names. The
            result is that of one piece.

        Raises
        ------
        InputError : for an undeclared point, a gross blunder, or a sight of length zero
        NotDeterminedError : for points that the observations leave open, with the reason
        NotConvergedError : after `max_iterations` steps, or at the callback's wish
        """
        survey = in_blocks(self._builder.survey(), blocks)
        control = Control(max_iterations, tolerance, callback)
        options = Options(
            exclude,
            snoop=snoop,
            apriori=self.apriori if apriori is None else apriori,
            free=free,
            max_iterations=max_iterations,
            robust=as_robust(robust),
            components=components,
            control=control,
            groundwork=self._groundwork,
        )
        with control:
            return adjust(survey, options)

    def plan(self, *, exclude: bool = False, free: bool = False) -> NetworkResult:
        """The precision and reliability that the geometry promises, before anything is measured.

        All points need approximate coordinates, and the observations' values are not looked at.
        The result's `sigma0` is NaN, and its `coordinate_std` and ellipses are a-priori ones.
        """
        return adjust(self._builder.survey(), Options(exclude, free=free, planned=True))

    def closures(self, alpha: float = 0.001, *, free: bool = False) -> Closures:
        """The misclosures of levelling loops, GNSS loops and traverses, without an adjustment.

        The loops are short and independent. A line between two fixed points counts as one, unless
        `free` releases them. Each is judged by the given standard deviations, at the level `alpha`.
        """
        return closures(on_map(self._builder.survey()), alpha, free)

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
        return norm_adjustment.bounds(self._builder.survey(), options, tolerance, control)

    def minimise(self, norm: str, *, exclude: bool = False, free: bool = False) -> NetworkNorm:
        """Adjust in the norm "l1" or "minimax", as `l1_adjustment` and `minimax_adjustment` do."""
        return norm_adjustment.minimise(self._builder.survey(), Options(exclude, free=free), norm)

    def __repr__(self) -> str:
        built = self._builder
        return f"<Network of {len(built.declared)} points and {built.count} observations>"


def conventions_of(network: Network) -> Conventions:
    """What the network's files stated and called things, for its report."""
    return network._builder.conventions


def frame_of(network: Network) -> Frame:
    """The network's axes and its Earth, for its report."""
    return network._builder.frame


def has_geoid_values(network: Network) -> bool:
    """Whether the geoid was given at points, for its report."""
    return network._builder.has_geoid_values


def _triples(given: ArrayLike | None, count: int, name: str) -> Floats:
    """A table (n, 3) for `count` sights, or for any number if all have the same ends."""
    values = np.full((count, 3), np.nan) if given is None else arguments.table(given, name)
    if values.shape[1] != 3 or count not in (1, len(values)):
        raise InputError(f"{name} must have shape ({count}, 3), but has {values.shape}")
    return values


def _columns(count: int, **given: ArrayLike) -> Floats:
    """(count, k) a column for each of these arguments, which a message calls by its keyword."""
    return np.column_stack([arguments.numbers(value, count, name) for name, value in given.items()])
