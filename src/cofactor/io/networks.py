"""Reads a network from files of either form."""

import os
from pathlib import Path

from cofactor.errors import InputError
from cofactor.io.decoding import lines_of, read_text
from cofactor.io.gama import read_gama
from cofactor.io.network_csv import read_csv
from cofactor.network.network import Network

ANGLE_UNITS = "gon", "deg", "dms", "rad"


def read_network(
    path: str | os.PathLike[str],
    *more: str | os.PathLike[str],
    axes: str | None = None,
    angle_unit: str | None = None,
) -> Network:
    """Read a network from GNU Gama's XML, or from CSV tables in one file or several.

    Parameters
    ----------
    axes : as for `Network`, for tables that call their columns x and y and state no axes
    angle_unit : "gon", "deg", "dms" or "rad", for tables that state none

    Raises
    ------
    InputError : with the file and the line
    """
    if angle_unit not in (None, *ANGLE_UNITS):
        raise InputError(f"angle_unit must be one of {', '.join(ANGLE_UNITS)}, not {angle_unit!r}")
    texts = [(Path(given), read_text(Path(given))) for given in (path, *more)]
    for file, text in texts:
        if text.lstrip().startswith("<"):
            if more or axes or angle_unit:
                raise InputError(f"{file}: a Gama file stands alone, and states its axes and units")
            return read_gama(file, text)
    return read_csv([(file, lines_of(text)) for file, text in texts], axes, angle_unit)
