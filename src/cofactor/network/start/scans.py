"""Starting coordinates from instruments that observe in their own axes, at any rotation.

A *model* is a rigid set of points in axes of its own; at first, a station with its ranged targets.
One that shares enough points with the network is fitted to those, and places its others. Models
that cannot be fitted are joined to one another until they can. A pose that has angles alone is
oriented or resected by placed targets, and its rays are intersected with those of others.

All is computed in east, north and up, which are right-handed like the instruments.
"""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.network.data.columns import NetworkData, ObservationTable
from cofactor.network.model.poses import bundles, fitted_rotations

# Points fix a rotation if their second extent is this share of their first, and rays a point if
# they cross at about this angle. Less would magnify ordinary errors into a useless start.
_LEAST_SPREAD = 0.01

_RESECTION_FROM = 4  # targets; three leave up to four solutions
_RESECTION_STEPS = 100  # of an iteration that converges linearly, and need only come near
_UP = np.array([0.0, 0.0, 1.0])


class _Model(NamedTuple):
    """Points with their places (m, 3), and whether those have the plumb line as their z axis."""

    points: Indices
    places: Floats
    levelled: bool


class _Rays(NamedTuple):
    """The unit vectors (m, 3) from a station to its targets, in the instrument's axes."""

    station: int
    targets: Indices
    directions: Floats


class Scans:
    """The poses of a network in the flat frame. Both methods change the coordinates in place."""

    def __init__(self, survey: NetworkData, rows: ObservationTable) -> None:
        assert survey.poses is not None
        self._compass = survey.frame.compass
        self._models: list[_Model] = []
        self._rays: list[_Rays] = []
        seen = bundles(survey, rows)
        poses, starts = np.unique(seen.pose, return_index=True)
        for pose, sights in zip(
            poses, np.split(np.arange(len(seen.pose)), starts[1:]), strict=False
        ):
            row, vectors, ranged = seen.row[sights], seen.vector[sights], seen.ranged[sights]
            station, targets = int(rows.station[row[0]]), rows.target[row]
            levelled = bool(survey.poses.levelled[pose])
            if ranged.any():
                # Heights are along the plumb line, which only a levelled instrument knows.
                marks = vectors[ranged] - levelled * np.outer(rows.rise[row[ranged]], _UP)
                places = np.vstack([np.zeros(3), marks])
                self._models.append(_Model(np.append(station, targets[ranged]), places, levelled))
            if not ranged.all():
                directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
                self._rays.append(_Rays(station, targets, directions))

    def place(self, coordinates: Floats) -> None:
        """Place all that the placed points lead to."""
        places = self._places(coordinates)
        while True:
            self._models = _grow(self._models, places)
            if not (self._follow_rays(places) or self._join_models(len(places))):
                break
        self._store(places, coordinates)

    def found_a_frame(self, coordinates: Floats) -> bool:
        """Place the largest model as it lies, if too few points are placed to say otherwise.

        It is shifted onto those that it has, and turned onto them if they are two.
        """
        places = self._places(coordinates)
        is_placed = ~np.isnan(places[:, 0])
        for model in sorted(self._models, key=lambda model: -len(model.points)):
            if is_placed[model.points].sum() == is_placed.sum() < len(model.points):
                found = _fitted(model, places) if is_placed.any() else model.places
                places[model.points] = found
                self._store(places, coordinates)
                return True
        return False

    def _places(self, coordinates: Floats) -> Floats:
        """East, north and up, or NaN for a point that lacks any."""
        return coordinates @ self._compass

    def _store(self, places: Floats, coordinates: Floats) -> None:
        np.copyto(coordinates, places @ self._compass.T, where=np.isnan(coordinates))

    def _join_models(self, count: int) -> bool:
        """Fit to each model in turn all others that it leads to. Say if any were joined."""
        before = len(self._models)
        left = sorted(self._models, key=lambda model: (model.levelled, len(model.points)))
        self._models = []
        while left:
            base = left.pop()
            places = np.full((count, 3), np.nan)
            places[base.points] = base.places
            if not base.levelled:
                left = [model._replace(levelled=False) for model in left]
            left = _grow(left, places)
            points = np.flatnonzero(~np.isnan(places[:, 0]))
            self._models.append(_Model(points, places[points], base.levelled))
        return len(self._models) < before

    def _follow_rays(self, places: Floats) -> bool:
        """Resect stations and intersect targets. Say if any point is new.

        A target is nearest to its rays d from the stations s where Σ (I − d dᵀ) (p − s) = 0.
        """
        was_lacking = np.isnan(places[:, 0]).sum()
        normal = np.zeros((len(places), 3, 3))
        right = np.zeros((len(places), 3))
        for station, targets, directions in self._rays:
            known = ~np.isnan(places[targets, 0])
            if np.isnan(places[station, 0]) and known.sum() >= _RESECTION_FROM:
                places[station] = _resected(places[targets[known]], directions[known])
            sights = places[targets[known]] - places[station]
            if known.all() or not _is_spread(sights):
                continue
            rays = directions[~known] @ _rotation(sights, directions[known], levelled=False)
            across = np.eye(3) - rays[:, :, None] * rays[:, None, :]
            normal[targets[~known]] += across
            right[targets[~known]] += across @ places[station]
        seen = np.flatnonzero(normal.any(axis=(1, 2)) & np.isnan(places[:, 0]))
        crossed = seen[np.linalg.eigvalsh(normal[seen])[:, 0] > _LEAST_SPREAD**2]
        places[crossed] = np.linalg.solve(normal[crossed], right[crossed, :, None])[..., 0]
        return bool(np.isnan(places[:, 0]).sum() < was_lacking)


def _grow(models: list[_Model], places: Floats) -> list[_Model]:
    """Fit each model that the placed points fix, and place its others. Return those not fitted."""
    holding = collections.defaultdict[int, list[int]](list)
    for k, model in enumerate(models):
        for point in model.points.tolist():
            holding[point].append(k)
    left = dict(enumerate(models))
    queue = collections.OrderedDict.fromkeys(left)
    while queue:
        k, _ = queue.popitem(last=False)
        model = left[k]
        is_new = np.isnan(places[model.points, 0])
        if is_new.all() or (is_new.any() and not _is_fixed(model.places[~is_new], model.levelled)):
            continue
        del left[k]
        if is_new.any():
            new = model.points[is_new]
            places[new] = _fitted(model, places)[is_new]
            queue.update((j, None) for point in new.tolist() for j in holding[point] if j in left)
    return list(left.values())


def _is_fixed(common: Floats, levelled: bool) -> bool:
    """Whether these points of a model fix its rotation."""
    offsets = common - common.mean(axis=0)
    if levelled:
        return bool(np.abs(offsets[:, :2]).max() > _LEAST_SPREAD * np.abs(offsets).max())
    return _is_spread(offsets)


def _is_spread(vectors: Floats) -> bool:
    """Whether the vectors (m, 3) do not lie along one line."""
    if len(vectors) < 2 or np.isnan(vectors).any():
        return False
    extents = np.linalg.svd(vectors, compute_uv=False)
    return bool(extents[1] > _LEAST_SPREAD * extents[0])


def _fitted(model: _Model, places: Floats) -> Floats:
    """The model's points among the `places`. The shift is a median, which one blunder leaves be."""
    common = ~np.isnan(places[model.points, 0])
    own, placed = model.places[common], places[model.points[common]]
    rotation = np.eye(3)
    if len(own) > 1:
        # Lines between neighbours in the list, and across it. A wrong point spoils only its own.
        steps = {1, len(own) // 3, len(own) // 2} - {0}
        lines = [np.vstack([p - np.roll(p, k, axis=0) for k in steps]) for p in (own, placed)]
        rotation = _rotation(lines[0], lines[1], model.levelled)
    return model.places @ rotation.T + np.median(placed - own @ rotation.T, axis=0)


def _rotation(source: Floats, image: Floats, levelled: bool) -> Floats:
    """That which turns the directions of `source` into those of `image`; long ones count more."""
    weights = np.sqrt(np.square(source).sum(axis=1) * np.square(image).sum(axis=1))
    pose = np.zeros(len(source), np.int64)
    return fitted_rotations(source, image, weights, pose, np.array([levelled]))[0]


def _resected(targets: Floats, directions: Floats) -> Floats:
    """The place from which the targets are seen along these directions, after any rotation.

    The orthogonal iteration of Lu, Hager and Mjolsness (2000) alternates between the points of the
    rays that are nearest to the targets, and the motion that fits the targets to those. It is run
    from each of the 24 rotations of a cube.
    """
    centre = targets.mean(axis=0)
    offsets = targets - centre
    across = np.eye(3) - directions[:, :, None] * directions[:, None, :]
    to_shift = -np.linalg.pinv(across.sum(axis=0))
    R = _cube_rotations()
    for _ in range(_RESECTION_STEPS):
        turned = offsets @ R.transpose(0, 2, 1)
        shift = np.einsum("mij,smj->si", across, turned) @ to_shift
        seen = turned + shift[:, None]
        nearest = np.abs((seen * directions).sum(axis=2, keepdims=True)) * directions
        U, _, Vt = np.linalg.svd(nearest.transpose(0, 2, 1) @ offsets)
        U[:, :, 2] *= np.linalg.det(U @ Vt)[:, None]
        last, R = R, U @ Vt
    best = np.argmin(np.square(seen - nearest).sum(axis=(1, 2)))
    return centre - shift[best] @ last[best]


def _cube_rotations() -> Floats:
    orders = itertools.permutations(np.eye(3))
    signs = list(itertools.product((1, -1), repeat=3))
    matrices = np.array([np.array(order) * sign for order in orders for sign in signs])
    return matrices[np.linalg.det(matrices) > 0]
