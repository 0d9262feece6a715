"""A scanner's errors, against scans that are simulated as ranges and angles."""

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

import cofactor as cf
from bench_data import scans
from benchmarks.measure import peak_memory
from tests.helpers import close, complex_step, pinv
from tests.shapes.simulated import equations

STATION = np.array([4.0, -3.0, 0.5])
POLAR = {"sigma_range": 0.001, "range_ppm": 100, "sigma_horizontal": 1e-4, "sigma_vertical": 5e-5}
SHARED = {
    "sigma_position": 0.001,
    "sigma_rotation": (1e-4, 1e-4, 2e-4),
    "sigma_range_offset": 0.002,
}


def cartesian(r, h, v):
    return np.stack([r * np.cos(v) * np.cos(h), r * np.cos(v) * np.sin(h), r * np.sin(v)], axis=-1)


def polar(rays):
    r = np.linalg.norm(rays, axis=1)
    return r, np.arctan2(rays[:, 1], rays[:, 0]), np.arcsin(rays[:, 2] / r)


def pipe(rng, n, station=STATION):
    """What the station sees of an upright pipe, and the cosines of incidence."""
    angle = np.arctan2(station[1], station[0]) + rng.uniform(-1.2, 1.2, n)
    normals = cartesian(1, angle, 0 * angle)
    points = 0.5 * normals + np.outer(rng.uniform(0, 3, n), [0, 0, 1])
    return points, np.einsum("ni,ni->n", normals, station - points) / polar(points - station)[0]


def measured(rng, points, station, cosines=1.0, shared=False):
    (r, h, v), noise = polar(points - station), rng.normal(size=(3, len(points)))
    r = r + (0.001 + 1e-4 * r) / cosines * noise[0] + shared * rng.normal(0, 0.002)
    rays = cartesian(r, h + 1e-4 * noise[1], v + 5e-5 * noise[2])
    turn = Rotation.from_rotvec(shared * rng.normal(0, SHARED["sigma_rotation"]))
    return station + turn.apply(rays) + shared * rng.normal(0, 0.001, 3)


def blocks_of(points):
    r, h, v = polar(points - STATION)
    J = np.array([complex_step(lambda p: cartesian(*p), p) for p in np.c_[r, h, v]])
    J *= np.c_[0.001 + 1e-4 * r, 1e-4 + 0 * r, 5e-5 + 0 * r][:, None]
    return J @ J.transpose(0, 2, 1)


def test_the_polar_model_is_the_propagated_covariance(rng):
    points = measured(rng, pipe(rng, 300)[0], STATION)
    fit = cf.fit_cylinder(points, scanner=cf.Scanner(STATION, **POLAR))
    wanted = cf.fit_cylinder(points, cov=blocks_of(points))
    close(fit.x[3:], wanted.x[3:])  # `point` follows a centroid that is weighted otherwise
    close(fit.std[-1] / wanted.std[-1], 1)
    close(fit.redundancy, wanted.redundancy, 1e-7)


def test_shared_errors_are_a_covariance_of_low_rank(rng):
    points = measured(rng, pipe(rng, 80)[0], STATION, shared=True)
    fit = cf.fit_cylinder(points, scanner=cf.Scanner(STATION, **POLAR, **SHARED))
    rays = points - STATION
    U = [0.001 * np.tile(e, 80) for e in np.eye(3)]
    U += [np.cross(e, rays).ravel() for e in np.diag(SHARED["sigma_rotation"])]
    U = np.array([*U, 0.002 * (rays / polar(rays)[0][:, None]).ravel()]).T
    Q, v, y = (
        scipy.linalg.block_diag(*blocks_of(points)) + U @ U.T,
        fit.residuals.ravel(),
        fit.adjusted,
    )
    A = complex_step(lambda x: equations(("cylinder", 3), y, x), fit.x)
    B = complex_step(lambda l: equations(("cylinder", 3), l.reshape(-1, 3), fit.x), y.ravel())
    W = np.linalg.inv(B @ Q @ B.T)
    close(Q @ B.T @ W @ B @ v, v, 1e-7)
    assert fit.omega == pytest.approx(v @ np.linalg.solve(Q, v), rel=1e-6)
    assert fit.dof == 75 == round(fit.redundancy.sum(), 6)
    assert fit.std_apriori[-1] ** 2 == pytest.approx(pinv(A.T @ W @ A)[-1, -1], rel=1e-6)
    # The redundancies are those of the linearisation before the last step.
    close(
        fit.redundancy.ravel(),
        (Q @ B.T @ (W - W @ A @ pinv(A.T @ W @ A) @ A.T @ W) @ B).diagonal(),
        1e-5,
    )


@pytest.mark.parametrize("model", ["polar", "incidence", "shared"])
def test_standard_deviations_match_monte_carlo(model, rng):
    stations, shared = [STATION, np.array([-5.0, 1.0, 2.0])], model == "shared"
    options = POLAR | (SHARED if shared else {"incidence": model == "incidence"})
    scanners, views = (
        [cf.Scanner(s, **options) for s in stations],
        [pipe(rng, 150, s) for s in stations],
    )
    fits = []
    for _ in range(500):
        parts = [
            measured(rng, points, station, cosines if model == "incidence" else 1.0, shared)
            for (points, cosines), station in zip(views, stations, strict=True)
        ]
        fits.append(
            cf.fit_cylinder(np.vstack(parts), scanner=scanners, scans=np.arange(300) // 150)
        )
    free = [0, 1, 3, 4, 6]
    spread = np.std([fit.x[free] for fit in fits], axis=0)
    # The sampling errors are 1 / √(2 · 500) = 0.032 and √(2 / (295 · 500)) = 0.0037.
    np.testing.assert_allclose(spread, fits[0].std_apriori[free], rtol=0.1)
    assert np.mean([fit.sigma0**2 for fit in fits]) == pytest.approx(1, abs=0.015)


def test_shared_errors_bound_the_precision_of_a_large_scan_in_linear_memory(rng):
    points, fits = scans.tower(500_000), []
    scanner = cf.Scanner((0, 0, 40), sigma_position=0.002)
    cf.fit_cylinder(points[:100], sigma=0.015, scanner=scanner)
    with cf.threads(2):
        used = peak_memory(
            lambda: fits.append(cf.fit_cylinder(points, sigma=0.015, scanner=scanner))
        )
    # The points' own errors add (0.015 / 0.002)² / 500,000 = 1e-4 of it at most.
    assert fits[0].shape_std_apriori.point[0] == pytest.approx(0.002, rel=2e-4)
    assert used < 6 * points.nbytes


@pytest.mark.parametrize(
    ("scanner", "options", "message"),
    [
        ({"sigma_range": 0.001}, {}, "give all of"),
        (POLAR | {"sigma_range": -1}, {}, "sigma_range is negative"),
        (POLAR, {"sigma": 0.01}, "give no sigma"),
        (SHARED, {}, "those of each point"),
        (POLAR, {"scans": np.arange(50)}, "scans holds 1"),
    ],
)
def test_a_scanner_that_makes_no_sense_is_refused(scanner, options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.fit_cylinder(scans.tower(50), scanner=cf.Scanner(STATION, **scanner), **options)
