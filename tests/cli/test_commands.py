import json

import numpy as np
import pytest

import cofactor as cf
from bench_data import scans
from cofactor.cli import main
from tests.helpers import ROOT, close, run_python

TOWER = ROOT / "bench_data" / "tower.xyz"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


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
