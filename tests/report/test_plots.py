"""What the pictures show is what the results say."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import cofactor as cf
from bench_data import scans, surveys
from tests.helpers import close
from tests.network.test_epochs import POINTS, epoch, planted


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(drawn for drawn in ax.lines if drawn.get_label() == label).get_xydata()


def test_a_bulge_shows_where_it_is(ax, rng):
    points = scans.cylinder(rng, 100_000, 1.0, 4.0, sigma=0.001)
    angle = np.degrees(np.arctan2(points[:, 1], points[:, 0]))
    points[(np.abs(angle - 90) < 5) & (np.abs(points[:, 2] - 3) < 0.1), :2] *= 1.02
    (image,) = cf.plot.deviations(cf.fit_cylinder(points), ax, unit="m").images
    cells, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = (np.argwhere(cells > 15).mean(axis=0) + 0.5) / cells.shape
    # The bulge is 10° by 0.2 m, and is found in whole cells: allow about a fifth of its size.
    assert left + column * (right - left) == pytest.approx(90, abs=2)
    assert bottom + row * (top - bottom) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("axes", ["en", "ne", "sw"])
def test_north_is_up_and_an_ellipse_lies_across_its_best_distance(axes, ax):
    net, way = cf.Network(axes=axes), {"e": [1, 0], "n": [0, 1], "w": [-1, 0], "s": [0, -1]}
    x, y = np.array([way[a] for a in axes]) @ np.array([[0, 100, 0], [100, 0, 0]])
    net.add_points(["north", "east", "new"], x=x, y=y, fixed=[True, True, False])
    net.add_observations("distance", "new", ["north", "east"], 100.0, sigma=[0.001, 0.004])
    cf.plot.network(net.adjust(), ax).figure.draw_without_rendering()
    north, east = ax.transData.transform(line(ax, "fixed"))
    assert (north[0] < east[0], north[1] > east[1]) == (True, True)
    width, height = np.ptp(ax.transData.transform(line(ax, "standard ellipse")[:-1]), axis=0)
    assert width / height == pytest.approx(4)


def test_arrows_are_the_displacements_and_the_differences(ax, rng):
    found = cf.compare(epoch(rng), epoch(rng, planted()), alpha=0.001)
    # This is 5 cm in 500 m, for adjusted points of which two have moved by 2 cm.
    close(line(cf.plot.displacements(found, ax), "moved"), POINTS[[2, 5]], 1e-4)
    arrows = ax.collections[-1]
    ratios = np.c_[arrows.U, arrows.V] / found.displacements[[2, 5], :2]
    close(ratios, np.full((2, 2), ratios[0, 0]))
    transformation = cf.fit_transform(*surveys.dam()[:2])
    arrows = cf.plot.residuals(transformation, Figure().add_subplot()).collections[0]
    ratios = np.c_[arrows.U, arrows.V] / transformation.differences
    assert 0 < ratios.min() == pytest.approx(ratios.max())


def test_a_histogram_counts_every_residual(ax):
    result = cf.gauss_markov(np.ones((500, 1)), np.r_[np.linspace(-1, 1, 499), 50])
    assert cf.plot.histogram(result, ax).patches[0].get_data().values.sum() == 500
    assert "1 beyond" in ax.get_xlabel()


def test_check_points_are_on_the_map(ax):
    source, target = (dict(enumerate(points)) for points in surveys.dam()[:2])
    transformation = cf.fit_transform(source, target, check=[3, 7])
    cf.plot.residuals(transformation, ax, target=target)
    close(line(ax, "check point"), [target[3], target[7]])
    common, checks = (np.c_[arrows.U, arrows.V] for arrows in ax.collections)
    factor = common[0, 0] / transformation.differences[0, 0]
    close(checks, factor * transformation.check.differences)
    with pytest.raises(cf.InputError, match="no point 3"):
        cf.plot.residuals(transformation, ax, target={})
