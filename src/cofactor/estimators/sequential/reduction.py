"""The way back from the solution of reduced normal equations to the unknowns that were eliminated.

With the kept unknowns x_k and K = N_ee⁻ N_ek, the eliminated ones and their cofactors are

    x_e = N_ee⁻ b_e − K x_k,        Q_ee = N_ee⁻ + K Q_kk Kᵀ,        Q_ek = −K Q_kk.

That is a linear map of x_k and of N_ee⁻ b_e, which are uncorrelated (Helmert 1880).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Matrix
from cofactor.engine.datum import NullSpace, STransformation
from cofactor.engine.linear.normal_equations import Reduction
from cofactor.errors import InputError
from cofactor.estimators.sequential.names import Names, places, required_places
from cofactor.estimators.sequential.solution import NormalSolution
from cofactor.linalg.matrices import assemble, dense, entries, identity, row_products, selection
from cofactor.linalg.symmetric import Sandwich, Sum, SymmetricMatrix

# A row with more entries is wide. The few neighbours of an orientation or a point stay below it.
_WIDE_FROM = 64
# An entry read from a sparse inverse takes about as long as so many terms of a dense product.
_TERMS_PER_ENTRY = 100


class _ThroughJunctions(Sandwich):
    """J Q Jᵀ, where each unknown inside a region has a row of J over all the region's junctions.

    Those rows are multiplied by the junctions' dense block of Q, and not entry by entry.
    """

    def _diagonal(self) -> Floats:
        unit = identity(self.shape[0])
        return self._product_diagonal(unit, unit)

    def _product_diagonal(self, left: Matrix, right: Matrix) -> Floats:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return super()._product_diagonal(left, right)
        left_J, right_J = (scipy.sparse.csr_array(each @ self._J) for each in (left, right))
        needed = np.diff(left_J.indptr) * np.diff(right_J.indptr).astype(np.float64)
        is_wide = needed > _WIDE_FROM**2
        wide = np.flatnonzero(is_wide)
        touched = np.zeros(left_J.shape[1], bool)
        touched[left_J[wide].indices] = touched[right_J[wide].indices] = True
        junctions = np.flatnonzero(touched)
        dense_terms = max(len(wide), len(junctions)) * len(junctions) ** 2
        if _TERMS_PER_ENTRY * needed[wide].sum() <= dense_terms:
            return self._inner._product_diagonal(left_J, right_J)

        Q = self._inner.block(junctions)
        answer = np.empty(len(needed))
        answer[~is_wide] = self._inner._product_diagonal(left_J[~is_wide], right_J[~is_wide])
        for start, stop in self._batches(len(wide)):
            rows = wide[start:stop]
            a, b = (dense(each[rows][:, junctions]) for each in (left_J, right_J))
            answer[rows] = row_products(a @ Q, b)
        return answer


class Stage(NamedTuple):
    """A `reduction`, with the names and approximate values of all unknowns that it started from."""

    reduction: Reduction
    names: Names
    origin: Floats

    def restored(self, solution: NormalSolution) -> NormalSolution:
        """The solution for the stage's own unknowns, and after them for the others that it has."""
        reduction, names, origin = self
        kept = required_places(names[reduction.kept], solution.names, "the solution")
        lost = names[reduction.eliminated]
        if (there := places(lost, solution.names) >= 0).any():
            raise InputError(f"the solution has an unknown {lost[there].item(0)!r} already")
        others = np.setdiff1d(np.arange(len(solution.x)), kept)
        own_x = reduction.back_substituted(solution.x[kept] - origin[reduction.kept]) + origin
        own_x[reduction.kept] = solution.x[kept]

        given = solution._adjusted
        own = reduction.own
        size = len(names) + len(others)
        from_given = self._map_of_given(kept, others, size)
        from_own = selection(reduction.eliminated, size).T
        cofactor: SymmetricMatrix = Sum(
            _ThroughJunctions(from_given, given.cofactor), Sandwich(from_own, own.cofactor)
        )
        x = np.concatenate([own_x, solution.x[others]])
        if own.defect:
            scale = np.ones(size)
            scale[reduction.eliminated] = own.scale
            vectors = from_own @ own.null_space
            least_norm = STransformation(None, NullSpace(vectors, scale, np.zeros(size)))
            x = least_norm(x)
            cofactor = least_norm.cofactor(cofactor)

        J = scipy.sparse.hstack([from_given, from_own], format="csr")
        null_space = _joined(given.null_space, own.null_space, own.scale).mapped(J, np.zeros(size))
        adjusted = given._replace(
            x=x, cofactor=cofactor, null_space=null_space, datum=None, any_datum=None
        )
        all_names = np.concatenate([names, solution.names[others]]) if len(others) else names
        return NormalSolution(adjusted, all_names)

    def _map_of_given(self, kept: Indices, others: Indices, size: int) -> Matrix:
        """The derivative of all unknowns by those of the solution."""
        reduction = self.reduction
        i, j, K = entries(reduction.coupling)
        parts = [
            (reduction.kept, kept, np.ones(len(kept))),
            (reduction.eliminated[i], kept[j], -K),
            (np.arange(len(self.names), size), others, np.ones(len(others))),
        ]
        return assemble(parts, (size, len(kept) + len(others)))


def _joined(first: NullSpace, vectors: Matrix, scale: Floats) -> NullSpace:
    """The null space of two independent sets of unknowns, one after the other."""
    parts = [scipy.sparse.csr_array(part) for part in (first.vectors, vectors)]
    both = scipy.sparse.block_diag(parts, format="csr")
    if isinstance(first.vectors, np.ndarray) and isinstance(vectors, np.ndarray):
        both = dense(both)
    return NullSpace(both, np.concatenate([first.scale, scale]), np.zeros(both.shape[0]))
