"""What a worker does with one part: eliminate its inner unknowns I, and leave its boundary B.

    S = −N_BI N_II⁻¹ N_IB,        g = −N_BI N_II⁻¹ b_I

go up the tree, and are added to the parent's equations. Its x_B and Z_BB come down, and give

    x_I = N_II⁻¹ (b_I − N_IB x_B),        Z_IB = −X Z_BB,        Z_II = N_II⁻¹ − Z_IB Xᵀ,

with X = N_II⁻¹ N_IB. The entries of N_BB belong to the ancestors, and count there alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from cofactor.arrays import Flags, Floats, Indices, Sparse


@dataclass(frozen=True, eq=False)
class Submatrix:
    """The pattern of N in the unknowns of a part. The attributes are as for `Factor` and `Part`.

    Attributes
    ----------
    lower : its entries are of no account
    places : for each child, where its boundary is among these unknowns
    """

    lower: Sparse
    negative: int
    multipliers: int
    groups: Indices
    is_inner: Flags
    places: list[Indices]

    def __sizeof__(self) -> int:
        """What Dask takes for its size, when it decides what to move or to spill."""
        return self.lower.indices.nbytes + self.lower.data.nbytes + 2 * self.groups.nbytes


class Elimination(ABC):
    """The factor of a part. No method changes what it answers, so Dask may repeat any task.

    Arrays over the inner unknowns, or over the boundary, are in the ascending order of those.
    """

    @abstractmethod
    def forward(self, b_I: Floats, *from_children: Floats) -> tuple[Floats, Floats]:
        """What `backward` needs of the columns b_I and the children's g; and this part's g."""

    @abstractmethod
    def backward(self, kept: Floats, x_B: Floats) -> tuple[Floats, ...]:
        """x_I, and then each child's x_B."""

    @abstractmethod
    def invert(self, Z_BB: Floats) -> tuple[Floats, ...]:
        """The inverse at the stored entries of the submatrix, and then each child's Z_BB."""


# A part's factor, the sizes of its pivots, and S. All are None if this or an earlier part has a
# pivot that is zero or of the wrong sign.
Reduced = tuple[Elimination, Floats, Floats] | tuple[None, None, None]
FAILED: Reduced = None, None, None
