"""Robust fits of simulated points: the search, the scale, and the precision in clutter."""

import numba
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import cofactor as cf
from bench_data import scans
from cofactor.engine.robust import weights
from cofactor.shapes.kernels import bits
from tests.helpers import close


def arc(rng, n, sigma, angle=np.pi, radius=1.0):
    t = rng.uniform(0, 7) + rng.uniform(0, angle, n)
    return radius * np.c_[np.cos(t), np.sin(t)] + rng.normal(0, sigma, (n, 2))


def on_unit_shape(name, rng, n, sigma, angle=np.pi):
    if name == "circle":
        return arc(rng, n, sigma, angle)
    return scans.sphere(rng, n, 1.0, angle / 2, rng.normal(size=3), sigma=sigma)


def robust_batch(name, parts):
    labels = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    return cf.fit_batch(name, np.vstack(parts), labels, robust=True)


@pytest.mark.parametrize("method", weights.METHODS)
def test_each_loss_is_the_integral_of_its_pull(method):
    function, _ = weights.METHODS[method]
    for t in 0.3, 1.0, 1.7, 2.9, 5.0:
        integral, _ = scipy.integrate.quad(lambda s: s * weights.weight(function, s), 0, t)
        assert weights.loss(function, t) == pytest.approx(integral, rel=1e-6)


@pytest.mark.parametrize("method", weights.METHODS)
def test_the_estimate_is_the_minimum_of_the_robust_cost(method, rng):
    points = arc(rng, 200, 0.01, 7.0)
    points[:20] *= rng.uniform(1.02, 1.3, (20, 1))
    fit = cf.fit_circle(points, robust=cf.Robust(method, scale=0.012))
    function, tuning = weights.METHODS[method]

    def pull(x):
        offsets = points - x[:2]
        lengths = np.hypot(*offsets.T)
        w = weights.weight(function, np.abs(lengths - x[2]) / (0.012 * tuning))
        return (w * (lengths - x[2])) @ np.c_[offsets / lengths[:, None], np.ones(200)]

    assert fit.robust_scale == 0.012
    assert (np.abs(fit.x - scipy.optimize.fsolve(pull, [0, 0, 1])) < 0.01 * fit.std).all()


@pytest.mark.parametrize("name", ["circle", "sphere"])
@pytest.mark.parametrize(("sigma", "angle"), [(0.02, np.pi), (0.005, 1.5), (0.002, 0.6)])
def test_a_few_clean_points_are_kept(name, sigma, angle, rng):
    parts = [on_unit_shape(name, rng, rng.integers(30, 51), sigma, angle) for _ in range(1000)]
    kept = np.mean(robust_batch(name, parts).inlier_share >= 0.75)
    assert kept >= 0.995


@pytest.mark.parametrize("name", ["circle", "sphere"])
@pytest.mark.parametrize("clutter", ["uniform", "one side", "clinging"])
def test_the_interval_covers_the_truth_in_clutter(name, clutter, rng):
    parts = []
    for _ in range(300):
        points = on_unit_shape(name, rng, 500, 0.01)
        if clutter == "uniform":
            low, high = points.min(axis=0) - 0.3, points.max(axis=0) + 0.3
            points[:300] = rng.uniform(low, high, points[:300].shape)
        elif clutter == "one side":
            points[:150] *= 1 + rng.uniform(0, 0.2, (150, 1))
        else:
            points[:150] *= 1 + rng.exponential(0.1, (150, 1))
        parts.append(points)
    batch = robust_batch(name, parts)
    assert np.mean(np.abs(batch.shape.radius - 1) < 1.96 * batch.shape_std.radius) >= 0.9
    # The intervals are not simply wide: the errors are a good part of them.
    assert np.sqrt(np.mean(((batch.shape.radius - 1) / batch.shape_std.radius) ** 2)) > 0.5


@pytest.mark.parametrize("name", ["circle", "sphere"])
def test_the_interval_covers_the_truth_with_few_points_in_clutter(name, rng):
    parts = [on_unit_shape(name, rng, 50, 0.01) for _ in range(1000)]
    parts = [np.r_[p, rng.uniform(p.min(0) - 0.3, p.max(0) + 0.3, (75, len(p.T)))] for p in parts]
    batch = robust_batch(name, parts)
    assert 0.9 <= np.mean(np.abs(batch.shape.radius - 1) < 1.96 * batch.shape_std.radius) <= 0.97


@pytest.mark.parametrize(("count", "by_chance"), [(30, 0.025), (100, 0.025), (300, 0), (2000, 0)])
def test_even_clutter_is_refused(count, by_chance, rng):
    batch = robust_batch("circle", [rng.uniform(0, 1, (count, 2)) for _ in range(40)])
    assert np.mean(batch.status == "ok") <= by_chance
    assert "stands out" in next(iter(batch.messages.values()))


@pytest.mark.parametrize(("count", "clutter"), [(40, 15), (2000, 500)])
def test_a_shallow_arc_is_not_lost_to_a_small_circle(count, clutter, rng):
    parts = [arc(rng, count, 0.001, 0.5) for _ in range(40)]
    parts = [np.r_[p, rng.uniform(p.min(0) - 0.1, p.max(0) + 0.1, (clutter, 2))] for p in parts]
    batch = robust_batch("circle", parts)
    assert (np.abs(batch.shape.radius - 1) < 5 * batch.shape_std.radius).all()


def test_a_noisy_shallow_arc_is_not_cut_down_to_points_that_happen_to_agree(rng):
    parts = [arc(rng, rng.integers(30, 51), 0.01, 0.8) for _ in range(1000)]
    assert np.mean(robust_batch("circle", parts).inlier_share >= 0.75) >= 0.995


def test_an_arc_is_found_with_as_much_clutter_inside_as_outside(rng):
    parts = [arc(rng, 60, 0.02) for _ in range(100)]
    parts = [np.r_[p, rng.uniform(p.min(0) - 0.1, p.max(0) + 0.1, (90, 2))] for p in parts]
    assert np.mean(np.abs(robust_batch("circle", parts).shape.radius - 1) < 0.1) >= 0.95


def test_a_doubtful_fit_says_so_alone_and_in_a_batch(rng):
    parts = [rng.uniform(0, 1, (30, 2)) for _ in range(200)]
    doubtful = np.flatnonzero(robust_batch("circle", parts).status == "doubtful")
    assert len(doubtful)
    for row in doubtful:
        with pytest.warns(cf.CofactorWarning, match="circle is doubtful"):
            assert cf.fit_circle(parts[row], robust=True).doubtful
    assert not cf.fit_circle(arc(rng, 30, 0.01), robust=True).doubtful


def test_a_batch_searches_a_large_segment_as_a_single_fit_does(rng):
    rings = [arc(rng, 45, 0.0005, 7.0, 0.03) + rng.uniform(0.2, 0.8, 2) for _ in range(6)]
    parts = [rng.permutation(np.r_[ring, rng.uniform(0, 1, (4500, 2))]) for ring in rings]
    batch = robust_batch("circle", parts)
    found = np.flatnonzero(np.abs(batch.shape.radius - 0.03) < 0.001)
    assert len(found) >= 3  # A thousand points have ten of the ring's, which is too few.
    for row in found:
        close(batch.x[row], cf.fit_circle(parts[row], robust=True).x, 1e-5)


def test_the_functions_of_bits_agree_with_numpy(rng):
    x = np.exp(rng.uniform(-30, 30, 64))
    close([bits.rough_log(each) for each in x], np.log(x), 1e-7)
    assert [bits.exponent_of(each) for each in x] == np.floor(np.log2(x)).tolist()
    signed = x * rng.choice([-1, 1], 64)
    assert numba.njit(lambda values: bits.place_of_largest(values))(signed) == signed.argmax()


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_a_repeated_point_counts_once(share, rng):
    column = scans.cylinder(rng, 600, 0.3, 1.0, 2.5, base=(6, 0, 0), sigma=0.002)
    zeros = np.zeros((round(600 * share / (1 - share)), 3))
    fit = cf.fit_cylinder(rng.permutation(np.r_[column, zeros]), robust=True)
    assert fit.shape.radius == pytest.approx(0.3, abs=0.002)
    assert 590 <= fit.inliers.sum() <= 600


@pytest.mark.parametrize("method", ["tukey", "danish", "igg3"])
@pytest.mark.parametrize(("step", "noise"), [(0.001, 0.3), (0.001, 1.0), (0.01, 0.2), (0.01, 0.5)])
def test_a_rounded_floor_keeps_its_slope(step, noise, method, rng):
    xy = rng.uniform(0, 5, (3000, 2))
    z = 100 + step * (0.5 * xy[:, 0] + rng.normal(0, noise, 3000))
    points = step * np.round(np.c_[xy, z] / step)
    fit, plain = cf.fit_plane(points, robust=method), cf.fit_plane(points)
    assert fit.inlier_share > 0.99
    assert abs(fit.shape.normal[0] - plain.shape.normal[0]) < plain.shape_std.normal[0]
    assert fit.shape_std.normal[0] == pytest.approx(plain.shape_std.normal[0], rel=0.2)


def test_a_line_of_whole_pixels_keeps_its_slope():
    x = np.arange(300.0)
    fit = cf.fit_line(np.c_[x, np.round(0.0102 * x)], robust=True)
    assert fit.shape.slope == pytest.approx(0.0102, rel=0.1)


def test_exact_points_with_strays_stay_exact():
    x = np.arange(20.0)
    fit = cf.fit_line(np.c_[x, 2 * x + 3 * (x % 7 == 3)], robust=True)
    assert fit.outliers.tolist() == [3, 10, 17]
    assert fit.shape.slope == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize("count", [5, 6, 8])
def test_a_handful_of_points_with_one_stray(count, rng):
    for _ in range(20):
        points = np.c_[6 + rng.normal(0, 0.01, count), np.linspace(0, 4, count)]
        points[1, 0] = 0.0
        assert 1 in cf.fit_line(points, robust=True).outliers


@pytest.mark.parametrize("station", [0.0, 6.0, 9.0])
def test_all_of_an_oval_tank_is_kept_however_unevenly_it_was_scanned(station, rng):
    rays = np.exp(1j * np.linspace(0, 2 * np.pi, 2000, endpoint=False))
    ends = station + rays * (np.sqrt(100 - (station * rays.imag) ** 2) - station * rays.real)
    ends *= 1 + 0.002 * np.cos(2 * np.angle(ends))
    points = np.c_[ends.real, ends.imag] + rng.normal(0, 0.002, (2000, 2))
    fit = cf.fit_circle(points, robust=True)
    assert fit.inlier_share > 0.9
    close(fit.x - cf.fit_circle(points).x, [0, 0, 0], 0.005)


def test_a_point_far_from_all_others_changes_nothing(rng):
    points = arc(rng, 100, 0.005)
    fit = cf.fit_circle(np.r_[points, [[1e9, -1e8]]], robust=True)
    assert (np.abs(fit.x - cf.fit_circle(points, robust=True).x) < 0.1 * fit.std).all()


@pytest.mark.parametrize(
    "known",
    [
        {"hold": {"radius": 0.3}},
        {"prior": {"radius": (0.31, 0.01)}, "sigma": 0.002},
        {"bounds": {"radius": (None, 0.5)}},
        {"bounds": {"center": ((2, None), None)}},
    ],
)
def test_what_is_known_guides_the_search(known, rng):
    points = np.r_[arc(rng, 400, 0.002, 7.0), arc(rng, 60, 0.002, radius=0.3) + np.array([3, 0])]
    assert cf.fit_circle(points, robust=True).shape.radius == pytest.approx(1, abs=0.01)
    fit = cf.fit_circle(points, robust=True, **known)
    close(fit.x, [3, 0, 0.3], 0.002)
    assert not fit.on_bounds


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("length", [30, 50, 80])
def test_a_symmetric_outline_does_not_stop_at_a_saddle(length, transposed):
    t = np.arange(length)
    cap = np.array([[-1, 1], [0, 0], [1, -1]])
    points = np.r_[np.c_[t, t + 3], np.c_[t + 3, t], cap, length + 2 - cap].astype(float)
    fit = cf.fit_ellipse(points[:, ::-1] if transposed else points)
    nudged = points + np.random.default_rng(0).normal(0, 1e-6, (20, *points.shape))
    assert fit.omega < min(cf.fit_ellipse(each).omega for each in nudged) + 1e-3
    assert length != 50 or fit.omega == pytest.approx(7.9655, abs=1e-4)  # by SciPy
