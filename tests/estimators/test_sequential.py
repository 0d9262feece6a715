import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cofactor as cf
from bench_data.networks import plane_network
from tests.helpers import band, close, levelling_grid, random_covariance, random_design, rao_mitra

of = cf.NormalEquations.from_observations


def same(ours, book, order=slice(None)):
    assert (ours.dof, ours.defect) == (book.dof, book.defect)
    close(ours.x[order], book.x, 1e-8)
    close(ours.omega, book.omega, 1e-8)
    close(ours.cofactor.block(order), book.Qx, 1e-8)
    close(ours.std_apriori[order] ** 2, book.Qx.diagonal(), 1e-8)


def groups(rng, form, singular):
    """Four groups of rows over some of 12 unknowns each, and the whole model."""
    parts, rows, covs, values = [], [], [], []
    for number in range(4):
        own = rng.permutation(
            np.r_[3 * number : 3 * number + 3, (3 * number + np.arange(3, 5)) % 12]
        )
        A, l = random_design(rng, 8, 5, 0.5), rng.normal(size=8)
        if singular:
            A -= A.mean(axis=1, keepdims=True)
        Q = [np.diag(rng.uniform(0.5, 2, 8)), random_covariance(rng, 8), band(8), np.eye(8)][number]
        x0 = rng.normal(size=5) if rng.random() < 0.5 else None
        parts.append(of(form(A), l, cov=Q, names=own, x0=x0))
        rows.append(A @ np.eye(12)[own])
        covs.append(scipy.sparse.csr_array(Q).toarray())
        values.append(l)

    def whole(chosen):
        A, l, Q = ([each[k] for k in chosen] for each in (rows, values, covs))
        return rao_mitra(np.vstack(A), np.concatenate(l), scipy.linalg.block_diag(*Q))

    return parts, whole


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_sums_and_differences_equal_the_joint_adjustment(form, seed, singular):
    rng = np.random.default_rng(seed)
    parts, whole = groups(rng, form, singular)
    total = sum(pickle.loads(pickle.dumps(parts[k])) for k in rng.permutation(4))
    solution = total.solve()
    same(solution, whole(range(4)), solution.index(range(12)))
    # Without a group, one unknown is no longer observed.
    solution = (total - parts[seed % 4]).solve()
    same(solution, whole([k for k in range(4) if k != seed % 4]), solution.index(range(12)))


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_stages_are_reduced_joined_and_restored_with_all_cofactors(form, seed, singular):
    parts, whole = groups(np.random.default_rng(seed), form, singular)
    stages = [part.eliminate(3 * number + 2) for number, part in enumerate(parts)]
    stages.append((stages[0].remaining + stages[1].remaining).eliminate([3, 4]))
    stages = pickle.loads(pickle.dumps(stages))
    solution = sum(stage.remaining for stage in stages[2:]).solve()
    book = whole(range(4))
    assert solution.dof == book.dof
    close(solution.omega, book.omega)
    for stage in reversed(stages):
        solution = stage.restore(solution)
    solution = pickle.loads(pickle.dumps(solution)).to_datum(None)
    same(solution, book, solution.index(range(12)))


@pytest.mark.parametrize("lost", [[], [1, 4, 7], range(9, 14), range(1, 14), range(14)])
def test_eliminated_unknowns_may_be_undetermined(rng, form, lost):
    A = scipy.linalg.block_diag(levelling_grid(3).toarray(), levelling_grid(2).toarray(), [[0.0]])
    l = rng.normal(size=len(A))
    stage = of(form(A), l, x0=rng.normal(size=14)).eliminate(lost)
    solution = stage.restore(stage.remaining.solve())
    close(solution.x[9:], rao_mitra(A, l, np.eye(len(A))).x[9:])
    same(solution.to_datum(None), rao_mitra(A, l, np.eye(len(A))))


def test_the_datum_and_the_tests_are_those_of_the_plain_adjustment(rng, form):
    A, l, datum = levelling_grid(4), rng.normal(size=24), cf.Datum.hold([0], [50.0])
    plain = cf.gauss_markov(A, l, sigma=0.8, datum=datum)
    stage = of(form(A), l, sigma=0.8).eliminate([5, 6, 9, 10])
    ours = stage.restore(stage.remaining.solve(datum=datum))
    close(ours.x, plain.x)
    close(ours.std, plain.std)
    H = np.eye(16)[5] - np.eye(16)[15]
    close(ours.hypothesis_test(H).statistic, plain.hypothesis_test(H).statistic)
    close(ours.global_test().statistic, plain.global_test().statistic)
    close(1 - (ours.propagate(A).std_apriori / 0.8) ** 2, plain.redundancy)
    assert ours.is_estimable([H, np.eye(16)[5]]).tolist() == [True, False]


def test_large_values_need_approximate_ones_and_say_so(rng, form):
    A = np.vstack([levelling_grid(4).toarray(), np.eye(16)[:2]])
    x = 5e6 + rng.uniform(0, 100, 16)
    l = A @ x + rng.normal(0, 1e-3, 26)
    with pytest.warns(cf.AccuracyWarning, match="give approximate values"):
        of(form(A), l, sigma=1e-3).solve()
    halves = [
        of(form(A[k::2]), l[k::2], sigma=1e-3, x0=x + rng.normal(0, 0.1, 16)) for k in range(2)
    ]
    ours, plain = sum(halves).solve(), cf.gauss_markov(A, l, sigma=1e-3)
    np.testing.assert_allclose(ours.x, plain.x, rtol=0, atol=1e-7)
    np.testing.assert_allclose(ours.std, plain.std, rtol=1e-4)


def test_weak_equations_are_warned_of(rng, form):
    t = np.linspace(0, 3, 1000)
    for offset, words in (1e6, "ill-conditioned|too weakly"), (5e7, "too weakly"):
        with pytest.warns(cf.AccuracyWarning) as caught:
            of(form(np.c_[np.ones(1000), offset + t]), 10 * t + rng.normal(size=1000)).solve()
        assert any(word in str(each.message) for each in caught for word in words.split("|"))


def test_given_sums_are_taken_and_handed_back(rng, form):
    A, l, x0 = random_design(rng, 20, 3), rng.normal(size=20), rng.normal(size=3)
    first = of(form(A), l, names=["c", "a", "b"], x0=x0)
    close(first.b, (l - A @ x0) @ A)
    again = cf.NormalEquations(
        first.N, first.b, first.omega, first.count, names=first.names, x0=first.x0
    ).solve()
    same(again, rao_mitra(A, l, np.eye(20)))
    assert again.index("a") == 1
    assert again.to_dataframe().index.tolist() == ["c", "a", "b"]


def test_a_long_line_in_blocks_stays_sparse(backend):
    """Heights along a levelling line have the variance of the sections before them."""
    count, stages = 20_000, []
    A = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count, count + 1))
    for first in 0, count:
        names = first + np.arange(count + 1)
        stages.append(of(A, np.ones(count), names=names, x0=names).eliminate(names[1:-1]))
    solution = sum(stage.remaining for stage in stages).solve(datum=cf.Datum.hold([0]))
    for stage in stages:
        solution = stage.restore(solution)
    np.testing.assert_allclose(solution.x, solution.names, atol=1e-6)
    np.testing.assert_allclose(solution.std_apriori**2, solution.names, rtol=1e-5, atol=1e-6)


def test_regions_with_many_junctions_get_their_cofactors(rng, backend):
    A, l, sigma = plane_network(300)[:3]
    plain = cf.gauss_markov(A, l, sigma=sigma)
    whole = cf.NormalEquations.from_observations(A, l, sigma=sigma)
    first = whole.eliminate(np.arange(400))
    second = first.remaining.eliminate(np.arange(600, A.shape[1]))
    restored = first.restore(second.restore(second.remaining.solve()))
    np.testing.assert_allclose(restored.std, plain.std)
    pairs = rng.integers(A.shape[1], size=(200, 2))
    np.testing.assert_allclose(restored.cofactor.block(pairs), plain.cofactor.block(pairs), 1e-6)


def test_what_was_never_added_cannot_be_taken_out(rng, form):
    whole = of(form([[1, 1.0]] * 6), rng.normal(size=6))
    for part in [[3.0, 0]], [[1, -1.0]]:
        with pytest.raises(cf.CofactorError, match=r"had not been added|not positive semidef"):
            (whole - of(form(part), [0.0])).solve()
    with pytest.raises(cf.InputError, match="had not been added"):
        (whole - of(form([[1, 1.0]]), [100.0])).solve()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda n: n + of(np.eye(3), np.ones(3)), "give them names"),
        (lambda n: n + n.eliminate(0).remaining, "0 was eliminated from one group"),
        (lambda n: n + of(np.eye(2), [1, 1], names=["a", "b"]), "integers or by strings"),
        (lambda n: n - of(np.eye(2), [1, 1], names=[1, 2]), "no unknown 2"),
        (lambda n: n.eliminate([5]), "no unknown 5"),
        (lambda n: n.eliminate([1, 1]), "1 twice"),
        (lambda n: n.eliminate([True, False]), "list of integers"),
        (lambda n: n.eliminate(0).restore(n.solve()), "unknown 0 already"),
        (lambda n: of(np.eye(2), [1, 1], names=["a", 1]), "list of integers"),
        (lambda n: of(np.eye(2), [1, 1], x0=[1]), "x0 has 1 entries"),
        (lambda n: of(np.eye(2), [1, 1], sigma=[1, 0]), r"l\[1\] is exact"),
        (lambda n: of([[1e200]], [1]), "overflow"),
        (lambda n: cf.NormalEquations([[1, 1], [0, 1]], [0, 0], 1, 3), r"N\[0, 1\] differs"),
        (lambda n: cf.NormalEquations([[1]], [0], -1, 3), "omega must"),
        (lambda n: cf.NormalEquations([[1]], [0], 1, 2.5), "count must"),
        (lambda n: cf.NormalEquations([[1]], [5], 1, 3).solve(), "do not belong together"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(cf.InputError, match=words):
        call(of(np.eye(2), [1, 2]))
