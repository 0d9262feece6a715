"""Rank defects, singular covariances and exact observations."""

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from bench_data.networks import plane_network
from tests.helpers import (
    close,
    draw,
    levelling_grid,
    pinv,
    random_covariance,
    random_design,
    rao_mitra,
)


def random_model(seed):
    rng = np.random.default_rng(seed)
    size, count, u = int(rng.integers(1, 5)), int(rng.integers(1, 30)), int(rng.integers(1, 50))
    n = size * count
    rank = int(rng.integers(1, min(n, u) + 1))
    left, right = (np.linalg.qr(rng.normal(size=(k, rank)))[0] for k in (n, u))
    A = left * rng.uniform(0.5, 2, rank) @ right.T
    whole = rng.random(count) < rng.choice([0.0, 0.7, 0.95, 1.0])
    blocks = [random_covariance(rng, size, None if w else rng.integers(0, size)) for w in whole]
    Q = scipy.linalg.block_diag(*blocks)
    return A, A @ rng.normal(size=u) + draw(rng, Q), np.array(blocks), Q


@pytest.mark.parametrize("seed", range(60))
def test_random_ranks_agree_with_rao_and_mitra(seed, form):
    A, l, blocks, Q = random_model(seed)
    result, book = cf.gauss_markov(form(A), l, cov=blocks), rao_mitra(A, l, Q)
    assert (result.dof, result.defect) == (book.dof, book.defect)
    close(result.x, book.x, 1e-7)
    close(result.residuals, book.v, 1e-7)
    close(result.omega, book.omega, 1e-7)
    close(result.cofactor.toarray(), book.Qx, 1e-7)
    close(result.cofactor.diagonal(), book.Qx.diagonal(), 1e-7)
    close(result.residual_cofactor.toarray(), book.Qv, 1e-7)
    close(result.redundancy.sum(), book.dof, 1e-7)
    close(result.null_space @ result.null_space.T, np.eye(len(book.x)) - pinv(A) @ A, 1e-7)


def test_the_pseudoinverse_of_q_is_not_the_best_weight_matrix(form, rng):
    A, Q = rng.normal(size=(8, 3)), random_covariance(rng, 8, 6)
    naive = np.linalg.inv(A.T @ pinv(Q) @ A)
    best = cf.gauss_markov(form(A), np.zeros(8), cov=[Q]).cofactor.toarray()
    assert np.linalg.eigvalsh(naive - best).min() > -1e-12
    assert np.trace(best) < 0.8 * np.trace(naive)


def test_an_observation_with_sigma_zero_is_exact(form):
    A = [[1, 0], [1, 1], [1, 2], [1, 3]]
    result = cf.gauss_markov(form(A), [1.0, 2.2, 2.9, 4.1], sigma=[0, 1, 1, 1])
    close(result.x, [1, (1.2 + 2 * 1.9 + 3 * 3.1) / 14])
    close(result.std_apriori, [0, 14**-0.5], 1e-14)
    assert result.residuals[0] == 0
    close(result.redundancy, [0, 13 / 14, 10 / 14, 5 / 14])


@pytest.mark.parametrize("height", [0.0, 5e6])
def test_exact_observations_that_contradict_one_another_are_named(height, form):
    A = [[1, 0, 0], [-1, 1, 0], [0, -1, 1], [0, 1, 0], [0, 0, 1]]
    l, sigma = np.array([height, 1.0, 2.0, height + 1.0, height + 3.5]), [0, 0, 1, 0, 1]
    assert cf.gauss_markov(form(A), l, sigma=sigma).dof == 1
    l[3] += 0.001
    with pytest.raises(
        cf.InconsistentError, match=r"in l\[0\], l\[1\] and l\[3\]: .* 0\.00(1|0999)"
    ):
        cf.gauss_markov(form(A), l, sigma=sigma)


def test_observations_outside_the_range_of_a_singular_block_are_named(form):
    twins = np.array([np.eye(2), np.ones((2, 2))])
    assert cf.gauss_markov(form(np.ones((4, 1))), [1, 2, 3, 3], cov=twins).dof == 2
    with pytest.raises(cf.InconsistentError, match=r"l\[2\] and l\[3\]"):
        cf.gauss_markov(form(np.ones((4, 1))), [1, 2, 3, 3.01], cov=twins)


def test_one_wrong_loop_among_thousands_of_exact_rows_is_named(backend, rng):
    A = levelling_grid(40)
    truth = rng.normal(size=1600)
    l = A @ truth
    result = cf.gauss_markov(A, l, sigma=0.0)
    assert (result.dof, result.defect) == (0, 1)
    close(result.x, truth - truth.mean())
    l[777] += 0.01
    with pytest.raises(cf.InconsistentError, match=r"misclosure is 0\.01"):
        cf.gauss_markov(A, l, sigma=0.0)


def test_detached_parts_and_unobserved_unknowns_add_to_the_defect(form, rng):
    parts = [levelling_grid(k) for k in (2, 3, 9, 2, 5)]
    A = scipy.sparse.block_diag([*parts, np.zeros((1, 2))]).toarray()
    l = rng.normal(size=len(A))
    result = cf.gauss_markov(form(A), l)
    assert result.defect == 7
    close(result.x, pinv(A) @ l)
    close(result.cofactor.diagonal(), pinv(A.T @ A).diagonal())


@pytest.mark.parametrize("known", [0, 1, 3])
def test_a_large_free_network_finds_or_takes_its_null_space(known, backend):
    network = plane_network(2000, free=True)
    E = network.null_space
    result = cf.gauss_markov(
        network.A, network.l, sigma=network.sigma, null_space=E[:, :known] if known else None
    )
    assert result.defect == 3
    basis = np.linalg.qr(E)[0]
    close(result.null_space @ (result.null_space.T @ basis), basis, 1e-10)
    held = [0, 1, 5997]
    free = np.setdiff1d(np.arange(6000), held)
    fixed = cf.gauss_markov(network.A[:, free], network.l, sigma=network.sigma)
    moved = result.to_datum(cf.Datum.hold(held))
    close(moved.x[free], fixed.x)
    np.testing.assert_allclose(moved.std[free], fixed.std, rtol=1e-7)
    close(result.redundancy, fixed.redundancy)
    assert not moved.std[held].any()


def test_a_large_network_with_more_defects_than_are_guessed(backend, rng):
    A = scipy.sparse.block_diag([levelling_grid(80), *[levelling_grid(2)] * 25], format="csr")
    result = cf.gauss_markov(A, rng.normal(size=A.shape[0]))
    assert result.defect == 26
    close(result.x[6400:].reshape(25, 4).sum(axis=1), np.zeros(25))
    close(result.cofactor.diagonal()[6400:], np.full(100, 5 / 16))


def test_a_wrong_null_space_is_refused():
    with pytest.raises(cf.InputError, match=r"null_space\[:, 0\] is no null vector: row 1"):
        cf.gauss_markov(levelling_grid(2), np.zeros(4), null_space=[1, 1, 1, 2])


def test_two_free_epochs_combine_into_the_velocities_of_the_joint_adjustment(form, rng):
    network = plane_network(16, free=True)
    A, sigma, u, years = network.A.toarray(), network.sigma, 48, 2.5
    velocity = rng.normal(0, 0.01, u)
    observed = [network.l, A @ (network.truth + years * velocity) + rng.normal(0, sigma)]
    epochs = [cf.gauss_markov(form(A), l, sigma=sigma) for l in observed]
    motion = np.kron([[1, 0], [1, years]], np.eye(u))
    combined = cf.gauss_markov(
        form(motion), np.r_[epochs[0].x, epochs[1].x], cov=[e.cofactor.toarray() for e in epochs]
    )
    joint = cf.gauss_markov(
        form(np.kron(np.eye(2), A) @ motion), np.concatenate(observed), sigma=np.tile(sigma, 2)
    )
    assert joint.defect == 6
    close(combined.x / joint.std_apriori, joint.x / joint.std_apriori, 1e-7)
    scale = np.outer(joint.std_apriori, joint.std_apriori)
    close(combined.cofactor.toarray() / scale, joint.cofactor.toarray() / scale, 1e-7)
    close(combined.omega + sum(e.omega for e in epochs), joint.omega)


def test_three_free_epochs_leave_redundancy_and_repeat_their_datum(form, rng):
    A = levelling_grid(4).toarray()
    observed = [A @ (t * np.arange(16.0)) + rng.normal(size=24) for t in range(3)]
    epochs = [cf.gauss_markov(form(A), l) for l in observed]
    motion = np.kron(np.c_[np.ones(3), range(3)], np.eye(16))
    combined = cf.gauss_markov(
        form(motion), np.concatenate([e.x for e in epochs]), cov=[e.cofactor for e in epochs]
    )
    joint = cf.gauss_markov(form(np.kron(np.eye(3), A) @ motion), np.concatenate(observed))
    close(combined.x, joint.x)
    close(combined.cofactor.toarray(), joint.cofactor.toarray())
    close(combined.omega + sum(e.omega for e in epochs), joint.omega)
    assert combined.dof + sum(e.dof for e in epochs) == joint.dof


def test_fewer_observations_than_unknowns(form, rng):
    A, l = random_design(rng, 3, 7, 0.5), rng.normal(size=3)
    result = cf.gauss_markov(form(A), l)
    assert (result.dof, result.defect) == (0, 4)
    close(result.x, pinv(A) @ l)


def test_a_zero_matrix_determines_nothing(form):
    result = cf.gauss_markov(form(np.zeros((3, 2))), [1, 2, 2])
    assert (result.dof, result.defect, result.omega) == (3, 2, 9)
    close(result.x, [0, 0])
