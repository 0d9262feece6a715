"""Runs the main jobs, and one for each dependency, on whichever cofactor is installed.

The arguments are the extras that must work. Output files go to the current folder.
"""

import contextlib
import io
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
import threadpoolctl

import cofactor as cf
from cofactor.cli import main

DATA = Path(__file__).resolve().parents[1] / "bench_data"
TOWER, VILLAGE = DATA / "tower.xyz", DATA / "village.csv"
RADIUS = 4.481


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(list(map(str, arguments))) == 0, arguments
    return output.getvalue()


def is_the_tower(points):
    return round(cf.fit_cylinder(points).shape.radius, 3) == RADIUS


def core():
    fit = json.loads(command("fit", "cylinder", TOWER, "--json", "--report", "tower.html"))
    assert round(fit["parameters"]["radius"], 3) == RADIUS
    assert "The global test passes" in command("adjust", VILLAGE)
    command("adjust", VILLAGE, "--norm", "l1")
    command("adjust", VILLAGE, "--bounds", 4)
    command("transform", DATA / "local.csv", DATA / "grid.csv")

    rng = np.random.default_rng(0)
    A = scipy.sparse.vstack([scipy.sparse.random(900, 300, 0.02, random_state=0), np.eye(300)])
    l = rng.normal(size=1200)
    sparse, dense = cf.gauss_markov(A, l), cf.gauss_markov(A.toarray(), l)
    np.testing.assert_allclose([sparse.x, sparse.std], [dense.x, dense.std], atol=1e-10)
    # An old threadpoolctl overlooks the BLAS of new wheels, which then could not be held.
    assert any(pool["user_api"] == "blas" for pool in threadpoolctl.threadpool_info())
    total = cf.wtls(A.toarray()[:, :3], l)
    np.testing.assert_allclose(total.x, cf.tls(A.toarray()[:, :3], l).x, rtol=1e-6)


def cholmod():
    assert json.loads(command("info", "--json"))["sparse_backend"] == "cholmod"


def crs():

    command("adjust", VILLAGE, "--crs", "EPSG:25832")


def dask():
    import dask.array

    assert is_the_tower(dask.array.from_array(cf.read_points(TOWER), (500, 3)))


def formats():
    import pye57
    import pypcd4
    import python_calamine  # noqa: F401  (a workbook would need a library to write it)

    points = cf.read_points(TOWER)
    cf.write_points("tower.laz", points)
    pypcd4.PointCloud.from_xyz_points(points).save("tower.pcd")
    with pye57.E57("tower.e57", mode="w") as file:
        file.write_scan_raw({f"cartesian{a}": points[:, k].copy() for k, a in enumerate("XYZ")})
    for suffix in "laz", "pcd", "e57":
        assert is_the_tower(cf.read_points(f"tower.{suffix}")), suffix


def pandas():
    assert len(cf.read_network(VILLAGE).adjust().to_dataframe("observations")) == 28


def plot():
    assert "<img" in Path("tower.html").read_text("utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.CofactorWarning)
    for name in "core", *sys.argv[1:]:
        globals()[name]()
