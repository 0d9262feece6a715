"""A covariance in which some observations have a further, independent error.

That is how a robust weight acts. As the further error grows, the result becomes that of leaving the
observation out. Scaling its row and column would not: that keeps its correlations, and in the limit
tells the others that its own error was zero.
"""

import numpy as np

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.linalg.matrices import assemble, diagonal_matrix, entries, scale_rows, selection
from cofactor.linalg.sparse.parts import semidefinite_root
from cofactor.linalg.symmetric import SymmetricMatrix
from cofactor.stochastic import sparse
from cofactor.stochastic.arguments import from_matrix
from cofactor.stochastic.base import Covariance, StoredCovariance
from cofactor.stochastic.diagonal import Diagonal
from cofactor.stochastic.kronecker import Kronecker
from cofactor.stochastic.low_rank import SparsePlusLowRank
from cofactor.stochastic.propagated import Propagated


def inflated(cov: Covariance, factors: Floats | None) -> Covariance:
    """Multiply the covariance within each group by its factor, and keep that between groups.

    The groups are equal runs of consecutive observations, one for each of the `factors`.
    """
    if factors is None:
        return cov
    size = cov.shape[0] // len(factors)
    if isinstance(cov, Diagonal):
        return Diagonal(cov._diagonal() * factors.repeat(size))
    group_of = np.arange(cov.shape[0]) // size
    return _plus(cov, scale_rows(within_groups(cov, group_of), factors[group_of] - 1))


def within_groups(cov: SymmetricMatrix, group_of: Indices) -> Sparse:
    """The entries of a covariance between observations of one group, without the zeros."""
    size = len(group_of)
    count = int(group_of.max()) + 1
    if count == size:
        return diagonal_matrix(cov._diagonal())
    membership = selection(group_of, count)
    i, j, _ = entries(membership @ membership.T)
    values = cov._product_diagonal(selection(i, size), selection(j, size))
    stored = values != 0
    return assemble([(i[stored], j[stored], values[stored])], (size, size))


def _plus(cov: Covariance, added: Sparse) -> Covariance:
    """The sum, in a type that keeps the structure."""
    if isinstance(cov, Propagated):
        return _plus(cov._formed, added)
    if isinstance(cov, SparsePlusLowRank):
        return SparsePlusLowRank(_plus(cov._own, added), cov._U)
    if isinstance(cov, sparse.Sparse):
        return sparse.Sparse(cov._stored() + added, _like=cov)
    if isinstance(cov, StoredCovariance | Kronecker):
        return from_matrix(cov._stored() + added)
    return SparsePlusLowRank(cov, semidefinite_root(added))
