"""Simulated counterparts of the crane rail and the dam of Popović (2016, §5.1 and §5.2).

The thesis gives their sizes and precisions, but not its data. All else is our choice.
"""

import numpy as np

RAIL_SLOPE = 13.38
DAM_SHIFT = np.array([0.029, 0.035])
DAM_LINEAR = np.array([[1 - 2e-6, -4e-7], [4e-7, 1 - 2e-6]])


def rail(seed=57):
    """57 points along a straight rail, and the full covariance of their 114 coordinates.

    Each is a polar point from one of three stations, whose own errors all its points share.
    """
    rng = np.random.default_rng(seed)
    direction = np.array([1, RAIL_SLOPE]) / np.hypot(1, RAIL_SLOPE)
    points = np.outer(np.linspace(-140, 140, 57), direction)
    stations = np.outer([-95, 0, 95], direction) + np.array([14.0, 0])
    J = np.zeros((57, 2, 2 * 57 + 3 * 3))
    for i, point in enumerate(points):
        dx, dy = ray = point - stations[i // 19]
        J[i, :, 2 * i], J[i, :, 2 * i + 1] = 0.001 * ray / np.hypot(dx, dy), [-2e-5 * dy, 2e-5 * dx]
        shared = 114 + 3 * (i // 19)
        J[i, :, shared : shared + 3] = np.c_[7e-4 * np.eye(2), [-2e-5 * dy, 2e-5 * dx]]
    J = J.reshape(114, -1)
    return points + (J @ rng.normal(size=J.shape[1])).reshape(57, 2), J @ J.T


def dam(seed=25):
    """25 points in two epochs, and their standard deviations. The last 11 are check points."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (25, 2)) * [900, 500]
    sigma_first, sigma_second = rng.uniform(
        [[[0.0012]], [[0.0008]]], [[[0.0029]], [[0.002]]], (2, 25, 2)
    )
    first = points + rng.normal(0, sigma_first)
    second = DAM_SHIFT + points @ DAM_LINEAR.T + rng.normal(0, sigma_second)
    return first, second, sigma_first, sigma_second
