"""What a network's files ask of its report: their units, their axes and their settings."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from cofactor.arrays import Floats
from cofactor.display.units import Axes, Notation, Unit
from cofactor.errors import InputError
from cofactor.io.quantities import DEGREE, GON, LENGTHS, SECOND
from cofactor.network.data.conventions import Conventions
from cofactor.network.earth.earth import EarthModel
from cofactor.network.model.frame import Frame
from cofactor.network.network import Network, conventions_of, frame_of, has_geoid_values
from cofactor.network.results.layout import NetworkLayout
from cofactor.plot.network_map import COMPASS

# Decimals of a metre or a foot.
_LEAST_DIGITS = 4  # a tenth of a millimetre, as is usual in surveying
_MOST_DIGITS = 8  # a double holds no more of a coordinate of some thousand kilometres

# By a network's `angle_unit`: the units of an angle, of its error, and of an ellipse's azimuth.
# Their last digits, 0.01 mgon and 0.01″, are as fine as a theodolite reads.
_OF_DEGREES = Unit("arcsec", SECOND, 2), Unit("deg", DEGREE, 0)
_ANGLE_UNITS = {
    "gon": (Unit("gon", GON, 5), Unit("mgon", GON / 1000, 2), Unit("gon", GON, 0)),
    "deg": (Unit("deg", DEGREE, 6), *_OF_DEGREES),
    "dms": (Unit("d-m-s", SECOND, 2, ("-", "-", ".")), *_OF_DEGREES),
    "ddd.mmss": (Unit("ddd.mmss", SECOND, 2, (".", "", "")), *_OF_DEGREES),
}
_LENGTH_NAMES = {"m": "m", "ft": "ft", "us ft": "US ft"}

# So many more decimals than a metre's make a degree and a second of latitude about as fine.
_DEGREE_DIGITS = 5
_SECOND_DIGITS = 2

# A file's settings of these names give way to what was used, which a flag may have changed.
_OF_THE_EARTH = (
    "crs",
    "ellipsoid",
    "geoid",
    "heights",
    "refraction",
    "curvature",
    "reference height",
)


@dataclass(frozen=True)
class Style:
    """The attributes of a `Network` that shape its report."""

    length_unit: str = "m"
    angle_unit: str = "gon"
    description: str = ""
    confidence: float = 0.95
    conventions: Conventions = dataclasses.field(default_factory=Conventions)
    frame: Frame | None = None
    geoid_at_points: bool = False

    def __post_init__(self) -> None:
        for name, units in ("length_unit", _LENGTH_NAMES), ("angle_unit", _ANGLE_UNITS):
            if (given := getattr(self, name)) not in units:
                raise InputError(f"{name} must be one of {', '.join(units)}, but is {given!r}")

    @classmethod
    def of(cls, network: Network) -> "Style":
        return cls(
            network.length_unit,
            network.angle_unit,
            network.description,
            network.confidence,
            conventions_of(network),
            frame_of(network),
            has_geoid_values(network),
        )

    def on(self, layout: NetworkLayout) -> "Style":
        """The same for a result, whose network may not be known."""
        return dataclasses.replace(
            self, frame=layout.frame, geoid_at_points=layout.has_geoid_values
        )

    @classmethod
    def of_epochs(cls, first: Network, second: Network) -> "Style":
        """That of the first, with the settings of both. Those that differ name their epoch."""
        epochs = {1: conventions_of(first).settings, 2: conventions_of(second).settings}
        settings = [pair for pair in epochs[1] if pair in epochs[2]]
        for number, own in epochs.items():
            unshared = (pair for pair in own if not all(pair in pairs for pairs in epochs.values()))
            settings += [(f"{name}, epoch {number}", value) for name, value in unshared]
        conventions = conventions_of(first)._replace(settings=tuple(settings))
        return dataclasses.replace(cls.of(first), conventions=conventions)

    def notation(self, errors: Floats | None = None) -> Notation:
        """With enough decimals of a length to show two digits of the median of these errors.

        Errors of metres are in millimetres. Those of feet are in feet too, as is the custom.
        """
        size = LENGTHS[self.length_unit]
        decimals = _LEAST_DIGITS
        if errors is not None and (errors > 0).any():
            needed = 1 - np.floor(np.log10(np.median(errors[errors > 0]) / size))
            decimals = int(np.clip(needed, _LEAST_DIGITS, _MOST_DIGITS))
        length = Unit(_LENGTH_NAMES[self.length_unit], size, decimals)
        small = Unit("mm", LENGTHS["mm"], decimals - 3) if self.length_unit == "m" else length
        angle, small_angle, bearing = _ANGLE_UNITS[self.angle_unit]
        axes = Axes(self.conventions.axis_names, self.conventions.axis_order)
        notation = Notation(length, small, angle, small_angle, bearing, axes)
        return _with_crs(notation, self.frame) if self.frame and self.frame.has_crs else notation

    def settings(self, coordinates: Floats | None = None) -> list[tuple[str, str]]:
        """The report's units, where these coordinates' axes point, and what the files state."""
        notation = self.notation()
        own = [("units of this report", f"{notation.length.name}, {notation.angle.name}")]
        frame = self.frame
        if frame and coordinates is not None and frame.geocentric:
            own.append(("coordinates", frame.axes))
        elif frame and coordinates is not None and not frame.has_crs:
            senses = [*(COMPASS[letter] for letter in frame.axes), "up"]
            present = notation.axes.present(coordinates)
            named = (f"{notation.axes.names[axis]} {senses[axis]}" for axis in present)
            own.append(("coordinates", ", ".join(named)))
        if frame is None or frame.model is None:
            return [*own, *self.conventions.settings]
        stated = (pair for pair in self.conventions.settings if pair[0] not in _OF_THE_EARTH)
        return [*own, *_earth_settings(frame.model, notation, self.geoid_at_points), *stated]


def degrees(notation: Notation) -> Unit:
    """The unit of latitudes and longitudes, whose values are degrees and not radians."""
    decimals = notation.length.decimals
    if notation.angle.separators is None:
        return Unit("deg", 1.0, decimals + _DEGREE_DIGITS)
    return notation.angle._replace(size=SECOND / DEGREE, decimals=decimals + _SECOND_DIGITS)


def _with_crs(notation: Notation, frame: Frame) -> Notation:
    """The axes are named by the CRS, since the files may have their points in other systems."""
    model = frame.model
    assert model is not None
    compass = frame.axes.upper()
    order = notation.axes.order
    height = "h" if model.heights == "ellipsoidal" else "H", notation.length
    if model.system == "geocentric":
        coordinates = [(name, notation.length) for name in "XYZ"]
        order = Axes().order
    elif model.system == "geographic":
        names = {"E": "longitude", "N": "latitude"}
        coordinates = [*((names[letter], degrees(notation)) for letter in compass), height]
    else:
        coordinates = [*((letter, notation.length) for letter in compass), height]
    return notation._replace(axes=Axes((*compass, "U"), order), of_crs=tuple(coordinates))


def _earth_settings(
    model: EarthModel, notation: Notation, geoid_at_points: bool
) -> list[tuple[str, str]]:
    geoid = filter(None, ["values at the points" * geoid_at_points, model.geoid])
    if model.crs is None:
        height = notation.length.quantity(model.reference_height)
        settings = {"Earth": f"curved; the coordinates are true to scale at the height {height}"}
    else:
        settings = {"CRS": model.crs, "ellipsoid": f"a = {model.a:.3f} m, b = {model.b:.3f} m"}
    if model.system != "geocentric":
        settings["heights"] = model.heights
    settings["geoid"] = ", or else ".join(geoid) or "taken as the ellipsoid"
    settings["refraction"] = f"{model.refraction:g}"
    return list(settings.items())
