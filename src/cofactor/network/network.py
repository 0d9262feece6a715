"""The `Network` that a caller or a reader builds."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.engine.robust.weights import RobustLike, as_robust
from cofactor.errors import InputError
from cofactor.network import norm_adjustment
from cofactor.network.adjusting import Options, adjust
from cofactor.network.closures.result import Closures, closures
from cofactor.network.data import arguments
from cofactor.network.data.builder import Builder, Ends, Roles
from cofactor.network.data.conventions import Conventions
from cofactor.network.model.frame import Frame
from cofactor.network.model.observation_types import CODES
from cofactor.network.norm_adjustment import NetworkBounds, NetworkNorm
from cofactor.network.results.result import NetworkResult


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

    def __init__(self, axes: str = "en", *, clockwise: bool = True) -> None:
        self._builder = Builder(Frame(axes, bool(clockwise)))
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
        count = len(texts)
        coordinates = _columns(count, x=x, y=y, z=z)
        roles = Roles.none(count)._replace(
            fixed=arguments.axes(fixed, ~np.isnan(coordinates), "fixed"),
            datum=arguments.axes(datum, np.ones(coordinates.shape, bool), "datum"),
        )
        self._builder.declare(texts, coordinates, roles, line=np.zeros(count, np.int32))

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
        if vectors is None:
            values = np.full((count, 3), np.nan)
        else:
            values = arguments.table(vectors, "vectors")
        if values.shape[1] != 3 or count not in (1, len(values)):
            raise InputError(f"vectors must have shape ({count}, 3), but has {values.shape}")
        count = len(values)
        ppm = arguments.numbers(ppm, count, "ppm")
        centring = _columns(
            count, station_centring=station_centring, target_centring=target_centring
        )
        self._builder.observe(
            np.tile([CODES["dx"], CODES["dy"], CODES["dz"]], count),
            Ends(station, target),
            values,
            arguments.precision(sigma, cov, values.shape),
            ppm=ppm.repeat(3),
            centring=centring.repeat(3, axis=0),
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
        values = _columns(count, **given)
        codes = np.tile([CODES[axis] for axis in given], count)
        self._builder.observe(
            codes, Ends(names), values, arguments.precision(sigma, cov, values.shape)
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
        components : estimate a variance factor for each type of observation, and adjust with it.
            Snooping and robust weights then judge by the estimated variances.

        Raises
        ------
        InputError : for an undeclared point, a gross blunder, or a sight of length zero
        NotDeterminedError : for points that the observations leave open, with the reason
        NotConvergedError : after `max_iterations` steps
        """
        survey = self._builder.survey()
        options = Options(
            exclude,
            snoop=snoop,
            apriori=self.apriori if apriori is None else apriori,
            free=free,
            max_iterations=max_iterations,
            robust=as_robust(robust),
            components=components,
        )
        return adjust(survey, options)

    def plan(self, *, exclude: bool = False, free: bool = False) -> NetworkResult:
        """The precision and reliability that the geometry promises, before anything is measured.

        All points need approximate coordinates, and the observations' values are not looked at.
        The result's `sigma0` is NaN, and its `coordinate_std` and ellipses are a-priori ones.
        """
        return adjust(self._builder.survey(), Options(exclude, free=free, planned=True))

    def closures(self, alpha: float = 0.001) -> Closures:
        """The misclosures of levelling loops, GNSS loops and traverses, without an adjustment.

        The loops are short and independent. A line between two fixed points counts as one. Each
        is judged by the given standard deviations, at the level `alpha`.
        """
        return closures(self._builder.survey(), alpha)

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


def _columns(count: int, **given: ArrayLike) -> Floats:
    """(count, k) a column for each of these arguments, which a message calls by its keyword."""
    return np.column_stack([arguments.numbers(value, count, name) for name, value in given.items()])
