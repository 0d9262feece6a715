"""A free network of nine distances between four points, from Hećimović's paper on the SVD.

One linear step, in centimetres. The unknowns are dX and dY of each point in turn.
"""

import numpy as np

import cofactor as cf

points = np.array([[200.020, 100.030], [200.040, 200.070], [100.050, 200.040], [100.0, 100.0]])
sides = np.array([[1, 2], [1, 4], [1, 3], [2, 3], [2, 4], [3, 1], [3, 4], [4, 1], [4, 2]]) - 1
measured = np.array([99.98, 100.00, 141.41, 100.02, 141.43, 141.40, 100.01, 100.03, 141.41])

vectors = points[sides[:, 1]] - points[sides[:, 0]]
lengths = np.linalg.norm(vectors, axis=1)
ends = np.eye(4)[sides[:, 1]] - np.eye(4)[sides[:, 0]]
A = (ends[:, :, None] * (vectors / lengths[:, None])[:, None, :]).reshape(9, 8)
l = 100 * (measured - lengths)

spaces = cf.Subspaces(A)
result = cf.gauss_markov(A, l)

np.set_printoptions(precision=4, suppress=True, linewidth=100)
print(f"rank {spaces.rank}, defect {spaces.defect}")
print("singular values", spaces.singular_values)
print("A⁺ l           ", spaces.pseudoinverse @ l)
print("l − A x        ", -result.residuals)
print("diagonal of A A⁺", spaces.hat.diagonal())
print()
print(result.summary())
print()
print("with point 4 and dX of point 3 held:", result.to_datum(cf.Datum.hold([6, 7, 4])).x)
