"""Batches and small single calls, beside the general estimators that they stand in for."""

import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cofactor as cf
from cofactor.estimators.small import result, single
from tests.helpers import close, random_covariance


def general():
    """Within it, single calls take no kernel for small problems."""
    return mock.patch.object(single, "_ENTRIES_UP_TO", 0)


def compiled():
    """Within it, no problem of a batch may be left to the single estimator."""
    return mock.patch.object(result.BatchColumns, "_solve_alone", side_effect=AssertionError)


def same_estimate(x, cofactor, omega, plain):
    std = plain.std_apriori
    np.testing.assert_array_less(np.abs(x - plain.x), 1e-4 * plain.std + 1e-12 * np.abs(x))
    close(cofactor / np.outer(std, std), plain.cofactor.toarray() / np.outer(std, std), 1e-4)
    close(omega, plain.omega, 1e-7)


def same(batch, estimator, problems):
    """Each row of the batch, and each small single call, is the general estimator's."""
    assert (batch.status == "ok").all()
    for k, (data, options) in enumerate(problems):
        with general():
            plain = estimator(*data, **options)
        same_estimate(batch.x[k], batch.cofactor[k], batch.omega[k], plain)
        assert batch.dof[k] == plain.dof
        close(batch.std[k] / plain.std, np.ones(len(plain.x)), 1e-4)
        small = pickle.loads(pickle.dumps(estimator(*data, **options)))
        same_estimate(small.x, small.cofactor.toarray(), small.omega, plain)
        close(small.residuals, plain.residuals, 1e-5)
        close(small.redundancy, plain.redundancy, 1e-4)


def covariances(rng, *shape):
    *count, m = shape
    stack = [random_covariance(rng, m) for _ in range(int(np.prod(count)))]
    return 1e-3 * np.reshape(stack, (*count, m, m))


@pytest.mark.parametrize("seed", range(12))
def test_linear_batches_equal_single_calls_and_the_textbook(seed):
    rng = np.random.default_rng(seed)
    k, u = 3, rng.integers(1, 7)
    n = u + rng.integers(4, 20)
    A = rng.normal(size=(k, n, u)) * 10.0 ** rng.integers(-6, 7, u)
    l = rng.normal(size=(k, n))
    if seed % 3 == 2:
        errors = covariances(rng, k, n) if seed % 2 else covariances(rng, n)
        name, each = "cov", np.broadcast_to(errors, (k, n, n))
    else:
        errors = rng.uniform(0.1, 2, [(), (n,), (k, 1), (k, n)][seed % 4])
        name, each = "sigma", np.broadcast_to(errors, (k, n))
    with compiled():
        batch = cf.gauss_markov_batch(A, l, **{name: errors})
    same(batch, cf.gauss_markov, [((A[i], l[i]), {name: each[i]}) for i in range(k)])
    W = np.linalg.inv(each[0] if name == "cov" else np.diag(each[0] ** 2))
    np.testing.assert_allclose(batch.x[0], np.linalg.solve(A[0].T @ W @ A[0], l[0] @ W @ A[0]))


@pytest.mark.parametrize("seed", range(16))
def test_total_batches_equal_single_calls(seed):
    rng = np.random.default_rng(seed)
    k, u = 5, rng.integers(1, 5)
    n = u + rng.integers(6, 30)
    A = rng.normal(size=(k, n, u))
    l = rng.normal(A @ rng.uniform(-2, 2, u), 0.1)
    if seed % 2:
        cov = covariances(rng, *[(), (n,), (k, 1), (k, n)][seed // 2 % 4], u + 1)
        errors, each = {"cov": cov}, {"cov": np.broadcast_to(cov, (k, n, u + 1, u + 1))}
    else:
        shape = [(u,), (n, 1), (n, u), (k, n, u)][seed // 2 % 4]
        sigma_A = rng.uniform(0.02, 0.1, shape) * (rng.random(shape) > 0.2)
        errors = {"sigma_A": sigma_A, "sigma_l": rng.uniform(0.02, 0.1, (k, n))}
        each = errors | {"sigma_A": np.broadcast_to(sigma_A, A.shape)}
    with compiled():
        batch = cf.wtls_batch(A, l, **errors)
    options = [{name: value[i] for name, value in each.items()} for i in range(k)]
    same(batch, cf.wtls, zip(zip(A, l, strict=True), options, strict=True))


def test_unit_weights_give_the_svd_over_many_tasks(rng):
    A = rng.normal(size=(700, 30, 3))
    l = rng.normal(A @ [1, -2, 0.5], 0.3)
    z = np.linalg.svd(np.dstack([A, l]), full_matrices=False).Vh[:, -1]
    close(cf.wtls_batch(A, l).x, -z[:, :3] / z[:, 3:])


@pytest.mark.parametrize("errors", ["target", "both", "covariances"])
@pytest.mark.parametrize("model", ["rigid", "similarity", "affine"])
@pytest.mark.parametrize("d", [2, 3])
def test_transformation_batches_equal_single_calls(rng, d, model, errors):
    k, n = 4, 9
    source = rng.uniform(-50, 50, (k, n, d)) + [5e5, 6e6, 100][:d]
    turns = rng.normal(size=(k, 3)) * [d == 3, d == 3, 2]
    L = Rotation.from_rotvec(turns).as_matrix()[:, :d, :d] * (1 if model == "rigid" else 1.3)
    target = rng.normal(source @ L.transpose(0, 2, 1) + 1000, 0.03)
    given = {
        "target": {"sigma_source": np.zeros((k, n, d)), "sigma_target": np.full((k, n, d), 0.03)},
        "both": {f"sigma_{s}": rng.uniform(0.01, 0.05, (k, n, d)) for s in ("source", "target")},
        "covariances": {f"cov_{s}": covariances(rng, k, n, d) for s in ("source", "target")},
    }[errors]
    common = {
        "model": model,
        "convention": "coordinate_frame" if errors == "both" else "position_vector",
    }
    with compiled():
        batch = cf.fit_transform_batch(source, target, **common, **given)
    options = [common | {name: value[i] for name, value in given.items()} for i in range(k)]
    same(batch, cf.fit_transform, zip(zip(source, target, strict=True), options, strict=True))
    moved = batch.translation[:, None] + source @ batch.linear.transpose(0, 2, 1)
    assert np.abs(moved - target).max() < 0.2


def test_a_faulty_problem_fails_alone(rng):
    A, l, sigma = rng.normal(size=(8, 6, 2)), rng.normal(size=(8, 6)), np.ones((8, 6))
    A[1, 2, 1] = np.inf
    A[2, :, 1] = 3 * A[2, :, 0]
    sigma[3, 4] = -1
    sigma[4, 0] = 0  # an exact observation, which the general step takes
    A[5, :, 1] = A[5, :, 0] + 1e-9 * A[5, :, 1]
    sigma[6] = 0
    given = A.copy()
    batch = cf.gauss_markov_batch(A, l, sigma=sigma)
    bad = "bad input"
    assert batch.status.tolist() == ["ok", bad, "not determined", bad, "ok", "ok", bad, "ok"]
    assert "A[2, 1]" in batch.messages[1]
    assert "sigma[4] is negative" in batch.messages[3]
    assert np.isnan(batch.std[list(batch.messages)]).all()
    for k in 0, 4, 5, 7:
        close(batch.x[k], cf.gauss_markov(A[k], l[k], sigma=sigma[k]).x)
    assert batch.to_dataframe()["message"][3] == batch.messages[3]
    np.testing.assert_array_equal(A, given)


def test_total_problems_without_a_minimum_or_out_of_steps(rng):
    A, l = np.array([[[1.0], [0], [0]], [[1], [2], [3]]]), [[0, 2, 0], [1, 2, 3]]
    assert cf.wtls_batch(A, l).status.tolist() == ["not determined", "ok"]
    A, sigma = rng.normal(size=(2, 20, 2)), rng.uniform(0.05, 1, (20, 2))
    short = cf.wtls_batch(A, rng.normal(A @ [1, 2]), sigma_A=sigma, max_iterations=1)
    assert short.status.tolist() == ["not converged"] * 2


@pytest.mark.parametrize("seed", range(4))
def test_awkward_point_sets_get_the_verdict_of_the_general_estimator(seed):
    """Thin, flat, mirrored and unrelated ones, on both sides of each limit."""
    rng = np.random.default_rng(seed)
    d = 2 + seed % 2
    source = rng.normal(size=(30, 5, d)) * 10.0 ** rng.choice([0, 0, -1, -2, -4, -20], (30, 1, d))
    target = source * rng.choice([1, 1, -1], (30, 1, d))
    target += rng.normal(size=source.shape) * 10.0 ** rng.choice([-20, -4, -2, 0], (30, 1, 1))
    batch = cf.fit_transform_batch(source, target, max_iterations=40)
    for k, status in enumerate(batch.status):
        with warnings.catch_warnings(record=True) as caught, general():
            warnings.simplefilter("always")
            try:
                plain = cf.fit_transform(source[k], target[k], max_iterations=40)
            except cf.NotDeterminedError:
                expected = "not determined"
            except cf.NotConvergedError:
                continue  # it has no verdict
            else:
                expected = "doubtful" if caught else "ok"
                close(batch.linear[k], plain.linear, 1e-5)
        assert status == expected
    assert len(set(batch.status)) > 1


def test_shared_arguments_and_batches_of_none(rng):
    A, l = rng.normal(size=(6, 2)), rng.normal(size=(4, 6))
    close(cf.gauss_markov_batch(A, l).x, np.linalg.lstsq(A, l.T)[0].T)
    assert cf.gauss_markov_batch(A, l[:0]).std.shape == (0, 2)
    assert cf.wtls_batch(A, l[:0]).cofactor.shape == (0, 2, 2)
    assert cf.fit_transform_batch(A, np.empty((0, 6, 2))).linear.shape == (0, 2, 2)


@pytest.mark.parametrize(
    ("shapes", "options", "words"),
    [
        (((3, 5, 2), (4, 5)), {}, "l has k = 4, but A has 3"),
        (((5, 2), (5,)), {}, "counts the problems"),
        (((5,), (3, 5)), {}, r"A must have shape \(k, n, u\)"),
        (((5, 5, 2), (5, 5)), {"sigma": np.arange(1, 6)}, "several ways"),
        (((3, 5, 2), (3, 5)), {"sigma": -1}, "is negative"),
        (((3, 5, 2), (3, 5)), {"cov": np.eye(4)}, r"\(5, 5\) or \(3, 5, 5\)"),
    ],
)
def test_a_fault_of_the_whole_call_is_an_error(shapes, options, words):
    with pytest.raises(cf.InputError, match=words):
        cf.gauss_markov_batch(*map(np.ones, shapes), **options)
