"""The factor in blocks beside dense algebra, on matrices that no network would give."""

import itertools

import dask
import numpy as np
import pytest
import scipy.sparse

from cofactor.linalg.matrices import assemble, entries, identity, lower_triangle
from cofactor.linalg.sparse.blocking.dissection import _least_cover
from cofactor.linalg.sparse.blocking.factor import BlockedFactor
from cofactor.linalg.sparse.inverse import SparseInverse


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def saddle(rng, size, negative, multipliers):
    """[[P, Bᵀ], [B, −E]], whose last rows are independent constraints with a zero diagonal."""
    A = scipy.sparse.random_array((size, size), density=1.5 / size, random_state=rng).toarray()
    count = negative + multipliers
    B = scipy.sparse.random_array((count, size), density=2 / size, random_state=rng).toarray()
    B[np.arange(count), rng.permutation(size)[:count]] += 3
    E = np.diag(np.r_[np.ones(negative), np.zeros(multipliers)])
    N = np.block([[A.T @ A + np.eye(size), B.T], [B, -E]])
    i, j, ones = entries(identity(len(N)))
    return N, lower_triangle(assemble([entries(N), (i, j, 0 * ones)], N.shape))


@pytest.mark.parametrize("seed", range(8))
def test_solves_and_inverse_are_those_of_the_dense_matrix(seed, backend):
    rng = np.random.default_rng(seed)
    negative, multipliers = 6 * (seed & 1), 5 * (seed & 2)
    N, lower = saddle(rng, 70, negative, multipliers)
    blocks = rng.integers(-1, 5, 30) if seed & 4 else int(rng.integers(2, 12))
    groups = rng.integers(0, 50, 70)
    factor = BlockedFactor(lower, negative + multipliers, multipliers, groups, blocks=blocks)
    pivots = factor.factorise(lower.data)
    assert len(factor.parts) > 1
    assert np.log(pivots).sum() == pytest.approx(np.linalg.slogdet(N)[1])

    Z = np.linalg.inv(N)
    right = rng.normal(size=(len(N), 3))
    np.testing.assert_allclose(factor.solve(right), Z @ right, atol=1e-10)
    pairs = rng.integers(0, len(N), (300, 2))  # most are off the pattern
    blocks = SparseInverse(factor).block(pairs)
    np.testing.assert_allclose(blocks, Z[pairs[:, :, None], pairs[:, None]], atol=1e-10)


def test_a_wrong_pivot_in_any_part_fails_the_whole(rng):
    _, lower = saddle(rng, 70, 0, 0)
    factor = BlockedFactor(lower, blocks=4)
    good = lower.data.copy()
    for part in factor.parts:
        values = good.copy()
        values[lower.indptr[part.inner[-1]]] = -1.0
        assert factor.factorise(values) is None
    assert factor.factorise(good) is not None


def test_a_twin_leaves_the_factor_as_it_is(rng):
    N, lower = saddle(rng, 70, 0, 0)
    factor = BlockedFactor(lower, blocks=3)
    factor.factorise(lower.data)
    twin = factor.twin()
    twin.factorise(2 * lower.data)
    np.testing.assert_allclose(factor.solve(N), np.eye(70), atol=1e-10)
    np.testing.assert_allclose(twin.solve(N), np.eye(70) / 2, atol=1e-10)


def test_the_junctions_of_a_cut_are_the_fewest(rng):
    for _ in range(20):
        left, right = rng.integers(0, 5, 8), rng.integers(5, 10, 8)

        def covers(chosen, left=left, right=right):
            return (np.isin(left, chosen) | np.isin(right, chosen)).all()

        cover = _least_cover(left, right)
        assert covers(cover)
        assert not any(map(covers, itertools.combinations(range(10), len(cover) - 1)))
