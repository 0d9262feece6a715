import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import cofactor as cf
from tests.helpers import close, levelling_grid, random_covariance, random_design


@pytest.mark.parametrize("count", [1, 5, 40])
def test_fixed_constraints_equal_the_bordered_normal_equations(count, form, rng):
    A, C = random_design(rng, 120, 60, 0.05), random_design(rng, count, 60, 0.03)
    l, c = rng.normal(size=120), rng.normal(size=count)
    inverse = np.linalg.inv(np.block([[A.T @ A, C.T], [C, np.zeros((count, count))]]))
    solution = inverse @ np.r_[A.T @ l, c]
    result = cf.gauss_markov(form(A), l, constraints=(scipy.sparse.csr_array(C), c))
    assert result.dof == 60 + count
    close(result.x, solution[:60])
    close(result.multipliers, solution[60:])
    close(result.cofactor.toarray(), inverse[:60, :60])
    close(result.redundancy, 1 - np.diag(A @ inverse[:60, :60] @ A.T))
    assert not result.constraint_residuals.any()


def test_a_multiplier_is_the_rate_at_which_omega_changes(form, rng):
    A, l = random_design(rng, 20, 5), rng.normal(size=20)
    for sigma in None, 0.3:
        below, at, above = (
            cf.gauss_markov(form(A), l, constraints=cf.Constraint(np.ones(5), 2 + h, sigma=sigma))
            for h in (-0.01, 0, 0.01)
        )
        close(at.multipliers, [-0.5 * (above.omega - below.omega) / 0.02])


def test_stochastic_constraints_equal_further_observations(form, rng):
    A, C, Q = random_design(rng, 20, 6), rng.normal(size=(3, 6)), random_covariance(rng, 3)
    l, c, P = rng.normal(size=20), rng.normal(size=3), np.linalg.inv(Q)
    result = cf.gauss_markov(form(A), l, constraints=cf.Constraint(C, c, cov=Q))
    Qx = np.linalg.inv(A.T @ A + C.T @ P @ C)
    x = Qx @ (A.T @ l + C.T @ P @ c)
    assert result.dof == 17
    close(result.x, x)
    close(result.cofactor.toarray(), Qx)
    close(result.constraint_residuals, C @ x - c)
    close(result.omega, np.sum((A @ x - l) ** 2) + (C @ x - c) @ P @ (C @ x - c))


def test_redundant_constraints_count_once(form, rng):
    A, l, C = random_design(rng, 20, 6), rng.normal(size=20), rng.normal(size=(2, 6))
    mix = np.array([[1, 0], [0, 1], [1e6, 0], [2, -3], [0, 0]])
    once = cf.gauss_markov(form(A), l, constraints=(C, [1, 2]))
    often = cf.gauss_markov(form(A), l, constraints=(mix @ C, mix @ [1, 2]))
    assert often.dof == once.dof == 16
    close(often.x, once.x)
    close(often.std, once.std)
    close(often.multipliers @ mix, once.multipliers)


def test_inconsistent_constraints_are_named(form):
    constraints = [([1, 0, 0], 1), ([0, 0, 1], 5), cf.Constraint([[0, 1, 0], [1, 1, 0]], [1, 2.5])]
    names = "constraint row 0, constraint row 2 and constraint row 3: the misclosure is 0.5"
    with pytest.raises(cf.InconsistentError, match=names):
        cf.gauss_markov(form(np.eye(3)), [1, 2, 3], constraints=constraints)
    with pytest.raises(cf.InconsistentError, match=r"l\[0\] and constraint row 0"):
        cf.gauss_markov(form(np.eye(3)), [2, 2, 3], sigma=[0, 1, 1], constraints=constraints[0])


def test_constraints_may_fix_the_datum_and_more(form, rng):
    A, l = levelling_grid(4).toarray(), rng.normal(size=24)
    result = cf.gauss_markov(form(A), l, constraints=(np.eye(16)[[0, 15]], [0, 0]))
    reduced = cf.gauss_markov(A[:, 1:15], l)
    assert (result.defect, result.dof) == (0, reduced.dof)
    close(result.x[1:15], reduced.x)
    close(result.std, np.r_[0, reduced.std, 0], 1e-12)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("radius", [0.01, 0.2, 0.5, 1.0])
def test_a_nonlinear_constraint_reaches_the_solution_of_its_secular_equation(
    radius, given, form, rng
):
    A, l = random_design(rng, 15, 4, 0.6), rng.normal(size=15)
    N, b = A.T @ A, A.T @ l
    lowest = np.linalg.eigvalsh(N)[0]
    shift = scipy.optimize.brentq(
        lambda m: np.linalg.norm(np.linalg.solve(N + m * np.eye(4), b)) - radius, 1e-9 - lowest, 1e6
    )
    sphere = cf.Constraint(lambda x: x @ x, radius**2, jac=(lambda x: 2 * x) if given else None)
    result = cf.gauss_markov(form(A), l, constraints=sphere)
    close(result.x, np.linalg.solve(N + shift * np.eye(4), b), 1e-6)
    close(result.multipliers, [shift / 2], 1e-6)
    close(result.cofactor @ result.x, np.zeros(4), 1e-6)
    assert result.dof == 12


def test_a_stochastic_nonlinear_constraint_is_a_further_observation(form, rng):
    A, l = random_design(rng, 15, 4, 0.6), rng.normal(size=15)
    result = cf.gauss_markov(form(A), l, constraints=cf.Constraint(lambda x: x @ x, 1, sigma=0.1))
    peer = scipy.optimize.least_squares(
        lambda x: np.r_[A @ x - l, (x @ x - 1) / 0.1],
        np.linalg.lstsq(A, l, rcond=None)[0],
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
    )
    close(result.x, peer.x, 1e-6)
    close(result.cofactor.toarray(), np.linalg.inv(peer.jac.T @ peer.jac), 1e-6)


def test_redundant_nonlinear_constraints_count_once(form):
    circle = [lambda x: x @ x - 1, lambda x: np.hypot(*x) - 1]
    result = cf.gauss_markov(form(np.eye(2)), [0.9, 1.2], constraints=circle)
    close(result.x, [0.6, 0.8])
    assert result.dof == 1


def test_inconsistent_nonlinear_constraints_are_named(form):
    circles = [lambda x: x @ x - 1, lambda x: x @ x - 4]
    with pytest.raises(cf.InconsistentError, match="constraint row 0 and constraint row 1"):
        cf.gauss_markov(form(np.eye(2)), [0.9, 1.2], constraints=circles)


def test_a_constraint_that_nothing_satisfies_gives_no_result(form):
    A, never = form(np.eye(2)), lambda x: x @ x + 1
    with pytest.raises(cf.CofactorError):
        cf.nonlinear_gauss_markov(
            lambda x: x, [1, 1], [0.9, 1.2], jac=lambda _: A, constraints=never, max_iterations=80
        )


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (([1, 2, 3], 0), r"constraints\[0\] has 3 columns"),
        ([([1, 2], 0), ([1, 2], [0, 1])], r"constraints\[1\] has 1 rows, but 2 values"),
        (cf.Constraint([1, 2], sigma=-1), r"in constraints\[0\], sigma is negative"),
        (np.eye(2), "must be a Constraint"),
        (lambda x: np.nan, "NaN"),
    ],
)
def test_malformed_constraints_are_named(constraints, message):
    with pytest.raises(cf.InputError, match=message):
        cf.gauss_markov(np.eye(2), [1, 2], constraints=constraints)
