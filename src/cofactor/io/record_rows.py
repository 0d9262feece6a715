"""Observations that a reader meets record by record, gathered into columns."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.linalg.matrices import Entries, assemble
from cofactor.network.data.builder import Builder, Ends
from cofactor.network.model.observation_types import CODES


class Row(NamedTuple):
    """One scalar observation, in metres and radians. A name that is left out is empty."""

    kind: str
    line: int
    value: float
    station: str
    target: str = ""
    sigma: float = np.nan
    backsight: str = ""
    setup: str = ""
    instrument_height: float = 0.0
    target_height: float = 0.0


class Rows:
    """Those of a network, with the covariances between them."""

    def __init__(self) -> None:
        self.rows: list[Row] = []
        self._covariances: list[Entries] = []

    def add_correlated(self, rows: list[Row], covariance: Floats) -> None:
        """Add these rows, whose `sigma` is taken from their covariance matrix."""
        i, j = np.nonzero(covariance)
        self._covariances.append((len(self.rows) + i, len(self.rows) + j, covariance[i, j]))
        self.rows += [row._replace(sigma=0.0) for row in rows]

    def add_to(self, builder: Builder) -> None:
        if not self.rows:
            raise builder.error("there are no observations")
        kind, line, value, station, target, sigma, backsight, setup, below, above = zip(
            *self.rows, strict=True
        )
        deviations = np.array(sigma)
        off_diagonal = None
        if self._covariances:
            i, j, entries = map(np.concatenate, zip(*self._covariances, strict=True))
            # A negative variance keeps its sign, so that the network's checks refuse it.
            deviations[i[i == j]] = np.copysign(np.sqrt(np.abs(entries)), entries)[i == j]
            if (off := i != j).any():
                off_diagonal = assemble([(i[off], j[off], entries[off])], (len(kind),) * 2)
        with np.errstate(over="ignore"):
            rise = np.subtract(above, below)
        builder.observe(
            np.array([CODES[name] for name in kind]),
            Ends(station, target, backsight),
            np.array(value),
            (deviations, off_diagonal),
            setup=setup,
            line=np.array(line),
            rise=rise,
            instrument_height=np.array(below),
        )
