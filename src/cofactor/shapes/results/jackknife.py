"""The empirical covariance of a fit, from the scatter between compact patches of its surface.

The errors of a real surface are correlated over long distances, so the formal covariance is too
small. Whole patches are nearly independent. Each has its own normal equations Nₖ and bₖ at the
solution. In unknowns for which N = I, leaving patch k out would move them by −(I − Nₖ)⁻¹ bₖ.

The jackknife sums the squares of those moves, and is too large with so few patches. Here the power
is −1/2 in place of −1 (Bell and McCaffrey 2002), which is unbiased for independent errors:

    C = Σ δₖ δₖᵀ,        δₖ = (I − Nₖ)^(−1/2) bₖ.
"""

import functools
from collections.abc import Callable

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.intrinsics import keep_loops_plain, read_only
from cofactor.compiled.jit import inline, kernel, routine
from cofactor.linalg.dense.packed import diagonalise
from cofactor.shapes.geometry.fields import unit_of
from cofactor.shapes.geometry.pose import Triple, local_point
from cofactor.shapes.kernels.factory import Kernels
from cofactor.shapes.kernels.frames import into_frame

# More patches give a steadier estimate, but each is then smaller than the reach of the correlation.
_LEVELS = 3
PATCHES = 2**_LEVELS
# Of I − Nₖ. What one patch alone determines has no scatter to show, and keeps its formal variance.
_LEAST_REDUNDANCY = 1e-3
_STEP = 1e-4  # of the frame's unit; far above the coordinates' rounding, and far below any radius


@functools.cache
def compile_feet(kernels: Kernels) -> Callable[[Floats, Floats, Floats], Floats]:
    """Make the kernel for the places that sort points into patches.

    The points themselves will not do. A border that cuts the surface at a slant would put the high
    errors on one side and the low ones on the other, and the patches would seem to disagree.
    """
    distances = kernels.passes.distances

    def feet(points: Floats, frame: Floats, pose: Floats) -> Floats:
        """The flat feet p − d ∇d of the perpendiculars, with ∇d from forward differences."""
        keep_loops_plain()
        count = len(points) // 3
        unit = unit_of(frame)
        d, d_moved = np.empty(count), np.empty(count)
        moved, result = points.copy(), np.empty(3 * count)
        distances(points, frame, pose, d)
        for k in range(3):
            for i in range(count):
                moved[3 * i + k] += _STEP * unit
            distances(read_only(moved), frame, pose, d_moved)
            for i in range(count):
                at = 3 * i + k
                moved[at] = points[at]
                result[at] = points[at] - unit * d[i] * (d_moved[i] - d[i]) / _STEP
        return read_only(result)

    return kernel(feet, variant=kernels.name)


@kernel
def patch_tree(points: Floats, frame: Floats, inliers: Flags) -> Floats:
    """(PATCHES, 2) for node k from 1 on: the axis of the frame that it splits, and where.

    Its children are 2 k and 2 k + 1. It splits its inliers at their mean, where they spread most.
    """
    keep_loops_plain()
    place = into_frame(frame)
    tree = np.zeros((PATCHES, 2))
    for level in range(_LEVELS):
        moments = np.zeros((PATCHES, 7))  # Σ p, Σ p² and the count
        for i in range(len(inliers)):
            if inliers[i]:
                p = local_point(place, points, i)
                node = _node_of(tree, p, level)
                for k in range(3):
                    moments[node, k] += p[k]
                    moments[node, 3 + k] += p[k] * p[k]
                moments[node, 6] += 1.0
        for node in range(2**level, 2 ** (level + 1)):
            widest = 0.0
            for k in range(3):
                mean = moments[node, k] / moments[node, 6]
                squares = moments[node, 3 + k] - mean * moments[node, k]
                if squares > widest:
                    widest, tree[node, 0], tree[node, 1] = squares, k, mean
    return tree


@inline
def _node_of(tree: Floats, p: Triple, level: int) -> int:
    """The node at this level of the tree that has the point p."""
    node = 1
    for _ in range(level):
        axis = tree[node, 0]
        coordinate = p[0] if axis == 0.0 else (p[1] if axis == 1.0 else p[2])
        node = 2 * node + (coordinate > tree[node, 1])
    return node


@kernel
def by_patch(points: Floats, frame: Floats, tree: Floats) -> tuple[Indices, Indices]:
    """The flat points' order by patch; and where each patch starts in it, and then the end."""
    keep_loops_plain()
    place = into_frame(frame)
    patches = np.empty(len(points) // 3, np.int64)
    starts = np.zeros(PATCHES + 2, np.int64)
    for i in range(len(patches)):
        patches[i] = _node_of(tree, local_point(place, points, i), _LEVELS) - PATCHES
        starts[patches[i] + 2] += 1
    for k in range(PATCHES):
        starts[k + 2] += starts[k + 1]
    order = np.empty(len(patches), np.int64)
    for i in range(len(patches)):
        order[starts[patches[i] + 1]] = i
        starts[patches[i] + 1] += 1
    return order, starts[:-1]


@kernel
def empirical_excess(sums: Floats, F: Floats, variance_factor: float, gain: float) -> Floats:
    """What the scatter between patches adds to the formal covariance, as F⁻¹ (C − σ₀² F Fᵀ) F⁻ᵀ.

    `sums` has a row of packed normal equations for each patch, and F Fᵀ is the cofactor matrix. So
    what priors contribute stays as it is. A robust estimate moves by `gain` times the δₖ.
    """
    keep_loops_plain()
    rank = F.shape[1]
    excess = np.zeros((rank, rank))
    for patch in range(len(sums)):
        N, b = _whitened(sums[patch], F)
        vectors = diagonalise(N)
        move = np.zeros(rank)
        for k in range(rank):
            leverage = N[k, k]
            if 1 - leverage > _LEAST_REDUNDANCY:
                along = 0.0
                for i in range(rank):
                    along += vectors[k, i] * b[i]
                for i in range(rank):
                    move[i] += gain * along / np.sqrt(1 - leverage) * vectors[k, i]
                    for j in range(rank):
                        excess[i, j] -= variance_factor * leverage * vectors[k, i] * vectors[k, j]
        for i in range(rank):
            for j in range(rank):
                excess[i, j] += move[i] * move[j]
    return excess


@routine
def _whitened(sums: Floats, F: Floats) -> tuple[Floats, Floats]:
    """Fᵀ N F and Fᵀ b of packed sums."""
    keep_loops_plain()
    unknowns, rank = F.shape
    NF = np.zeros((unknowns, rank))
    b = np.zeros(rank)
    at = 0
    for i in range(unknowns):
        for k in range(rank):
            for j in range(i, unknowns):
                NF[i, k] += sums[at + j - i] * F[j, k]
                if j > i:
                    NF[j, k] += sums[at + j - i] * F[i, k]
            b[k] += sums[at + unknowns - i] * F[i, k]
        at += unknowns + 1 - i
    N = np.zeros((rank, rank))
    for j in range(rank):
        for k in range(j + 1):
            for i in range(unknowns):
                N[j, k] += F[i, j] * NF[i, k]
            N[k, j] = N[j, k]
    return N, b
