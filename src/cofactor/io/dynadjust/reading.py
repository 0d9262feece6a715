"""Reads DynAdjust's files, in any order and of either form, and a .geo file for any network."""

from collections.abc import Sequence
from pathlib import Path

from cofactor.io.decoding import lines_of
from cofactor.io.dynadjust import dna, dynaml
from cofactor.io.dynadjust.network import network_of
from cofactor.io.dynadjust.records import Records
from cofactor.io.earth_options import EarthOptions
from cofactor.io.errors import file_error
from cofactor.io.xml import root_tag
from cofactor.network.data import checks
from cofactor.network.data.locating import GeoidValues
from cofactor.network.data.source_lines import Sources
from cofactor.network.network import Network


def is_dynadjust(path: Path, text: str) -> bool:
    if text.lstrip().startswith("<"):
        return root_tag(text) == dynaml.ROOT
    return text.lstrip().startswith(dna.HEADER) or path.suffix.lower() in (".stn", ".msr")


def read_dynadjust(
    files: Sequence[tuple[Path, str]], options: EarthOptions, geoid: GeoidValues | None
) -> Network:
    """From the path and the text of each."""
    found = Records()
    before = [0]
    measurements = []
    in_bytes = True  # as DynAdjust writes them, unless the stations show otherwise
    for path, text in files:
        lines = dna.Lines(path, lines_of(text), before[-1])
        before.append(before[-1] + len(lines.texts))
        if text.lstrip().startswith("<"):
            dynaml.read_dynaml(path, text, lines.before, found)
            continue
        kind, epoch = dna.contents(lines)
        if kind == "MSR":
            measurements.append(lines)
            continue
        in_bytes = lines.in_bytes = dna.counts_bytes(lines)
        dna.read_stations(lines, found)
        if epoch is not None:
            found.epochs.setdefault(epoch, lines.before + 1)
    for lines in measurements:
        lines.in_bytes = in_bytes
        dna.read_measurements(lines, found)
    sources = Sources(tuple(str(path) for path, _ in files), tuple(before[:-1]))
    return network_of(found, sources, options, geoid)


def read_geo(path: Path, text: str) -> GeoidValues:
    """The values are checked here, so that the network need not know the file's lines."""
    geoid = dna.read_geoid(dna.Lines(path, lines_of(text), 0))
    for faulty, fault in checks.of_geoid(geoid.values):
        for k in faulty.nonzero()[0][:1]:
            raise file_error(path, f"{geoid.names[k]!r} {fault}", geoid.line[k])
    return geoid._replace(line=0 * geoid.line)
