import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import cofactor as cf
from bench_data import scans
from cofactor.cli import progress
from tests.helpers import ROOT, close
from tests.shapes.simulated import CASES, fitter, named, noisy

TOWER = ROOT / "bench_data" / "tower.xyz"


@pytest.mark.parametrize("case", CASES, ids=named)
def test_each_shape_as_text_json_and_page(case, run, tmp_path, rng):
    np.savetxt(path := tmp_path / "scan.xyz", points := noisy(case, rng, 200))
    fit = fitter(case)(points, sigma=0.01)
    facts = json.loads(run("fit", case[0], path, "--sigma", 0.01, "--json", "--stream")[1])
    for name, value in vars(fit.shape).items():
        close(facts["parameters"][name], value, 1e-6)
    assert facts["global_test"]["passed"] == fit.global_test().passed
    status, out, err = run("fit", case[0], path, "--report", tmp_path / "fit.html")
    assert (status, err, "no global test" in out) == (0, "", True)
    assert (tmp_path / "fit.html").read_text().count("<img") == 2


def test_options_reach_the_fit_in_radians(run):
    flags = "--station -1,2,40 --sigma-range 0.01 --sigma-horizontal 30 --sigma-vertical 20"
    flags += " --sigma-rotation 5 --incidence --hold radius=4.48 --prior tilt=1.4:0.01 --threads 1"
    facts = json.loads(run("fit", "cylinder", TOWER, "--json", *flags.split())[1])
    h, v, turn = np.radians([30, 20, 5]) / 3600
    angles = {"sigma_horizontal": h, "sigma_vertical": v, "sigma_rotation": turn}
    fit = cf.fit_cylinder(
        np.loadtxt(TOWER),
        scanner=cf.Scanner((-1, 2, 40), sigma_range=0.01, incidence=True, **angles),
        hold={"radius": 4.48},
        prior={"tilt": tuple(np.radians([1.4, 0.01]))},
    )
    close([facts["omega"], facts["parameters"]["tilt"]], [fit.omega, fit.shape.tilt])


def test_clutter_is_suspect_and_is_written_back(run, tmp_path):
    points = np.r_[scans.tower(1000), scans.tower(3) + 0.5]
    np.save(path := tmp_path / "scan.npy", points)
    assert "3 points are suspect" in run("fit", "cylinder", path)[1]
    assert run("fit", "cylinder", path, "--robust", "--write", tmp_path / "out.ply")[0] == 0
    written = cf.read_cloud(tmp_path / "out.ply", label="inlier")
    assert np.array_equal(written.points, points)
    assert np.array_equal(written.labels, cf.fit_cylinder(points, robust=True).inliers)


def table(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_segments_by_label_keep_their_names(run, tmp_path, rng):
    sizes = {"007": (50, 0.1), "7": (50, 0.2), "=1+1": (50, 0.3), "few": (2, 1)}
    rows = [(*p, k) for k, size in sizes.items() for p in scans.sphere(rng, *size, sigma=1e-5)]
    lines = [",".join(map(str, row)) for row in [("x", "y", "z", "target"), *rows]]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    outputs = "--csv", tmp_path / "out.csv", "--report", tmp_path / "out.html"
    status, out, _ = run("fit", "sphere", tmp_path / "in.csv", "--label", "target", *outputs)
    found = table(tmp_path / "out.csv")
    assert (status, "needs at least 4 points" in out) == (0, True)
    assert [row["label"] for row in found] == ["007", "7", "'=1+1", "few"]
    # A radius has the standard deviation 1e-5 / √50, so this is 7 σ.
    close([float(row["radius"]) for row in found[:3]], [0.1, 0.2, 0.3], 1e-5)
    assert (found[3]["status"], found[3]["radius"]) == ("bad input", "")


def test_slices_show_the_lean_of_the_tower(run):
    facts = json.loads(run("fit", "circle", TOWER, "--slices", 2, "--json")[1])
    rows = [row for row in facts["segments"] if row["n"] > 100]
    z, *centre = np.array([[row[k] for k in ("label", "center_x", "center_y")] for row in rows]).T
    assert set(np.diff(z)) == {2}
    # A centre has σ = 15 mm · √(2 / 160), and the slope through 15 of them 5e-5. Within a slice of
    # 2 m the lean itself adds scatter.
    close(np.polyfit(z, np.transpose(centre), 1)[0], scans.TOWER_DIRECTION[:2], 5e-4)


@pytest.mark.parametrize("shape", ["circle", "cylinder"])
@pytest.mark.parametrize(("along", "columns"), [("z", "1,2,3"), ("x", "3,1,2")])
def test_slices_report_and_plot_the_lean(shape, along, columns, run, tmp_path):
    arguments = "fit", shape, TOWER, "--slices", 3, "--along", along, "--columns", columns
    lean = json.loads(run(*arguments, "--json")[1])["lean"]
    x, y, z = scans.TOWER_DIRECTION
    # The slopes have σ = 1e-4 for circles. The end slices are only partly filled.
    close(lean["slopes"], [x / z, y / z], 3e-4)
    close(lean["tilt"], np.arccos(z), 3e-4)
    out = run(*arguments, "--report", tmp_path / "page.html")[1]
    assert out.splitlines()[-1].startswith("The centres lean by 1.4")
    assert 'alt="The lean' in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--stream --robust", "does not go with"),
        ("--csv out.csv", "needs --label or --slices"),
        ("--sigma-range 1", "needs --station"),
        ("--hold radius", "not like radius=0.05"),
        ("--hold height=3", "no field 'height'"),
        ("--prior radius=3", "FIELD=VALUE:SIGMA"),
        ("--write out.xyz", ".las, .laz or .ply"),
        (f"--report {TOWER}", "is an input"),
        (f"--report {ROOT}", "is a folder"),
        (f"--report {TOWER}/page.html", "cannot write"),
        ("--threads 0", "positive integer"),
        ("--slices 1 --along 0,0,0", "no direction"),
        ("--slices 1e-300", "too thin"),
    ],
)
def test_a_mistake_is_named(flags, message, run):
    status, out, err = run("fit", "cylinder", TOWER, *flags.split())
    assert (status, out, message in err) == (2, "", True)


def test_a_terminal_gets_a_progress_bar(run, tmp_path, monkeypatch):
    np.save(path := tmp_path / "scan.npy", scans.tower(600_000))
    monkeypatch.setattr(progress, "_DELAY", 0)
    assert run("fit", "cylinder", path, "--stream")[2] == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "fitting" in run("fit", "cylinder", path, "--stream")[2]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_ctrl_c_ends_the_process_without_a_traceback(tmp_path):
    os.mkfifo(pipe := tmp_path / "scan")
    command = [
        sys.executable,
        "-m",
        "cofactor",
        "fit",
        "plane",
        pipe,
        "--report",
        tmp_path / "a.html",
    ]
    start = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, **start) as process, pipe.open("w"):
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert (process.wait(30), process.stderr.read()) == (-signal.SIGINT, b"")
    assert list(tmp_path.iterdir()) == [pipe]
