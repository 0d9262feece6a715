"""An error carries the unknowns or observations that it names, and where an iteration stopped."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import cofactor as cf
from cofactor.estimators import implicit_model, subspaces
from cofactor.estimators.eiv import rules
from tests.helpers import close


def raised(kind, function, *arguments, **options):
    """The error of a call, as another process would receive it."""
    with pytest.raises(kind) as caught:
        function(*arguments, **options)
    return pickle.loads(pickle.dumps(caught.value))


@pytest.fixture
def system(rng):
    A = rng.normal(size=(12, 3))
    return A, A @ [1.0, -2.0, 0.5] + rng.normal(0, 0.5, 12)


def circle(p, x):
    return np.hypot(p[:, 0] - x[0], p[:, 1] - x[1]) - x[2]


def ellipse(p, x):
    return (p[:, 0] / x[0]) ** 2 + (p[:, 1] / x[1]) ** 2 - 1


POINTS = np.array([[1, 7], [2, 6], [5, 8], [7, 7], [9, 5], [3, 7.0]])


def test_gauss_helmert_can_go_on_from_its_last_iterate():
    error = raised(
        cf.NotConvergedError, cf.gauss_helmert, circle, [5, 4, 3], POINTS, max_iterations=2
    )
    assert f"x[{error.unknowns[0]}] still moves" in str(error)
    assert not np.array_equal(error.last_iterate, [5, 4, 3])
    resumed = cf.gauss_helmert(circle, error.last_iterate, POINTS)
    close(resumed.x, cf.gauss_helmert(circle, [5, 4, 3], POINTS).x, 1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("adjust", "options"), [(cf.wtls, {"x0": [0, 0, 0]}), (cf.tls, {"method": "newton"})]
)
def test_total_least_squares_stops_at_an_x_of_the_callers(adjust, options, form, system):
    A, l = system
    error = raised(cf.NotConvergedError, adjust, form(A), l, max_iterations=1, **options)
    assert error.last_iterate.shape == (3,)
    assert set(error.unknowns) <= {0, 1, 2}
    assert "auxiliary" not in str(error)


def test_cadzow_stops_with_its_last_x():
    y = np.array([8.1, 3.9, 2.1, 0.9])
    given = y[:-1, None], y[1:], [[1, 2], [2, 3], [3, 4]]
    error = raised(cf.NotConvergedError, cf.cadzow, *given, max_iterations=1)
    close(error.last_iterate, cf.tls(*given[:2]).x)


def test_a_dependent_column_with_errors_is_carried(system):
    A, _ = system
    error = raised(cf.NotDeterminedError, cf.wtls, np.c_[A, np.zeros(12)], A @ [1, 2, 3])
    assert error.unknowns == (3,)
    assert "x[3] is not determined" in str(error)


def test_a_saddle_point_is_carried():
    error = raised(cf.NotDeterminedError, cf.wtls, [[1.0], [0.0]], [0.0, 2.0])
    close(error.last_iterate, [0.0])


def test_a_cofactor_formula_carries_the_dependent_columns(system):
    A, l = system
    A = np.c_[A, np.ones((12, 2))]
    error = raised(cf.NotDeterminedError, cf.tls, A, l, fixed_columns=[3, 4], cofactor="kupferer")
    assert error.unknowns == (3, 4)


def test_a_prediction_carries_the_open_part_of_its_trend():
    A = np.c_[np.arange(4.0), np.ones((4, 2))]
    fit = cf.collocation(A, [1.0, 1.4, 1.1, 0.7], np.eye(4))
    error = raised(cf.NotDeterminedError, fit.predict, [[1, 1, 1], [1, 1, 0]], np.zeros((2, 4)), 1)
    assert "A[1]" in str(error)
    assert error.unknowns == (1,)


def test_unbounded_unknowns_are_carried():
    error = raised(cf.NotDeterminedError, cf.interval_adjustment, np.eye(3), 0, [np.inf, 1, np.inf])
    assert error.unknowns == (0, 2)


@pytest.mark.parametrize("adjust", [cf.l1_adjustment, cf.minimax_adjustment])
def test_the_norms_carry_a_rank_defect_and_a_contradiction(adjust):
    A = np.array([[1, 0, 0], [0, 1, -1], [0, 2, -2.0]])
    assert raised(cf.NotDeterminedError, adjust, A, [1, 2, 3]).unknowns == (1, 2)
    A = np.array([[1, 1], [1, 0], [0, 1], [1, 0.0]])
    error = raised(cf.InconsistentError, adjust, A, [3, 1, 2, 5], sigma=[1, 0, 0, 0])
    assert error.observations == (1, 3)


def test_contradicting_interval_conditions_follow_the_observations():
    B = [[1, 1, 0], [0, 0, 1], [2, 2, 0]]
    error = raised(cf.InconsistentError, cf.interval_conditions, B, 0, 9, [1, 1, 3])
    assert error.observations == (3, 5)


def test_a_condition_keeps_its_number_when_others_are_dropped():
    B = [[1, 1, 0, 0], [2, 2, 0, 0], [0, 0, 1, 1]]
    error = raised(
        cf.InconsistentError,
        cf.condition_adjustment,
        B,
        [1.0, 2, 3, 4],
        [3.1, 6.2, 7.2],
        sigma=[1, 1, 0, 0],
    )
    assert "condition 2" in str(error)
    assert error.observations == (2,)


def test_exact_observations_and_constraints_are_carried():
    error = raised(
        cf.InconsistentError,
        cf.gauss_markov,
        np.eye(2),
        [1, 2],
        sigma=[1, 0],
        constraints=([0, 1], 3),
    )
    assert error.observations == (1, 2)


def test_observations_that_are_not_left_to_settle_give_the_same_minimum(rng, monkeypatch):
    angles = rng.uniform(0, 2 * np.pi, 30)
    points = np.c_[3 * np.cos(angles), 2 * np.sin(angles)] + rng.normal(0, 0.1, (30, 2))
    settled = cf.gauss_helmert(ellipse, [3, 2], points)
    monkeypatch.setattr(implicit_model, "_SETTLING_ROUNDS", 1)
    hurried = cf.gauss_helmert(ellipse, [3, 2], points)
    assert np.abs((hurried.x - settled.x) / settled.std).max() < 0.001


def test_gmres_that_falls_short_gives_the_same_minimum(system, monkeypatch):
    options = {"sigma_A": np.linspace(0.5, 1, 12)[:, None], "method": "fang"}
    exact = cf.wtls(*system, **options)
    monkeypatch.setattr(rules, "_GMRES_RESTART", 1)
    monkeypatch.setattr(rules, "_GMRES_CYCLES", 1)
    assert np.abs((cf.wtls(*system, **options).x - exact.x) / exact.std).max() < 0.001


def test_lanczos_that_falls_short_says_so(system, monkeypatch):
    def give_up(*arguments, **options):
        raise scipy.sparse.linalg.ArpackNoConvergence("no convergence", [], [])

    monkeypatch.setattr(scipy.sparse.linalg, "eigsh", give_up)
    monkeypatch.setattr(subspaces, "_SMALL_UP_TO", 0)
    with pytest.raises(cf.NotConvergedError, match="singular value"):
        _ = cf.Subspaces(scipy.sparse.csr_array(system[0])).condition
