"""All shapes of one kind in a scene that nobody has segmented.

The shape that stands out most is found, cut down to its largest connected patch, and fitted. Its
points are then taken out, and the search goes on among the rest: first in the whole scene, and then
in parts of it, where small shapes have enough points in a sample.
"""

import functools
import itertools
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from cofactor.arrays import Floats, Indices
from cofactor.compiled.threads import Workers
from cofactor.engine.robust.weights import Robust, as_robust
from cofactor.errors import InputError, NotConvergedError, NotDeterminedError
from cofactor.shapes.batch.result import Batch, Rows
from cofactor.shapes.catalogue import model_of
from cofactor.shapes.data.cloud import require_finite_points
from cofactor.shapes.data.sources import Progress, as_source, spatial
from cofactor.shapes.fitting import (
    FitOptions,
    constraints_of,
    errors_of,
    require_known,
    warn_of_lone_prior,
)
from cofactor.shapes.kernels.cells import (
    Charted,
    counts_between,
    grid_over,
    in_cells,
    largest_patch,
)
from cofactor.shapes.kernels.traits import Traits, is_surface, minimal_sample
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.results.cloud_fit import CloudFit, has_radius_bias
from cofactor.shapes.robust.choice import THIN_UP_TO, Candidate
from cofactor.shapes.robust.consensus import SCALE_SAMPLE, Consensus
from cofactor.shapes.robust.fitting import (
    Clutter,
    consensus_of,
    distinct_sample,
    m_estimate,
    search,
)
from cofactor.shapes.robust.sampling import evenly
from cofactor.shapes.robust.score import evidence_by_chance

_LEAST_POINTS = 20  # by default. Fewer are found by chance in any real scene.
_FLAT_ONE_IN, _CURVED_ONE_IN = 200, 1000  # points, for the default of `min_points`

_SEARCH_SAMPLE = 2000  # points
_IN_A_SAMPLE = 20  # points that the smallest shape is to have in the sample of its part
_LEAST_TRIALS = 100
_PATIENCE = 6  # candidates in a row that come to nothing, before a part is given up
_COARSE_FROM = 0.02  # a band in the frame's unit, which is far more than a scanner's noise

_COVERED_FROM = 0.25  # A scanner sees nearly half of a pipe or a ball, unless something hides it.
_SPREAD_FROM = 0.2  # the points' median distance from their middle, in radii; a quarter has 0.4
_SMOOTH_UP_TO = 0.01  # the RMS deviation, in the radius
_ROUGH_UP_TO = 3.0  # the same, over the median step between neighbours; for noise alone it is 1
# Below this coverage, the edge of a plinth passes for a cylinder. So the shape must then fit to
# within so many of those steps.
_WELL_COVERED_FROM = 1 / 3
_NOISE_UP_TO = 2.0
_EXACT_UP_TO = 0.002  # or to this share of its radius, as the wall of a tank does
_STRICT_FROM = 0.02  # in the radius again; a surface nearer to its shape may be more out of round

# A plane is a wall for a shape if it is wider than the shape and its RMS deviation is below this
# share of the radius. One through a rack of pipes that touch has 0.2.
_WALL_UP_TO = 0.1
# The share by which a patch's own curvature may differ from one that was given. Dents and a
# scanner's errors at the rim of a small sphere make up to a tenth.
_OTHER_RADIUS_FROM = 0.2
_SIGNIFICANT = 3.0  # standard deviations of that curvature, which are allowed as well

_BAND = 3.3  # times the scale, as for the consensus
_FLANK = 4.0  # times the band
_SHADOW = 2.0  # times the band. Points this near to a shape are its own tails, and start no other.
_POINTS_A_CELL = 8  # in the mean, so that few cells within a patch are empty by chance
_MOST_CELLS = 32  # along an open coordinate; a narrower gap does not part two patches
_VOXELS = 256  # along the scene's diagonal, for the measure of support


class _Found(NamedTuple):
    """A shape, and the rows of the points that its fit was given."""

    fit: CloudFit[Any]
    rows: Indices

    @property
    def inliers(self) -> Indices:
        return self.rows[self.fit.inliers]


def find_shapes(
    shape: str,
    points: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    min_points: int | None = None,
    **options: Unpack[FitOptions],
) -> Batch:
    """Find all planes, cylinders, spheres or circles of a scene, each as one connected patch.

    Each has a robust fit, and a row of the `Batch`. The best supported come first: those with most
    points, and most area. `point_labels` has each point's row, or −1. A scene with no such shape
    gives no rows. The other shapes of `fit_batch` work too, but less surely.

    Parameters
    ----------
    min_points : the fewest that a shape must have. The default is one in 200 of the scene's for a
        plane or a line, one in 1,000 for other shapes, and at least 20. Fewer take longer.
    sigma, cov, options : as for `fit_cylinder`. `hold` and `bounds` say what to look for.

    Examples
    --------
    >>> import cofactor as cf
    >>> rng = np.random.default_rng(0)
    >>> angle, radius = rng.uniform(0, 7, 300), np.repeat([0.4, 0.2], [200, 100])
    >>> rings = np.c_[radius * np.cos(angle) + 5 * radius, radius * np.sin(angle)]
    >>> scene = np.r_[rings + rng.normal(0, 0.002, (300, 2)), rng.uniform(-1, 3, (100, 2))]
    >>> cf.find_shapes("circle", scene).shape.radius.round(2)
    array([0.4, 0.2])
    """
    require_known(options)
    progress = options.pop("progress", None)
    source = as_source(points).gathered()
    if source.array is None:
        raise InputError("a search needs the points as an array, which may be memory-mapped")
    model = model_of(shape, source.dimension)
    errors = errors_of(source, sigma, cov, options)
    robust = as_robust(options.get("robust")) or Robust()
    clutter = Clutter(model, source, errors, constraints_of(model, options), robust)
    warn_of_lone_prior(errors, clutter.constraints)
    count = len(source.array)
    if min_points is None:
        min_points = _default_min_points(model, count)
    elif not (isinstance(min_points, numbers.Integral) and min_points >= 1):
        raise InputError(f"min_points must be a positive integer, but is {min_points!r}")
    with Workers():
        require_finite_points(source)
        found = _Scene(clutter, options, min_points).shapes(progress) if count else []
    return _as_batch(clutter, _by_support(clutter, found), count)


class _Scene:
    """The points that are still unclaimed, while shapes are taken out of them."""

    def __init__(self, clutter: Clutter, options: FitOptions, min_points: int) -> None:
        assert clutter.source.array is not None
        self._clutter = clutter
        self._options = options
        self._min_points = min_points
        self._points = spatial(clutter.source.array)
        self._unclaimed = np.ones(len(self._points), bool)
        self._searched = self._unclaimed.copy()  # less those that are to start no shape
        self._is_whole = True  # until the first candidate is taken
        size = max(SCALE_SAMPLE, _IN_A_SAMPLE * len(self._points) // min_points)
        self._sample = distinct_sample(clutter, np.arange(len(self._points)), size)

    def shapes(self, progress: Progress | None) -> list[_Found]:
        """Search all parts for thin shapes, and then for thick ones, which would swallow those."""
        found: list[_Found] = []
        for widest_band in (np.inf,) if self._clutter.model.flat else (THIN_UP_TO, np.inf):
            for part in self._parts():
                found += self._shapes_in(part, widest_band)
                if progress:
                    progress(int(np.count_nonzero(~self._searched)), len(self._points))
        return found

    def _parts(self) -> Iterator[Indices]:
        """The whole sample; and then runs of what is left of it, which overlap by half."""
        yield self._sample
        left = self._sample[self._searched[self._sample]]
        if len(left) > _SEARCH_SAMPLE:
            runs = -(-2 * len(left) // _SEARCH_SAMPLE) - 1
            for first in np.linspace(0, len(left) - _SEARCH_SAMPLE, runs).astype(int):
                yield left[first : first + _SEARCH_SAMPLE]

    def _shapes_in(self, part: Indices, widest_band: float) -> Iterator[_Found]:
        """Those that RANSAC finds among these rows. They may reach beyond them.

        A coarse shell that comes to nothing may have cut through thin shapes. So while those are
        sought, its points are left out of this part alone.
        """
        clutter = self._clutter
        failures = 0
        while failures < _PATIENCE:
            rows = part = part[self._searched[part]]
            if len(rows) <= minimal_sample(clutter.model.traits):
                return
            frame, candidate = search(clutter, rows, _SEARCH_SAMPLE, _LEAST_TRIALS, widest_band)
            if not self._is_worth_taking(candidate, min(len(rows), _SEARCH_SAMPLE)):
                return
            self._is_whole = False
            before = self._searched.copy()
            found = self._take(
                frame, consensus_of(clutter, evenly(rows, SCALE_SAMPLE), frame, candidate)
            )
            failures = 0 if found else failures + 1
            if found:
                yield found
                continue
            if self._searched[rows].all():  # The consensus has strayed from its candidate.
                d = clutter.at(frame, candidate.pose).charted(self._points[rows]).d
                self._searched[rows[np.abs(d) <= candidate.band.width]] = False
            if widest_band < np.inf and candidate.band.width > _COARSE_FROM:
                part, self._searched = part[self._searched[part]], before

    def _is_worth_taking(self, candidate: Candidate, searched: int) -> bool:
        """Any that stands out from a whole scene; but among leftovers, only a significant one."""
        by_chance = evidence_by_chance(self._clutter.model.traits, searched)
        return candidate.score > 0 and (self._is_whole or candidate.band.evidence > by_chance)

    def _take(self, frame: Floats, consensus: Consensus) -> _Found | None:
        """Fit the largest patch of a consensus. Even if that fails, it is not found again."""
        clutter = self._clutter
        conditions = clutter.at(frame, consensus.pose)
        band = _BAND * consensus.scale
        t = np.concatenate(clutter.source.map(conditions.standardised_residuals))
        rows = np.flatnonzero(t <= _FLANK * band)
        rows = rows[self._unclaimed[rows]]
        near = conditions.charted(self._points.take(rows, axis=0))._replace(d=t[rows])
        in_patch = _connected(clutter.model.traits, near, band)
        rows, t = rows[in_patch], near.d[in_patch]
        self._searched[rows[t <= _SHADOW * band]] = False
        if np.count_nonzero(t <= band) < self._min_points:
            return None

        source = as_source(self._points.take(rows, axis=0)[:, : clutter.model.dimension])
        constraints = constraints_of(clutter.model, self._options)
        patch = clutter._replace(
            source=source, errors=clutter.errors.of_rows(rows), constraints=constraints
        )
        everywhere = consensus.support._replace(cells=np.ones_like(consensus.support.cells))
        consensus = consensus._replace(support=everywhere)
        try:
            found = _Found(CloudFit(m_estimate(patch, frame, consensus)), rows)
        except (NotDeterminedError, NotConvergedError):
            return None
        if len(found.inliers) < self._min_points or _is_phantom(patch, found.fit):
            return None
        if walls := self._walls_under(found):
            self._searched[np.concatenate(walls)] = False
            return None
        if _has_other_radius(patch, frame, consensus, found.fit):
            return None
        self._unclaimed[found.inliers] = False
        return found

    def _walls_under(self, found: _Found) -> list[Indices]:
        """The points of the walls that a shape touches, if they have most of its own points.

        A free search takes a whole wall for a huge shape, and drops it. One that is told the radius
        finds the strips and the corners of walls instead.
        """
        radius = getattr(found.fit.shape, "radius", None)
        known = self._clutter.constraints
        if radius is None or not (known or known.has_bounds):
            return []
        is_own = np.zeros(len(self._points), bool)
        is_own[found.inliers] = True
        walls = [
            flat.inliers
            for flat, width in self._flats
            if width > 2 * radius and flat.fit.rms_deviation <= _WALL_UP_TO * radius
        ]
        shared = [np.count_nonzero(is_own[wall]) for wall in walls]
        if 2 * sum(shared) <= len(found.inliers):
            return []
        return list(itertools.compress(walls, shared))

    @functools.cached_property
    def _flats(self) -> list[tuple[_Found, float]]:
        """The scene's planes, or its lines if curves are sought, each with its least extent."""
        clutter = self._clutter
        name = "plane" if is_surface(clutter.model.traits) else "line"
        model = model_of(name, clutter.model.dimension)
        free = clutter._replace(model=model, constraints=constraints_of(model, {}))
        scene = _Scene(free, {}, _default_min_points(model, len(self._points)))
        return [
            (flat, min(high - low for low, high in flat.fit.extent.values()))
            for flat in scene.shapes(None)
        ]


def _default_min_points(model: ShapeModel[Any], count: int) -> int:
    return max(_LEAST_POINTS, count // (_FLAT_ONE_IN if model.flat else _CURVED_ONE_IN))


def _is_phantom(patch: Clutter, fit: CloudFit[Any]) -> bool:
    """Whether a closed shape is a bent wall, a small object and some strays, or a thick shell.

    Such a shell cuts through other surfaces. A truly rough one is rough between neighbours too.
    """
    radius = getattr(fit.shape, "radius", None)
    if radius is None:
        return False
    rows = distinct_sample(patch, np.flatnonzero(fit.inliers), SCALE_SAMPLE)
    points, d = patch.points_at(rows), fit.distances[rows]
    spread = np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    is_known = patch.constraints.knows("radius")
    if (fit.coverage < _COVERED_FROM or spread < _SPREAD_FROM * radius) and not is_known:
        return True
    is_glimpse = fit.coverage < _WELL_COVERED_FROM and not is_known
    if fit.rms_deviation <= (_EXACT_UP_TO if is_glimpse else _SMOOTH_UP_TO) * radius:
        return False
    _, nearest = KDTree(points).query(points, [2])
    roughness = np.median(np.abs(d - d[nearest[:, 0]]))
    if is_glimpse:
        return bool(fit.rms_deviation > _NOISE_UP_TO * roughness)
    leniency = max(_STRICT_FROM * radius / fit.rms_deviation, 1.0)
    return bool(fit.rms_deviation > leniency * _ROUGH_UP_TO * roughness)


def _has_other_radius(
    patch: Clutter, frame: Floats, consensus: Consensus, fit: CloudFit[Any]
) -> bool:
    """Whether the points, fitted freely, fail to bear out a radius that was given.

    A strip of a wide pipe, or of a wall, lies within the band of a narrow one.
    """
    known = patch.constraints
    if not (known.knows("radius") or "radius" in known.on_bounds):
        return False
    unconstrained = patch._replace(constraints=constraints_of(patch.model, {}))
    try:
        free: CloudFit[Any] = CloudFit(m_estimate(unconstrained, frame, consensus))
    except (NotDeterminedError, NotConvergedError):  # The patch is flat, or a sliver.
        return True
    # Curvatures are compared, in that of the given radius. A flat patch has 0, and a finite σ.
    curvature = fit.shape.radius / free.shape.radius
    doubt = _SIGNIFICANT * curvature * free.shape_std.radius / free.shape.radius
    return bool(doubt > min(curvature, 1) or abs(curvature - 1) > _OTHER_RADIUS_FROM + doubt)


def _connected(traits: Traits, near: Charted, band: float) -> Indices:
    """Those of the points that lie over the largest patch of the band.

    A cell counts if it has more in the band than a surface that merely crosses it would. Only a gap
    in an open coordinate parts two patches: the two sides of a pipe are one pipe.
    """
    chosen = np.arange(len(near.d))
    open_coordinates = 1 + is_surface(traits) - traits.closed
    for _ in range(2 * bool(open_coordinates)):  # The second grid spans the patch, and is finer.
        cells = np.count_nonzero(near.d <= band) / _POINTS_A_CELL
        along = int(np.clip(cells ** (1 / open_coordinates), 1, _MOST_CELLS))
        grid = grid_over(
            traits, near, band, 1 if traits.closed else along, along if is_surface(traits) else 1
        )
        counts = counts_between(grid, near, 0.0, band)
        counts -= 2 * counts_between(grid, near, band, _FLANK * band) / (_FLANK**traits.rows - 1)
        inside = in_cells(grid, largest_patch(grid, counts, False), near)
        chosen, near = chosen[inside], Charted._make(values[inside] for values in near)
    return chosen


def _by_support(clutter: Clutter, found: list[_Found]) -> list[_Found]:
    """The shapes by their inliers times the voxels that those are in, the most first."""
    if not found:
        return found
    inliers = [clutter.points_at(each.inliers) for each in found]
    low = np.min([points.T.min(axis=1) for points in inliers], axis=0)
    high = np.max([points.T.max(axis=1) for points in inliers], axis=0)
    voxel = np.linalg.norm(high - low) / _VOXELS
    keys = [
        ((points - low) / voxel).astype(np.int64) @ (_VOXELS + 1) ** np.arange(3)
        for points in inliers
    ]
    support = [len(each) * (1 + np.count_nonzero(np.diff(np.sort(each)))) for each in keys]
    return [found[k] for k in np.argsort(np.negative(support), kind="stable")]


def _as_batch(clutter: Clutter, found: list[_Found], count: int) -> Batch:
    rows = Rows(clutter.model, np.arange(len(found)), count)
    point_labels = np.full(count, -1)
    for row, each in enumerate(found):
        rows.note_fit(row, each.fit)
        rows.pending.append(functools.partial(rows.note_inspection, row, each.fit))
        point_labels[each.inliers] = row
    rows.inliers = point_labels >= 0
    counts = np.array([len(each.inliers) for each in found], np.int64)
    has_bias = has_radius_bias(clutter.model, clutter.errors, clutter.constraints)
    return rows.as_batch(
        counts, clutter.constraints.held, clutter.errors.given, has_bias, point_labels
    )
