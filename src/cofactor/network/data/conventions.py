"""How the files of a network spoke of it, so that a report can speak alike."""

from typing import NamedTuple


class AxisError(NamedTuple):
    """An error of a theodolite, in radians, from targets that were read in both faces.

    Attributes
    ----------
    kind : "collimation" or "index"
    station : None for the mean over all stations of the file
    targets : how many it rests on
    removed : whether it is significant, and was taken out of the file's readings
    """

    kind: str
    file: str
    station: str | None
    value: float
    std: float
    targets: int
    removed: bool


class Conventions(NamedTuple):
    """A network that was not read from files has the defaults.

    Attributes
    ----------
    settings : the usual name and the text of each that the files state
    axis_names : what the files call x, y and z, such as "Easting"
    axis_order : x, y and z as 0, 1 and 2, in the order of the files' columns
    axis_errors : those that the files' two faces show
    """

    settings: tuple[tuple[str, str], ...] = ()
    axis_names: tuple[str, str, str] = ("x", "y", "z")
    axis_order: tuple[int, int, int] = (0, 1, 2)
    axis_errors: tuple[AxisError, ...] = ()
