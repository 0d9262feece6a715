"""Fields of a shape that are held, or have a prior."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, listing, real_array
from cofactor.errors import InputError
from cofactor.shapes.geometry.surface_coordinates import across
from cofactor.shapes.model import UNIT_VECTORS, ShapeModel


class _FieldConstraint(NamedTuple):
    name: str
    value: Floats
    sigma: Floats  # zero if it is held


class FieldConstraints:
    """Conditions h(x) = 0 on the fields, each with a standard deviation."""

    def __init__(self, model: ShapeModel[Any], hold: Any, prior: Any) -> None:
        self._model, self._all = model, list[_FieldConstraint]()
        for argument, given in ("hold", hold), ("prior", prior):
            if given is not None and not isinstance(given, Mapping):
                raise InputError(f"{argument} must map the names of fields to their values")
            for name, item in (given or {}).items():
                if argument == "prior" and not (isinstance(item, tuple | list) and len(item) == 2):
                    raise InputError(f"prior[{name!r}] must be a pair: a value and its sigma")
                value, sigma = item if argument == "prior" else (item, 0.0)
                self._all.append(self._checked(name, value, sigma, f"{argument}[{name!r}]"))

    def __bool__(self) -> bool:
        return bool(self._all)

    @property
    def names(self) -> list[str]:
        return [constraint.name for constraint in self._all]

    @property
    def held(self) -> list[str]:
        """The fields that have no variance left."""
        whole = (r.name for r in self._all if not (r.sigma.any() or np.isnan(r.value).any()))
        return [name for name in whole if name != "point"]

    def __call__(self, x: Floats, J: Floats) -> tuple[Floats, Floats, Floats]:
        """h, its derivatives by what J is by, and the standard deviations."""
        model, rows = self._model, [np.empty((0, J.shape[1] + 2))]
        values = model.split(x)
        rates = {name: np.atleast_2d(part.T) for name, part in model.split(J.T).items()}
        if not values.keys() >= set(self.names):
            rates |= {name: rate @ J for name, rate in model.derived_jacobians(x).items()}
            values |= model.derived(values)
        for name, value, sigma in self._all:
            h, H = np.atleast_1d(values[name] - value), rates[name]
            if name in UNIT_VECTORS:
                sides = _sides(value)
                h, H, sigma = sides @ values[name], sides @ H, sigma[: len(sides)]
            elif name == "point" and "normal" in values:  # the plane passes through it
                normal = values["normal"][None]
                h, H, sigma = normal @ h, normal @ H + h[None] @ rates["normal"], sigma[:1]
            elif name == "point":  # the axis does
                sides, along = _sides(values["direction"]), h @ values["direction"]
                h = sides @ h
                H = sides @ (H - along * rates["direction"])
                sigma = sigma[: len(sides)]
            elif model.is_angle(name):
                h = (h + np.pi / 2) % np.pi - np.pi / 2
            rows.append(np.column_stack([h, sigma, H])[~np.isnan(value[: len(h)])])
        table = np.vstack(rows)
        return table[:, 0], table[:, 2:], table[:, 1]

    def settle(self, x: Floats, J: Floats) -> None:
        """Give held fields their very values and no variance, where rounding has left some."""
        places = self._model.split(np.arange(len(x)))  # type: ignore[arg-type]
        for name, value, sigma in self._all:
            if name in places and name != "point":
                held = (sigma == 0) & ~np.isnan(value)
                at = np.atleast_1d(places[name])[held]
                sign = -1 if name in UNIT_VECTORS and x[at] @ value[held] < 0 else 1
                x[at], J[at] = sign * value[held] + 0.0, 0.0

    def _checked(self, name: str, value: Any, sigma: Any, place: str) -> _FieldConstraint:
        model = self._model
        names = [field.name for field in dataclasses.fields(model.kind)]  # type: ignore[arg-type]
        if name not in names:
            raise InputError(f"a {model.name} has no field {name!r} to hold, but {listing(names)}")
        value, sigma = (real_array(v, place).astype(np.float64).ravel() for v in (value, sigma))
        example = getattr(model.shape(np.ones(sum(model.fields.values()))), name)
        whole = name in (*UNIT_VECTORS, "point")
        if len(value) != (size := np.size(example)):
            raise InputError(f"{place} needs {size} number{'s' * (size > 1)}, but has {len(value)}")
        if len(sigma) not in (1, 1 if whole else size):
            raise InputError(f"{place} cannot have {len(sigma)} standard deviations")
        if np.isinf(value).any() or np.isnan(value).sum() > (0 if whole else len(value) - 1):
            raise InputError(f"{place} is not finite")
        if not ((sigma >= 0) & (sigma < np.inf)).all():
            raise InputError(f"{place} has a sigma that is negative or not finite")
        if (name.endswith(("radius", "length", "semi_axes")) and (value <= 0).any()) or (
            name in UNIT_VECTORS and not value.any()
        ):
            raise InputError(f"{place} cannot be {value.squeeze()}")
        if name in ("tilt", "half_angle") and not 0 <= value[0] <= np.pi / 2:
            raise InputError(f"{place} must be from 0 to 90 degrees; in Python, give radians")
        if name == "tilt" and not value[0]:  # an upright axis has no azimuth to lean to
            name, value = "direction", np.array([0.0, 0.0, 1.0])
        value = value / np.linalg.norm(value) if name in UNIT_VECTORS else value
        return _FieldConstraint(name, value, np.broadcast_to(sigma, len(value)))


def _sides(direction: Floats) -> Floats:
    return across(direction) if len(direction) == 3 else np.array([[-direction[1], direction[0]]])
