"""CSV and JSON in columns, beside the standard library's row by row."""

import csv
import io
import json

import numpy as np
import pytest

from cofactor.io.writing import csv_bytes
from cofactor.report.values import by_point, json_text, plain, records

NAMES = ["a", 'say "b"', "c,d", "two\nlines", "\r", "null", "点", "\x1b[0m", ",\n    ", "", None]


@pytest.fixture(params=[0, 1, 4096, 9000])
def columns(request, rng):
    count = request.param
    doubles = np.frombuffer(rng.bytes(8 * count), float).copy()
    doubles[::7] = rng.choice([np.nan, np.inf, -np.inf, 0.0, 1e22, 5e-324], len(doubles[::7]))
    return {
        "any double": doubles,
        "strided": rng.normal(size=(count, 2))[:, 1],
        "single": rng.normal(size=count).astype(np.float32),
        "integer": rng.integers(-(2**31), 2**31, count, np.int32),
        "flag": rng.random(count) < 0.5,
        "name": rng.choice(np.array(NAMES, object), count),
        "text": rng.choice(["x", "xy"], count),
        "mixed": [[1, 1.0, True, None, np.float64(2.5), "1"][k % 6] for k in range(count)],
    }


def rows_of(columns):
    return list(zip(*map(plain, columns.values()), strict=True))


def test_json_has_every_value_exactly(columns):
    text = json_text({"rows": records(columns), "after": 1})
    expected = [dict(zip(columns, row, strict=True)) for row in rows_of(columns)]
    assert text.isascii()
    assert repr(json.loads(text)) == repr({"rows": expected, "after": 1})  # 1 is not 1.0 or True


def test_csv_has_every_value_exactly(columns):
    header, *rows = csv.reader(io.StringIO(csv_bytes(columns).decode("utf-8-sig"), newline=""))
    assert header == list(columns)
    for row, values in zip(rows, rows_of(columns), strict=True):
        for cell, value in zip(row, values, strict=True):
            if isinstance(value, float):
                assert float(cell) == value
            else:
                assert cell == {None: "", "\r": "'\r"}.get(value, str(value))


def test_points_keep_their_order_whatever_axes_they_have(rng):
    names = [f"{k}{NAMES[k % 10]}" for k in range(100)]
    values, chosen = rng.normal(size=(100, 3)), rng.random((100, 3)) < 0.5
    expected = [
        (name, {"xyz"[axis]: row[axis] for axis in np.flatnonzero(marks)})
        for name, row, marks in zip(names, values, chosen, strict=True)
        if marks.any()
    ]
    found = json.loads(json_text({"points": by_point(names, values, chosen)}))
    assert list(found["points"].items()) == expected
