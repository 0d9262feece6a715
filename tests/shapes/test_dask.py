"""Dask's arrays and DataFrames give what NumPy's arrays give, errors included."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import cofactor as cf
from bench_data import scans
from tests.helpers import close

POINTS = scans.tower(4000)
BLOCKS = da.from_array(POINTS, (1000, 1))


def frame_of(points):
    return dd.from_pandas(pd.DataFrame(points, columns=list("xyz")), npartitions=4)


def same_fit(lazy, points):
    fit, wanted = cf.fit_cylinder(lazy), cf.fit_cylinder(points)
    assert fit.dof == wanted.dof
    close(fit.x, wanted.x, 1e-7)
    close(fit.distances, wanted.distances, 1e-6)


def test_blocks_may_be_empty_of_unknown_size_or_have_an_empty_mask():
    kept = np.arange(4000) >= 1500
    same_fit(BLOCKS[da.from_array(kept, 1000)], POINTS[kept])
    same_fit(da.from_array(POINTS, ((0, 2000, 0, 2000, 0), 3)), POINTS)
    same_fit(da.ma.masked_equal(BLOCKS, -9999), POINTS)


@pytest.mark.parametrize("place", [(0, 2), (1300, 0), (3999, 1)])
@pytest.mark.parametrize(
    "call",
    [
        cf.fit_cylinder,
        cf.fit_line,
        lambda points: cf.fit_transform(points, POINTS),
        lambda points: cf.gauss_markov(points, np.ones(4000)),
    ],
)
def test_a_masked_entry_is_refused_in_the_same_words(call, place):
    mask = np.zeros(POINTS.shape, bool)
    mask[place] = True
    messages = []
    for points in np.ma.masked_array(POINTS, mask), da.ma.masked_array(BLOCKS, mask):
        with pytest.raises(cf.InputError, match=rf"\[{place[0]}, {place[1]}\] is masked") as caught:
            call(points)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("fit", [cf.fit_cylinder, cf.fit_line, cf.fit_circle])
def test_an_empty_selection_is_bad_input(fit):
    frame = frame_of(POINTS)
    for nothing in BLOCKS[da.zeros(4000, dtype=bool, chunks=1000)], BLOCKS[:0], frame[frame.z < 0]:
        with pytest.raises(cf.InputError, match="there are no points"):
            fit(nothing)


def test_a_dataframe_is_never_gathered(monkeypatch):
    frame = frame_of(POINTS)
    for method in "compute", "__array__":
        monkeypatch.setattr(type(frame), method, lambda *_, **__: pytest.fail("loaded whole"))
    same_fit(frame, POINTS)
    same_fit(frame[frame.z > 50].astype({"x": "Float64"}), POINTS[POINTS[:, 2] > 50])


def test_a_dataframe_must_hold_coordinates_alone():
    frame = frame_of(POINTS)
    with pytest.raises(cf.InputError, match="the column 'z' of points"):
        cf.fit_cylinder(frame.assign(z="high"))
    for wrong in frame.assign(intensity=1), frame.x:
        with pytest.raises(cf.InputError, match=r"must have shape \(n, 3\)"):
            cf.fit_cylinder(wrong)
    gap = POINTS.copy()
    gap[2500, 1] = np.nan
    with pytest.raises(cf.InputError, match="2500"):
        cf.fit_cylinder(frame_of(gap).astype("Float64"))
