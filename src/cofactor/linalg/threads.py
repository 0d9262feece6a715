"""Threads: short-lived workers for the kernels, and a hold on the pools of BLAS and OpenMP."""

import contextlib
import contextvars
import functools
import numbers
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

from cofactor.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_open = threading.local()
_wanted = contextvars.ContextVar("threads", default=0)


def thread_count() -> int:
    """As `threads` says; else `NUMBA_NUM_THREADS`; else the cores that this process may use."""
    return _wanted.get() or int(numba.config.NUMBA_NUM_THREADS)


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Let the calls in this block, and in this thread only, use so many threads.

    No result depends on it. Dense algebra runs on BLAS's own threads, which this does not set.

    Examples
    --------
    >>> import cofactor as cf
    >>> with cf.threads(1):
    ...     fit = cf.fit_plane([[0, 0, 0], [4, 0, 3], [0, 5, 0]])
    """
    if not (isinstance(count, numbers.Integral) and count >= 1):
        raise InputError(f"the number of threads must be a positive integer, but is {count!r}")
    token = _wanted.set(int(count))
    try:
        yield
    finally:
        _wanted.reset(token)


class Workers:
    """Threads that live for one `with` block, so that none is left behind or lost in a fork.

    They start only when there is more than one task. Callers cut their work into tasks without
    regard to the number of threads, which makes every result independent of it. A block within
    another shares its threads, which saves starting them again.
    """

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> "Workers":
        outer = getattr(_open, "workers", None)
        _open.workers = outer or self
        return _open.workers

    def __exit__(self, *_: object) -> None:
        if _open.workers is self:
            _open.workers = None
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def map(self, function: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        """Apply `function` to each task, and return the answers in the order of the tasks."""
        helpers = min(thread_count(), len(tasks)) - 1
        if helpers < 1:
            return [function(task) for task in tasks]
        answers: list[Any] = [None] * len(tasks)
        waiting = list(range(len(tasks) - 1, -1, -1))

        def work() -> None:
            try:
                while True:
                    try:
                        i = waiting.pop()
                    except IndexError:
                        return
                    answers[i] = function(tasks[i])
            finally:
                waiting.clear()  # an error or Ctrl-C in one thread stops them all

        self._pool = self._pool or ThreadPoolExecutor(thread_count() - 1, "cofactor")
        futures = [self._pool.submit(work) for _ in range(helpers)]
        work()
        for future in futures:
            if not future.cancel():
                future.result()
        return answers


def spans(count: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into pieces of `size`, as pairs of start and stop."""
    return [(start, min(start + size, count)) for start in range(0, count, size)]


class _Hold:
    """Counts the callers that want BLAS on one thread; the last to leave restores the pools."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers = 0
        self.limit: Any = None

    def release_in_child(self) -> None:
        """The threads that held the pools do not exist after a fork."""
        if self.callers:
            self.limit.restore_original_limits()
        self.lock, self.callers = threading.Lock(), 0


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
    runtimes = [pool.dynlib for pool in loaded_pools().lib_controllers if pool.user_api == "openmp"]
    runtimes = [runtime for runtime in runtimes if hasattr(runtime, "omp_set_max_active_levels")]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    for runtime in runtimes:
        runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for runtime, level in zip(runtimes, levels, strict=True):
            if level:
                runtime.omp_set_max_active_levels(level)


@functools.cache
def loaded_pools() -> Any:
    """The thread pools in this process. Call `cache_clear` after loading a library with one."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
