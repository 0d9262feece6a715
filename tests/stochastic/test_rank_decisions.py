"""Covariances whose rank is hard to see: singular bands, and singular ones that were printed."""

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from tests.helpers import close, levelling_grid, pinv, rao_mitra


@pytest.mark.parametrize("n", [61, 201])
@pytest.mark.parametrize("share", [0.25, 0.5, 0.55, 0.65, 0.8])
def test_a_singular_band_whose_pivots_do_not_show_it(n, share, form, rng):
    """The observations are interpolated from one fewer, and the null vector falls off fast."""
    J = share * np.eye(n, n - 1) + (1 - share) * np.eye(n, n - 1, k=-1)
    A = np.c_[np.ones(n), np.arange(n) / n]
    l = A @ [1, 2] + J @ rng.normal(size=n - 1)
    result = cf.gauss_markov(form(A), l, cov=scipy.sparse.csr_array(J @ J.T))
    book = rao_mitra(A, l, J @ J.T)
    assert result.dof == book.dof
    close(result.x, book.x, 1e-7)
    close(result.cofactor.toarray(), book.Qx, 1e-7)
    close(result.omega, book.omega, 1e-7)


def printed(Q, style):
    return np.array([[float(format(q, style)) for q in row] for row in (Q + Q.T) / 2])


ROUNDINGS = {
    "six digits": lambda Q: printed(Q, ".5e"),
    "seven digits": lambda Q: printed(Q, ".6e"),
    "nine digits": lambda Q: printed(Q, ".8e"),
    "square millimetres to six decimals": lambda Q: 1e-6 * printed(1e6 * Q, ".6f"),
}


def free_network(rng, parts):
    """The covariance of the heights of some detached levelling grids, and errors that have it."""
    A = scipy.sparse.block_diag([levelling_grid(4)] * parts).toarray()
    root = pinv(A / rng.uniform(1e-3, 2e-3, (len(A), 1)))
    return root @ root.T, root @ rng.normal(size=len(A))


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("with_offset", [True, False])
@pytest.mark.parametrize("parts", [1, 3])
def test_a_printed_free_covariance_gives_what_the_whole_one_does(
    rounding, with_offset, parts, form
):
    """Without an offset, the datum's conditions repeat what the model says, and add no freedom."""
    for seed in range(6):
        Q, errors = free_network(np.random.default_rng(seed), parts)
        tilt = np.tile(np.linspace(-1, 1, 16), parts)
        A = np.c_[np.ones(len(Q)), tilt] if with_offset else tilt[:, None]
        l = 0.01 * tilt + errors
        whole = cf.gauss_markov(A, l, cov=Q)
        given = ROUNDINGS[rounding](Q)
        for cov in given, scipy.sparse.csr_array(given * (np.abs(Q) > 1e-15)):
            result = cf.gauss_markov(form(A), l.round(8), cov=cov)
            assert result.dof == whole.dof
            # Six digits of the covariance leave four of what follows from its inverse.
            close(result.x / whole.std[-1], whole.x / whole.std[-1], 1e-4)
            assert result.std[-1] == pytest.approx(whole.std[-1], rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_covariance_whose_digits_are_hidden_is_accepted(seed):
    Q, errors = free_network(np.random.default_rng(seed), 1)
    A = np.c_[np.ones(16), np.linspace(-1, 1, 16)]
    whole = cf.gauss_markov(A, errors, cov=Q)
    for cov in Q.astype(np.float32), printed(Q, ".5e") * np.pi / 3:
        result = cf.gauss_markov(A, errors, cov=cov)
        close(result.x / whole.std[1], whole.x / whole.std[1], 1e-3)


def test_a_printed_covariance_can_be_propagated(rng):
    Q, errors = free_network(rng, 1)
    points = np.c_[np.linspace(0, 1, 16), errors]
    results = [
        cf.wtls(np.c_[np.ones(16), points[:, 0]], errors, sigma_A=0, cov_l=cov)
        for cov in (Q, printed(Q, ".5e"))
    ]
    assert results[0].dof == results[1].dof
    close(results[1].x / results[0].std[1], results[0].x / results[0].std[1], 1e-4)


def test_round_numbers_are_meant_as_they_stand():
    """A shared error of 1 m beside errors of 1 mm has seven digits, and is not singular."""
    result = cf.gauss_markov(
        np.ones((30, 1)), 1e-3 * (-1) ** np.arange(30), cov=1 + 1e-6 * np.eye(30)
    )
    assert (result.dof, result.omega) == (29, pytest.approx(30))


def test_a_rank_that_the_digits_cannot_tell_is_warned_of():
    t = np.linspace(0, 1, 40) ** 1.1
    smooth = printed(np.exp(-(np.subtract.outer(t, t) ** 2) / 0.3), ".5e")
    with pytest.warns(cf.AccuracyWarning, match="too few digits to tell its rank"):
        cf.stochastic.Dense(smooth)


def test_more_than_rounding_is_still_refused(rng):
    Q, _ = free_network(rng, 1)
    with pytest.raises(cf.InputError, match="not positive semidefinite"):
        cf.stochastic.Dense(printed(Q - 1e-4 * Q.diagonal().mean(), ".5e"))
