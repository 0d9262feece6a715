"""The selected inverse in twice the working precision, for the factor of a weak network.

In the middle of a long traverse, a point's variance is 10¹⁵ times that of a sight. The redundancy
number of that sight is a difference of such variances, and doubles would leave it no digit. So each
entry is held as the sum of two doubles, `high` and `low`. The recurrence is that of
`selected_inverse.py`, a column at a time and without BLAS.
"""

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.jit import kernel, routine
from cofactor.linalg.dense.compensated import add_product, two_sum
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.sparse.selected_inverse import Compressed, SelectedInverse, entry_at, gather
from cofactor.linalg.sparse.supernodes import Supernodes
from cofactor.memory import require_room

_SQUARES = 3  # the high and low parts of a front, and what is gathered for it


class CompensatedInverse(SelectedInverse):
    """Like `SelectedInverse`, whose `data` become the high parts."""

    def _invert(self, factor: LDL, nodes: Supernodes) -> None:
        tallest = int(nodes.height.max())
        require_room((len(factor.data) + _SQUARES * tallest**2,), "the selected inverse")
        self._low = np.zeros(len(factor.data))
        _invert(nodes.first, nodes.owner, tallest, self._Z, self._low)

    def _multiply(
        self, start: int, stop: int, left: Compressed, right: Compressed, answer: Floats
    ) -> None:
        _product_diagonal(start, stop, left, right, self._place, self._Z, self._low, answer)


@kernel
def _invert(first: Indices, owner: Indices, tallest: int, factor: Compressed, low: Floats) -> None:
    """Replace L by the high parts of Z, and write the low ones, from the last supernode down."""
    indptr, indices, high = factor
    front_high = np.empty(tallest * tallest)
    front_low = np.empty(tallest * tallest)
    gathered = np.empty(tallest * tallest)
    places = np.empty(tallest, np.int64)
    for node in range(len(first) - 2, -1, -1):
        start = first[node]
        width = first[node + 1] - start
        height = indptr[start + 1] - indptr[start]
        rows = indices[indptr[start] + width : indptr[start + 1]]
        gather(rows, first, owner, indptr, indices, high, places, gathered)
        _place_corner(gathered, width, height, front_high)
        gather(rows, first, owner, indptr, indices, low, places, gathered)
        _place_corner(gathered, width, height, front_low)
        for c in range(width - 1, -1, -1):
            at = indptr[start + c]
            _invert_column(high[at:], c, height, front_high, front_low)
            for a in range(c, height):
                high[at + a - c] = front_high[c * height + a]
                low[at + a - c] = front_low[c * height + a]


@routine
def _place_corner(gathered: Floats, width: int, height: int, front: Floats) -> None:
    """Copy the half of Z_II that `gather` gives to both halves of the front's last corner."""
    count = height - width
    for a in range(count):
        for b in range(a, count):
            front[(width + a) * height + width + b] = gathered[a * count + b]
            front[(width + b) * height + width + a] = gathered[a * count + b]


@routine
def _invert_column(column: Floats, c: int, height: int, high: Floats, low: Floats) -> None:
    """Row and column c of a front, from those after it and the factor's `column` (d, l):

    z = −Z l,        Z_cc = 1 / d − lᵀ z.
    """
    count = height - c - 1
    z_high = high[c * height + c + 1 : (c + 1) * height]
    z_low = low[c * height + c + 1 : (c + 1) * height]
    for a in range(count):
        z_high[a] = 0.0
        z_low[a] = 0.0
    for k in range(count):
        factor = -column[k + 1]
        row_high = high[(c + 1 + k) * height + c + 1 :]
        row_low = low[(c + 1 + k) * height + c + 1 :]
        for a in range(count):
            z_high[a], error = add_product(z_high[a], row_high[a], factor)
            z_low[a] += error + row_low[a] * factor

    total = 1.0 / column[0]
    errors = 0.0
    for a in range(count):
        z_high[a], z_low[a] = two_sum(z_high[a], z_low[a])
        high[(c + 1 + a) * height + c] = z_high[a]
        low[(c + 1 + a) * height + c] = z_low[a]
        total, error = add_product(total, z_high[a], -column[a + 1])
        errors += error - z_low[a] * column[a + 1]
    high[c * height + c], low[c * height + c] = two_sum(total, errors)


@kernel
def _product_diagonal(
    start: int,
    stop: int,
    left: Compressed,
    right: Compressed,
    place: Indices,
    selected: Compressed,
    low: Floats,
    answer: Floats,
) -> None:
    """answer[i] = Σⱼ Σₖ left[i, j] Z[j, k] right[i, k], rounded only at the end; or NaN."""
    indptr, indices, high = selected
    for i in range(start, stop):
        total = 0.0
        errors = 0.0
        for p in range(left.indptr[i], left.indptr[i + 1]):
            inner = 0.0
            inner_errors = 0.0
            for q in range(right.indptr[i], right.indptr[i + 1]):
                j, k = place[left.indices[p]], place[right.indices[q]]
                inner, error = add_product(
                    inner, entry_at(j, k, indptr, indices, high), right.data[q]
                )
                inner_errors += error + entry_at(j, k, indptr, indices, low) * right.data[q]
            total, error = add_product(total, inner, left.data[p])
            errors += error + inner_errors * left.data[p]
            if np.isnan(total):
                break
        answer[i] = total + errors
