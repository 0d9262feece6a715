"""The two intersections of Vukotić's paper on lower and upper bounds.

The rows are the equations of directions, in seconds of arc, each with a tolerance of 20″.
"""

import numpy as np

import cofactor as cf

A = np.array([[0, -17], [15, 15], [-15, 15], [0, -21], [15, 11], [-15, 11]])
l = np.array([-2, -7, 5, 3, -15, 13])
one_point = cf.interval_adjustment(A, l - 20, l + 20)

# As printed. The paper's own bounds are up to 0.022 away; its −47 is probably a misprint for −40.
table = np.array(
    [
        [46, 10, 0, 0, 19],
        [-30, 25, 0, 0, 21],
        [-47, -35, 40, 35, 28],
        [16, -34, -14, -12, 19],
        [53, 30, -14, -12, 19],
        [-23, 37, -14, -12, 14],
        [0, 0, -12, 35, 22],
        [-40, -35, 42, 38, 25],
        [14, 12, -24, 26, 20],
        [14, 12, -46, -21, 19],
        [14, 12, 29, -43, 16],
    ]
)
two_points = cf.interval_adjustment(table[:, :4], table[:, 4] - 40, table[:, 4])

print(one_point.summary(), two_points.summary(), sep="\n\n")
