"""Checks that after `cofactor precompile` no job of the manual compiles anything.

The package is precompiled in build/cold-start, which is kept, so a second run is quick. It is then
copied through tar, which loses the time stamps, and made read-only. The manual's examples, the
docstrings' and the scripts in examples/ run on that copy, and so does each kind of command.
Last, eight processes start at once on an empty cache.

Usage: python -m scripts.cold_start [ARGUMENT OF PRECOMPILE...]
"""

import contextlib
import doctest
import functools
import importlib
import io
import json
import os
import pkgutil
import runpy
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numba.core import event

import cofactor as cf
from bench_data import scans
from cofactor.cli import main
from cofactor.compiled.cache import kernel_of

ROOT = Path(__file__).resolve().parents[1]
SCANNER = "--station 0,0,40 --sigma-range 0.01 --sigma-horizontal 18 --sigma-vertical 18"
# The manual's commands name files of the reader's. These are the same on the simulated ones.
COMMANDS = [
    "fit cylinder tower.xyz --sigma 0.015 --unit m --write tower.laz",
    "fit cylinder tower.laz --stream",
    "fit cylinder tower.laz --robust --hold radius=4.481 --write tower.ply",
    f"fit cylinder tower.ply {SCANNER} --sigma-position 0.002",
    f"fit plane floor.xyz {SCANNER} --sigma-position 0.002",
    "fit sphere tower.xyz --hold radius=12",
    "fit cylinder tower.xyz --slices 10 --csv slices.csv",
    "fit circle tower.ply --slices 10 --along z --robust --csv slices.csv",
    "find cylinder tower.xyz --bounds radius=1:5 --write found.ply",
    "find plane tower.xyz",
    "adjust village.csv --snoop --csv results",
    "adjust village.csv --free --components --robust --relative",
    "adjust valley.csv",
    "adjust village.csv --bounds 4",
    "adjust village.csv --norm l1",
    "adjust village.csv --curvature",
    "adjust village.csv --crs EPSG:25832",
    "compare village.csv village.csv",
    "transform local.csv grid.csv --sigma-source 0.002 --sigma-target 0.01 --check 101",
    "transform local.csv grid.csv --apply local.csv --csv applied.csv",
]


def documented_jobs():
    """The name of each, and a function that runs it and is false if all went well."""
    for page in ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")):
        yield page.name, lambda page=page: doctest.testfile(str(page), False).failed
    for found in pkgutil.walk_packages(cf.__path__, "cofactor."):
        if not found.name.endswith("__main__"):
            module = importlib.import_module(found.name)
            yield found.name, lambda module=module: doctest.testmod(module).failed
    for script in sorted(ROOT.glob("examples/*.py")):
        yield script.name, lambda script=script: not runpy.run_path(str(script))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "bench_data", folder, dirs_exist_ok=True)
        np.savetxt("floor.xyz", scans.plane(np.random.default_rng(0), 500, 9, 9, sigma=0.01))
        for line in COMMANDS:
            report = [] if "--stream" in line else ["--report", "report.html"]
            yield line, functools.partial(main, [*line.split(), *report])


def faults(jobs):
    """A line for each job that fails, and for each kernel that one compiles."""
    for name, job in jobs:
        with (
            event.install_recorder("numba:compile") as recorder,
            contextlib.redirect_stdout(io.StringIO()) as output,
            warnings.catch_warnings(action="ignore"),
        ):
            failed = job()
        if failed:
            yield f"{name} fails: {output.getvalue()}"
        for _, each in recorder.buffer:
            if each.is_start and kernel_of(each):
                yield f"{name} compiles {kernel_of(each)} for {each.data['args']}"


def run_on(site, *arguments):
    """Run Python on the package in this folder, with no other kernels to be found."""
    with tempfile.TemporaryDirectory() as home:
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        environment.update(PYTHONPATH=f"{site}{os.pathsep}{ROOT}", HOME=home, XDG_CACHE_HOME=home)
        return subprocess.run([sys.executable, *arguments], env=environment, cwd=ROOT).returncode


def install(site):
    """Put today's source there, beside any kernels of an earlier run."""
    for old in site.rglob("*.py"):
        old.unlink()
    source_only = shutil.ignore_patterns("__pycache__")
    shutil.copytree(
        ROOT / "src/cofactor", site / "cofactor", ignore=source_only, dirs_exist_ok=True
    )


def ship(site, destination):
    """Copy the package as an image's layer would, and make the copy read-only."""

    def as_in_a_layer(member):
        member.mtime = 0
        member.mode &= 0o555
        return member

    with tempfile.TemporaryFile() as layer:
        with tarfile.open(fileobj=layer, mode="w") as archive:
            archive.add(site / "cofactor", "cofactor", filter=as_in_a_layer)
        layer.seek(0)
        subprocess.run(["tar", "-xf", "-", "-C", destination], stdin=layer, check=True)


def eight_at_once():
    """Whether eight processes that share an empty cache, and a ninth after them, all fit alike."""
    command = [
        sys.executable,
        "-m",
        "cofactor",
        "fit",
        "cylinder",
        "bench_data/tower.xyz",
        "--json",
    ]
    with tempfile.TemporaryDirectory() as empty, ThreadPoolExecutor(8) as pool:
        environment = {**os.environ, "NUMBA_CACHE_DIR": empty}

        def fit(_=None):
            return subprocess.check_output(command, env=environment, cwd=ROOT)

        answers = {*pool.map(fit, range(8)), fit()}
    return [round(json.loads(each)["parameters"]["radius"], 3) for each in answers] == [4.481]


def check(arguments):
    built = ROOT / "build" / "cold-start"
    install(built)
    if status := run_on(built, "-m", "cofactor", "precompile", *arguments):
        return status
    with tempfile.TemporaryDirectory() as shipped:
        ship(built, shipped)
        if status := run_on(shipped, "-m", "scripts.cold_start", "--in", shipped):
            return status
    return 0 if eight_at_once() else "Eight processes on an empty cache do not agree."


def report(site):
    assert Path(cf.__file__).is_relative_to(site), cf.__file__
    count = 0
    for fault in faults(documented_jobs()):
        print(fault, flush=True)
        count += 1
    print(f"{count} faults" if count else "No documented job compiles anything.")
    return bool(count)


if __name__ == "__main__":
    sys.exit(report(sys.argv[2]) if sys.argv[1:2] == ["--in"] else check(sys.argv[1:]))
