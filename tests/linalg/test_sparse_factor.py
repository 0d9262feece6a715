import pickle

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from bench_data.networks import plane_network
from cofactor.linalg.matrices import diagonal_matrix, selection
from cofactor.linalg.sparse import supernodes
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.inverse import SparseInverse
from cofactor.linalg.sparse.product import NormalProduct
from cofactor.linalg.sparse.selected_inverse import SelectedInverse
from tests.helpers import band, close, levelling_grid, random_covariance, random_design


def factorised(N, *kinds):
    i, j = np.nonzero(np.tril((N != 0) | np.eye(len(N), dtype=bool)))
    lower = scipy.sparse.csc_array((N[i, j], (i, j)), shape=N.shape)
    factor = SparseFactor(lower, *kinds)
    assert factor.factorise(lower.data) is not None
    return factor


def grid(side):
    A = levelling_grid(side)
    return (A.T @ A).toarray() + 0.01 * np.eye(side * side)


def arrow(size):
    N = size * np.eye(size)
    N[0, 1:] = N[1:, 0] = 1.0
    return N


MATRICES = {
    "one entry": lambda rng: np.array([[4.0]]),
    "diagonal": lambda rng: np.diag(rng.uniform(1, 2, 30)),
    "chain": lambda rng: band(200).toarray(),
    "arrow": lambda rng: arrow(50),
    "wider than a panel": lambda rng: random_covariance(rng, 300),
    "grid": lambda rng: grid(40),
    "forest": lambda rng: scipy.linalg.block_diag(grid(9), [[2.0]], grid(14), arrow(7)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_selected_inverse_equals_the_dense_inverse_on_the_whole_pattern(
    name, backend, rng, monkeypatch
):
    monkeypatch.setattr(supernodes, "_SMALLEST_TASK", 1.0)  # many tasks, in several stages
    N = MATRICES[name](rng)
    triangle = factorised(N).ldl()
    SelectedInverse(triangle)
    columns = np.repeat(np.arange(len(N)), np.diff(triangle.indptr))
    inverse = np.linalg.inv(N)
    # Both inverses err by about EPS times the condition, which is up to 800, for the grids.
    close(triangle.data, inverse[triangle.order[triangle.indices], triangle.order[columns]], 1e-12)


def test_schedule_puts_each_supernode_after_its_parent(backend, monkeypatch):
    monkeypatch.setattr(supernodes, "_SMALLEST_TASK", 1.0)
    triangle = factorised(grid(45)).ldl()
    nodes = supernodes.Supernodes(triangle.indptr, triangle.indices)
    stages, done = nodes.schedule(), {-1}
    for stage in stages:
        for task in stage:
            for k, node in enumerate(task):
                assert nodes.parent[node] in done or nodes.parent[node] in task[:k]
        done.update(np.concatenate(stage))
    assert len(done) == len(nodes.first)
    assert len(stages) > 1
    assert len(stages[-1]) > 8


def test_multipliers_are_eliminated_without_pivoting(backend, rng):
    C = random_design(rng, 20, 49, 0.03)
    K = np.block([[grid(7), C.T], [C, np.zeros((20, 20))]])
    inverse = SparseInverse(factorised(K, 20, 20))
    close(inverse.diagonal(), np.linalg.inv(K).diagonal())
    close(inverse.toarray(), np.linalg.inv(K))


@pytest.mark.parametrize("count", [3, 40, 400])
def test_entries_off_the_pattern_are_found_too(count, backend, rng):
    N = band(500).toarray()
    i, j = rng.integers(0, 490, count), rng.integers(2, 9, count)
    values = SparseInverse(factorised(N))._product_diagonal(
        selection(i, 500), selection(i + j, 500)
    )
    close(values, np.linalg.inv(N)[i, i + j], 1e-14)  # EPS times a condition of 9, with a margin


def test_an_indefinite_matrix_is_reported_and_the_factor_can_be_used_again(backend):
    factor = factorised(grid(20))
    good = factor.lower.data.copy()
    bad = good.copy()
    bad[factor.lower.indptr[7]] = -1.0
    assert factor.factorise(bad) is None
    assert factor.factorise(2 * good) is not None
    close(pickle.loads(pickle.dumps(factor)).solve(grid(20)[0]), np.eye(400)[0] / 2)


def test_normal_product_keeps_entries_that_cancel():
    A = scipy.sparse.csr_array([[1.0, 1.0, 0.0], [1.0, -1.0, 0.0]])
    W = diagonal_matrix(np.ones(2))
    lower = NormalProduct(A, W)(A, W)[1]
    assert lower.indices.tolist() == [0, 1, 1, 2]
    assert lower.data.tolist() == [2, 0, 2, 0]


def test_normal_product_serves_new_values_on_its_pattern(rng):
    A, W = scipy.sparse.csr_array(random_design(rng, 60, 25)), band(60)
    product = NormalProduct(A, W)
    for _ in range(2):
        A.data = rng.normal(size=A.nnz)
        weighted, lower = product(A, W)
        close(weighted.toarray(), W.toarray() @ A.toarray())
        close(lower.toarray(), np.tril(A.toarray().T @ W.toarray() @ A.toarray()))


@pytest.mark.parametrize("free", [False, True])
def test_a_large_network_is_factorised_once(free, monkeypatch):
    calls, factorise = [], SparseFactor.factorise
    monkeypatch.setattr(SparseFactor, "factorise", lambda *a: calls.append(1) or factorise(*a))
    network = plane_network(2000, free=free)
    assert cf.gauss_markov(network.A, network.l, sigma=network.sigma).defect == 3 * free
    assert len(calls) == 1
