"""The unknowns of a model, as parameter blocks.

A *block* is a few unknowns that belong together: the coordinates of a point, the orientation of a
set of directions, the pose of a scan. All blocks of one kind are one `Blocks`, which holds them in
columns, so a million points cost no million objects.

The engine iterates on one flat vector x and solves for a flat step dx. `Parameters` says where each
block stands in both. They have the same layout unless a block lies on a manifold: a rotation is
stored as a matrix, but is moved by three angles.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices, Sparse, listing
from cofactor.linalg.matrices import block_diagonal, identity

HELD = -1  # the column of a component that is no unknown
_NAMED = 8  # unknowns; as many as a line of a message holds


class Retraction(NamedTuple):
    """How a step moves blocks that lie on a manifold (Absil, Mahony and Sepulchre 2008).

    Attributes
    ----------
    retract : takes values (count, stored) and steps (count, size), and returns the new values
    jacobian : takes values, and returns ∂retract/∂step at a step of zero, as (count, stored, size)
    """

    retract: Callable[[Floats, Floats], Floats]
    jacobian: Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Blocks:
    """All parameter blocks of one kind.

    Attributes
    ----------
    name : that of the kind, by which groups of observations refer to it
    values : (count, stored) the values to start from; those of held components stay as they are
    components : the name of each entry of a block's step. Their number is the block's size.
    free : (count, size) which components are unknown; None for all
    owners : (count,) a number from 0 for what each block belongs to, such as its station. Blocks
        with one owner, of any kind, are eliminated together.
    retraction : None where a step is added to the values
    auxiliary : whether the blocks only serve the computation. Constraints and the result do not
        see them, and they must come last.
    label : what a message calls an unknown, given the block's number and the component's name
    """

    name: str
    values: Floats
    components: tuple[str, ...] = ("value",)
    free: Flags | None = None
    owners: Indices | None = None
    retraction: Retraction | None = None
    auxiliary: bool = False
    label: Callable[[int, str], str] | None = None

    def __post_init__(self) -> None:
        if self.values.ndim != 2 or (self.retraction is None and self.stored != self.size):
            raise ValueError(f"the values of {self.name!r} must have a row for each block")
        if self.values.dtype != np.float64:
            raise ValueError(f"the values of {self.name!r} must be doubles")
        shape = len(self), self.size
        if self.free is not None and (self.free.shape != shape or self.free.dtype != bool):
            raise ValueError(f"`free` of {self.name!r} must have a flag for each component")

    def __len__(self) -> int:
        return len(self.values)

    @property
    def size(self) -> int:
        """The length of one block's step."""
        return len(self.components)

    @property
    def stored(self) -> int:
        """The length of one block's values."""
        return self.values.shape[1]

    @property
    def unknown(self) -> Flags:
        """(count, size) which components are unknown."""
        return np.ones((len(self), self.size), bool) if self.free is None else self.free

    @property
    def unknown_count(self) -> int:
        """How many entries of dx these blocks have."""
        return len(self) * self.size if self.free is None else int(np.count_nonzero(self.free))

    @property
    def stored_count(self) -> int:
        """How many entries of x they have. A block on a manifold stands there whole."""
        return self.values.size if self.retraction else self.unknown_count

    def flattened(self, values: Floats) -> Floats:
        """Their part of x, from values (count, stored)."""
        if self.retraction or self.free is None:
            return values.ravel()
        return values[self.free]

    def unflattened(self, part: Floats) -> Floats:
        """Their values (count, stored), from their part of x."""
        if self.retraction or self.free is None:
            return part.reshape(self.values.shape)
        values = self.values.copy()
        values[self.free] = part
        return values

    def retract(self, part: Floats, step: Floats) -> Floats:
        """Their part of x after their part of dx."""
        if self.retraction is None:
            return part + step
        steps = np.zeros((len(self), self.size))
        steps[self.unknown] = step
        return self.retraction.retract(self.unflattened(part), steps).ravel()

    def jacobian(self, part: Floats) -> Sparse:
        """The derivative of their part of x by their part of dx."""
        if self.retraction is None:
            return identity(len(part))
        whole = block_diagonal(self.retraction.jacobian(self.unflattened(part)))
        return whole[:, self.unknown.ravel()]

    def describe(self, block: int, component: int) -> str:
        """What a message calls one unknown."""
        if self.label is not None:
            return self.label(block, self.components[component])
        whole = self.describe_block(block)
        return whole if self.size == 1 else f"{self.components[component]} of {whole}"

    def describe_block(self, block: int) -> str:
        """What a message calls one block."""
        return f"the {self.name}" if len(self) == 1 else f"{self.name} {block}"


class _Placed(NamedTuple):
    blocks: Blocks
    in_x: slice
    in_dx: slice


class Parameters:
    """All unknowns of a model: kind by kind, and within a kind block by block.

    Attributes
    ----------
    size : the number of unknowns, which is the length of dx
    stored : the length of x
    visible : the length of the head of x that is not auxiliary
    additive : whether every step is simply added, so that x and dx have one layout
    """

    def __init__(self, *kinds: Blocks) -> None:
        self.kinds = kinds
        self.size = 0
        self.stored = 0
        self.visible = 0
        self.additive = all(blocks.retraction is None for blocks in kinds)
        self._placed: dict[str, _Placed] = {}
        for blocks in kinds:
            self._append(blocks)

    def _append(self, blocks: Blocks) -> None:
        if blocks.name in self._placed:
            raise ValueError(f"two kinds of block are called {blocks.name!r}")
        if not blocks.auxiliary and self.visible < self.stored:
            raise ValueError(f"{blocks.name!r} must come before the auxiliary blocks")
        in_x = slice(self.stored, self.stored + blocks.stored_count)
        in_dx = slice(self.size, self.size + blocks.unknown_count)
        self._placed[blocks.name] = _Placed(blocks, in_x, in_dx)
        self.stored = in_x.stop
        self.size = in_dx.stop
        if not blocks.auxiliary:
            self.visible = self.stored

    def __getitem__(self, name: str) -> Blocks:
        return self._placed[name].blocks

    def start(self) -> Floats:
        """The x of the values that the blocks were declared with."""
        return np.concatenate([blocks.flattened(blocks.values) for blocks in self.kinds])

    def values(self, x: Floats, name: str) -> Floats:
        """(count, stored) the values of one kind at x, the held ones included."""
        blocks, in_x, _ = self._placed[name]
        return blocks.unflattened(x[in_x])

    def span(self, name: str) -> slice:
        """The entries of dx, and so the columns of a Jacobian, that one kind has."""
        return self._placed[name].in_dx

    def columns(self, name: str) -> Indices:
        """(count, size) the column of each component of one kind, or `HELD`."""
        blocks, _, in_dx = self._placed[name]
        columns = np.full((len(blocks), blocks.size), HELD, np.int32)
        columns[blocks.unknown] = np.arange(in_dx.start, in_dx.stop)
        return columns

    def retract(self, x: Floats, dx: Floats) -> Floats:
        """x after the step dx."""
        if self.additive:
            return x + dx
        parts = [blocks.retract(x[in_x], dx[in_dx]) for blocks, in_x, in_dx in self._each()]
        return np.concatenate(parts)

    def jacobian(self, x: Floats) -> Sparse:
        """(stored, size) the derivative of `retract` by dx, at dx = 0."""
        parts = [blocks.jacobian(x[in_x]) for blocks, in_x, _ in self._each()]
        return scipy.sparse.csr_array(scipy.sparse.block_diag(parts))

    def visible_jacobian(self, x: Floats) -> Sparse | None:
        """The rows of that for what is not auxiliary; None if they are the identity."""
        if self.additive and self.visible == self.stored:
            return None
        return self.jacobian(x)[: self.visible]

    def local(self, x: Floats) -> Floats:
        """x in the layout of dx. A block on a manifold is at the origin of its own step, so 0."""
        if self.additive:
            return x
        local = np.zeros(self.size)
        for blocks, in_x, in_dx in self._each():
            if blocks.retraction is None:
                local[in_dx] = x[in_x]
        return local

    @functools.cached_property
    def owners(self) -> Indices | None:
        """The owner of each unknown, or None if no block names one.

        A block that names none is its own owner, with a number after those that are named.
        """
        named = [blocks.owners for blocks in self.kinds if blocks.owners is not None]
        if not named:
            return None
        unused = 1 + max(int(owners.max(initial=-1)) for owners in named)
        parts = []
        for blocks in self.kinds:
            owners = blocks.owners
            if owners is None:
                owners = np.arange(unused, unused + len(blocks))
                unused += len(blocks)
            parts.append(owners.repeat(blocks.unknown.sum(axis=1)))
        return np.concatenate(parts, dtype=np.int64)

    def places(self, unknowns: Iterable[int]) -> list[int]:
        """The entries of x that these entries of dx move. On a manifold that is the whole block."""
        if self.additive:
            return list(unknowns)
        places = set[int]()
        for unknown in unknowns:
            kind, block, _ = self._located(unknown)
            if kind.blocks.retraction is None:
                places.add(kind.in_x.start + unknown - kind.in_dx.start)
            else:
                start = kind.in_x.start + block * kind.blocks.stored
                places.update(range(start, start + kind.blocks.stored))
        return sorted(places)

    def describe(self, unknown: int) -> str:
        """What a message calls this entry of dx."""
        kind, block, component = self._located(unknown)
        return kind.blocks.describe(block, component)

    def describe_place(self, place: int) -> str:
        """What a message calls this entry of x. On a manifold that is the whole block."""
        blocks, in_x, in_dx = next(kind for kind in self._each() if place < kind.in_x.stop)
        if blocks.retraction is None:
            return self.describe(in_dx.start + place - in_x.start)
        return blocks.describe_block((place - in_x.start) // blocks.stored)

    def listed(self, unknowns: Indices) -> str:
        """The same for several, of which the first few are named and the rest counted."""
        names = [self.describe(unknown) for unknown in unknowns[:_NAMED].tolist()]
        return listing(names + [""] * (len(unknowns) - len(names)), _NAMED)

    def _located(self, unknown: int) -> tuple[_Placed, int, int]:
        """The kind, the block and the component of an entry of dx."""
        kind = next(kind for kind in self._each() if unknown < kind.in_dx.stop)
        entry = unknown - kind.in_dx.start
        if kind.blocks.free is not None:
            entry = int(np.flatnonzero(kind.blocks.free)[entry])
        block, component = divmod(int(entry), kind.blocks.size)
        return kind, block, component

    def _each(self) -> Iterable[_Placed]:
        return self._placed.values()


def vector_blocks(x: Floats) -> Blocks:
    """Unknowns of which nothing is known but their places: x[0], x[1] and so on."""
    return Blocks("x", x.reshape(-1, 1), label=_indexed)


def plain_vector(size: int) -> Parameters:
    """So many unknowns of that kind, which start at zero."""
    return Parameters(vector_blocks(np.zeros(size)))


def _indexed(block: int, component: str) -> str:
    return f"x[{block}]"
