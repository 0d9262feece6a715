"""Gama's <point>. A later one of the same name updates the coordinates and the roles."""

import enum
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.io.errors import quoted
from cofactor.io.gama.attributes import Reader
from cofactor.network.data.builder import Roles

# What `fix` and `adj` may say. In `adj`, capitals mark the datum of a free network.
_ROLE_LETTERS = "", "xy", "XY", "z", "Z", "xyz", "XYZ", "XYz", "xyZ"


class _Role(enum.IntEnum):
    """What a coordinate is. It is barred until it is given a role."""

    BARRED = 0
    WANTED = 1
    DATUM = 2
    FIXED = 3


class Points(NamedTuple):
    """The arguments of `Builder.declare`."""

    names: list[str]
    coordinates: Floats
    roles: Roles
    line: Indices


def read_points(reader: Reader) -> Points:
    """All points, also those whose coordinates are observed, in the order of their first lines."""
    elements = reader.document.find("point")
    ids = reader.required(reader.attribute(elements, "id"))
    names, numbers = reader.coded(ids.places)
    x, y, z = (reader.attribute(elements, axis) for axis in "xyz")
    reader.refuse(elements[x.given != y.given], "x and y must be given together")
    stated = np.column_stack([reader.numbers(axis, np.nan) for axis in (x, y, z)])
    adjusted = _roles(reader, elements, "adj", lower=_Role.WANTED, upper=_Role.DATUM)
    fixed = _roles(reader, elements, "fix", lower=_Role.FIXED, upper=_Role.FIXED)
    stated_roles = np.maximum(adjusted, fixed)

    # Where an index is repeated, NumPy assigns the last value.
    coordinates = np.full((len(names), 3), np.nan)
    row, axis = np.nonzero(~np.isnan(stated))
    coordinates[numbers[row], axis] = stated[row, axis]
    role = np.full((len(names), 3), _Role.BARRED)
    row, axis = np.nonzero(stated_roles)
    role[numbers[row], axis] = stated_roles[row, axis]
    roles = Roles(
        fixed=role == _Role.FIXED,
        datum=role == _Role.DATUM,
        wanted=(role == _Role.WANTED) | (role == _Role.DATUM),
        barred=role == _Role.BARRED,
    )
    _, first = np.unique(numbers, return_index=True)
    return Points(names, coordinates, roles, reader.document.line[elements[first]])


def _roles(reader: Reader, elements: Indices, name: str, lower: _Role, upper: _Role) -> Indices:
    """(n, 3) the roles that the letters of this attribute give, by their case."""
    texts, places = reader.coded(reader.attribute(elements, name).places)
    roles = np.full((len(texts), 3), _Role.BARRED)
    for code, letters in enumerate(texts):
        if letters not in _ROLE_LETTERS:
            message = f"{name} must be xy, z or xyz, but is {quoted(letters)}"
            reader.refuse(elements[places == code], message)
            break
        for letter in letters:
            roles[code, "xyz".index(letter.lower())] = upper if letter.isupper() else lower
    return roles[places]
