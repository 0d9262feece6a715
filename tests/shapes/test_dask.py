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


def test_a_dataframe_is_gathered_for_what_needs_an_array():
    sigma = np.linspace(0.01, 0.02, len(POINTS))
    for options in {"sigma": sigma}, {"robust": True}:
        of_frame, of_array = (cf.fit_cylinder(p, **options) for p in (frame_of(POINTS), POINTS))
        assert of_frame.x.tolist() == of_array.x.tolist()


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


RINGS = (POINTS[:, 2] // 3).astype(int)


def same_batch(lazy, points, labels, lazy_labels=None, **options):
    given = labels if lazy_labels is None else lazy_labels
    batch = cf.fit_batch("circle", lazy, given, **options)
    wanted = cf.fit_batch("circle", points, labels, **options)
    pd.testing.assert_frame_equal(pd.DataFrame(batch.columns()), pd.DataFrame(wanted.columns()))
    assert np.array_equal(batch.inliers, wanted.inliers)
    return batch


def test_a_batch_whose_segments_are_spread_over_the_chunks(rng):
    flat, lazy = POINTS[:, :2], BLOCKS[:, :2]
    labels = RINGS.copy()
    labels[[5, 3000]] = -1
    batch = same_batch(lazy, flat, labels, da.from_array(labels, 700))
    assert list(batch.messages) == [-1]
    assert (batch.status[1:] == "ok").all()

    sigma = rng.uniform(0.001, 0.01, (4000, 1))
    same_batch(lazy, flat, labels, sigma=sigma)
    sigma[:2000] = 0
    assert len(same_batch(lazy, flat, np.arange(4000) // 500, sigma=sigma).messages) == 4


def test_a_batch_of_a_dataframe_with_names_for_labels():
    table = pd.DataFrame(POINTS, columns=list("xyz")).assign(ring=[f"ring {k}" for k in RINGS])
    frame = dd.from_pandas(table, npartitions=3)
    frame, table = frame[frame.z > 50], table[table.z > 50]
    labels = table.ring.to_numpy(object)
    same_batch(frame[["x", "y"]], table[["x", "y"]].to_numpy(), labels, frame.ring, robust=True)


def test_a_batch_names_a_masked_entry_by_the_row_that_it_was_given_in():
    mask = np.zeros(POINTS.shape, bool)
    mask[2300, 1] = True
    with pytest.raises(cf.InputError, match=r"points\[2300, 1\] is masked"):
        cf.fit_batch("plane", da.ma.masked_array(BLOCKS, mask), RINGS)
