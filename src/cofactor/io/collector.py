"""Gathers what a reader finds, item by item, and hands it to a `Network` in columns."""

from array import array

import numpy as np

from cofactor.linalg.matrices import assemble
from cofactor.network.data.builder import Ends, Roles
from cofactor.network.model.observation_types import CODES
from cofactor.network.network import Network


class Point:
    """A point as a reader finds it. Each of the `Roles` is the letters of the axes that have it."""

    __slots__ = ("barred", "coordinates", "datum", "fixed", "line", "name", "wanted")

    def __init__(self, name: str, line: int) -> None:
        self.name = name
        self.line = line
        self.coordinates = [np.nan] * 3
        self.fixed = ""
        self.datum = ""
        self.wanted = ""
        self.barred = ""

    def clear_roles(self, axis: str) -> None:
        for role in Roles._fields:
            setattr(self, role, getattr(self, role).replace(axis, ""))


class Collector:
    """Points and scalar observations, which are checked only when they `fill` a network.

    Numbers are kept in flat arrays of doubles, which take far less memory than Python's objects.

    Attributes
    ----------
    sigma : the standard deviation of each observation, which a reader may still change
    """

    def __init__(self) -> None:
        self.points: list[Point] = []
        self.sigma = array("d")
        self._texts: list[tuple[str, str, str, str]] = []  # station, target, backsight, setup
        self._numbers = array("d")  # a row of seven for each observation; see `observe`
        self._covariances = array("d")  # rows of i, j and the covariance

    def __len__(self) -> int:
        return len(self._texts)

    def observe(
        self,
        line: int,
        kind: str,
        ends: tuple[str, str, str],
        value: float,
        sigma: float,
        *,
        setup: str = "",
        rise: float = 0.0,
        ppm: float = 0.0,
        centring: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """Add an observation. `ends` are station, target and backsight, and empty for none."""
        self._texts.append((*ends, setup))
        self._numbers.extend((line, CODES[kind], value, rise, ppm, *centring))
        self.sigma.append(sigma)

    def covary(self, i: int, j: int, covariance: float) -> None:
        """Give the observations i and j a covariance, on both sides of the diagonal."""
        if covariance:
            self._covariances.extend((i, j, covariance))
            self._covariances.extend((j, i, covariance))

    def fill(self, network: Network) -> None:
        """Add all that was gathered to the network."""
        self._declare_points(network)
        count = len(self)
        if not count:
            raise network._builder.error("there are no observations")
        station, target, backsight, setup = zip(*self._texts, strict=True)
        line, kind, value, rise, ppm, *centring = np.reshape(self._numbers, (count, -1)).T.copy()
        off_diagonal = None
        if self._covariances:
            i, j, covariances = np.reshape(self._covariances, (-1, 3)).T
            off_diagonal = assemble([(i.astype(int), j.astype(int), covariances)], (count, count))
        network._builder.observe(
            kind.astype(int),
            Ends(station, target, backsight),
            value,
            (np.array(self.sigma), off_diagonal),
            setup=setup,
            line=line.astype(np.int32),
            rise=rise,
            ppm=ppm,
            centring=np.column_stack(centring),
        )

    def _declare_points(self, network: Network) -> None:
        points = self.points
        roles = Roles.none(len(points))
        for role, table in roles._asdict().items():
            letters = np.array([getattr(point, role) for point in points], "U3")
            for k, axis in enumerate("xyz"):
                table[:, k] = np.char.find(letters, axis) >= 0
        network._builder.declare(
            [point.name for point in points],
            np.reshape([point.coordinates for point in points], (-1, 3)),
            roles,
            np.array([point.line for point in points], np.int32),
        )
