"""A cylinder and a plane network beside Ceres in C++. Skipped without Debian's `libceres-dev`."""

import ctypes
import functools
import hashlib
import shutil
import subprocess
from pathlib import Path

import numpy as np

import cofactor as cf
from bench_data import scans
from benchmarks import network
from benchmarks.measure import require_equal, speedup, unit

SOURCE = Path(__file__).with_name("ceres_peer.cc")
# Not -march=native: Eigen's alignment would then differ from that of Debian's library.
_COMPILE = "g++ -std=c++17 -O3 -DNDEBUG -fno-math-errno -shared -fPIC -I/usr/include/eigen3".split()  # noqa: SIM905


def is_installed():
    return bool(shutil.which("g++")) and Path("/usr/include/ceres/ceres.h").exists()


@functools.cache
def library():
    """The compiled peer, which is kept in build/ under a digest of its source."""
    if not is_installed():
        raise NotImplementedError("Ceres is not installed")  # which makes asv skip
    digest = hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:12]
    path = SOURCE.parents[1] / "build" / f"ceres_peer-{digest}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        subprocess.run([*_COMPILE, SOURCE, "-o", path, "-lceres", "-lglog"], check=True)
    return ctypes.CDLL(str(path))


def call(name, *arguments):
    """Arrays are passed by their addresses."""
    function = getattr(library(), name)
    function.restype = ctypes.c_bool
    passed = [a.ctypes.data_as(ctypes.c_void_p) if np.ndim(a) else a for a in arguments]
    assert function(*passed), "Ceres did not converge"


class Cylinder:
    """Ceres gets the start that SciPy gets, and gives no covariance. Ours gets no start."""

    params = (2402, 1_000_000)
    param_names = ("points",)
    timeout = 300

    def setup(self, count):
        library()
        self.points = scans.tower(count)
        ours = self.fit()[0].propagate(lambda x: [x[3] / x[5], x[4] / x[5], x[6]])
        require_equal((ours.x, ours.std), (self.with_ceres()[2:], ours.std))

    def fit(self):
        fit = cf.fit_cylinder(self.points)
        return fit, fit.std, fit.cofactor.toarray()

    def with_ceres(self):
        cylinder = np.array([0, 0, 0, 0, 1.02 * scans.TOWER_RADIUS])
        call("fit_cylinder", len(self.points), self.points, cylinder)
        return cylinder

    @unit("times faster")
    def track_speedup(self, count):
        return speedup(self.fit, self.with_ceres)


class Network(network._Plane):
    """Ours gives all statistics. Ceres gives the points' covariances up to 1,000 points."""

    params = (100, 10_000)
    timeout = 300

    def setup(self, count):
        library()
        super().setup(count)
        self.hand = network.ByHand(self.campaign)
        self.ends = [np.ascontiguousarray(end, np.int64) for end in (self.hand.a, self.hand.b)]
        coordinates, std = self.with_ceres()
        require_equal(self.ours, (coordinates, self.ours[1] if std is None else std))

    def with_ceres(self):
        fixed, value, sigma = self.campaign.fixed, self.campaign.value, self.campaign.sigma
        x = self.hand.start()
        covariances = np.empty(((~fixed).sum(), 2, 2)) if len(x) <= 1000 else None
        sights = len(self.ends[0]), *self.ends, value, sigma
        call("adjust_network", len(x), fixed, x, *sights, covariances)
        std = None if covariances is None else np.sqrt(covariances.diagonal(0, 1, 2))
        return x[~fixed, :2], std

    @unit("times faster")
    def track_speedup(self, count):
        return speedup(self.adjust, self.with_ceres)
