import collections

import numpy as np
import pytest

from tests.engine import differential, precise_oracle
from tests.helpers import close, random_covariance, rao_mitra


def test_the_oracle_agrees_with_the_textbook_in_doubles(rng):
    A = rng.integers(-3, 4, (9, 3)) @ rng.integers(-2, 3, (3, 4)) * 1.0
    root = rng.integers(-3, 4, (9, 7)) * 1.0
    l = A @ [1, 2, 3, 4] + root @ rng.integers(-3, 4, 7)
    precise, book = (
        precise_oracle.solve(A, l, root @ root.T, np.eye(4)),
        rao_mitra(A, l, root @ root.T),
    )
    assert (precise.dof, precise.defect) == (book.dof, book.defect) == (6, 1)
    close(precise.x, book.x)
    close(precise.std**2, book.Qx.diagonal())
    close(precise.omega, book.omega)
    Q = random_covariance(rng, 5)
    close(precise_oracle.inverse(Q).astype(float), np.linalg.inv(Q))


def test_a_wrong_answer_would_be_seen():
    d = differential.draw(0)
    d.robust = None
    result, book = differential.adjust(d, None), differential.oracle(d)
    result.x = result.x + 0.01 * book.std.max()
    assert differential.differences(d, result, book) == ["x"]


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_no_random_model_is_wrong_in_silence(first, cholmod):
    outcomes = {seed: differential.outcome(seed) for seed in range(first, first + 100)}
    assert not {seed: found for seed, found in outcomes.items() if found.startswith("silently")}
    # Warnings and errors are honest, but must stay the exception.
    assert collections.Counter(outcomes.values())["agrees"] >= 96


# Each of these draws has a rare combination: an unknown that shows only in a dense exact row; short
# entries that were not rounded; a defect that whitening hides; null vectors beside a small gap; a
# datum that cancels a variance.
@pytest.mark.parametrize("seed", [2078, 19844, 5468, 10373, 401])
def test_rare_models_agree(seed, cholmod):
    assert differential.outcome(seed) == "agrees"


# One has unknowns that only outliers determine, and the other has variances that a sum loses.
@pytest.mark.parametrize("seed", [2565, 4760])
def test_doubtful_models_warn(seed, cholmod):
    assert differential.outcome(seed) == "warns"
