"""Each measure equals what a further adjustment, or a dense formula, gives."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import cofactor as cf
from tests.helpers import band, close, levelling_grid, pinv, rao_mitra


@pytest.fixture(params=["diagonal", "band"])
def model(request, rng):
    A = levelling_grid(6).toarray()
    Q = np.diag(rng.uniform(0.5, 2, 60)) if request.param == "diagonal" else band(60).toarray()
    return A, A @ rng.normal(size=36) + np.linalg.cholesky(Q) @ rng.normal(size=60), Q


def adjust(form, A, l, Q):
    return cf.gauss_markov(form(A), l, cov=scipy.sparse.csr_array(Q))


def without(rows, A, l, Q):
    kept = np.setdiff1d(np.arange(len(l)), rows)
    return rao_mitra(A[kept], l[kept], Q[np.ix_(kept, kept)])


def test_the_statistics_equal_those_of_leaving_observations_out(model, form):
    result, full = adjust(form, *model), rao_mitra(*model)
    w, tau, t = (result.outlier_test(statistic=s).statistics for s in ("w", "tau", "t"))
    for i in 0, 17, 59:
        rest = without([i], *model)
        close(w[i] ** 2, full.omega - rest.omega)
        close(tau[i] ** 2, (full.omega - rest.omega) / (full.omega / full.dof))
        close(t[i] ** 2, (full.omega - rest.omega) / (rest.omega / rest.dof))
    rest, verdict = without([3, 4, 40], *model), result.group_test([3, 4, 40])
    assert verdict.dof == (3, rest.dof)
    close(verdict.statistic, (full.omega - rest.omega) / 3 / (rest.omega / rest.dof))


def test_a_group_that_holds_a_point_alone_loses_a_degree_of_freedom(model, form):
    group = np.flatnonzero(model[0][:, 14])
    assert adjust(form, *model).group_test(group).dof[0] == len(group) - 1


def test_a_hypothesis_costs_what_its_constraint_does(model, form):
    A, l, Q = model
    result, H = adjust(form, *model), np.eye(36)[[0, 7]] - np.eye(36)[[35, 20]]
    bound = rao_mitra(np.vstack([A, H]), np.r_[l, 1, 2], np.pad(Q, (0, 2)))
    close(result.hypothesis_test(H, [1, 2], apriori=True).statistic, bound.omega - result.omega)
    assert result.hypothesis_test(H[[0, 0]], [1, 2]).p_value == 0
    with pytest.raises(cf.NotDeterminedError, match=r"datum.*H\[0\]"):
        result.hypothesis_test(np.eye(36)[0])


@pytest.mark.parametrize("statistic", ["w", "tau", "t"])
def test_snooping_equals_the_adjustment_without_the_blunders(statistic, model, form):
    A, l, Q = model
    l = l + np.eye(60)[[12, 43]].T @ [200, -25]
    found, rest = (
        adjust(form, A, l, Q).data_snooping(0.01, statistic=statistic),
        without([12, 43], A, l, Q),
    )
    assert found.outliers.tolist() == [12, 43]
    assert found.dof == rest.dof
    close(found.x, rest.x)
    close(found.omega, rest.omega)
    close(found.biases, rao_mitra(np.c_[np.eye(60)[:, [12, 43]], A], l, Q).x[:2])


def test_the_effect_of_a_bias_is_the_change_that_it_makes(model, form):
    A, l, Q = model
    result = adjust(form, *model)
    reliability = result.reliability()
    bias = reliability.detectable_bias[9]
    change = rao_mitra(A, l + bias * np.eye(60)[9], Q).x - result.x
    close(result.bias_effect([9], bias), change)
    close(reliability.bias_to_noise[9] ** 2, change @ pinv(rao_mitra(*model).Qx) @ change)
    close(reliability.noncentrality, scipy.stats.norm.ppf([0.9995, 0.8]).sum())


def test_an_uncontrolled_observation_has_no_statistic(form):
    result = cf.gauss_markov(form([[1, 0], [1, 0], [1, 0], [-1, 1]]), [1.0, 1.1, 0.8, 5.0])
    assert np.isnan(result.outlier_test().statistics).tolist() == [False] * 3 + [True]
    assert np.isinf(result.reliability().detectable_bias[3])
    with pytest.raises(cf.NotDeterminedError, match="controls"):
        result.group_test([3])


def test_ellipses_and_propagation_follow_the_dense_cofactors(model, form):
    result, full = adjust(form, *model), rao_mitra(*model)
    pairs = np.arange(36).reshape(2, 18).T
    ellipses = result.ellipsoid(pairs, None, apriori=True)
    for (i, j), axes, angle in zip(pairs, ellipses.semi_axes, ellipses.angle, strict=True):
        a, b, c = full.Qx[i, i], full.Qx[j, j], full.Qx[i, j]
        close(axes**2, (a + b) / 2 + np.array([1, -1]) * np.hypot((a - b) / 2, c))
        close(np.exp(2j * angle).real, np.cos(np.arctan2(2 * c, a - b)))
    product = result.propagate(lambda x: x[0] * x[1], indices=[2, 30])
    J = result.x[[30, 2]]
    # The numerical Jacobian may err by 2e-9, and a variance by twice that.
    close(product.std_apriori**2, [J @ full.Qx[np.ix_([2, 30], [2, 30])] @ J], 4e-9)
    close(result.propagate(form(model[0])).cofactor.toarray(), model[2] - full.Qv)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: r.global_test(5), cf.InputError, "alpha must lie between"),
        (lambda r: r.outlier_test(statistic="z"), cf.InputError, "statistic must be"),
        (lambda r: r.outlier_test(statistic="t"), cf.NotDeterminedError, "redundancy of 2"),
        (lambda r: r.reliability(0.5, 0.4), cf.InputError, "greater than alpha"),
        (lambda r: r.group_test([2]), cf.InputError, "only 2 entries"),
        (lambda r: r.propagate([1, 2]), cf.InputError, "2 columns"),
    ],
)
def test_a_faulty_request_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(cf.gauss_markov([[1], [1]], [1.0, 2.0]))


@pytest.mark.parametrize("seed", range(10))
def test_of_observations_that_no_test_can_tell_apart_snooping_blames_the_first(form, seed):
    """Four sections of equal weight close a levelling loop, and one has a blunder."""
    rng = np.random.default_rng(seed)
    A = (np.roll(np.eye(4), 1, axis=1) - np.eye(4))[:, 1:]
    l = A @ rng.uniform(0, 100, 3) + 0.5 * (np.arange(4) == seed % 4)
    result = cf.gauss_markov(form(A), l, sigma=rng.uniform(0.001, 0.01))
    assert result.data_snooping().outliers.tolist() == [0]
