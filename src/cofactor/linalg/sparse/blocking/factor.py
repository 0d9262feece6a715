"""The factor in blocks: task graphs that go up and down the tree of parts."""

import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.errors import InputError
from cofactor.linalg.matrices import pattern_of
from cofactor.linalg.sparse.blocking import scheduler
from cofactor.linalg.sparse.blocking.dissection import Part, dissect
from cofactor.linalg.sparse.blocking.elimination import Elimination, Submatrix
from cofactor.linalg.sparse.blocking.junction import reduce_junction
from cofactor.linalg.sparse.blocking.region import OrderedRegion, reduce_region
from cofactor.linalg.sparse.blocking.scheduler import Graph, PartError, Scheduler
from cofactor.linalg.sparse.factor import Factor, all_groups
from cofactor.linalg.sparse.selected_inverse import Compressed, InverseEntries

Answer = TypeVar("Answer")

# Of one factorisation, solve or inverse. Workers that die so often in a row do not die by chance.
_MOST_ATTEMPTS = 4

_log = logging.getLogger(__name__)


class _Placed(NamedTuple):
    """The parts on the workers of a scheduler. The lists have an entry for each part."""

    scheduler: Scheduler
    workers: list[int]
    patterns: list[Any]  # a region's `OrderedRegion`, or a junction's `Submatrix`
    keeps: list[bool]  # whether its worker has room for a region's factor


class BlockedFactor(Factor):
    """The factor on the workers of Dask's current scheduler.

    This process keeps N. Whatever the workers hold follows from that, so it is handed over again
    if one of them dies, or if another scheduler has become the current one.

    Parameters
    ----------
    blocks : as for `dissect`, with the labels of `groups`
    name : what a message calls the block that eliminates an unknown
    """

    def __init__(
        self,
        lower: Sparse,
        negative: int = 0,
        multipliers: int = 0,
        groups: Indices | None = None,
        *,
        blocks: int | Indices,
        name: Callable[[int], str] = "the block with unknown {}".format,
    ) -> None:
        super().__init__(lower, negative, multipliers, groups)
        self._blocks = blocks
        self._name = name
        self.parts = dissect(self.lower, self._all_groups(), multipliers, blocks)
        self._sources: list[Indices] = []  # where each part's stored entries are among those of N
        self._placed: _Placed | None = None
        self._eliminations: list[Any] | None = None
        self._pivots: Floats | None = None

    def twin(self) -> Self:
        twin = object.__new__(type(self))  # `copy` would drop what the workers hold
        twin.__dict__.update(self.__dict__, lower=scipy.sparse.csc_array(self.lower))
        return twin

    def for_pattern(self, lower: Sparse) -> Self:
        arguments = lower, self.negative, self.multipliers, self._groups
        return type(self)(*arguments, blocks=self._blocks, name=self._name)

    def factorise(self, values: Floats) -> Floats | None:
        self.lower.data = values
        self._eliminations = None
        return self._with_factor(lambda *_: self._pivots)

    def solve(self, right: Floats) -> Floats:
        if not right.size:
            return np.zeros(right.shape)
        columns = right.reshape(len(right), -1)
        return self._with_factor(functools.partial(self._solve, right=columns)).reshape(right.shape)

    def selected_inverse(self) -> InverseEntries:
        """Each part inverts on its whole factor, and returns what lies on the pattern of N."""
        Z = Compressed(*pattern_of(self.lower), self._with_factor(self._invert))
        return InverseEntries(Z, np.arange(self.lower.shape[0]))

    def _with_factor(self, work: Callable[[_Placed, list[Any]], Answer]) -> Answer:
        """Do this once the workers have the parts and their factors, and again if they lose any."""
        get = scheduler.current_get()
        if self._placed is not None and self._placed.scheduler.get != get:
            self._placed = None
        for _ in range(_MOST_ATTEMPTS):
            try:
                if self._placed is None:
                    self._eliminations = None
                    self._placed = self._hand_over(scheduler.scheduler_of(get))
                if self._eliminations is None:
                    self._eliminations, self._pivots = self._reduce(self._placed)
                return work(self._placed, self._eliminations)
            except scheduler.LOST as error:
                _log.info("a worker was lost, so the blocks are handed over again")
                self._placed = None
                cause = f"{type(error).__name__}: {error}"
            except PartError as error:
                number, reason = error.args
                inner = self.parts[number].inner
                block = f"{self._name(int(inner[0]))} and {len(inner) - 1:,} other unknowns"
                raise InputError(f"{block} failed: {reason}") from None
        raise InputError(
            f"Dask's workers were lost {_MOST_ATTEMPTS} times in a row ({cause}). If they ran out "
            "of memory, use more blocks"
        )

    def _hand_over(self, to: Scheduler) -> _Placed:
        """Send the patterns, have the regions ordered, and decide which keep their factors."""
        regions = [k for k, part in enumerate(self.parts) if not part.children]
        _log.info("handing over %d blocks", len(regions))
        rooms = to.rooms()
        workers = _shared_out(self.parts, len(rooms))
        places = scipy.sparse.csc_array(self.lower)
        places.data = np.arange(places.nnz, dtype=places.indptr.dtype)
        groups = self._all_groups()
        patterns, sources = [], []
        for part, worker in zip(self.parts, workers, strict=True):
            lower = places[:, part.unknowns][part.unknowns]
            sources.append(lower.data)
            lower.data = np.zeros(lower.nnz, bool)
            patterns.append(to.send(self._submatrix(part, lower, groups), worker))
        self._sources = sources

        graph = Graph(workers)
        held, fetched = zip(*(graph.add(k, 2, _order, patterns[k]) for k in regions), strict=True)
        keeps = [False] * len(self.parts)
        for k, ordered, size in zip(regions, *to.run(graph, held, fetched), strict=True):
            patterns[k] = ordered
            keeps[k] = size <= rooms[workers[k]]
            rooms[workers[k]] -= size * keeps[k]
            _log.debug("block %d: a factor of %d bytes, kept: %s", k, size, keeps[k])
        return _Placed(to, workers, patterns, keeps)

    def _submatrix(self, part: Part, lower: Sparse, groups: Indices) -> Submatrix:
        unknowns, size = part.unknowns, self.lower.shape[0]
        return Submatrix(
            lower,
            negative=int((unknowns >= size - self.negative).sum()),
            multipliers=int((unknowns >= size - self.multipliers).sum()),
            groups=groups[unknowns],
            is_inner=part.is_inner,
            places=[np.searchsorted(unknowns, self.parts[k].boundary) for k in part.children],
        )

    def _reduce(self, placed: _Placed) -> tuple[list[Any], Floats | None]:
        """Up the tree: each part's factor, and the pivots of all unknowns unless one has failed."""
        _log.info("reducing the blocks to their junctions")
        graph = Graph(placed.workers)
        keys: list[list[Any]] = []
        for k, part in enumerate(self.parts):
            values = placed.scheduler.send(self.lower.data[self._sources[k]], placed.workers[k])
            given = placed.patterns[k], values
            if part.children:
                from_children = [keys[child][2] for child in part.children]
                keys.append(graph.add(k, 3, reduce_junction, *given, *from_children))
            else:
                keys.append(graph.add(k, 3, reduce_region, *given, placed.keeps[k]))
        held, fetched, _ = zip(*keys, strict=True)
        eliminations, pivots = placed.scheduler.run(graph, held, fetched)
        has_failed = any(own is None for own in pivots)
        return eliminations, None if has_failed else self._joined(pivots)

    def _solve(self, placed: _Placed, eliminations: list[Any], right: Floats) -> Floats:
        """Up the tree with the right-hand sides, and down with the solution."""
        _log.info("solving")
        graph = Graph(placed.workers)
        kept: list[Any] = []
        reduced: list[Any] = []
        for k, part in enumerate(self.parts):
            b_I = placed.scheduler.send(right[part.inner], placed.workers[k])
            from_children = [reduced[child] for child in part.children]
            w, g = graph.add(k, 2, _forward, eliminations[k], b_I, *from_children)
            kept.append(w)
            reduced.append(g)
        arguments = list(zip(eliminations, kept, strict=True))
        keys = self._downwards(graph, _backward, arguments, np.empty((0, right.shape[1])))
        return self._joined(placed.scheduler.run(graph, [], keys)[1])

    def _invert(self, placed: _Placed, eliminations: list[Any]) -> Floats:
        """Down the tree with the junctions' cofactors: the inverse at the stored entries of N."""
        _log.info("inverting the blocks")
        graph = Graph(placed.workers)
        keys = self._downwards(graph, _invert, [(own,) for own in eliminations], np.empty((0, 0)))
        _, found = placed.scheduler.run(graph, [], keys)
        Z = np.empty(self.lower.nnz)
        for sources in reversed(self._sources):
            Z[sources] = found.pop()
        return Z

    def _downwards(
        self, graph: Graph, function: Callable[..., Any], arguments: list[Any], at_root: Floats
    ) -> list[Any]:
        """Add a task for each part, which also takes what its parent's has left for it.

        Return the keys of the parts' own results.
        """
        from_parents: dict[int, Any] = {}
        keys = []
        for k, part in reversed(list(enumerate(self.parts))):
            given = *arguments[k], from_parents.get(k, at_root)
            own, *for_children = graph.add(k, 1 + len(part.children), function, *given)
            from_parents.update(zip(part.children, for_children, strict=True))
            keys.append(own)
        return keys[::-1]

    def _joined(self, pieces: list[Floats]) -> Floats:
        """One array over all unknowns, from each part's over its inner ones."""
        whole = np.empty((self.lower.shape[0], *pieces[0].shape[1:]))
        for part, piece in zip(self.parts, pieces, strict=True):
            whole[part.inner] = piece
        return whole

    def _all_groups(self) -> Indices:
        leading = np.empty(0, np.int64) if self._groups is None else self._groups
        return all_groups(leading, self.lower.shape[0])

    def __getstate__(self) -> dict[str, Any]:
        """What the workers hold stays with them; a copy factorises again when it needs to."""
        return {**self.__dict__, "_placed": None, "_eliminations": None}


def _shared_out(parts: list[Part], count: int) -> list[int]:
    """The worker of each part. Runs of neighbouring regions go to one, with their junctions."""
    sizes = np.array([len(part.unknowns) * (not part.children) for part in parts])
    middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    workers: list[int] = []
    for part, middle in zip(parts, middles, strict=True):
        workers.append(workers[part.children[0]] if part.children else int(middle * count))
    return workers


# The tasks. Dask's dashboard shows their names.


def _order(pattern: Submatrix) -> tuple[OrderedRegion, int]:
    ordered = OrderedRegion(pattern)
    return ordered, ordered.factor_bytes


def _forward(elimination: Elimination, *arguments: Floats) -> tuple[Floats, Floats]:
    return elimination.forward(*arguments)


def _backward(elimination: Elimination, kept: Floats, x_B: Floats) -> tuple[Floats, ...]:
    return elimination.backward(kept, x_B)


def _invert(elimination: Elimination, Z_BB: Floats) -> tuple[Floats, ...]:
    return elimination.invert(Z_BB)
