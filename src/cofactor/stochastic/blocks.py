"""Checks and factors for a stack of dense covariance blocks, on which the other types build."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from cofactor.arrays import EPS, Floats, Indices
from cofactor.compiled.jit import kernel
from cofactor.errors import AccuracyWarning, InputError, warn
from cofactor.linalg.matrices import Entries
from cofactor.stochastic.rounded import may_be_printed, printed_errors, rounding_of

# These three thresholds apply to the correlation matrix, so that no unit enters.

# By how much two mirrored entries may differ, and a correlation may exceed 1. It is two units of
# the sixth digit, which passes a matrix that was printed, or computed in single precision.
ASYMMETRY_UP_TO = 2e-5

# An eigenvalue counts as zero up to this share of the largest. Rounding leaves a true zero at about
# 2e-16 times the order of the block, which stays below this for orders up to some thousands.
ZERO_UP_TO = 1e-12

# An eigenvalue may be negative by this share of the largest, and then counts as zero. It is wider
# than ZERO_UP_TO, since a singular matrix that the caller has computed carries the rounding of that
# computation too. Beyond it, the digits of the entries decide (`rounded.py`).
NEGATIVE_UP_TO = 1e-9

_ROUNDINGS = 4  # that an eigenvalue decomposition collects

# Roundings may cancel in an eigenvalue, but leave about their square. Far less shows exact entries.
_UNROUNDED_UP_TO = 1e-5

# With a smaller trace of its inverse, no eigenvalue is within the rounding of five digits.
_WEAK_FROM = 1e3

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
    repairs : (m, k, k) what to add to blocks whose rounding has made them no covariance, or None
    rounding : as for `Covariance._rounding`
    """

    whitener: Floats
    null_owners: Indices
    null_vectors: Floats
    repairs: Floats | None = None
    rounding: float = 0.0

    def repaired(self, blocks: Floats) -> Floats:
        """The blocks that these are the factors of."""
        return blocks if self.repairs is None else blocks + self.repairs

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
        traces = _invert_small(blocks, whitener)
    else:
        traces = np.array([_invert_large(*pair) for pair in zip(blocks, whitener, strict=True)])
    # The eigenvalues of the correlation matrix C lie between 1 / tr C⁻¹ and its order.
    regular = traces * size * ZERO_UP_TO < 1
    weak = np.flatnonzero(regular & (traces > _WEAK_FROM))
    if len(weak):
        for b in weak[may_be_printed(np.einsum("bii->bi", blocks)[weak])]:
            regular[b] = traces[b] * _printing_error(blocks[b]) < 1
    others = np.flatnonzero(~regular)
    if not len(others):
        return BlockFactors(whitener, others, np.empty((0, size)))

    factors = _factor_by_eigenvalues(blocks[others], lambda b, i, j: name(others[b], i, j))
    whitener[others] = factors.whitener
    repairs = None
    if factors.repairs is not None:
        repairs = np.zeros(blocks.shape)
        repairs[others] = factors.repairs
    owners = others[factors.null_owners]
    return BlockFactors(whitener, owners, factors.null_vectors, repairs, factors.rounding)


def _printing_error(block: Floats) -> float:
    """A bound on what printing has done to any eigenvalue of a regular block's correlations."""
    errors = printed_errors(block)
    units = block.diagonal() ** -0.5
    return 0.0 if errors is None else float((units * (errors @ units)).max())


def _factor_by_eigenvalues(blocks: Floats, name: EntryNamer) -> BlockFactors:
    """Check and factorise blocks that may be singular.

    With the standard deviations in S, and S⁻¹ Q S⁻¹ = U Λ Uᵀ, a row of Uᵀ S⁻¹ is a null vector if
    its eigenvalue is zero. Otherwise it is divided by the root of that, and is a row of T.
    """
    deviations = _deviations(blocks, name)
    values, vectors = np.linalg.eigh(_correlations(blocks, deviations, name))
    largest = np.maximum(values[:, -1:], 1.0)
    given = values.copy()
    rounding = 0.0
    for b in _rounding_suspects(blocks, values / largest):
        values[b], neglected = _unrounded(blocks[b], deviations[b], given[b], vectors[b], b, name)
        rounding = max(rounding, neglected)
    repairs = None
    if rounding or (values != given).any():
        roots = deviations[:, :, None] * vectors
        repairs = roots * (values - given)[:, None, :] @ roots.transpose(0, 2, 1)

    exact = deviations == 0
    null = values <= ZERO_UP_TO * largest
    # A null vector is off by EPS over the next eigenvalue, which acts like a rounded entry.
    gaps = np.where(null, np.inf, values / largest).min(axis=1)[null.any(axis=1)]
    rounding = max(rounding, (_ROUNDINGS * EPS / gaps.min(initial=np.inf)) ** 2)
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
        repairs,
        rounding,
    )


def _rounding_suspects(blocks: Floats, relative_values: Floats) -> list[int]:
    """The blocks with an eigenvalue that is negative, or is small and may come from printing."""
    suspect = relative_values[:, 0] < 1 / _WEAK_FROM
    variances = np.einsum("bii->bi", blocks)[suspect]
    suspect[suspect] = may_be_printed(np.where(variances > 0, variances, 1.0))
    return np.flatnonzero(suspect | (relative_values[:, 0] < -NEGATIVE_UP_TO)).tolist()


def _unrounded(
    block: Floats, deviations: Floats, values: Floats, vectors: Floats, b: int, name: EntryNamer
) -> tuple[Floats, float]:
    """The eigenvalues of block b as they were before rounding; and the rounding of any zeros.

    Small ones that stand apart from the rest are zeros. If they do not, the rank cannot be told.
    Then they are raised to their rounding, which claims no precision that the digits do not show.
    """
    is_negative = values[0] < -NEGATIVE_UP_TO * max(values[-1], 1.0)
    bounds, null = rounding_of(block, deviations, values, vectors, is_negative)
    i, j = sorted(np.argsort(-np.abs(vectors[:, 0]))[:2])  # the least eigenvector's largest two
    if is_negative and values[0] < -bounds[0]:
        raise InputError(
            f"the covariance is not positive semidefinite: the correlations around "
            f"{name(b, i, j)} have the eigenvalue {values[0]:.3g}"
        )
    if null.any() and (np.abs(values) <= _UNROUNDED_UP_TO * bounds**2)[null].all():
        return values, 0.0  # its entries are short, but were not rounded
    if null.any():
        return np.where(null, 0.0, values), float(bounds[null].max())
    if not is_negative:
        return values, 0.0
    warn(
        f"the covariance around {name(b, i, j)} has too few digits to tell its rank; its least "
        "variances are raised to their rounding",
        AccuracyWarning,
    )
    return np.maximum(values, bounds), 0.0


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


def _invert_large(block: Floats, whitener: Floats) -> float:
    """Do for one block what `_invert_small` does for a stack, through LAPACK."""
    deviations = np.sqrt(np.abs(block.diagonal()))
    if (np.abs(block - block.T) > ASYMMETRY_UP_TO * np.outer(deviations, deviations)).any():
        return np.inf
    L, failed = scipy.linalg.lapack.dpotrf((block + block.T) / 2, lower=True, overwrite_a=True)
    if failed:
        return np.inf
    whitener[:], _ = scipy.linalg.lapack.dtrtri(L, lower=True, overwrite_c=True)
    return float(np.linalg.norm(whitener * deviations) ** 2)


@kernel
def _invert_small(blocks: Floats, whitener: Floats) -> Floats:
    """Write T = L⁻¹ for each block Q = L Lᵀ, and return tr C⁻¹ for its correlations C.

    Both arrays are (m, k, k), and `whitener` is zero on entry. T grows a row at a time. With q the
    part of row i of Q that is left of the diagonal, and T the rows so far,

        row i of L is (lᵀ, d), with l = T q and d = √(Qᵢᵢ − lᵀ l),
        row i of T is (−lᵀ T, 1) / d.

    The trace is Σ Tᵢⱼ² Qⱼⱼ. It is NaN or infinite for a block that is not symmetric, or has a pivot
    that is not positive.
    """
    count, size, _ = blocks.shape
    traces = np.empty(count)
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
        traces[b] = inverse_trace if symmetric else np.inf
    return traces
