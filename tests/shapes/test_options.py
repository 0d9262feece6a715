"""Bounds; the same options in compiled batches; and what each fit says of its own quality."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
import scipy.optimize

import cofactor as cf
from bench_data import scans
from cofactor.shapes.batch import fitting
from tests.helpers import close
from tests.shapes.simulated import CASES, fitter, named, noisy
from tests.shapes.test_clutter import arc

QUALITIES = "inlier_share", "coverage", "rms_deviation", "max_deviation"


@pytest.mark.filterwarnings("ignore:the circle ends on a bound")
def test_bounded_fits_agree_with_scipy(rng):
    for _ in range(40):
        points = arc(rng, 50, 0.02, 2.0)
        low = rng.normal([0, 0, 1], 0.03) - 0.03
        high = low + 0.06
        bounds = {"center": (low[:2], high[:2]), "radius": (low[2], high[2])}
        fit = cf.fit_circle(points, bounds=bounds)
        right = scipy.optimize.least_squares(
            lambda x, p=points: np.hypot(*(p - x[:2]).T) - x[2],
            (low + high) / 2,
            bounds=(low, high),
            method="dogbox",
            **dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14),
        )
        close(fit.x, right.x, 1e-6)
        assert fit.dof == 47 + np.count_nonzero(right.active_mask)
        assert ("radius" in fit.on_bounds) == bool(right.active_mask[2])


def test_a_fit_that_ends_on_a_bound_says_so(rng, run, tmp_path):
    points = scans.cylinder(rng, 300, 0.6, 2.0, direction=(0.3, 0, 1), sigma=0.002)
    assert not cf.fit_cylinder(points, bounds={"radius": (0.05, 1)}).on_bounds
    with pytest.warns(cf.CofactorWarning, match="bound of its radius"):
        fit = cf.fit_cylinder(points, bounds={"radius": (0.05, 0.5)})
    assert (fit.shape.radius, fit.on_bounds) == (pytest.approx(0.5), ("radius",))

    np.savetxt(path := tmp_path / "pipe.xyz", points)
    status, out, err = run("fit", "cylinder", path, "--bounds", "tilt=:10")
    assert (status, "bound of its tilt" in out, "warning" in err) == (0, True, True)
    facts = json.loads(run("fit", "cylinder", path, "--bounds", "tilt=:10", "--json")[1])
    assert facts["on_bounds"] == ["tilt"]
    assert facts["parameters"]["tilt"] == pytest.approx(np.radians(10))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"diameter": (0, 1)}, "no field 'diameter' to bound"),
        ({"radius": 1}, "must be a pair"),
        ({"radius": (2, 1)}, "lower end first"),
        ({"radius": (-2, -1)}, "no positive value"),
        ({"radius": ((1, 2), 3)}, "has 2 numbers"),
        ({"direction": (0, 1)}, "give that field a prior"),
        ({"tilt": (0, 10)}, "give radians"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(cf.InputError, match=message):
        cf.fit_cylinder(scans.tower(100), bounds=bounds)


def test_a_prior_without_the_errors_of_the_points_warns(rng):
    points, prior = arc(rng, 100, 0.001, 7.0), {"radius": (1.001, 0.01)}
    for fit in (
        lambda **given: cf.fit_circle(points, **given),
        lambda **given: cf.fit_batch("circle", points, np.zeros(100), **given),
    ):
        with pytest.warns(cf.CofactorWarning, match="prior on radius"):
            fit(prior=prior)
        fit(prior=prior, sigma=0.001)
        fit(hold={"radius": 1.0})


SCANNER = cf.Scanner((9, 1, 0), sigma_range=0.01, sigma_horizontal=4e-4, sigma_vertical=4e-4)
HELD = {"hold": {"radius": 1.0}, "prior": {"center": ((0, np.nan), 0.001)}}


@pytest.mark.filterwarnings("ignore:the circle ends on a bound")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("circle", {"sigma": 0.01}),
        ("circle", {"sigma": 0.01, **HELD}),
        ("circle", {"bounds": {"radius": (1.0, 2.0)}}),
        ("circle", {"robust": True}),
        ("circle", {"robust": "igg3", "sigma": "each", **HELD}),
        ("circle", {"cov": "each"}),
        ("circle", {"cov": [[1e-4, 3e-5], [3e-5, 2e-4]], "robust": True}),
        ("cylinder", {"hold": {"direction": (0, 0, 1), "point": (0, 0, 7)}}),
        ("cylinder", {"scanner": SCANNER}),
        ("cylinder", {"scanner": dataclasses.replace(SCANNER, incidence=True)}),
    ],
)
def test_a_compiled_batch_has_the_rows_of_single_fits(name, options, rng, monkeypatch):
    count, size = 12, 80
    points = np.vstack([arc(rng, size, 0.01) for _ in range(count)])
    if name == "cylinder":
        points = np.c_[points, rng.uniform(0, 2, len(points))]
    if options.get("robust"):
        points[::9] *= rng.uniform(1.05, 1.5, (len(points[::9]), 1))
    each = {"sigma": rng.uniform(0.005, 0.02, len(points))}
    each["cov"] = each["sigma"][:, None, None] ** 2 * np.array([[1, 0.4], [0.4, 2]])
    varying = [key for key in each if options.get(key) == "each"]
    order = rng.permutation(len(points))
    labels = (np.arange(len(points)) // size)[order]
    points = points[order]

    # Along the axis, `point` has no variance but follows the weights, which incidence iterates.
    slack = 1e-6 if options.get("scanner", SCANNER).incidence else 1e-12

    with monkeypatch.context() as patch:
        patch.setattr(fitting, "fit_source", None)  # No segment may leave the kernel.
        batch = cf.fit_batch(name, points, labels, **options | {key: each[key] for key in varying})
    for row in range(count):
        own = labels == row
        fit = fitter((name,))(points[own], **options | {key: each[key][own] for key in varying})
        # Each iteration may leave 0.001 σ, and has its cofactors from before the last step.
        assert (np.abs(batch.x[row] - fit.x) <= 2e-3 * fit.std + slack).all()
        assert batch.cofactor[row].diagonal() == pytest.approx(
            fit.cofactor.diagonal(), rel=2e-3, abs=1e-18
        )
        assert (batch.dof[row], batch.omega[row]) == (fit.dof, pytest.approx(fit.omega, rel=1e-3))
        assert batch.status[row] == ("on a bound" if fit.on_bounds else "ok")
        assert batch.inliers[own].tolist() == fit.inliers.tolist()
        assert batch.shape_std_empirical.radius[row] == pytest.approx(
            fit.shape_std_empirical.radius, rel=0.01, abs=1e-12
        )
        for quality in QUALITIES:
            within = 1 / 16 if quality == "coverage" else 1e-5  # The sectors start anywhere.
            assert getattr(batch, quality)[row] == pytest.approx(getattr(fit, quality), abs=within)
    assert "bounds" not in options or {"ok", "on a bound"} == set(batch.status)


def test_only_a_segment_with_an_exact_point_leaves_the_kernel(rng, monkeypatch):
    points, labels = arc(rng, 150, 0.01, 7.0), np.arange(150) % 3
    sigma = np.where(np.arange(150) == 4, 0.0, 0.01)
    left, fit_source = [], fitting.fit_source
    monkeypatch.setattr(fitting, "fit_source", lambda *given: left.append(1) or fit_source(*given))
    batch = cf.fit_batch("circle", points, labels, sigma=sigma)
    assert len(left) == 1
    for row in range(3):
        fit = cf.fit_circle(points[row::3], sigma=sigma[row::3])
        close(batch.x[row], fit.x, 1e-5)
        assert batch.shape_std.radius[row] == pytest.approx(fit.shape_std.radius, rel=1e-3)


def test_a_batch_pickles_without_its_points_and_notices_a_reused_array(rng):
    points, labels = np.vstack([arc(rng, 100, 0.01) for _ in range(600)]), np.arange(60_000) // 100
    first, second = (cf.fit_batch("circle", points, labels) for _ in range(2))
    stored = pickle.dumps(first)
    assert len(stored) < points.nbytes / 2
    assert pickle.loads(stored).coverage.tolist() == first.coverage.tolist()
    points += 1
    with pytest.raises(cf.InputError, match="changed after the fit"):
        second.columns()


@pytest.mark.parametrize("case", CASES, ids=named)
def test_the_deviations_are_those_of_the_distances(case, rng):
    fit = fitter(case)(noisy(case, rng, 2000, arc=7.0))
    assert (fit.inlier_share, fit.coverage > 0.9 or case[0] == "plane") == (1, True)
    assert fit.rms_deviation == pytest.approx(np.sqrt(np.mean(fit.distances**2)))
    assert fit.max_deviation == pytest.approx(np.abs(fit.distances).max())


@pytest.mark.parametrize("share", [0.25, 0.5, 0.75])
def test_the_coverage_of_a_pipe_and_of_a_cap(share, rng):
    pipe = scans.cylinder(rng, 3000, 1, 2, 2 * np.pi * share, sigma=0.001)
    assert share <= cf.fit_cylinder(pipe).coverage <= share + 1 / 16
    cap = scans.sphere(rng, 3000, 1, np.arccos(1 - 2 * share), sigma=0.001)
    assert share <= cf.fit_sphere(cap).coverage <= share + 0.3  # with all cells that its rim cuts


@pytest.mark.parametrize("robust", [False, True])
def test_on_independent_noise_the_empirical_precision_is_the_formal_one(robust, rng):
    points = np.vstack([arc(rng, 300, 0.01) for _ in range(400)])
    batch = cf.fit_batch("circle", points, np.arange(400).repeat(300), robust=robust)
    ratios = batch.shape_std_empirical.radius / batch.shape_std.radius
    assert 1 < ratios.mean() < 1.15  # It is never put below the formal one, which adds a tenth.
    assert np.mean(ratios > 2) < 0.03


@pytest.mark.parametrize("name", ["circle", "sphere"])
def test_strong_noise_does_not_make_the_patches_disagree(name, rng):
    def cloud():
        return (
            arc(rng, 20_000, 0.05)
            if name == "circle"
            else scans.sphere(rng, 20_000, sigma=0.05, radius=1)
        )

    fits = [fitter((name,))(cloud()) for _ in range(20)]
    assert np.mean([fit.shape_std_empirical.radius / fit.shape_std.radius for fit in fits]) < 1.25


def wavy_ring(rng, n=2000):
    t = rng.uniform(0, 2 * np.pi, n)
    waves = np.cos(np.outer(t, np.arange(40)) + rng.uniform(0, 7, 40)) @ rng.normal(0, 0.001, 40)
    return np.c_[np.cos(t), np.sin(t)] * (1 + waves + rng.normal(0, 0.001, n))[:, None]


def test_on_correlated_errors_it_is_the_true_one(rng):
    points = np.vstack([wavy_ring(rng) for _ in range(200)])
    batch = cf.fit_batch("circle", points, np.arange(200).repeat(2000))
    scatter = batch.shape.center.std()
    assert scatter > 5 * batch.shape_std.center.mean()
    assert scatter == pytest.approx(np.sqrt(np.mean(batch.shape_std_empirical.center**2)), rel=0.25)


def test_it_is_close_to_refitting_without_each_patch(rng):
    points = wavy_ring(rng)
    octants = np.arctan2(*points.T) // (np.pi / 4)
    radii = [cf.fit_circle(points[octants != k]).shape.radius for k in range(-4, 4)]
    # The patches are not the same ones, and eight of them fix a deviation to about a third.
    assert cf.fit_circle(points).shape_std_empirical.radius == pytest.approx(
        np.sqrt(7) * np.std(radii), rel=0.5
    )


def test_a_stream_has_it_too_and_a_scan_s_errors_stay_in_it():
    points = scans.tower(150_000)
    bulging = points * np.c_[1 + 0.002 * np.sin(points[:, 2:] / 3) * [1, 1], np.ones(len(points))]
    fit, streamed = cf.fit_cylinder(bulging), cf.fit_cylinder(lambda: np.array_split(bulging, 7))
    assert fit.shape_std_empirical.radius > 5 * fit.shape_std.radius
    assert streamed.shape_std_empirical.radius == pytest.approx(
        fit.shape_std_empirical.radius,
        rel=0.2,  # The two lay out their patches on other samples.
    )
    assert (streamed.coverage, streamed.rms_deviation) == (1, pytest.approx(fit.rms_deviation))
    registered = cf.fit_cylinder(
        points, sigma=0.015, scanner=cf.Scanner((0, 0, 40), sigma_position=0.01)
    )
    assert registered.shape_std_empirical.point[:2] == pytest.approx([0.01, 0.01], rel=0.01)


@pytest.mark.parametrize("name", ["circle", "sphere"])
def test_the_bias_of_the_radius_by_monte_carlo(name, rng):
    points = (
        arc(rng, 400_000, 0.1, 7.0)
        if name == "circle"
        else scans.sphere(rng, 400_000, 1, sigma=0.1)
    )
    fit = fitter((name,))(points)
    assert fit.shape.radius - 1 > 20 * fit.shape_std.radius
    assert abs(fit.shape.radius - fit.radius_bias - 1) < 4 * fit.shape_std.radius
    assert fitter((name,))(points[:100], hold={"radius": 1}).radius_bias is None


def test_the_verdict_names_what_is_doubtful(run, tmp_path, rng):
    for name, points in {
        "wavy": wavy_ring(rng),
        "noisy": arc(rng, 5000, 0.1, 7.0),
        "plain": arc(rng, 300, 0.002),
    }.items():
        np.savetxt(path := tmp_path / f"{name}.xy", points)
        text = " ".join(run("fit", "circle", path)[1].split())
        facts = json.loads(run("fit", "circle", path, "--json")[1])
        assert "std empirical" in text
        assert ("are too small" in text) == (name == "wavy")
        assert (
            ("Corrected, it is" in text)
            == (name == "noisy")
            == (facts["radius_corrected"] is not None)
        )
        assert facts["std_empirical"]["radius"] == cf.fit_circle(points).shape_std_empirical.radius
