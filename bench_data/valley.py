"""A small simulated survey in UTM zone 33, with a total station, levelling and GNSS.

`python -m bench_data.valley` writes valley.csv again.
"""

from pathlib import Path

import numpy as np
import pyproj

from bench_data.campaigns import GON
from bench_data.national import national

CRS = "EPSG:25833"
NAMES = "mast", "bridge", "101", "102", "103", "104", "church", "105"
CONSTANT = 0.012  # metres, by which the total station measures too long
SECOND = np.pi / 648_000


def campaign():
    """It lies 2.5° east of the central meridian, where grid north is 2° from true north."""
    return national(len(NAMES), seed=3, centre=(17.5, 49.5), spacing=600.0)


def truth():
    """(n, 3) easting, northing and orthometric height."""
    projection = pyproj.Transformer.from_crs("EPSG:4258", CRS, always_xy=True)
    longitude, latitude, H = campaign().truth.T
    return np.c_[*projection.transform(longitude, latitude), H]


def _points(survey):
    yield "point,E,N,H,undulation,xi,eta,fixed"
    for name, place, (N, xi, eta), fixed in zip(
        NAMES, truth(), survey.geoid, survey.fixed, strict=True
    ):
        given = ",".join(f"{value:.4f}" if fixed else "" for value in place)
        yield f"{name},{given},{N:.4f},{xi / SECOND:.1f},{eta / SECOND:.1f},{'yes' * int(fixed)}"


def _terrestrial(observations):
    """Each sight has three observations in a row, and the levelling comes last."""
    station, target, value = (observations[key] for key in ("station", "target", "value"))
    is_levelled = observations["kind"] == "height_difference"
    yield "from,hi,to,ht,direction [gon],slope distance,zenith [gon]"
    for k in np.flatnonzero(~is_levelled)[::3]:
        hi, ht = observations["instrument_height"][k], observations["target_height"][k]
        ends = f"{NAMES[station[k]]},{hi:.4f},{NAMES[target[k]]},{ht:.4f}"
        yield f"{ends},{value[k] / GON:.5f},{value[k + 1] + CONSTANT:.4f},{value[k + 2] / GON:.5f}"
    yield "\nfrom,to,dh,sigma [mm]"
    for k in np.flatnonzero(is_levelled):
        sigma = 1000 * observations["sigma"][k]
        yield f"{NAMES[station[k]]},{NAMES[target[k]]},{value[k]:.4f},{sigma:.2f}"


def _vectors(station, target, vectors, cov):
    yield "from,to,dx,dy,dz,sx [mm],sy [mm],sz [mm],rxy,rxz,ryz"
    for a, b, vector, C in zip(station, target, vectors, cov, strict=True):
        sigma = np.sqrt(C.diagonal())
        correlations = (C / np.outer(sigma, sigma))[np.triu_indices(3, 1)]
        cells = [f"{value:.4f}" for value in vector]
        cells += [f"{value:.2f}" for value in (*1000 * sigma, *correlations)]
        yield ",".join([NAMES[a], NAMES[b], *cells])


def book():
    survey = campaign()
    settings = [
        "# A simulated survey in a map grid. The vectors are geocentric.",
        f"crs,{CRS}",
        "sigma direction,0.5 mgon",
        "sigma zenith,1 mgon",
        "sigma distance,2 mm + 2 ppm",
    ]
    parts = [
        settings,
        _points(survey),
        _terrestrial(survey.observations),
        _vectors(**survey.vectors),
        ["parameter,value,sigma", "constant", "refraction,0.13,0.1"],
    ]
    return "\n\n".join("\n".join(part) for part in parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("valley.csv").write_text(book())
