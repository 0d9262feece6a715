import numpy as np
import pytest
import scipy.optimize

import cofactor as cf
from bench_data import scanner
from tests.helpers import close
from tests.registration.scenes import moved, observed, pose_of, targets_of

SIGMA = 0.0005


@pytest.fixture(scope="module")
def ring():
    scans = scanner.ring_scans(np.random.default_rng(2), step=0.1, tilt=0.001)
    return scans, targets_of(scans), scanner.true_poses(scans)


def in_world(targets, poses):
    return {
        name: moved(P, at)
        for each, P in zip(targets, poses, strict=True)
        for name, at in each.items()
    }


def without_names(rng, targets):
    return [rng.permutation(list(each.values())) for each in targets]


def test_control_and_tilt_priors_agree_with_a_dense_adjustment(ring, rng):
    _, exact, truth = ring
    targets, places = observed(rng, exact, SIGMA), in_world(exact, truth)
    sigmas = np.array([0.002, 0.002, 0.004])
    control = {name: rng.normal(places[name], sigmas) for name in list(places)[::5]}
    result = cf.register(
        targets=targets, control=control, sigma_target=SIGMA, sigma_control=sigmas, sigma_tilt=0.001
    )

    def misclosures(x):
        """For the six parameters as `Registration` defines them, and the targets."""
        world = dict(zip(result.targets, x[36:].reshape(-1, 3), strict=True))
        rows = [(world[name] - at) / sigmas for name, at in control.items()]
        for step, pose, center, seen in zip(
            x[:36].reshape(6, 6), result.poses, result.centers, targets, strict=True
        ):
            pose = pose_of(step[3:], center + step[:3]) @ pose_of(np.zeros(3), -center) @ pose
            rows += [
                (moved(np.linalg.inv(pose), world[name]) - at) / SIGMA for name, at in seen.items()
            ]
            rows.append(pose[:2, 2] / 0.001)
        return np.concatenate(rows)

    start = np.r_[np.zeros(36), np.ravel(list(result.targets.values()))]
    peer = scipy.optimize.least_squares(misclosures, start, "3-point")
    dof = len(peer.fun) - len(start)
    cov = 2 * peer.cost / dof * np.linalg.inv(peer.jac.T @ peer.jac)[:36, :36]
    assert (np.abs(peer.x[:36]) < 1e-3 * result.std.ravel()).all()
    assert result.dof == dof
    close(result.omega, 2 * peer.cost, 1e-5)
    scale = np.outer(result.std, result.std)
    close(result.cov / scale, cov / scale, 1e-5)


@pytest.mark.filterwarnings("ignore::cofactor.RegistrationWarning")
def test_poses_are_covered_and_the_tests_have_their_level(ring, rng):
    _, exact, truth = ring
    covered, p_values, sigmas = [], [], []
    for _ in range(60):
        result = cf.register(targets=observed(rng, exact, SIGMA))
        errors = result.difference(np.linalg.inv(truth[0]) @ truth)
        covered.append(np.abs(errors[1:]) < 1.96 * result.std[1:])
        p_values.append(result.target_misfits.p_value)
        sigmas.append(result.sigma_target)
    assert 0.9 <= np.mean(covered) <= 0.98
    assert 0.03 < np.mean(np.array(p_values) < 0.05) < 0.07
    np.testing.assert_allclose(np.mean(sigmas), SIGMA, rtol=0.06)


@pytest.mark.parametrize("has_control", [False, True])
def test_targets_without_names_give_the_same_poses(ring, rng, has_control):
    _, exact, truth = ring
    targets = observed(rng, exact, SIGMA)
    places = in_world(exact, truth)
    control = {name: places[name] + [4e5, 5.6e6, 300] for name in list(places)[::4]}
    options = {"control": control if has_control else None, "sigma_target": SIGMA}
    named = cf.register(targets=targets, **options)
    lists = [np.r_[each, rng.uniform(-5, 5, (2, 3))] for each in without_names(rng, targets)]
    unnamed = cf.register(targets=lists, **options)
    close(unnamed.poses, named.poses, 1e-6)
    assert unnamed.dof == named.dof
    assert has_control == (control.keys() <= unnamed.targets.keys())


def test_fitted_spheres_serve_as_targets(ring):
    scans, exact, truth = ring
    spheres = []
    for scan, seen in zip(scans, exact, strict=True):
        chosen = np.any([scan.on(name) for name in seen], axis=0)
        spheres.append(cf.fit_batch("sphere", scan.points[chosen], scan.surfaces[chosen]))
    result = cf.register(targets=spheres)
    assert len(result.targets) == 18
    assert (np.abs(result.difference(np.linalg.inv(truth[0]) @ truth)) < 4 * result.std)[1:].all()


def test_a_symmetric_layout_is_matched_only_with_poses():
    square = np.array([[0, 0, 0], [4, 0, 0], [4, 4, 0], [0, 4, 0.0]])
    pose = pose_of([0, 0, 1], [1, 2, 0])
    targets = [square, moved(np.linalg.inv(pose), square)]
    with pytest.raises(cf.NotDeterminedError, match="not symmetric"):
        cf.register(targets=targets, sigma_target=0.001)
    starts = [np.eye(4), pose_of([0, 0, 1.02], [1.1, 2, 0])]
    close(cf.register(None, starts, targets=targets, sigma_target=0.001).poses[1], pose, 1e-9)


@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_a_target_that_was_moved_is_named(rng, sigma):
    places = rng.uniform(-10, 10, (6, 3))
    targets = observed(rng, [dict(zip("ABCDEF", places, strict=True))] * 4, SIGMA)
    targets[2]["D"] += [0, 0.01, 0]
    with pytest.warns(cf.RegistrationWarning, match="^target D in scan 2 is off"):
        cf.register(targets=targets, sigma_target=sigma)


def test_two_targets_place_a_levelled_scan_and_leave_another_a_hinge():
    pose = pose_of([0, 0, 2], [1, 2, 3])
    first = {"A": np.zeros(3), "B": np.array([5.0, 0, 0])}
    targets = [first, {name: moved(np.linalg.inv(pose), at) for name, at in first.items()}]
    close(cf.register(targets=targets, sigma_target=0.001, levelled=True).poses[1], pose, 1e-9)
    with pytest.warns(cf.RegistrationWarning, match=r"turn of scan 1 about \(1.00, 0.00, 0.00\)"):
        cf.register(None, [np.eye(4), pose], targets=targets, sigma_target=0.001)
    with pytest.raises(cf.InputError, match="give sigma_target"):
        cf.register(targets=targets, levelled=True)
    with pytest.raises(cf.NotDeterminedError, match="cannot be placed on the control"):
        cf.register(targets=targets, control=first, sigma_target=0.001)


def test_one_scan_on_control_is_a_rigid_transformation(rng):
    source = dict(enumerate(rng.uniform(-10, 10, (5, 3))))
    control = {
        name: rng.normal(moved(pose_of([1, 2, 0], [9, 8, 7]), at), 0.01)
        for name, at in source.items()
    }
    result, peer = (
        cf.register(targets=[source], control=control),
        cf.fit_transform(source, control, model="rigid"),
    )
    points = list(source.values())
    close(result.to_world(0, points), peer.apply(points), 1e-8)
    close(result.sigma_target, np.sqrt(2) * peer.sigma0, 1e-8)  # it has errors in both sets
