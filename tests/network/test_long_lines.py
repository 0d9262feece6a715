"""Traverses and levelling lines, which are weak but determined."""

import numpy as np
import pytest
import scipy.stats

import cofactor as cf
from bench_data import campaigns


def normalised_errors(result, campaign, points):
    """Those of some points against the truth, decorrelated by their joint covariance."""
    errors = (result.coordinates[points] - campaign.truth[points])[:, :2].ravel()
    columns = (2 * (points[:, None] - 2) + [0, 1]).ravel()  # the first two points are fixed
    return np.linalg.solve(np.linalg.cholesky(result.cofactor.block(columns)), errors)


@pytest.mark.parametrize("start", ["given", "found"])
def test_a_traverse_of_100_000_points_fits_its_standard_deviations(start, cholmod):
    campaign = campaigns.traverse(100_000, seed=1)  # from both ends, it misses itself by 1.7 km
    result = (campaign if start == "given" else campaign.bare()).network().adjust(exclude=True)
    assert (len(result.names), result.defect, result.excluded) == (100_000, 0, [])
    assert result.global_test(0.001, two_sided=True).passed
    assert result.redundancy.sum() == pytest.approx(result.dof, abs=1e-3)
    errors = np.abs(result.coordinates - campaign.truth)[2:-2, :2]
    assert (errors / result.coordinate_std[2:-2, :2]).max() < 4.5
    assert errors.max() > 10  # metres; so that is no empty statement


@pytest.mark.parametrize("start", ["given", "found"])
def test_a_weak_traverse_over_many_seeds(start, backend):
    points = np.arange(200, 4000, 400)
    squares = []
    for seed in range(4):
        campaign = campaigns.traverse(4000, seed)
        result = (campaign if start == "given" else campaign.bare()).network().adjust()
        squares.extend(normalised_errors(result, campaign, points) ** 2)
    assert 0.001 < scipy.stats.chi2.cdf(sum(squares), len(squares)) < 0.999


def test_a_free_traverse_has_only_its_datum_defect(cholmod):
    result = campaigns.traverse(20_000, free=True).network().adjust(exclude=True)
    assert (len(result.names), result.defect, result.excluded) == (20_000, 3, [])


def test_only_the_point_that_geometry_leaves_open_is_excluded(cholmod):
    net = campaigns.traverse(20_000).network()
    net.add_points(["stray", "other"], x=[250_000.0, 250_010.0], y=500.0)
    net.add_observations(
        "distance",
        [10_000, 10_001, "stray"],
        ["stray", "other", "other"],
        [500.0, 500.0, 10.0],
        sigma=0.001,
    )
    with pytest.warns(cf.ExclusionWarning):
        result = net.adjust(exclude=True)
    assert len(result.names) == 20_000
    assert {item.point for item in result.excluded if item.point} == {"stray", "other"}


def test_a_traverse_that_does_not_converge_loses_no_point(cholmod):
    with pytest.raises(cf.NotConvergedError):
        campaigns.traverse(20_000).network().adjust(exclude=True, max_iterations=1)
