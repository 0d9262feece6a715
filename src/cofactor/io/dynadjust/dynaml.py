"""DynaML: the same stations and measurements as XML, with every angle packed."""

import functools
from pathlib import Path

import numpy as np

from cofactor.io import quantities
from cofactor.io.dynadjust import records
from cofactor.io.dynadjust.records import Cluster, Epoch, Member, Records
from cofactor.io.record_rows import Row
from cofactor.io.xml import Document, Form
from cofactor.io.xml_nodes import Node, tree

ROOT = "DnaXmlFormat"

_STATIONS = "First", "Second", "Third"
_SCALARS = "Vscale", "Pscale", "Lscale", "Hscale"
_TRIANGLE = "SigmaXX", "SigmaXY", "SigmaYY", "SigmaXZ", "SigmaYZ", "SigmaZZ"
_BLOCK = tuple(f"m{i}{j}" for i in "123" for j in "123")
_MEMBER = " ".join(["X Y Z MeasurementID", *_TRIANGLE])
_BRANCHES = {
    "": Form(ROOT),
    ROOT: Form("DnaStation DnaMeasurement", "type referenceframe epoch"),
    "DnaStation": Form("Name Constraints Type StationCoord Description"),
    "StationCoord": Form("Name XAxis YAxis Height HemisphereZone"),
    "DnaMeasurement": Form(
        "Type Ignore Source ReferenceFrame Epoch EpochOfObservation MeasurementID ClusterID Value "
        "StdDev InstHeight TargHeight Total Coords Directions GPSBaseline Clusterpoint "
        + " ".join(_STATIONS + _SCALARS)
    ),
    "Directions": Form("Ignore Target Value StdDev MeasurementID"),
    "GPSBaseline": Form(f"{_MEMBER} GPSCovariance"),
    "Clusterpoint": Form(f"{_MEMBER} PointCovariance"),
    **dict.fromkeys(("GPSCovariance", "PointCovariance"), Form(" ".join(_BLOCK))),
}
_TAGS = [tag for form in _BRANCHES.values() for tag in form.children.split()]
_FORMS = dict.fromkeys(_TAGS, Form(text=True)) | _BRANCHES


def read_dynaml(path: Path, text: str, before: int, found: Records) -> None:
    """Add a file's records. `before` is the number of lines in earlier files."""
    document = Document(path, text, _FORMS)
    root = tree(document, _FORMS)
    stated = document.attributes(1)
    usual = Epoch(stated.get("referenceframe", ""), stated.get("epoch", ""))
    for node in root.all("DnaStation"):
        found.stations.append(_station(node, before))
        if usual.frame:
            found.epochs.setdefault(usual, before + root.line)
    for node in root.all("DnaMeasurement"):
        if _is_off(node):
            continue
        letter = node.child("Type").text.upper()
        if letter in records.CLUSTERS:
            found.measurements.append(_cluster(node, letter, before))
            frame = node.text_of("ReferenceFrame") or usual.frame
            if frame:
                epoch = Epoch(frame, node.text_of("Epoch") or usual.date)
                found.epochs.setdefault(epoch, before + node.line)
        elif letter == "D":
            found.measurements += _directions(node, before)
        else:
            ends = node.child("Type").read(lambda text: records.ends_of(text.upper()))
            stations = [node.child(tag).text for tag in _STATIONS[:ends]]
            found.measurements.append(_single(node, letter, stations, before))


def _is_off(node: Node) -> bool:
    mark = node.text_of("Ignore")
    if mark not in ("", "*"):
        raise node.child("Ignore").error("<Ignore> must be empty, or *")
    return bool(mark)


def _station(node: Node, before: int) -> records.Station:
    place = node.child("StationCoord")
    texts = [place.text_of(tag) for tag in ("XAxis", "YAxis", "Height", "HemisphereZone")]
    name, constraints, system = (node.child(tag).text for tag in ("Name", "Constraints", "Type"))
    return node.read(
        lambda _: records.station(before + node.line, name, constraints, system, texts)
    )


def _single(node: Node, letter: str, stations: list[str], before: int) -> Row:
    convert = records.packed if records.is_angular(letter) else quantities.number
    value = node.child("Value").read(convert)
    row = records.measurement(letter, before + node.line, stations, value, node.number("StdDev"))
    if letter not in records.RAISED:
        return row
    below, above = (node.number(tag, 0.0) for tag in ("InstHeight", "TargHeight"))
    return row._replace(instrument_height=below, target_height=above)


def _counted(node: Node, tag: str) -> list[Node]:
    """The children with this tag, which must be as many as any <Total> says."""
    children = node.all(tag)
    total = node.find("Total")
    if total is not None and total.read(records.count) != len(children):
        raise total.error(f"<Total> is {total.text}, but there are {len(children)} <{tag}>")
    return children


def _directions(node: Node, before: int) -> list[Row]:
    station = node.child("First").text
    sights = [(node, node.child("Second"))]
    sights += [(each, each.child("Target")) for each in _counted(node, "Directions")]
    rows = [
        _single(each, "D", [station, to.text], before) for each, to in sights if not _is_off(each)
    ]
    return [row._replace(setup=str(before + node.line)) for row in rows]


def _cluster(node: Node, letter: str, before: int) -> Cluster:
    """The stations of each member stand before it, as its siblings."""
    is_points = letter == "Y"
    system = node.child("Coords").read(records.coordinate_system) if is_points else ""
    parts = _counted(node, "Clusterpoint" if is_points else "GPSBaseline")
    stations = node.all("First")
    targets = [""] * len(parts) if is_points else [each.text for each in node.all("Second")]
    if not (parts and len(stations) == len(targets) == len(parts)):
        raise node.error("the stations do not match the baselines or points one to one")
    members, triangles, across = [], [], []
    for k, part in enumerate(parts):
        texts = [part.text_of(axis) for axis in "XYZ"]
        values = part.read(functools.partial(_coordinates, system, texts))
        members.append(Member(before + stations[k].line, stations[k].text, targets[k], values))
        triangles.append([part.number(tag) for tag in _TRIANGLE])
        blocks = part.all("GPSCovariance", "PointCovariance")
        if len(blocks) != len(parts) - k - 1:
            raise part.error(f"<{part.tag}> needs a covariance with each later one")
        across.append([np.reshape([block.number(m) for m in _BLOCK], (3, 3)) for block in blocks])
    scalars = [(node.find(tag) or node).read(records.scalar) for tag in _SCALARS]
    return Cluster(system, members, records.covariance(triangles, across), scalars)


def _coordinates(system: str, texts: list[str], _: str) -> list[float]:
    return records.coordinates(system, texts)
