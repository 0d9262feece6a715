"""Reading a network's CSV, beside pandas, which only parses its tables."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import cofactor as cf
from bench_data import campaigns
from benchmarks.measure import best_times, unit

PER_POINT = 12  # observations


def as_typed_rows(campaign):
    """A row for each observation, with its type and its sigma."""
    rows = list(campaign.rows())
    header = next(k for k, row in enumerate(rows) if row[0] == "type")
    return rows[:header], rows[header:]


def as_field_book(campaign):
    """A row for each sight, with the decimals that an instrument gives."""
    points, _ = as_typed_rows(campaign)
    settings = [("sigma direction", "0.5 mgon"), ("sigma distance", "2 mm + 2 ppm")]
    directions, distances = campaign.value.reshape(-1, 2).T
    columns = (
        campaign.station[::2].tolist(),
        campaign.target[::2].tolist(),
        [f"{value:.5f}" for value in directions / campaigns.GON],
        [f"{value:.4f}" for value in distances],
    )
    return settings + points, [("from", "to", "Hz", "HD"), *zip(*columns, strict=True)]


FORMS = {"typed rows": as_typed_rows, "field book": as_field_book}


class Reading:
    params = ([240_000], list(FORMS))
    param_names = ("observations", "form")

    def setup(self, count, form):
        self.folder = tempfile.TemporaryDirectory()
        self.campaign = campaigns.plane(count // PER_POINT)
        self.paths = [Path(self.folder.name) / name for name in ("points.csv", "sights.csv")]
        for path, rows in zip(self.paths, FORMS[form](self.campaign), strict=True):
            with path.open("w", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(rows)
        self.points_header = next(
            k for k, row in enumerate(FORMS[form](self.campaign)[0]) if row[0] == "point"
        )

    def teardown(self, *_):
        self.folder.cleanup()

    def with_pandas(self):
        """Both tables, each of which has a file of its own."""
        points, sights = self.paths
        return pd.read_csv(points, skiprows=self.points_header), pd.read_csv(sights)

    def time_read(self, *_):
        cf.read_network(*self.paths)

    @unit("times pandas")
    def track_beside_pandas(self, count, form):
        rows = cf.read_network(*self.paths)._builder.survey().rows
        sights = self.with_pandas()[1]
        is_direction = self.campaign.kind == "direction"
        theirs = sights["value"][~is_direction] if "value" in sights else sights["HD"]
        np.testing.assert_allclose(rows.value[rows.set < 0], theirs, rtol=1e-14)
        ours, peer = best_times(lambda: cf.read_network(*self.paths), self.with_pandas)
        return ours / peer
