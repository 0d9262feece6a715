"""The result of a registration."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from cofactor.arrays import Flags, Floats, Indices, finite_array, index_array
from cofactor.display.tabular import Columns, Tables, Tabular, by_axis
from cofactor.errors import InputError
from cofactor.registration.neighbours.planes import checked_points
from cofactor.registration.open_directions import OpenDirection
from cofactor.registration.poses import STEP, point_jacobians, turned
from cofactor.registration.surfaces.misfits import Misfits


class Pairs(NamedTuple):
    """Columns with a row for each two scans whose surfaces were matched.

    Attributes
    ----------
    scans : (p, 2)
    matches : the number of matched samples that got a weight
    misfit : the weighted root mean square of their distances across the surface
    misfit_ratio : their scatter over what the surfaces' own roughness explains; about 1 if they fit
    rank : how many of the six relative motions they determine
    statistic, p_value : of the χ²-test that the pair agrees with all other links, under the
        empirical covariance; NaN if it lies in no loop
    rejected : whether that test fails, or the `misfit_ratio` is too large
    """

    scans: Indices
    matches: Indices
    misfit: Floats
    misfit_ratio: Floats
    rank: Indices
    statistic: Floats
    p_value: Floats
    rejected: Flags


class TargetMisfits(NamedTuple):
    """Columns with a row for each target in each scan, and for each control point with a sigma.

    Attributes
    ----------
    scan : −1 for the control
    row : its place among the targets that were given for that scan
    name : that of the target; a number for one that was matched without a name
    misfit : (m, 3) where this sighting puts the target in the world, less its adjusted position
    statistic, p_value, rejected : of the test that it agrees with the rest; NaN if unchecked
    """

    scan: Indices
    row: Indices
    name: list[Hashable]
    misfit: Floats
    statistic: Floats
    p_value: Floats
    rejected: Flags


class ShapeMisfits(NamedTuple):
    """Columns with a row for each shape in each scan that sees it.

    Attributes
    ----------
    misfit : the root mean square distance of those points from the adjusted shape
    statistic, p_value : of the χ²-test that they agree with all else, under the empirical
        covariance; NaN if nothing checks them
    rejected : whether that test fails, or the misfit is over twice their own scatter
    """

    name: list[Hashable]
    scan: Indices
    misfit: Floats
    statistic: Floats
    p_value: Floats
    rejected: Flags


@dataclass(frozen=True, eq=False)
class Registration(Tabular):
    """The poses of some scans, with their joint covariance and the tests of their links.

    A pose has six parameters, all in the axes of the world: the shift s of the scan's center along
    x, y and z, and the turn ω about those axes through that center, in radians. Errors of them move
    a point X of the scan by s + ω × (X − center).

    Attributes
    ----------
    poses : (k, 4, 4) from each scan to the world; NaN for one that is `unlinked`
    centers : (k, 3) the middle of each scan's points, in the world
    cov : (6 k, 6 k) the formal covariance of all parameters, scan by scan, scaled by `sigma0`².
        An open direction has the size of a scan as its standard deviation.
    cov_empirical : the same with the scatter between patches of each overlap, where that is larger.
        Real errors are correlated over a surface, so this is the one to trust.
    omega, dof : the weighted sum of squares, and the degrees of freedom
    pairs, target_misfits, shape_misfits : the misfit and the test of each link
    targets : the adjusted position of each target in the world, by its name
    shapes, shapes_std, shapes_std_empirical : the shapes that were given, as in a `JointFit`
    sigma_target : the standard deviation of a target's coordinates, if it had to be estimated
    open_directions : the motions that the links do not determine. They stay near their start.
    unlinked : the scans that no chain of links joins to the datum
    doubts : a sentence for each of those findings, and for each rejected link, the worst first
    names : what those call the scans
    held : the scans whose poses were held; none for a datum by control, or a free one
    rounds : how often the surfaces were matched
    """

    poses: Floats
    centers: Floats
    cov: Floats
    cov_empirical: Floats
    omega: float
    dof: int
    pairs: Pairs
    target_misfits: TargetMisfits
    targets: dict[Hashable, Floats]
    shape_misfits: ShapeMisfits
    shapes: dict[Hashable, Any]
    shapes_std: dict[Hashable, Any]
    shapes_std_empirical: dict[Hashable, Any]
    sigma_target: float | None
    open_directions: list[OpenDirection]
    unlinked: list[int]
    doubts: list[str]
    names: list[str]
    held: list[int]
    rounds: int
    _is_open: Flags
    _misfits: Misfits

    @property
    def sigma0(self) -> float:
        """The standard deviation of unit weight. Surfaces are weighted so that it is 1 for them."""
        return float(np.sqrt(self.omega / self.dof)) if self.dof else np.nan

    @property
    def std(self) -> Floats:
        """(k, 6) the formal standard deviations; infinite where an open direction has a share."""
        return self._std(self.cov)

    @property
    def std_empirical(self) -> Floats:
        """(k, 6) the same from `cov_empirical`."""
        return self._std(self.cov_empirical)

    def to_world(self, scan: int, points: ArrayLike) -> Floats:
        """Points (n, 3) of a scan, in the world."""
        pose = self.poses[self._index(scan)]
        return checked_points(points, "points") @ pose[:3, :3].T + pose[:3, 3]

    def point_cov(self, scan: int, points: ArrayLike, *, empirical: bool = True) -> Floats:
        """(n, 3, 3) the covariance in the world that a scan's pose gives to points (n, 3) of it."""
        scan = self._index(scan)
        own = slice(STEP * scan, STEP * (scan + 1))
        J = point_jacobians(self.to_world(scan, points) - self.centers[scan])
        return J @ (self.cov_empirical if empirical else self.cov)[own, own] @ J.swapaxes(1, 2)

    def misfits(self, scan: int, points: ArrayLike) -> Floats:
        """(n,) the distance of points of a scan from the nearest surface of its partners.

        It is NaN where they saw nothing.
        """
        return self._misfits.of(self._index(scan), checked_points(points, "points"))

    def difference(self, poses: ArrayLike) -> Floats:
        """(k, 6) the parameters that take these `poses` to others, such as the true ones."""
        others = finite_array(poses, "poses")
        if others.shape != self.poses.shape:
            raise InputError(f"poses must have shape {self.poses.shape}, but has {others.shape}")
        turns = others[:, :3, :3] @ self.poses[:, :3, :3].swapaxes(1, 2)
        shifts = (
            turned(turns, self.centers - self.poses[:, :3, 3]) + others[:, :3, 3] - self.centers
        )
        linked = np.isfinite(shifts[:, 0])
        vectors = np.full(shifts.shape, np.nan)
        vectors[linked] = Rotation.from_matrix(turns[linked]).as_rotvec()
        return np.hstack([shifts, vectors])

    def __repr__(self) -> str:
        links = f"{len(self.pairs.scans)} overlaps and {len(self.targets)} targets"
        return (
            f"<Registration of {len(self.poses)} scans by {links}, with {len(self.doubts)} doubts>"
        )

    def _index(self, scan: int) -> int:
        return int(index_array(scan, len(self.poses), "scan").item())

    def _std(self, cov: Floats) -> Floats:
        std = np.sqrt(np.maximum(cov.diagonal(), 0.0)).reshape(-1, STEP)
        return np.where(self._is_open, np.inf, std)

    def _figures(self) -> dict[str, object]:
        return {
            "scans": len(self.poses),
            "overlaps": len(self.pairs.scans),
            "targets": len(self.targets),
        }

    def _tables(self) -> Tables:
        return {
            "scans": self._scan_columns,
            "pairs": self._pair_columns,
            "targets": self._target_columns,
            "shapes": self.shape_misfits._asdict,
        }

    def _scan_columns(self) -> Columns:
        std = self.std_empirical
        return {
            "scan": self.names,
            **by_axis("", self.centers),
            **by_axis("std_", std[:, :3]),
            **by_axis("std_turn_", std[:, 3:]),
        }

    def _pair_columns(self) -> Columns:
        columns = self.pairs._asdict()
        first, second = columns.pop("scans").T
        return {"first": first, "second": second, **columns}

    def _target_columns(self) -> Columns:
        columns = self.target_misfits._asdict()
        misfit = by_axis("misfit_", columns.pop("misfit"))
        return {"name": columns.pop("name"), **columns, **misfit}
