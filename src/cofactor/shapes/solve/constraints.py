"""The fields of a shape that are held or have a prior, as conditions h(x) = 0 on its x."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, listing, real_array
from cofactor.errors import InputError
from cofactor.shapes.geometry.surface_coordinates import across
from cofactor.shapes.model import UNIT_VECTORS, Fields, ShapeModel

# Fields that are constrained as one: with one standard deviation, and no entry left open.
_INDIVISIBLE = *UNIT_VECTORS, "point"
_LENGTHS = "radius", "length", "semi_axes"  # the endings of the names of fields that are positive
_ACUTE_ANGLES = "tilt", "half_angle"


class LinearisedConstraints(NamedTuple):
    """The conditions h + H dx = 0, each with a standard deviation, which is zero if it is held."""

    h: Floats
    H: Floats
    sigma: Floats


class _FieldConstraint(NamedTuple):
    name: str
    value: Floats  # NaN for an entry that is left open
    sigma: Floats  # for each entry; zero if it is held

    @property
    def is_wholly_held(self) -> bool:
        return not (self.sigma.any() or np.isnan(self.value).any())


class FieldConstraints:
    """The checked arguments `hold` and `prior` of a fit. It is false if they name no field.

    A constraint on "point" asks the plane or the axis to pass through that point. The field itself
    stays the point nearest to the centroid.
    """

    def __init__(self, model: ShapeModel[Any], hold: object, prior: object) -> None:
        self._model = model
        self._constraints: list[_FieldConstraint] = []
        for name, value in _by_field(hold, "hold").items():
            self._constraints.append(_checked(model, name, value, 0.0, f"hold[{name!r}]"))
        for name, pair in _by_field(prior, "prior").items():
            if not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise InputError(f"prior[{name!r}] must be a pair: a value and its sigma")
            value, sigma = pair
            self._constraints.append(_checked(model, name, value, sigma, f"prior[{name!r}]"))

    def __bool__(self) -> bool:
        return bool(self._constraints)

    @property
    def names(self) -> list[str]:
        """The fields that are held or have a prior."""
        return [constraint.name for constraint in self._constraints]

    @property
    def held(self) -> list[str]:
        """The fields that have no variance left."""
        names = (constraint.name for constraint in self._constraints if constraint.is_wholly_held)
        return [name for name in names if name != "point"]

    def linearised(self, x: Floats, J: Floats) -> LinearisedConstraints:
        """All conditions at the fields x, whose Jacobian by the unknowns is J."""
        values, jacobians = self._fields(x, J)
        parts = []
        for name, value, sigma in self._constraints:
            h, H = self._conditions(name, value, values, jacobians)
            given = ~np.isnan(value[: len(h)])
            parts.append((h[given], H[given], sigma[: len(h)][given]))
        return LinearisedConstraints._make(map(np.concatenate, zip(*parts, strict=True)))

    def settle(self, x: Floats, J: Floats) -> None:
        """Give held fields their very values in x and zero rows in J, where rounding left less."""
        places = self._model.split(np.arange(len(x)))
        for name, value, sigma in self._constraints:
            if name not in places or name == "point":
                continue
            held = (sigma == 0) & ~np.isnan(value)
            at = np.atleast_1d(places[name])[held]
            is_reversed = name in UNIT_VECTORS and x[at] @ value[held] < 0
            sign = -1 if is_reversed else 1
            x[at] = sign * value[held] + 0.0  # The sum turns −0 into 0.
            J[at] = 0.0

    def _fields(self, x: Floats, J: Floats) -> tuple[Fields, Fields]:
        """The values and the Jacobians of the fields, with the derived ones if any is needed."""
        model = self._model
        values = model.split(x)
        jacobians = {name: np.atleast_2d(part.T) for name, part in model.split(J.T).items()}
        if not values.keys() >= set(self.names):
            jacobians |= {name: by_x @ J for name, by_x in model.derived_jacobians(x).items()}
            values |= model.derived(values)
        return values, jacobians

    def _conditions(
        self, name: str, wanted: Floats, values: Fields, jacobians: Fields
    ) -> tuple[Floats, Floats]:
        """h and H for one field. A direction or a point has fewer conditions than entries."""
        difference = np.atleast_1d(values[name] - wanted)
        H = jacobians[name]
        if name in UNIT_VECTORS:  # It has no component across the wanted one, so either sense does.
            sides = _perpendiculars(wanted)
            return sides @ values[name], sides @ H
        if name == "point" and "normal" in values:  # The point's distance from the plane is zero.
            normal = values["normal"][None]
            return normal @ difference, normal @ H + difference[None] @ jacobians["normal"]
        if name == "point":  # Its offsets across the axis are zero.
            sides = _perpendiculars(values["direction"])
            along = difference @ values["direction"]
            return sides @ difference, sides @ (H - along * jacobians["direction"])
        if self._model.is_angle(name):  # An axis has no sense, so its angles count modulo π.
            return (difference + np.pi / 2) % np.pi - np.pi / 2, H
        return difference, H


def _perpendiculars(direction: Floats) -> Floats:
    """The unit rows across a unit vector: two in space, and one in the plane."""
    return across(direction) if len(direction) == 3 else np.array([[-direction[1], direction[0]]])


def _by_field(given: object, argument: str) -> Mapping[str, object]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must map the names of fields to their values")
    return given


def _checked(
    model: ShapeModel[Any], name: str, given_value: object, given_sigma: object, place: str
) -> _FieldConstraint:
    """One entry of `hold` or `prior`, which a message calls `place`."""
    example = model.shape(np.ones(sum(model.fields.values())))
    names = [field.name for field in dataclasses.fields(example)]
    if name not in names:
        raise InputError(f"a {model.name} has no field {name!r} to hold, but {listing(names)}")
    value = real_array(given_value, place).astype(np.float64).ravel()
    sigma = real_array(given_sigma, place).astype(np.float64).ravel()
    _require_well_formed(name, value, sigma, np.size(getattr(example, name)), place)
    _require_in_range(name, value, place)

    if name == "tilt" and value[0] == 0:  # The tilt has no derivative at an upright axis.
        name = "direction"
        value = np.array([0.0, 0.0, 1.0])
    if name in UNIT_VECTORS:
        value = value / np.linalg.norm(value)
    return _FieldConstraint(name, value, np.broadcast_to(sigma, len(value)))


def _require_well_formed(name: str, value: Floats, sigma: Floats, size: int, place: str) -> None:
    """Check the counts and the finiteness for a field of `size` entries."""
    indivisible = name in _INDIVISIBLE
    if len(value) != size:
        numbers = "numbers" if size > 1 else "number"
        raise InputError(f"{place} needs {size} {numbers}, but has {len(value)}")
    if len(sigma) != 1 and (indivisible or len(sigma) != size):
        raise InputError(f"{place} cannot have {len(sigma)} standard deviations")
    most_left_open = 0 if indivisible else size - 1
    if np.isinf(value).any() or np.isnan(value).sum() > most_left_open:
        raise InputError(f"{place} is not finite")
    if not ((sigma >= 0) & (sigma < np.inf)).all():
        raise InputError(f"{place} has a sigma that is negative or not finite")


def _require_in_range(name: str, value: Floats, place: str) -> None:
    is_no_length = name.endswith(_LENGTHS) and (value <= 0).any()
    is_no_direction = name in UNIT_VECTORS and not value.any()
    if is_no_length or is_no_direction:
        raise InputError(f"{place} cannot be {value.squeeze()}")
    if name in _ACUTE_ANGLES and not 0 <= value[0] <= np.pi / 2:
        raise InputError(f"{place} must be from 0 to 90 degrees; in Python, give radians")
