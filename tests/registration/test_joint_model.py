"""Joint fits against a dense adjustment of every point, and under changes of the coordinates."""

import numpy as np
import pytest

import cofactor as cf
from tests.helpers import close, draw, random_covariance
from tests.registration import hall
from tests.registration.hall import RANGES, RELATIONS, SCANNER, STEPS, held

BOTH = "range_offset", "range_scale"


def assert_same(ours, peer, tolerance=2e-3):
    """The values to a share of their standard deviations, and the whole covariance likewise."""
    assert ours.dof == peer.dof
    assert abs(ours.omega - peer.omega) < 0.01 * peer.sigma0**2
    assert np.abs((ours.x - peer.x) / peer.std).max() < tolerance
    products = np.outer(peer.std_apriori, peer.std_apriori)
    assert np.abs((ours.cofactor.toarray() - peer.cofactor.toarray()) / products).max() < tolerance


def assert_equals_dense(fit, dense):
    assert_same(hall.figures(fit), dense.propagate(hall.figures_of_dense))


def pose_covariance(rng, rank=18):
    """Correlated errors of about 1 mm and 0.2 mrad."""
    Q = random_covariance(rng, 18, rank)
    scale = np.tile(np.repeat([1e-3, 2e-4], 3), 3) / np.sqrt(Q.diagonal())
    return Q * np.outer(scale, scale)


@pytest.mark.parametrize("sigma", [None, 0.0015])
def test_relations_under_exact_poses(rng, sigma):
    shapes, poses = hall.simulate(rng)
    errors = {"sigma": sigma} if sigma else {"scanner": SCANNER}
    fit = cf.fit_jointly(shapes, RELATIONS, poses=poses, **errors)
    known = [held(STEPS), held(RANGES), hall.relations]
    assert_equals_dense(fit, hall.dense(shapes, poses, known, sigma))
    assert not fit.pose_cov.any()
    assert np.array_equal(fit.poses, poses)


@pytest.mark.parametrize("sigma", [None, 0.0015])
def test_unknown_poses_with_range_offset_and_scale(rng, sigma):
    shapes, truth = hall.simulate(rng, offset=0.01, scale=2e-3)
    poses = hall.moved(truth, np.r_[np.zeros(6), rng.normal(0, 0.005, 12)])
    errors = {"sigma": sigma, "scanner": cf.Scanner((0, 0, 0))} if sigma else {"scanner": SCANNER}
    fit = cf.fit_jointly(
        shapes, RELATIONS, poses=poses, refine_poses=True, calibrate=BOTH, **errors
    )
    dense = hall.dense(shapes, poses, [held(STEPS[:6]), hall.relations], sigma)
    assert_equals_dense(fit, dense)
    assert_same(fit.propagate(np.eye(2), indices=[-2, -1]), dense.propagate(np.eye(48)[RANGES]))
    close(fit.poses, hall.moved(poses, dense.x[STEPS]), 1e-6)
    close(np.sqrt(fit.pose_cov.diagonal()), dense.std[STEPS], 3e-6)
    for name, true in zip(BOTH, (0.01, 2e-3), strict=True):
        assert abs(fit.calibration[name] - true) < 4 * fit.calibration_std[name] < true


@pytest.mark.parametrize("kind", ["regular", "singular", "levelled"])
def test_poses_as_observations(rng, kind):
    shapes, truth = hall.simulate(rng)
    Q = pose_covariance(rng, 12 if kind == "singular" else 18)
    if kind == "levelled":
        uncertain = np.r_[np.zeros(6), np.tile([1, 1, 1, 0, 0, 1], 2)]
        Q *= np.outer(uncertain, uncertain)
    poses = hall.moved(truth, draw(rng, Q))
    options = {"poses": poses, "pose_cov": Q, "refine_poses": True, "scanner": SCANNER}
    fit = cf.fit_jointly(shapes, RELATIONS, **options)
    dense = hall.dense(shapes, poses, [held(STEPS, cov=Q), held(RANGES), hall.relations])
    assert_equals_dense(fit, dense)
    close(fit.poses, hall.moved(poses, dense.x[STEPS]), 1e-6)


def test_poses_that_stay_pass_their_covariance_on_to_the_shapes(rng):
    shapes, truth = hall.simulate(rng)
    Q = pose_covariance(rng, 3) / 100
    poses = hall.moved(truth, draw(rng, Q))

    def fitted(poses, **options):
        return cf.fit_jointly(shapes, RELATIONS, poses=poses, scanner=SCANNER, **options)

    fit, exact = fitted(poses, pose_cov=400 * Q), hall.figures(fitted(poses))
    values, vectors = np.linalg.eigh(Q)
    errors = (vectors[:, -3:] * np.sqrt(values[-3:])).T
    G = 20 * np.array([hall.figures(fitted(hall.moved(poses, e))).x - exact.x for e in errors])
    ours, expected = hall.figures(fit), exact.cofactor.toarray() + G.T @ G
    close(ours.x, exact.x, 1e-12)
    np.testing.assert_allclose(ours.std_apriori**2, expected.diagonal(), rtol=0.02)
    assert (ours.std_apriori > 3 * exact.std_apriori).any()
    close(fit.pose_cov / fit.sigma0**2, 400 * Q, 1e-9)


def test_the_test_of_a_relation_is_the_rise_of_omega_that_it_causes(rng):
    shapes, poses = hall.simulate(rng)
    options = {"poses": poses, "refine_poses": True, "scanner": SCANNER}
    fit = cf.fit_jointly(shapes, RELATIONS, **options)
    for relation, rows in zip(RELATIONS, (2, 1, 4, 1, 1), strict=True):
        others = [each for each in RELATIONS if each != relation]
        without = cf.fit_jointly(shapes, others, **options)
        verdict = fit.test(relation, apriori=True)
        assert verdict.dof == (rows,) == (fit.dof - without.dof,)
        np.testing.assert_allclose(verdict.statistic, fit.omega - without.omega, 0.01, 0.002)


@pytest.mark.parametrize(("unit", "refine"), [(1000.0, False), (1e-3, True)])
def test_a_national_grid_and_another_unit_change_nothing(rng, unit, refine):
    shapes, truth = hall.simulate(rng)
    Q = pose_covariance(rng)
    poses = hall.moved(truth, draw(rng, Q))
    options = {"refine_poses": refine, "calibrate": BOTH if refine else ()}
    at_origin = cf.Scanner((0, 0, 0))
    fit = cf.fit_jointly(shapes, RELATIONS, poses=poses, pose_cov=Q, scanner=at_origin, **options)

    far, units = np.array([4.5e5, 5.3e6, 400]), np.tile(np.repeat([unit, 1], 3), 3)
    shapes = {name: (kind, [unit * p for p in each]) for name, (kind, each) in shapes.items()}
    poses[:, :3, 3] = unit * (poses[:, :3, 3] + far)
    relations = [*RELATIONS[:-1], cf.Relation("distance", "red", "green", 6 * unit)]
    Q = Q * np.outer(units, units)
    other = cf.fit_jointly(shapes, relations, poses=poses, pose_cov=Q, scanner=at_origin, **options)
    close(other.sigma0 / unit, fit.sigma0, 1e-9)
    for name, field in ("column", "point"), ("wall", "point"), ("blue", "center"):
        close(
            getattr(other.shapes[name], field) / unit - far, getattr(fit.shapes[name], field), 1e-7
        )
        std = getattr(fit.shapes_std[name], field)
        close(getattr(other.shapes_std[name], field) / unit, std, 1e-4 * std.max())
    close(other.shapes["column"].tilt, fit.shapes["column"].tilt, 1e-8)
    close(other.test(relations[2]).statistic, fit.test(RELATIONS[2]).statistic, 2e-3)


@pytest.mark.usefixtures("backend")
def test_scans_whose_own_coordinates_are_georeferenced(rng):
    shapes, poses = hall.simulate(rng)
    fit = cf.fit_jointly(shapes, RELATIONS, poses=poses, refine_poses=True)
    far = np.array([4.5e5, 5.3e6, 400])
    placed = {
        name: (kind, [p @ T[:3, :3].T + T[:3, 3] + far for p, T in zip(each, poses, strict=True)])
        for name, (kind, each) in shapes.items()
    }
    other = cf.fit_jointly(placed, RELATIONS, poses=[np.eye(4)] * 3, refine_poses=True)
    close(other.shapes["blue"].center - far, fit.shapes["blue"].center, 1e-7)
    np.testing.assert_allclose(other.std, fit.std, 1e-3, 1e-9)
