import json

import numpy as np
import pytest

import cofactor as cf
from bench_data import scanner
from cofactor.cli import main
from tests.helpers import close
from tests.registration.scenes import moved, observed, points_of, pose_of, targets_of


@pytest.fixture
def tower(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    scans = scanner.tower_scans(rng, step=0.025)
    for k, scan in enumerate(scans):
        np.save(f"{k}.npy", scan.points)
    np.savetxt("starts.txt", scanner.rough_poses(rng, scans).reshape(-1, 4))
    return scans


def run(capsys, line):
    assert main(["register", *line.split()]) == 0
    return capsys.readouterr().out


def write_list(name, points):
    with open(name, "w") as file:
        file.writelines(
            f"{key.replace(' ', '')},{x},{y},{z}\n" for key, (x, y, z) in points.items()
        )


FILES = "0.npy 1.npy 2.npy 3.npy"


def test_poses_json_the_merged_cloud_and_the_page(tower, capsys, tmp_path):
    outputs = "--matrices poses.txt --write all.ply --report page.html"
    facts = json.loads(run(capsys, f"{FILES} --poses starts.txt --json {outputs}"))
    result = cf.register(points_of(tower), np.loadtxt("starts.txt").reshape(4, 4, 4))
    close([scan["pose"] for scan in facts["scans"]], result.poses, 1e-12)
    close(np.loadtxt("poses.txt").reshape(4, 4, 4), result.poses, 1e-12)
    close(facts["cov_empirical"], result.cov_empirical, 1e-15)
    cloud = cf.read_cloud("all.ply", label="scan")
    close(cloud.points[cloud.labels == 2], moved(result.poses[2], tower[2].points), 1e-9)
    assert np.nanmedian(cf.read_cloud("all.ply", label="misfit").labels) < 0.004
    assert "image/svg+xml" in (tmp_path / "page.html").read_text("utf-8")
    assert "All 6 links in loops agree" in run(capsys, f"{FILES} --poses poses.txt --hold 2.npy")


def test_spheres_are_found_and_matched_with_no_poses(tower, capsys):
    facts = json.loads(run(capsys, f"{FILES} --spheres 0.0725 --no-surfaces --json"))
    truth = scanner.true_poses(tower)
    close([scan["pose"] for scan in facts["scans"]], np.linalg.inv(truth[0]) @ truth, 0.003)


@pytest.mark.parametrize("flags", ["", "--unnamed --no-surfaces"])
def test_targets_and_control(tower, capsys, rng, flags):
    exact = targets_of(tower)
    for k, seen in enumerate(observed(rng, exact, 0.0005)):
        write_list(f"{k}.csv", seen)
    write_list("control.csv", {name: moved(tower[0].pose, at) for name, at in exact[0].items()})
    line = f"{FILES} --targets 0.csv 1.csv 2.csv 3.csv --control control.csv {flags}"
    facts = json.loads(run(capsys, f"{line} --json"))
    close([scan["pose"] for scan in facts["scans"]], scanner.true_poses(tower), 0.003)
    assert bool(facts["pairs"]) == (not flags)
    assert "estimated sigma of a target" in run(capsys, line)


def test_an_e57_file_brings_its_scans_and_their_poses(tower, capsys):
    from pye57 import E57
    from scipy.spatial.transform import Rotation

    starts = np.loadtxt("starts.txt").reshape(4, 4, 4)
    with E57("all.e57", mode="w") as file:
        for scan, pose in zip(tower, starts, strict=True):
            fields = {
                f"cartesian{axis}": column.copy()
                for axis, column in zip("XYZ", scan.points.T, strict=True)
            }
            quaternion = np.roll(Rotation.from_matrix(pose[:3, :3]).as_quat(), 1)
            file.write_scan_raw(fields, rotation=quaternion, translation=pose[:3, 3])
    scans = json.loads(run(capsys, "all.e57 --json"))["scans"]
    assert scans[3]["name"] == "all.e57:4"
    close([scan["pose"] for scan in scans], scanner.true_poses(tower), 0.005)


def test_a_ptx_file_keeps_the_tilts_of_its_poses_if_it_is_levelled(capsys, rng, tmp_path):
    scans = scanner.tower_scans(rng, step=0.025, tilt=0.01)
    with open(tmp_path / "all.ptx", "w") as file:
        for k, scan in enumerate(scans):
            start = pose_of([0, 0, 0.002 * k], [0.02 * k, 0, 0]) @ scan.pose
            file.write(f"1\n{len(scan.points)}\n")
            np.savetxt(file, start.T[[3, 0, 1, 2], :3])
            np.savetxt(file, start.T)
            np.savetxt(file, np.c_[scan.points, np.ones(len(scan.points))], "%.5f")
    facts = json.loads(run(capsys, f"{tmp_path / 'all.ptx'} --levelled --json"))
    poses, truth = np.array([scan["pose"] for scan in facts["scans"]]), scanner.true_poses(scans)
    close(poses[:, 2, :3], truth[:, 2, :3], 1e-12)
    close(poses, truth, 0.005)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("0.npy 1.npy --poses starts.txt", 2, "2 scans need 8 rows"),
        ("0.npy 1.npy --hold 3", 2, "no scan's name"),
        ("0.npy 1.npy --control starts.txt", 2, "--control needs --targets or --spheres"),
        ("0.npy 1.npy --write 0.npy", 2, "0.npy"),
        ("0.npy far.npy", 1, "no scan is linked to 0.npy"),
    ],
)
def test_failures(tower, capsys, flags, status, message):
    np.save("far.npy", tower[1].points + 1000)
    assert main(["register", *flags.split()]) == status
    assert message in capsys.readouterr().err
