import numpy as np
import pytest
import scipy.sparse

from cofactor.linalg.sparse.permutation import inverse_permutation, renumbered


def random_lower(rng, size):
    pattern = np.tril(rng.random((size, size)) < rng.random()) | np.eye(size, dtype=bool)
    return scipy.sparse.csc_array(pattern * rng.uniform(1, 2, pattern.shape))


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_a_permuted_triangle_has_each_entry_where_the_dense_one_has(size, rng):
    lower, order = random_lower(rng, size), rng.permutation(size)
    whole = lower.toarray() + np.tril(lower.toarray(), -1).T
    moved = renumbered(lower, inverse_permutation(order))
    assert moved.format == "csc"
    assert moved.has_canonical_format
    moved.data = lower.data[moved.data]
    assert np.array_equal(moved.toarray(), np.tril(whole[np.ix_(order, order)]))


@pytest.mark.parametrize("size", [3, 7, 40])
def test_merged_unknowns_are_joined_where_any_of_their_members_are(size, rng):
    lower, groups = random_lower(rng, size), rng.permutation(size) // 3
    member = np.eye(groups.max() + 1)[groups]
    merged = renumbered(lower, groups)
    assert merged.has_canonical_format
    merged.data[:] = 1
    joined = member.T @ (lower + lower.T).toarray() @ member > 0
    assert np.array_equal(merged.toarray(), np.tril(joined))
