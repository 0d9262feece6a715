"""A network that is observed again and again, as in monitoring."""

import copy
import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.errors import InputError
from cofactor.network.data.builder import Builder
from cofactor.network.groundwork import Groundwork
from cofactor.network.model.frame import Frame
from cofactor.network.network import Network
from cofactor.network.results.result import NetworkResult


class PreparedNetwork:
    """A `Network` that takes one epoch of its observations after another.

    Each epoch is screened and adjusted as `Network.adjust` would. The sparse analysis is kept. A
    point without approximate coordinates gets those of the first epoch that determines it, so they
    are searched for once, and all epochs of a free network have one datum.

    Later additions to the network do not reach it. Threads may share it, and take turns.

    Examples
    --------
    >>> import cofactor as cf
    >>> net = cf.Network()
    >>> net.add_points(["A", "B", "C"], x=[0, 100, 0], y=[0, 0, 100], fixed=True)
    >>> net.add_points("prism")
    >>> net.add_observations("distance", "prism", ["A", "B", "C"], sigma=0.003)
    >>> monitored = cf.PreparedNetwork(net)
    >>> for distances in [50.0, 80.623, 67.082], [50.008, 80.628, 67.073]:
    ...     print(monitored.adjust(distances).coordinates[3, :2].round(2).tolist())
    [30.0, 40.0]
    [30.0, 40.01]
    """

    def __init__(self, network: Network) -> None:
        if not isinstance(network, Network):
            raise InputError(f"network must be a Network, but has type {type(network).__name__}")
        self._network = copy.copy(network)
        self._network._builder = network._builder.copy()
        self._start_afresh()

    def adjust(
        self,
        epoch: ArrayLike | Network | None = None,
        *,
        sigma: ArrayLike | None = None,
        **options: Any,
    ) -> NetworkResult:
        """Adjust an epoch. The results of earlier ones stay valid.

        Parameters
        ----------
        epoch : a value for each observation in the order in which they were added, in metres and
            radians, where a vector counts as three. A NaN marks one that was missed, which the
            result lists under `excluded`. Or a `Network` with the same points, as read from the
            epoch's file. By default it is the network's own values.
        sigma : this epoch's standard deviations, one for all or one each, in place of the given
            `sigma`. The parts from ppm and centring are still added.
        options : those of `Network.adjust`
        """
        is_network = isinstance(epoch, Network)
        network = copy.copy(epoch if isinstance(epoch, Network) else self._network)
        if is_network:
            _require_same_points(network._builder, self._network._builder)
        with self._lock:
            network._builder = network._builder.observed_again(None if is_network else epoch, sigma)
            network._groundwork = self._groundwork
            return network.adjust(**options)

    def __repr__(self) -> str:
        return f"<Prepared{repr(self._network)[1:]}"

    def __getstate__(self) -> dict[str, Any]:
        """The coordinates go with it, since they are a free network's datum."""
        return {"network": self._network, "coordinates": self._groundwork.coordinates}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._network = state["network"]
        self._start_afresh()
        self._groundwork.coordinates = state["coordinates"]

    def _start_afresh(self) -> None:
        self._lock = threading.Lock()
        self._groundwork = Groundwork()


def _require_same_points(epoch: Builder, prepared: Builder) -> None:
    """Refuse an epoch in which the coordinates that earlier ones have left would mean otherwise."""
    if _system(epoch.frame) != _system(prepared.frame):
        raise epoch.error(
            f"the epoch has {_system(epoch.frame)}, but the prepared network has "
            f"{_system(prepared.frame)}"
        )
    points, expected = epoch.points(), prepared.points()
    if points.names != expected.names:
        unshared = sorted(set(points.names) ^ set(expected.names))
        fault = f"only one has {unshared[0]!r}" if unshared else "their order differs"
        raise epoch.error(f"the epoch must have the points of the prepared network, but {fault}")
    same = np.isclose(points.coordinates, expected.coordinates, rtol=0, atol=0, equal_nan=True)
    if not same.all():
        k = int(np.argmin(same.all(axis=1)))
        point = epoch.sources.point(points.names[k], points.line[k])
        raise epoch.error(f"{point} has other coordinates than in the prepared network")


def _system(frame: Frame) -> str:
    """What the coordinates refer to, in words."""
    place = "the flat frame"
    if frame.earth is not None:
        place = "a local survey" if frame.earth._crs is None else frame.earth._crs.name
    return f"the axes {frame.axes!r} in {place}"
