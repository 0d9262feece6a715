"""A line through a simulated crane rail with a full covariance, after Popović (2016, §5.1).

The rail runs nearly along y, so what matters is the error in x, which a regression of y ignores.
Run it from the project's root: python -m examples.rail
"""

import numpy as np

import cofactor as cf
from bench_data.surveys import rail

points, Q = rail()
x, y = points.T
Qx, Qy, Qxy = Q[::2, ::2], Q[1::2, 1::2], Q[::2, 1::2]
A = np.c_[np.ones(len(x)), x]

cov_A = cf.stochastic.Kronecker(np.diag([0, 1]), Qx)  # the column of ones is exact
total = cf.wtls(A, y, cov_A=cov_A, cov_l=Qy, cov_Al=np.vstack([0 * Qxy, Qxy]))
helmert = cf.gauss_helmert(lambda p, b: b[0] + b[1] * p[:, 0] - p[:, 1], [0, 13], points, cov=Q)
line = cf.fit_line(points, cov=Q)
in_y = cf.gauss_markov(A, y, cov=Qy)

angle = np.arctan(in_y.x[1])
along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
rotated = cf.gauss_markov(
    np.c_[np.ones(len(x)), points @ along],
    points @ across,
    cov=cf.stochastic.Propagated(np.kron(np.eye(len(x)), across), Q),
).propagate(lambda b: np.tan(angle + np.arctan(b[1])))

for name, slope, std in (
    ("weighted total least squares", total.x[1], total.std[1]),
    ("Gauss-Helmert", helmert.x[1], helmert.std[1]),
    ("fit_line", line.shape.slope, line.shape_std.slope),
    ("least squares in a rotated frame", rotated.x[0], rotated.std[0]),
    ("least squares in y alone", in_y.x[1], in_y.std[1]),
):
    print(f"{name:34}slope {slope:.7f} ± {std:.7f}")
