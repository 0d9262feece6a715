"""Whole processes, and fits on a machine that is not idle."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import cofactor as cf
from bench_data import campaigns, scans
from benchmarks import network, pipelines, total_least_squares
from benchmarks.measure import best_times, typical_time, unit


def run(*arguments, **environment):
    command, given = [sys.executable, *arguments], os.environ | environment
    return subprocess.run(
        command, check=True, capture_output=True, env=given, cwd=network.ROOT
    ).stdout


def imports():
    run("-c", "import numpy, scipy.sparse, numba")


def tower(**environment):
    assert b"4.481" in run(
        "-m", "cofactor", "fit", "cylinder", "bench_data/tower.xyz", **environment
    )


def first_tower():
    with tempfile.TemporaryDirectory() as empty:
        tower(NUMBA_CACHE_DIR=empty)


class FirstRun:
    """The processor time of a command on an empty cache. Nearly all of it is compiling."""

    params = (
        "transform bench_data/local.csv bench_data/grid.csv",
        "fit cylinder bench_data/tower.xyz",
        "fit cylinder bench_data/tower.xyz --robust",
        "fit circle bench_data/tower.xyz --slices 10 --robust",
        "find cylinder bench_data/tower.xyz",
        "adjust bench_data/village.csv",
    )
    param_names = ("command",)
    timeout = 300

    def setup(self, command):
        run("-m", "compileall", "-q", os.path.dirname(cf.__file__))  # as an installer does

    @unit("seconds")
    def track_seconds(self, command):
        before = os.times()
        with tempfile.TemporaryDirectory() as empty:
            run("-m", "cofactor", *command.split(), NUMBA_CACHE_DIR=empty)
        after = os.times()
        user = after.children_user - before.children_user
        return user + after.children_system - before.children_system


class Tower:
    """`cofactor fit` beside a process that only imports what it stands on."""

    params = ("warm", "first")
    param_names = ("caches",)

    def setup(self, caches):
        run("-m", "compileall", "-q", os.path.dirname(cf.__file__))  # as an installer does
        tower()

    @unit("times the time")
    def track_beside_imports(self, caches):
        return float(np.divide(*best_times(tower if caches == "warm" else first_tower, imports)))


@contextlib.contextmanager
def busy_core():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
        try:
            time.sleep(0.1)
            yield
        finally:
            spinner.kill()


def _suite(kind, count, name):
    suite = kind()
    suite.setup(count)
    return getattr(suite, name)


_CASES = {
    "cylinder 2402": lambda: functools.partial(cf.fit_cylinder, scans.tower()),
    "cylinder 1e6": lambda: functools.partial(cf.fit_cylinder, scans.tower(1_000_000)),
    "cylinder 1e7": lambda: functools.partial(cf.fit_cylinder, scans.tower(10_000_000)),
    "covariances": lambda: _suite(pipelines.Covariances, 1_000_000, "fit"),
    "batch": lambda: _suite(pipelines.Batch, 10_000, "fit"),
    "wtls": lambda: _suite(total_least_squares.BesideNumpy, 1_000_000, "ours"),
    "network": lambda: functools.partial(network.adjust, campaigns.plane(100_000).network()),
    "network 1e6": lambda: network.deviations_of(1_000_000),
    "warm process": lambda: tower,
    "first process": lambda: first_tower,
}


class BusyCore:
    """The mean time while another process spins, over that on the idle machine."""

    params = tuple(_CASES)
    param_names = ("case",)

    def setup(self, case):
        self.work = _CASES[case]()
        self.work()

    @unit("times the time")
    def track_slowdown(self, case):
        quiet = typical_time(self.work)
        with busy_core():
            return typical_time(self.work) / quiet
