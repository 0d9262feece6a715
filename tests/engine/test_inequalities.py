import itertools
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import cofactor as cf
from cofactor.engine.linear import active_set
from tests.helpers import close, levelling_grid, random_covariance, random_design


@pytest.fixture(params=["blocks", "primal", "dual"])
def method(request, monkeypatch):
    """The search with the stages before this one skipped."""
    skipped = {"primal": ["_by_blocks"], "dual": ["_by_blocks", "_within_bounds"]}
    for stage in skipped.get(request.param, []):
        monkeypatch.setattr(active_set._Search, stage, lambda _, trial: trial)


def by_enumeration(A, l, G, lower, upper, C, c):
    """The least of the feasible solutions for all active sets, or None if there is none."""
    best, u = (np.inf, None), A.shape[1]
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=len(G))):
        rows, values = np.vstack([C, G[sides != 0]]), np.where(sides > 0, upper, lower)[sides != 0]
        if np.isfinite(values).all():
            K = np.block([[A.T @ A, rows.T], [rows, np.zeros((len(rows),) * 2)]])
            x = np.linalg.lstsq(K, np.r_[A.T @ l, c, values])[0][:u]
            if np.r_[lower - G @ x, G @ x - upper, np.abs(C @ x - c)].max() < 1e-9:
                best = min(best, (np.square(A @ x - l).sum(), x), key=lambda pair: pair[0])
    return best


@pytest.mark.parametrize("seed", range(6))
def test_bounds_equal_lsq_linear_with_conditional_statistics(form, method, seed):
    rng = np.random.default_rng(seed)
    A = random_design(rng, 40, 12, 0.4) + seed % 2
    l, Q = 3 * rng.normal(size=40), random_covariance(rng, 40) if seed > 3 else np.eye(40) / 4
    lower, upper = rng.choice([-np.inf, -0.3, 0], 12), rng.choice([np.inf, 0.2], 12)
    T = np.linalg.inv(np.linalg.cholesky(Q))
    theirs = scipy.optimize.lsq_linear(T @ A, T @ l, (lower, upper), "bvls", tol=1e-14)
    ours = cf.gauss_markov(form(A), l, cov=scipy.sparse.csr_array(Q), bounds=(lower, upper))
    close(ours.x, theirs.x)
    close(ours.omega, 2 * theirs.cost)
    assert ours.active_bounds.tolist() == theirs.active_mask.tolist()
    assert ((lower <= ours.x) & (ours.x <= upper)).all()

    free = ours.active_bounds == 0
    B = T @ A[:, free]
    close(ours.cofactor.block(free), np.linalg.inv(B.T @ B))
    close(ours.std[~free], np.zeros(12 - free.sum()))
    close(ours.multipliers, -((T @ A).T @ theirs.fun)[~free])
    assert ours.dof == 40 - free.sum()
    assert f"{12 - free.sum()} active" in ours.summary()


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("method", ["blocks", "dual"], indirect=True)
def test_inequalities_equal_a_search_of_all_active_sets(form, method, seed):
    """Small whole numbers make many rows dependent, degenerate or contradictory."""
    rng = np.random.default_rng(seed)
    A, l = rng.normal(size=(8, 3)), 4 * rng.normal(size=8)
    if seed % 4 == 3:
        A[:, 2] = A[:, 0] - A[:, 1]
    G = rng.integers(-1, 2, (5, 3)) * 1.0
    lower = rng.choice([-np.inf, -1, 0, 0, 1], 5)
    upper = np.maximum(lower, 0) + rng.choice([np.inf, np.inf, 0, 1], 5)
    C, c = rng.integers(1, 3, (seed % 2, 3)) * 1.0, np.ones(seed % 2)
    omega, x = by_enumeration(A, l, G, lower, upper, C, c)
    options = {"inequalities": (G, lower, upper), "constraints": (C, c)}
    if x is None:
        with pytest.raises(cf.InconsistentError, match=r"no solution keeps row \d of inequalities"):
            cf.gauss_markov(form(A), l, **options)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the model has a rank defect that active")
        ours = cf.gauss_markov(form(A), l, **options)
    close(ours.omega, omega, 1e-8)
    close(A @ ours.x, A @ x, 1e-7)
    close(G @ ours.x, np.clip(G @ ours.x, lower, upper))
    active = ours.active_inequalities != 0
    close((G @ ours.x)[active], np.where(ours.active_inequalities > 0, upper, lower)[active])
    assert ours.active_bounds is None


@pytest.mark.parametrize("seed", range(5))
def test_more_unknowns_than_observations_equal_nnls(form, method, seed):
    rng = np.random.default_rng(seed)
    A, l = rng.random((6, 15)), rng.normal(size=6)
    close(cf.gauss_markov(form(A), l, bounds=(0, None)).x, scipy.optimize.nnls(A, l)[0])


def test_an_ill_conditioned_deconvolution_takes_few_trials(rng, caplog):
    A = np.exp(-(np.subtract.outer(np.linspace(0, 1, 80), np.linspace(0, 1, 50)) ** 2) / 0.01)
    l = rng.normal(A @ (rng.random(50) > 0.8), 0.01)
    with caplog.at_level("DEBUG", "cofactor"):
        ours = cf.gauss_markov(A, l, bounds=(0, None))
    close(ours.x, scipy.optimize.nnls(A, l)[0], 1e-6)
    assert 0 < len(caplog.messages) < 3 * 50


def test_exact_data_on_their_bounds_do_not_cycle(rng, form, method):
    A, x = np.vander(np.linspace(0, 1, 30), 7), rng.choice([0.0, 0.0, 1.0], 7)
    close(cf.gauss_markov(form(A), A @ x, bounds=(0, 1)).x, x, 1e-8)


def test_a_monotone_series_equals_isotonic_regression(rng, backend):
    l = np.linspace(0, 5, 3000) + rng.normal(size=3000)
    G = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(2999, 3000))
    ours = cf.gauss_markov(scipy.sparse.eye_array(3000), l, inequalities=(G, 0, None))
    close(ours.x, scipy.optimize.isotonic_regression(l).x)


def test_a_bound_that_only_chooses_the_datum_is_warned_of(rng, form):
    A, l = levelling_grid(3), rng.normal(size=12)
    with pytest.warns(cf.CofactorWarning, match="only hide"):
        result = cf.gauss_markov(form(A), l, bounds=(0, None))
    close(result.omega, cf.gauss_markov(A, l).omega)
    assert result.x.min() == 0


@pytest.mark.parametrize("seed", range(6))
def test_nonlinear_models_equal_least_squares_and_stay_inside(seed):
    rng = np.random.default_rng(seed)
    t, seen = np.linspace(0, 4, 30), []
    lower, upper = np.array([0, 0.2, -1]), np.array([rng.uniform(1.5, 2.5), rng.uniform(0.8, 2), 1])
    l = 2 * np.exp(-1.3 * t) + 0.3 + rng.normal(0, 0.05, 30)

    def f(x):
        return x[0] * np.exp(-x[1] * t) + x[2]

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    theirs = scipy.optimize.least_squares(
        lambda x: f(x) - l, [1, 0.5, 0], bounds=(lower, upper), **tight
    )
    options = {"bounds": (lower, upper), "callback": lambda x, _: seen.append(x)}
    for ours in (
        cf.nonlinear_gauss_markov(f, [5, -3, 0], l, **options),
        cf.gauss_helmert(lambda l, x: f(x) - l, [5, -3, 0], l, **options),
    ):
        close(ours.x, theirs.x, 1e-6)
        close(ours.redundancy.sum(), 27 + np.count_nonzero(ours.active_bounds), 1e-6)
    assert ((lower <= seen) & (seen <= upper)).all()


def test_a_function_may_end_at_its_bound():
    t = np.linspace(1, 2, 10)
    result = cf.nonlinear_gauss_markov(
        lambda x: x[0] + (x[1] + np.sqrt(x[1]) ** 4) * t, [0, 1], -t, bounds=([None, 0], None)
    )
    close(result.x, [-1.5, 0], 1e-7)


@pytest.mark.parametrize("method", ["auto", "shen"])
def test_wtls_equals_a_general_minimiser(rng, method):
    A, sigma = rng.normal(size=(30, 3)), rng.uniform(0.05, 0.2, (30, 3))
    l = A @ [1, -1, 2] + rng.normal(0, 0.2, 30)

    def omega(x):
        return ((A @ x - l) ** 2 / (sigma**2 @ x**2 + 0.04)).sum()

    limit = scipy.optimize.LinearConstraint([1, 0, 1], ub=2.5)
    theirs = scipy.optimize.minimize(
        omega, np.ones(3), jac="3-point", bounds=[(-0.8, None)] * 3, constraints=limit, tol=1e-13
    )
    limits = {"bounds": (-0.8, None), "inequalities": limit}
    ours = cf.wtls(A, l, sigma_A=sigma, sigma_l=0.2, method=method, **limits)
    close(ours.x, theirs.x, 1e-6)
    assert (ours.active_bounds.tolist(), ours.active_inequalities.tolist()) == ([0, -1, 0], [1])
    close(ours.redundancy.sum(), 29)


def test_limits_go_with_robust_weights_and_nonlinear_constraints(rng):
    A = rng.normal(size=(60, 3))
    l = A @ [0.6, -0.2, 0.8] + rng.normal(0, 0.1, 60) + 20 * (np.arange(60) == 7)
    robust = cf.gauss_markov(A, l, bounds=(0, None), robust=True)
    assert (robust.active_bounds.tolist(), robust.outliers.tolist()) == ([0, -1, 0], [7])
    sphere = cf.Constraint(lambda x: x @ x, 1.0)
    ours = cf.gauss_markov(A[8:], l[8:], bounds=(0, None), constraints=sphere)
    close(ours.x, cf.gauss_markov(A[8:], l[8:], constraints=[sphere, ([0, 1, 0], 0)]).x, 1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (1, 0)}, r"x\[0\] has the lower limit 1"),
        ({"bounds": ([0, np.nan], 1)}, r"nan for x\[1\]"),
        ({"bounds": (np.inf, None)}, "is inf for"),
        ({"bounds": [(0, 1)] * 3}, "a pair"),
        ({"bounds": [(0, 1), (2, 3)]}, "a pair"),
        ({"bounds": ([0, 0, 0], 1)}, r"shape \(3,\)"),
        ({"inequalities": ([1, 1], 0)}, "a triple"),
        ({"inequalities": ([1, 1, 1], 0, 1)}, "3 columns"),
        ({"bounds": (0, 1), "inequalities": ([1, 1], 3, None)}, r"x\[0\], the bound on x\[1\] and"),
        ({"bounds": (0, 1), "constraints": ([1, 0], 2)}, "with what is exact"),
    ],
)
def test_bad_limits_are_named(options, words):
    with pytest.raises(cf.InputError, match=words):
        cf.gauss_markov(np.eye(2), [1, 2], **options)
