"""One fault that would explain several gross misses, so that sound observations are not blamed."""

from collections.abc import Callable, Iterator

import numpy as np

from cofactor.arrays import Flags, Floats, listing
from cofactor.errors import InputError
from cofactor.network.data.columns import NetworkData
from cofactor.network.screening.selection import Selection

_SUSPECTS = 10  # fixed points that are tried
_TOO_MANY, _TOO_MANY_FROM = 0.3, 6  # a share of the observations, and a count

Attempt = Callable[[NetworkData], Floats | None]


def refuse_common_cause(selection: Selection, gross: Flags, attempt: Attempt) -> None:
    """`attempt` gives the adjusted coordinates of another survey, if no miss is gross in it."""
    survey, count = selection.survey, int(gross.sum())
    if count < 2:
        return
    causes, points = [], survey.points
    if count > 2 and points.fixed[:, 0].sum() > 1:
        swapped = points._replace(coordinates=points.coordinates[:, [1, 0, 2]])
        if attempt(survey._replace(points=swapped)) is not None:
            causes = ["the points are a mirror image: x and y, or E and N, seem to be swapped"]
    causes = causes or list(_wrong_points(selection, gross, attempt))
    if not causes and count >= max(_TOO_MANY * len(gross), _TOO_MANY_FROM):
        causes = ["that is too many for blunders; check the units, the axes and the fixed points"]
    if causes:
        names = listing(map(survey.observation, selection.rows.index[gross][:4]))
        head = f"{count} of {len(gross)} observations miss grossly, such as {names}"
        raise InputError(survey.prefixed(f"{head}.\nBut {', or '.join(causes)}."))


def _wrong_points(selection: Selection, gross: Flags, attempt: Attempt) -> Iterator[str]:
    """A fixed point counts if fewer of its coordinates than observations have to give way."""
    survey, points = selection.survey, selection.survey.points
    ends = np.column_stack(selection.rows.ends)[gross]
    blame = np.bincount(ends[ends >= 0], minlength=len(points.names))
    for axes, what in ([0, 1], "position"), ([2], "height"):
        held = (points.fixed & selection.rows.observed(len(blame)))[:, axes].all(axis=1)
        if gross.sum() <= len(axes) or held.sum() < 2:
            continue
        for k in np.flatnonzero(held)[np.argsort(-blame[held], kind="stable")][:_SUSPECTS]:
            fixed, coordinates = points.fixed.copy(), points.coordinates.copy()
            fixed[k, axes], coordinates[k, axes] = False, np.nan
            released = points._replace(fixed=fixed, coordinates=coordinates)
            if (found := attempt(survey._replace(points=released))) is not None:
                off = np.linalg.norm((found - points.coordinates)[k, axes])
                yield f"all agree if the fixed {what} of {survey.point(k)} is {off:.3f} m off"
