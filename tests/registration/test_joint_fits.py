"""Joint fits: each kind of shape and relation, the levels of the tests, and what is refused."""

import itertools
import pickle

import numpy as np
import pytest

import cofactor as cf
from bench_data import scanner, scans
from cofactor import Relation
from cofactor.arrays import flat
from cofactor.shapes.catalogue import SHAPES, model_of
from tests.helpers import assert_rate, close
from tests.registration import hall
from tests.shapes import simulated

SIGMA = 0.002
X, Y, Z = np.eye(3)


def plane(rng, normal, center=(0, 0, 0), n=60):
    return "plane", scans.plane(rng, n, 2, 2, normal, center, SIGMA)


def pipe(rng, axis, base=(0, 0, 0), radius=0.3):
    return "cylinder", scans.cylinder(rng, 60, radius, 2, 4, axis, base, SIGMA)


def ball(rng, center, radius=0.3):
    return "sphere", scans.sphere(rng, 60, radius, 2, center=center, sigma=SIGMA)


def ring(rng, normal, center, radius=0.3):
    return "circle", scans.cylinder(rng, 60, radius, 0, 5, normal, center, SIGMA)


@pytest.mark.parametrize("name", SHAPES)
def test_a_rigid_motion_of_each_shape_is_that_of_its_free_motions(rng, name):
    """The rows of A, times those motions, must be n for the shifts and p × n for the turns."""
    model = model_of(name, 3)
    sizes = {"cone": (0.7, 0.4, 0), "ellipse": (1.5, 0.8, 0), "ellipsoid": (1.5, 1.1, 0.8)}
    pose = np.r_[np.eye(3).ravel(), 0, 0, 0, sizes.get(name, (0.9, 0.3, 0))]
    frame, points = pose[:12].copy(), rng.normal(0, 0.3, (20, 3)) + 0.5
    table = np.empty((20, model.rows, len(model.free) + 4))
    for _ in range(3):  # onto the shape
        model.kernels.passes.linearise(flat(points), flat(np.empty(0)), frame, pose, table)
        A, w, n = table[..., :-4], table[..., -4:-3], table[..., -3:]
        at, points = points, points - (w * n).sum(axis=1)
    close(A @ model.as_free_motions(pose), np.concatenate([n, np.cross(at[:, None], n)], 2), 1e-8)


@pytest.mark.parametrize("name", ["plane", "cylinder", "cone", "circle", "line"])
def test_one_shape_in_two_scans_is_the_fit_of_the_merged_cloud(rng, name):
    points = simulated.noisy((name, 3), rng, 200)
    poses = np.array([scanner.set_up(rng, rng.normal(0, 5, 3), 1.0) for _ in range(2)])
    parts = [(p - T[:3, 3]) @ T[:3, :3] for p, T in zip(np.split(points, [70]), poses, strict=True)]
    joint, single = (
        cf.fit_jointly({0: (name, parts)}, poses=poses),
        simulated.fitter((name, 3))(points),
    )
    assert joint.dof == single.dof
    close(joint.x, single.x, 1e-3 * single.std.max())
    np.testing.assert_allclose(joint.std, single.std, 1e-3)
    assert type(joint.shapes[0]) is type(single.shape)


# The relation, its number of conditions, and two shapes that meet it unless d is added.
CASES = {
    "parallel planes": (2, lambda r, d: (plane(r, X), plane(r, X + d * Y, (3, 1, 0)))),
    "parallel axes": (2, lambda r, d: (pipe(r, Y), pipe(r, -Y + d * X, (3, 1, 0)))),
    "parallel pipe-wall": (1, lambda r, d: (pipe(r, Y + d * X), plane(r, X, (1, 0, 0)))),
    "perpendicular planes": (1, lambda r, d: (plane(r, X), plane(r, Y + d * X))),
    "perpendicular axes": (1, lambda r, d: (pipe(r, X), pipe(r, Z + d * X, (0, 2, 0)))),
    "perpendicular ring-pipe": (2, lambda r, d: (ring(r, Z + 3 * d * X, X), pipe(r, Z))),
    "coaxial pipes": (4, lambda r, d: (pipe(r, X), pipe(r, X, (3, d, 0), 0.5))),
    "coaxial ball-pipe": (2, lambda r, d: (ball(r, (3, d, 0)), pipe(r, X))),
    "coaxial ring-pipe": (4, lambda r, d: (ring(r, X, (1, d, 0)), pipe(r, X))),
    "concentric balls": (3, lambda r, d: (ball(r, X), ball(r, X + d * Z, 0.5))),
    "coplanar planes": (3, lambda r, d: (plane(r, Y), plane(r, Y, (2, d, 1)))),
    "coplanar pipe-wall": (2, lambda r, d: (pipe(r, X, (0, d, 0)), plane(r, Y))),
    "coplanar ball-wall": (1, lambda r, d: (ball(r, (1, d, 0)), plane(r, Y))),
    "equal radius ball-pipe": (1, lambda r, d: (ball(r, X), pipe(r, X, radius=0.3 + d))),
    "distance balls": (1, lambda r, d: (ball(r, 0 * X), ball(r, (0, 1.2, 1.6 + d)))),
    "distance ball-pipe": (1, lambda r, d: (ball(r, (1, 2 + d, 0)), pipe(r, X))),
    "distance pipe-ball": (1, lambda r, d: (pipe(r, X), ball(r, (1, 2 + d, 0)))),
    "distance ball-wall": (1, lambda r, d: (ball(r, (1, -2 + d, 0)), plane(r, Y))),
    "distance wall-ring": (1, lambda r, d: (plane(r, Y), ring(r, Z, (1, 2 + d, 0)))),
    "distance pipe-wall": (2, lambda r, d: (pipe(r, X, (0, 2 + d, 0)), plane(r, Y))),
    "distance pipes": (3, lambda r, d: (pipe(r, X), pipe(r, X, (1, 1.2, 1.6 + d)))),
    "distance planes": (3, lambda r, d: (plane(r, Z), plane(r, Z, (1, 0, -2 + d)))),
}


@pytest.mark.parametrize("case", CASES)
def test_each_relation_is_imposed_and_tested(rng, case):
    kind, (rows, make) = case.rpartition(" ")[0], CASES[case]
    relation = Relation(kind, "a", "b", 2.0 if kind == "distance" else None)
    shapes = dict(zip("ab", make(rng, 0.0), strict=True))
    free, bound = cf.fit_jointly(shapes, sigma=SIGMA), cf.fit_jointly(shapes, relation, sigma=SIGMA)
    verdict = free.test(relation, 1e-4, apriori=True)
    assert verdict.passed
    assert verdict.dof == (rows,) == (bound.dof - free.dof,)
    np.testing.assert_allclose(verdict.statistic, bound.omega - free.omega, 0.02, 0.01)
    wrong = dict(zip("ab", make(rng, 0.01), strict=True))
    assert not cf.fit_jointly(wrong).test(relation, 1e-4).passed


def test_the_level_of_a_test_with_uncertain_poses(rng):
    """Two scans see one pipe each, so all that relates the pipes goes through the poses."""
    sigmas = np.array([[0.0] * 6, [3e-3] * 3 + [2e-3] * 3])
    poses, pose_cov = np.array([np.eye(4)] * 2), sigmas[:, None] ** 2 * np.eye(6)
    coaxial, p_values = Relation("coaxial", "a", "b"), []
    for _ in range(60):
        shapes = {"a": ("cylinder", {0: pipe(rng, X)[1]})}
        shapes["b"] = "cylinder", {1: pipe(rng, X, (3, 0, 0))[1]}
        given = hall.moved(poses, rng.normal(0, sigmas))
        p_values.append(
            cf.fit_jointly(shapes, poses=given, pose_cov=pose_cov).test(coaxial).p_value
        )
    assert_rate(np.array(p_values) < 0.5, 0.5)
    assert_rate(np.array(p_values) < 0.1, 0.1)
    one_sigma_off = hall.moved(poses, sigmas)
    assert cf.fit_jointly(shapes, poses=one_sigma_off, pose_cov=pose_cov).test(coaxial).passed
    assert cf.fit_jointly(shapes, poses=one_sigma_off).test(coaxial).p_value < 1e-6


def box(rng):
    turn = scanner.rotation(rng.normal(size=3))
    walls = {(k, side): plane(rng, turn[k], side * turn[k]) for k in range(3) for side in (-1, 1)}
    pairs = itertools.combinations(walls, 2)
    return walls, [
        Relation("parallel" if a[0] == b[0] else "perpendicular", a, b) for a, b in pairs
    ]


def test_relations_that_imply_one_another_count_once(rng):
    walls, relations = box(rng)
    few = [r for r in relations if r.kind == "parallel" or r.first[1] == r.second[1] == 1]
    fit, same = cf.fit_jointly(walls, relations), cf.fit_jointly(walls, few)
    assert (len(relations), len(few), fit.dof, same.dof) == (15, 6, 360 - 9, 360 - 9)
    close(fit.x, same.x, 1e-7)
    close(fit.std, same.std, 1e-9)
    normals = np.array([wall.normal for wall in fit.shapes.values()])
    close(np.abs(normals @ normals.T), np.kron(np.eye(3), np.ones((2, 2))), 1e-11)
    with pytest.raises(cf.NotDeterminedError, match=r"for perpendicular.*nothing is left to test"):
        fit.test(relations[1])
    assert fit.test(Relation("distance", (0, -1), (0, 1), 2.0), 1e-4).dof == (1, fit.dof)
    assert fit.test(Relation("parallel", (0, 1), (1, 1))).p_value == 0


def test_distances_that_close_count_once_and_others_contradict(rng):
    floors = {k: plane(rng, Z, (0, 0, z)) for k, z in enumerate((0, 1.1, 3.3))}
    steps = [Relation("distance", 0, 1, 1.1), Relation("distance", 1, 2, 2.2)]
    assert cf.fit_jointly(floors, [*steps, Relation("distance", 2, 0, 3.3)]).dof == 180 - 3
    with pytest.raises(cf.InconsistentError, match=r"distance\(2, 0, 3.301\)"):
        cf.fit_jointly(floors, [*steps, Relation("distance", 2, 0, 3.301)])
    with pytest.raises(cf.InconsistentError, match="contradict"):
        cf.fit_jointly(floors, [Relation("parallel", 0, 1), Relation("perpendicular", 0, 1)])


def test_a_gross_misfit_fails_its_test_and_is_warned_of(rng):
    walls = {"a": plane(rng, X), "b": plane(rng, Y), "c": plane(rng, X + 0.05 * Y)}
    free = cf.fit_jointly(walls)
    assert free.test(Relation("parallel", "a", "b")).p_value < 1e-12
    assert free.test(Relation("perpendicular", "a", "c")).p_value < 1e-12
    with pytest.warns(
        cf.CofactorWarning, match="points of 'a' and the points of 'c' lie over twice"
    ):
        cf.fit_jointly(walls, Relation("parallel", "a", "c"))


def test_points_without_errors(rng):
    shapes = {name: (hall.KINDS[name], p) for name, p in hall.surfaces(rng, 40).items()}
    fit = cf.fit_jointly(shapes, hall.RELATIONS)
    close(fit.shapes["sleeve"].radius, 0.5, 1e-12)
    assert fit.sigma0 < 1e-12


@pytest.mark.parametrize("kept", [["column"], ["floor", "wall"], ["red", "green"]])
def test_poses_that_the_shapes_leave_open_are_named(rng, kept):
    shapes, poses = hall.simulate(rng)
    with pytest.raises(cf.NotDeterminedError, match=r"do not determine the .* of scan 2"):
        cf.fit_jointly({name: shapes[name] for name in kept}, poses=poses, refine_poses=True)


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_parallel_walls_does_not_fix_a_scan_along_them(seed):
    rng = np.random.default_rng(seed)
    poses = hall.moved(np.array([np.eye(4)] * 2), np.r_[np.zeros(6), rng.normal(0, 0.01, 6)])
    with pytest.raises(cf.NotDeterminedError, match="the shift along x of scan 1"):
        cf.fit_jointly(hall.corridor(rng), poses=poses, refine_poses=True)


def test_a_scale_needs_a_known_length(rng):
    shapes, poses = hall.simulate(rng)
    options = {"poses": poses, "refine_poses": True, "scanner": hall.SCANNER}
    with pytest.raises(cf.NotDeterminedError, match="do not determine the range scale"):
        cf.fit_jointly(shapes, calibrate="range_scale", **options)
    fit = cf.fit_jointly(shapes, calibrate="range_offset", **options)
    assert list(fit.calibration) == ["range_offset"]


def test_weights_by_incidence_and_by_shape_are_those_of_single_fits(rng):
    shapes = {"floor": plane(rng, Z), "pipe": pipe(rng, Z)}
    errors = {"sigma_range": 0.002, "sigma_horizontal": 1e-4, "sigma_vertical": 1e-4}
    facing = cf.Scanner((3, 1, 1.5), incidence=True, **errors)
    sigma = {"floor": rng.uniform(0.001, 0.003, 60), "pipe": 0.005}
    for joint, floor in ({"scanner": facing},) * 2, ({"sigma": sigma}, {"sigma": sigma["floor"]}):
        fit, single = cf.fit_jointly(shapes, **joint), cf.fit_plane(shapes["floor"][1], **floor)
        normal = fit.indices("floor", "normal")
        close(fit.x[normal], single.shape.normal, 1e-6)
        np.testing.assert_allclose(fit.std_apriori[normal[:2]], single.std_apriori[3:5], 1e-3)


def test_empirical_deviations_follow_an_uneven_surface(rng):
    flat_floor = scans.plane(rng, 4000, 4, 4, sigma=SIGMA)
    uneven = flat_floor + np.outer(0.003 * np.sin(2 * flat_floor[:, 0] + flat_floor[:, 1] ** 2), Z)
    fit = cf.fit_jointly({"flat": ("plane", flat_floor), "uneven": ("plane", uneven)})
    std = {name: each.normal[:2] for name, each in fit.shapes_std_empirical.items()}
    assert (std["flat"] < 1.6 * fit.shapes_std["flat"].normal[:2]).all()
    assert (std["uneven"] > 4 * fit.shapes_std["uneven"].normal[:2]).all()
    np.testing.assert_allclose(
        std["uneven"], cf.fit_plane(uneven).shape_std_empirical.normal[:2], 0.4
    )


def test_a_sigma_that_would_shrink_the_poses_share_is_warned_of(rng):
    shapes, poses = hall.simulate(rng)
    with pytest.warns(cf.CofactorWarning, match=r"scatter 0\.1\d times as much"):
        cf.fit_jointly(shapes, poses=poses, pose_cov=1e-8 * np.eye(18), sigma=0.01)


def test_the_result_shows_itself_and_is_pickled_and_the_input_stays(rng):
    shapes = {"floor": plane(rng, Z), "pipe": pipe(rng, Z)}
    before, upright = shapes["pipe"][1].copy(), Relation("perpendicular", "pipe", "floor")
    fit = cf.fit_jointly(shapes, upright)
    assert np.array_equal(shapes["pipe"][1], before)
    assert "pipe: radius" in fit.summary()
    assert fit.to_dataframe().loc["pipe: radius", "std"] == fit.shapes_std["pipe"].radius
    assert pickle.loads(pickle.dumps(fit)).test(upright) == fit.test(upright)
    with pytest.raises(cf.InputError, match="no 'tilt' of 'pipe', but its point"):
        fit.indices("pipe", "tilt")


POINTS = scans.plane(np.random.default_rng(0), 20, 2, 2, sigma=SIGMA)
FLOOR, TWO = {"a": ("plane", POINTS)}, np.array([np.eye(4)] * 2)
BOTH = {"a": ("plane", [POINTS, POINTS])}
PAIR = FLOOR | {"b": ("plane", POINTS)}


@pytest.mark.parametrize(
    ("shapes", "options", "message"),
    [
        ([POINTS], {}, "shapes must be a dict"),
        ({"a": POINTS}, {}, r"shapes\['a'\] must be a pair"),
        ({"a": ("box", POINTS)}, {}, "for the shape 'a', shape must be one of"),
        ({"a": ("plane", POINTS[:, :2])}, {}, r"not \(n, 2\)"),
        ({"a": ("plane", POINTS[:2])}, {}, "for the shape 'a', a plane needs at least 3"),
        ({"a": ("plane", [[], None])}, {"poses": TWO}, "'a' has no points"),
        ({"a": ("plane", [POINTS, POINTS * [1, np.nan, 1]])}, {"poses": TWO}, "in scan 1, .* NaN"),
        ({"a": ("plane", {2: POINTS})}, {"poses": TWO}, "there is no scan 2"),
        ({"a": ("plane", {0: POINTS})}, {}, "need the poses"),
        (FLOOR, {"poses": TWO}, "in each of 2 scans"),
        (BOTH, {"poses": TWO * [2, 1, 1, 1]}, "no rigid motion"),
        (BOTH, {"poses": np.eye(4)}, r"shape \(k, 4, 4\)"),
        (BOTH, {"poses": TWO, "pose_cov": np.eye(6)}, "pose_cov must have shape"),
        (BOTH, {"poses": TWO, "pose_cov": -np.eye(12)}, "not positive semidefinite"),
        (BOTH, {"poses": TWO, "pose_cov": np.tri(12)}, r"pose_cov\[0, 1\] differs"),
        (BOTH, {"poses": TWO, "scanner": [hall.SCANNER]}, "1 scanners for 2 scans"),
        (FLOOR, {"pose_cov": np.eye(6)}, "needs poses"),
        (FLOOR, {"refine_poses": True}, "needs poses"),
        (FLOOR, {"sigma": {"b": 1}}, "sigma has no entry 'a'"),
        (FLOOR, {"sigma": np.arange(20)}, "point 0 is exact"),
        (FLOOR, {"scanner": cf.Scanner(Z, sigma_position=1), "sigma": 1}, "no sigma_position"),
        (FLOOR, {"calibrate": "range_offset"}, "needs a scanner"),
        (FLOOR, {"calibrate": True}, "calibrate takes"),
        (FLOOR, {"relations": Relation("parallel", "a", "c")}, "there is no shape 'c'"),
        (PAIR, {"relations": [("parallel", "a", "b")]}, "must be a Relation"),
        (PAIR, {"relations": Relation("coaxial", "a", "b")}, "needs an axis .* plane and plane"),
        (PAIR, {"relations": Relation("equal radius", "a", "b")}, "needs two spheres"),
    ],
)
def test_bad_input_is_named(shapes, options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.fit_jointly(shapes, **options)


@pytest.mark.parametrize(
    "arguments",
    [
        ("near", 0, 1),
        ("parallel", 0, 0),
        ("parallel", 0, 1, 2.0),
        ("distance", 0, 1),
        ("distance", 0, 1, 0),
    ],
)
def test_a_malformed_relation_is_refused(arguments):
    with pytest.raises(cf.InputError):
        Relation(*arguments)
