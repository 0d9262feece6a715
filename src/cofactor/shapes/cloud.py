"""The points of a fit: their checks, their frame, and passes over them chunk by chunk."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cofactor.arrays import EPS, Floats, real_array, require_finite
from cofactor.errors import InputError
from cofactor.linalg.borrowing import COPY_UP_TO
from cofactor.linalg.jit import inline, kernel
from cofactor.linalg.sampling import scattered
from cofactor.linalg.small import diagonalise, unpack
from cofactor.linalg.threads import Workers, spans
from cofactor.shapes.passes import Passes, isotropic_pass
from cofactor.shapes.point_errors import CHUNK, NOTHING, PointErrors, flat
from cofactor.shapes.pose import Triple, pose_at

_AT_REST = pose_at(np.eye(3))


class Cloud:
    """Points with their errors. Sums over them are the same for any number of threads.

    Attributes
    ----------
    frame : as `pose.placement` takes it. The centroid is weighted by the inverse mean variances.
    unit : the standard deviation of the points along their first principal axis
    spreads : the variances along the three axes, in that unit
    resolution : the spacing of floating-point numbers at the coordinates, in that unit
    """

    def __init__(
        self, points: Any, sigma: Any, cov: Any, least: int, name: str, workers: Workers
    ) -> None:
        array = real_array(points, "points")
        if array.ndim != 2 or array.shape[1] != 3:
            raise InputError(f"points must have shape (n, 3), but has {array.shape}")
        self.count = len(array)
        if self.count < least:
            raise InputError(f"a {name} needs at least {least} points, but there are {self.count}")
        copy = self.count <= COPY_UP_TO
        self._points = np.array(array, np.float64, order="C") if copy else array
        self._pieces = [slice(*span) for span in spans(self.count, CHUNK)]
        self.errors = PointErrors(sigma, cov, self.count, copy, workers)

        self.frame = np.concatenate([_AT_REST[:9], self._points[0]], dtype=np.float64)
        self.spreads = np.empty(3)
        # Moments in a frame that is still skew, or off-centre, lose the thin directions.
        for _ in range(3):
            moments = self._sum(_moments, self.errors.deviations, _AT_REST, workers)
            if not np.isfinite(moments).all():
                require_finite(self._points, "points")
                raise InputError("the coordinates or weights are too large to be squared")
            if _recentre(moments, self.frame, self.spreads):
                break
        self.unit = float(self.spreads[0]) ** 0.5 or 1.0
        self.spreads /= self.unit**2
        self.frame[:9] /= self.unit
        self.resolution = EPS * (max(map(abs, self.frame[9:].tolist())) / self.unit + 2.0)

    def sums(self, passes: Passes, pose: Floats, workers: Workers) -> Floats:
        """The normal equations of a shape at this pose."""
        errors = self.errors
        if not errors.isotropic:
            return self._sum(passes.anisotropic, lambda at: flat(errors.blocks(at)), pose, workers)
        sums = self._sum(passes.isotropic, errors.deviations, pose, workers)
        sums *= (self.unit / errors.common) ** 2
        return sums

    def table(self, passes: Passes, pose: Floats, unknowns: int) -> Floats:
        """For each point: its row of A, its misclosure, its row of B, and Q Bᵀ."""
        table = np.empty((self.count, unknowns + 7))

        def fill(at: slice) -> None:
            blocks = NOTHING if self.errors.isotropic else flat(self.errors.blocks(at))
            passes.linearise(flat(self._points[at]), blocks, self.frame, pose, table[at])
            table[at, -3:] = self.errors.times(at, table[at, -6:-3])

        with Workers() as workers:
            workers.map(fill, self._pieces)
        return table

    def sample(self, size: int) -> tuple[Floats, Floats]:
        """That many points from all over the cloud, or all; flat, and with their `deviations`."""
        if size >= self.count:
            return flat(self._points), self.errors.deviations(slice(None))
        chosen, points = scattered(self.count, size), self._points
        # `take` is several times faster than indexing, but would copy a strided cloud first.
        taken = points.take(chosen, axis=0) if points.flags.c_contiguous else points[chosen]
        return flat(taken), self.errors.deviations(chosen)

    def position(self, p: Floats) -> Floats:
        """A position in the frame, in the caller's coordinates."""
        return self.frame[9:] + self.unit * self.direction(p)

    def direction(self, d: Floats) -> Floats:
        """Directions in the frame (rows), in the caller's coordinates."""
        return d @ self._axes

    @functools.cached_property
    def _axes(self) -> Floats:
        return self.frame[:9].reshape(3, 3) * self.unit

    def _sum(
        self,
        run: Callable[..., Floats],
        errors: Callable[[slice], Floats],
        pose: Floats,
        workers: Workers,
    ) -> Floats:
        first, *others = workers.map(
            lambda at: run(flat(self._points[at]), errors(at), self.frame, pose), self._pieces
        )
        return sum(others, first)


@inline
def _coordinates(x: float, y: float, z: float, sizes: Triple) -> tuple[Any, Triple]:
    return (x, y, z, 1.0), (0.0, 0.0, 0.0)


_moments = isotropic_pass("moments", _coordinates, 3)


@kernel
def _recentre(moments: Floats, frame: Floats, spreads: Floats) -> bool:
    """Move `frame` to the centroid and principal axes. Say whether that was accurate."""
    raw, scatter, old = unpack(moments, 4), np.empty((3, 3)), frame.copy()
    for i in range(3):
        for j in range(3):
            scatter[i, j] = (raw[i, j] - raw[i, 3] / raw[3, 3] * raw[j, 3]) / raw[3, 3]
    axes = diagonalise(scatter)
    for k in range(3):
        spreads[k] = max(scatter[k, k], 0.0)
        for i in range(3):
            frame[3 * i + k] = (
                axes[i, 0] * old[k] + axes[i, 1] * old[3 + k] + axes[i, 2] * old[6 + k]
            )
            frame[9 + k] += raw[i, 3] / raw[3, 3] * old[3 * i + k]
    return spreads[1] * raw[3, 3] > 1e-6 * (raw[0, 0] + raw[1, 1] + raw[2, 2])
