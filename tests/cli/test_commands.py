import json

import numpy as np
import pytest

import cofactor as cf
from bench_data import scans, surveys
from tests.helpers import ROOT, close, run_python

TOWER = ROOT / "bench_data" / "tower.xyz"


def test_the_pump_pipe(reference, run):
    status, out, _ = run("fit", "cylinder", reference / "scans/cut/pump_pipe_a.xyz")
    radius = next(line for line in out.splitlines() if line.startswith("radius")).split()
    assert status == 0
    assert [round(float(value), 5) for value in radius[1:3]] == [0.08796, 0.00008]


def test_json_is_one_object_with_the_promised_keys():
    done = run_python("-m", "cofactor", "fit", "cylinder", TOWER, "--json", "--sigma", 0.015)
    facts, fit = json.loads(done.stdout), cf.fit_cylinder(np.loadtxt(TOWER), sigma=0.015)
    assert (done.returncode, done.stderr) == (0, "")
    assert (facts["shape"], facts["n"], facts["dof"]) == ("cylinder", 2402, 2397)
    close(facts["sigma0"], fit.sigma0)
    for name in "point", "direction", "radius", "tilt", "azimuth":
        close(facts["parameters"][name], getattr(fit.shape, name))
        close(facts["std"][name], getattr(fit.shape_std, name))
        close(facts["std_apriori"][name], getattr(fit.shape_std_apriori, name))
    assert abs(facts["parameters"]["radius"] - scans.TOWER_RADIUS) < 4 * facts["std"]["radius"]


def test_the_stored_tower_is_the_generators():
    # The file has four decimals.
    close(np.loadtxt(TOWER) - scans.tower(), np.zeros((2402, 3)), 5.1e-5)


def test_what_needs_redundancy_is_null_without_it(run, tmp_path):
    (tmp_path / "three.csv").write_text("7,0,0,1\n8,1,0,1\n9,0,1,1\n")
    status, out, _ = run("fit", "plane", tmp_path / "three.csv", "--json", "--columns", "2,3,4")
    facts = json.loads(out)
    assert (status, facts["sigma0"], facts["std"]["normal"]) == (0, None, [None] * 3)
    close(facts["parameters"]["normal"], [0, 0, 1])


def test_a_floor_is_not_solvable(run, tmp_path, rng):
    np.savetxt(tmp_path / "floor.xyz", scans.plane(rng, 500, 4, 3, sigma=0.002))
    status, out, err = run("fit", "sphere", tmp_path / "floor.xyz", "--json")
    assert (status, out) == (1, "")
    assert "floor.xyz: the sphere's radius is not determined" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "required"),
        (("fit", "cube", TOWER), "invalid choice"),
        (("fit", "plane", "none.xyz"), "none.xyz: No such file"),
        (("fit", "plane", ROOT), "directory"),
        (("fit", "plane", TOWER, "--sigma", "-1"), "not a positive number"),
        (("fit", "plane", TOWER, "--columns", "0,1,2"), "numbers from 1"),
    ],
)
def test_bad_input_or_usage_has_status_2(arguments, message, run):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert message in err


def test_info_shows_back_ends_blas_and_threads(backend, run):
    facts = json.loads(run("info", "--json")[1])
    assert facts["sparse_backend"] == backend
    assert facts["threads"] >= 1
    assert "blas" in {pool["api"] for pool in facts["pools"]}
    assert {"cholmod": "CHOLMOD", "scipy": "SuperLU"}[backend] in run("info")[1]


def test_a_line_is_fitted_in_the_dimension_of_its_file(run, tmp_path):
    (tmp_path / "rail.csv").write_text("x,y\n2.5,0\n2.5,1\n2.5,3\n")
    facts = json.loads(run("fit", "line", tmp_path / "rail.csv", "--json")[1])
    assert facts["parameters"]["slope"] is None
    close(facts["parameters"]["direction"], [0, 1])
    assert "direction z" in run("fit", "line", TOWER)[1]


@pytest.fixture
def epochs(tmp_path):
    first, second, *sigmas = surveys.dam()
    second[5] += 0.05
    for name, points, sigma, rows in zip(
        "ab", (first, second), sigmas, (range(25), range(23, -1, -1)), strict=True
    ):
        lines = [",".join(map(str, [f"{i:03}", *points[i], *sigma[i]])) for i in rows]
        (tmp_path / name).write_text("\n".join(["id,x,y,sx,sy", *lines]))
    fit = cf.fit_transform(
        first[:24], second[:24], sigma_source=sigmas[0][:24], sigma_target=sigmas[1][:24], check=[3]
    )
    return tmp_path / "a", tmp_path / "b", fit


def test_transform_matches_names_and_finds_the_outlier(epochs, run):
    first, second, fit = epochs
    arguments = "transform", first, second, "--check", "003", "--apply", first
    facts = json.loads(run(*arguments, "--json")[1])
    close(facts["matrix"], fit.matrix)
    close(facts["std"]["scale"] / fit.std[-1], 1)
    close(facts["check"]["003"]["difference"], fit.check.differences[0])
    close(facts["applied"]["024"]["coordinates"], fit.apply(surveys.dam()[0][24]))
    assert facts["unmatched"] == {"source": ["024"], "target": []}
    assert max(facts["points"], key=lambda name: facts["points"][name]["statistic"]) == "005"
    status, out, _ = run(*arguments)
    assert status == 0
    assert "OUTLIER" in next(line for line in out.splitlines() if line.startswith("005"))
    assert all(part in out for part in ("FAILS", "Only in the source: 024", "+proj=helmert"))


def test_transform_says_why_it_cannot(epochs, run, tmp_path):
    (tmp_path / "row").write_text("000 1.0 1.0\n001 2.0 2.0\n002 3.0 3.0\n")
    status, _, err = run("transform", tmp_path / "row", tmp_path / "row", "--model", "affine")
    assert (status, "collinear" in err) == (1, True)
    status, _, err = run("transform", tmp_path / "row", epochs[1])
    assert (status, "--sigma-source" in err) == (2, True)


def test_transform_gives_ppm_and_writes_points_as_the_target_has_them(run, tmp_path, rng):
    local = rng.uniform(0, 500, (8, 2))
    grid = (1 + 25e-6) * local + [500_000, 4_200_000] + rng.normal(0, 1e-4, local.shape)
    lists = {"local": ("id,E,N", local), "grid": ("id,Northing [m],Easting [m]", grid[:, ::-1])}
    for file, (header, points) in lists.items():
        rows = (f"P{k},{a},{b}" for k, (a, b) in enumerate(points))
        (tmp_path / file).write_text("\n".join([header, *rows]))
    source, target, sheet = tmp_path / "local", tmp_path / "grid", tmp_path / "out.csv"
    out = run("transform", source, target, "--apply", source, "--csv", sheet, "--check", "P3")[1]
    row = next(line for line in out.splitlines() if "(ppm)" in line)
    assert float(row.split()[-2]) == pytest.approx(25, abs=1)  # which is 7 σ
    assert "At 1 check point" in out
    facts = json.loads(run("transform", source, target, "--json")[1])
    assert facts["scale_ppm"]["std"] == pytest.approx(1e6 * facts["std"]["scale"])
    assert sheet.read_text("utf-8-sig").startswith("point,Northing [m],Easting [m],std_N [m]")
    written = cf.read_named_points(sheet)
    close(np.array(list(written.values())) - grid, np.zeros((8, 2)), 1e-3)

    run("transform", source, target, "--apply", target, "--inverse", "--csv", sheet)
    assert sheet.read_text("utf-8-sig").startswith("point,E,N,")
    close(np.array(list(cf.read_named_points(sheet).values())) - local, np.zeros((8, 2)), 1e-3)
    assert "--csv needs --apply" in run("transform", source, target, "--csv", sheet)[2]


def test_a_cylinders_azimuth_states_its_convention(run, tmp_path):
    turn, height = np.arange(200) * 2.4, np.linspace(0, 20, 200)
    leaning_north = np.c_[np.cos(turn), np.sin(turn) + 0.02 * height, height]
    np.savetxt(
        path := tmp_path / "mast.csv", leaning_north, "%.4f", ",", header="E,N,H", comments=""
    )
    out = " ".join(run("fit", "cylinder", path)[1].split())
    assert "counted from +x towards +y" in out
    assert "clockwise from north, is 0.0 deg" in out
