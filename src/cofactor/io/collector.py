"""Gathers what a reader finds, item by item, and hands it to a `Network` in columns."""

from array import array

import numpy as np

from cofactor.linalg.matrices import assemble
from cofactor.network.model.observation_types import CODES
from cofactor.network.network import Network

FIXED, DATUM, WANTED, BARRED = range(4)


class Point:
    """`roles` holds the letters of the axes that are fixed, datum, wanted and barred."""

    __slots__ = ("coordinates", "line", "name", "roles")

    def __init__(self, name: str, line: int) -> None:
        self.name, self.line = name, line
        self.coordinates = [np.nan] * 3
        self.roles = [""] * 4


class Collector:
    def __init__(self) -> None:
        self.points: list[Point] = []
        self.sigma = array("d")
        self._texts: list[tuple[str, str, str, str]] = []
        self._numbers, self._correlations = array("d"), array("d")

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
        """`ends` are station, target and backsight, with the empty text for none."""
        self._texts.append((*ends, setup))
        self._numbers.extend((line, CODES[kind], value, rise, ppm, *centring))
        self.sigma.append(sigma)

    def covary(self, i: int, j: int, covariance: float) -> None:
        if covariance:
            self._correlations.extend((i, j, covariance, j, i, covariance))

    def fill(self, network: Network) -> None:
        points, count = self.points, len(self)
        letters = np.array([point.roles for point in points], "U3").reshape(-1, 4).T
        network._builder.declare(
            [point.name for point in points],
            np.reshape([point.coordinates for point in points], (-1, 3)),
            np.stack([np.char.find(letters, axis) >= 0 for axis in "xyz"], axis=-1),
            np.array([point.line for point in points], np.int32),
        )
        if not count:
            raise network._builder.error("there are no observations")
        station, target, backsight, setup = zip(*self._texts, strict=True)
        line, kind, value, rise, ppm, *centring = np.reshape(self._numbers, (count, -1)).T.copy()
        i, j, covariances = np.reshape(self._correlations, (-1, 3)).T
        others = assemble([(i.astype(int), j.astype(int), covariances)], (count, count))
        network._builder.observe(
            kind.astype(int),
            (station, target, backsight),
            value,
            (np.array(self.sigma), others if len(i) else None),
            setup=setup,
            line=line.astype(np.int32),
            rise=rise,
            ppm=ppm,
            centring=np.column_stack(centring),
        )
