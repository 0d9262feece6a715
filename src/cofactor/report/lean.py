"""The lean of a tower, a mast or a stem, from the centres of its slices."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.display.rounding import with_uncertainty
from cofactor.report.document import Finding, Picture, picture
from cofactor.shapes.batch.result import Batch
from cofactor.shapes.geometry.surface_coordinates import across

_FEWEST_SLICES = 3  # give a line through the centres, and a scatter about it
_PER_THOUSAND = 1000


class Lean(NamedTuple):
    """The centres of m slices, and the straight line through them.

    Attributes
    ----------
    names : those of the two axes across the slices, and of the one along them
    heights : (m,) along that axis
    offsets, std : (m, 2) the centres less the foot of the line, and their standard deviations
    slopes, slope_std : (2,) the line's offsets for a unit of height
    """

    names: tuple[str, ...]
    heights: Floats
    offsets: Floats
    std: Floats
    slopes: Floats
    slope_std: Floats


def slice_axes(along: Floats) -> Floats:
    """Two unit rows (2, 3) that span the slices. If these lie across x, y or z, the other two."""
    return np.eye(3)[along == 0] if np.count_nonzero(along) == 1 else across(along)


def mean_heights(slices: Batch, labels: Floats, heights: Floats) -> Floats:
    """(m,) the mean of the heights (n,) of each slice's inliers, or NaN if it has none.

    A circle's centre belongs to that height, which is not the middle of a partly filled slice.
    """
    rows = np.searchsorted(slices.labels, labels)
    counts = np.bincount(rows, slices.inliers, len(slices.labels))
    sums = np.bincount(rows, heights * slices.inliers, len(slices.labels))
    return sums / np.where(counts, counts, np.nan)


def lean_of(slices: Batch, along: Floats, heights: Floats) -> Lean | None:
    """None for planes, which have no centres, and for too few slices.

    The line is fitted with the centres' weights, and its precision follows from their scatter.
    The `heights` (m,) serve for centres that have only two coordinates.
    """
    position = dataclasses.fields(slices.shape)[0].name
    if position == "point" and hasattr(slices.shape, "normal"):
        return None
    centres = getattr(slices.shape, position)
    std = getattr(slices.shape_std, position)
    if centres.shape[1] == 3:
        axes = slice_axes(along)
        heights, centres, std = centres @ along, centres @ axes.T, np.sqrt(std**2 @ axes.T**2)
    usable = np.isfinite(std).all(axis=1)
    if usable.sum() < _FEWEST_SLICES:
        return None
    heights, centres, std = heights[usable], centres[usable], std[usable]

    # No slice counts as better than the median: a few points can fit well by chance.
    errors = np.hypot(*std.T)
    errors = np.maximum(errors, np.median(errors) or 1.0)
    reduced = centres - centres[0]
    (slopes, foot), cov = np.polyfit(heights - heights.min(), reduced, 1, w=1 / errors, cov=True)
    return Lean(_axis_names(along), heights, reduced - foot, std, slopes, np.sqrt(cov[0, 0]))


def lean_object(lean: Lean) -> dict[str, Any]:
    """For JSON. The tilt is from the axis of the slices, and the azimuth as a cylinder's."""
    return {
        "slopes": lean.slopes,
        "std": lean.slope_std,
        "tilt": np.arctan(np.hypot(*lean.slopes)),
        "azimuth": np.arctan2(lean.slopes[1], lean.slopes[0]) % (2 * np.pi),
    }


def lean_finding(lean: Lean, unit: str | None) -> Finding:
    """The line's slopes with their standard deviations, and how far it runs off in all."""
    parts = []
    for name, slope, std in zip(lean.names, lean.slopes, lean.slope_std, strict=False):
        value, deviation = with_uncertainty(*(_PER_THOUSAND * np.array([slope, std, std])))
        parts.append(f"{value} ± {deviation} in {name}")
    suffix = f" {unit}" if unit else ""
    height = np.ptp(lean.heights)
    slope = np.hypot(*lean.slopes)
    return Finding(
        f"The centres lean by {np.degrees(np.arctan(slope)):.3g} deg, or {slope * height:.3g}"
        f"{suffix} over {height:.4g}{suffix}. Per thousand, that is {' and '.join(parts)}."
    )


def lean_picture(lean: Lean, unit: str | None) -> Picture:
    caption = "The lean: each slice's centre with two standard deviations, and the fitted line."
    line = {"offsets": lean.offsets, "std": lean.std, "slopes": lean.slopes, "names": lean.names}
    return picture(caption, "fits.lean", lean.heights, 1.0, unit=unit, **line)


def _axis_names(along: Floats) -> tuple[str, ...]:
    if np.count_nonzero(along) > 1:
        return "the first axis across", "the second axis across", "distance along the axis"
    (axis,) = np.flatnonzero(along)
    return *"xyz".replace("xyz"[axis], ""), ("-" if along[axis] < 0 else "") + "xyz"[axis]
