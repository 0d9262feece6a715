"""Task graphs on whichever scheduler Dask has at present, with results that stay where they are."""

import functools
import operator
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any

import dask.base
import dask.threaded
from dask.sizeof import sizeof

from cofactor.errors import CofactorError, InputError
from cofactor.memory import memory_limit

# The share of the memory that kept factors may take. This process also holds the observations. A
# worker holds the junctions too, and Dask starts to spill at 0.6.
_LOCAL_SHARE = 0.2
_WORKER_SHARE = 0.4
# Bytes. Less goes with the graph, which spares a round trip; Dask warns of a graph over 10 MB.
_SCATTER_FROM = 1 << 14
_WORKER_WAIT = 60.0  # seconds; one that has died is replaced in a few
_WATCH_EVERY = 2.0  # seconds, which is short beside handing the blocks over again

# How the client learns that data have gone with a worker, or that one has died during a transfer.
LOST = CancelledError, OSError


class PartError(Exception):
    """The task of a part has failed. Its arguments are the part's number and the reason."""


class Graph:
    """Tasks that belong to numbered parts, in Dask's own form.

    An argument is the key of an earlier task, something that a `Scheduler` holds, or a value that
    is no tuple, list or string. `workers` has the number of each part's worker.
    """

    def __init__(self, workers: list[int]) -> None:
        self.workers = workers
        self.tasks: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex

    def add(
        self, part: int, count: int, function: Callable[..., Any], *arguments: Any
    ) -> list[Any]:
        """Add a call that returns a tuple of so many results, and give the key of each."""
        name = function.__name__.strip("_")
        whole = f"{name}-{self._token}", part
        self.tasks[whole] = _guarded, part, function, *arguments
        keys = [(f"getitem-{self._token}", part, name, k) for k in range(count)]
        self.tasks.update({key: (operator.getitem, whole, k) for k, key in enumerate(keys)})
        return keys


def _guarded(part: int, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except CofactorError as error:
        raise PartError(part, str(error)) from None
    except MemoryError:
        raise PartError(part, "the memory ran out; use more blocks") from None


class Scheduler:
    """One of Dask's local schedulers, for which a result is held as it is."""

    def __init__(self, get: Callable[..., Any]) -> None:
        self.get = get

    def rooms(self) -> list[float]:
        """For each worker, the bytes that it has for factors."""
        return [_LOCAL_SHARE * memory_limit()]

    def send(self, value: Any, worker: int) -> Any:
        """Hand a value to the worker with this number."""
        return value

    def run(
        self, graph: Graph, held: Sequence[Any], fetched: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        """Compute these keys. Give what stands for the `held` in later graphs, and the others."""
        results = self.get(graph.tasks, [*held, *fetched])
        return list(results[: len(held)]), list(results[len(held) :])


class Cluster(Scheduler):
    """A client of `dask.distributed`, for which a result is held as a future."""

    def __init__(self, get: Callable[..., Any], client: Any) -> None:
        super().__init__(get)
        self._client = client
        try:
            client.wait_for_workers(1, timeout=_WORKER_WAIT)
        except TimeoutError:
            raise InputError(f"Dask's cluster has had no worker for {_WORKER_WAIT:.0f} s") from None
        self._limits = client.run_on_scheduler(_memory_limits)
        self._addresses = sorted(self._limits)

    def rooms(self) -> list[float]:
        return [_WORKER_SHARE * (self._limits[at] or memory_limit()) for at in self._addresses]

    def send(self, value: Any, worker: int) -> Any:
        if sizeof(value) < _SCATTER_FROM:
            return value
        return self._client.scatter(value, workers=[self._addresses[worker]], hash=False)

    def run(
        self, graph: Graph, held: Sequence[Any], fetched: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        """Each task is tied to its part's worker. Moved, it would have to factorise again."""
        addresses = [self._addresses[worker] for worker in graph.workers]
        with dask.annotate(workers=functools.partial(_address_of, addresses)):
            futures = self._client.get(graph.tasks, [*held, *fetched], sync=False)
        return futures[: len(held)], self._gather(futures[len(held) :])

    def _gather(self, futures: list[Any]) -> list[Any]:
        """Tasks would wait for ever for a worker that has gone, so that is looked for meanwhile.

        Dask's own time limits raise errors, whose tracebacks would keep old factors alive.
        """
        from distributed import KilledWorker

        with ThreadPoolExecutor(1) as thread:
            gathering = thread.submit(self._client.gather, futures)
            try:
                while wait([gathering], _WATCH_EVERY).not_done:
                    present = self._client.run_on_scheduler(_memory_limits)
                    if gone := self._limits.keys() - present.keys():
                        raise ConnectionError(f"the worker {min(gone)} has gone")
                return gathering.result()
            except KilledWorker as error:
                raise ConnectionError(str(error)) from None
            finally:
                if not gathering.done():
                    self._client.cancel(futures)  # which ends the thread


def _address_of(addresses: list[str], key: tuple[Any, ...]) -> list[str]:
    """The one worker that may run the task with this key of a `Graph`."""
    return [addresses[key[1]]]


def _memory_limits(dask_scheduler: Any) -> dict[str, int | None]:
    return {address: worker.memory_limit for address, worker in dask_scheduler.workers.items()}


def current_get() -> Callable[..., Any]:
    """The function by which Dask now computes a graph: a client's, the configured, or threads'."""
    return dask.base.get_scheduler() or dask.threaded.get


def scheduler_of(get: Callable[..., Any]) -> Scheduler:
    client = getattr(get, "__self__", None)
    return Cluster(get, client) if hasattr(client, "scatter") else Scheduler(get)
