"""Scans on Dask's workers give the registration that NumPy's arrays give."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import cofactor as cf


def corner(rng, shift):
    """A simulated floor and two walls, as a scanner at this place sees them."""
    points = rng.uniform(0, 4, (6000, 3))
    points[np.arange(6000), np.arange(6000) % 3] = rng.normal(0, 0.001, 6000)
    return points - shift


def test_scans_are_sampled_on_the_workers(rng, monkeypatch):
    scans = [corner(rng, 2 + shift) for shift in (0.0, 0.02, -0.03)]
    wanted = cf.register(scans)
    lazy = [dd.from_pandas(pd.DataFrame(scans[0]), 2), scans[1], da.from_array(scans[2], (2500, 1))]
    for kind in type(lazy[0]), da.Array:
        for method in "compute", "__array__":
            monkeypatch.setattr(kind, method, lambda *_, **__: pytest.fail("loaded whole"))
    found = cf.register(lazy)
    np.testing.assert_allclose(found.poses, wanted.poses, atol=1e-12)
    np.testing.assert_allclose(found.std, wanted.std, rtol=1e-9)
    np.testing.assert_allclose(found.poses[2, :3, 3], -0.03, atol=0.002)


def test_a_fault_is_named_by_its_scan_and_row(rng):
    scans = [corner(rng, 2), corner(rng, 2)]
    scans[1][4000, 2] = np.nan
    with pytest.raises(cf.InputError, match=r"scans\[1\]\[4000, 2\]"):
        cf.register([da.from_array(points, (2500, 3)) for points in scans])
