"""A simulated leaning tower as weighted total least squares, after Popović (2016, §5.3).

Each row of the linearised system [A w] is a function of one point, so its covariance is that of
the points, propagated. Run it from the project's root: python -m examples.tower
"""

import numpy as np
import scipy.sparse

import cofactor as cf
from bench_data.scans import TOWER_BASE, tower

points, n = tower(), 2402


def offsets(points, p):
    """From the axis to the points. It passes through (x, y) at the base, with the slopes a, b."""
    axis, arms = np.array([p[2], p[3], 1]), points - [p[0], p[1], TOWER_BASE[2]]
    along = arms @ axis / (axis @ axis)
    return arms - np.outer(along, axis), along


def system(points, p):
    """[A w] for the condition that the squared distance from the axis is R²."""
    e, along = offsets(points, p)
    A = -2 * np.c_[e[:, :2], along[:, None] * e[:, :2], np.full(n, p[4])]
    return np.c_[A, p[4] ** 2 - (e**2).sum(axis=1)]


p = np.array([29.0, 6.0, 0.0, 0.0, 4.5])
for _ in range(6):
    # As Pope's rules demand, the system is linearised at the adjusted points.
    e = offsets(points, p)[0]
    v = e * (p[4] / np.linalg.norm(e, axis=1, keepdims=True) - 1)
    slopes = (
        np.array([system(points + v + d, p) - system(points + v - d, p) for d in np.eye(3)]) / 2
    )
    Y = system(points + v, p) - np.einsum("kni,nk->ni", slopes, v)
    columns = np.tile(np.arange(3 * n), 6)
    J = scipy.sparse.csr_array((slopes.T.ravel(), columns, 3 * np.arange(6 * n + 1)))
    cov = cf.stochastic.Propagated(J, scipy.sparse.eye_array(3 * n))
    result = cf.wtls(Y[:, :5], Y[:, 5], cov=cov)
    p += result.x

fit = cf.fit_cylinder(points)
direct = fit.propagate(
    lambda x: [*(x[:2] + x[3:5] / x[5] * (TOWER_BASE[2] - x[2])), *(x[3:5] / x[5]), x[6]]
)
print("          weighted total least squares   fit_cylinder")
for k, name in enumerate(["x", "y", "slope x", "slope y", "radius"]):
    print(f"{name:9}{p[k]:12.6f} ± {result.std[k]:.6f}{direct.x[k]:18.6f} ± {direct.std[k]:.6f}")
