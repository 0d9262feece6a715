"""Cuts the unknowns into regions, and the junctions between them into a tree.

The graph has a vertex for each group of unknowns, and an edge where N has an entry. The regions are
halved again and again, and the junctions of each halving are the fewest vertices that meet all
edges between the halves. This is nested dissection (George 1973), with the regions as its leaves.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from cofactor.arrays import Flags, Indices, Sparse
from cofactor.extras import optional
from cofactor.linalg.sparse.permutation import renumbered

# Times the root of the number of vertices. One with more neighbours, such as a scale that all
# distances share, would be a junction of any cut, and would only mislead the search for a good one.
_HUB_FROM = 10.0


class Part(NamedTuple):
    """The unknowns that one task eliminates, with the later ones that this changes.

    Attributes
    ----------
    unknowns : both kinds, in ascending order
    is_inner : which of them are eliminated here. The others are the part's boundary.
    parent : the place of the part that takes the boundary over, or −1
    children : the places of those whose boundaries this one takes over. A region has none.
    """

    unknowns: Indices
    is_inner: Flags
    parent: int
    children: list[int]

    @property
    def inner(self) -> Indices:
        return self.unknowns[self.is_inner]

    @property
    def boundary(self) -> Indices:
        return self.unknowns[~self.is_inner]


def dissect(lower: Sparse, groups: Indices, multipliers: int, blocks: int | Indices) -> list[Part]:
    """The parts, each after its children.

    Parameters
    ----------
    groups : for each unknown, a label that it shares with those that must stay together
    multipliers : how many of the last unknowns must not be eliminated before their neighbours
    blocks : the number of regions, or the region of each label. A label that has −1, or is past
        the end, goes with the nearest that has a region.
    """
    labels, vertex_of = np.unique(groups, return_inverse=True)
    graph = _graph(lower, vertex_of)
    is_hub = np.diff(graph.indptr) > _HUB_FROM * np.sqrt(len(labels))
    others = np.flatnonzero(~is_hub)
    local = graph[others][:, others] if is_hub.any() else graph
    if isinstance(blocks, int):
        regions = _partition(local, blocks)
    else:
        regions = _spread(local, np.append(blocks, -1)[np.minimum(labels[others], len(blocks))])

    tree = _Tree(local, regions)
    node_of = np.full(len(labels), len(tree.parents) - 1)  # hubs go to the root
    node_of[others] = tree.node_of
    for vertex in vertex_of[len(vertex_of) - multipliers :]:
        neighbours = graph.indices[graph.indptr[vertex] : graph.indptr[vertex + 1]]
        node_of[vertex] = node_of[neighbours].max(initial=node_of[vertex])
    return _parts(graph, node_of, tree.parents, vertex_of)


def _graph(lower: Sparse, vertex_of: Indices) -> Sparse:
    """The symmetric adjacency matrix of the vertices, in CSR form."""
    merged = renumbered(lower, vertex_of)
    merged.data = np.ones(merged.nnz, bool)
    below = scipy.sparse.tril(merged, -1, format="csr")
    return scipy.sparse.csr_array(below + below.T)


def _partition(graph: Sparse, count: int) -> Indices:
    """The region of each vertex, by METIS (Karypis and Kumar 1998). Some may stay empty."""
    size = graph.shape[0]
    if 2 * count > size:  # METIS would print complaints
        return np.arange(size) * count // max(size, 1)
    pymetis = optional("pymetis", "dask", "cutting a network into blocks")
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.part_graph(count, adjacency, recursive=True).vertex_part, np.int64)


def _spread(graph: Sparse, regions: Indices) -> Indices:
    """Give each vertex with −1 the region of the nearest that has one, or else the first."""
    given = np.flatnonzero(regions >= 0)
    if 0 < len(given) < len(regions):
        *_, nearest = csgraph.dijkstra(
            graph, indices=given, unweighted=True, min_only=True, return_predecessors=True
        )
        regions = regions[np.where(nearest >= 0, nearest, given[0])]
    return np.maximum(regions, 0)


class _Tree:
    """The halvings of the regions. Nodes are numbered after their children, so the root is last.

    Attributes
    ----------
    parents : for each node, or −1
    node_of : for each vertex, the node at which it is eliminated
    """

    def __init__(self, graph: Sparse, regions: Indices) -> None:
        labels, self._regions = np.unique(regions, return_inverse=True)
        self._count = max(len(labels), 1)
        self._is_junction = np.zeros(len(regions), bool)
        self._leaves = np.empty(self._count, np.int64)  # the node of each region
        self.parents: list[int] = []
        self.node_of = np.empty(len(regions), np.int64)

        edges = np.vstack(scipy.sparse.tril(graph).nonzero())
        a, b = self._regions[edges]
        self._add(np.arange(self._count), edges[:, a != b])
        is_inner = ~self._is_junction
        self.node_of[is_inner] = self._leaves[self._regions[is_inner]]

    def _add(self, members: Indices, edges: Indices) -> int:
        """Add the subtree of these regions, between which are `edges` (2, m). Return its root."""
        if len(members) == 1:
            self._leaves[members] = len(self.parents)
            self.parents.append(-1)
            return len(self.parents) - 1
        in_second = self._second_half(members, edges)
        a_in_second, b_in_second = in_second[self._regions[edges]]
        crossing = np.where(a_in_second, edges[::-1], edges)[:, a_in_second != b_in_second]
        junctions = _least_cover(*crossing)
        self._is_junction[junctions] = True

        is_open = ~self._is_junction[edges].any(axis=0)
        first = self._add(members[~in_second[members]], edges[:, is_open & ~a_in_second])
        second = self._add(members[in_second[members]], edges[:, is_open & a_in_second])
        node = len(self.parents)
        self.parents.append(-1)
        self.parents[first] = self.parents[second] = node
        self.node_of[junctions] = node
        return node

    def _second_half(self, members: Indices, edges: Indices) -> Flags:
        """For all regions, whether each is in the second half of the `members`.

        They are sorted along the Fiedler vector of their Laplacian, which keeps neighbours close.
        """
        a, b = np.searchsorted(members, self._regions[edges])
        shared = np.zeros((len(members),) * 2)
        np.add.at(shared, (a, b), 1.0)
        _, vectors = np.linalg.eigh(csgraph.laplacian(shared + shared.T))
        in_second = np.zeros(self._count, bool)
        in_second[members[np.argsort(vectors[:, 1], kind="stable")[len(members) // 2 :]]] = True
        return in_second


def _least_cover(left: Indices, right: Indices) -> Indices:
    """The fewest vertices that meet all edges from `left` to `right`, by König's theorem.

    Paths start at the left vertices that a largest matching leaves single. They go right along any
    edge, and back along matched ones. The cover is what they miss on the left, and reach on the
    right.
    """
    if not len(left):
        return left
    lefts, i = np.unique(left, return_inverse=True)
    rights, j = np.unique(right, return_inverse=True)
    edges = scipy.sparse.csr_array((np.ones(len(i)), (i.astype(np.int32), j.astype(np.int32))))
    partners = csgraph.maximum_bipartite_matching(edges)  # of each right vertex, or −1
    reached_left = np.ones(len(lefts), bool)
    reached_left[partners[partners >= 0]] = False
    reached_right = np.zeros(len(rights), bool)
    newest = np.flatnonzero(reached_left)
    while len(newest):
        ends = np.unique(edges[newest].indices)
        ends = ends[~reached_right[ends]]
        reached_right[ends] = True
        newest = partners[ends]
        reached_left[newest] = True
    return np.concatenate([lefts[~reached_left], rights[reached_right]])


def _parts(graph: Sparse, node_of: Indices, parents: list[int], vertex_of: Indices) -> list[Part]:
    """Find each node's boundary. One that eliminates nothing leaves its children to its parent."""
    vertices_at = _members(node_of, len(parents))
    unknowns_of = _members(vertex_of, len(node_of))
    waiting: list[list[int]] = [[] for _ in range(len(parents) + 1)]  # the last is for the roots
    boundaries: list[Indices] = []  # of the parts, as vertices
    parts: list[Part] = []
    for node, parent in enumerate(parents):
        inner = vertices_at[[node]].indices
        children = waiting[node]
        if not len(inner):
            waiting[parent] += children
            continue
        near = np.concatenate([graph[inner].indices, *(boundaries[k] for k in children)])
        boundary = np.unique(near[node_of[near] > node])
        unknowns = np.sort(unknowns_of[np.append(inner, boundary)].indices)
        for k in children:
            parts[k] = parts[k]._replace(parent=len(parts))
        waiting[parent].append(len(parts))
        boundaries.append(boundary)
        parts.append(Part(unknowns, node_of[vertex_of[unknowns]] == node, -1, children))
    return parts


def _members(labels: Indices, count: int) -> Sparse:
    """A CSR matrix whose row k has the places of the label k as its columns."""
    size = len(labels)
    return scipy.sparse.csr_array((np.ones(size, bool), (labels, np.arange(size))), (count, size))
