"""Reads a network from files of either form."""

import os

from cofactor.errors import InputError
from cofactor.io.decoding import TextFile, lines_of
from cofactor.io.errors import file_error
from cofactor.io.gama.reading import read_gama
from cofactor.io.network_csv import read_csv
from cofactor.network.network import Network

ANGLE_UNITS = "gon", "deg", "dms", "rad"


def read_network(
    path: str | os.PathLike[str],
    *more: str | os.PathLike[str],
    axes: str | None = None,
    angle_unit: str | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a network from GNU Gama's XML, or from CSV tables in one file or several.

    Parameters
    ----------
    axes : as for `Network`, for tables that call their columns x and y and state no axes
    angle_unit : "gon", "deg", "dms" or "rad", for tables that state none
    encoding : the code page of a text that is not Unicode, such as "cp1250"

    Raises
    ------
    InputError : with the file and the line
    """
    if angle_unit not in (None, *ANGLE_UNITS):
        raise InputError(f"angle_unit must be one of {', '.join(ANGLE_UNITS)}, not {angle_unit!r}")
    files = [TextFile(given, encoding) for given in (path, *more)]
    texts = [(file.path, file.read()) for file in files]
    in_xml = [(file, text) for file, text in texts if text.lstrip().startswith("<")]
    if in_xml:
        xml_path, xml_text = in_xml[0]
        if more or axes or angle_unit:
            raise file_error(xml_path, "a Gama file stands alone, and states its axes and units")
        network = read_gama(xml_path, xml_text)
    else:
        network = read_csv([(file, lines_of(text)) for file, text in texts], axes, angle_unit)
    for file in files:
        file.warn_of(network._builder.numbers)
    return network
