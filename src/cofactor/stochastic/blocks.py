"""Checks and factors for a stack of dense covariance blocks, on which the other types build."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.jit import kernel
from cofactor.errors import InputError
from cofactor.linalg.matrices import Entries

# All three are measured on the correlation matrix, so no unit enters.
ASYMMETRY_UP_TO = 1e-6  # passes a matrix that was computed in single precision
ZERO_UP_TO = 1e-12  # an eigenvalue, relative to the largest
NEGATIVE_UP_TO = 1e-9

_KERNEL_UP_TO = 48  # the order past which LAPACK is faster

Namer = Callable[[int, int, int], str]  # names entry (i, j) of a block


class BlockFactors(NamedTuple):
    """For each block Q, `whitener` T with Tᵀ T its weight matrix; and its null vectors.

    Row i of `null_vectors` belongs to block `null_owners[i]`.
    """

    whitener: Floats
    null_owners: Indices
    null_vectors: Floats

    def weights(self) -> Floats:
        return self.whitener.transpose(0, 2, 1) @ self.whitener

    def null_entries(self, members: Indices, top: int = 0) -> Entries:
        """The null vectors as rows from `top` on, where block b holds observations `members[b]`."""
        columns = members[self.null_owners]
        rows = np.broadcast_to(np.arange(top, top + len(columns))[:, None], columns.shape)
        used = self.null_vectors != 0
        return rows[used], columns[used], self.null_vectors[used]


def factor_blocks(blocks: Floats, name: Namer) -> BlockFactors:
    """Check a stack (m, k, k) of finite blocks, and factorise them.

    Cholesky's method serves the regular ones. The others go to an eigenvalue decomposition, which
    also finds what is wrong with a block that is no covariance.
    """
    size = blocks.shape[1]
    whitener = np.zeros(blocks.shape)
    if size <= _KERNEL_UP_TO:
        regular = _invert_small(blocks, whitener)
    else:
        regular = np.array([_invert_large(*pair) for pair in zip(blocks, whitener, strict=True)])
    doubtful = np.flatnonzero(~regular)
    if not len(doubtful):
        return BlockFactors(whitener, doubtful, np.empty((0, size)))
    correlation, deviations = _correlations(
        blocks[doubtful], lambda b, i, j: name(doubtful[b], i, j)
    )
    values, vectors = np.linalg.eigh(correlation)
    exact = deviations == 0
    largest = np.maximum(values[:, -1:], 1.0)
    if (negative := values[:, 0] < -NEGATIVE_UP_TO * largest[:, 0]).any():
        b = int(np.argmax(negative))
        i, j = sorted(np.argsort(-np.abs(vectors[b, :, 0]))[:2])
        raise InputError(
            f"the covariance is not positive semidefinite: the correlations around "
            f"{name(doubtful[b], i, j)} have the eigenvalue {values[b, 0]:.3g}"
        )
    null = values <= ZERO_UP_TO * largest
    rows = vectors.transpose(0, 2, 1) / np.where(exact, np.inf, deviations)[:, None, :]
    whitener[doubtful] = rows / np.sqrt(np.where(null, np.inf, values))[:, :, None]
    # A zero variance counted as 1 above, to keep it apart; its null vector is a unit vector.
    owners = np.concatenate([np.nonzero(exact)[0], np.nonzero(null)[0]])
    units = np.zeros((exact.sum(), size))
    units[np.arange(len(units)), np.nonzero(exact)[1]] = 1.0
    return BlockFactors(whitener, doubtful[owners], np.vstack([units, rows[null]]))


def _correlations(blocks: Floats, name: Namer) -> tuple[Floats, Floats]:
    """The correlation matrices, with a diagonal 1 for a zero variance; and the deviations."""
    variances = np.einsum("bii->bi", blocks)
    if (variances < 0).any():
        b, i = np.argwhere(variances < 0)[0]
        raise InputError(f"the variance {name(b, i, i)} is negative")
    deviations = np.sqrt(variances)
    bound = deviations[:, :, None] * deviations[:, None, :]
    mirror = blocks.transpose(0, 2, 1)
    if (wrong := np.abs(blocks - mirror) > ASYMMETRY_UP_TO * bound).any():
        b, i, j = np.argwhere(wrong)[0]
        raise InputError(f"{name(b, i, j)} and {name(b, j, i)} differ; a covariance is symmetric")
    if (wrong := np.abs(blocks) > (1 + ASYMMETRY_UP_TO) * bound).any():
        raise InputError(
            f"the covariance is not positive semidefinite: {name(*np.argwhere(wrong)[0])} "
            "is larger than its two variances allow"
        )
    correlation = (blocks + mirror) / np.where(bound > 0, 2 * bound, 1.0)
    np.einsum("bii->bi", correlation)[:] = 1.0
    return correlation, deviations


def _invert_large(block: Floats, whitener: Floats) -> bool:
    deviations = np.sqrt(np.abs(block.diagonal()))
    if (np.abs(block - block.T) > ASYMMETRY_UP_TO * np.outer(deviations, deviations)).any():
        return False
    root, failed = scipy.linalg.lapack.dpotrf((block + block.T) / 2, lower=True, overwrite_a=True)
    if failed:
        return False
    whitener[:] = scipy.linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    return bool(np.linalg.norm(whitener * deviations) ** 2 * len(block) * ZERO_UP_TO < 1)


@kernel
def _invert_small(blocks: Floats, whitener: Floats) -> Flags:
    """Write the inverse of each Cholesky factor, and mark the blocks that are safely regular."""
    count, size, _ = blocks.shape
    regular = np.empty(count, np.bool_)
    row = np.empty(size)
    for b in range(count):
        symmetric, trace = True, 0.0  # the trace of the inverse correlation matrix
        for i in range(size):
            pivot = blocks[b, i, i]
            for j in range(i):
                gap = blocks[b, i, j] - blocks[b, j, i]
                symmetric &= gap * gap <= ASYMMETRY_UP_TO**2 * blocks[b, i, i] * blocks[b, j, j]
                total = 0.0
                for k in range(j + 1):
                    total += whitener[b, j, k] * 0.5 * (blocks[b, i, k] + blocks[b, k, i])
                row[j] = total
                pivot -= total * total
            inverse = 1.0 / np.sqrt(pivot)
            for j in range(i + 1):
                total = 1.0 if j == i else 0.0
                for k in range(j, i):
                    total -= row[k] * whitener[b, k, j]
                whitener[b, i, j] = total * inverse
                trace += (total * inverse) ** 2 * blocks[b, j, j]
        regular[b] = symmetric and trace * size * ZERO_UP_TO < 1
    return regular
