"""The standard deviations, centring errors and correlations that a table gives its rows."""

from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.io import quantities
from cofactor.io.books.column import Column
from cofactor.io.books.readings import Collected
from cofactor.io.books.table import Table

_KM = 1000.0

# Where a type has no standard deviation of its own and there is no general one, this one serves.
_RELATED = {"slope distance": "sigma distance"}
_OF_ONE_POINT = "orthometric height", "ellipsoidal height"


class Placed(NamedTuple):
    """For each row of a table, the place of its observation in a `Collected` or −1, and its σ."""

    places: Indices
    sigma: Floats


def precision(
    table: Table, type_name: str, names: list[str], units: Floats | float, angular: bool
) -> dict[str, Any]:
    """The fields of `Readings` that make the standard deviation of each row.

    Parameters
    ----------
    names : of the columns or settings to try, before the plain "sigma"
    units : the size of the unit of a standard deviation that states none
    """
    written = table.sigmas(*names, "sigma", angular=angular)
    if np.isnan(written.amounts).any() and type_name in _RELATED:
        written = table.sigmas(*names, "sigma", _RELATED[type_name], angular=angular)
    missing = f"the {type_name} has no sigma, in a column or as the setting 'sigma {type_name}'"
    table.refuse(np.isnan(written.amounts), missing)
    sigma = written.amounts * np.where(np.isnan(written.units), units, written.units)
    table.refuse(np.isnan(sigma), f"the sigma of the {type_name} has no unit, such as mgon")

    levelled = type_name == "height difference"
    has_length = not angular and type_name not in _OF_ONE_POINT
    stated_apart = table.quantity("ppm", default=0.0, read=Column.numbers) if has_length else 0.0
    ppm = np.where(np.isnan(written.ppm), stated_apart, written.ppm)
    if levelled:  # The setting is meant for distances, so levelling has it only from its own row.
        ppm[~table.filled("ppm")] = 0.0
    if written.per_kilometre.any():
        has_unit = levelled and (table["length"].unit or table.settings.all("length unit"))
        lengths = table["length"].lengths() if has_unit else np.full(len(table), np.nan)
        table.refuse(
            written.per_kilometre & np.isnan(lengths),
            "a sigma per km needs a height difference with a 'length [km]'",
        )
        sigma = np.where(
            written.per_kilometre, sigma * np.sqrt(np.maximum(lengths, 0) / _KM), sigma
        )
    return {
        "sigma": sigma,
        "ppm": ppm,
        "station_centring": table.quantity("station centring", "centring", default=0.0),
        "target_centring": table.quantity("target centring", "centring", default=0.0),
    }


def length_unit_of(column: Column) -> float:
    """The size of the unit of a column of lengths."""
    book = column.book
    try:
        return quantities.unit(column.unit or book.length_unit, angular=False, foot=book.foot)
    except ValueError as error:
        raise book.error(column.lines[0], str(error)) from None


def correlate(table: Table, by_letter: dict[str, Placed], found: Collected) -> None:
    """Apply the columns of correlations to the observations of each letter of an axis."""
    for name in (heading.meaning or "" for heading in table.headings):
        if not name.startswith("r "):
            continue
        pair = name.removeprefix("r ")
        correlations = table[name].numbers()
        given = ~np.isnan(correlations)
        needs = f"the correlation {pair} needs two values with a sigma"
        if not set(pair) <= by_letter.keys() or pair[0] == pair[1]:
            table.refuse(given, needs)
            continue
        one, other = (by_letter[letter] for letter in pair)
        table.refuse(given & ((one.places < 0) | (other.places < 0)), needs)
        covariances = correlations * one.sigma * other.sigma
        found.covary(one.places[given], other.places[given], covariances[given])
