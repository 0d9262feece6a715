"""Shapes as links of a registration, and a registration's poses in a joint fit."""

import numpy as np
import pytest

import cofactor as cf
from bench_data import scanner, scans
from tests.helpers import close
from tests.registration import hall
from tests.registration.hall import RELATIONS


def isotropic_hall(rng, n=400):
    """All points have the same error, so that estimated weights are nearly equal."""
    poses = hall.simulate(rng, 1)[1]
    seen = [hall.surfaces(rng, n) for _ in poses]
    return {
        name: (kind, [into(T, each[name], rng) for T, each in zip(poses, seen, strict=True)])
        for name, kind in hall.KINDS.items()
    }, poses


def into(pose, points, rng):
    return (points - pose[:3, 3]) @ pose[:3, :3] + rng.normal(0, 0.002, points.shape)


def rough(rng, poses, size=0.02):
    return hall.moved(poses, np.r_[np.zeros(6), rng.normal(0, size, 6 * len(poses) - 6)])


def test_a_registration_by_shapes_is_the_joint_fit_with_unknown_poses(rng):
    shapes, truth = isotropic_hall(rng)
    found = cf.register(poses=rough(rng, truth), shapes=shapes, relations=RELATIONS)
    fit = cf.fit_jointly(shapes, RELATIONS, poses=truth, refine_poses=True)
    assert (found.dof, found.doubts) == (fit.dof, [])
    # Each sighting's weight is estimated, to 7 %, and in the joint fit all are equal.
    assert (np.abs(found.difference(fit.poses)[1:]) < 0.3 * found.std[1:]).all()
    np.testing.assert_allclose(
        found.std[:, 3:].ravel() ** 2, fit.pose_cov.diagonal().reshape(3, 6)[:, 3:].ravel(), 0.15
    )
    for name, field in ("column", "radius"), ("column", "tilt"), ("blue", "center"):
        ours, std = (getattr(each[name], field) for each in (found.shapes, found.shapes_std))
        assert np.all(np.abs(ours - getattr(fit.shapes[name], field)) < 0.3 * std)
        np.testing.assert_allclose(std, getattr(fit.shapes_std[name], field), 0.1)
        assert np.all(getattr(found.shapes_std_empirical[name], field) >= std)
    np.testing.assert_allclose(found.to_dataframe("shapes")["misfit"], 0.002, 0.15)


def test_starts_that_miss_the_targets_and_the_pipes_by_many_radii(rng):
    shapes, truth = hall.simulate(rng)
    small = {name: shapes[name] for name in ("column", "red", "green", "blue")}
    for _ in range(2):
        start = rough(rng, truth, 0.4)
        assert np.abs(cf.register(poses=start, shapes=small).difference(truth)).max() < 0.005
        close(cf.fit_jointly(small, poses=start, refine_poses=True).poses, truth, 0.003)


def test_a_free_datum_a_national_grid_and_another_unit(rng):
    shapes, truth = hall.simulate(rng)
    start = rough(rng, truth)
    found = cf.register(poses=start, shapes=shapes)
    start[:, :3, 3] = 1000 * (start[:, :3, 3] + [4.5e5, 5.3e6, 400])
    shapes = {name: (kind, [1000 * p for p in each]) for name, (kind, each) in shapes.items()}
    other = cf.register(poses=start, shapes=shapes, datum="free")
    assert (other.open_directions, other.dof) == ([], found.dof)
    relative, expected = (np.linalg.solve(each.poses[0], each.poses[2]) for each in (other, found))
    close(relative[:3] / [1, 1, 1, 1000], expected[:3], 2e-6)
    close(other.shapes_std["column"].radius / 1000, found.shapes_std["column"].radius, 1e-7)
    assert other.std.all()


def test_a_target_that_was_moved_between_scans_is_named(rng):
    shapes, truth = hall.simulate(rng, 200)
    shapes["green"][1][2] += [0, 0.006, 0]
    with pytest.warns(cf.RegistrationWarning):
        found = cf.register(poses=rough(rng, truth), shapes=shapes)
    assert found.doubts[0] == "the shape 'green' in scan 2 disagrees with the other links"


@pytest.mark.parametrize("seed", range(3))
def test_a_corridor_of_planes_leaves_its_length_open(seed):
    rng = np.random.default_rng(seed)
    shapes = hall.corridor(rng) | {"lamp": ("sphere", {1: scans.sphere(rng, 50, 0.1, sigma=0.001)})}
    with pytest.warns(cf.RegistrationWarning, match=r"shift of scan 1 along \(1.00, 0.00, 0.00\)"):
        found = cf.register(poses=rough(rng, np.array([np.eye(4)] * 2), 0.01), shapes=shapes)
    assert len(found.open_directions) == 1
    assert np.isinf(found.std[1, 0])
    assert (found.std[1, 1:] < 1e-3).all()
    assert found.shapes_std["lamp"].center[0] > 0.5
    assert found.shapes_std[0].normal.max() < 1e-3

    fit = cf.fit_jointly(shapes, poses=found)
    assert fit.shapes_std["lamp"].center[0] > 0.5
    assert fit.shapes_std[0].normal.max() < 1e-3


def test_a_pipe_leaves_a_shift_and_a_turn_open_and_a_target_closes_them(rng):
    shapes, truth = hall.simulate(rng, 200)
    pipe = {"column": shapes["column"]}
    with pytest.warns(cf.RegistrationWarning, match="do not determine"):
        found = cf.register(poses=rough(rng, truth, 0.005), shapes=pipe)
    assert [each.kind for each in found.open_directions] == ["shift", "turn"] * 2
    assert abs(found.shapes["column"].radius - 0.3) < 4 * found.shapes_std["column"].radius < 1e-3

    targets = [{"A": into(pose, np.array([5.0, 0, 1]), rng)} for pose in truth]
    found = cf.register(
        None, rough(rng, truth, 0.005), shapes=pipe, targets=targets, sigma_target=0.002
    )
    assert (np.abs(found.difference(truth)[1:]) < 4 * found.std[1:]).all()
    assert found.std.max() < 0.005


def test_a_scan_without_shapes_has_no_pose_and_cannot_serve_a_joint_fit(rng):
    shapes, truth = hall.simulate(rng)
    two = {name: (kind, dict(enumerate(each[:2]))) for name, (kind, each) in shapes.items()}
    with pytest.warns(cf.ExclusionWarning, match="no pose for scan 2"):
        found = cf.register(poses=truth, shapes=two)
    assert np.isnan(cf.fit_jointly(two, poses=found).poses[2]).all()
    with pytest.raises(cf.InputError, match="'floor' has points in scan 2, which has no pose"):
        cf.fit_jointly(shapes, poses=found)
    with pytest.raises(cf.InputError, match="relations need shapes"):
        cf.register([shapes["floor"][1][0]] * 2, relations=RELATIONS)


def test_points_on_a_shape_are_not_matched_as_surfaces_too(rng):
    seen = scanner.ring_scans(rng, 5, 0.04, close_ups=0)[:2]
    floor = {"floor": ("plane", [scan.points[scan.on("floor")] for scan in seen])}
    start = scanner.rough_poses(rng, seen, 0.02, 0.002)
    whole = cf.register([scan.points for scan in seen], start, shapes=floor)
    assert np.abs(whole.difference(scanner.true_poses(seen))).max() < 0.005
    rest = cf.register([scan.points[~scan.on("floor")] for scan in seen], start, shapes=floor)
    assert abs(whole.dof - rest.dof) < 0.2 * whole.pairs.matches[0]
    assert len(whole.shapes) == len(whole.pairs.scans) == 1


def test_a_registrations_covariance_is_taken_about_its_centers(rng):
    shapes, truth = hall.simulate(rng)
    marks = rng.uniform(-4, 4, (5, 3))
    targets = [dict(enumerate(into(pose, marks, rng))) for pose in truth]
    found = cf.register(poses=truth, targets=targets, sigma_target=0.002)
    lamp = {"lamp": ("sphere", {2: shapes["blue"][1][2]})}
    fit, exact = cf.fit_jointly(lamp, poses=found), cf.fit_jointly(lamp, poses=found.poses)
    in_scan = (fit.shapes["lamp"].center - found.poses[2, :3, 3]) @ found.poses[2, :3, :3]
    expected = exact.shapes_std["lamp"].center ** 2 + found.point_cov(2, [in_scan])[0].diagonal()
    np.testing.assert_allclose(fit.shapes_std["lamp"].center ** 2, expected, 1e-3)
