import numpy as np
import pytest
from scipy.spatial import KDTree

import cofactor as cf
from cofactor.registration.neighbours.thinning import thinned, thinned_to
from tests.helpers import close


def uneven(rng, count=3000):
    """A wavy surface whose density varies a thousandfold, with stray points far from it."""
    radius, angle = rng.lognormal(0, 1.2, count), rng.uniform(0, 2 * np.pi, count)
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    points = np.c_[x, y, 0.3 * np.sin(x) + rng.normal(0, 0.003, count)]
    points[:20] = rng.normal(0, 100, (20, 3))
    return points


def require_planes_of(planes, points, neighbours):
    """Compare with the singular value decomposition of each list of neighbours."""
    assert planes.count.tolist() == list(map(len, neighbours))
    for k, chosen in enumerate(neighbours):
        if len(chosen) < 3:
            assert np.isnan(planes.normals[k]).all()
            continue
        centroid = points[chosen].mean(axis=0)
        _, values, axes = np.linalg.svd(points[chosen] - centroid, full_matrices=False)
        close(planes.centroids[k], centroid, 1e-9)
        assert np.linalg.norm(np.cross(planes.normals[k], axes[2])) < 1e-6
        if len(chosen) > 3:
            close(planes.roughness[k], values[2] / np.sqrt(len(chosen) - 3), 1e-7 * values[0])


@pytest.mark.parametrize("k", [3, 8, 20, 70])
def test_the_nearest_neighbours_are_those_of_scipy(rng, k):
    points = uneven(rng)
    require_planes_of(cf.local_planes(points, k), points, KDTree(points).query(points, k)[1])


def test_a_tree_that_is_built_in_branches(rng):
    points = uneven(rng, 150_000)
    cores = points[::300]
    planes = cf.local_planes(points, 10, at=cores)
    require_planes_of(planes, points, KDTree(points).query(cores, 10)[1])


def test_a_radius_alone_and_with_k_at_core_points(rng):
    points, cores = uneven(rng), uneven(rng, 500)
    tree = KDTree(points)
    within = tree.query_ball_point(cores, 0.4)
    require_planes_of(cf.local_planes(points, radius=0.4, at=cores), points, within)
    nearest = tree.query(cores, 15, distance_upper_bound=0.4)[1]
    both = cf.local_planes(points, 15, radius=0.4, at=cores)
    require_planes_of(both, points, [row[row < len(points)] for row in nearest])


def test_the_covariance_of_a_normal_is_its_scatter(rng):
    patch = np.c_[rng.uniform(-1, 1, 25), rng.uniform(-0.3, 0.3, 25), np.zeros(25)]
    cores = np.c_[10.0 * np.arange(4000), np.zeros((4000, 2))]
    points = rng.normal(cores[:, None] + patch, 0.01).reshape(-1, 3)
    planes = cf.local_planes(points, 25, at=cores)
    scatter, stated = np.cov(planes.normals[:, :2].T), planes.normal_cov.mean(axis=0)[:2, :2]
    np.testing.assert_allclose(stated.diagonal(), scatter.diagonal(), rtol=0.08)
    close(np.sqrt(np.mean(planes.roughness**2)), 0.01, 2e-4)
    close(planes.normal_std**2, np.trace(planes.normal_cov, axis1=1, axis2=2), 1e-15)


def test_ties_duplicates_and_lines():
    grid = np.array([[x, y, 0.0] for x in range(30) for y in range(30)])
    line = np.outer(np.arange(50), [1, 2, 3]) + 500.0
    planes = cf.local_planes(np.r_[grid, line, np.full((5000, 3), -100.0)], 10)
    close(planes.normals[:900], np.tile([0, 0, 1.0], (900, 1)), 1e-12)
    assert (planes.count == 10).all()
    assert np.isnan(planes.normals[900:]).all()


def test_a_viewpoint_an_offset_a_unit_and_the_threads(rng):
    points = uneven(rng, 10_000)[20:]
    before, viewpoint = points.copy(), np.array([0, 0, -5.0])
    planes = cf.local_planes(points, viewpoint=viewpoint)
    assert (np.einsum("ij,ij->i", planes.normals, viewpoint - points) >= 0).all()
    with cf.threads(1):
        assert (cf.local_planes(points, viewpoint=viewpoint).normals == planes.normals).all()
    moved = cf.local_planes(1000 * points + 5e9, viewpoint=1000 * viewpoint + 5e9)
    close(moved.normals, planes.normals, 1e-4)
    close(moved.roughness, 1000 * planes.roughness, 1e-4)
    assert (points == before).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": np.zeros((9, 2))}, "shape"),
        ({"points": [[0, 0, 0], [1, 0, np.nan], [0, 1, 0]]}, r"points\[1, 2\] is NaN"),
        ({"k": 2}, "from 3"),
        ({"k": 5}, "4 points"),
        ({"radius": 0}, "radius"),
        ({"viewpoint": [0, 0]}, "viewpoint"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cf.InputError, match=message):
        cf.local_planes(**{"points": np.eye(4, 3)} | arguments)


def test_thinning_keeps_every_point_in_one_mean(rng):
    points, center = uneven(rng, 20_000), np.array([1.0, 2.0, 0.0])
    cells = thinned(points, center, 0.2)
    assert cells.counts.sum() == len(points)
    close(cells.counts @ cells.points, (points - center).sum(axis=0), 1e-8)
    assert KDTree(cells.points + center).query(points)[0].max() < 0.2 * np.sqrt(3)
    assert 0.8 < len(thinned_to(points, center, 3000, 1.0).counts) / 3000 < 1.25
