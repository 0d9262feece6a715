"""Readers of the reference data that come in no format of the package's, and NIST's models.

The tests and scripts/release_cases.py share them, so they use the public interface only.
"""

import json
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy import arctan, cos, exp, pi, sin

import cofactor as cf

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"

NIST_LINEAR = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
NIST_LINEAR += [f"Wampler{i}" for i in range(1, 6)]


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def damped(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5)
    )


def decays(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def rational(b, x):
    top = (len(b) + 1) // 2
    return np.polyval(b[:top][::-1], x) / (1 + x * np.polyval(b[top:][::-1], x))


def cycles(b, x):
    waves = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": damped,
    "Chwirut2": damped,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **{f"Gauss{i}": peaks for i in (1, 2, 3)},
    "Hahn1": rational,
    "Kirby2": rational,
    **{f"Lanczos{i}": decays for i in (1, 2, 3)},
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}


class Certified(NamedTuple):
    """NIST's solution. `starts` has a row for each start, and a linear set has none."""

    starts: np.ndarray
    x: np.ndarray
    std: np.ndarray
    sigma0: float


def _read_nist(path):
    """The data of a file of NIST's Statistical Reference Datasets, and its solution."""
    text = path.read_text()
    rows = re.findall(r"^\s*[bB]\d+\s+=?((?:\s+[-+.\dE]+)+)\s*$", text, re.M)
    *starts, x, std = np.array([row.split() for row in rows], float).T
    sigma0 = float(re.search(r"Standard Deviation:? +([\d.E+-]+)", text)[1])
    first, last = map(int, re.search(r"Data\s+\(lines +(\d+) to +(\d+)\)", text).groups())
    data = np.loadtxt(text.splitlines()[first - 1 : last])
    return data, Certified(np.array(starts), x, std, sigma0)


def nist_linear(reference, name):
    """The design matrix, the observations and the certified solution."""
    data, certified = _read_nist(reference / "certified/nist_strd/linear" / f"{name}.dat")
    if name == "Longley":
        A = np.c_[np.ones(len(data)), data[:, 1:]]
    elif name.startswith("NoInt"):
        A = data[:, 1:]
    else:
        A = data[:, 1:] ** np.arange(len(certified.x))
    return A, data[:, 0], certified


def nist_nonlinear(reference, name):
    """The model as a function of its parameters, the observations and the certified solution."""
    data, certified = _read_nist(reference / "certified/nist_strd/nonlinear" / f"{name}.dat")
    predictors = data[:, 1:].T.squeeze()
    l = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
    return lambda b: NIST_MODELS[name](b, predictors), l, certified


def line_covariances(data):
    """Q_xx, Q_yy and Q_xy of a line in eiv/, which gives matrices, or weights and correlations."""
    if "Ux" in data:
        Qxx = np.array(data["Ux"])
        Qyy = np.array(data["Uy"])
    else:
        Qxx = np.diag(1 / np.array(data["wx"]))
        Qyy = np.diag(1 / np.array(data["wy"]))
    correlations = np.array(data.get("rho_xy", 0))
    return Qxx, Qyy, np.diag(correlations * np.sqrt(Qxx.diagonal() * Qyy.diagonal()))


def gnss_network(reference):
    """The national GNSS network, less the vectors that Gama dropped, and Gama's results."""
    names, coordinates, fixed, vectors = _read_g3(reference / "gnss/vyberova_udrzba.xml")
    expected = json.loads((reference / "gnss/vyberova_udrzba.expected.json").read_text())
    vectors = np.delete(vectors, expected["dropped_vectors"], axis=0)
    components = vectors[:, 2:5].astype(float)
    upper_triangles = vectors[:, 5:].astype(float)
    cov = upper_triangles[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    x, y, z = coordinates.T
    network = cf.Network("geocentric")
    network.add_points(names, x=x, y=y, z=z, fixed=fixed)
    network.add_vectors(vectors[:, 0], vectors[:, 1], components, cov=cov)
    return network, expected


def _read_g3(path):
    """The points of a gama-g3 file, and each vector's ends, values and covariance as texts."""
    names = []
    coordinates = []
    fixed = []
    vectors = []
    for element in ElementTree.parse(path).find("{*}g3-model"):
        tag = element.tag.rpartition("}")[2]
        if tag in ("fixed", "free"):
            role = tag
        elif tag == "point":
            names.append(element.findtext("{*}id").strip())
            coordinates.append([float(element.findtext("{*}" + a, "nan")) for a in "xyz"])
            fixed.append(role == "fixed")
        elif tag == "obs":
            texts = [
                element.findtext(f".//{{*}}{k}").strip() for k in ("from", "to", "dx", "dy", "dz")
            ]
            vectors.append(texts + [number.text for number in element.iterfind(".//{*}flt")])
    return names, np.array(coordinates), fixed, np.array(vectors)
