import pickle

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from cofactor.stochastic import (
    BlockDiagonal,
    Covariance,
    Dense,
    Diagonal,
    Kronecker,
    Propagated,
    Sparse,
)
from cofactor.stochastic.base import SparseWeights
from tests.helpers import band, close, draw, random_covariance, random_design, rao_mitra

N = 90


class PlusLowRank(Covariance):
    """D + G Gᵀ, written here to show that a new structure needs no change to the engine."""

    def __init__(self, variances, G):
        super().__init__(len(G))
        self.variances, self.G = variances, G

    def _times(self, matrix):
        return self.variances[:, None] * matrix + self.G @ (self.G.T @ matrix)

    def _diagonal(self):
        return self.variances + (self.G**2).sum(axis=1)

    def _whiten(self, matrix):
        scale = self.variances[:, None] ** -0.5
        U, s, _ = np.linalg.svd(scale * self.G, full_matrices=False)
        return scale * matrix + U * ((1 + s**2) ** -0.5 - 1) @ (U.T @ (scale * matrix))

    def _sparse_weights(self):
        tied = scipy.sparse.hstack([scipy.sparse.eye_array(len(self.G)), self.G])
        prior = np.r_[np.zeros(len(self.G)), np.ones(self.G.shape[1])]
        weighted = tied.T @ scipy.sparse.diags_array(1 / self.variances) @ tied
        return SparseWeights((weighted + scipy.sparse.diags_array(prior)).tocsr())


def shuffled(rng, *blocks):
    order = rng.permutation(N)
    Q = scipy.linalg.block_diag(*blocks)[np.ix_(order, order)]
    return scipy.sparse.csr_array(Q), Q


def stack(rng, size, ranks):
    blocks = np.array(
        [random_covariance(rng, size, ranks[i % len(ranks)]) for i in range(N // size)]
    )
    return blocks, scipy.linalg.block_diag(*blocks)


def diagonal(rng, zeros=0):
    variances = rng.uniform(0.2, 5, N) * (np.arange(N) >= zeros)
    return Diagonal(variances), np.diag(variances)


def low_rank(rng):
    variances, G = rng.uniform(0.5, 2, N), rng.normal(size=(N, 2))
    return PlusLowRank(variances, G), np.diag(variances) + G @ G.T


def singular_band(size):
    step = np.diff(np.eye(size), axis=0)
    return step.T @ step


def product(first, second):
    dense = [f.toarray() if scipy.sparse.issparse(f) else f for f in (first, second)]
    return Kronecker(first, second), np.kron(*dense)


def propagated(rng, count):
    J, (blocks, Q) = random_design(rng, N, N, 0.01) * (np.arange(N) < count), stack(rng, 3, [3])
    return Propagated(scipy.sparse.csr_array(J), blocks), J @ Q @ J.T


KINDS = {
    "Kronecker": lambda rng: product(random_covariance(rng, 2), band(45)),
    "singular Kronecker": lambda rng: product(
        random_covariance(rng, 9, 8), scipy.linalg.block_diag(random_covariance(rng, 9, 8), 0)
    ),
    "propagated": lambda rng: propagated(rng, N),
    "singular propagated": lambda rng: propagated(rng, N - 3),
    "diagonal": diagonal,
    "diagonal with zeros": lambda rng: diagonal(rng, 7),
    "blocks": lambda rng: stack(rng, 3, [3]),
    "singular blocks": lambda rng: stack(rng, 3, [3, 3, 2, 3, 0, 3, 3, 1, 3, 3]),
    "dense": lambda rng: (random_covariance(rng, N),) * 2,
    "singular dense": lambda rng: (random_covariance(rng, N, N - 5),) * 2,
    "band": lambda rng: (band(N), band(N).toarray()),
    "ragged": lambda rng: shuffled(rng, *(random_covariance(rng, k) for k in (1, 2, 2, 5, 20, 60))),
    "band and blocks": lambda rng: shuffled(
        rng, 3 * band(80, 0.49).toarray(), random_covariance(rng, 6, 4), np.eye(3), [[0.0]]
    ),
    "singular band": lambda rng: shuffled(rng, singular_band(N)),
    "a type of the caller's": low_rank,
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_covariance_gives_the_textbook_result_on_each_path(kind, form, rng):
    cov, Q = KINDS[kind](rng)
    A = random_design(rng, N, 30)
    l = A @ rng.normal(size=30) + draw(rng, Q)
    result = pickle.loads(pickle.dumps(cf.gauss_markov(form(A), l, cov=cov)))
    book = rao_mitra(A, l, Q)
    assert (result.dof, result.defect) == (book.dof, 0)
    close(result.x, book.x)
    close(result.omega, book.omega)
    close(result.residuals, book.v)
    close(result.cofactor.toarray(), book.Qx)
    close(result.cofactor.diagonal(), book.Qx.diagonal())
    close(result.redundancy, np.diag(book.Qv @ book.P))
    close(result.residual_cofactor.diagonal(), book.Qv.diagonal())
    close(result.residual_cofactor.block([4, 50, 7]), book.Qv[np.ix_([4, 50, 7], [4, 50, 7])])
    triples = np.arange(N).reshape(-1, 3)
    close(
        result.adjusted_cofactor.block(triples),
        (Q - book.Qv)[triples[:, :, None], triples[:, None]],
    )
    w = book.P @ book.v / np.sqrt(np.diag(book.P @ book.Qv @ book.P))
    close(result.outlier_test().statistics, w)


@pytest.mark.parametrize("kind", ["band", "blocks", "dense", "a type of the caller's"])
def test_each_covariance_combines_with_constraints_and_a_defect(kind, form, rng):
    cov, Q = KINDS[kind](rng)
    A = random_design(rng, N, 30)
    A[:, 3] = A[:, 4] - A[:, 5]
    C, Qc = rng.normal(size=(4, 30)), random_covariance(rng, 2)
    C[:, 3] = C[:, 4] - C[:, 5]
    l, c = draw(rng, Q), rng.normal(size=4)
    constraints = [(C[:2], c[:2]), cf.Constraint(C[2:], c[2:], cov=Qc)]
    result = cf.gauss_markov(form(A), l, cov=cov, constraints=constraints)
    book = rao_mitra(np.r_[A, C], np.r_[l, c], scipy.linalg.block_diag(Q, np.zeros((2, 2)), Qc))
    assert (result.dof, result.defect) == (book.dof, 1)
    close(result.x, book.x)
    close(result.cofactor.toarray(), book.Qx)
    close(result.redundancy, np.diag(book.Qv @ book.P)[:N])


def test_the_types_give_back_their_entries(rng):
    blocks, Q = stack(rng, 3, [3, 2])
    for cov in BlockDiagonal(blocks), Dense(Q), Sparse(scipy.sparse.coo_matrix(Q)):
        close(cov.toarray(), Q)
        close(cov.diagonal(), Q.diagonal())
        close(cov.block([5, -1, 3]), Q[np.ix_([5, -1, 3], [5, -1, 3])])
        close(np.ones(N) @ cov, Q.sum(axis=0))


def test_units_do_not_decide_what_is_singular(form, rng):
    Q, A, l = random_covariance(rng, 12), random_design(rng, 12, 4), rng.normal(size=12)
    units = 10.0 ** rng.integers(-12, 12, 12)
    result = cf.gauss_markov(form(units[:, None] * A), units * l, cov=[Q * np.outer(units, units)])
    close(result.x, rao_mitra(A, l, Q).x)


def spoiled(size, changes):
    Q = band(size).toarray()
    for place, value in changes.items():
        Q[place] = value
    return Q


@pytest.mark.parametrize("size", [6, 60])
@pytest.mark.parametrize("wrap", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({(2, 3): np.nan}, r"cov\[2, 3\] is NaN"),
        ({(2, 2): -1}, r"cov\[2, 2\] is negative"),
        ({(2, 3): 0.1}, r"cov\[2, 3\] and cov\[3, 2\] differ"),
        ({(2, 3): 1.5, (3, 2): 1.5}, r"not positive semidefinite: cov\[2, 3\]"),
        ({(2, 2): 0}, r"not positive semidefinite: cov\[1, 2\]"),
        ({(2, 3): 0.95, (3, 2): 0.95}, r"not positive semidefinite.*cov\[2, 3\]"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused_with_the_place(size, wrap, changes, message):
    with pytest.raises(cf.InputError, match=message):
        cf.gauss_markov(np.ones((size, 1)), np.ones(size), cov=wrap(spoiled(size, changes)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": [1, 1, -1, 1]}, r"sigma\[2\] is negative"),
        ({"sigma": [1, np.inf, 1, 1]}, r"sigma\[1\] is infinite"),
        ({"sigma": 1e-200}, "sigma is outside"),
        ({"sigma": [1, 1]}, r"sigma has shape \(2,\)"),
        ({"sigma": 1, "cov": np.eye(4)}, "not both"),
        ({"cov": np.ones(4)}, "passed as sigma"),
        ({"cov": np.eye(3)}, "covers 3 observations, but there are 4"),
        ({"cov": np.ones((4, 3))}, "square"),
        ({"cov": [np.eye(2), -np.eye(2)]}, r"cov\[1, 0, 0\] is negative"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(cf.InputError, match=message):
        cf.gauss_markov(np.ones((4, 1)), np.arange(4), **arguments)


def test_a_large_singular_cluster_is_refused():
    with pytest.raises(cf.InputError, match="not positive semidefinite in the 5000 observations"):
        Sparse(band(5000, 0.6))
    step = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(4999, 5000))
    with pytest.raises(cf.InputError, match="singular in the 5000 observations"):
        cf.gauss_markov(np.ones((5000, 1)), np.ones(5000), cov=step.T @ step)
