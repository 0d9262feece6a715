"""One fault that would explain several gross misclosures, so that sound observations stay in."""

from collections.abc import Callable, Iterator

import numpy as np

from cofactor.arrays import Flags, Floats, listing
from cofactor.errors import InputError
from cofactor.network.data.columns import NetworkData
from cofactor.network.screening.selection import Selection

# Each suspect costs a whole adjustment, so only the fixed points that are most involved are tried.
_SUSPECTS = 10

# Independent blunders are rare. If this share of the observations is gross, something systematic is
# likelier; but in a small network a few real blunders reach it, so there is a least count as well.
_TOO_MANY_SHARE = 0.3
_TOO_MANY_FROM = 6

_EXAMPLES = 4  # observations that the message names

# Adjusts a changed network. It gives the coordinates if no misclosure is gross, and otherwise None.
Attempt = Callable[[NetworkData], Floats | None]


def refuse_common_cause(selection: Selection, gross: Flags, attempt: Attempt) -> None:
    """Raise an `InputError` if the `gross` ones of the selected rows seem to have one cause.

    The causes tried are, in this order: swapped axes, a wrong fixed point, and sheer number.
    """
    survey = selection.survey
    count = int(gross.sum())
    if count < 2:
        return
    if count > 2 and _agrees_if_mirrored(survey, attempt):
        causes = ["the points are a mirror image: x and y, or E and N, seem to be swapped"]
    else:
        causes = list(_wrong_points(selection, gross, attempt))
    if not causes and count >= max(_TOO_MANY_SHARE * len(gross), _TOO_MANY_FROM):
        causes = ["that is too many for blunders; check the units, the axes and the fixed points"]
    if causes:
        blamed = selection.rows.index[gross]
        names = listing(map(survey.observation, blamed[:_EXAMPLES]))
        head = f"{count} of {len(gross)} observations miss grossly, such as {names}"
        raise InputError(
            survey.prefixed(f"{head}.\nBut {', or '.join(causes)}."), observations=blamed
        )


def _agrees_if_mirrored(survey: NetworkData, attempt: Attempt) -> bool:
    """Whether all agree once x and y are swapped. It takes two fixed points to show a mirror."""
    points = survey.points
    if points.fixed[:, 0].sum() < 2:
        return False
    if survey.site is None:
        swapped = points.coordinates[:, [1, 0, 2]]
    else:
        plane = survey.site.plane
        swapped = plane.geodetic(plane.coordinates(points.coordinates)[:, [1, 0, 2]])
    return attempt(survey._replace(points=points._replace(coordinates=swapped))) is not None


def _wrong_points(selection: Selection, gross: Flags, attempt: Attempt) -> Iterator[str]:
    """A clause for each fixed position or height whose release makes all observations agree.

    That is the simpler explanation only if it frees fewer coordinates than there are gross
    misclosures. Another fixed point has to remain, to hold the datum.
    """
    survey = selection.survey
    points = survey.points
    ends = np.column_stack(selection.rows.ends)[gross]
    involvement = np.bincount(ends[ends >= 0], minlength=len(points.names))
    fixed_and_observed = points.fixed & selection.rows.observed(len(points.names))
    for what, axes in ("position", [0, 1]), ("height", [2]):
        held = np.flatnonzero(fixed_and_observed[:, axes].all(axis=1))
        if gross.sum() <= len(axes) or len(held) < 2:
            continue
        for point in held[np.argsort(-involvement[held], kind="stable")][:_SUSPECTS]:
            adjusted = attempt(_released(survey, point, axes))
            if adjusted is not None:
                both = np.array([adjusted[point], adjusted[point]])
                both[1, axes] = points.coordinates[point, axes]
                off = np.linalg.norm(np.subtract(*survey.cartesian(both).points))
                yield f"all agree if the fixed {what} of {survey.point(point)} is {off:.3f} m off"


def _released(survey: NetworkData, point: int, axes: list[int]) -> NetworkData:
    """The network with these coordinates of a point unknown, and without approximate values."""
    fixed = survey.points.fixed.copy()
    fixed[point, axes] = False
    coordinates = survey.points.coordinates.copy()
    coordinates[point, axes] = np.nan
    return survey._replace(points=survey.points._replace(fixed=fixed, coordinates=coordinates))
