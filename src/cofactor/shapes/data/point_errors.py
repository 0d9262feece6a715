"""The errors of a fit's points, checked, and served to the kernels chunk by chunk."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cofactor.arrays import (
    Flags,
    Floats,
    entry,
    finite_matrix,
    flat,
    index_array,
    real_array,
    require_finite,
)
from cofactor.compiled.threads import Workers, spans
from cofactor.compiled.views import COPY_UP_TO
from cofactor.errors import InputError
from cofactor.linalg.matrices import entries
from cofactor.shapes.data.scanner import Scanner
from cofactor.shapes.data.sources import CHUNK, Source, rows_of
from cofactor.shapes.kernels.tiles import screen
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import require_at_most_one, spread_sigma
from cofactor.stochastic.blocks import factor_blocks

_STAND_IN = 1e-3  # of the least σ, for an exact point while the kernels look for the solution


NOTHING = flat(np.empty(0))


class PointErrors:
    """The precision of each point. The caller's array is converted only a chunk at a time.

    Methods take the chosen points' place `at`, which is None in a stream.

    Attributes
    ----------
    isotropic : whether each point has the same σ in all directions
    common : a factor on `deviations`; all that there is, if the points have one σ
    exact : marks the points with no error at all, or is None if there are none
    polar, shared : whether the `scanners` have errors of each point, and errors of a whole scan
    normals : gives those of the surface at some points, for the angle of incidence
    """

    common, isotropic, polar, shared = 1.0, True, False, False
    exact: Flags | None = None
    scanners: tuple[Scanner, ...] = ()
    normals: Callable[[Floats], Floats] | None = None
    _array: NDArray[Any] | None = None  # (n, 1), (n, 3) or (n, 3, 3); with 1 for n if all share it
    _means: Floats  # the root mean variance of each block
    _factors: Floats | None = None
    _scans: NDArray[Any] | None = None
    _stand_in = 0.0

    def __init__(self, source: Source, sigma: Any, cov: Any, scanner: Any, scans: Any) -> None:
        require_at_most_one(sigma, cov)
        self.given = not (sigma is None and cov is None and scanner is None)
        count = None if source.array is None else len(source.array)
        if scanner is not None or scans is not None:
            self._take_scanners(scanner, scans, count, source.dimension)
        if sigma is None and cov is None:
            if self.shared and not self.polar:
                raise InputError("errors of a whole scan need those of each point beside them")
            return
        if self.polar:
            raise InputError("the scanner gives the errors of each point, so give no sigma or cov")
        if count is None and np.shape(sigma if cov is None else cov)[:1] > (3,):
            raise InputError("points that come in chunks must all have the same sigma or cov")
        self._take_array(sigma, cov, count or 1, source.dimension)

    def _take_scanners(self, scanner: Any, scans: Any, count: int | None, dimension: int) -> None:
        self.scanners = tuple(scanner) if isinstance(scanner, list | tuple) else (scanner,)
        if not self.scanners or not all(isinstance(s, Scanner) for s in self.scanners):
            raise InputError("scanner must be a Scanner, or a list of them")
        if dimension != 3:
            raise InputError("a scanner needs points in three dimensions")
        if scans is not None or len(self.scanners) > 1:
            if count is None or np.shape(scans) != (count,):
                raise InputError("scans must give the scanner of each point of an array")
            self._scans = index_array(np.asarray(scans) + 0, len(self.scanners), "scans")
        polar = {bool(s.sigma_vertical) for s in self.scanners}
        if len(polar) > 1:
            raise InputError("all scanners must have errors of range and angles, or none")
        self.polar, self.shared = polar.pop(), any(s._shared.any() for s in self.scanners)
        self.isotropic = not self.polar

    def _take_array(self, sigma: Any, cov: Any, count: int, k: int) -> None:
        array = spread_sigma(sigma, (count, k)) if cov is None else _blocks(cov, count, k)
        array = array.copy() if count <= COPY_UP_TO or array.size <= 9 else array
        if array.ndim == 2 and array.shape[1] > 1 and (array[:, 1:] == array[:, :1]).all():
            array = array[:, :1]
        if array.size == 1 and array.item() > 0:
            self.common = float(array.item())
            return
        if array.shape[-1:] == (2,):
            array = np.pad(array, [(0, 0), *[(0, 1)] * (array.ndim - 1)])
        self._array = array.reshape(1, 1) if array.size == 1 else array
        self.isotropic = self._array.shape[1] == 1
        pieces = [slice(*span) for span in spans(len(self._array), CHUNK)]
        if self._array.ndim == 3:
            self._means = np.empty(len(self._array))
        with Workers() as workers:
            if not any(workers.map(self._check, pieces)):
                return
        deviations = self._mean(slice(None))
        if not deviations.any():
            raise InputError("all points are exact, so there is nothing to adjust")
        self.exact, self._stand_in = deviations == 0, _STAND_IN * deviations[deviations > 0].min()

    def rescaled(self, factors: Floats | None) -> Self:
        """With a factor on the variances of each point."""
        new = copy.copy(self)
        new._factors = factors
        return new

    def facing(self, normals: Callable[[Floats], Floats]) -> Self:
        new = copy.copy(self)
        new.normals = normals
        return new

    def deviations(self, at: Any) -> Floats:
        """The root mean variances, but for a common factor; nothing if they are all the same."""
        deviations = None if self._factors is None else np.sqrt(self._factors[at])
        if self._array is not None and len(self._array) > 1:
            own = (
                self._mean(at) if self.exact is None else np.maximum(self._mean(at), self._stand_in)
            )
            deviations = own if deviations is None else own * deviations
        return NOTHING if deviations is None else flat(deviations)

    def for_tiles(self, points: Floats, at: Any) -> Floats:
        """What `passes` takes: nothing, a scanner's polar errors, or nine numbers a point."""
        if self.isotropic:
            return NOTHING
        if self.polar and self._scans is None and self._factors is None and not self.normals:
            return flat(self.scanners[0]._polar)
        return flat(self.blocks(points, at))

    def blocks(self, points: Floats, at: Any, stand_in: bool = True) -> Floats:
        """The covariance matrices (m, 3, 3)."""
        if self.polar:
            part, normals = np.empty((len(points), 3, 3)), self.normals and self.normals(points)
            for _, scanner, chosen in self.by_scan(at):
                facing = None if normals is None else normals[chosen]
                part[chosen] = scanner._blocks(points[chosen].copy(), facing)
        else:
            part = self._part(at)
            if part.ndim == 2:
                part = np.square(part, dtype=np.float64)[:, :, None] * np.eye(3)
        if stand_in and self.exact is not None:
            part = part + self.exact[at, None, None] * (self._stand_in**2 * np.eye(3))
        if self._factors is not None:
            part = part * self._factors[at, None, None]
        return np.broadcast_to(part, (len(points), 3, 3))

    def times(self, points: Floats, at: Any, vectors: Floats) -> Floats:
        """Each point's covariance times its vectors (m, c, 3)."""
        if self.polar or self._part(at).ndim == 3:
            return np.einsum("nij,ncj->nci", self.blocks(points, at, stand_in=False), vectors)
        factors = 1.0 if self._factors is None else self._factors[at, None]
        return (np.square(self._part(at), dtype=np.float64) * factors)[:, None] * vectors

    def by_scan(self, at: Any) -> Iterator[tuple[int, Scanner, Any]]:
        """Each scanner that has any of these points, with its number and with those."""
        if self._scans is None:
            yield 0, self.scanners[0], slice(None)
            return
        scans = self._scans[at]
        for k in np.flatnonzero(np.bincount(scans)).tolist():
            yield k, self.scanners[k], scans == k

    def part(self, at: Any, dimension: int) -> tuple[Any, Any]:
        """The arguments `sigma` and `cov` for a fit of these points alone."""
        if self._array is None:
            return None if self.polar else self.common, None
        part = self._part(at)
        return (
            (part[:, :dimension], None)
            if part.ndim == 2
            else (None, part[:, :dimension, :dimension])
        )

    def _part(self, at: Any) -> NDArray[Any]:
        if self._array is None:
            return np.full((1, 1), self.common)
        return rows_of(self._array, at) if len(self._array) > 1 else self._array

    def _mean(self, chosen: Any) -> Floats:
        assert self._array is not None
        if self._array.ndim == 3:
            return self._means[chosen]
        part = self._array[chosen]
        if part.shape[1] == 1:
            return part[:, 0]
        return np.sqrt(np.einsum("ij,ij->i", part, part, dtype=np.float64) / 3)

    def _check(self, piece: slice) -> bool:
        """Check a chunk, and say whether it has an exact point."""
        assert self._array is not None
        if self._array.ndim == 3 and screen(blocks := flat(self._array[piece]), self._means[piece]):
            shared = len(self._array) == 1
            require_finite(self._array[0] if shared else self._array, "cov")
            factor_blocks(
                blocks.reshape(-1, 3, 3).copy(),
                lambda b, i, j: entry("cov", (i, j) if shared else (piece.start + b, i, j)),
            )
        return not self._mean(piece).min() > 0


def _blocks(cov: Any, count: int, k: int) -> NDArray[Any]:
    """`cov` in any of its forms as (count, k, k), or as (1, k, k) if all points share it."""
    if isinstance(cov, Covariance):
        cov = cov._stored()
    if not scipy.sparse.issparse(cov):
        cov = real_array(cov, "cov")
        if cov.shape in ((k, k), (1, k, k), (count, k, k)):
            return cov.reshape(-1, k, k)
    if cov.shape != (k * count, k * count):
        raise InputError(
            f"cov must have shape ({k}, {k}) or ({count}, {k}, {k}), but has {cov.shape}"
        )
    i, j, values = entries(finite_matrix(cov, "cov"))
    within = i // k == j // k
    if (across := np.flatnonzero(~within & (values != 0))).size:
        i, j = i[across[0]], j[across[0]]
        raise InputError(
            f"cov[{i}, {j}] correlates points {i // k} and {j // k}, but a shape is fitted to "
            "independent points; gauss_helmert takes correlated ones"
        )
    blocks = np.zeros((count, k, k))
    blocks[i[within] // k, i[within] % k, j[within] % k] = values[within]
    return blocks
