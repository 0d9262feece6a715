"""The datum of a network, chosen once its null space is known."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Indices, listing
from cofactor.errors import NotDeterminedError
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.screening import rigidity
from cofactor.network.screening.selection import Selection
from cofactor.network.screening.topology import leave_undetermined


class DatumChoice(NamedTuple):
    """`over` marks the coordinates that carry a free datum. `unasked` is for one that fixed points
    were meant to make needless."""

    over: Flags
    unasked: bool = False


def choose_datum(
    selection: Selection, equations: NetworkEquations, x: Floats, null_space: Floats
) -> DatumChoice | None:
    """The choice; or None, if points first had to be left out as loose or detached.

    A part with a datum defect needs datum points. The main part may do without, and then takes all
    its points, except in a Gama file. A second free part is allowed only there.
    """
    survey, unknown = selection.survey, equations.unknown
    over = np.zeros(unknown.shape, bool)
    if not null_space.size:
        return DatumChoice(over)
    parts, marks = rigidity.parts(equations, x), survey.points.datum & unknown
    if leave_undetermined(selection, rigidity.loose(equations, parts, null_space, marks)):
        return None
    marked = marks[unknown]
    tied = [rigidity.rank(p.motions[marked[p.columns]]) == p.motions.shape[1] for p in parts]
    held = equations.rows.observed(len(unknown)) & ~unknown
    taken = free = np.zeros(3, bool)  # the axes of the parts accepted, and of the free ones
    detached, reasons, unasked = over.copy(), {}, False
    for k in np.argsort(np.logical_not(tied), kind="stable"):
        points, _, motions = parts[k]
        axes, defect = unknown[points].any(axis=0), motions.shape[1]
        if tied[k] and (survey.rules or not (defect and (free & axes).any())):
            over[points] = marks[points] & bool(defect)
        elif (taken & axes).any():
            detached[points] = unknown[points]
            reasons.update(dict.fromkeys(points.tolist(), _why_detached(selection, points, held)))
            continue
        elif survey.rules or marks[points].any():
            raise NotDeterminedError(survey.prefixed(_why_open(defect, bool(marks[points].any()))))
        else:
            over[points], unasked = unknown[points], unasked or bool(held[points].any())
        taken, free = taken | axes, free | (axes & bool(defect))
    if selection.leave_points(detached, "detached", reasons.__getitem__):
        return None
    return DatumChoice(over, unasked)


def _why_detached(selection: Selection, points: Indices, held: Flags) -> str:
    names = selection.survey.points.names
    group = listing((repr(names[point]) for point in points), 4)
    hold = "has too few fixed points" if held[points].any() else "has no fixed point"
    return f"is detached: no observation joins the group {group} to the rest, and it {hold}"


def _why_open(defect: int, marked: bool) -> str:
    lack = "its datum points are too few to remove" if marked else "it has no datum points for"
    return (
        f"the network can still move: {lack} its rank defect of {defect}. Fix more points, or mark "
        'datum points (in a Gama file: adj="XY" or adj="Z")'
    )
