"""Adjustment in the L1 and the maximum norm."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix
from cofactor.display.tabular import Tables, Tabular
from cofactor.engine.linear.step import Step
from cofactor.engine.parameters import plain_vector
from cofactor.errors import InconsistentError, NotDeterminedError
from cofactor.estimators.arguments import linear_system
from cofactor.estimators.lp.elastic import Elastic
from cofactor.estimators.lp.polytope import Polytope
from cofactor.linalg.highs import Program
from cofactor.stochastic import Diagonal
from cofactor.stochastic.arguments import as_covariance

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
        return {
            "estimates": lambda: {"index": range(len(self.x)), "estimate": self.x},
            "observations": lambda: {
                "index": range(len(self.residuals)),
                "residual": self.residuals,
            },
        }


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
    soft, polytope = sigma > 0, Polytope(A, l, l, sigma)
    typical = np.median(np.abs(polytope.upper)) or 1.0  # sigma may be right only up to a factor
    polytope.lower, polytope.upper = polytope.lower / typical, polytope.upper / typical
    price = polytope.units[soft] / sigma[soft]
    if norm == "l1":
        elastic = Elastic(polytope, soft, price)
        elastic.least()
        y = elastic.solution()[0]
    else:
        y = _minimax(polytope, sigma / polytope.units)
    x = polytope.point(typical * y)
    residuals = A @ x - l
    sizes = np.abs(residuals[soft]) / sigma[soft]
    return NormResult(x, residuals, float(sizes.sum() if norm == "l1" else sizes.max(initial=0.0)))


def _minimax(polytope: Polytope, give: Floats) -> Floats:
    A, free = scipy.sparse.csr_array(polytope.A), np.full(len(give), np.inf)
    both = scipy.sparse.block_array([[A, give[:, None]], [A, -give[:, None]]])
    cost = 1.0 * (np.arange(A.shape[1] + 1) == A.shape[1])
    limits = np.r_[polytope.lower, -free], np.r_[free, polytope.upper]
    program = Program(both, *limits, np.where(cost, 0, -np.inf))
    if program.minimum(cost) == np.inf:
        raise InconsistentError("the exact conditions contradict one another")
    return program.solution()[0][:-1]


def _checked(A: Any, l: Any, sigma: Any) -> tuple[Matrix, Floats, Floats]:
    A, l = linear_system(A, l)
    deviations = np.sqrt(as_covariance(sigma, None, l.shape)._diagonal())
    solution = Step()(A, l, Diagonal(np.ones(len(l))))
    if solution.null_space.size:
        loose = solution.loose_unknowns(1e-6)
        names = plain_vector(A.shape[1]).listed(loose)
        raise NotDeterminedError(
            f"A has a rank defect, which leaves {names} open",
            advice="; add exact rows",
            unknowns=loose,
        )
    return A, l, deviations
