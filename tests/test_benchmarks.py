"""Each benchmark runs at its smallest size, with its check that the answers agree."""

import importlib
import importlib.util
import inspect
import itertools
import subprocess

import numpy as np
import pytest

from benchmarks import ceres, measure, ratios, worker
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
    if hasattr(suite, "needs") and not importlib.util.find_spec(suite.needs):
        pytest.skip(f"{suite.needs} is in the extra 'peers'")
    if suite.__module__ == ceres.__name__ and not ceres.is_installed():
        pytest.skip("Ceres is not installed")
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
    for (name, *arguments), rows in (ratios.MAIN | ratios.STRUCTURES | ratios.SLOW_PEERS).items():
        suite = worker.suite_of(name)
        values = suite.params if len(suite.param_names) > 1 else [suite.params]
        assert all(given in allowed for given, allowed in zip(arguments, values, strict=True))
        assert all(getattr(suite, f"track_{row.benchmark}").unit for row in rows)
    monkeypatch.setattr(measure, "_SECONDS", 0.0)
    monkeypatch.setattr(measure, "_TURN", 0.0)
    (row,) = ratios.MAIN["cylinder.Cylinder", 2402]
    measured = worker.measure_suite("cylinder.Cylinder", [2402], [row.benchmark])
    assert "times faster" in ratios.cell(row, [measured])
    ratios.draw(tmp_path / "scaling.png", 1)
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


STAND_IN_SUITE = """
import cofactor

class Suite:
    def setup(self):
        pass

    def track_value(self):
        with open("../turns", "a") as turns:
            turns.write(cofactor.NAME)
        return cofactor.VALUE

    track_value.unit = "units"
"""


def stand_in_project(root, value):
    """A project whose one benchmark gives a value from its package, and notes its turn."""
    for folder in "src/cofactor", "benchmarks":
        (root / folder).mkdir(parents=True)
    (root / "src/cofactor/__init__.py").write_text(f"NAME = {root.name!r}\nVALUE = {value}\n")
    (root / "benchmarks/__init__.py").touch()
    (root / "benchmarks/stand_in.py").write_text(STAND_IN_SUITE)
    return root


def test_two_versions_run_their_own_code_in_turns(tmp_path, capsys):
    versions = {"A": stand_in_project(tmp_path / "a", 1), "B": stand_in_project(tmp_path / "b", 2)}
    suites = {("stand_in.Suite",): [ratios.Row("value", "case", "peer", "target")]}
    ratios.print_table("Heading", suites, versions, repeat=2)
    assert "| case | peer | 1 units | 2 units | target |" in capsys.readouterr().out
    assert (tmp_path / "turns").read_text() == "abba"


def test_a_version_does_not_borrow_the_installed_package(tmp_path):
    root = stand_in_project(tmp_path / "a", 1)
    (root / "src").rename(root / "elsewhere")
    with pytest.raises(subprocess.CalledProcessError):
        ratios.measure_version(root, ("stand_in.Suite",), [])
