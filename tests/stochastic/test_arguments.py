"""Every way to write down one covariance gives the same result, at every entry point."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cofactor as cf
from cofactor.compiled.views import COPY_UP_TO
from cofactor.stochastic import BlockDiagonal, Dense, Diagonal, Kronecker, Propagated, Sparse
from cofactor.stochastic.arguments import parse_errors
from tests.helpers import random_covariance

N = 24  # points, or rows
SIGMA = 0.01


def covariance_forms(blocks):
    """The forms that any covariance of independent rows has. The first is the plain matrix."""
    Q = scipy.linalg.block_diag(*blocks)
    forms = {
        "matrix": Q,
        "blocks": blocks,
        "blocks as lists": blocks.tolist(),
        "blocks in Fortran's order": np.asfortranarray(blocks),
        "CSR array": scipy.sparse.csr_array(Q),
        "COO matrix": scipy.sparse.coo_matrix(Q),
        "BlockDiagonal": BlockDiagonal(blocks),
        "Dense": Dense(Q),
        "Sparse": Sparse(scipy.sparse.csr_array(Q)),
        "Propagated": Propagated(2 * scipy.sparse.eye_array(len(Q)), blocks / 4),
    }
    return {name: {"cov": cov} for name, cov in forms.items()}


def deviation_forms(sigma):
    """The forms of uncorrelated errors with these standard deviations (N, k)."""
    return covariance_forms(sigma[:, :, None] ** 2 * np.eye(sigma.shape[1])) | {
        "sigma for each entry": {"sigma": sigma},
        "Diagonal": {"cov": Diagonal(sigma.ravel() ** 2)},
    }


def one_sigma(rng, k):
    return deviation_forms(np.full((N, k), SIGMA)) | {"scalar": {"sigma": SIGMA}}


def sigma_by_row(rng, k):
    sigma = SIGMA * rng.uniform(0.5, 2, (N, 1))
    return deviation_forms(sigma.repeat(k, axis=1)) | {
        "vector": {"sigma": sigma.ravel()},
        "column": {"sigma": sigma},
    }


def sigma_by_column(rng, k):
    sigma = SIGMA * rng.uniform(0.5, 2, (1, k))
    forms = deviation_forms(sigma.repeat(N, axis=0))
    if k > 1:
        forms |= {"vector": {"sigma": sigma.ravel()}, "row": {"sigma": sigma}}
    return forms


def one_block(rng, k):
    block = SIGMA**2 * random_covariance(rng, k)
    forms = covariance_forms(np.array([block] * N))
    forms["Kronecker"] = {"cov": Kronecker(scipy.sparse.eye_array(N), block)}
    if k > 1:
        forms |= {"one block": {"cov": block}, "a stack of one": {"cov": block[None]}}
    return forms


def block_by_row(rng, k):
    return covariance_forms(SIGMA**2 * np.array([random_covariance(rng, k) for _ in range(N)]))


STRUCTURES = [one_sigma, sigma_by_row, sigma_by_column, one_block, block_by_row]


def suffixed(errors, suffix):
    return {name + suffix: value for name, value in errors.items()}


def summary(result):
    return result.x, result.omega, result.cofactor.toarray()


def regression(rng):
    A = rng.normal(size=(N, 3))
    return A, A @ [1.0, -2.0, 0.5] + rng.normal(0, SIGMA, N)


def cylinder(rng):
    angles = rng.uniform(0, 2 * np.pi, N)
    points = np.column_stack([np.cos(angles), np.sin(angles), rng.uniform(0, 6, N)])
    return points + rng.normal(0, SIGMA, (N, 3))


# Each entry point draws its data, and returns the function from the errors to its results.


def gauss_markov(rng):
    A, l = regression(rng)
    return lambda errors: summary(cf.gauss_markov(A, l, **errors))


def gauss_helmert(rng):
    points = cylinder(rng)[:, :2]

    def circle(p, x):
        return np.hypot(p[:, 0] - x[0], p[:, 1] - x[1]) - x[2]

    return lambda errors: summary(cf.gauss_helmert(circle, [0, 0, 1], points, **errors))


def wtls_errors_of_l(rng):
    A, l = regression(rng)
    return lambda errors: summary(cf.wtls(A, l, sigma_A=SIGMA, **suffixed(errors, "_l")))


def fit_transform(rng):
    source = rng.uniform(-5, 5, (N, 3))
    target = source[:, [1, 2, 0]] + 3 + rng.normal(0, SIGMA, (N, 3))

    def fit(errors):
        both = suffixed(errors, "_source") | suffixed(errors, "_target")
        return summary(cf.fit_transform(source, target, check=[5], **both))

    return fit


def fit_line(rng):
    points = np.outer(rng.uniform(-5, 5, N), [1, 2, 3]) + rng.normal(0, SIGMA, (N, 3))
    return lambda errors: summary(cf.fit_line(points, **errors))


def fit_cylinder(rng):
    points = cylinder(rng)
    return lambda errors: summary(cf.fit_cylinder(points, **errors))


def fit_batch(rng):
    points = cylinder(rng)[:, :2]

    def fit(errors):
        batch = cf.fit_batch("circle", points, np.arange(N) % 2, **errors)
        return batch.shape.radius, batch.sigma0

    return fit


def add_observations(rng):
    heights = rng.normal(0, SIGMA, N)

    def adjust(errors):
        network = cf.Network()
        network.add_points(["A", "B"], z=0.0, fixed=[True, False])
        network.add_observations("height_difference", "A", "B", heights, **errors)
        return summary(network.adjust())

    return adjust


def add_vectors(rng):
    vectors = 10 + rng.normal(0, SIGMA, (N, 3))

    def adjust(errors):
        network = cf.Network()
        network.add_points(["A", "B"], x=[0, 10], y=[0, 10], z=[0, 10], fixed=[True, False])
        network.add_vectors("A", "B", vectors, **errors)
        return summary(network.adjust())

    return adjust


def add_coordinates(rng):
    x, y = rng.normal(0, SIGMA, (2, N))

    def adjust(errors):
        network = cf.Network()
        network.add_points("A", x=0.0, y=0.0)
        network.add_coordinates(["A"] * N, x=x, y=y, **errors)
        return summary(network.adjust())

    return adjust


# With the number of observations in each of their rows.
ENTRY_POINTS = {
    gauss_markov: 1,
    gauss_helmert: 2,
    wtls_errors_of_l: 1,
    fit_transform: 3,
    fit_line: 3,
    fit_cylinder: 3,
    fit_batch: 2,
    add_observations: 1,
    add_vectors: 3,
    add_coordinates: 2,
}


def assert_same(results):
    """Each result equals the first, to nine digits of its largest entry, however small that is."""
    expected = next(iter(results.values()))
    for name, result in results.items():
        for actual, desired in zip(result, expected, strict=True):
            tolerance = 1e-9 * np.abs(desired).max()
            np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_equivalent_forms_give_equal_results(entry_point, structure, rng):
    run = entry_point(rng)
    forms = structure(rng, ENTRY_POINTS[entry_point])
    assert_same({name: run(errors) for name, errors in forms.items()})


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("storage", [np.array, scipy.sparse.csr_array])
def test_equivalent_errors_of_a_design_matrix_give_equal_results(storage, structure, rng):
    """Unlike that of points, the whole covariance of A is ordered column by column."""
    A, l = regression(rng)
    forms = structure(rng, 3)
    by_column = np.arange(3 * N).reshape(N, 3).T.ravel()
    Q = forms["matrix"]["cov"][np.ix_(by_column, by_column)]
    arguments = {
        "matrix": {"cov_A": Q},
        "sparse matrix": {"cov_A": scipy.sparse.csr_array(Q)},
        "Dense": {"cov_A": Dense(Q)},
    }
    for name, errors in forms.items():
        if "sigma" in errors or "block" in name or name == "a stack of one":
            arguments[name] = suffixed(errors, "_A")
    if "sigma for each entry" in forms:
        sigma = forms["sigma for each entry"]["sigma"]
        arguments["sparse sigma"] = {"sigma_A": scipy.sparse.csr_array(sigma)}
    results = {
        name: summary(cf.wtls(storage(A), l, sigma_l=SIGMA, **errors))
        for name, errors in arguments.items()
    }
    results["cov"] = summary(
        cf.wtls(storage(A), l, cov=scipy.linalg.block_diag(Q, SIGMA**2 * np.eye(N)))
    )
    assert_same(results)


def test_the_weights_of_tls_are_an_inverse_covariance(rng):
    A, l = regression(rng)
    between_columns = random_covariance(rng, 4)
    weights = rng.uniform(0.5, 2, N)
    blocks = between_columns / weights[:, None, None]
    results = {"wtls": summary(cf.wtls(A, l, cov=blocks))}
    forms = {"vector": weights, "matrix": np.diag(weights), "sparse": scipy.sparse.diags(weights)}
    for name, row_weights in forms.items():
        result = cf.tls(
            A, l, row_weights=row_weights, column_weights=np.linalg.inv(between_columns)
        )
        results[name] = summary(result)
    assert_same(results)


def test_long_arrays_are_borrowed_and_short_ones_copied():
    for rows, is_borrowed in (COPY_UP_TO, False), (COPY_UP_TO + 1, True):
        shape = rows, 3
        sigma = np.ones(shape)
        blocks = np.ones((rows, 3, 3), np.float32)
        assert np.shares_memory(parse_errors(sigma, None, shape).doubles(), sigma) == is_borrowed
        assert np.shares_memory(parse_errors(sigma, None, shape).retained(), sigma) == is_borrowed
        assert np.shares_memory(parse_errors(None, blocks, shape).retained(), blocks) == is_borrowed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma_A": [1, -1, 1]}, r"^sigma_A\[1\] is negative"),
        ({"sigma_l": [1, 1]}, r"^sigma_l has shape \(2,\)"),
        ({"sigma_l": 1, "cov_l": np.eye(N)}, "^give sigma_l or cov_l, not both"),
        ({"cov_A": "text"}, "^cov_A must hold real numbers"),
        ({"cov_A": -np.eye(3)}, r"variance cov_A\[0, 0\] is negative"),
        ({"cov_l": np.ones(N)}, "^cov_l must be a matrix .* passed as sigma$"),
        ({"cov_l": -np.eye(N)}, r"variance cov_l\[0, 0\] is negative"),
        ({"cov_l": -scipy.sparse.eye_array(N)}, r"variance cov_l\[0, 0\] is negative"),
        ({"cov_l": np.ones((N, 2, 3))}, "but cov_l has"),
        ({"cov_l": np.eye(5)}, "^cov_l covers 5 observations"),
    ],
)
def test_messages_use_the_name_of_the_argument(arguments, message, rng):
    with pytest.raises(cf.InputError, match=message):
        cf.wtls(*regression(rng), **arguments)
