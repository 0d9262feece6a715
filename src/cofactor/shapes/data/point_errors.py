"""The errors of a fit's points, checked, and served to the kernels chunk by chunk."""

import copy
from collections.abc import Callable, Iterator
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Flags, Floats, Indices, entry, flat, index_array, require_finite
from cofactor.compiled.threads import Workers, spans
from cofactor.errors import InputError
from cofactor.shapes.data.scanner import Scanner
from cofactor.shapes.data.sources import CHUNK, Source, rows_of
from cofactor.shapes.kernels.tiles import screen
from cofactor.shapes.kernels.traits import Observed
from cofactor.stochastic.arguments import (
    Parsed,
    Reals,
    Whole,
    parse_errors,
    parse_stream_errors,
    require_at_most_one,
)
from cofactor.stochastic.blocks import factor_blocks

# The kernels cannot weight an exact point, so while they look for the solution it gets this share
# of the least σ. Its weight is then a million times any other. That draws the shape close to it,
# and costs the normal equations no more than six of their sixteen digits.
_STAND_IN_SHARE = 1e-3

NOTHING = flat(np.empty(0))  # what a kernel gets in place of an array that does not apply

# Where some points are among all. It is None in a stream, whose points all have the same errors.
Place: TypeAlias = slice | Indices | Flags | None


class PointErrors:
    """The stochastic model of a cloud: the parsed `sigma` or `cov`, or the errors of scanners.

    It views the caller's array, and converts it only a chunk at a time. To that it adds what a fit
    needs: the factors of a robust estimate, and a small σ that stands in for the zero of an exact
    point. Methods take the place `at` of the points in question. Points in the plane are given a
    third coordinate that is exact.

    Attributes
    ----------
    given : whether the caller gave any errors
    isotropic : whether each point has the same σ in all directions
    common : the σ of all points if they have only one, and otherwise 1
    exact : marks the points with no error at all, or is None if there are none
    polar : whether the `scanners` give the errors of each point, from those of range and angles
    shared : whether the `scanners` have errors that all points of a scan share
    normals : gives the normals of the surface at some points, for the angle of incidence
    """

    isotropic = True
    common = 1.0
    exact: Flags | None = None
    scanners: tuple[Scanner, ...] = ()
    polar = False
    shared = False
    normals: Callable[[Floats, Place], Floats] | None = None

    # Standard deviations (n, 1) or (n, 3), or covariances (n, 3, 3), with 1 in place of n if all
    # points share them. It is None if `common` or the scanners say all.
    _array: Reals | None = None
    _block_deviations: Floats  # for covariances, the root mean variance of each
    _factors: Floats | None = None  # on the variances of each point
    _scans: Indices | None = None  # the scanner of each point, or None if there is only one
    _stand_in = 0.0  # the σ of an exact point

    def __init__(
        self, source: Source, sigma: object, cov: object, scanner: object, scans: ArrayLike | None
    ) -> None:
        require_at_most_one(sigma, cov)
        self.given = not (sigma is None and cov is None and scanner is None)
        count = None if source.array is None else len(source.array)
        if scanner is not None or scans is not None:
            self._take_scanners(scanner, scans, count, source.dimension)
        if sigma is None and cov is None:
            if self.shared and not self.polar:
                raise InputError("errors of a whole scan need those of each point beside them")
        elif self.polar:
            raise InputError("the scanner gives the errors of each point, so give no sigma or cov")
        elif count is None:
            self._take_parsed(parse_stream_errors(sigma, cov, source.dimension))
        else:
            # An empty cloud is parsed as one point, and is refused by the fit for being too small.
            self._take_parsed(parse_errors(sigma, cov, (max(count, 1), source.dimension)))

    def _take_scanners(
        self, scanner: object, scans: ArrayLike | None, count: int | None, dimension: int
    ) -> None:
        """Check one scanner or a list of them, and the `scans` that assign the points to them."""
        listed = scanner if isinstance(scanner, list | tuple) else [scanner]
        self.scanners = tuple(item for item in listed if isinstance(item, Scanner))
        if not listed or len(self.scanners) < len(listed):
            raise InputError("scanner must be a Scanner, or a list of them")
        if dimension != 3:
            raise InputError("a scanner needs points in three dimensions")
        if scans is not None or len(self.scanners) > 1:
            if scans is None or count is None or np.shape(scans) != (count,):
                raise InputError("scans must give the scanner of each point of an array")
            numbers = np.asarray(scans) + 0  # booleans are the numbers 0 and 1 here, not a mask
            self._scans = index_array(numbers, len(self.scanners), "scans")
        is_polar = [bool(item.sigma_vertical) for item in self.scanners]
        if any(is_polar) != all(is_polar):
            raise InputError("all scanners must have errors of range and angles, or none")
        self.polar = all(is_polar)
        self.shared = any(item._shared.any() for item in self.scanners)
        self.isotropic = not self.polar

    def _take_parsed(self, parsed: Parsed) -> None:
        """Keep `sigma` or `cov` in the simplest form that holds it, and find the exact points."""
        if isinstance(parsed, Whole):
            parsed = parsed.point_blocks()
        array = np.atleast_2d(parsed.retained())
        if array.ndim == 2 and array.shape[1] > 1 and (array[:, 1:] == array[:, :1]).all():
            array = array[:, :1]
        if array.size == 1 and array.item() > 0:
            self.common = float(array.item())
            return
        self._array = _with_exact_z(array) if array.shape[-1] == 2 else array
        self.isotropic = self._array.shape[1] == 1
        if self._array.ndim == 3:
            self._block_deviations = np.empty(len(self._array))
        chunks = [slice(start, stop) for start, stop in spans(len(self._array), CHUNK)]
        with Workers() as workers:
            has_exact_points = any(workers.map(self._survey_chunk, chunks))
        if has_exact_points:
            self._mark_exact_points()

    def _survey_chunk(self, chunk: slice) -> bool:
        """Say whether a chunk has an exact point, after checking it if it holds covariances."""
        assert self._array is not None
        if self._array.ndim == 3:
            # One pass finds the root mean variances, and clears nearly all blocks.
            blocks = flat(self._array[chunk])
            if screen(blocks, self._block_deviations[chunk]):
                self._require_covariances(blocks.reshape(-1, 3, 3), chunk.start)
        return not self._mean_deviations(chunk).min() > 0

    def _require_covariances(self, blocks: Floats, start: int) -> None:
        """Check thoroughly the `blocks` of the points from `start` on, and name any fault."""
        assert self._array is not None
        one_for_all = len(self._array) == 1
        require_finite(self._array[0] if one_for_all else self._array, "cov")

        def name_entry(block: int, i: int, j: int) -> str:
            return entry("cov", (i, j) if one_for_all else (start + block, i, j))

        # The copy is writable, which is the type of array that the kernel is compiled for.
        factor_blocks(blocks.copy(), name_entry)

    def _mark_exact_points(self) -> None:
        deviations = self._mean_deviations(slice(None))
        if not deviations.any():
            raise InputError("all points are exact, so there is nothing to adjust")
        self.exact = deviations == 0
        self._stand_in = _STAND_IN_SHARE * deviations[deviations > 0].min()

    @property
    def has_incidence(self) -> bool:
        """Whether they depend on the angles at which the beams meet the surface."""
        return any(scanner.incidence for scanner in self.scanners)

    def rescaled(self, factors: Floats | None) -> Self:
        """The same errors with a factor on the variances of each point, in place of any before."""
        new = copy.copy(self)
        new._factors = factors
        return new

    def facing(self, normals: Callable[[Floats, Place], Floats]) -> Self:
        """The same errors on a surface with these normals, which set the angles of incidence."""
        new = copy.copy(self)
        new.normals = normals
        return new

    def deviations(self, at: Place) -> Floats:
        """The root mean variance of each point, up to a factor; `NOTHING` if all are the same.

        For isotropic errors, that factor is `common`.
        """
        scales = None if self._factors is None else np.sqrt(self._factors[at])
        if self._array is None or len(self._array) == 1:
            return NOTHING if scales is None else flat(scales)
        deviations = self._mean_deviations(at)
        if self.exact is not None:
            deviations = np.maximum(deviations, self._stand_in)
        return flat(deviations if scales is None else deviations * scales)

    def for_tiles(self, points: Floats, at: Place) -> Floats:
        """The errors as the kernels of a pass take them.

        That is `NOTHING` if they are isotropic; the parameters of the one scanner, if the kernel
        can compute the covariances from those alone; and otherwise nine numbers for each point.
        """
        if self.isotropic:
            return NOTHING
        if self.polar and self._scans is None and self._factors is None and not self.normals:
            return flat(self.scanners[0]._polar)
        return flat(self.blocks(points, at))

    def observed(self, points: Floats, at: Place) -> Observed:
        """These points (m, 3) with their errors, as the kernels of batches take them."""
        blocks = None if self.isotropic else flat(self.blocks(points, at))
        return Observed(flat(points), self.deviations(at), blocks, self.common)

    def blocks(self, points: Floats, at: Place, stand_in: bool = True) -> Floats:
        """The covariance matrices (m, 3, 3). Without `stand_in`, that of an exact point is zero."""
        blocks = self._polar_blocks(points, at) if self.polar else self._rows(at)
        if blocks.ndim == 2:
            blocks = np.square(blocks, dtype=np.float64)[:, :, None] * np.eye(3)
        if stand_in and self.exact is not None:
            blocks = blocks + self.exact[at, None, None] * (self._stand_in**2 * np.eye(3))
        if self._factors is not None:
            blocks = blocks * self._factors[at, None, None]
        return np.broadcast_to(blocks, (len(points), 3, 3))

    def times(self, points: Floats, at: Place, vectors: Floats) -> Floats:
        """Each point's covariance times each of its c `vectors` (m, c, 3)."""
        if self.polar or (self._array is not None and self._array.ndim == 3):
            return np.einsum("nij,ncj->nci", self.blocks(points, at, stand_in=False), vectors)
        variances = np.square(self._rows(at), dtype=np.float64)
        if self._factors is not None:
            variances = variances * self._factors[at, None]
        return variances[:, None] * vectors

    def by_scan(self, at: Place) -> Iterator[tuple[int, Scanner, slice | Flags]]:
        """For each scanner that has any of these points: its number, itself, and which it has."""
        if self._scans is None:
            yield 0, self.scanners[0], slice(None)
            return
        scans = self._scans[at]
        for number in np.flatnonzero(np.bincount(scans)).tolist():
            yield number, self.scanners[number], scans == number

    def of_rows(self, at: slice | Indices) -> Self:
        """The errors of these points alone."""
        new = copy.copy(self)
        if self._array is not None and len(self._array) > 1:
            new._array = self._array[at]
            if self._array.ndim == 3:
                new._block_deviations = self._block_deviations[at]
        if self._scans is not None:
            new._scans = self._scans[at]
        if self.exact is not None:
            new.exact = None
            if self.exact[at].any():
                new._mark_exact_points()
        return new

    def _polar_blocks(self, points: Floats, at: Place) -> Floats:
        """The covariances that the errors of range and angles give these points."""
        blocks = np.empty((len(points), 3, 3))
        normals = None if self.normals is None else self.normals(points, at)
        for _, scanner, chosen in self.by_scan(at):
            own_normals = None if normals is None else normals[chosen]
            blocks[chosen] = scanner._blocks(points[chosen].copy(), own_normals)
        return blocks

    def _rows(self, at: Place) -> Reals:
        """The standard deviations or covariances of these points, or one row for all of them."""
        if self._array is None:
            return np.full((1, 1), self.common)
        return rows_of(self._array, at) if len(self._array) > 1 else self._array

    def _mean_deviations(self, at: Place) -> Floats:
        """For some rows of the array, the root of the mean of the three variances."""
        assert self._array is not None
        if self._array.ndim == 3:
            return self._block_deviations[at]
        sigma = self._array[at]
        if sigma.shape[1] == 1:
            return sigma[:, 0]
        return np.sqrt(np.einsum("ij,ij->i", sigma, sigma, dtype=np.float64) / 3)


def _with_exact_z(array: Reals) -> Reals:
    """Pad standard deviations (n, 2) to (n, 3), or covariances (n, 2, 2) to (n, 3, 3)."""
    unpadded = 0, 0
    one_more = 0, 1
    if array.ndim == 2:
        return np.pad(array, [unpadded, one_more])
    return np.pad(array, [unpadded, one_more, one_more])
