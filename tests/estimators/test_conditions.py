import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cofactor as cf
from benchmarks.measure import peak_memory
from tests.helpers import close, draw, levelling_grid, random_covariance, rao_mitra


@pytest.mark.parametrize("seed", range(12))
def test_both_ways_equal_the_parametric_solution(seed, form):
    rng = np.random.default_rng(seed)
    n, rank = 11, rng.integers(1, 6)
    A = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, 5))
    Q = random_covariance(rng, n, rng.integers(3, n + 1))
    l = A @ rng.normal(size=5) + draw(rng, Q)
    expected, B = rao_mitra(A, l, Q), scipy.linalg.null_space(A.T).T
    shift = rng.normal(size=n)
    conditions = cf.condition_adjustment(form(B), l + shift, B @ shift, cov=Q)
    complement = cf.complement_adjustment(form(A), l, cov=Q)
    for result in conditions, complement:
        assert result.dof == expected.dof
        close(result.residuals, expected.v, 1e-7)
        close(result.omega, expected.omega, 1e-7)
        close(result.residual_cofactor.toarray(), expected.Qv, 1e-7)
        close(result.redundancy.sum(), expected.dof, 1e-7)
    close(conditions.x, l + shift + expected.v, 1e-7)
    close(conditions.cofactor.toarray(), Q - expected.Qv, 1e-7)
    assert complement.defect == expected.defect
    close(complement.x, expected.x, 1e-7)
    close(complement.cofactor.toarray(), expected.Qx, 1e-7)


def test_the_quality_measures_are_the_parametric_ones(form, rng):
    A, l, sigma = rng.normal(size=(9, 4)), rng.normal(size=9), rng.uniform(0.5, 2, 9)
    expected, B = cf.gauss_markov(A, l, sigma=sigma), scipy.linalg.null_space(A.T).T
    complement = cf.complement_adjustment(A, l, sigma=sigma)
    conditions = cf.condition_adjustment(form(B), l, 0, sigma=sigma)
    for result in complement, conditions:
        close(result.outlier_test().statistics, expected.outlier_test().statistics)
        close(result.reliability().bias_to_noise, expected.reliability().bias_to_noise)
    close(complement.bias_effect([2], 1), expected.bias_effect([2], 1))
    close(conditions.bias_effect([2], 1), A @ expected.bias_effect([2], 1))
    close(-(sigma**2) * (conditions.multipliers @ B), conditions.residuals)


def test_redundant_conditions_must_agree(form):
    B = form([[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]])
    assert cf.condition_adjustment(B, [1.0, 2, 3, 4], [3.1, 7.2, 10.3]).dof == 2
    with pytest.raises(cf.InconsistentError, match="condition 0, condition 1 and condition 2"):
        cf.condition_adjustment(B, [1.0, 2, 3, 4], [3.1, 7.2, 10.4])
    with pytest.raises(cf.InconsistentError, match="condition 0"):
        cf.condition_adjustment(B[:2], [1.0, 2, 3, 4], [3.1, 7.2], sigma=[0, 0, 1, 1])


def test_the_loops_of_a_large_levelling_network_stay_sparse(backend, rng):
    side = 80
    step = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    eye = scipy.sparse.eye_array(side - 1)
    parts = [scipy.sparse.kron(step, eye, "csr"), -scipy.sparse.kron(eye, step, "csr")]
    B, A = scipy.sparse.hstack(parts), levelling_grid(side)
    l = rng.normal(size=A.shape[0])
    expected = cf.gauss_markov(A, l)

    def adjust():
        result = cf.condition_adjustment(B, l, 0)
        close(result.residuals, expected.residuals)
        close(result.redundancy, expected.redundancy)
        close(result.std_apriori**2, 1 - expected.redundancy)

    assert peak_memory(adjust) < 8 * B.shape[0] ** 2 / 4


def test_shapes_that_do_not_match_are_named():
    with pytest.raises(cf.InputError, match=r"B has shape \(1, 2\), but l has 3"):
        cf.condition_adjustment([1, 1], [1.0, 2, 3], 0)
    with pytest.raises(cf.InputError, match="B has 1 rows, but c has 2"):
        cf.condition_adjustment([1, 1], [1.0, 2], [0, 0])
