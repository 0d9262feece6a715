"""Relations between two shapes, as conditions h = 0 on their fields.

To a relation, a shape is a *locus*: a point with a direction and a radius, as far as it has those.
Derivatives are taken by complex steps, so the conditions use no `abs` and no `norm`.
"""

import numbers
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Floats, listing
from cofactor.errors import InputError
from cofactor.registration.joint.features import Feature, Start
from cofactor.shapes.geometry.surface_coordinates import across
from cofactor.shapes.model import COMPLEX_STEP, ShapeModel

Numbers = NDArray[Any]  # real, or complex during a complex step

# The shapes that a plane stands for in a relation, and those that an axis does. The others have
# no direction.
_FLAT = "plane", "circle", "ellipse", "torus"
_AXIAL = "line", "cylinder", "cone", "paraboloid"
# The cosine of 45°. A condition has two components across the direction at the start, and they say
# too little of one that has turned further. That is outside its domain.
_TURNED_AWAY_BELOW = 0.7


@dataclass(frozen=True)
class Relation:
    """What holds between the shapes named `first` and `second` of a joint fit.

    A plane, a circle, an ellipse and a torus count by their plane; a line, a cylinder, a cone and a
    paraboloid by their axis. So a column is "perpendicular" to the floor that it stands on.

    Parameters
    ----------
    kind : "parallel" or "perpendicular"; "coaxial", which a sphere is if its centre is on the
        other's axis; "concentric"; "coplanar", which a centre or an axis is if it lies in the
        other's plane; "equal radius"; or "distance". That is taken from the centre of a shape that
        has one, and otherwise from its plane or axis. Two of those it also makes parallel.
    value : the distance
    """

    kind: str
    first: Hashable
    second: Hashable
    value: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in _CONDITIONS:
            raise InputError(f"a relation is {listing(map(repr, _CONDITIONS))}; not {self.kind!r}")
        if self.first == self.second:
            raise InputError(f"a relation needs two shapes, but has {self.first!r} twice")
        if self.kind != "distance":
            if self.value is not None:
                raise InputError(f"the relation {self.kind!r} takes no value")
        elif not (isinstance(self.value, numbers.Real) and 0 < float(self.value) < np.inf):
            raise InputError(
                f"a distance needs a positive value, not {self.value!r}; for none at all, say "
                "concentric, coaxial or coplanar"
            )

    def __str__(self) -> str:
        value = "" if self.value is None else f", {self.value:g}"
        return f"{self.kind}({self.first!r}, {self.second!r}{value})"


def listed_relations(relations: Relation | Iterable[Relation]) -> list[Relation]:
    """The argument `relations`, which may be a single one."""
    listed = list(relations) if isinstance(relations, Iterable) else [relations]
    for relation in listed:
        if not isinstance(relation, Relation):
            raise InputError(f"a relation must be a Relation, but is {relation!r}")
    return listed


class Locus(NamedTuple):
    """What relations see of a shape. Vectors are along the last axis."""

    point: Numbers
    direction: Numbers  # of the axis, or the normal; zero if there is neither
    radius: Numbers | None
    across: Floats  # (2, 3) unit vectors at right angles to the direction at the start
    is_flat: bool
    is_axial: bool
    has_centre: bool


class _UnsuitedError(Exception):
    """The shapes lack what a relation is about. The message says what it needs."""


def _dot(a: Numbers, b: Numbers) -> Numbers:
    return (a * b).sum(axis=-1, keepdims=True)


def _aligned(a: Locus, b: Locus) -> Numbers:
    """The two components of the directions' vector product."""
    return np.cross(a.direction, b.direction) @ a.across.T


def _off_axis(a: Locus, b: Locus) -> Numbers:
    """Two components, as long together as the way from the axis of a to the point of b."""
    return np.cross(a.direction, b.point - a.point) @ a.across.T


def _off_plane(a: Locus, b: Locus) -> Numbers:
    """The height of the point of b above the plane of a."""
    return _dot(a.direction, b.point - a.point)


def _has_direction(a: Locus) -> bool:
    return a.is_flat or a.is_axial


def _parallel(a: Locus, b: Locus) -> list[Numbers]:
    if not (_has_direction(a) and _has_direction(b)):
        raise _UnsuitedError("a plane or an axis in both")
    return [_aligned(a, b) if a.is_flat == b.is_flat else _dot(a.direction, b.direction)]


def _perpendicular(a: Locus, b: Locus) -> list[Numbers]:
    """A plane is perpendicular to what its normal is parallel to."""
    return _parallel(a._replace(is_flat=a.is_axial, is_axial=a.is_flat), b)


def _coaxial(a: Locus, b: Locus) -> list[Numbers]:
    if not _has_direction(a):
        a, b = b, a
    if not (_has_direction(a) and all(c.is_axial or c.has_centre for c in (a, b))):
        raise _UnsuitedError("an axis in one, and an axis or a centre in the other")
    return [_aligned(a, b), _off_axis(a, b)] if _has_direction(b) else [_off_axis(a, b)]


def _concentric(a: Locus, b: Locus) -> list[Numbers]:
    if not (a.has_centre and b.has_centre):
        raise _UnsuitedError("a centre in both; axes are coaxial")
    return [b.point - a.point]


def _coplanar(a: Locus, b: Locus) -> list[Numbers]:
    if not a.is_flat:
        a, b = b, a
    if not a.is_flat:
        raise _UnsuitedError("a plane in one")
    return [*_parallel(a, b), _off_plane(a, b)] if _has_direction(b) else [_off_plane(a, b)]


def _equal_radius(a: Locus, b: Locus) -> list[Numbers]:
    if a.radius is None or b.radius is None:
        raise _UnsuitedError("two spheres, cylinders or circles")
    return [b.radius - a.radius]


def _distance(a: Locus, b: Locus) -> list[Numbers]:
    """The last row is the distance itself, from the larger locus: a plane, an axis or a centre."""
    if a.has_centre or (b.is_flat and not b.has_centre):
        a, b = b, a
    if a.is_flat and not a.has_centre:
        way = _off_plane(a, b)
    else:
        way = b.point - a.point if a.has_centre else np.cross(a.direction, b.point - a.point)
    length = np.sqrt(_dot(way, way))
    return [length] if b.has_centre else [*_parallel(a, b), length]


_CONDITIONS: dict[str, Callable[[Locus, Locus], list[Numbers]]] = {
    "parallel": _parallel,
    "perpendicular": _perpendicular,
    "coaxial": _coaxial,
    "concentric": _concentric,
    "coplanar": _coplanar,
    "equal radius": _equal_radius,
    "distance": _distance,
}


def _direction(model: ShapeModel[Any], x: Numbers) -> Numbers:
    fields = model.split(x)
    return fields.get("normal", fields.get("direction", 0 * x[..., :3]))


def locus_of(model: ShapeModel[Any], x: Numbers, at_start: Floats) -> Locus:
    """That of a shape with the fields x. Its direction keeps the sense that it had `at_start`."""
    direction, first_direction = _direction(model, x), _direction(model, at_start)
    radius = None if model.name == "cone" else model.split(x).get("radius")
    cosine = _dot(direction.real, first_direction)
    is_near = np.abs(cosine) >= _TURNED_AWAY_BELOW * first_direction.any()
    return Locus(
        point=x[..., :3],
        direction=direction * np.where(is_near, np.sign(cosine), np.nan),
        radius=None if radius is None else radius[..., None],
        across=across(first_direction) if first_direction.any() else np.zeros((2, 3)),
        is_flat=model.name in _FLAT,
        is_axial=model.name in _AXIAL,
        has_centre="center" in model.fields,
    )


class Condition:
    """A relation between two of the features, whose shapes are near their `starts`."""

    def __init__(
        self, relation: Relation, features: Sequence[Feature], starts: Sequence[Start]
    ) -> None:
        names = [feature.name for feature in features]
        for name in relation.first, relation.second:
            if name not in names:
                known = listing(map(repr, names))
                raise InputError(f"in {relation}, there is no shape {name!r}, but {known}")
        self.relation = relation
        self.shapes = names.index(relation.first), names.index(relation.second)
        self._models = [features[k].model for k in self.shapes]
        self._at_start = [starts[k].fields(features[k].model) for k in self.shapes]
        try:
            self.count = len(self.linearised(*self._at_start)[0])
        except _UnsuitedError as need:
            kinds = " and ".join(model.name for model in self._models)
            raise InputError(f"{relation} needs {need}, but has {kinds}") from None

    def linearised(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """h at the two shapes' fields, and its Jacobian by both."""
        x = np.append(first, second)
        stepped = np.split(x + 1j * COMPLEX_STEP * np.eye(len(x)), [len(first)], axis=1)
        loci = map(locus_of, self._models, stepped, self._at_start)
        h = np.hstack(_CONDITIONS[self.relation.kind](*loci))
        h[:, -1] -= self.relation.value or 0.0
        return h[0].real, h.imag.T / COMPLEX_STEP
