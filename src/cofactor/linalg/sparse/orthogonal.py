"""The factor of K = Mᵀ J M from the rows of M, by rotations, without forming K.

Normal equations square the condition number, and a long traverse has none to spare. Givens
rotations take M to a triangle R with Rᵀ R = K, which has the pattern of K's Cholesky factor (George
and Heath 1980). Its error is that of rounding M, so it resolves twice as many digits.

The rows are merged along the tree of supernodes (Liu 1986). A supernode's *front* is a dense
triangle over its columns and those below it. It takes in the rows of M that start in the supernode,
and what is left of its children's fronts. Its first rows are then rows of R.

J is a diagonal of signs. Rows with −1 come from multipliers and from other auxiliary unknowns. They
are collected in a second triangle, and a hyperbolic rotation joins the two at each pivot.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, Indices, Sparse
from cofactor.compiled.jit import kernel, routine
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import Pattern, lower_triangle, pattern_of, stack_rows
from cofactor.linalg.sparse.dependence import gram_matrix
from cofactor.linalg.sparse.factor import SparseFactor
from cofactor.linalg.sparse.ldl import LDL
from cofactor.linalg.sparse.permutation import inverse_permutation, renumbered
from cofactor.linalg.sparse.product import SparseProduct
from cofactor.linalg.sparse.supernodes import Supernodes, factor_pattern
from cofactor.memory import require_room

# A weight matrix may be singular. This share of its diagonal is some thousands of roundings, which
# makes it definite, and changes the statistics no more than that.
_WEIGHT_SHIFT = 1e-12


class SignedRows(NamedTuple):
    """M in CSR form, and a mark on each row whose sign in J is −1."""

    M: Sparse
    negative: Flags

    @classmethod
    def of(cls, A: Sparse, W: Sparse, negative: int, multipliers: int) -> "SignedRows":
        """The rows of Aᵀ W A. With W = L D Lᵀ they are |D|^½ Lᵀ A, and have the signs of D.

        `negative` and `multipliers` describe W, as for `SparseFactor`. Its empty rows are skipped.
        """
        weighted = np.flatnonzero(np.diff(W.indptr))
        if not len(weighted):
            return cls(A[weighted], np.zeros(0, bool))
        lower = lower_triangle(W[weighted][:, weighted])
        factor = SparseFactor(lower, negative, multipliers)
        if factor.factorise(lower.data) is None:
            shift = _WEIGHT_SHIFT * np.maximum(lower.diagonal(), 0.0)
            if factor.factorise_shifted(lower.data, shift) is None:
                raise NotDeterminedError("the weights are too ill-conditioned to be factorised")
        indptr, indices, values, order = factor.ldl()
        D = values[indptr[:-1]]
        values[indptr[:-1]] = 1.0
        values *= np.sqrt(np.abs(D)).repeat(np.diff(indptr))
        root = scipy.sparse.csr_array(
            (values, weighted[order][indices], indptr), (len(D), A.shape[0])
        )
        return cls(SparseProduct(root, A)(root.data, A.data), D < 0)


class _Tree(NamedTuple):
    """The supernodes, as the kernel walks them."""

    postorder: Indices
    first: Indices  # the first column of each, and last the number of columns
    children: Indices  # how many each has
    first_row: Indices  # the first of the rows of M that start in each, and last their number


class _Rows(NamedTuple):
    """M with its columns in the order of elimination, and its rows in that of the supernodes."""

    indptr: Indices
    indices: Indices
    data: Floats
    negative: Flags


class OrthogonalFactor:
    """P K Pᵀ = L D Lᵀ for K = Mᵀ J M plus a diagonal. The parameters are those of `SparseFactor`.

    Attributes
    ----------
    lower : the pattern of K's lower triangle
    """

    def __init__(
        self, rows: SignedRows, negative: int, multipliers: int, groups: Indices | None
    ) -> None:
        self._given = rows, negative, multipliers, groups
        self.lower = gram_matrix(rows.M.T)
        size = self.lower.shape[0]
        self._order = SparseFactor(self.lower, negative, multipliers, groups).order()
        self._places = inverse_permutation(self._order)
        self._is_negative = self._order >= size - negative
        by_rows = renumbered(self.lower, self._places).tocsr()
        self._pattern = factor_pattern(by_rows.indptr, by_rows.indices)
        self._nodes = Supernodes(*self._pattern)
        self._rows, first_row = self._sorted(rows)
        parent = self._nodes.parent
        children = np.bincount(parent[parent >= 0], minlength=len(parent))
        self._tree = _Tree(self._nodes.postorder(), self._nodes.first, children, first_row)
        self._layers = 2 if negative else 1
        self._added = np.zeros(0)
        self._factor: LDL

    def _sorted(self, rows: SignedRows) -> tuple[_Rows, Indices]:
        """The rows that have entries, sorted by their first column; and `_Tree.first_row`."""
        filled = np.flatnonzero(np.diff(rows.M.indptr))
        leftmost = np.minimum.reduceat(self._places[rows.M.indices], rows.M.indptr[filled])
        by_column = np.argsort(leftmost, kind="stable")
        chosen = filled[by_column]
        M = rows.M[chosen]
        indptr, indices = pattern_of(M)
        first_row = np.searchsorted(leftmost[by_column], self._nodes.first)
        return _Rows(indptr, self._places[indices], M.data, rows.negative[chosen]), first_row

    def factorise(self, added: Floats) -> Floats | None:
        """Factorise with `added` on the leading diagonal entries; see `SparseFactor.factorise`."""
        self._added = added
        roots = np.zeros(len(self._order))
        roots[self._places[: len(added)]] = np.sqrt(added)
        indptr, indices = self._pattern
        front_size = self._layers * int(self._nodes.height.max()) ** 2
        stack_size = self._stack_size()
        require_room((len(indices) + front_size + stack_size,), "the orthogonal factorisation")
        data = np.empty(len(indices))
        work = np.empty(front_size), np.empty(stack_size)
        arguments = self._tree, self._pattern, self._rows, roots, self._is_negative, self._layers
        if not _merge_rows(*arguments, *work, data):
            return None
        self._factor = LDL(indptr, indices, data, self._order)
        return np.abs(data[indptr[self._places]])

    def _stack_size(self) -> int:
        """The most entries that wait at once for their parents."""
        nodes = self._nodes
        pushed = self._layers * (nodes.height - np.diff(nodes.first)) ** 2
        popped = np.bincount(nodes.parent + 1, pushed, len(pushed) + 1)[1:]
        return int(np.cumsum((pushed - popped)[self._tree.postorder]).max())

    def solve(self, right: Floats) -> Floats:
        """K⁻¹ `right`, for a vector or a matrix."""
        return self._factor.solve(right) if right.size else np.zeros(right.shape)

    def ldl(self) -> LDL:
        """A copy of the factor, which the caller may overwrite."""
        return self._factor._replace(data=self._factor.data.copy())

    def widened(self, links: Sparse) -> "OrthogonalFactor":
        """The factor of the same K, whose pattern also joins the entries of each row of `links`."""
        (M, negative), *layout = self._given
        zeros = scipy.sparse.csr_array(
            (np.zeros(links.nnz), links.indices, links.indptr), links.shape
        )
        rows = SignedRows(
            stack_rows([M, zeros]), np.append(negative, np.zeros(links.shape[0], bool))
        )
        factor = OrthogonalFactor(rows, *layout)  # type: ignore[arg-type]
        factor.factorise(self._added)
        return factor


@kernel
def _merge_rows(
    tree: _Tree,
    pattern: Pattern,
    rows: _Rows,
    roots: Floats,
    is_negative: Flags,
    layers: int,
    front: Floats,
    stack: Floats,
    data: Floats,
) -> bool:
    """Write L and D into `data`, or return False at a pivot that is zero or of the wrong sign.

    `front` has room for `layers` triangles, stored as squares row by row: one of the positive rows,
    and one of the negative ones. `roots` are further positive rows with one entry each.
    """
    indptr, indices = pattern
    row = np.zeros(len(roots))  # `_rotate_in` leaves it zero
    local = np.empty(len(roots), np.int64)  # the place of each column in the present front
    waiting = np.empty(len(tree.postorder), np.int64)  # the supernodes whose rest is on the stack
    depth = 0
    top = 0
    for node in tree.postorder:
        start = tree.first[node]
        width = tree.first[node + 1] - start
        height = indptr[start + 1] - indptr[start]
        square = height * height
        for a in range(height):
            local[indices[indptr[start] + a]] = a
        for p in range(layers * square):
            front[p] = 0.0

        for _ in range(tree.children[node]):
            depth -= 1
            last = tree.first[waiting[depth] + 1] - 1
            below = indices[indptr[last] + 1 : indptr[last + 1]]
            count = len(below)
            top -= layers * count * count
            for r in range(layers * count):
                layer, lead = divmod(r, count)
                for a in range(lead, count):
                    row[local[below[a]]] = stack[top + r * count + a]
                _rotate_in(front[layer * square :], height, row, local[below[lead]])
        for i in range(tree.first_row[node], tree.first_row[node + 1]):
            for p in range(rows.indptr[i], rows.indptr[i + 1]):
                row[local[rows.indices[p]]] = rows.data[p]
            _rotate_in(front[rows.negative[i] * square :], height, row, 0)
        for c in range(width):
            row[c] = roots[start + c]
            _rotate_in(front, height, row, c)

        for c in range(width):
            negative = is_negative[start + c]
            pivot_row = front[negative * square + c * height :]
            if layers == 2:
                other = front[(1 - negative) * square :]
                if not _cancel(pivot_row, other, height, row, c):
                    return False
            pivot = pivot_row[c]
            if not pivot * pivot > 0.0:
                return False
            for a in range(c + 1, height):
                data[indptr[start + c] + a - c] = pivot_row[a] / pivot
            data[indptr[start + c]] = -pivot * pivot if negative else pivot * pivot

        if height > width:
            waiting[depth] = node
            depth += 1
            for layer in range(layers):
                for r in range(width, height):
                    for a in range(width, height):
                        stack[top] = front[layer * square + r * height + a]
                        top += 1
    return True


@routine
def _rotate_in(R: Floats, height: int, row: Floats, start: int) -> None:
    """Add a `row`, which is zero before `start`, to the triangle R by Givens rotations.

    Each takes the rows (r, a) to (c r + s a, c a − s r), with c and s such that a loses its first
    entry. The row is zero afterwards.
    """
    for j in range(start, height):
        if row[j] != 0.0:
            target = R[j * height + j : (j + 1) * height]
            source = row[j:height]
            length = np.hypot(target[0], source[0])
            c = target[0] / length
            s = source[0] / length
            for k in range(len(target)):
                r = target[k]
                target[k] = c * r + s * source[k]
                source[k] = c * source[k] - s * r
            source[0] = 0.0


@routine
def _cancel(pivot_row: Floats, other: Floats, height: int, row: Floats, c: int) -> bool:
    """Clear column c of the triangle of the `other` sign, by a hyperbolic rotation.

    With ρ = y_c / x_c for the pivot row x and the other row y, the stable form (Bojanczyk, Brent,
    van Dooren and de Hoog 1987) is x′ = (x − ρ y) / √(1 − ρ²) and y′ = √(1 − ρ²) y − ρ x′. It keeps
    xᵀx − yᵀy. The rest of y goes back into its triangle. With |ρ| ≥ 1 the pivot has the wrong sign.
    """
    y = other[c * height :]
    if y[c] == 0.0:
        return True
    ratio = y[c] / pivot_row[c]
    if not abs(ratio) < 1.0:
        return False
    root = np.sqrt((1.0 - ratio) * (1.0 + ratio))
    pivot_row[c] *= root
    for a in range(c + 1, height):
        pivot_row[a] = (pivot_row[a] - ratio * y[a]) / root
        row[a] = root * y[a] - ratio * pivot_row[a]
    _rotate_in(other, height, row, c + 1)
    return True
