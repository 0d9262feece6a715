"""Each benchmark runs at its smallest size, with its check that the answers agree."""

import importlib
import inspect
import itertools

import numpy as np
import pytest

from benchmarks import measure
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
        if name.startswith("time_"):
            getattr(benchmark, name)(*arguments)
        elif name.startswith("track_"):
            assert 0 < getattr(benchmark, name)(*arguments) < np.inf
    if hasattr(benchmark, "teardown"):
        benchmark.teardown(*arguments)
