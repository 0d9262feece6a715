"""The datum of a network, chosen once its null space is known."""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, Matrix, listing
from cofactor.errors import NotDeterminedError
from cofactor.linalg.matrices import dense
from cofactor.network.data.columns import NetworkData
from cofactor.network.model.equations import NetworkEquations
from cofactor.network.screening import rigidity
from cofactor.network.screening.selection import Selection
from cofactor.network.screening.topology import leave_undetermined

_POINTS_NAMED = 4  # of a detached group; enough to find it, and each of its points repeats them
_STILL_UP_TO = 1e-12  # the squared share of a null vector in the points, if that is rounding
_NAMED_FROM = 1e-4  # of the largest motion; so low, since the parameters' units differ


class DatumChoice(NamedTuple):
    """The inner constraints of a network.

    Attributes
    ----------
    over : (n, 3) the coordinates that carry a free datum
    unasked : whether one is needed although there are fixed points, which were meant to give it
    defect : the number of motions that it removes
    """

    over: Flags
    unasked: bool = False
    defect: int = 0


def choose_datum(
    selection: Selection, equations: NetworkEquations, x: Floats, null_space: Matrix
) -> DatumChoice | None:
    """The datum for this null space; or None, if loose or detached points had to be left out.

    A part with a datum defect needs datum points. The main part may do without, and then takes all
    its points, except in a Gama file. A second free part is allowed only there.
    """
    if not null_space.shape[1]:
        return DatumChoice(np.zeros(equations.unknown.shape, bool))
    parts = rigidity.parts(equations, x)
    chooser = _Chooser(selection.survey, equations)
    loose = rigidity.loose(equations, parts, null_space, preferred=chooser.datum_points)
    if leave_undetermined(selection, loose):
        return None

    # Parts that have their datum come first, and among equals the larger ones.
    for part in sorted(parts, key=lambda part: not chooser.has_datum(part)):
        chooser.place(part)
    if selection.leave_points(chooser.detached, "detached", chooser.reasons.__getitem__):
        return None
    defect = sum(part.defect for part in parts)
    if null_space.shape[1] > defect:
        _refuse_open_extras(equations, null_space)
    return DatumChoice(chooser.over, chooser.unasked, null_space.shape[1])


def _refuse_open_extras(equations: NetworkEquations, null_space: Matrix) -> None:
    """Raise an error for poses and parameters that can change while no point moves."""
    if equations.survey.poses is None and equations.survey.parameters is None:
        return
    basis = np.linalg.qr(dense(null_space)).Q
    of_points = basis[: equations.coordinate_count]
    shares, combinations = np.linalg.eigh(of_points.T @ of_points)
    motions = np.linalg.norm(basis @ combinations[:, shares < _STILL_UP_TO], axis=1)
    if motions.any():
        unknowns = np.flatnonzero(motions > _NAMED_FROM * motions.max())
        names = listing(dict.fromkeys(map(equations.parameters.describe, unknowns.tolist())))
        advice = "add observations, or give a parameter a standard deviation"
        message = f"the observations do not determine {names}; {advice}"
        raise NotDeterminedError(equations.survey.prefixed(message), unknowns=unknowns.tolist())


class _Chooser:
    """Takes one part after another, and gives it a datum or finds it detached.

    Parts compete only on the axes that they share: a levelling network may lie beside a plane one.

    Attributes
    ----------
    datum_points : (n, 3) the unknown coordinates that are marked to carry a datum
    over, unasked : as for `DatumChoice`
    detached, reasons : (n, 3) the coordinates to leave out, and the words for each such point
    """

    def __init__(self, survey: NetworkData, equations: NetworkEquations) -> None:
        unknown = equations.unknown
        self._survey = survey
        self._held = equations.rows.observed(len(unknown)) & ~unknown
        self._accepted_axes = np.zeros(3, bool)
        self._free_axes = np.zeros(3, bool)  # those of accepted parts with a datum defect
        self.datum_points = survey.points.datum & unknown
        self.over = np.zeros(unknown.shape, bool)
        self.unasked = False
        self.detached = np.zeros(unknown.shape, bool)
        self.reasons: dict[int, str] = {}

    def has_datum(self, part: rigidity.Part) -> bool:
        """Whether the part has no defect, or datum points that remove it."""
        return part.is_fixed_by(self.datum_points)

    def place(self, part: rigidity.Part) -> None:
        """Accept the part with its own datum, or as the main one; or else detach it."""
        axes = part.unknown.any(axis=0)
        from_gama = self._survey.rules is not None
        second_free = part.defect > 0 and (self._free_axes & axes).any()
        if self.has_datum(part) and (from_gama or not second_free):
            if part.defect:
                self.over[part.points] = self.datum_points[part.points]
        elif (self._accepted_axes & axes).any():
            self._detach(part)
            return
        else:
            self._free_over_all_points(part)
        self._accepted_axes |= axes
        if part.defect:
            self._free_axes |= axes

    def _free_over_all_points(self, part: rigidity.Part) -> None:
        """Let all points carry the datum, unless the network was meant to name them."""
        marked = bool(self.datum_points[part.points].any())
        if marked or self._survey.rules is not None:
            raise NotDeterminedError(self._survey.prefixed(_why_open(part.defect, marked)))
        self.over[part.points] = part.unknown
        if self._held[part.points].any():
            self.unasked = True

    def _detach(self, part: rigidity.Part) -> None:
        names = self._survey.points.names
        group = listing((repr(names[point]) for point in part.points), _POINTS_NAMED)
        has_fixed = self._held[part.points].any()
        lack = "has too few fixed points" if has_fixed else "has no fixed point"
        reason = f"is detached: no observation joins the group {group} to the rest, and it {lack}"
        self.detached[part.points] = part.unknown
        self.reasons.update(dict.fromkeys(part.points.tolist(), reason))


def _why_open(defect: int, marked: bool) -> str:
    lack = "its datum points are too few to remove" if marked else "it has no datum points for"
    return (
        f"the network can still move: {lack} its rank defect of {defect}. Fix more points, or mark "
        'datum points (in a Gama file: adj="XY" or adj="Z")'
    )
