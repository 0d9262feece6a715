"""Which unknowns or rows are at fault, for the errors that carry them."""

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix
from cofactor.engine.linear.step import Step
from cofactor.errors import InconsistentError, NotDeterminedError
from cofactor.linalg.matrices import row_lengths
from cofactor.stochastic import Diagonal

# A null space moves an unknown by less than this share of the most only through its own rounding,
# even if that is amplified a billion times.
_OPEN_FROM = 1e-6


def open_unknowns(null_vectors: Matrix, scale: Floats) -> Indices:
    """The unknowns that the columns `null_vectors` move, each measured in its `scale`."""
    movement = row_lengths(null_vectors) / scale
    return np.flatnonzero(movement > _OPEN_FROM * movement.max())


def contradicting_rows(A: Matrix, lower: Floats, upper: Floats, rows: Indices) -> tuple[int, ...]:
    """Narrow down `rows` of lower ≤ A x ≤ upper, for which a linear program has found no x.

    If they are equations, the linear step can say which of them contradict one another. Otherwise
    all are blamed.
    """
    if len(rows) and (lower[rows] == upper[rows]).all():
        equations = scipy.sparse.csr_array(A)[rows]
        l = lower[rows]
        try:
            solution = Step()(equations, l, Diagonal(np.zeros(len(rows))))
            solution.require_consistent(np.abs(l) + abs(equations) @ np.abs(solution.x), str)
        except InconsistentError as error:
            rows = rows.take(error.observations)
        except NotDeterminedError:
            pass  # they are too ill-conditioned for normal equations
    return tuple(rows.tolist())
