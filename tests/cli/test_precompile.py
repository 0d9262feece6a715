"""`cofactor precompile`, on one small job. `make cold-start` checks all of them."""

import json
import pkgutil

import pytest

from cofactor.cli import precompile
from cofactor.cli.rehearsals import JOBS
from cofactor.compiled.jit import kernel
from scripts import cold_start

TOY = """
import numpy as np
from cofactor.compiled.views import borrowed
def job():
    assert borrowed(np.ones(60_000)) is not None
def failing():
    raise ValueError("no such thing")
def endless():
    import time
    while True:
        time.sleep(0.1)
"""
CHECK = """
from cofactor.cli.rehearsals import toy
from scripts.cold_start import faults
print(len(list(faults([("toy", toy.job)]))))
"""


@pytest.fixture
def site(tmp_path):
    """A copy of the package with no kernels, and with further jobs that take little time."""
    site = tmp_path / "site"
    cold_start.install(site)
    folder = site / "cofactor/cli/rehearsals"
    (folder / "toy.py").write_text(TOY)
    with (folder / "__init__.py").open("a") as file:
        file.write("JOBS |= {f: Job(f'toy:{f}', 'toys') for f in ('job', 'failing', 'endless')}\n")
    return site


def test_a_portable_read_only_copy_compiles_nothing(site, tmp_path, capfd):
    def compiled(*options):
        assert not cold_start.run_on(
            site, "-m", "cofactor", "precompile", "job", "--json", *options
        )
        out, err = capfd.readouterr()
        assert err == ""  # no bar without a terminal
        return json.loads(out)["compiled"]

    assert compiled("--portable") == 1
    (shipped := tmp_path / "shipped").mkdir()
    cold_start.ship(site, shipped)
    assert not cold_start.run_on(shipped, "-c", CHECK)
    assert capfd.readouterr().out == "0\n"
    assert compiled() == 1  # Portable code does not stand in for this processor's.
    assert len(list(site.rglob("*.nbc"))) == 2


def test_a_job_that_fails_is_named_and_stops_the_others(site, capfd):
    arguments = "precompile", "failing", "endless", "--threads", "2"
    assert cold_start.run_on(site, "-m", "cofactor", *arguments) == 1
    told = capfd.readouterr().err
    assert "precompile failing" in told
    assert "no such thing" in told


def test_the_check_notices_a_kernel_that_is_compiled(tmp_path, monkeypatch):
    monkeypatch.setattr("cofactor.compiled.cache._folders", lambda _: [tmp_path])
    (fault,) = cold_start.faults([("new", lambda: kernel(lambda x: x)(0))])
    assert fault.startswith("new compiles")


def test_the_choice_of_jobs(run):
    assert precompile._chosen([]) == list(JOBS)
    assert precompile._chosen(["plane", "earth", "surveys"]) == [
        *("networks", "earth", "blocks", "transforms", "plane")
    ]
    status, _, told = run("precompile", "cube")
    assert status == 2
    assert "'cube' is none of surveys" in told
    for job in JOBS.values():
        assert callable(pkgutil.resolve_name(f"cofactor.cli.rehearsals.{job.function}"))
