"""The loop's rules, its strategies, the weight functions, and what its errors carry."""

import pickle

import numpy as np
import pytest

import cofactor as cf
from cofactor.compiled.jit import kernel
from cofactor.engine.joint_model import JointModel
from cofactor.engine.nonlinear import strategies
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.nonlinear.loop import Cost, Status, Update, iterate
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.robust.weights import WeightFunction, weight
from cofactor.errors import prefixing
from cofactor.stochastic import Diagonal
from tests.helpers import close


def halving(foresees, until_accepted=False):
    """Minimise x² from 1 with steps that go half of the way. One of length 2⁻¹⁰ is negligible."""

    def solve(model, x, damping):
        return Update(-x / 2, 0.75 * x**2, x**2 / 4, x**2 / 16 if foresees else np.inf)

    def cost(model, x):
        return Cost(x**2, 0.0, 0.0, 2.0**-20)

    functions = (lambda _, x: x), solve, cost, (lambda _, x, step: x + step)
    return iterate(*functions, None, 1.0, 100, until_accepted)


def test_the_loop_ends_a_step_sooner_if_the_model_foresees_a_negligible_one():
    assert halving(foresees=False)[:3] == (Status.CONVERGED, 10, 2.0**-9)
    assert halving(foresees=True)[:3] == (Status.CONVERGED, 9, 2.0**-8)


def test_a_single_improvement_is_not_called_converged():
    assert halving(foresees=False, until_accepted=True)[:3] == (Status.EXHAUSTED, 1, 0.5)


class Curved(ObservationGroup):
    """x ≈ 0.01 and x² ≈ 0.45 for each unknown: large residuals, on which Gauss-Newton is slow."""

    def __init__(self, size):
        self.count, self.cov = 2 * size, Diagonal(np.ones(2 * size))

    def touches(self):
        return [Touch("x", np.tile(np.arange(self.count // 2), 2))]

    def linearise(self, values):
        x = values["x"][:, 0]
        return GroupRows(np.r_[0.01 - x, 0.45 - x**2], np.r_[np.ones(len(x)), 2 * x][:, None])

    def magnitudes(self):
        return np.ones(self.count)

    def describe(self, row):
        return f"row {row}"


def adjustment(start, *chosen):
    model = JointModel(ObservationEquations(Parameters(vector_blocks(start)), [Curved(len(start))]))
    model.strategies = lambda: chosen
    return Adjustment(model, start)


MINIMUM = np.roots([2, 0, 0.1, -0.01]).real.max()  # of (0.01 − x)² + (0.45 − x²)²


def test_andersons_acceleration_reaches_the_same_minimum_in_far_fewer_steps():
    plain = adjustment(np.ones(1)).run()
    accelerated = adjustment(np.ones(1), strategies.AndersonAcceleration()).run()
    for found in plain, accelerated:
        close(found.x, [MINIMUM], 1e-6)  # the loop's tolerance is 1e-7 σ, with a linear rate
    assert accelerated.iterations < plain.iterations / 2


def test_a_strategy_that_proposes_nonsense_changes_nothing():
    class Backwards(strategies.Proposal):
        def propose_step(self, move):
            return 1 - move.step.dx

    plain, misled = adjustment(np.ones(3)).run(), adjustment(np.ones(3), Backwards()).run()
    close(misled.x, plain.x, 0)


def test_one_improvement_lowers_the_cost_even_where_the_full_step_would_raise_it():
    class Arctangent(Curved):
        """arctan x ≈ 0, twice. From |x| > 1.4 a Gauss-Newton step lands further away."""

        def linearise(self, values):
            x = values["x"][:, 0].repeat(2)
            return GroupRows(-np.arctan(x), 1 / (1 + x[:, None] ** 2))

    start = np.array([3.0])
    model = JointModel(ObservationEquations(Parameters(vector_blocks(start)), [Arctangent(1)]))
    assert Adjustment(model, start).improve(2) == 3.0
    assert abs(Adjustment(model, start).improve(8)) < 3.0


def test_an_iteration_that_is_cut_short_gives_its_last_iterate_to_go_on_from():
    t = np.linspace(0, 1, 9)

    def fit(start, **options):
        return cf.nonlinear_gauss_markov(
            lambda x: x[0] * np.exp(x[1] * t),
            start,
            2 * np.exp(-t) + 0.01 * np.sin(9 * t),
            **options,
        )

    with pytest.raises(cf.NotConvergedError) as caught:
        fit([1.0, 2.0], max_iterations=3)
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == str(caught.value)
    assert f"x[{error.unknowns[0]}] still moves most" in str(error)
    resumed, whole = fit(error.last_iterate), fit([1.0, 2.0])
    close(resumed.x, whole.x, 1e-8)
    assert resumed.iterations < whole.iterations


def test_errors_of_the_datum_and_of_exact_rows_carry_their_indices(form):
    A = form([[-1, 1, 0], [1, -1, 0], [-1, 1, 0]])
    with pytest.raises(cf.NotDeterminedError) as open_:
        cf.gauss_markov(A, [1, -1, 1], datum=cf.Datum.hold([0]))
    assert open_.value.unknowns == (2,)
    with pytest.raises(cf.InconsistentError) as contradiction, prefixing("in a test,"):
        cf.gauss_markov(A, [1, -1, 2], sigma=[0, 1, 0])
    assert contradiction.value.observations == (0, 2)
    assert str(contradiction.value).startswith("in a test, no solution")


@kernel
def compiled_weights(function, t):
    weights = np.empty(len(t))
    for i in range(len(t)):
        weights[i] = weight(function, t[i])
    return weights


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (WeightFunction.HUBER, [1, 1, 1 / 2, 1 / 4]),
        (WeightFunction.TUKEY, [1, 9 / 16, 0, 0]),
        (WeightFunction.DANISH, [1, 1, np.exp(-3), np.exp(-15)]),
        (WeightFunction.IGG3, [1, 1, 1 / 8, 0]),
        (WeightFunction.CAUCHY, [1, 4 / 5, 1 / 5, 1 / 17]),
        (WeightFunction.SMOOTH_L1, np.sqrt([1, 4 / 5, 1 / 5, 1 / 17])),
    ],
)
def test_kernels_and_python_get_the_same_weights(function, expected):
    t = np.array([0.0, 0.5, 2.0, 4.0])
    close(weight(function, t), expected, 1e-15)
    close(compiled_weights(int(function), t), expected, 1e-15)
