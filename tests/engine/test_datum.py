import numpy as np
import pytest

import cofactor as cf
from bench_data.networks import plane_network
from tests.helpers import close, levelling_grid

NETWORK = plane_network(12, free=True)
A, E, U = NETWORK.A.toarray(), NETWORK.null_space, 36
CHOSEN = np.array([0, 1, 9, 10, 30, 31])
MINIMAL = np.random.default_rng(1).normal(size=(3, U))
DATUMS = {
    "minimum norm": (None, E.T, np.zeros(3)),
    "inner": (cf.Datum.inner(CHOSEN), E.T * np.isin(np.arange(U), CHOSEN), np.zeros(3)),
    "inner about values": (
        cf.Datum.inner(CHOSEN, np.arange(6)),
        E.T * np.isin(np.arange(U), CHOSEN),
        E[CHOSEN].T @ np.arange(6),
    ),
    "hold": (cf.Datum.hold([0, 1, 33], [1, 2, 3]), np.eye(U)[[0, 1, 33]], [1, 2, 3]),
    "minimal": (cf.Datum.minimal(MINIMAL, [3, 0, 1]), MINIMAL, [3, 0, 1]),
}


def adjust(form, datum):
    return cf.gauss_markov(form(A), NETWORK.l, sigma=NETWORK.sigma, datum=datum)


@pytest.mark.parametrize("name", DATUMS)
def test_each_datum_equals_the_bordered_normal_equations(name, form):
    datum, D, d = DATUMS[name]
    weighted = A.T / NETWORK.sigma**2
    inverse = np.linalg.inv(np.block([[weighted @ A, D.T], [D, np.zeros((3, 3))]]))
    others = [adjust(form, other).to_datum(datum) for other, _, _ in DATUMS.values()]
    for result in adjust(form, datum), *others:
        close(result.x, (inverse @ np.r_[weighted @ NETWORK.l, d])[:U])
        close(1e5 * result.cofactor.toarray(), 1e5 * inverse[:U, :U], 1e-8)
        close(1e5 * result.std_apriori**2, 1e5 * inverse.diagonal()[:U], 1e-8)
        close(result.bias_effect([5], 1e-3), 1e-3 * inverse[:U, :U] @ weighted[:, 5])


def test_estimable_functions_do_not_change_with_the_datum(form, rng):
    F = rng.normal(size=(4, len(A))) @ A
    first, *others = (adjust(form, datum) for datum, _, _ in DATUMS.values())
    assert first.is_estimable(F).all()
    for other in others:
        close(other.propagate(F).x, first.propagate(F).x)
        close(other.propagate(F).std / first.propagate(F).std, np.ones(4), 1e-7)
        close(other.residuals, first.residuals)


def test_what_the_datum_decides_is_not_estimable(form):
    result = cf.gauss_markov(form(levelling_grid(2)), [1, 2, 3, 4])
    assert result.is_estimable([1, 0, 0, -1]) is True
    assert result.is_estimable([1e-9, 0, 0, 0]) is False
    assert result.is_estimable(form([[1, 1, -2, 0], [1, 1, -1.999, 0]])).tolist() == [True, False]


def test_a_change_of_datum_leaves_the_first_result_alone(form):
    result = adjust(form, None)
    x, std = result.x.copy(), result.std
    result.to_datum(DATUMS["hold"][0])
    assert np.array_equal(result.x, x)
    assert np.array_equal(result.std, std)


@pytest.mark.parametrize(
    ("datum", "error", "message"),
    [
        (cf.Datum.hold([0, 1]), cf.NotDeterminedError, "leaves 1 of the 3"),
        (cf.Datum.hold([0, 3, 6]), cf.NotDeterminedError, r"leaves 1 .* x\[\d+\] can still move"),
        (cf.Datum.inner([0, 1]), cf.NotDeterminedError, "leaves 1 of the 3"),
        (cf.Datum.hold([0, 1, 3, 4]), cf.InputError, "pass them as constraints"),
        (cf.Datum.hold([0, 1, 99]), cf.InputError, "holds 99"),
        (cf.Datum.hold([0, 1, 3], [1, 2]), cf.InputError, "2 values"),
        (cf.Datum.minimal(np.eye(3)), cf.InputError, "3 columns"),
        ([0, 1, 3], cf.InputError, "Datum.inner"),
    ],
)
def test_a_datum_that_does_not_fit_is_refused(datum, error, message, form):
    with pytest.raises(error, match=message):
        adjust(form, datum)


def test_inner_constraints_change_nothing_without_a_defect():
    close(cf.gauss_markov(np.eye(2), [1, 2], datum=cf.Datum.inner([0])).x, [1, 2])
