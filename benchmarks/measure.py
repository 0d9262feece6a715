"""Times and memory, taken so that two contestants meet the same machine."""

import importlib
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

from tests import scenes

_ROUNDS, _SECONDS = 3, 3.0  # at least so many rounds and so long,
_PATIENCE = 90.0  # unless that takes more seconds than this
_TURN = 0.4  # seconds


def best_times(*functions):
    """The best time of each function, called in turns. Callers have warmed them up."""
    rounds, start = [], time.perf_counter()
    while time.perf_counter() - start < (_PATIENCE if len(rounds) < _ROUNDS else _SECONDS):
        rounds.append([_time(function) for function in functions])
    return np.min(rounds, axis=0)


def typical_time(function):
    """The mean, which unlike the best time shows each wait for a core."""
    start, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - start < _SECONDS:
        function()
        calls += 1
    return (time.perf_counter() - start) / calls


def speedup(ours, *peers):
    """How many times faster than the fastest peer."""
    own, *others = best_times(ours, *peers)
    return float(min(others) / own)


def peak_memory(function):
    """The most bytes that Python, NumPy and Numba hold during a call, beyond those held before."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_memory(code):
    """The most bytes that a new process holds while it runs this code, imports included."""
    report = "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line))"
    command = [sys.executable, "-c", f"{code}\n{report}"]
    done = subprocess.run(command, check=True, capture_output=True, cwd=Path(__file__).parents[1])
    return 1024 * int(done.stdout.split()[-2])


def require_equal(ours, theirs, share=1e-3):
    """Each is a pair of estimates and standard deviations; both agree to `share` of the latter."""
    (x, std), (other_x, other_std) = ours, theirs
    np.testing.assert_array_less(np.abs(x - other_x), share * std)
    np.testing.assert_allclose(std, other_std, rtol=share)


def peer(name):
    """A package of the extra `peers`. Without it, asv skips the suite."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise NotImplementedError(f"{name} is missing: {error}") from None


def require_scenes():
    if not scenes.FOLDER.exists():
        raise NotImplementedError("the reference data are missing")


def unit(name):
    def mark(benchmark):
        benchmark.unit = name
        return benchmark

    return mark


def _time(function):
    """The best of a turn's calls. The first may compete with a rival's spinning threads."""
    marks = [time.perf_counter()]
    while marks[-1] - marks[0] < _TURN or len(marks) < 2:
        function()
        marks.append(time.perf_counter())
    return np.diff(marks).min()
