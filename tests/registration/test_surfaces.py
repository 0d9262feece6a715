import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cofactor as cf
from bench_data import scanner
from cofactor.registration import rounds
from cofactor.registration.poses import pose_values, scan_blocks
from cofactor.registration.surfaces.equations import motion_between, motion_jacobian, relative_pose
from tests import scenes as real
from tests.helpers import close
from tests.registration import scenes
from tests.registration.scenes import moved, points_of, pose_of

SLIGHTLY_OFF = np.array([np.eye(4), pose_of([0.01, 0, 0], [0.02, 0.02, 0])])


@pytest.fixture(scope="module")
def ring():
    rng = np.random.default_rng(1)
    scans = scanner.ring_scans(rng, step=0.03, close_ups=0)
    starts = scanner.rough_poses(rng, scans, 0.2, 0.03)
    return scans, starts, cf.register(points_of(scans), starts)


def worst(result, truth):
    """The largest error of a determined parameter, in its empirical standard deviations."""
    std = result.std_empirical
    return (np.abs(result.difference(truth))[std > 0] / std[std > 0]).max()


def test_a_ring_closes_and_its_first_scan_is_held(ring):
    scans, starts, result = ring
    assert worst(result, scanner.true_poses(scans)) < 4
    assert result.std[:, :3].max() < 0.003
    assert (result.poses[0] == starts[0]).all()
    assert sorted(map(tuple, result.pairs.scans)) == [
        (0, 1),
        (0, 5),
        (1, 2),
        (2, 3),
        (3, 4),
        (4, 5),
    ]
    assert (result.std_empirical >= result.std).all()
    assert not result.doubts
    misfits = pickle.loads(pickle.dumps(result)).misfits(2, scans[2].points)
    assert 0.0005 < np.nanmedian(misfits) < 0.003
    assert len(result.to_dataframe("pairs")) == 6


def test_the_poses_in_a_ring_of_rooms_are_covered(rng):
    formal, empirical = [], []
    for _ in range(20):
        scans = scanner.ring_scans(rng, rooms=5, step=0.035, close_ups=0)
        result = cf.register(points_of(scans), scanner.rough_poses(rng, scans), reach=0.1)
        errors = np.abs(result.difference(scanner.true_poses(scans)))[1:]
        formal.append(errors < 1.96 * result.std[1:])
        empirical.append(errors < 1.96 * result.std_empirical[1:])
    assert 0.9 <= np.mean(formal) <= np.mean(empirical) <= 0.98


def test_scans_that_all_see_one_surface_are_not_counted_twice(rng):
    """With six scans, weights that ignored this would understate the variances threefold."""
    ratios = []
    for _ in range(12):
        boxes = rng.uniform(-2, 2, (6, 3000, 3))
        for face in range(6):
            boxes[:, face::6, face // 2] = rng.normal(2 * (-1) ** face, 0.002, (6, 500))
        result = cf.register(list(boxes), reach=0.02, datum="free")
        ratios.append(result.difference(np.tile(np.eye(4), (6, 1, 1))) / result.std)
    assert 0.8 < np.sqrt(np.mean(np.square(ratios))) < 1.2


def test_georeferenced_coordinates_a_unit_and_the_threads_change_nothing(ring):
    scans, starts, result = ring
    offset = np.array([4e8, 5.6e9, 3e5])  # millimetres
    shift = pose_of(np.zeros(3), offset)

    def converted(poses):
        poses = poses.copy()
        poses[:, :3, 3] *= 1000
        return shift @ poses @ np.linalg.inv(shift)

    with cf.threads(1):
        other = cf.register([1000 * scan.points + offset for scan in scans], converted(starts))
    units = np.repeat([1000, 1], 3)
    assert (np.abs(other.difference(converted(result.poses)))[1:] < 0.001 * other.std[1:]).all()
    np.testing.assert_allclose(other.std, units * result.std, rtol=1e-4)


def test_the_sparse_step_gives_the_same(ring, monkeypatch):
    scans, starts, result = ring
    monkeypatch.setattr(rounds, "_DENSE_UP_TO", 0)
    other = cf.register(points_of(scans), starts)
    close(other.poses, result.poses, 1e-8)
    np.testing.assert_allclose(other.std_empirical, result.std_empirical, rtol=1e-5)


def test_a_free_datum_has_the_same_shape_and_the_least_variance(ring):
    scans, starts, held = ring
    free = cf.register(points_of(scans), starts, datum="free")
    assert worst(held, held.poses[0] @ np.linalg.inv(free.poses[0]) @ free.poses) < 0.3
    close(free.difference(starts)[:, :3].sum(axis=0), np.zeros(3), 1e-7)
    assert np.linalg.matrix_rank(free.cov, 1e-8 * free.cov.max()) == 30
    assert np.square(free.std[:, :3]).sum() < np.square(held.std[:, :3]).sum()


def test_levelled_scans_stay_level(ring):
    scans, starts, free = ring
    result = cf.register(points_of(scans), starts, levelled=True)
    close(result.poses[:, :3, 2], np.tile([0, 0, 1.0], (6, 1)), 1e-15)
    assert not result.std[:, 3:5].any()
    assert (result.std[1:, 2] < free.std[1:, 2]).all()
    assert worst(result, scanner.true_poses(scans)) < 4


def test_a_ring_of_views_in_millimetres(rng):
    views, truth = scenes.statue_views(rng, count=8000)
    starts = [truth[0]] + [pose_of(*rng.normal(0, [[0.03], [3]], (2, 3))) @ P for P in truth[1:]]
    assert worst(cf.register(views, starts), truth) < 4


def test_the_two_faces_of_a_wall_are_not_drawn_together(rng):
    scans = scenes.two_rooms(rng)
    result = cf.register(points_of(scans), scanner.rough_poses(rng, scans))
    assert np.abs(result.difference(scanner.true_poses(scans))).max() < 0.005


@pytest.mark.parametrize("sigma", [0.0, 0.002, 0.02])
def test_the_direction_of_a_corridor_is_named(rng, sigma):
    scans = scenes.corridor(rng, errors=scanner.Errors(sigma, sigma / 20))
    with pytest.warns(cf.RegistrationWarning, match=r"shift of scan 2 along \(1.00, 0.00, 0.00\)"):
        result = cf.register(points_of(scans), scanner.rough_poses(rng, scans))
    assert [(each.scan, each.kind) for each in result.open_directions] == [
        (1, "shift"),
        (2, "shift"),
    ]
    assert np.isinf(result.std[1:]).tolist() == [[True] + [False] * 5] * 2
    assert result.point_cov(1, [[0, 0, 0]])[0, 0, 0] > 0.5
    assert np.abs(result.difference(scanner.true_poses(scans))[:, 1:]).max() < 0.004


def test_one_target_closes_a_corridor_with_its_own_precision(rng):
    scans = scenes.corridor(rng)
    truth = scanner.true_poses(scans)
    targets = [{"A": rng.normal(moved(np.linalg.inv(P), np.ones(3)), 0.002)} for P in truth]
    starts = scanner.rough_poses(rng, scans)
    result = cf.register(points_of(scans), starts, targets=targets, sigma_target=0.002)
    np.testing.assert_allclose(result.std[1:, 0], 0.002 * np.sqrt(2), rtol=0.02)
    assert worst(result, truth) < 4


def test_a_pipe_leaves_a_shift_and_a_turn_about_its_axis(rng):
    with pytest.warns(cf.RegistrationWarning):
        result = cf.register([scenes.pipe(rng), scenes.pipe(rng)], SLIGHTLY_OFF)
    shift, turn = result.open_directions
    assert (shift.kind, turn.kind) == ("shift", "turn")
    close([shift.direction, turn.direction], [[0, 0, 1]] * 2, 0.01)
    close(turn.through[:2], [1, 2], 0.01)


def test_a_scan_that_overlaps_nothing_is_named(ring):
    scans, starts, _ = ring
    clouds = [scans[0].points, scans[1].points + 100, scans[5].points]
    with pytest.warns(cf.ExclusionWarning, match="no pose for far"):
        result = cf.register(clouds, starts[[0, 1, 5]], names=["first", "far", "last"])
    assert result.unlinked == [1]
    assert np.isnan(result.poses[1]).all()
    assert np.isfinite(result.std[2]).all()
    with pytest.raises(cf.NotDeterminedError, match="no scan is linked to scan 0"):
        cf.register(clouds[:2], starts[:2])


def test_an_overlap_that_has_moved_is_named(rng):
    """Each two of four scans share one box, and one scan sees its box 1 cm aside."""
    clouds = [[] for _ in range(4)]
    for k, pair in enumerate([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]):
        for scan in pair:
            box = rng.uniform(-1, 1, (2400, 3))
            for face in range(6):
                box[face::6, face // 2] = rng.normal((-1) ** face, 0.002, 400)
            center = 5 * np.array([np.cos(k), np.sin(k), 0])
            clouds[scan].append(box + center + [0, 0.01 * (pair == (1, 3) and scan == 3), 0])
    with pytest.warns(cf.RegistrationWarning, match="^the overlap of scan 1 and scan 3 disagrees"):
        cf.register(list(map(np.vstack, clouds)), reach=0.05, spacing=0)


def test_a_registration_that_does_not_converge_raises(ring, rng):
    scans, starts, _ = ring
    with pytest.raises(cf.NotConvergedError, match="did not come to rest in 2 rounds") as caught:
        cf.register(points_of(scans), starts, max_rounds=2)
    assert caught.value.last_iterate.shape == (6, 4, 4)
    views, truth = scenes.statue_views(rng, views=3)
    with pytest.raises(cf.NotConvergedError):
        cf.register(views[:2], truth[[0, 0]])


def test_the_derivative_of_a_relative_motion(rng):
    poses = pose_values(Rotation.random(2, 1).as_matrix(), rng.normal(size=(2, 3)))
    blocks = scan_blocks(poses, np.ones((2, 6), bool), "ab")
    before = relative_pose(*poses)
    before[9:] += 0.3

    def motion(step):
        return motion_between(
            before, relative_pose(*blocks.retraction.retract(poses, step.reshape(2, 6)))
        )

    numerical = np.transpose([motion(h) - motion(-h) for h in 1e-6 * np.eye(12)]) / 2e-6
    close(motion_jacobian(*poses, motion(np.zeros(12))), numerical, 1e-8)


@pytest.mark.parametrize(("name", "limit"), [("street", 0.03), ("car", 0.06)])
@pytest.mark.usefixtures("reference")
def test_the_real_pairs_are_met_from_the_identity(name, limit):
    clouds, published = real.scan_pair(name)
    degrees, distance = real.pose_error(cf.register(clouds).poses[1], published)
    assert degrees < 0.4
    assert distance < limit


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scans": np.eye(3)}, "a list with an entry for each scan"),
        ({"scans": [np.eye(3)]}, "needs two scans"),
        ({"scans": [np.eye(3), [[0, 0, np.inf]]]}, r"scans\[1\]\[0, 2\] is infinite"),
        ({"poses": np.eye(4)}, r"shape \(2, 4, 4\)"),
        ({"poses": SLIGHTLY_OFF.swapaxes(1, 2)}, "transposed"),
        ({"poses": [np.eye(4), np.diag([1, 1, -1, 1])]}, "mirrors"),
        ({"poses": [np.eye(4), pose_of([1, 0, 0], 0)], "levelled": True}, "leans by 57°"),
        ({"datum": "control"}, "needs control points"),
        ({"datum": 2}, "only 2"),
        ({"spacing": -1}, "spacing"),
        ({"levelled": True, "sigma_tilt": 0.1}, "levelled or sigma_tilt"),
        ({"targets": [{"A": [0, 0, 0]}, [[0, 0, 0]]]}, "names in all scans"),
        ({"control": {"A": [0, 0, 0]}}, "without the targets"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cf.InputError, match=message):
        cf.register(**{"scans": [np.eye(3)] * 2} | arguments)
