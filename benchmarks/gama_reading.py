"""Reading Gama's XML, beside the least that a reader on Expat's handlers would have to do."""

import itertools
import shutil
import tempfile
from pathlib import Path
from xml.parsers import expat

import numpy as np

import cofactor as cf
from bench_data import campaigns
from benchmarks.measure import speedup, unit

_OBSERVATIONS_A_POINT = 12


def bare_pass(path):
    """Expat with Python handlers for the start and the end of each element, which do nothing."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: None
    parser.EndElementHandler = lambda tag: None
    parser.Parse(path.read_bytes(), True)


def as_gama(campaign, sexagesimal):
    """The lines of a simulated plane network, with each station's sights in one <obs>."""
    yield '<?xml version="1.0"?>'
    yield '<gama-local xmlns="http://www.gnu.org/software/gama/gama-local">'
    yield '<network axes-xy="en"><points-observations>'
    for k, ((x, y, _), fixed) in enumerate(zip(campaign.given, campaign.fixed, strict=True)):
        yield f'<point id="P{k}" x="{x:.4f}" y="{y:.4f}" {"fix" if fixed else "adj"}="xy"/>'
    columns = campaign.station, campaign.kind, campaign.target, campaign.value, campaign.sigma
    rows = zip(*(column.tolist() for column in columns), strict=True)
    for station, sights in itertools.groupby(rows, key=lambda row: row[0]):
        yield f'<obs from="P{station}">'
        for _, kind, target, value, sigma in sights:
            text, stdev = _reading(kind, value, sigma, sexagesimal)
            yield f'  <{kind} to="P{target}" val="{text}" stdev="{stdev:.3f}"/>'
        yield "</obs>"
    yield "</points-observations></network></gama-local>"


def _reading(kind, value, sigma, sexagesimal):
    """The text of a value, and its standard deviation in Gama's unit for it."""
    if kind == "distance":
        return f"{value:.5f}", 1000 * sigma
    if not sexagesimal:
        return f"{value / campaigns.GON:.6f}", 10_000 * sigma / campaigns.GON
    minutes, milliseconds = divmod(round(np.degrees(value) % 360 * 3_600_000), 60_000)
    text = f"{minutes // 60}-{minutes % 60:02}-{milliseconds / 1000:06.3f}"
    return text, 3600 * np.degrees(sigma)


class Gama:
    """`read_network`, up to a network that is checked and ready to adjust."""

    params = ((2400, 240_000), ("gon", "dms"))
    param_names = ("observations", "angles")

    def setup(self, count, angles):
        campaign = campaigns.plane(count // _OBSERVATIONS_A_POINT)
        self.folder = Path(tempfile.mkdtemp())
        self.path = self.folder / "network.gkf"
        self.path.write_text("\n".join(as_gama(campaign, angles == "dms")))
        rows = cf.read_network(self.path)._builder.survey().rows
        assert np.array_equal([rows.station, rows.target], [campaign.station, campaign.target])
        np.testing.assert_allclose(rows.sigma, campaign.sigma, rtol=1e-3)
        misses = np.remainder(rows.value - campaign.value + np.pi, 2 * np.pi) - np.pi
        np.testing.assert_array_less(np.abs(misses), 0.01 * campaign.sigma)

    def teardown(self, count, angles):
        shutil.rmtree(self.folder)

    @unit("times the time")
    def track_beside_expat(self, count, angles):
        return 1 / speedup(lambda: cf.read_network(self.path), lambda: bare_pass(self.path))
