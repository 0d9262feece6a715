"""The adjustments by which compare_release.py compares two versions of the package.

`python -m scripts.release_cases PATTERN FILE` runs those that match on the package that Python
finds, and pickles their outcomes. They use the public interface only, so any release can run them.
"""

import json
import pickle
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

import cofactor as cf
from bench_data import campaigns, networks, scans, surveys
from scripts.checkout import ROOT
from scripts.outcomes import Outcome, Run
from tests import reference_data
from tests.reference_data import REFERENCE

BENCH_DATA = ROOT / "bench_data"

PLAIN_AND_ROBUST = {"plain": {}, "robust": {"robust": True}}
NETWORK_OPTIONS = PLAIN_AND_ROBUST | {
    "snooping": {"snoop": 0.05},
    "components": {"components": True},
    "free": {"free": True},
}

# Some of NIST's regression sets fit exactly, so their standard deviations are rounding errors, and
# no unit for a difference. They get this share of the largest observation as their least sigma0:
# then 0.001 σ is still some thousand times the rounding of the observations.
_LEAST_RELATIVE_SIGMA0 = 1e-9


class Case(NamedTuple):
    data_set: str
    name: str
    adjust: Callable[[], object]


Cases = Iterator[Case]


def variants(data_set, name, adjust, options=PLAIN_AND_ROBUST) -> Cases:
    """A case for each of the named `options`, which `adjust` takes as keywords."""
    for variant, keywords in options.items():
        yield Case(data_set, f"{name} {variant}", partial(adjust, **keywords))


def fit_file(shape, path, dimension=3, **options):
    return getattr(cf, f"fit_{shape}")(cf.read_points(path, dimension=dimension), **options)


def adjust_file(path, **options):
    return cf.read_network(path).adjust(**options)


def compare_files(paths):
    return cf.compare(*map(cf.read_network, paths))


def nist_geometry() -> Cases:
    shapes = "circle", "cone", "cylinder", "line", "plane", "sphere"
    for path in sorted(REFERENCE.glob("certified/nist_geometry/*.ds")):
        (shape,) = (shape for shape in shapes if shape[:3] == path.stem[:3])
        yield from variants("certified/geometry", path.stem, partial(fit_file, shape, path))


def nist_regression() -> Cases:
    def adjust(estimator, *model, l):
        result = estimator(*model, l)
        sigma0 = max(result.sigma0, _LEAST_RELATIVE_SIGMA0 * np.abs(l).max())
        return Outcome(result.x, sigma0 * result.std_apriori, result.dof)

    for name in reference_data.NIST_LINEAR:
        A, l, _ = reference_data.nist_linear(REFERENCE, name)
        for form, matrix in ("dense", A), ("sparse", scipy.sparse.csr_array(A)):
            linear = partial(adjust, cf.gauss_markov, matrix, l=l)
            yield Case("certified/linear", f"{name} {form}", linear)
    for name in reference_data.NIST_MODELS:
        f, l, certified = reference_data.nist_nonlinear(REFERENCE, name)
        for number, start in enumerate(certified.starts, 1):
            nonlinear = partial(adjust, cf.nonlinear_gauss_markov, f, start, l=l)
            yield Case("certified/nonlinear", f"{name} start {number}", nonlinear)


def sparse_problems() -> Cases:
    for name in "illc1033", "well1033", "well1850":
        A = scipy.sparse.csr_array(scipy.io.mmread(REFERENCE / f"sparse/{name}.mtx.gz"))
        l = scipy.io.mmread(REFERENCE / f"sparse/{name}_rhs1.mtx.gz").ravel()
        yield from variants("sparse", name, partial(cf.gauss_markov, A, l))
        yield Case("sparse", f"{name} dense", partial(cf.gauss_markov, A.toarray(), l))


def gama_networks() -> Cases:
    folder = REFERENCE / "networks"
    for path in sorted(folder.rglob("*.gkf")):
        data_set = f"networks/{path.parent.relative_to(folder).as_posix()}"
        yield from variants(data_set, path.stem, partial(adjust_file, path), NETWORK_OPTIONS)
    for epochs in "deformation/data-?.gkf", "ctu/2020-barta-*-1TK.gkf":
        yield Case("networks/epochs", epochs, partial(compare_files, sorted(folder.glob(epochs))))


def gnss_network() -> Cases:
    network, _ = reference_data.gnss_network(REFERENCE)
    yield from variants("gnss", "vyberova_udrzba", network.adjust, NETWORK_OPTIONS)


def errors_in_variables() -> Cases:
    """The fields that a file's data have say what kind of problem it is."""
    for path in sorted(REFERENCE.glob("eiv/*.json")):
        name = path.stem
        data = json.loads(path.read_text())["data"]
        if "source" in data:
            yield from _transformations(name, data)
        elif "points" in data:
            fit = getattr(cf, f"fit_{name.removeprefix('ggs_')}")
            yield Case("eiv/conics", name, partial(fit, data["points"]))
        elif "start" in data:
            points = np.c_[data["x"], data["y"]]
            yield Case("eiv/conics", name, partial(cf.gauss_helmert, _conic, data["start"], points))
        elif "K" in data:
            yield from _constrained_tls(name, data)
        else:
            yield from _lines(name, data)


def _conic(points, b):
    x, y = (points - b[:2]).T
    return b[2] * x * x + 2 * b[3] * x * y + b[4] * y * y - 1


def _transformations(name, data) -> Cases:
    weights = data.get("w", 1.0)
    sigma_source = np.power(data.get("w_source", weights), -0.5)
    sigma_target = np.power(data.get("w_target", weights), -0.5)
    fit = partial(cf.fit_transform, data["source"], data["target"], sigma_target=sigma_target)
    options = PLAIN_AND_ROBUST | {
        "rigid": {"model": "rigid"},
        "affine": {"model": "affine"},
        "exact source": {"sigma_source": 0},
    }
    yield from variants("eiv/transforms", name, partial(fit, sigma_source=sigma_source), options)


def _constrained_tls(name, data) -> Cases:
    linear = cf.Constraint(data["K"], data["k0"])
    quadratic = cf.Constraint(lambda x: np.dot(data["M_diag"], x**2), 1)
    options = {
        "plain": {},
        "linear": {"constraints": linear},
        "quadratic": {"constraints": [linear, quadratic]},
    }
    yield from variants("eiv/tls", name, partial(cf.tls, data["A"], data["y"]), options)


def _lines(name, data) -> Cases:
    Qxx, Qyy, Qxy = reference_data.line_covariances(data)
    n = len(Qxx)
    by_point = np.arange(2 * n).reshape(2, n).T.ravel()
    Q = np.block([[Qxx, Qxy], [Qxy, Qyy]])[np.ix_(by_point, by_point)]
    points = np.c_[data["x"], data["y"]]
    yield from _line_three_ways("eiv/lines", name, points, Q)


def _line_three_ways(data_set, name, points, Q) -> Cases:
    """Q is the covariance of the coordinates, point by point."""

    def condition(points, b):
        return b[0] + b[1] * points[:, 0] - points[:, 1]

    x, y = points.T
    A = np.c_[np.ones(len(x)), x]
    cov_A = cf.stochastic.Kronecker(np.diag([0, 1]), Q[::2, ::2])
    cov_Al = np.vstack([np.zeros((len(x), len(x))), Q[::2, 1::2]])
    wtls = partial(cf.wtls, A, y, cov_A=cov_A, cov_l=Q[1::2, 1::2], cov_Al=cov_Al)
    helmert = partial(cf.gauss_helmert, condition, np.linalg.lstsq(A, y, None)[0], points, cov=Q)
    yield from variants(data_set, f"{name} wtls", wtls)
    yield from variants(data_set, f"{name} gauss_helmert", helmert)
    yield Case(data_set, f"{name} fit_line", partial(cf.fit_line, points, cov=Q))


def real_scans() -> Cases:
    # The cuts do not say where the scanner stood. Any place gives each point its own covariance.
    scanner = cf.Scanner([0, 0, 0], sigma_range=0.003, sigma_horizontal=3e-4, sigma_vertical=3e-4)
    options = PLAIN_AND_ROBUST | {"scanner": {"scanner": scanner}}
    for path in sorted(REFERENCE.glob("scans/cut/*.xyz")):
        shape = json.loads(path.with_suffix(".expected.json").read_text())["shape"]
        yield from variants("scans/cut", path.stem, partial(fit_file, shape, path), options)
        if shape == "plane":
            yield Case("scans/cut", f"{path.stem} as a sphere", partial(fit_file, "sphere", path))
        if shape == "sphere":
            held = partial(fit_file, shape, path, hold={"radius": 0.05})
            yield Case("scans/cut", f"{path.stem} held", held)
    shapes = {"SPH101": "sphere", "SPH102": "sphere", "lamppost": "cylinder", "pine": "cylinder"}
    for path in sorted(REFERENCE.glob("scans/original/*")):
        fit = partial(fit_file, shapes.get(path.stem, "plane"), path)
        yield from variants("scans/original", path.name, fit)


def scenes() -> Cases:
    folder = REFERENCE / "scenes"
    for path in sorted(folder.glob("clean_but_rejected/*.xy")):
        yield from variants("scenes/clean", path.stem, partial(fit_file, "circle", path, 2))
    for path in sorted(folder.glob("sphere_repeats/*.xyz")):
        yield from variants("scenes/spheres", path.stem, partial(fit_file, "sphere", path))
    # The pairs of scans have no corresponding points, so each gives only a plane.
    for name in "source.ply", "target.ply", "car_cloud400.csv", "car_cloud401.csv":
        fit = partial(fit_file, "plane", folder / "registration" / name)
        yield from variants("scenes/registration", name, fit)
    yield from _rooms()
    yield from _stem_slices()


def _rooms() -> Cases:
    """The parts are those of scenes/rooms/expected.json."""

    def fit_part(fit, path, inside):
        points = cf.read_points(path)
        return fit(points[inside(*points.T)], robust=True)

    room = partial(fit_part, cf.fit_plane, REFERENCE / "scenes/rooms/room_scan1.pcd")
    pump_room = REFERENCE / "scans/original/pumpAVisualReferenceImage.e57"
    pipes = partial(fit_part, cf.fit_cylinder, pump_room)
    parts = {
        "below the ceiling": partial(room, lambda x, y, z: z < 1.5),
        "walls": partial(room, lambda x, y, z: (z > -1.1) & (z < 1.4) & (np.hypot(x, y) > 0.8)),
        "pipes above the floor": partial(pipes, lambda x, y, z: z > -0.7),
        "upper pipes": partial(pipes, lambda x, y, z: z > 0),
        "pipes below the ceiling": partial(pipes, lambda x, y, z: (z > -0.7) & (z < 1.2)),
    }
    for name, fit in parts.items():
        yield Case("scenes/rooms", name, fit)


def _stem_slices() -> Cases:
    table = np.loadtxt(REFERENCE / "scenes/stem_slices/slices.csv", delimiter=",", skiprows=1)
    points = table[:, :2]
    labels = table[:, 3].astype(int)
    yield Case("scenes/stems", "batch", partial(cf.fit_batch, "circle", points, labels))
    for label in np.unique(labels):
        fit = partial(cf.fit_circle, points[labels == label], robust=True)
        yield Case("scenes/stems", f"slice {label} robust", fit)


def simulated_scans() -> Cases:
    data_set = "bench_data/scans"
    path = BENCH_DATA / "tower.xyz"
    options = PLAIN_AND_ROBUST | {
        "held": {"hold": {"direction": [0, 0, 1]}},
        "prior": {"prior": {"radius": (4.48, 0.001)}},
    }
    yield from variants(data_set, path.name, partial(fit_file, "cylinder", path), options)
    yield Case(data_set, "streamed", lambda: cf.fit_cylinder(cf.stream_points(path)))

    def large_tower(count, anisotropic):
        points = scans.tower(count)
        if not anisotropic:
            return cf.fit_cylinder(points)
        cov = scans.scanner_covariances(points, scans.TOWER_BASE, 0.015, 0.005)
        return cf.fit_cylinder(points, cov=cov)

    options = {"plain": {"anisotropic": False}, "covariances": {"anisotropic": True}}
    for count in 20_000, 600_000:
        yield from variants(data_set, f"tower {count}", partial(large_tower, count), options)


def simulated_networks() -> Cases:
    data_set = "bench_data/networks"
    village = partial(adjust_file, BENCH_DATA / "village.csv")
    yield from variants(data_set, "village.csv", village, NETWORK_OPTIONS)
    for kind, simulate in campaigns.KINDS.items():
        campaign = simulate(2000)
        yield from variants(data_set, kind, campaign.network().adjust, NETWORK_OPTIONS)
        yield Case(data_set, f"{kind} without a start", campaign.bare().network().adjust)
    for datum in "fixed", "free":
        system = networks.plane_network(2000, free=datum == "free")
        adjust = partial(cf.gauss_markov, system.A, system.l, sigma=system.sigma)
        yield Case(data_set, f"linearised {datum}", adjust)


def simulated_surveys() -> Cases:
    data_set = "bench_data/surveys"
    yield from _line_three_ways(data_set, "rail", *surveys.rail())
    first, second, sigma_first, sigma_second = surveys.dam()
    dam = partial(
        cf.fit_transform, first, second, sigma_source=sigma_first, sigma_target=sigma_second
    )
    yield from variants(data_set, "dam", dam)
    local = cf.read_named_points(BENCH_DATA / "local.csv")
    grid = cf.read_named_points(BENCH_DATA / "grid.csv")
    yield from variants(data_set, "village", partial(cf.fit_transform, local, grid))


def all_cases() -> Cases:
    if REFERENCE.is_dir():
        yield from nist_geometry()
        yield from nist_regression()
        yield from sparse_problems()
        yield from gama_networks()
        yield from gnss_network()
        yield from errors_in_variables()
        yield from real_scans()
        yield from scenes()
    else:
        print(f"Without {REFERENCE}, only bench_data is compared.", file=sys.stderr)
    yield from simulated_scans()
    yield from simulated_networks()
    yield from simulated_surveys()


def outcome_of(result) -> Outcome:
    """What is compared of each type of result."""
    if isinstance(result, Outcome):
        return result
    if isinstance(result, cf.Comparison):
        return Outcome(result.displacements, result.std, result.dof, list(result.moved))
    if isinstance(result, cf.Batch):
        variances = result.sigma0[:, None] ** 2 * np.einsum("nii->ni", result.cofactor)
        return Outcome(result.x, np.sqrt(variances), result.dof.tolist(), result.status.tolist())
    outliers = [] if result.outliers is None else result.outliers.tolist()
    if isinstance(result, cf.NetworkResult):
        excluded = [(e.cause, e.point, e.axes, e.observation) for e in result.excluded]
        return Outcome(result.coordinates, result.coordinate_std, result.dof, excluded + outliers)
    return Outcome(result.x, result.std if result.dof else result.std_apriori, result.dof, outliers)


def run_case(case: Case) -> Outcome:
    """An error is an outcome too, whether the package means to raise it or not."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = case.adjust()
        except Exception as error:
            return Outcome(error=type(error).__name__)
        outcome = outcome_of(result)
    categories = {w.category for w in caught if issubclass(w.category, cf.CofactorWarning)}
    return outcome._replace(warnings=sorted(category.__name__ for category in categories))


if __name__ == "__main__":
    pattern, file = sys.argv[1:]
    outcomes = {
        (case.data_set, case.name): run_case(case)
        for case in all_cases()
        if re.search(pattern, f"{case.data_set} {case.name}")
    }
    Path(file).write_bytes(pickle.dumps(Run(Path(cf.__file__).resolve(), outcomes)))
