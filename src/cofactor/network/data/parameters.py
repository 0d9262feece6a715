"""Extra unknowns: their kinds, and which observations each belongs to."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Indices
from cofactor.errors import InputError
from cofactor.network.data import setups
from cofactor.network.data.arguments import Coded
from cofactor.network.data.checks import LARGEST
from cofactor.network.data.columns import NetworkData, ParameterTable
from cofactor.network.data.source_lines import Sources
from cofactor.network.model.observation_types import (
    AZIMUTHS,
    LENGTHS,
    OBSERVATION_TYPES,
    TARGETS,
    VECTORS,
    Space,
    among,
)

# A scale is its departure from 1. A larger one was meant as a factor, or in ppm.
_LARGEST_SCALE = 0.1
_LEAST_SIGMA = 1e-15  # as for an observation

_SIGHTED = np.array([kind.space in (Space.HORIZON, Space.NORMAL) for kind in OBSERVATION_TYPES])


class Kind(NamedTuple):
    """The types of observation that a kind of parameter concerns, and what it belongs to."""

    types: Flags
    of_setup: bool = False  # and else of a group


KINDS = {
    "scale": Kind(among(*LENGTHS, *TARGETS)),
    "constant": Kind(among(*LENGTHS)),
    "refraction": Kind(among("zenith_angle")),
    "azimuth_offset": Kind(among(*AZIMUTHS)),
    "vector_scale": Kind(among(*VECTORS)),
    **{f"vector_rotation_{axis}": Kind(among(*VECTORS)) for axis in "xyz"},
    **{f"centring_{axis}": Kind(_SIGHTED, of_setup=True) for axis in "xy"},
    "instrument_height": Kind(_SIGHTED, of_setup=True),
}
SHORTHANDS = {"vector_rotation": "xyz", "centring": "xy"}  # each stands for all of its axes


class Declared(NamedTuple):
    """A parameter as it is given, with the empty text for a name that is left out.

    Attributes
    ----------
    value : NaN for the usual one
    sigma : 0 for a fixed one, and infinite for a free one
    """

    kind: str
    group: str = ""
    station: str = ""
    setup: str = ""
    value: float = np.nan
    sigma: float = np.inf
    line: int = 0


def checked(declared: Sequence[Declared], sources: Sources) -> list[Declared]:
    """The same, with each shorthand written out. A faulty one is an error."""
    scalars = []
    for item in declared:
        kinds = [f"{item.kind}_{axis}" for axis in SHORTHANDS.get(item.kind, "")] or [item.kind]
        for fault in _faults(item, KINDS.get(kinds[0])):
            raise _refusal(item, fault, sources)
        scalars += [item._replace(kind=kind) for kind in kinds]
    return scalars


def _faults(item: Declared, kind: Kind | None) -> Iterator[str]:
    if kind is None:
        yield f"is none of {', '.join([*KINDS, *SHORTHANDS])}"
    elif kind.of_setup and item.group:
        yield "belongs to a set-up, and cannot have a group"
    elif not kind.of_setup and (item.station or item.setup):
        yield "belongs to a group, and cannot have a station or a set-up"
    if not (item.sigma == 0 or item.sigma >= _LEAST_SIGMA):
        yield "has a standard deviation that is neither positive nor zero"
    if abs(item.value) > LARGEST:
        yield f"is beyond {LARGEST:g}"
    if item.kind.endswith("scale") and abs(item.value) > _LARGEST_SCALE:
        yield f"is {item.value:g}, but a scale is given as the factor less 1, such as 2e-6"


def _refusal(item: Declared, fault: str, sources: Sources) -> InputError:
    name = spoken(item.kind, item.group or item.setup, item.station)
    place = f" ({sources.place(item.line)})" if item.line else ""
    return InputError(sources.prefixed(f"{name}{place} {fault}"))


def spoken(kind: str, label: str | None, station: str | None) -> str:
    """What a message calls a parameter, such as "the scale of 'EDM 2'"."""
    words = [f"the {kind.replace('_', ' ')}"]
    if label:
        words.append(f"of {label!r}")
    if station:
        words.append(f"at {station!r}")
    return " ".join(words)


class _Owners(NamedTuple):
    """What the parameters of a kind can belong to: groups, or set-ups.

    Attributes
    ----------
    of_rows : the owner of each observation, or −1 if the kind does not concern it
    stations, labels : of each owner; a group has the station −1
    """

    of_rows: Indices
    stations: Indices
    labels: list[str]


def parameter_table(
    survey: NetworkData, declared: Sequence[Declared], calls: Sequence[setups.Details]
) -> ParameterTable:
    """Give each parameter its observations.

    Of the declarations that fit a group or a set-up, the one that names most of it counts. One
    that fits several groups is one parameter. One that fits several set-ups is one for each.
    """
    labels = {False: setups.labels(calls, "group"), True: setups.labels(calls, "setup")}
    found: dict[tuple[Declared, int], int] = {}  # by the declaration, and the owner if a set-up
    names: list[str | None] = []
    stations: list[int] = []
    of_rows = {}
    for name in dict.fromkeys(item.kind for item in declared):
        kind = KINDS[name]
        by_key = _by_key(survey, [item for item in declared if item.kind == name])
        owners = _owners(survey, kind, labels[kind.of_setup])
        of_owners = np.full(len(owners.labels) + 1, -1, np.int32)
        for owner, (point, label) in enumerate(zip(owners.stations, owners.labels, strict=True)):
            station = survey.points.names[point] if kind.of_setup else ""
            keys = (station, label), (station, ""), ("", label), ("", "")
            item = next((by_key[key] for key in keys if key in by_key), None)
            if item is None:
                continue
            of_owners[owner] = found.setdefault((item, owner if kind.of_setup else -1), len(found))
            if len(found) > len(names):
                names.append((label if kind.of_setup else item.group) or None)
                stations.append(point)
        of_rows[name] = of_owners[owners.of_rows]

    used = [item for item, _ in found]
    for item in set(declared).difference(used):
        raise _refusal(item, "has no observation that it applies to", survey.sources)
    return ParameterTable(
        kind=np.array([item.kind for item in used]),
        label=np.array(names, object),
        station=np.array(stations, np.int64),
        value=np.array([_value(survey, item) for item in used]),
        sigma=np.array([item.sigma for item in used], float),
        of_rows=of_rows,
    )


def _by_key(survey: NetworkData, items: list[Declared]) -> dict[tuple[str, str], Declared]:
    by_key: dict[tuple[str, str], Declared] = {}
    for item in items:
        key = item.station, item.group or item.setup
        if key in by_key:
            raise _refusal(item, "is already declared", survey.sources)
        by_key[key] = item
    return by_key


def _owners(survey: NetworkData, kind: Kind, labels: Coded) -> _Owners:
    rows = survey.rows
    chosen = np.flatnonzero(kind.types[rows.kind])
    stations = rows.station[chosen].astype(np.int64) if kind.of_setup else -1
    keys = stations * len(labels.names) + labels.places[chosen]
    keys, places = np.unique(keys, return_inverse=True)
    of_rows = np.full(len(rows), -1)
    of_rows[chosen] = places
    points, codes = np.divmod(keys, len(labels.names))
    return _Owners(of_rows, points, [labels.names[code] for code in codes.tolist()])


def _value(survey: NetworkData, item: Declared) -> float:
    """That which was given, or else the one that the network has without this parameter."""
    usual = 0.0
    if item.kind == "refraction":
        if survey.frame.earth is None:
            raise _refusal(item, "needs the curved Earth", survey.sources)
        usual = survey.frame.earth._refraction
    return usual if np.isnan(item.value) else float(item.value)
