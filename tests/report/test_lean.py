"""The lean of slices, beside that of a simulated mast."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import cofactor as cf
from cofactor.report.lean import lean_of, lean_picture

SLOPES = np.array([0.004, -0.011])
UP = np.array([0.0, 0.0, 1.0])


def mast(rng, slices=8, slopes=SLOPES):
    """Rings of 30 points, a metre apart, and the height of each point."""
    heights = np.repeat(np.arange(slices) + 0.5, 30)
    turn = rng.uniform(0, 2 * np.pi, len(heights))
    ring = np.c_[np.cos(turn), np.sin(turn)] + rng.normal(0, 0.002, (len(heights), 2))
    return np.c_[ring + np.outer(heights, slopes) + [500, 300], heights], heights


def circles(rng, **shape):
    points, heights = mast(rng, **shape)
    return cf.fit_batch("circle", points[:, :2], heights)


def lean(slices):
    return lean_of(slices, UP, slices.labels)


def test_the_slopes_scatter_as_their_standard_deviations_say(rng):
    leans = [lean(circles(rng)) for _ in range(200)]
    errors = np.array([lean.slopes for lean in leans]) - SLOPES
    stated = np.sqrt(np.mean([lean.slope_std**2 for lean in leans]))
    # The RMS of 400 normal errors is uncertain by 3.5 %.
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(stated, rel=0.15)


def test_the_picture_has_each_centre_at_its_height(rng):
    ax = Figure().add_subplot()
    lean_picture(lean(circles(rng)), "m").draw(ax)
    for drawn, slope in zip(ax.containers, SLOPES, strict=True):
        offsets, heights = drawn.lines[0].get_xydata().T
        assert heights.tolist() == [k + 0.5 for k in range(8)]
        assert offsets == pytest.approx(1000 * slope * (heights - 0.5), abs=2.5)


def test_two_slices_and_planes_have_no_lean(rng):
    assert lean(circles(rng, slices=2)) is None
    assert lean(cf.fit_batch("plane", *mast(rng))) is None
