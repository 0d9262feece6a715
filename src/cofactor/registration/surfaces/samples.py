"""What a registration keeps of a scan's surface: an even sample of it, with local planes."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.compiled.threads import Workers, spans
from cofactor.registration.neighbours.planes import fit_planes
from cofactor.registration.neighbours.thinning import Thinned, thinned, thinned_to
from cofactor.registration.neighbours.tree import Tree, build_tree

NEIGHBOURS = 12  # two rings on a surface: enough for a roughness, and few reach across an edge
# Far or grazing surfaces are scanned in lines. The range errors of one line make a strip in the
# plane of the beams, so a strip gets enough neighbours to reach the next line.
_STRIP_UP_TO = 0.15  # of λ₁ / λ₂
_NEIGHBOURS_OF_STRIPS = 40
_SAMPLES_PER_TASK = 8192
_SAMPLES_FOR_A_MEDIAN = 4000

# By default a scan is thinned to half of its points, which evens out the dense parts, within these
# limits. A cell's mean keeps what its points know, so more samples would add little but time.
_FEWEST_SAMPLES, _MOST_SAMPLES = 5_000, 60_000

# Neighbours make a plane if they are neither a line, as along one sweep of a scanner, nor a lump.
_LEAST_WIDTH = 0.02  # of λ₁ / λ₂
_MOST_THICKNESS = 0.3  # of λ₀ / λ₁
# Of the radius of a neighbourhood. It stands in for the noise of points that have none.
_LEAST_ROUGHNESS = 1e-4
# Of the logarithms of the range and of the area for each point. Even sampling gives about 0.
_PANORAMA_FROM = 0.5


class Samples(NamedTuple):
    """The samples of one scan, in the order of their tree, and in the registration's frame.

    Attributes
    ----------
    normals : (n, 3) NaN where the neighbours make no plane
    variances : (n,) of a sample across its plane, up to a factor. It is the square of the local
        roughness, which is large at an edge, plus the scan's median of that, which steadies it.
    radii : (n,) how far the neighbours reach
    noise, radius : the medians of the roughness and of the radii
    is_panorama : whether the points thin out with their distance from the center, as those of one
        station do. The center is then near the station, and on the visible side of a wall.
    """

    tree: Tree
    normals: Floats
    variances: Floats
    radii: Floats
    noise: float
    radius: float
    is_panorama: bool


def sampled(points: Floats, center: Floats, unit: float, spacing: float | None) -> Samples | None:
    """The samples at this spacing; for 0 all points. None if they show no surface."""
    cells = _cells(points, center, unit, spacing)
    if len(cells.counts) < NEIGHBOURS:
        return None
    tree = build_tree(cells.points / unit)
    with Workers() as workers:
        parts = workers.map(
            lambda span: _planes(tree, tree.points[slice(*span)]),
            spans(len(tree.points), _SAMPLES_PER_TASK),
        )
    counts, eigenvalues, normals = map(np.concatenate, zip(*parts, strict=True))
    least, middle, largest = eigenvalues.T
    is_plane = (middle > _LEAST_WIDTH * largest) & (least < _MOST_THICKNESS * middle)
    planes = np.flatnonzero(is_plane)
    if not len(planes):
        return None
    normals[~is_plane] = np.nan

    radii = np.sqrt(2 * (middle + largest) / counts)  # that of a disc with these moments
    variances = least / (counts - 3)
    if len(planes) > _SAMPLES_FOR_A_MEDIAN:
        planes = planes[planes % (len(planes) // _SAMPLES_FOR_A_MEDIAN + 1) == 0]
    radius = float(np.median(radii[planes]))
    noise = max(float(np.sqrt(np.median(variances[planes]))), _LEAST_ROUGHNESS * radius)
    areas = radii[planes] ** 2 / (counts[planes] * cells.counts[tree.order[planes]])
    is_panorama = _grows_with(np.linalg.norm(tree.points[planes], axis=1) + radius, areas)
    return Samples(tree, normals, variances + noise**2, radii, noise, radius, is_panorama)


def _planes(tree: Tree, places: Floats) -> tuple[Indices, Floats, Floats]:
    """The counts, eigenvalues and normals of the neighbourhoods. Strips are widened."""
    counts, _, eigenvalues, normals, _ = fit_planes(tree, places, NEIGHBOURS)
    strips = np.flatnonzero(eigenvalues[:, 1] < _STRIP_UP_TO * eigenvalues[:, 2])
    wider = fit_planes(tree, places[strips], _NEIGHBOURS_OF_STRIPS)
    counts[strips] = wider.counts
    eigenvalues[strips] = wider.eigenvalues
    normals[strips] = wider.normals
    return counts, eigenvalues, normals


def _cells(points: Floats, center: Floats, unit: float, spacing: float | None) -> Thinned:
    if spacing:
        return thinned(points, center, spacing)
    if spacing is None and len(points) > _FEWEST_SAMPLES:
        wanted = min(max(len(points) // 2, _FEWEST_SAMPLES), _MOST_SAMPLES)
        return thinned_to(points, center, wanted, unit)
    return Thinned(points - center, np.ones(len(points), np.int64))


def _grows_with(ranges: Floats, areas: Floats) -> bool:
    """Whether their logarithms are correlated as in a panorama."""
    x, y = np.log(ranges), np.log(areas)
    x, y = x - x.mean(), y - y.mean()
    return bool(x @ y > _PANORAMA_FROM * np.sqrt((x @ x) * (y @ y)))
