"""Interval, L1 and minimax adjustment, against SciPy's `linprog` and against the truth."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import cofactor as cf
from tests.helpers import close, levelling_grid, random_design


def problem(seed, n=30, u=5):
    rng = np.random.default_rng(seed)
    A, x = random_design(rng, n, u, 0.3), rng.normal(size=u)
    below, above = rng.uniform(0.01, 0.1, (2, n))
    l = A @ x + rng.uniform(-above, below)
    return A, x, l - below, l + above


def by_linprog(A, lower, upper, f):
    rows, limits = np.r_[A, -A], np.r_[upper, -lower]
    given = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    return [s * scipy.optimize.linprog(s * f, *given, bounds=(None, None)).fun for s in (1, -1)]


@pytest.mark.parametrize("seed", range(12))
def test_bounds_are_tight_and_hold_the_truth(seed):
    A, x, lower, upper = problem(seed, *((30, 5) if seed % 3 else (200, 60)))
    lower[-4:-2], upper[-2:] = -np.inf, np.inf
    lower[0] = upper[0] = A[0] @ x
    result = cf.interval_adjustment(scipy.sparse.csr_array(A) if seed % 2 else A, lower, upper)
    assert ((result.lower <= x + 1e-9) & (x - 1e-9 <= result.upper)).all()
    close([result.lower[2], result.upper[2]], by_linprog(A, lower, upper, np.eye(len(x))[2]), 1e-7)
    f = np.cos(np.arange(len(x)))
    close(pickle.loads(pickle.dumps(result)).bounds(f), by_linprog(A, lower, upper, f), 1e-7)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_no_unit_or_origin_is_special(unit):
    t, l = np.arange(10.0), np.random.default_rng(0).uniform(-1, 1, 10) * 1e-3
    near = cf.interval_adjustment(np.c_[np.ones(10), t], l - 1e-3, l + 1e-3)
    far = cf.interval_adjustment(
        np.c_[np.ones(10), t + 5e6], unit * (l + 400 - 1e-3), unit * (l + 400 + 1e-3)
    )
    close(
        1e3 * np.array([far.lower[1], far.upper[1]]) / unit,
        1e3 * np.r_[near.lower[1], near.upper[1]],
        1e-6,
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_two_forms_agree(seed):
    A, _, lower, upper = problem(seed, 12, 4)
    conditions = cf.interval_conditions(scipy.linalg.null_space(A.T).T, lower, upper, 0)
    close(
        [conditions.lower, conditions.upper],
        cf.interval_adjustment(A, lower, upper).bounds(A),
        1e-8,
    )


def test_control_points_and_bounds_before_measuring():
    A, l = [[-1, 1, 0], [0, -1, 1]], np.array([1.0, 1.003])
    limits = [9.999, -np.inf, 11.999], [10.001, np.inf, 12.001]
    measured = cf.interval_adjustment(A, l - 0.002, l + 0.002, limits=limits)
    close([measured.lower[1], measured.upper[1]], [10.997, 11.0])
    room = np.array([0.001, np.inf, 0.001])
    planned = cf.interval_adjustment(A, -0.002, 0.002, limits=(-room, room))
    close(planned.half_width, [0.001, 0.003, 0.001])


def test_an_infeasible_midpoint_is_told():
    simplex = cf.interval_adjustment(np.r_[np.eye(3), [[1, 1, 1]]], 0, 1)
    assert not simplex.midpoint_feasible
    assert "breaks a tolerance" in simplex.summary()
    assert cf.interval_adjustment(np.eye(3), 0, 1).midpoint_feasible


@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize("seed", range(6))
def test_planted_blunders_are_named(seed, count):
    A, _, lower, upper = problem(seed, 40, 4)
    rows = np.sort(np.random.default_rng(seed).choice(40, count, replace=False))
    shifts = np.zeros(40)
    shifts[rows] = [3, -5, 100, 2][:count]
    with pytest.raises(cf.BlunderError, match=f"row {rows[0]}, which is too large by") as caught:
        cf.interval_adjustment(A, lower + shifts, upper + shifts)
    assert caught.value.observations.tolist() == rows.tolist()
    rest = shifts == 0
    allowed = by_linprog(A[rest], lower[rest], upper[rest], A[rows[0]])[1]
    close(caught.value.misses[0], lower[rows[0]] + 3 - allowed, 1e-7)


def test_many_blunders(rng):
    A, _, lower, upper = problem(0, 600, 3)
    shifts = (rng.random(600) < 0.2) * rng.uniform(1, 9, 600)
    with pytest.raises(cf.BlunderError) as caught:
        cf.interval_adjustment(A, lower + shifts, upper + shifts)
    assert caught.value.observations.tolist() == np.flatnonzero(shifts).tolist()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([[1, 0, 0], [0, 1, -1]], 0, 1), cf.NotDeterminedError, r"bound x\[1\] .* and x\[2\]"),
        ((levelling_grid(9), -1, 1), cf.NotDeterminedError, r"x\[0\] from below or above"),
        ((np.eye(2), 0, [1, np.inf]), cf.NotDeterminedError, r"bound x\[1\] from above$"),
        ((np.eye(2), [0, 2], 1), cf.InputError, r"lower\[1\] is above upper\[1\]"),
        ((np.eye(2), 0, [1, np.nan]), cf.InputError, r"upper\[1\] is nan"),
        ((np.eye(2), [0, 0, 0], 1), cf.InputError, "lower has shape"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        cf.interval_adjustment(*arguments)


@pytest.mark.parametrize("seed", range(5))
def test_norms_against_all_vertices(seed):
    rng = np.random.default_rng(seed)
    A, l, sigma = rng.normal(size=(8, 2)), rng.normal(size=8), rng.uniform(0.5, 2, 8)
    a, b = A / sigma[:, None], l / sigma
    pairs = map(list, itertools.combinations(range(8), 2))
    least = min(np.abs(a @ np.linalg.solve(a[k], b[k]) - b).sum() for k in pairs)
    assert cf.l1_adjustment(A, l, sigma=sigma).norm == pytest.approx(least)
    assert cf.l1_adjustment(A, 1e-9 * l, sigma=sigma).norm == pytest.approx(1e-9 * least)
    triples = map(list, itertools.combinations(range(8), 3))
    nulls = [(scipy.linalg.null_space(a[k].T)[:, 0], b[k]) for k in triples]
    worst = max(abs(y @ values) / np.abs(y).sum() for y, values in nulls)
    found = cf.minimax_adjustment(scipy.sparse.csr_array(A), l, sigma=sigma)
    assert found.norm == pytest.approx(worst)
    close(found.residuals, A @ found.x - l)


@pytest.mark.parametrize("adjust", [cf.l1_adjustment, cf.minimax_adjustment])
def test_norms_with_exact_rows_and_defects(adjust):
    A = [[-1, 1], [-1, 1], [-1, 1], [1, 0]]
    close(adjust(A, [1, 2, 3, 10], sigma=[1, 1, 1, 0]).x, [10, 12])
    with pytest.raises(cf.NotDeterminedError, match=r"x\[0\] and x\[1\]"):
        adjust(A[:3], [1, 2, 3])
    with pytest.raises(cf.InconsistentError):
        adjust(A, [1, 2, 3, 10], sigma=[0, 0, 1, 1])
