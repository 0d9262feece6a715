"""Names for the motions that no observation determines, as along a corridor or about a pipe."""

from typing import Literal, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.registration.poses import SHIFTS, STEP, TURNS, point_jacobians

# A motion is found from noisy normals, to about a milliradian. Less than this share of it is no
# sign that it moves a scan, or a component of a pose.
NOTICEABLE = 0.01
_TURNS_FROM = 0.05  # of a unit motion; less is a turn about an axis 20 scans' sizes away: a shift


class OpenDirection(NamedTuple):
    """A motion of a scan that the links leave open.

    Attributes
    ----------
    kind : a "shift" along `direction`, or a "turn" about it
    direction : a unit vector in the world
    through : for a turn, the point of its axis that is nearest to the scan's center; else None
    """

    scan: int
    kind: Literal["shift", "turn"]
    direction: Floats
    through: Floats | None

    def describe(self, name: str) -> str:
        """In words, for a scan of this name."""
        direction = ", ".join(f"{value:.2f}" for value in self.direction.round(2) + 0)
        relation = "along" if self.kind == "shift" else "about"
        return f"the {self.kind} of {name} {relation} ({direction})"


def open_motions(motions: Floats, datum: Floats) -> Floats:
    """(k, 6, d) an orthonormal basis of the `motions` (k, 6, m), less those of a free `datum`."""
    count = len(motions)
    basis = _range(motions.reshape(STEP * count, -1))
    rigid = _range(datum.reshape(STEP * count, -1))
    basis, lengths, _ = np.linalg.svd(basis - rigid @ (rigid.T @ basis), full_matrices=False)
    return basis[:, lengths > NOTICEABLE].reshape(count, STEP, -1)


def rigid_motions(centers: Floats, attached: Flags, are_level: bool) -> Floats:
    """(k, 6, 6 or 4) the steps that move the attached scans as one body."""
    motions = np.zeros((len(centers), STEP, STEP))
    motions[:, SHIFTS] = point_jacobians(centers)
    motions[:, TURNS, TURNS] = np.eye(3)
    motions[~attached] = 0.0
    return motions[:, :, [0, 1, 2, 5]] if are_level else motions


def noticeable(motions: Floats) -> Flags:
    """(k, 6) which components the open motions move."""
    lengths = np.linalg.norm(motions, axis=2)
    return lengths > NOTICEABLE * lengths.max()


def named_directions(motions: Floats, centers: Floats, unit: float) -> list[OpenDirection]:
    """Those of each scan, shifts before turns. `centers` are in the caller's world."""
    directions = []
    least = NOTICEABLE * np.linalg.norm(motions, axis=2).max()
    for scan in np.flatnonzero(noticeable(motions).any(axis=1)).tolist():
        own, lengths, _ = np.linalg.svd(motions[scan], full_matrices=False)
        own = own[:, lengths > least]
        _, turning, mixtures = np.linalg.svd(own[TURNS])
        turns = int((turning > _TURNS_FROM).sum())
        own = own @ mixtures.T
        for motion in own.T[turns:]:
            directions.append(OpenDirection(scan, "shift", _unit_vector(motion[SHIFTS]), None))
        for motion in own.T[:turns]:
            turn = motion[TURNS]
            through = centers[scan] + unit * np.cross(turn, motion[SHIFTS]) / (turn @ turn)
            directions.append(OpenDirection(scan, "turn", _unit_vector(turn), through))
    return directions


def _range(vectors: Floats) -> Floats:
    """An orthonormal basis for columns that are independent, or zero."""
    lengths = np.linalg.norm(vectors, axis=0)
    basis, values, _ = np.linalg.svd(
        vectors[:, lengths > 0] / lengths[lengths > 0], full_matrices=False
    )
    return basis[:, values > 1e-8]  # √EPS, between rounding and dependence


def _unit_vector(vector: Floats) -> Floats:
    """With its largest component positive."""
    return vector / np.linalg.norm(vector) * np.sign(vector[np.argmax(np.abs(vector))])
