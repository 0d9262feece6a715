"""What `SparseFactor` asks of a library that factorises."""

from typing import Protocol

from cofactor.arrays import Floats, Indices, Sparse
from cofactor.linalg.sparse.ldl import LDL


class Backend(Protocol):
    """Factorises symmetric matrices N of one pattern as P N Pᵀ = L D Lᵀ, with D diagonal.

    A back end is made for that pattern. It chooses P from the pattern alone, to reduce the fill, or
    is told to keep the given order. A matrix is passed as its lower triangle in sorted CSC form,
    with a stored diagonal.
    """

    def order(self) -> Indices:
        """P, as the unknowns in the order of their elimination. It needs no `factorise`."""

    def factorise(self, lower: Sparse) -> Floats | None:
        """Factorise this matrix in place of the last one.

        Return D with its signs, in the order of the unknowns, as an array that the caller may
        change. Return None if the factorisation broke down; another matrix may then be tried.
        """

    def solve(self, right: Floats) -> Floats:
        """N⁻¹ `right` for a vector or a matrix, after `factorise` has succeeded."""

    def ldl(self, give_up: bool = False) -> LDL:
        """A copy of the factor, after `factorise` has succeeded.

        With `give_up` it may be the factor itself, and the back end must not be used again.
        """

    def twin(self) -> "Backend":
        """A back end with the same analysis, whose `factorise` leaves this one as it is."""
