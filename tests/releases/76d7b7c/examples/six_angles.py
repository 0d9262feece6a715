"""Six angles between four directions, from Petrash (1966), adjusted in three ways.

The unknowns are the corrections to the three adjacent angles, in seconds of arc.
"""

import numpy as np

import cofactor as cf

A = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 1, 0], [0, 1, 1], [0, 0, 1]])
l = np.array([1.4, -1.5, 3.2, 0.6, 4.3, 4.2])
sums = np.array([[1, -1, 0, 1, 0, 0], [1, 0, -1, 1, 0, 1], [0, 0, 0, 1, -1, 1]])

parametric = cf.gauss_markov(A, l)
complement = cf.complement_adjustment(A, l)
conditions = cf.condition_adjustment(sums, l, 0)

np.set_printoptions(precision=4, suppress=True)
print("by parameters:    ", parametric.residuals, parametric.x)
print("by the complement:", complement.residuals, complement.x)
print("by conditions:    ", conditions.residuals, conditions.x[[0, 3, 5]])
