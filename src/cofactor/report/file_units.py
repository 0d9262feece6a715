"""The CSV tables of networks, in the units and on the axes of the files that were read."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.display.tabular import Columns
from cofactor.display.units import Notation, Unit
from cofactor.network.model.observation_types import are_angular
from cofactor.report.extras import parameter_unit
from cofactor.report.style import degrees

_VALUES = "observed", "adjusted"
_ERRORS = "sigma", "residual", "detectable_bias"
_SECOND_DECIMALS = 6  # of a sexagesimal angle, which is text; as good as unrounded


def in_file_units(name: str, columns: Columns, notation: Notation) -> Columns:
    """A table of `NetworkTables` or of a comparison, unrounded, with the unit in each heading.

    Among observations and extra unknowns the unit differs from row to row, so it has a column.
    """
    if name == "observations":
        return _observations(columns, notation)
    if name == "parameters":
        return _parameters(columns, notation)
    if name == "positions":
        return _positions(columns, notation)
    axes = notation.axes
    units = {"a": notation.small_length, "b": notation.small_length, "std": notation.small_angle}
    units["azimuth"] = notation.angle if "station" in columns else notation.bearing
    units["tilt"] = notation.angle
    by_axis = notation.small_angle if name == "poses" else notation.small_length
    converted: Columns = {}
    for key, column in columns.items():
        prefix, letter = key[:-1], key[-1]
        if prefix in ("", "d", "std_") and letter in "xyzenu":
            letters = "xyz" if letter in "xyz" else "enu"
            axis = axes.order[letters.index(letter)]  # which the files have in this place
            heading, unit = (axes.names[axis], by_axis) if prefix else notation.coordinate(axis)
            converted |= _column(prefix + heading, columns[prefix + letters[axis]], unit)
        elif key in units:
            converted |= _column(key, column, units[key])
        else:
            converted[key] = column
    return converted


def _column(name: str, values: Floats, unit: Unit) -> Columns:
    return {f"{name} [{unit.name}]": _converted(values, unit)}


def _converted(values: Floats, unit: Unit) -> Any:
    if unit.separators is None:
        return values / unit.size
    text = unit._replace(decimals=_SECOND_DECIMALS).text
    return np.array([text(value) if np.isfinite(value) else None for value in values.tolist()])


def _positions(columns: Columns, notation: Notation) -> Columns:
    converted = {"point": columns["point"]}
    for key in list(columns)[1:]:
        unit = notation.small_length if key.startswith("std") else notation.length
        if key in ("latitude", "longitude"):
            unit = degrees(notation)
        converted |= _column(key, columns[key], unit)
    return converted


def _parameters(columns: Columns, notation: Notation) -> Columns:
    units = [parameter_unit(kind, notation) for kind in columns["kind"]]
    sizes = np.array([unit.size for unit in units])
    converted = {key: columns[key] / sizes for key in ("given", "sigma", "value", "std")}
    return columns | converted | {"unit": [unit.name for unit in units]}


def _observations(columns: Columns, notation: Notation) -> Columns:
    angular = are_angular(columns["type"])
    groups = {
        "unit": (_VALUES, notation.length, notation.angle),
        "error_unit": (_ERRORS, notation.small_length, notation.small_angle),
    }
    converted = dict(columns)
    for heading, (keys, length, angle) in groups.items():
        for key in keys:
            mixed = (columns[key] / length.size).astype(object if angle.separators else float)
            mixed[angular] = _converted(columns[key][angular], angle)
            converted[key] = mixed
        converted[heading] = np.where(angular, angle.name, length.name)
    return converted
