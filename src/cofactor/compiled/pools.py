"""Keeps the thread pools of BLAS and OpenMP to one thread during sparse work.

threadpoolctl finds the libraries, but does not set their limits here. From 3.8 it lets only one
thread at a time set OpenBLAS's, so a limit of ours could be neither lifted by whichever thread
leaves last, nor overruled by the host program.
"""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import threadpoolctl


class _Limit(NamedTuple):
    """Reads and sets the number of threads of one BLAS."""

    get: Callable[[], int]
    set: Callable[[int], object]
    is_shared: bool  # by all threads of the process; else each thread has its own


class _Lowered(NamedTuple):
    """A limit that was set to one thread."""

    limit: _Limit
    before: int  # its number of threads until then
    controller: object  # the `_host_controller` of that time


def _lower(shared: bool) -> list[_Lowered]:
    """Set the limits of that kind to one thread, where they are higher."""
    lowered = []
    for limit in _limits(loaded_pools(), shared):
        if (count := limit.get()) > 1:
            lowered.append(_Lowered(limit, count, _host_controller()))
            limit.set(1)
    return lowered


def _restore(lowered: list[_Lowered]) -> None:
    """Undo `_lower`, the latest first. A limit that the host has set since then stays.

    A host that is still within such a limit will put back the one thread that it found. So that
    entry is kept, and a later call restores it.
    """
    while lowered:
        limit, count, controller = lowered[-1]
        if limit.is_shared and _host_controller() not in (None, controller):
            return
        if limit.get() == 1:
            limit.set(count)
        lowered.pop()


def _host_controller() -> threading.Thread | None:
    """The thread that now has a limit on OpenBLAS, as far as threadpoolctl keeps track."""
    state = getattr(threadpoolctl.OpenBLASController, "_SHARED_STATE", None)
    thread = getattr(state, "controlling_thread", None)
    return thread if thread and thread.is_alive() else None


class _Hold:
    """Counts the callers that want BLAS on one thread; the last to leave restores shared pools."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers: set[object] = set()
        self.lowered: list[_Lowered] = []

    def enter(self, caller: object) -> None:
        with self.lock:
            self.callers.add(caller)
            self.lowered += _lower(shared=True)

    def leave(self, caller: object) -> None:
        with self.lock:
            self.callers.discard(caller)
            if not self.callers:
                _restore(self.lowered)

    def release_in_child(self) -> None:
        """Restore the pools after a fork, as the threads that held them do not exist there."""
        self.lock = threading.Lock()
        self.callers.clear()
        _restore(self.lowered)


_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.release_in_child)


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold every BLAS to one thread for the length of the block.

    Sparse factors make many small BLAS calls. A pool gains little on those, and loses an order of
    magnitude when its threads have to wait for a busy core.
    """
    caller = object()
    own = _lower(shared=False)
    try:
        _hold.enter(caller)
        yield
    finally:
        _hold.leave(caller)
        _restore(own)


@functools.lru_cache(maxsize=2)
def _limits(pools: Any, shared: bool) -> list[_Limit]:
    """The limits of one kind among the BLAS libraries of this controller."""
    limits = [_limit_of(pool) for pool in pools.lib_controllers if pool.user_api == "blas"]
    return [limit for limit in limits if limit.is_shared == shared and limit.get() is not None]


def _limit_of(pool: Any) -> _Limit:
    """The library's own functions where they are known, or else threadpoolctl's."""
    library = pool.dynlib
    if pool.internal_api == "mkl":
        return _Limit(library.MKL_Get_Max_Threads, functools.partial(_set_mkl, library), False)
    if pool.internal_api == "openblas":
        if pool.threading_layer == "openmp" and hasattr(library, "omp_set_num_threads"):
            return _Limit(library.omp_get_max_threads, library.omp_set_num_threads, False)
        # NumPy's and SciPy's builds rename the symbols, as do those with 64-bit integers.
        for prefix, suffix in itertools.product(["", "scipy_"], ["", "64_", "_64"]):
            if setter := getattr(library, f"{prefix}openblas_set_num_threads{suffix}", None):
                getter = getattr(library, f"{prefix}openblas_get_num_threads{suffix}")
                return _Limit(getter, setter, True)
    return _Limit(pool.get_num_threads, pool.set_num_threads, True)


def _set_mkl(library: Any, count: int) -> None:
    """Set this thread's limit, or remove it if the process's is the same and can rule again."""
    library.MKL_Set_Num_Threads_Local(0)
    if library.MKL_Get_Max_Threads() != count:
        library.MKL_Set_Num_Threads_Local(count)


@contextlib.contextmanager
def serial_openmp() -> Iterator[None]:
    """Keep this thread from starting OpenMP teams for the length of the block.

    CHOLMOD asks for four threads in its short copying loops, whatever the machine or any limit
    says. On two cores that triples the time of a factorisation, and GNU OpenMP's teams hang in a
    forked child.
    """
    runtimes = [
        pool.dynlib
        for pool in loaded_pools().lib_controllers
        if pool.user_api == "openmp" and hasattr(pool.dynlib, "omp_set_max_active_levels")
    ]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    for runtime in runtimes:
        runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for runtime, level in zip(runtimes, levels, strict=True):
            if level:  # a zero was set by another such block, which will restore its own
                runtime.omp_set_max_active_levels(level)


@functools.cache
def loaded_pools() -> Any:
    """threadpoolctl's controller of the thread pools in this process.

    Call `cache_clear` after loading another library that has a pool.
    """
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS)

    return threadpoolctl.ThreadpoolController()
