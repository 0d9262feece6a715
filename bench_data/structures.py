"""Simulated models whose structure keeps them cheap, though a careless step would make them dense.

Each function takes a size, about that of the rows or unknowns, and returns the job to be measured:
the adjustment with its standard deviations and redundancy numbers.
"""

import numpy as np
import scipy.sparse

import cofactor as cf
from cofactor.stochastic import Diagonal, Propagated, SparsePlusLowRank


def _job(estimator, *arguments, **options):
    def run():
        result = estimator(*arguments, **options)
        return result, result.std, result.redundancy

    return run


def _noise(count):
    return np.random.default_rng(0).normal(size=count)


def _ladder(count):
    """The height differences along and between two parallel levelling lines, of `count` points."""
    rungs = count // 2
    step = scipy.sparse.eye_array(rungs - 1, rungs, k=1) - scipy.sparse.eye_array(rungs - 1, rungs)
    along = scipy.sparse.kron(step, scipy.sparse.eye_array(2))
    across = scipy.sparse.kron(scipy.sparse.eye_array(rungs), [[-1.0, 1.0]])
    A = scipy.sparse.csr_array(scipy.sparse.vstack([along, across], format="csr"))
    A.eliminate_zeros()
    return A


def _tied_ladder(count):
    """With one fixed point in 1,000, so that it is no weaker for being longer."""
    return _ladder(count)[:, np.arange(count) % 1000 > 0]


def many_parts(size):
    A = scipy.sparse.kron(scipy.sparse.eye_array(size // 10), _ladder(10), "csr")
    return _job(cf.gauss_markov, A, _noise(A.shape[0]))


def unobserved_unknowns(size):
    A = _tied_ladder(size)
    A.resize(A.shape[0], size + size // 10)
    return _job(cf.gauss_markov, A, _noise(A.shape[0]))


def correlated_constraints(size):
    A = _tied_ladder(size)
    C = np.vstack([np.ones(A.shape[1]), np.linspace(-1, 1, A.shape[1])]) / size
    prior = cf.Constraint(C, 0, cov=[[1, 0.3], [0.3, 1]])
    return _job(cf.gauss_markov, A, _noise(A.shape[0]), constraints=prior)


def measured_scale(size):
    t = np.linspace(1, 2, size)
    A = -np.c_[np.ones(size), t]

    def f(l, x):
        return l[:-1] * l[-1] + A @ x

    def jac(l, x):
        return A, scipy.sparse.hstack([scipy.sparse.eye_array(size) * l[-1], l[:-1, None]], "csr")

    l = np.append(t + 0.01 * _noise(size), 1.001)
    return _job(cf.gauss_helmert, f, [0, 1], l, sigma=0.01, jac=jac)


def wtls_with_an_offset(size):
    t = np.linspace(0, 1, size)
    J = scipy.sparse.hstack([scipy.sparse.eye_array(size), np.ones((size, 1))], "csr")
    cov = Propagated(J, Diagonal(np.full(size + 1, 1e-4)))
    A, l = np.c_[np.ones(size), t], t + 0.01 * _noise(size)
    return _job(cf.wtls, A, l, sigma_A=[0, 0.01], cov_l=cov)


def network_with_a_shared_error(size):
    A = _tied_ladder(size)
    count = A.shape[0]
    cov = SparsePlusLowRank(Diagonal(np.ones(count)), np.full(count, 0.1))
    return _job(cf.gauss_markov, A, _noise(count), cov=cov)


def weight_matrix(size):
    """The weights of errors that follow one another with a correlation of about 0.9."""
    W = scipy.sparse.diags_array([-0.9, 1.81, -0.9], offsets=[-1, 0, 1], shape=(size, size))
    A = np.c_[np.ones(size), np.linspace(0, 1, size)]
    return _job(cf.gauss_markov, A, _noise(size), weights=W.tocsr())


def few_conditions(size):
    """A levelling line with ten loops."""
    line = scipy.sparse.eye_array(size) - scipy.sparse.eye_array(size, k=-1)
    ties = scipy.sparse.eye_array(size, format="csr")[size // 10 - 1 :: size // 10]
    A = scipy.sparse.vstack([line, ties], format="csr")
    return _job(cf.complement_adjustment, A, _noise(A.shape[0]))


CASES = {
    case.__name__.replace("_", " "): case
    for case in (
        many_parts,
        unobserved_unknowns,
        correlated_constraints,
        measured_scale,
        wtls_with_an_offset,
        network_with_a_shared_error,
        weight_matrix,
        few_conditions,
    )
}
