"""Helmert blocking on two workers, beside one piece: a plane network with all its deviations."""

import time

import numpy as np
import psutil

from bench_data import campaigns
from benchmarks.measure import require_equal, unit
from cofactor.linalg.sparse.backends.cholmod import why_unavailable
from tests.clusters import two_workers

_POINTS_A_BLOCK = 62_500


def _peak_memory():
    with open("/proc/self/status") as status:
        return 1024 * int(next(line for line in status if "VmHWM" in line).split()[1])


def _sent():
    """The bytes that have gone over the loopback, by any process."""
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def _timed(network, blocks):
    """The seconds for the coordinates and their deviations, and those two."""
    start = time.perf_counter()
    result = network.adjust(blocks=blocks)
    found = result.coordinates[:, :2], result.coordinate_std[:, :2]
    return time.perf_counter() - start, *found


class TwoWorkers:
    """Each way runs once, after a small network has warmed up all processes."""

    params = (1_000, 100_000, 1_000_000)
    param_names = ("points",)

    def setup(self, count):
        if why_unavailable():
            raise NotImplementedError(why_unavailable())
        campaign = campaigns.plane(count)
        network, free = campaign.network(), ~campaign.fixed
        small = campaigns.plane(min(count, 5_000)).network()
        with two_workers("7GB") as client:
            _timed(small, 4)
            before = _sent()
            self.blocked, *ours = _timed(network, max(4, count // _POINTS_A_BLOCK))
            self.sent = _sent() - before
            self.worker = max(client.run(_peak_memory).values())
        _timed(small, None)
        self.whole, *theirs = _timed(network, None)
        require_equal([each[free] for each in ours], [each[free] for each in theirs])
        assert (np.abs(ours[0] - campaign.truth[:, :2])[free] < 7 * ours[1][free]).all()

    @unit("times as long")
    def track_beside_one_piece(self, count):
        return self.blocked / self.whole

    @unit("GB")
    def track_worker_memory(self, count):
        return self.worker / 1e9

    @unit("GB")
    def track_bytes_sent(self, count):
        return self.sent / 1e9
