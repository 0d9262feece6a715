import itertools
import json

import numpy as np
import pytest
import scipy.stats

import cofactor as cf
from cofactor.cli import main
from tests.helpers import assert_rate, close, pinv

POINTS = np.random.default_rng(3).uniform(0, 500, (8, 2))
FROM, TO = np.array(list(itertools.permutations(range(8), 2))).T


def epoch(rng, shifts=0.0, kinds=("direction", "distance"), given=POINTS, fixed=False):
    net, P = cf.Network(), POINTS + shifts
    net.add_points(range(8), x=given[:, 0], y=given[:, 1], fixed=fixed)
    east, north = (P[TO] - P[FROM]).T
    for kind in kinds:
        value, sigma = (
            (np.hypot(east, north), 2e-3) if kind == "distance" else (np.arctan2(east, north), 1e-5)
        )
        net.add_observations(kind, FROM, TO, rng.normal(value, sigma), sigma=sigma)
    return net


def planted(size=0.02):
    shifts = np.zeros((8, 2))
    shifts[[2, 5]] = size * np.array([[1, 0], [-0.6, 0.8]])
    return shifts


def test_against_the_textbook(rng):
    found = cf.compare(
        epoch(rng), epoch(rng, planted()), reference=["0", "1", "3", "4"], alpha=0.01
    )
    a, b = found.first, found.second
    d, Q = (b.x - a.x)[:16], (a.cofactor.toarray() + b.cofactor.toarray())[:16, :16]
    x, y = POINTS.T
    E = np.c_[np.tile(np.eye(2), (8, 1)), np.c_[-y, x].ravel()]
    variance = (a.omega + b.omega) / (a.dof + b.dof)

    def datum(points):
        D = E.T * np.repeat(points, 2)
        return np.eye(16) - E @ np.linalg.solve(D @ E, D)

    S = datum(np.ones(8))
    assert found.global_test.statistic == pytest.approx(
        d @ pinv(S @ Q @ S.T) @ d / 13 / variance, rel=1e-7
    )
    assert found.stable.tolist() == [k in (0, 1, 3, 4) for k in range(8)]
    S = datum(found.stable)
    close(found.displacements[:, :2].ravel(), S @ d, 1e-6)
    C, moved = variance * (S @ Q @ S.T)[4:6, 4:6], (S @ d)[4:6]
    # The datum here is that of the true points, which are 2 cm in 500 m from the adjusted ones.
    close(1e6 * found.covariances[2, :2, :2], 1e6 * C, 1e-4)
    assert found.point_tests.statistics[2] == pytest.approx(
        moved @ np.linalg.solve(C, moved) / 2, rel=1e-4
    )
    square = 2 * scipy.stats.f.isf(0.01, 2, found.dof)
    close(found.semi_axes[2, :2], np.sqrt(square * np.linalg.eigvalsh(C)[::-1]), 1e-6)
    close(found.ellipses(0.99).semi_axes[2], found.semi_axes[2, :2])


def test_the_level_and_planted_movements(rng):
    quiet = [cf.compare(epoch(rng), epoch(rng), alpha=0.2) for _ in range(150)]
    assert_rate([not found.global_test.passed for found in quiet], 0.2)
    for _ in range(15):
        found = cf.compare(epoch(rng), epoch(rng, planted()), alpha=0.0005)
        assert np.flatnonzero(~found.stable).tolist() == [2, 5]
        assert found.moved[[2, 5]].all()
        # Of 240 normal errors, one exceeds 4.5 σ in 600 runs.
        assert (np.abs(found.displacements[:, :2] - planted()) < 4.5 * found.std[:, :2]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"kinds": ["direction"]},
        {"given": POINTS @ [[-0.6, 0.8], [-0.8, -0.6]] + 5e6},
        {"given": 3 * POINTS @ [[0, 1], [-1, 0]], "kinds": ["direction"]},
        {"given": np.nan * POINTS},
        {"fixed": np.arange(8) < 3},
    ],
    ids=[
        "no scale",
        "another frame",
        "another frame and scale",
        "no coordinates",
        "moving control",
    ],
)
def test_epochs_that_differ(rng, options):
    found = cf.compare(epoch(rng), epoch(rng, planted(0.05), **options), alpha=0.001)
    assert np.flatnonzero(~found.stable).tolist() == [2, 5]
    assert (np.abs(found.displacements[:, :2] - planted(0.05)) < 4.5 * found.std[:, :2]).all()


def test_held_points_and_refusals(rng):
    a, b = (epoch(rng, shifts, fixed=np.arange(8) < 2) for shifts in (0.0, planted()))
    found = cf.compare(a, b, hold=True)
    assert found.names == list("234567")
    close(found.displacements[:, :2], (b.adjust().coordinates - a.adjust().coordinates)[2:, :2])
    with pytest.raises(cf.NotDeterminedError, match="1 reference points are too few"):
        cf.compare(a, b, reference="0")
    with pytest.raises(cf.InputError, match="unlike 'Q'"):
        cf.compare(a, b, points=["0", "Q"])


@pytest.mark.parametrize("pattern", ["deformation/data-?.gkf", "ctu/2020-barta-*-1TK.gkf"])
def test_swapping_real_epochs_only_flips_the_signs(reference, pattern, capsys):
    def run(*paths):
        assert main(["compare", *map(str, paths), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    paths = sorted((reference / "networks").glob(pattern))
    forth, back = run(*paths), run(*paths[::-1])
    assert not forth["global_test"]["passed"]
    assert (set(forth["stable"]), set(forth["moved"])) == (set(back["stable"]), set(back["moved"]))
    assert forth["global_test"]["statistic"] == pytest.approx(back["global_test"]["statistic"])
    for name, d in forth["displacements"].items():
        assert {a: -v for a, v in back["displacements"][name].items()} == pytest.approx(d, abs=1e-9)
        assert back["std"][name] == pytest.approx(forth["std"][name])
