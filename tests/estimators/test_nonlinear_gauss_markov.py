import numpy as np
import pytest
import scipy.sparse
from numpy import exp, sin

import cofactor as cf
from bench_data.networks import triangulated
from cofactor.linalg.sparse.backends import cholmod as cholmod_module
from tests.helpers import close, complex_step, digits
from tests.reference_data import NIST_MODELS, nist_nonlinear, saturation


def nist_digits(reference, name, start, analytic):
    f, l, certified = nist_nonlinear(reference, name)
    jac = (lambda b: complex_step(f, b)) if analytic else None
    result = cf.nonlinear_gauss_markov(f, certified.starts[start], l, jac=jac)
    # Lanczos1's residuals are 1e-13, so rounding its data to float64 already moves sigma0 in the
    # fourth digit. Its cofactors are tested with the certified sigma0.
    std = certified.sigma0 * result.std_apriori if name == "Lanczos1" else result.std
    return digits(result.x, certified.x), digits(std, certified.std)


@pytest.mark.parametrize("analytic", [False, True])
@pytest.mark.parametrize("name", NIST_MODELS)
def test_nist_nonlinear_sets_from_the_second_start(name, analytic, reference):
    parameters, deviations = nist_digits(reference, name, 1, analytic)
    assert parameters >= 6
    assert deviations >= 4


@pytest.mark.parametrize("analytic", [False, True])
def test_nist_nonlinear_sets_from_the_first_start(analytic, reference):
    failed = []
    for name in NIST_MODELS:
        try:
            parameters, deviations = nist_digits(reference, name, 0, analytic)
        except (cf.NotConvergedError, cf.NotDeterminedError):
            failed.append(name)
        else:  # what comes back must be right
            assert parameters >= 6, name
            assert deviations >= 4, name
    assert len(failed) <= 2, failed


@pytest.mark.parametrize("phase", [0.0, 1e-12, 1e-7])
@pytest.mark.parametrize("start", [0.0, 1e-15, 0.2])
def test_a_parameter_near_zero_gets_the_right_standard_deviation(phase, start, rng):
    t = np.linspace(0, 6, 40)

    def f(x):
        return 50 + x[0] * sin(t + x[1]) + x[2]

    truth = np.array([2.0, phase, -phase])
    A, noise = complex_step(f, truth), rng.normal(0, 0.01, 40)
    noise -= A @ np.linalg.lstsq(A, noise, rcond=None)[0]  # so that the estimate is the truth
    result = cf.nonlinear_gauss_markov(f, [1.5, start, start], f(truth) + noise)
    close(result.x, truth)
    np.testing.assert_allclose(result.std_apriori**2, np.linalg.inv(A.T @ A).diagonal(), rtol=1e-7)


def test_no_unit_changes_the_iteration(rng):
    t = np.linspace(0, 5, 30)
    l = 3 * exp(-0.7 * t) + rng.normal(0, 0.02, 30)
    results = [
        cf.nonlinear_gauss_markov(
            lambda x, a=a, b=b, c=c: c * x[0] / a * exp(-x[1] / b * t), [a, 3 * b], c * l
        )
        for a, b, c in [(1, 1, 1), (1e-12, 1e9, 1e-15), (1e14, 1e-11, 1e20)]
    ]
    assert len({result.iterations for result in results}) == 1
    close(results[1].x / [1e-12, 1e9], results[0].x)
    close(results[2].std / [1e14, 1e-11], results[0].std)


def trilateration(rng, count, offset=0.0):
    points, i, j = triangulated(rng, count)
    points += offset

    def f(x):
        return np.hypot(*(x.reshape(-1, 2)[j] - x.reshape(-1, 2)[i]).T)

    def jac(x):
        along = (x.reshape(-1, 2)[j] - x.reshape(-1, 2)[i]) / f(x)[:, None]
        columns = np.c_[2 * i, 2 * i + 1, 2 * j, 2 * j + 1].ravel()
        return scipy.sparse.csr_array(
            (np.c_[-along, along].ravel(), columns, 4 * np.arange(len(i) + 1))
        )

    start = points.ravel() + rng.normal(0, 5, 2 * count)
    return f, jac, start, f(points.ravel()) + rng.normal(0, 0.003, len(i))


@pytest.mark.parametrize("offset", [0.0, 5e6])
def test_a_free_network_is_the_same_with_any_kind_of_jacobian(offset, backend, rng):
    f, jac, start, l = trilateration(rng, 25, offset)
    first, *others = (
        cf.nonlinear_gauss_markov(f, start, l, sigma=0.003, **how)
        for how in ({"jac": jac}, {"jac": lambda x: jac(x).toarray()}, {}, {"sparsity": jac(start)})
    )
    for result in first, *others:
        assert result.defect == 3
        close(result.x - first.x, np.zeros(50), 1e-7)
        close(result.std / first.std, np.ones(50), 1e-6)
        close(result.residuals, f(result.x) - l, 1e-8)
    close(first.null_space.T @ (first.x - start), np.zeros(3), 1e-7)


def test_a_datum_far_from_the_start_is_reached(backend, rng):
    f, jac, start, l = trilateration(rng, 16)
    values = start[[0, 1, 30]] + [100, -50, 400]
    free = cf.nonlinear_gauss_markov(f, start, l, jac=jac)
    held = cf.nonlinear_gauss_markov(f, start, l, jac=jac, datum=cf.Datum.hold([0, 1, 30], values))
    assert np.array_equal(held.x[[0, 1, 30]], values)
    close(f(held.x) - l, free.residuals)


def test_the_pattern_is_analysed_once_for_all_iterations(cholmod, rng, monkeypatch):
    library, calls = cholmod_module._library(), []
    name = "analyze" if hasattr(library, "analyze") else "CholeskyFactor"
    analyze = getattr(library, name)
    monkeypatch.setattr(library, name, lambda *a, **k: calls.append(1) or analyze(*a, **k))
    f, jac, start, l = trilateration(rng, 400)
    assert cf.nonlinear_gauss_markov(f, start, l, jac=jac).iterations > 3
    assert len(calls) == 1


def test_a_step_out_of_the_domain_is_shortened():
    close(cf.nonlinear_gauss_markov(lambda x: np.log(x) * [1, 1], [50.0], [0.1, -0.1]).x, [1])


def test_an_iteration_that_does_not_converge_raises():
    with pytest.raises(cf.NotConvergedError, match="in 2 iterations"):
        cf.nonlinear_gauss_markov(lambda x: exp(x), [9.0], [1.0], max_iterations=2)
    with pytest.raises(cf.NotConvergedError, match="check_jacobian"):
        cf.nonlinear_gauss_markov(lambda x: x * [1, 2], [9.0], [1.0, 1.0], jac=lambda x: [-1, -2])


def test_a_parameter_that_runs_away_gives_no_result():
    t = np.arange(1.0, 6.0)
    with pytest.raises((cf.NotDeterminedError, cf.NotConvergedError), match=r"x\[1\]"):
        cf.nonlinear_gauss_markov(lambda b: saturation(b, t), [1, 1], [2.2, 2.1, 2.0, 1.9, 1.9])


@pytest.mark.parametrize(
    ("f", "jac", "message"),
    [
        (lambda x: x[:1], None, r"f returned shape \(1,\), where \(2,\) was expected"),
        (lambda x: np.log(x - 1.5), None, r"f\(x0\)\[0\] is NaN"),
        (lambda x: x, lambda x: np.eye(3), r"Jacobian of f has shape \(3, 3\)"),
        (lambda x: x, lambda x: [[1, 0], [0, np.nan]], r"Jacobian of f\[1, 1\] is NaN"),
        (lambda x: None, None, "f returned shape"),
        (np.eye(2), None, "must be functions"),
    ],
)
def test_a_faulty_function_is_named(f, jac, message):
    with pytest.raises(cf.InputError, match=message):
        cf.nonlinear_gauss_markov(f, [1.0, 2.0], [1.0, 1.0], jac=jac)


def test_a_function_may_reuse_its_output_buffer():
    out, t = np.empty(3), np.arange(3.0)
    close(cf.nonlinear_gauss_markov(lambda x: np.exp(x * t, out=out), [0.1], exp(t / 2)).x, [0.5])
