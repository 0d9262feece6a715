"""The arguments `sigma` and `cov` of a fit, checked, and served to the kernels piece by piece."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, entry, finite_matrix, real_array, require_finite
from cofactor.errors import InputError
from cofactor.linalg.jit import kernel
from cofactor.linalg.matrices import entries
from cofactor.linalg.threads import Workers, spans
from cofactor.stochastic import BlockDiagonal, Covariance, Diagonal
from cofactor.stochastic.arguments import require_at_most_one, spread_sigma
from cofactor.stochastic.blocks import ASYMMETRY_UP_TO, NEGATIVE_UP_TO, factor_blocks

CHUNK = 1 << 16  # points

_STAND_IN = 1e-3  # of the least σ, for an exact point while the kernels look for the solution


def flat(array: NDArray[Any]) -> Floats:
    """The one kind of array that the kernels are compiled for; a view where that is possible."""
    view = np.ascontiguousarray(array, np.float64).reshape(-1)
    view.flags.writeable = False
    return view


NOTHING = flat(np.empty(0))


class PointErrors:
    """The precision of each of `count` points, which are independent of one another.

    The caller's array is referred to, and converted only a chunk at a time.

    Attributes
    ----------
    isotropic : whether each point has the same σ in all directions
    common : a factor on `deviations`; all that there is, if the points have one σ
    exact : marks the points with no error at all, or is None if there are none
    """

    def __init__(self, sigma: Any, cov: Any, count: int, copy: bool, workers: Workers) -> None:
        require_at_most_one(sigma, cov)
        self.common, self.isotropic = 1.0, True
        self.exact: Flags | None = None
        self._count, self._stand_in = count, 0.0
        self._array: NDArray[Any] | None = None  # (n, 1), (n, 3) or (n, 3, 3)
        if sigma is None and cov is None:
            return
        array = spread_sigma(sigma, (count, 3)) if cov is None else _blocks(cov, count)
        array = array.copy() if copy or array.size <= 9 else array
        if array.ndim == 2 and array.shape[1] == 3 and (array[:, 1:] == array[:, :1]).all():
            array = array[:, :1]
        if array.size == 1 and array.item() > 0:
            self.common = float(array.item())
            return
        self._array = array.reshape(1, 1) if array.size == 1 else array
        self.isotropic = self._array.shape[1] == 1
        pieces = [slice(*span) for span in spans(len(self._array), CHUNK)]
        if any(workers.map(self._check, pieces)):
            deviations = np.concatenate([self._mean(piece) for piece in pieces])
            if not deviations.any():
                raise InputError("all points are exact, so there is nothing to adjust")
            self.exact, self._stand_in = (
                deviations == 0,
                _STAND_IN * deviations[deviations > 0].min(),
            )

    def deviations(self, chosen: Any) -> Floats:
        """The root mean variance of the chosen points; nothing if it is the same for all."""
        if self._array is None or len(self._array) == 1:
            return NOTHING
        deviations = self._mean(chosen)
        return flat(deviations if self.exact is None else np.maximum(deviations, self._stand_in))

    def blocks(self, chosen: slice, stand_in: bool = True) -> Floats:
        """The covariance matrices (m, 3, 3) of the chosen points."""
        assert self._array is not None
        part = self._array[chosen] if len(self._array) > 1 else self._array
        if part.ndim == 2:
            part = np.square(part, dtype=np.float64)[:, :, None] * np.eye(3)
        if stand_in and self.exact is not None:
            part = part + self.exact[chosen, None, None] * (self._stand_in**2 * np.eye(3))
        return np.broadcast_to(part, (len(range(self._count)[chosen]), 3, 3))

    def covariance(self) -> Covariance:
        """The covariance of all the coordinates."""
        if self._array is not None and self._array.ndim == 3:
            return BlockDiagonal(self.blocks(slice(None), stand_in=False))
        variances = np.square(self.common if self._array is None else self._array, dtype=np.float64)
        return Diagonal(np.broadcast_to(variances, (self._count, 3)).ravel())

    def times(self, chosen: slice, vectors: Floats) -> Floats:
        """Each chosen point's covariance times its vector."""
        if self._array is None:
            return self.common**2 * vectors
        if self._array.ndim == 3:
            return np.einsum("nij,nj->ni", self.blocks(chosen, stand_in=False), vectors)
        part = self._array[chosen] if len(self._array) > 1 else self._array
        return np.square(part, dtype=np.float64) * vectors

    def _mean(self, chosen: Any) -> Floats:
        assert self._array is not None
        part = self._array[chosen]
        if part.ndim == 3:
            return (
                np.sqrt(np.add(part[:, 0, 0], part[:, 1, 1], dtype=np.float64) + part[:, 2, 2])
                * 3**-0.5
            )
        if part.shape[1] == 1:
            return part[:, 0]
        return np.sqrt(np.einsum("ij,ij->i", part, part, dtype=np.float64) / 3)

    def _check(self, piece: slice) -> bool:
        """Check a chunk, and say whether it has an exact point."""
        assert self._array is not None
        if self._array.ndim == 2:
            return not self._mean(piece).all()
        blocks = flat(self._array[piece])
        doubtful, exact = _screen(blocks)
        if doubtful:
            shared = len(self._array) == 1
            require_finite(self._array[0] if shared else self._array, "cov")
            factor_blocks(
                blocks.reshape(-1, 3, 3).copy(),
                lambda b, i, j: entry("cov", (i, j) if shared else (piece.start + b, i, j)),
            )
        return exact > 0


def _blocks(cov: Any, count: int) -> NDArray[Any]:
    """`cov` in any of its forms as (count, 3, 3), or as (1, 3, 3) if all points share it."""
    if isinstance(cov, Covariance):
        cov = cov._stored()
    if not scipy.sparse.issparse(cov):
        cov = real_array(cov, "cov")
        if cov.shape in ((3, 3), (1, 3, 3), (count, 3, 3)):
            return cov.reshape(-1, 3, 3)
    if cov.shape != (3 * count, 3 * count):
        raise InputError(f"cov must have shape (3, 3) or ({count}, 3, 3), but has {cov.shape}")
    i, j, values = entries(finite_matrix(cov, "cov"))
    within = i // 3 == j // 3
    if (across := np.flatnonzero(~within & (values != 0))).size:
        i, j = i[across[0]], j[across[0]]
        raise InputError(
            f"cov[{i}, {j}] correlates points {i // 3} and {j // 3}, but a shape is fitted to "
            "independent points; gauss_helmert takes correlated ones"
        )
    blocks = np.zeros((count, 3, 3))
    blocks[i[within] // 3, i[within] % 3, j[within] % 3] = values[within]
    return blocks


@kernel
def _screen(blocks: Floats) -> tuple[int, int]:
    """Count the blocks that are not plainly covariances, and those that are zero."""
    doubtful, exact = 0, 0
    widen = 1.0 + NEGATIVE_UP_TO
    for i in range(len(blocks) // 9):
        a, b, c = widen * blocks[9 * i], widen * blocks[9 * i + 4], widen * blocks[9 * i + 8]
        ab, ac, bc = blocks[9 * i + 1], blocks[9 * i + 2], blocks[9 * i + 5]
        good = (a >= 0.0) & (b >= 0.0) & (c >= 0.0) & (a + b + c < np.inf)
        good &= (ab * ab <= a * b) & (ac * ac <= a * c) & (bc * bc <= b * c)
        good &= a * (b * c - bc * bc) + 2.0 * ab * ac * bc >= ab * ab * c + ac * ac * b
        good &= (ab - blocks[9 * i + 3]) ** 2 <= ASYMMETRY_UP_TO**2 * a * b
        good &= (ac - blocks[9 * i + 6]) ** 2 <= ASYMMETRY_UP_TO**2 * a * c
        good &= (bc - blocks[9 * i + 7]) ** 2 <= ASYMMETRY_UP_TO**2 * b * c
        doubtful += not good
        exact += a + b + c == 0.0
    return doubtful, exact
