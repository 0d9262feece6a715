"""Short-lived threads for the kernels."""

import contextlib
import contextvars
import numbers
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

from cofactor.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_outermost = threading.local()  # its `workers` are those of this thread's outermost block
_wanted = contextvars.ContextVar("threads", default=0)  # 0 outside a `threads` block


def thread_count() -> int:
    """The number of threads for kernels.

    It is set by `threads`, or else by `NUMBA_NUM_THREADS`, or else by the cores of this process.
    """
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
        if getattr(_outermost, "workers", None) is None:
            _outermost.workers = self
        return _outermost.workers

    def __exit__(self, *_: object) -> None:
        if _outermost.workers is self:
            _outermost.workers = None
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def map(self, function: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        """Apply `function` to each task, and return the answers in the order of the tasks."""
        helpers = min(thread_count(), len(tasks)) - 1  # the calling thread works too
        if helpers < 1:
            return [function(task) for task in tasks]
        answers: list[Any] = [None] * len(tasks)
        waiting = list(range(len(tasks) - 1, -1, -1))

        def work() -> None:
            """Take tasks until none is left. `pop` is atomic, so this needs no lock."""
            try:
                while True:
                    try:
                        i = waiting.pop()
                    except IndexError:
                        return
                    answers[i] = function(tasks[i])
            finally:
                waiting.clear()  # an error or Ctrl-C in one thread stops them all

        if self._pool is None:
            self._pool = ThreadPoolExecutor(thread_count() - 1, thread_name_prefix="cofactor")
        futures = [self._pool.submit(work) for _ in range(helpers)]
        work()
        for future in futures:
            if not future.cancel():
                future.result()  # waits, and raises that thread's error
        return answers


def spans(count: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into pieces of `size`, as pairs of start and stop."""
    return [(start, min(start + size, count)) for start in range(0, count, size)]
