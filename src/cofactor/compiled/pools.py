"""Keeps the thread pools of BLAS and OpenMP to one thread during sparse work."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any


class _Hold:
    """Counts the callers that want BLAS on one thread; the last to leave restores the pools."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers = 0
        self.limit: Any = None  # threadpoolctl's record of the sizes to restore

    def release_in_child(self) -> None:
        """Restore the pools after a fork, as the threads that held them do not exist there."""
        if self.callers:
            self.limit.restore_original_limits()
        self.lock = threading.Lock()
        self.callers = 0


_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.release_in_child)


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold every BLAS to one thread for the length of the block.

    Sparse factors make many small BLAS calls. A pool gains little on those, and loses an order of
    magnitude when its threads have to wait for a busy core.
    """
    with _hold.lock:
        if _hold.callers == 0:
            _hold.limit = loaded_pools().limit(limits=1, user_api="blas")
        _hold.callers += 1
    try:
        yield
    finally:
        with _hold.lock:
            _hold.callers -= 1
            if _hold.callers == 0:
                _hold.limit.restore_original_limits()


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
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
