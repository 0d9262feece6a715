"""Adjustment in the L1 and the maximum norm, as linear programs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix
from cofactor.display.tabular import Columns, Tables, Tabular
from cofactor.engine.linear.step import Step
from cofactor.engine.parameters import plain_vector
from cofactor.errors import InconsistentError, NotDeterminedError
from cofactor.estimators.arguments import linear_model
from cofactor.estimators.blame import contradicting_rows, open_unknowns
from cofactor.estimators.lp.elastic import Elastic
from cofactor.estimators.lp.polytope import Polytope
from cofactor.linalg.highs import Program
from cofactor.stochastic import Diagonal

NORMS = "l1", "minimax"


@dataclass(frozen=True, eq=False)
class NormResult(Tabular):
    """A solution at a vertex. Others may have the same `norm`.

    Attributes
    ----------
    residuals : adjusted minus observed
    norm : the sum, or the largest, of their sizes over sigma
    """

    x: Floats
    residuals: Floats
    norm: float

    def _tables(self) -> Tables:
        return {"estimates": self._estimates, "observations": self._observation_columns}

    def _estimates(self) -> Columns:
        return {"index": range(len(self.x)), "estimate": self.x}

    def _observation_columns(self) -> Columns:
        return {"index": range(len(self.residuals)), "residual": self.residuals}


def l1_adjustment(A: Any, l: ArrayLike, *, sigma: ArrayLike | None = None) -> NormResult:
    """Adjust l + v = A x with Σ |v| / sigma least, which leaves a blunder in its own residual.

    A, l and sigma are as for `gauss_markov`; a zero sigma makes a row a constraint.

    Raises
    ------
    NotDeterminedError : naming the unknowns that a rank defect leaves open

    Examples
    --------
    >>> import cofactor as cf
    >>> cf.l1_adjustment(np.ones((5, 1)), [1, 2, 3, 4, 100]).x.round(9)
    array([3.])
    """
    return least_norm("l1", *_checked(A, l, sigma))


def minimax_adjustment(A: Any, l: ArrayLike, *, sigma: ArrayLike | None = None) -> NormResult:
    """The same with the largest |v| / sigma least. That is the least tolerance which all can keep.

    Examples
    --------
    >>> import cofactor as cf
    >>> cf.minimax_adjustment(np.ones((5, 1)), [1, 2, 3, 4, 100]).x.round(9)
    array([50.5])
    """
    return least_norm("minimax", *_checked(A, l, sigma))


def least_norm(norm: str, A: Matrix, l: Floats, sigma: Floats) -> NormResult:
    """Solve l + v = A x for the least of one of the `NORMS` of v / sigma. A zero sigma is exact."""
    polytope = Polytope(A, l, l, sigma)
    # The solver's tolerances are absolute, and sigma may be right only up to a factor. So the
    # program is solved in units of the median residual of least squares.
    unit = np.median(np.abs(polytope.upper)) or 1.0
    polytope.lower = polytope.lower / unit
    polytope.upper = polytope.upper / unit
    try:
        y = _least_sum(polytope, sigma) if norm == "l1" else _least_maximum(polytope, sigma)
    except InconsistentError as error:
        error.observations = contradicting_rows(A, l, l, np.flatnonzero(sigma == 0))
        raise

    x = polytope.point(unit * y)
    residuals = A @ x - l
    inexact = sigma > 0
    sizes = np.abs(residuals[inexact]) / sigma[inexact]
    return NormResult(x, residuals, float(sizes.sum() if norm == "l1" else sizes.max(initial=0.0)))


def _least_sum(polytope: Polytope, sigma: Floats) -> Floats:
    """The polytope's y for the L1 norm: each inexact row may be violated, at a price of 1 / σ."""
    inexact = sigma > 0
    elastic = Elastic(polytope, inexact, polytope.units[inexact] / sigma[inexact])
    elastic.least()
    y, _, _ = elastic.solution()
    return y


def _least_maximum(polytope: Polytope, sigma: Floats) -> Floats:
    """The polytope's y for the least t ≥ 0 with A y + t σ ≥ lower and A y − t σ ≤ upper."""
    A = scipy.sparse.csr_array(polytope.A)
    n, u = A.shape
    widths = (sigma / polytope.units)[:, None]
    unlimited = np.full(n, np.inf)
    program = Program(
        scipy.sparse.block_array([[A, widths], [A, -widths]]),
        np.concatenate([polytope.lower, -unlimited]),
        np.concatenate([unlimited, polytope.upper]),
        np.append(np.full(u, -np.inf), 0.0),  # the least values of y and t
    )
    cost = np.append(np.zeros(u), 1.0)
    if program.minimum(cost) == np.inf:
        raise InconsistentError("the exact conditions contradict one another")
    y_and_t, _ = program.solution()
    return y_and_t[:u]


def _checked(A: object, l: object, sigma: object) -> tuple[Matrix, Floats, Floats]:
    """A, l and a sigma for each row, once A is known to have full rank."""
    matrix, observed, covariance = linear_model(A, l, sigma, None)
    solution = Step()(matrix, observed, Diagonal(np.ones(len(observed))))
    if solution.defect:
        unknowns = open_unknowns(solution.null_space, solution.scale)
        names = plain_vector(matrix.shape[1]).listed(unknowns)
        raise NotDeterminedError(
            f"A has a rank defect, which leaves {names} open",
            advice="; add exact rows",
            unknowns=unknowns,
        )
    return matrix, observed, np.sqrt(covariance._diagonal())
