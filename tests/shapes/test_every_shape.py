"""What holds for each shape, against its implicit equations and the Gauss-Helmert model."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import cofactor as cf
from tests.helpers import close, complex_step, pinv, random_covariance
from tests.shapes.simulated import CASES, equations, fitter, named, noisy, sample

pytestmark = pytest.mark.parametrize("case", CASES, ids=named)


@pytest.mark.parametrize("errors", ["equal", "unequal", "covariances"])
def test_it_solves_the_gauss_helmert_model(case, errors, rng):
    n, k = 40, case[1]
    blocks = 1e-4 * np.array([random_covariance(rng, k) for _ in range(n)])
    sigma = 0.01 if errors == "equal" else rng.uniform(0.005, 0.02, n)
    if errors != "covariances":
        blocks = (np.ones(n) * sigma**2)[:, None, None] * np.eye(k)
    points = sample(case, rng, n).points
    points += np.einsum("nij,nj->ni", np.linalg.cholesky(blocks), rng.normal(size=(n, k)))
    fit = fitter(case)(points, **({"cov": blocks} if errors == "covariances" else {"sigma": sigma}))
    Q, v, y = scipy.linalg.block_diag(*blocks), fit.residuals.ravel(), fit.adjusted
    A = complex_step(lambda x: equations(case, y, x), fit.x)
    B = complex_step(lambda l: equations(case, l.reshape(n, k), fit.x), y.ravel())
    W = np.linalg.inv(B @ Q @ B.T)
    close(equations(case, y, fit.x), np.zeros((n, len(A) // n)), 1e-8)
    close(Q @ B.T @ W @ B @ v, v, 1e-8)  # the shortest way to the shape
    N = A.T @ W @ A
    gradient = A.T @ W @ B @ v
    assert gradient @ pinv(N) @ gradient < 1e-7
    assert fit.omega == pytest.approx(v @ np.linalg.solve(Q, v), rel=1e-7)
    assert fit.dof == len(A) - np.linalg.matrix_rank(A, 1e-8)
    close(W @ A @ fit.cofactor.toarray() @ A.T, W @ A @ pinv(N) @ A.T, 1e-6)
    R = Q @ B.T @ (W - W @ A @ pinv(N) @ A.T @ W) @ B
    close(fit.redundancy.ravel(), R.diagonal(), 1e-7)


def test_standard_deviations_match_monte_carlo(case, rng):
    truth, runs = sample(case, rng, 60).points, 1500
    points = (truth + rng.normal(0, 1e-4, (runs, *truth.shape))).reshape(-1, case[1])
    batch = cf.fit_batch(case[0], points, np.arange(runs).repeat(60), sigma=1e-4)
    # The sampling error is √(2 / (dof · runs)), at most 0.005.
    assert np.mean(batch.sigma0**2) == pytest.approx(1, abs=0.025)
    for name, values in vars(batch.shape).items():
        spread, told = values.std(axis=0), getattr(batch.shape_std_apriori, name).mean(axis=0)
        if name == "point" or (name, case[0]) == ("radius", "cone"):
            continue  # these follow the centroid, which the noise moves too
        # The sampling error is 1 / √(2 runs) = 0.018, and about a hundred values are tested.
        np.testing.assert_allclose(told, spread, rtol=0.08, err_msg=name)


def test_no_start_is_needed(case, rng):
    for _ in range(60):
        n, arc = rng.choice([40, 300]), rng.uniform(3, 6.28)
        truth, errors = sample(case, rng, n, arc), rng.normal(0, 0.002, n)
        fit = fitter(case)(truth.points + errors[:, None] * truth.outward)
        assert fit.omega <= errors @ errors
        for name, size in truth.sizes.items():
            # Hundreds of sizes are tested, and Student's t with 30 dof has longer tails.
            assert np.all(abs(getattr(fit.shape, name) - size) < 6 * getattr(fit.shape_std, name))


def test_distances_have_the_outward_sign(case, rng):
    truth, errors = sample(case, rng, 3000), rng.choice([-0.01, 0.01], 3000)
    fit = fitter(case)(truth.points + errors[:, None] * truth.outward)
    close(np.abs(fit.distances), np.linalg.norm(fit.residuals, axis=1))
    if case == ("line", 3):
        errors = np.abs(errors)
    elif case[0] in ("line", "plane"):
        x = fit.x
        errors *= np.sign(truth.outward[0] @ (x[3:] if case[1] == 3 else [-x[3], x[2]]))
    # The fit itself is off by 0.01 √(u / 3000) = 5e-4 on average, and more at the edges.
    close(fit.distances, errors, 0.004)


def test_far_from_the_origin(case, rng):
    points, offset = noisy(case, rng, 200), np.array([650_000, 5_240_000, 300])[: case[1]]
    near, far = fitter(case)(points), fitter(case)(points + offset)
    assert far.omega == pytest.approx(near.omega, rel=1e-6)
    close(far.adjusted - offset, near.adjusted, 1e-7)


def test_a_batch_and_a_stream_equal_plain_fits(case, rng):
    parts = [noisy(case, rng, n) for n in (50, 120, 6000)]
    labels = np.repeat(["b", "c", "a"], [50, 120, 6000])
    order = rng.permutation(len(labels))
    batch = cf.fit_batch(case[0], np.vstack(parts)[order], labels[order], sigma=0.01)
    for row, points in zip([1, 2, 0], parts, strict=True):
        fit = fitter(case)(points, sigma=0.01)
        streamed = fitter(case)(lambda p=points: np.array_split(p, 7), sigma=0.01)
        for x, Q, omega in (
            (batch.x[row], batch.cofactor[row], batch.omega[row]),
            (streamed.x, streamed.cofactor.toarray(), streamed.omega),
        ):
            # An iteration may leave 0.001 σ.
            assert (np.abs(x - fit.x) <= 1e-3 * fit.std + 1e-12).all()
            close(Q / Q.max(), fit.cofactor.toarray() / Q.max(), 1e-5)
            assert omega == pytest.approx(fit.omega, rel=1e-8)


def test_each_field_can_be_held_or_given_a_prior(case, rng):
    """For a small change, that is the linear update of the free fit."""
    points = noisy(case, rng, 300, 1e-4)
    free = fitter(case)(points, sigma=1e-4)
    other = fitter(case)(points + rng.normal(0, 1e-4, points.shape))
    for name, value in vars(other.shape).items():
        held = fitter(case)(points, sigma=1e-4, hold={name: value})
        assert held.dof > free.dof, name
        assert free.omega < held.omega < free.omega + 30, name
        if name == "point":
            continue
        close(getattr(held.shape, name), value, 1e-8)
        if np.ndim(value) == 0:
            own, std = getattr(free.shape, name), getattr(free.shape_std_apriori, name)
            # The update is linear but for terms of the order of σ over the size, 1e-4.
            assert held.omega - free.omega == pytest.approx(((own - value) / std) ** 2, abs=1e-3)
            both = fitter(case)(points, sigma=1e-4, prior={name: (value, std)})
            assert getattr(both.shape, name) == pytest.approx((own + value) / 2, abs=1e-3 * std)
            assert getattr(both.shape_std_apriori, name) == pytest.approx(std / 2**0.5, rel=1e-3)
            assert both.dof == free.dof + 1


def test_it_is_found_in_clutter(case, rng):
    for _ in range(3):
        clean = noisy(case, rng, 700, 0.003)
        clutter = rng.uniform(clean.min(axis=0) - 0.3, clean.max(axis=0) + 0.3, (300, case[1]))
        fit, wanted = fitter(case)(np.r_[clean, clutter], robust=True), fitter(case)(clean)
        # Clutter that lies on the shape counts as points, and moves it by less than the noise.
        assert np.abs(fit.adjusted[:700] - wanted.adjusted).max() < 0.002
        assert fit.inliers[:700].mean() > 0.98
        assert fit.inliers[700:].mean() < 0.1


def test_a_fit_pickles(case, rng):
    fit = fitter(case)(noisy(case, rng, 100), progress=lambda done, total: None)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary()
    assert copy.extent == fit.extent
    np.testing.assert_array_equal(copy.redundancy, fit.redundancy)
