import json
import pickle

import numpy as np
import pandas
import pyproj
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

import cofactor as cf
from cofactor.transforms.models import MODELS
from tests.helpers import assert_rate, close, complex_step, pope, random_covariance

N = 9
CASES = [(d, model) for d in (2, 3) for model in ("rigid", "similarity", "affine")]


def linear_of(x, d, model):
    """L from a result's x, in operations that take complex numbers."""
    if model == "affine":
        return x[d:].reshape(d, d)
    L = np.eye(d) * (x[-1] if model == "similarity" else 1)
    for angle, (i, j) in zip(x[d:], [(0, 1)] if d == 2 else [(1, 2), (2, 0), (0, 1)], strict=False):
        turn = np.eye(d, dtype=x.dtype)
        turn[[i, i, j, j], [i, j, i, j]] = (
            np.cos(angle),
            -np.sin(angle),
            np.sin(angle),
            np.cos(angle),
        )
        L = L @ turn
    return L


def problem(rng, d, model, noise=0.05, n=N):
    rest = rng.uniform(-1.3, 1.3, 1 if d == 2 else 3) * ([2.4] if d == 2 else [2.4, 1, 2.4])
    rest = {"rigid": rest, "similarity": np.r_[rest, 1.7], "affine": rng.normal(size=d * d)}[model]
    x, source = np.r_[rng.normal(0, 20, d), rest], rng.uniform(-10, 30, (n, d))
    target = x[:d] + source @ linear_of(x, d, model).T
    return source + rng.normal(0, noise, (n, d)), target + rng.normal(0, noise, (n, d)), x


def errors(rng, kind, d, name):
    sigma, blocks = (
        rng.uniform(0.5, 2, (N, d)),
        np.array([random_covariance(rng, d) for _ in range(N)]),
    )
    full = random_covariance(rng, N * d, N * d - 2 * (kind == "singular"))
    key, given, Q = {
        "exact": ("sigma", 0, np.zeros((N * d, N * d))),
        "sigma": ("sigma", sigma, np.diag(sigma.ravel() ** 2)),
        "blocks": ("cov", blocks, scipy.linalg.block_diag(*blocks)),
    }.get(kind, ("cov", full, full))
    return {f"{key}_{name}": given}, Q


@pytest.mark.parametrize(("d", "model"), CASES)
@pytest.mark.parametrize(
    "kinds",
    [
        ("exact", "sigma"),
        ("blocks", "exact"),
        ("sigma", "blocks"),
        ("singular", "full"),
        ("full", "sigma"),
    ],
)
def test_it_is_the_rigorous_gauss_helmert_solution(d, model, kinds, rng):
    source, target, x = problem(rng, d, model)
    (first, Qs), (second, Qt) = (
        errors(rng, kinds[0], d, "source"),
        errors(rng, kinds[1], d, "target"),
    )

    def f(l, x):
        s, t = l.reshape(2, N, d)
        return (x[:d] + s @ linear_of(x, d, model).T - t).ravel()

    def jac(l, x):
        return complex_step(lambda x: f(l, x), x), complex_step(lambda l: f(l, x), l)

    l, Q = np.r_[source, target].ravel(), scipy.linalg.block_diag(Qs, Qt)
    book = pope(f, jac, x, l, Q)
    fit = pickle.loads(
        pickle.dumps(cf.fit_transform(source, target, model=model, **first, **second))
    )
    close(fit.x, book.x, 1e-8)
    close(fit.omega, book.omega)
    close(fit.cofactor.toarray(), book.Qx, 1e-7)
    close(np.r_[fit.residuals_source, fit.residuals_target].ravel(), book.v, 1e-8)
    close(np.vstack(np.hsplit(fit.redundancy, 2)).ravel(), book.R.diagonal(), 1e-7)
    close(fit.differences, f(l, book.x).reshape(N, d), 1e-7)
    assert fit.dof == N * d - len(x)
    point = d * (N + 4) + np.arange(d)
    form = book.g[point] @ np.linalg.solve(book.Qg[np.ix_(point, point)], book.g[point])
    close(fit.point_test(apriori=True).statistics[4], form, 1e-7)
    close(
        fit.point_test().statistics[4], fit.group_test(2 * d * 4 + np.arange(2 * d)).statistic, 1e-6
    )


@pytest.mark.parametrize(("d", "model"), CASES)
@pytest.mark.parametrize("convention", ["position_vector", "coordinate_frame"])
def test_the_matrix_and_the_proj_string_do_what_apply_does(d, model, convention, rng):
    source, target, _ = problem(rng, d, model)
    fit = cf.fit_transform(source, target, model=model, convention=convention)
    moved, padded = fit.apply(source), np.pad(source, ((0, 0), (0, 3 - d)))
    close((np.c_[padded, np.ones(N)] @ fit.matrix.T)[:, :d], moved)
    close(np.transpose(pyproj.Transformer.from_pipeline(fit.proj).transform(*source.T)), moved)
    close(fit.apply(moved, inverse=True), source)
    close(fit.apply(source[0]), moved[0])


def test_small_rotations_of_the_earth_keep_their_convention(rng):
    source = rng.normal([4157222.0, 664789.0, 4774952.0], 3e4, (N, 3))
    helmert = "+proj=helmert +x=600 +y=70 +z=420 +rx=20 +ry=-20 +rz=20 +s=6 +exact +convention="
    for convention, other in (
        ("position_vector", "coordinate_frame"),
        ("coordinate_frame", "position_vector"),
    ):
        target, wrong = (
            np.transpose(pyproj.Transformer.from_pipeline(helmert + c).transform(*source.T))
            for c in (convention, other)
        )
        fit = cf.fit_transform(source, target, convention=convention)
        close(np.degrees(fit.angles) * 3600, [20, -20, 20], 1e-8)
        assert convention.replace("_", " ") in fit.summary()
        again = np.transpose(pyproj.Transformer.from_pipeline(fit.proj).transform(*source.T))
        assert (
            np.abs(again - target).max()
            < 1e-6
            < 1000
            < np.linalg.norm(wrong - target, axis=1).min()
        )


def test_the_deviations_of_the_angles_follow_the_convention(rng):
    source, target, _ = problem(rng, 3, "similarity")
    frame = cf.fit_transform(source, target, convention="coordinate_frame")
    converted = cf.fit_transform(source, target).propagate(
        lambda x: Rotation.from_euler("XYZ", x[3:6]).inv().as_euler("XYZ")
    )
    close(frame.angles, converted.x)
    close(frame.std[3:6] / converted.std, np.ones(3), 1e-6)


@pytest.mark.parametrize(
    "degrees", [(180, 0, 0), (0, 180, 0), (30, 90, 40), (10, -90, 0), (0, 0, 0)]
)
def test_a_rotation_of_any_size_needs_no_start(degrees, rng):
    source, R = rng.normal(size=(3, 3)), Rotation.from_euler("XYZ", degrees, True).as_matrix()
    fit = cf.fit_transform(source, source @ R.T, model="rigid")
    close(fit.linear, R)
    close(Rotation.from_euler("XYZ", fit.angles).as_matrix(), R)
    assert np.isfinite(fit.apply_with_errors(source).std_apriori).all()


@pytest.mark.parametrize(("d", "model"), CASES)
def test_georeferenced_coordinates_change_nothing(d, model, rng):
    (source, target, _), offset = problem(rng, d, model), np.array([650000, 5240000, 300])[:d]
    near, far = (cf.fit_transform(source + o, target + o, model=model) for o in (0, offset))
    close(far.x[d:], near.x[d:], 1e-8)
    close(far.residuals, near.residuals, 1e-8)
    close(far.apply_with_errors(source + offset).std, near.apply_with_errors(source).std, 1e-8)


@pytest.mark.parametrize(("d", "model"), CASES)
@pytest.mark.parametrize("inverse", [False, True])
def test_applying_propagates_the_covariance(d, model, inverse, rng):
    source, target, _ = problem(rng, d, model)
    fit, points, Q = (
        cf.fit_transform(source, target, model=model),
        source[:2],
        random_covariance(rng, 2 * d),
    )

    def moved(both):
        x, p = both[: len(fit.x)], both[len(fit.x) :].reshape(2, d)
        L = linear_of(x, d, model)
        return (p - x[:d]) @ np.linalg.inv(L).T if inverse else x[:d] + p @ L.T

    J = complex_step(moved, np.r_[fit.x, points.ravel()])
    expected = J @ scipy.linalg.block_diag(fit.cofactor.toarray(), Q) @ J.T
    found = fit.apply_with_errors(points, cov=Q, inverse=inverse)
    close(found.cofactor.toarray(), expected, 1e-7)
    close(found.covariances[1], expected[d:, d:], 1e-7)


def test_monte_carlo_confirms_the_point_test_and_the_check_points(rng):
    source, target, _ = problem(rng, 3, "similarity", noise=0)
    rejected, inside = [], []
    for trial in range(400):
        noisy = source + rng.normal(0, 0.02, (N, 3)), target + rng.normal(0, 0.01, (N, 3))
        fit = cf.fit_transform(*noisy, sigma_source=0.02, sigma_target=0.01, check=[8])
        rejected.append([fit.point_test(0.2, apriori=a).rejected[trial % 8] for a in (False, True)])
        inside.append((np.abs(fit.check.differences) < fit.check.std_apriori)[0, trial % 3])
    for hits in np.transpose(rejected):
        assert_rate(hits, 0.2)
    assert_rate(inside, 0.6827)


@pytest.mark.parametrize("kind", ["sigma", "blocks", "full"])
def test_points_are_matched_by_name(kind, rng):
    (source, target, _), (given, Q) = problem(rng, 2, "similarity"), errors(rng, kind, 2, "source")
    first = dict(zip("abcdefghi", source, strict=True))
    second = dict(zip("xbcdefgh", target, strict=False))
    fit = cf.fit_transform(first, dict(reversed(second.items())), check=["c"], **given)
    used = np.array([1, 3, 4, 5, 6, 7])
    kept = (2 * used[:, None] + [0, 1]).ravel()
    close(fit.x, cf.fit_transform(source[used], target[used], cov_source=Q[np.ix_(kept, kept)]).x)
    assert (fit.names, fit.unmatched_source, fit.unmatched_target) == (
        list("bdefgh"),
        ["a", "i"],
        ["x"],
    )
    close(fit.check.differences, [fit.apply(source[2]) - target[2]])


def test_two_free_networks_with_singular_covariances(rng):
    """Each lacks the datum that the transformation supplies, so B Q Bᵀ is singular."""
    source, target, _ = problem(rng, 2, "rigid", noise=0.01)

    def inner(points):
        E = np.c_[np.tile(np.eye(2), (N, 1)), (points[:, ::-1] * [-1, 1]).ravel()]
        return 1e-4 * (np.eye(2 * N) - E @ np.linalg.pinv(E))

    free = cf.fit_transform(
        source, target, model="rigid", cov_source=inner(source), cov_target=inner(target)
    )
    plain = cf.fit_transform(source, target, model="rigid", sigma_source=0.01, sigma_target=0.01)
    assert free.dof == plain.dof
    close(free.omega, plain.omega)
    close(free.x, plain.x, 1e-6)
    assert (free.std < 0.01 * plain.std).all()


def test_the_transformations_of_the_reference(reference):
    paths = [
        p
        for start in ("felus", "graf", "helmert", "neitzel")
        for p in reference.glob(f"eiv/{start}*")
    ]
    assert len(paths) == 6
    for path in paths:
        case = json.loads(path.read_text())
        data = case["data"]
        source, target = (
            np.power(data.get(f"w_{s}", data.get("w", 1.0)), -0.5) for s in ("source", "target")
        )
        fit = cf.fit_transform(
            data["source"],
            data["target"],
            sigma_source=0 if "target only" in case["model"] else source,
            sigma_target=target,
            convention="coordinate_frame",
        )
        found = {
            "t": fit.translation,
            "scale": fit.scale,
            "R": fit.linear / fit.scale,
            "rot_deg": np.degrees(fit.angles),
            "rot_arcsec": 3600 * np.degrees(fit.angles),
            "a": fit.linear[0, 0],
            "b": fit.linear[1, 0],
            "omega": fit.omega,
            "sigma0": fit.sigma0,
        }
        for key, value in case["published"].items():
            np.testing.assert_allclose(
                found[key], value, 0, case["tolerance"][key], err_msg=path.name
            )
        np.testing.assert_allclose(fit.omega, case["recomputed"]["omega"], 1e-6)


@pytest.mark.parametrize(("d", "model"), CASES)
def test_the_least_number_of_points_is_enough_and_one_fewer_is_not(d, model, rng):
    source, target, x = problem(rng, d, model, 0, d + (model == "affine"))
    fit = cf.fit_transform(source, target, model=model)
    close(fit.x, x, 1e-8)
    assert not fit.point_test().rejected.any()
    with pytest.raises(cf.InputError, match=f"at least {len(source)} common points"):
        cf.fit_transform(source[1:], target[1:], model=model)


@pytest.mark.parametrize("noise", [0, 0.001])
@pytest.mark.parametrize(
    ("d", "model", "span", "message"),
    [
        (3, "rigid", 1, "collinear"),
        (3, "similarity", 1, "collinear"),
        (2, "affine", 1, "collinear"),
        (3, "affine", 2, "coplanar"),
    ],
)
def test_a_degenerate_geometry_is_named(d, model, span, message, noise, rng):
    points = 650000 + rng.normal(0, 10, (N, span)) @ rng.normal(size=(span, d))
    with pytest.raises(cf.NotDeterminedError, match=message):
        cf.fit_transform(*(points + rng.normal(0, noise, (2, N, d))), model=model)


def test_swapped_axes_are_warned_of(rng):
    source, target, _ = problem(rng, 2, "similarity")
    with pytest.warns(cf.CofactorWarning, match="mirror image"):
        cf.fit_transform(source, target[:, ::-1])


@pytest.mark.parametrize("count", [3, 4, 6])
@pytest.mark.parametrize("relief", [0.02, 0.3, 3, 30])
def test_swapped_axes_of_a_flat_site_are_warned_of(count, relief, rng):
    for _ in range(10):
        site = rng.uniform(0, [200, 200, relief], (count, 3))
        grid = Rotation.from_euler("z", rng.uniform(0, 7)).apply(site)
        grid += rng.normal([5e5, 4e6, 100], 0.005, site.shape)
        assert cf.fit_transform(site, grid).linear[2, 2] > 0.99
        with pytest.warns(cf.CofactorWarning, match="mirror image.*swapped"):
            cf.fit_transform(site[:, [1, 0, 2]], grid)


def test_a_system_that_is_truly_upside_down_is_not_warned_of(rng):
    site = rng.uniform(0, [200, 200, 5], (6, 3))
    north_east_down = site[:, [1, 0, 2]] * [1, 1, -1] + rng.normal(0, 0.005, site.shape)
    assert cf.fit_transform(site, north_east_down).linear[2, 2] == pytest.approx(-1, abs=1e-3)


SQUARE = {"a": (0, 0), "b": (1, 0), "c": (1, 1), "d": (0, 1)}


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (np.eye(4, 2), {}, "both have names"),
        ({**SQUARE, "b": (1, np.nan)}, {}, r"target\['b'\]\[1\] is NaN"),
        ({**SQUARE, "b": (1, 0, 0)}, {}, "differ in dimension"),
        ({"A": (0, 0), "B": (1, 1)}, {}, "there are 0; 6 names are in one set only"),
        (SQUARE, {"check": ["z"]}, "unlike 'z'"),
        (SQUARE, {"model": "helmert"}, "model must be"),
        (SQUARE, {"sigma_source": [1, -1]}, r"sigma_source\[1\] is negative"),
        (SQUARE, {"cov_target": np.eye(5)}, "cov_target covers 5"),
    ],
)
def test_a_faulty_argument_is_named(target, options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.fit_transform(SQUARE, target, **options)


def test_data_frames_are_matched_by_their_indexes(rng):
    source = pandas.DataFrame(rng.normal(size=(5, 2)), list("ebcad"))
    close(cf.fit_transform(source, (source + 3).sort_index()).translation, [3, 3])


def test_a_transformation_is_the_same_in_every_datum(rng):
    source, target, _ = problem(rng, 3, "similarity")
    fit = cf.fit_transform(source, target, check=[8])
    for datum in None, cf.Datum.inner():
        again = fit.to_datum(datum)
        assert (again.proj, again.summary()) == (fit.proj, fit.summary())
        close(again.apply_with_errors(source).std, fit.apply_with_errors(source).std)
        close(again.check.differences, fit.check.differences)


@pytest.mark.parametrize(
    ("d", "model", "last_names"),
    [
        (2, "similarity", ["y of the translation", "the rotation", "the scale"]),
        (3, "rigid", [f"the angle about {axis} of the rotation" for axis in "xyz"]),
        (2, "affine", [f"entry {entry} of the linear map" for entry in ("xy", "yx", "yy")]),
    ],
)
def test_an_iteration_that_is_cut_short_names_a_parameter(d, model, last_names, rng):
    source, target, _ = problem(rng, d, model)
    options = {"model": model, "sigma_target": rng.uniform(0.1, 3, (N, d))}
    fit = cf.fit_transform(source, target, **options)
    parameters = MODELS[model](np.eye(d), np.eye(d)).parameters()
    names = [parameters.describe(k) for k in range(len(fit.x))]
    assert names[-3:] == last_names

    with pytest.raises(cf.NotConvergedError) as caught:
        cf.fit_transform(source, target, **options, max_iterations=2)
    (unknown,) = caught.value.unknowns
    assert f"{names[unknown]} still moves most" in str(caught.value)
    # One step from the closed form comes far nearer to the solution than its uncertainty.
    assert (np.abs(caught.value.last_iterate - fit.x) < fit.std).all()
