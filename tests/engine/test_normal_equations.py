import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from cofactor.engine.linear.normal_equations import NormalEquations, Root
from tests.helpers import band, close, levelling_grid, pinv, random_design


def full(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def same(ours, N, b, omega, rows):
    close(full(ours.N), N)
    close(ours.b, b)
    close(ours.omega, omega)
    assert ours.rows == rows


def test_rows_are_summed_with_their_weights(rng, form):
    A, l, W = random_design(rng, 30, 8), rng.normal(size=30), band(30)
    normal = NormalEquations.of_rows(form(A), l, W)
    same(normal, A.T @ W @ A, A.T @ W @ l, l @ W @ l, 30)
    assert isinstance(normal.N, np.ndarray) == isinstance(form(A), np.ndarray)


def test_the_sum_of_two_parts_is_the_whole_in_any_mix_of_forms(rng, form):
    A, l = random_design(rng, 40, 9), rng.normal(size=40)
    A[:15, 5:] = 0.0
    first = NormalEquations.of_rows(A[:15, [4, 2, 0, 1, 3]], l[:15])
    second = NormalEquations.of_rows(form(A[15:]), l[15:])
    whole = A.T @ A, A.T @ l, l @ l, 40
    same(first.placed(np.array([4, 2, 0, 1, 3]), 9) + second, *whole)
    same(second + NormalEquations.of_rows(form(A[:15]), l[:15]), *whole)
    with pytest.raises(ValueError, match="cannot add 9 unknowns to 5"):
        first + second


@pytest.mark.parametrize("rank", [6, 4, 0])
def test_the_compiled_forms_hold_the_same(rng, rank):
    A = rng.normal(size=(50, rank)) @ rng.normal(size=(rank, 6)) * 10.0 ** rng.uniform(-2, 2, 6)
    l = rng.normal(size=50)
    normal, whole = NormalEquations.of_rows(A, l), (A.T @ A, A.T @ l, l @ l, 50)
    both = np.c_[A, l]
    close(normal.packed(), (both.T @ both)[np.triu_indices(7)])
    same(NormalEquations.of_packed(normal.packed(), 6, 50), *whole)
    same(NormalEquations.of_root(Root.of_triangle(np.linalg.qr(both, "r"), 50)), *whole)
    same(NormalEquations.of_root(normal.root()), *whole)
    assert np.count_nonzero(normal.root().A.any(axis=1)) == rank


def test_other_unknowns_are_substituted(rng, form):
    A, l, T = random_design(rng, 20, 6), rng.normal(size=20), rng.normal(size=(6, 4))
    B = A @ T
    same(NormalEquations.of_rows(form(A), l).substituted(form(T)), B.T @ B, B.T @ l, l @ l, 20)


@pytest.mark.parametrize("seed", range(12))
def test_a_schur_reduction_loses_nothing_whatever_is_singular(form, seed):
    rng = np.random.default_rng(seed)
    # Two free levelling networks, a regular part, and an unknown that nothing observes.
    parts = levelling_grid(4), levelling_grid(3), random_design(rng, 20, 7), np.zeros((1, 1))
    A = scipy.sparse.block_diag(parts).toarray() * rng.uniform(0.2, 5, (57, 1))
    l = rng.normal(size=57)
    eliminated = rng.permutation(33)[: [0, 33, *range(3, 33, 3)][seed]]
    kept = np.setdiff1d(np.arange(33), eliminated)
    reduction = NormalEquations.of_rows(form(A), l).reduced(eliminated)

    projector = np.eye(57) - A[:, eliminated] @ pinv(A[:, eliminated])
    B = projector @ A[:, kept]
    rows = round(projector.trace())
    same(reduction.remaining, B.T @ B, B.T @ l, l @ projector @ l, rows)

    solved, fitted = reduction.remaining.solve(), A @ pinv(A) @ l
    close(A @ reduction.back_substituted(solved.x), fitted)
    close(solved.omega, np.square(l - fitted).sum())
    assert solved.dof == 57 - 30
    regular = (kept >= 25) & (kept < 32)
    if regular.any():
        close(solved.cofactor.block(regular), pinv(A.T @ A)[np.ix_(kept[regular], kept[regular])])


def test_many_small_parts_are_eliminated_without_a_dense_matrix(backend):
    """Every other height of a levelling line goes; two sections of weight 1 leave one of ½."""
    n = 100_001
    A = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    remaining = NormalEquations.of_rows(A, np.ones(n - 1)).reduced(np.arange(1, n, 2)).remaining
    assert remaining.N.nnz == 3 * 50_001 - 2
    close(remaining.N.diagonal(1), np.full(50_000, -0.5))
    close(remaining.omega, n - 1)


@pytest.mark.parametrize("eliminated", [[1, 1], [3], [-1]])
def test_unknowns_that_cannot_be_eliminated_are_refused(eliminated):
    with pytest.raises(ValueError, match="must exist"):
        NormalEquations.of_rows(np.eye(3), np.ones(3)).reduced(np.array(eliminated))


@pytest.mark.parametrize("count", [4, 30, 1000])
@pytest.mark.parametrize("seed", range(5))
def test_a_free_levelling_line_keeps_its_defect_when_only_its_ends_are_kept(form, count, seed):
    """Nearly all of the diagonal cancels, and its rounding must not pass for a datum."""
    sigma = 100 ** np.random.default_rng(seed).random(count - 1)
    A = np.diff(np.eye(count), axis=0) / sigma[:, None]
    remaining = (
        NormalEquations.of_rows(form(A), 1 / sigma).reduced(np.arange(1, count - 1)).remaining
    )
    solved = remaining.solve()
    assert (solved.defect, solved.dof) == (1, 0)
    assert np.count_nonzero(remaining.root().A.any(axis=1)) == 1
    # The condition of the line's normal equations is up to 1e10, which leaves six digits.
    assert np.diff(solved.x) == pytest.approx(count - 1, rel=1e-6)
    assert [1, -1] @ solved.cofactor @ [1, -1] == pytest.approx(sigma @ sigma, rel=1e-6)


def test_a_direction_that_is_too_weak_is_warned_of_and_a_defect_is_not(rng):
    t = np.linspace(0, 3, 1000)
    l = 10 * t + rng.normal(size=1000)
    with pytest.warns(cf.AccuracyWarning, match="centre the coordinates"):
        NormalEquations.of_rows(np.c_[np.ones(1000), 5e6 + t], l).root()
    root = NormalEquations.of_rows(np.c_[np.ones(1000), t, 0.3 + 0.7 * t], l).root()
    assert np.count_nonzero(root.A.any(axis=1)) == 2
