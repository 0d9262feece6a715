"""Checks and factors for a stack of dense covariance blocks, on which the other types build."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.jit import kernel
from cofactor.errors import InputError
from cofactor.linalg.matrices import Entries

# These three thresholds apply to the correlation matrix, so that no unit enters.

# By how much two mirrored entries may differ, and a correlation may exceed 1. It is about eight
# roundings in single precision, which passes a matrix that was computed in that.
ASYMMETRY_UP_TO = 1e-6

# An eigenvalue counts as zero up to this share of the largest. Rounding leaves a true zero at about
# 2e-16 times the order of the block, which stays below this for orders up to some thousands.
ZERO_UP_TO = 1e-12

# An eigenvalue may be negative by this share of the largest, and then counts as zero. It is wider
# than ZERO_UP_TO, since a singular matrix that the caller has computed carries the rounding of that
# computation too. A wider one would let more truly indefinite matrices pass.
NEGATIVE_UP_TO = 1e-9

# The order up to which one compiled loop factorises all blocks. Past it, LAPACK's blocked code
# gains more than a call from Python for each block costs. The crossover is empirical.
_KERNEL_UP_TO = 48

EntryNamer = Callable[[int, int, int], str]  # what messages call entry (i, j) of block b


class BlockFactors(NamedTuple):
    """The factors of a stack of m covariance blocks of order k.

    Attributes
    ----------
    whitener : (m, k, k); for each block a T for which Tᵀ T is its weight matrix
    null_owners : (r,); the block to which each null vector belongs
    null_vectors : (r, k); the combinations of a block's observations that are exact
    """

    whitener: Floats
    null_owners: Indices
    null_vectors: Floats

    def weights(self) -> Floats:
        """The weight matrices (m, k, k)."""
        return self.whitener.transpose(0, 2, 1) @ self.whitener

    def null_entries(self, members: Indices, top: int = 0) -> Entries:
        """The null vectors as rows from `top` on, where block b holds observations `members[b]`."""
        columns = members[self.null_owners]
        rows = np.broadcast_to(np.arange(top, top + len(columns))[:, None], columns.shape)
        nonzero = self.null_vectors != 0
        return rows[nonzero], columns[nonzero], self.null_vectors[nonzero]


def gather_blocks(entries: Entries, count: int, size: int) -> Floats:
    """The stack (count, size, size) for the entries of a block-diagonal matrix."""
    rows, columns, values = entries
    blocks = np.zeros((count, size, size))
    blocks[rows // size, rows % size, columns % size] = values
    return blocks


def factor_blocks(blocks: Floats, name: EntryNamer) -> BlockFactors:
    """Check that a stack (m, k, k) of finite blocks holds covariances, and factorise them.

    Cholesky's method serves the regular ones. The others go to an eigenvalue decomposition, which
    also finds what is wrong with a block that is no covariance.
    """
    size = blocks.shape[1]
    whitener = np.zeros(blocks.shape)
    if size <= _KERNEL_UP_TO:
        regular = _invert_small(blocks, whitener)
    else:
        regular = np.array([_invert_large(*pair) for pair in zip(blocks, whitener, strict=True)])
    others = np.flatnonzero(~regular)
    if not len(others):
        return BlockFactors(whitener, others, np.empty((0, size)))
    factors = _factor_by_eigenvalues(blocks[others], lambda b, i, j: name(others[b], i, j))
    whitener[others] = factors.whitener
    return BlockFactors(whitener, others[factors.null_owners], factors.null_vectors)


def _factor_by_eigenvalues(blocks: Floats, name: EntryNamer) -> BlockFactors:
    """Check and factorise blocks that may be singular.

    With the standard deviations in S, and S⁻¹ Q S⁻¹ = U Λ Uᵀ, a row of Uᵀ S⁻¹ is a null vector if
    its eigenvalue is zero. Otherwise it is divided by the root of that, and is a row of T.
    """
    deviations = _deviations(blocks, name)
    values, vectors = np.linalg.eigh(_correlations(blocks, deviations, name))
    largest = np.maximum(values[:, -1:], 1.0)
    indefinite = values[:, 0] < -NEGATIVE_UP_TO * largest[:, 0]
    if indefinite.any():
        b = int(np.argmax(indefinite))
        i, j = sorted(np.argsort(-np.abs(vectors[b, :, 0]))[:2])  # its eigenvector's largest two
        raise InputError(
            f"the covariance is not positive semidefinite: the correlations around "
            f"{name(b, i, j)} have the eigenvalue {values[b, 0]:.3g}"
        )

    exact = deviations == 0
    null = values <= ZERO_UP_TO * largest
    rows = vectors.transpose(0, 2, 1) / np.where(exact, np.inf, deviations)[:, None, :]
    whitener = rows / np.sqrt(np.where(null, np.inf, values))[:, :, None]

    # An exact observation has a 1 among the correlations, so no eigenvalue shows it. Its null
    # vector is a unit vector.
    exact_owners, exact_places = np.nonzero(exact)
    unit_vectors = np.zeros((len(exact_owners), blocks.shape[1]))
    unit_vectors[np.arange(len(exact_owners)), exact_places] = 1.0
    null_owners, _ = np.nonzero(null)
    return BlockFactors(
        whitener,
        np.concatenate([exact_owners, null_owners]),
        np.vstack([unit_vectors, rows[null]]),
    )


def _deviations(blocks: Floats, name: EntryNamer) -> Floats:
    """The standard deviations (m, k)."""
    variances = np.einsum("bii->bi", blocks)
    if (variances < 0).any():
        b, i = np.argwhere(variances < 0)[0]
        raise InputError(f"the variance {name(b, i, i)} is negative")
    return np.sqrt(variances)


def _correlations(blocks: Floats, deviations: Floats, name: EntryNamer) -> Floats:
    """The correlation matrices, checked and made symmetric, with a 1 for a zero variance."""
    products = deviations[:, :, None] * deviations[:, None, :]
    transposed = blocks.transpose(0, 2, 1)
    asymmetric = np.abs(blocks - transposed) > ASYMMETRY_UP_TO * products
    if asymmetric.any():
        b, i, j = np.argwhere(asymmetric)[0]
        raise InputError(f"{name(b, i, j)} and {name(b, j, i)} differ; a covariance is symmetric")
    too_large = np.abs(blocks) > (1 + ASYMMETRY_UP_TO) * products
    if too_large.any():
        b, i, j = np.argwhere(too_large)[0]
        raise InputError(
            f"the covariance is not positive semidefinite: {name(b, i, j)} "
            "is larger than its two variances allow"
        )
    correlations = (blocks + transposed) / np.where(products > 0, 2 * products, 1.0)
    np.einsum("bii->bi", correlations)[:] = 1.0
    return correlations


def _invert_large(block: Floats, whitener: Floats) -> bool:
    """Do for one block what `_invert_small` does for a stack, through LAPACK."""
    deviations = np.sqrt(np.abs(block.diagonal()))
    if (np.abs(block - block.T) > ASYMMETRY_UP_TO * np.outer(deviations, deviations)).any():
        return False
    L, failed = scipy.linalg.lapack.dpotrf((block + block.T) / 2, lower=True, overwrite_a=True)
    if failed:
        return False
    whitener[:], _ = scipy.linalg.lapack.dtrtri(L, lower=True, overwrite_c=True)
    inverse_trace = np.linalg.norm(whitener * deviations) ** 2
    return bool(inverse_trace * len(block) * ZERO_UP_TO < 1)


@kernel
def _invert_small(blocks: Floats, whitener: Floats) -> Flags:
    """Write T = L⁻¹ for each block Q = L Lᵀ, and mark the blocks that are safely regular.

    Both arrays are (m, k, k), and `whitener` is zero on entry. T grows a row at a time. With q the
    part of row i of Q that is left of the diagonal, and T the rows so far,

        row i of L is (lᵀ, d), with l = T q and d = √(Qᵢᵢ − lᵀ l),
        row i of T is (−lᵀ T, 1) / d.

    The eigenvalues of the correlation matrix C lie between 1 / tr C⁻¹ and k. So none counts as zero
    if k · tr C⁻¹ · ZERO_UP_TO < 1, where tr C⁻¹ = Σ Tᵢⱼ² Qⱼⱼ. A pivot that is not positive makes
    that sum NaN or infinite, which fails the test.
    """
    count, size, _ = blocks.shape
    regular = np.empty(count, np.bool_)
    l = np.empty(size)
    for b in range(count):
        symmetric = True
        inverse_trace = 0.0
        for i in range(size):
            pivot = blocks[b, i, i]
            for j in range(i):
                gap = blocks[b, i, j] - blocks[b, j, i]
                symmetric &= gap * gap <= ASYMMETRY_UP_TO**2 * blocks[b, i, i] * blocks[b, j, j]
                total = 0.0
                for k in range(j + 1):
                    total += whitener[b, j, k] * 0.5 * (blocks[b, i, k] + blocks[b, k, i])
                l[j] = total
                pivot -= total * total
            reciprocal = 1.0 / np.sqrt(pivot)
            for j in range(i + 1):
                total = 1.0 if j == i else 0.0
                for k in range(j, i):
                    total -= l[k] * whitener[b, k, j]
                whitener[b, i, j] = total * reciprocal
                inverse_trace += (total * reciprocal) ** 2 * blocks[b, j, j]
        regular[b] = symmetric and inverse_trace * size * ZERO_UP_TO < 1
    return regular
