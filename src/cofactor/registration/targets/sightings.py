"""The caller's targets and control points, as columns."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, finite_array
from cofactor.errors import InputError
from cofactor.registration.links import WORLD
from cofactor.shapes.batch.result import Batch
from cofactor.transforms.matching import coordinates


class Sightings(NamedTuple):
    """A row for each target in each scan, and for each control point with `WORLD` as its scan.

    Attributes
    ----------
    points, cov : (m, 3) and (m, 3, 3), in the caller's coordinates. Where no precision was given,
        the covariance is the identity. That of a fixed control point is zero.
    rows : the place of each in the caller's list for its scan
    names : None where the caller gave none
    targets : the number of the target that each is of; its own row's until they are matched
    """

    scans: Indices
    points: Floats
    cov: Floats
    rows: Indices
    names: list[Hashable | None]
    targets: Indices

    @property
    def are_named(self) -> bool:
        """Whether the scans' targets have names. Otherwise those of the control are no help."""
        return any(self.names[i] is not None for i in np.flatnonzero(self.scans != WORLD))

    def only(self, kept: Flags) -> Self:
        """These rows, with their targets numbered from 0."""
        return type(self)(
            self.scans[kept],
            self.points[kept],
            self.cov[kept],
            self.rows[kept],
            [name for name, keep in zip(self.names, kept, strict=True) if keep],
            np.unique(self.targets[kept], return_inverse=True)[1],
        )

    def target_names(self) -> list[Hashable]:
        """The name of each target. One that has none is called by its number."""
        names: list[Hashable] = list(range(self.targets.max(initial=-1) + 1))
        given = {name for name in self.names if name is not None}
        if not given.isdisjoint(names):
            names = [f"#{number}" for number in names]
        for target, name in zip(self.targets, self.names, strict=True):
            if name is not None:
                names[target] = name
        return names


class _Listed(NamedTuple):
    points: Floats
    cov: Floats | None  # only spheres bring theirs
    rows: Indices
    names: list[Hashable | None]


def sightings_of(
    targets: Sequence[Any], control: Any, sigma_target: Any, sigma_control: Any
) -> tuple[Sightings, bool]:
    """Check the arguments of `register`. Also return whether all targets are fitted spheres."""
    lists = {scan: _listed(each, f"targets[{scan}]") for scan, each in enumerate(targets)}
    seen = [each for each in lists.values() if len(each.points)]
    if len({each.names[0] is None for each in seen}) > 1:
        raise InputError("the targets must have names in all scans, or in none")
    are_spheres = bool(seen) and all(each.cov is not None for each in seen)
    lists[WORLD] = _listed(control, "control")
    if seen and seen[0].names[0] is not None and None in lists[WORLD].names:
        raise InputError("the targets have names, so the control points need them too")

    in_scan = np.eye(3) if sigma_target is None else _covariance(sigma_target, "sigma_target")
    in_world = np.zeros((3, 3))
    if sigma_control is not None and np.any(finite_array(sigma_control, "sigma_control")):
        in_world = _covariance(sigma_control, "sigma_control")
    covariances = []
    for scan, each in lists.items():
        own = each.cov if are_spheres and sigma_target is None else None
        cov = in_world if scan == WORLD else (in_scan if own is None else own)
        covariances.append(np.broadcast_to(cov, (len(each.points), 3, 3)))

    names = [name for each in lists.values() for name in each.names]
    sightings = Sightings(
        scans=np.repeat(list(lists), [len(each.points) for each in lists.values()]),
        points=np.concatenate([each.points for each in lists.values()]),
        cov=np.concatenate(covariances),
        rows=np.concatenate([each.rows for each in lists.values()]),
        names=names,
        targets=np.arange(len(names)),
    )
    if sightings.are_named:
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        sightings = sightings._replace(targets=np.array([numbers[name] for name in names]))
    return sightings, are_spheres


def _listed(value: Any, name: str) -> _Listed:
    """One scan's targets: by name, as rows, or as spheres, of which some may have failed."""
    if isinstance(value, Batch):
        if type(value.shape).__name__ != "Sphere":
            raise InputError(f"{name} must be a batch of spheres")
        rows = np.flatnonzero(np.isfinite(value.sigma0) & (value.sigma0 > 0))
        cov = value.sigma0[rows, None, None] ** 2 * value.cofactor[rows, :3, :3]
        return _Listed(value.shape.center[rows], cov, rows, [None] * len(rows))
    if value is None or (hasattr(value, "__len__") and not len(value)):
        return _Listed(np.empty((0, 3)), None, np.empty(0, np.int64), [])
    points = coordinates(value, name)
    if points.shape[1] != 3:
        raise InputError(f"the points of {name} must have 3 coordinates")
    names = list(value) if isinstance(value, Mapping) else [None] * len(points)
    return _Listed(points, None, np.arange(len(points)), names)


def _covariance(sigma: Any, name: str) -> Floats:
    values = finite_array(sigma, name)
    if values.shape not in ((), (3,)) or not (values > 0).all():
        raise InputError(f"{name} must be a positive number, or one for each axis, but is {sigma}")
    return np.eye(3) * values**2
