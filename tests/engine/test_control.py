"""The tolerance, the callback, the history and the log of each iterative estimator."""

import functools
import logging
import pickle

import numpy as np
import pytest

import cofactor as cf
from bench_data import campaigns
from tests.helpers import close


def curve(x):
    return x[0] * np.exp(-x[1] * np.linspace(0, 4, 30))


@pytest.fixture(
    params=["explicit", "implicit", "wtls", "structured_tls", "transformation", "network"]
)
def estimate(request, rng):
    """A call that takes several steps."""
    l = rng.normal(curve([2, 1.3]), 0.1)
    A, sigma = rng.normal(size=(2, 30, 2))
    sigma = 0.02 + 0.3 * np.abs(sigma)
    series = np.sin(np.arange(22)) + rng.normal(0, 0.1, 22)
    hankel = np.add.outer(np.arange(20), np.arange(3))
    campaign = campaigns.plane(30)
    moved = campaign.given + ~campaign.fixed[:, None] * rng.normal(0, 5, campaign.given.shape)
    call = functools.partial
    return {
        "explicit": call(cf.nonlinear_gauss_markov, curve, [1, 0.5], l),
        "implicit": call(cf.gauss_helmert, lambda l, x: curve(x) - l, [1, 0.5], l),
        "wtls": call(cf.wtls, A, rng.normal(A @ [1, 2], 0.5), sigma_A=sigma, sigma_l=0.1),
        "structured_tls": call(
            cf.structured_tls, series[hankel[:, :2]], series[hankel[:, 2]], hankel + 1
        ),
        "transformation": call(
            cf.fit_transform, A, rng.normal(2 * A + 50, sigma), sigma_source=sigma, sigma_target=0.1
        ),
        "network": campaign._replace(given=moved).network().adjust,
    }[request.param]


def test_the_history_is_what_the_callback_and_the_log_see(estimate, caplog):
    seen = []
    with caplog.at_level(logging.DEBUG, "cofactor"):
        result = estimate(callback=lambda x, iteration: seen.append((x, iteration)))
    assert result.history == tuple(iteration for _, iteration in seen)
    assert [each.number for each in result.history] == list(range(1, len(seen) + 1))
    assert result.history[0].omega > result.history[-1].omega
    close(result.history[-1].omega, result.omega, 1e-6)
    close((seen[-1][0] - result.x) / result.std, 0 * result.x, 1e-3)
    assert sum(message.startswith("iteration") for message in caplog.messages) == len(seen) > 1

    unwatched = estimate()
    close((unwatched.x - result.x) / result.std, 0 * result.x, 1e-4)
    assert len(unwatched.history) == unwatched.iterations


def test_a_callback_stops_with_the_last_iterate(estimate):
    seen = []

    def second(x, iteration):
        seen.append(x)
        return iteration.number == 2

    with pytest.raises(cf.NotConvergedError, match="callback stopped iteration 2") as caught:
        estimate(callback=second)
    error = pickle.loads(pickle.dumps(caught.value))
    close(error.last_iterate, seen[1])
    assert len(error.history) == len(seen) == 2
    with pytest.raises(ZeroDivisionError):
        estimate(callback=lambda *_: 1 / 0)


def test_too_few_steps_leave_the_last_iterate(estimate):
    with pytest.raises(cf.NotConvergedError) as caught:
        estimate(max_iterations=1)
    assert caught.value.last_iterate.shape == estimate().x.shape
    assert caught.value.history


def test_the_tolerance_is_in_standard_deviations(estimate):
    tight, loose = estimate(tolerance=1e-8), estimate(tolerance=30.0)
    assert loose.iterations < tight.iterations
    assert (np.abs(estimate(tolerance=0.01).x - tight.x) < 0.01 * tight.std).all()


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"tolerance": "1"}, {"callback": 3}, {"max_iterations": "3"}]
)
def test_bad_control_is_refused(estimate, options):
    with pytest.raises(cf.InputError, match=next(iter(options))):
        estimate(**options)
