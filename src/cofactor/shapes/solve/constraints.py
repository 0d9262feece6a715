"""The arguments `hold`, `prior` and `bounds` of a fit: checked, and made into `FieldRows`."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, listing, real_array
from cofactor.errors import InputError
from cofactor.shapes.geometry.surface_coordinates import across
from cofactor.shapes.model import UNIT_VECTORS, ShapeModel
from cofactor.shapes.solve.field_rows import FieldRows, Form, Misclosures, misclosures

# Fields that are constrained as one: with one standard deviation, and no entry left open.
_INDIVISIBLE = *UNIT_VECTORS, "point"
_LENGTHS = "radius", "length", "semi_axes"  # the endings of the names of fields that are positive
_ACUTE_ANGLES = "tilt", "half_angle"


# In RANSAC, which knows no σ of the points, a prior acts as bounds at so many of its own.
_PRIOR_REACH = 3.0


class _Row(NamedTuple):
    """One of the `FieldRows`, with the name of its field."""

    name: str
    form: int
    at: int
    length: int
    vector: Floats
    target: float
    sigma: float
    low: float = -np.inf
    high: float = np.inf


class _FieldConstraint(NamedTuple):
    name: str
    value: Floats  # NaN for an entry that is left open
    sigma: Floats  # for each entry; zero if it is held

    @property
    def is_wholly_held(self) -> bool:
        return not (self.sigma.any() or np.isnan(self.value).any())


class FieldConstraints:
    """What is known of the fields. It is false unless one is held, has a prior, or is on a bound.

    A constraint on "point" asks the plane or the axis to pass through that point. The field itself
    stays the point nearest to the centroid.

    Attributes
    ----------
    rows : over x, followed by the derived fields. A fit changes them when it holds a bound.
    """

    def __init__(self, model: ShapeModel[Any], hold: object, prior: object, bounds: object) -> None:
        self._model = model
        self._constraints: list[_FieldConstraint] = []
        for name, value in _by_field(hold, "hold").items():
            self._constraints.append(_checked(model, name, value, 0.0, f"hold[{name!r}]"))
        for name, pair in _by_field(prior, "prior").items():
            if not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise InputError(f"prior[{name!r}] must be a pair: a value and its sigma")
            value, sigma = pair
            self._constraints.append(_checked(model, name, value, sigma, f"prior[{name!r}]"))
        self._rows = [row for each in self._constraints for row in self._rows_of(each)]
        given = len(self._rows)
        for name, pair in _by_field(bounds, "bounds").items():
            self._rows += self._bounds_of(name, pair)
        self.has_bounds = len(self._rows) > given

    def __bool__(self) -> bool:
        return bool(self._constraints or self.on_bounds)

    @functools.cached_property
    def rows(self) -> FieldRows:
        return _as_columns(self._rows)

    @property
    def held(self) -> list[str]:
        """The fields that have no variance left."""
        names = (constraint.name for constraint in self._constraints if constraint.is_wholly_held)
        return [name for name in names if name != "point"]

    @property
    def with_priors(self) -> list[str]:
        """The fields that are known to within a standard deviation."""
        return [constraint.name for constraint in self._constraints if constraint.sigma.any()]

    @property
    def on_bounds(self) -> list[str]:
        """The fields whose bounds are held."""
        if not self.has_bounds:
            return []
        held = itertools.compress(self._rows, self.rows.sigma == 0)
        return list(dict.fromkeys(row.name for row in held if row.sigma == np.inf))

    @property
    def can_be_compiled(self) -> bool:
        """Whether kernels can evaluate all rows. They have no derived fields, and no symmetries."""
        return "semi_axes" not in self.held and all(map(self._is_of_x, self._rows))

    def has_bound_among(self, held: Flags) -> Flags:
        """For each fit's marks (m, rows) of the rows that it holds, whether one is a bound."""
        return held @ np.array([row.sigma == np.inf for row in self._rows], bool)

    def knows(self, name: str) -> bool:
        """Whether this field is held or has a prior."""
        return any(constraint.name == name for constraint in self._constraints)

    def for_kernels(self, as_bounds: bool = False) -> FieldRows | None:
        """A copy of the rows that kernels can evaluate; if asked, with the priors `as_bounds`."""
        rows = [row for row in self._rows if self._is_of_x(row)]
        if not rows:
            return None
        return _as_columns([_as_bounds(row) for row in rows] if as_bounds else rows)

    def unmet(self) -> InputError:
        """The error for fields that no shape has all of."""
        names = listing([*(each.name for each in self._constraints), *self.on_bounds])
        return InputError(f"no {self._model.name} was found that has the held {names}")

    def misclosures(self, x: Floats, J: Floats) -> Misclosures:
        """Those of all rows at the fields x, whose Jacobian by the unknowns is J."""
        if not all(map(self._is_of_x, self._rows)):
            J = np.vstack([J, *(by_x @ J for by_x in self._model.derived_jacobians(x).values())])
            x = np.hstack([x, *self._model.derived(self._model.split(x)).values()])
        return misclosures(self.rows, x, J, np.arange(J.shape[1]))

    def settle(self, x: Floats, *derivatives: Floats) -> None:
        """Give held fields their very values in x (..., k), where rounding left less.

        Their rows in the `derivatives` (..., k, any) become zero.
        """
        places = self._model.split(np.arange(x.shape[-1]))
        for name, value, sigma in self._constraints:
            if name not in places or name == "point":
                continue
            held = (sigma == 0) & ~np.isnan(value)
            at = np.atleast_1d(places[name])[held]
            is_reversed = (x[..., at] @ value[held] < 0) & (name in UNIT_VECTORS)
            # The sum turns −0 into 0.
            x[..., at] = np.where(is_reversed, -1, 1)[..., None] * value[held] + 0.0
            for matrix in derivatives:
                matrix[..., at, :] = 0.0
        for row in self._rows:
            if row.sigma == np.inf and row.form == Form.LINEAR and self._is_of_x(row):
                x[..., row.at] = np.clip(x[..., row.at], row.low, row.high)

    def _is_of_x(self, row: _Row) -> bool:
        return row.at < self._model.traits.size

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        """Where each field starts in x, followed by the derived fields."""
        fields = self._model.split(np.ones(self._model.traits.size))
        fields |= self._model.derived(fields)
        starts = np.cumsum([0, *map(np.size, fields.values())]).tolist()
        return dict(zip(fields, starts, strict=False))

    def _rows_of(self, constraint: _FieldConstraint) -> list[_Row]:
        """A direction or a point has fewer rows than entries."""
        name, value, sigma = constraint
        row = functools.partial(
            _Row, name, at=self._places[name], length=len(value), target=0.0, sigma=sigma[0]
        )
        if name in UNIT_VECTORS:  # It has no component across the wanted one, so either sense does.
            return [row(Form.LINEAR, vector=side) for side in _perpendiculars(value)]
        if name == "point":
            forms = (
                [Form.ALONG]
                if "normal" in self._places
                else [Form.BESIDE, Form.ABOVE][: len(value) - 1]
            )
            return [row(form, vector=value) for form in forms]
        form = Form.ANGLE if self._model.is_angle(name) else Form.LINEAR
        given = np.flatnonzero(~np.isnan(value)).tolist()
        return [self._entry(name, k, form)._replace(target=value[k], sigma=sigma[k]) for k in given]

    def _bounds_of(self, name: str, pair: object) -> list[_Row]:
        low, high = _checked_bounds(self._model, name, pair)
        bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist()
        return [
            self._entry(name, k, Form.LINEAR)._replace(low=low[k], high=high[k]) for k in bounded
        ]

    def _entry(self, name: str, k: int, form: int) -> _Row:
        """The idle row of entry k of a field."""
        if name == "tilt":
            return _Row(name, Form.TILT, self._places["direction"], 3, np.ones(1), 0.0, np.inf)
        return _Row(name, form, self._places[name] + k, 1, np.ones(1), 0.0, np.inf)


def _as_columns(rows: list[_Row]) -> FieldRows:
    whole = [np.array([row[k] for row in rows], np.int64) for k in (1, 2, 3)]
    vectors = np.zeros((len(rows), 3))
    for vector, row in zip(vectors, rows, strict=True):
        vector[: len(row.vector)] = row.vector
    real = [np.array([row[k] for row in rows], np.float64) for k in (5, 6, 7, 8)]
    return FieldRows._make([*whole, vectors, *real])


def _as_bounds(row: _Row) -> _Row:
    if not 0 < row.sigma < np.inf:
        return row
    reach = _PRIOR_REACH * row.sigma
    return row._replace(sigma=np.inf, low=row.target - reach, high=row.target + reach)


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
    size = _size_of(model, name, "hold")
    value = real_array(given_value, place).astype(np.float64).ravel()
    sigma = real_array(given_sigma, place).astype(np.float64).ravel()
    _require_well_formed(name, value, sigma, size, place)
    _require_in_range(name, value, place)

    if name == "tilt" and value[0] == 0:  # The tilt has no derivative at an upright axis.
        name = "direction"
        value = np.array([0.0, 0.0, 1.0])
    if name in UNIT_VECTORS:
        value = value / np.linalg.norm(value)
    return _FieldConstraint(name, value, np.broadcast_to(sigma, len(value)))


def _checked_bounds(model: ShapeModel[Any], name: str, pair: object) -> tuple[Floats, Floats]:
    """The low and the high end for each entry of a field; infinite where it is open."""
    place = f"bounds[{name!r}]"
    size = _size_of(model, name, "bound")
    if name in _INDIVISIBLE:
        raise InputError(f"{place} is not possible; give that field a prior")
    if not (isinstance(pair, tuple | list | np.ndarray) and np.iterable(pair) and len(pair) == 2):
        raise InputError(f"{place} must be a pair: the least and the greatest value")
    ends = []
    for given, open_end in zip(pair, (-np.inf, np.inf), strict=True):
        end = real_array(open_end if given is None else given, place).astype(np.float64).ravel()
        if len(end) not in (1, size):
            raise InputError(f"an end of {place} has {len(end)} numbers, but the field has {size}")
        ends.append(np.broadcast_to(np.where(np.isnan(end), open_end, end), size))
    low, high = ends
    if not (low < high).all():
        raise InputError(f"{place} must have its lower end first; to fix a field, hold it")
    if name.endswith((*_LENGTHS, *_ACUTE_ANGLES)) and (high <= 0).any():
        raise InputError(f"{place} leaves no positive value")
    for end in ends:
        if name in _ACUTE_ANGLES and np.isfinite(end[0]):
            _require_in_range(name, end, place)
    return low, high


def _size_of(model: ShapeModel[Any], name: str, verb: str) -> int:
    """The number of entries of a field, which the caller wants to `verb`."""
    example = model.shape(np.ones(model.traits.size))
    names = [field.name for field in dataclasses.fields(example)]
    if name not in names:
        raise InputError(f"a {model.name} has no field {name!r} to {verb}, but {listing(names)}")
    return np.size(getattr(example, name))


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
