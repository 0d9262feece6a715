"""The linear step that every estimator takes."""

import numpy as np

from cofactor.arrays import Floats, Matrix
from cofactor.engine.linear.accuracy import LEAST_DIGITS, digits
from cofactor.engine.linear.dense import DenseSolution
from cofactor.engine.linear.exact_rows import ExactRows
from cofactor.engine.linear.solution import Solution
from cofactor.engine.linear.sparse import Analysis, SparseSolution
from cofactor.engine.parameters import Parameters
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import dense
from cofactor.linalg.sparse.factor import FactorKind, SparseFactor
from cofactor.memory import within_memory
from cofactor.stochastic import Covariance

# Dense QR is also safe from nearly dependent constraints and ill-conditioned covariances, so it is
# tried where the sparse path fails or loses its digits. That is done unasked only while it is
# cheap: up to these entries, or 32 MiB.
_RESCUE_UP_TO = 1 << 22


class Step:
    """Solves l + v = A x for the least vᵀ Q⁻ v with v in the range of Q, for any ranks of A and Q.

    That is the estimator of Rao and Mitra (1971). Constraints are further rows of the model, and
    fixed ones have the variance zero. The exact rows are met as conditions, so Q + A U Aᵀ is never
    formed. The sparse path is taken if A is sparse and Q has sparse weights, and QR otherwise.

    One `Step` serves all steps of an iteration: it keeps the sparse analysis while the patterns
    stay the same, and each solution takes over the factor of the one before.

    Parameters
    ----------
    parameters : the blocks of the unknowns, whose owners guide the ordering and whose names appear
        in messages; None for a plain vector
    anchored : no rank defect is expected, so no sign of one is looked for before factorising
    rough : each step is followed by another, which makes up for most refinement
    reusable : the solutions will be asked for other observations, and A may come again
    factor : what makes the sparse factor, which by default is in one piece
    """

    def __init__(
        self,
        parameters: Parameters | None = None,
        anchored: bool = False,
        rough: bool = False,
        reusable: bool = False,
        factor: FactorKind = SparseFactor,
    ) -> None:
        self._analysis = Analysis(parameters, anchored, rough, reusable, factor)

    def leave_factor(self) -> None:
        """Leave the last solution its factor, which the next would otherwise overwrite."""
        self._analysis.solver.leave_factor()

    def hand_over(self, parameters: Parameters) -> None:
        """Go on for other unknowns that have the same owners. The last solution stays valid."""
        self.leave_factor()
        self._analysis.parameters = parameters

    @np.errstate(over="ignore", invalid="ignore")  # an overflow is reported with the result
    @within_memory()
    def __call__(
        self,
        A: Matrix,
        l: Floats,
        cov: Covariance,
        precision: float = 0.0,
        null_space: Floats | None = None,
    ) -> Solution:
        """Take the step.

        `precision` is the relative error of the entries of A, and decides what counts as a rank
        defect. A known `null_space` of A spares the sparse path the search for it.
        """
        null_rows = cov._null_rows()
        exact = ExactRows(A, cov, null_rows, precision) if null_rows.shape[0] else None
        weights = None if isinstance(A, np.ndarray) or not A.shape[1] else cov._sparse_weights()
        if weights is not None:
            assert not isinstance(A, np.ndarray)
            dense_entries = max(A.shape) * A.shape[1]  # of A, or of its square factor
            is_final = dense_entries > _RESCUE_UP_TO
            try:
                arguments = A, l, cov, weights, exact, precision, self._analysis, null_space
                solution = SparseSolution(*arguments)
            except NotDeterminedError:
                if is_final:
                    raise
            else:
                if is_final or digits(solution) >= LEAST_DIGITS:
                    return solution
        return DenseSolution(dense(A), l, cov, exact, precision, self._analysis.reusable)
