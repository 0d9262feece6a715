"""Each benchmark runs at its smallest size, with its check that the answers agree."""

import importlib
import inspect
import itertools

import numpy as np
import pytest

from benchmarks import measure, ratios
from tests.conftest import lacking
from tests.helpers import ROOT


def cases():
    for path in sorted((ROOT / "benchmarks").glob("[a-z]*.py")):
        module = importlib.import_module(f"benchmarks.{path.stem}")
        for name, suite in inspect.getmembers(module, inspect.isclass):
            if (
                suite.__module__ == module.__name__
                and hasattr(suite, "params")
                and not name.startswith("_")
            ):
                sizes, *others = suite.params if len(suite.param_names) > 1 else [suite.params]
                for rest in itertools.product(*others):
                    yield pytest.param(suite, (sizes[0], *rest), id="-".join([name, *rest]))


@pytest.mark.parametrize(("suite", "arguments"), list(cases()))
def test_a_benchmark_runs(suite, arguments, cholmod, monkeypatch):
    monkeypatch.setattr(measure, "_ROUNDS", 1)
    monkeypatch.setattr(measure, "_SECONDS", 0.0)
    monkeypatch.setattr(measure, "_TURN", 0.0)
    benchmark = suite()
    try:
        benchmark.setup(*arguments)
    except NotImplementedError as reason:
        lacking(str(reason))
    for name in dir(benchmark):
        if name.startswith(("time_", "peakmem_")):
            getattr(benchmark, name)(*arguments)
        elif name.startswith("track_"):
            assert 0 < getattr(benchmark, name)(*arguments) < np.inf
    if hasattr(benchmark, "teardown"):
        benchmark.teardown(*arguments)


def test_the_table_of_ratios_names_benchmarks_that_exist(cholmod, monkeypatch, tmp_path):
    for (name, *arguments), rows in ratios.SUITES.items():
        suite = ratios.suite_of(name)
        values = suite.params if len(suite.param_names) > 1 else [suite.params]
        assert all(given in allowed for given, allowed in zip(arguments, values, strict=True))
        assert all(getattr(suite, f"track_{row[0]}").unit for row in rows)
    monkeypatch.setattr(measure, "_SECONDS", 0.0)
    monkeypatch.setattr(measure, "_TURN", 0.0)
    key = "cylinder.Cylinder", 2402
    assert "times faster" in ratios.measured(key, ratios.SUITES[key])
    ratios.draw(tmp_path / "scaling.png", 1)
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")
