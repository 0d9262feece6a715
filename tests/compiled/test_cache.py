"""The kernels on disk: found by content, never stale, and mended when damaged."""

import importlib.util
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from numba.core import config

from cofactor.compiled import cache
from cofactor.compiled.cache import KernelCache, Target
from cofactor.compiled.fingerprint import fingerprint
from tests.helpers import ROOT, run_python

START = """
import numba
import numpy as np
from typing import NamedTuple
from cofactor.compiled.jit import inline, kernel, routine
"""
PARTS = """
STEP = 1
TABLE = np.array([1.0, 2.0])
Pair = NamedTuple("Pair", [("a", float), ("b", float)])
@routine
def f(x, more=0): return x + 10 + more
@kernel
def k(x): return 100 * x
@numba.extending.intrinsic
def i(_):
    return numba.int64(), lambda context, *_: context.get_constant(numba.int64, 1000)
"""
OUTER = """
import parts
from parts import STEP, TABLE, Pair, f, i
@kernel
def g(x): return sum([f(v) for v in (x,)]) + STEP + TABLE[1] + parts.k(x) + Pair(3.0, 4.0).a + i()
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a module afresh, as a new process would. The user's own cache is out of reach."""
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(cache.AppDirs, "user_cache_dir", str(tmp_path / "user"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(KernelCache, "failure", None)

    def load(name, text=None, folder=tmp_path):
        path = folder / f"{name}.py"
        if text:
            path.write_text(START + text)
        spec = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        return module

    return load


def adding(value):
    return f"@kernel\ndef g(x): return x + {value}"


def outcome(module):
    """What `g` gives for 0, and whether it came from the cache."""
    return module.g(0), bool(module.g.stats.cache_hits)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("STEP = 1", "STEP = 2"),
        ("STEP = 1", "STEP = 1.0"),
        ("[1.0, 2.0]", "[1.0, 3.0]"),
        ('("a", float), ("b", float)', '("b", float), ("a", float)'),
        ("x + 10", "x + 20"),
        ("more=0", "more=1"),
        ("@routine", "@inline"),
        ("100 * x", "200 * x"),
        ("1000", "2000"),
    ],
)
def test_all_that_a_kernel_draws_on_is_in_its_key(load, old, new):
    def digest(parts):
        load("parts", parts)
        return fingerprint(load("outer", OUTER).g)

    assert digest(PARTS) == digest("\n# moved down\ndef unused(): pass" + PARTS)
    assert digest(PARTS) != digest(PARTS.replace(old, new))


def test_a_change_in_another_file_rebuilds_the_kernel_and_removes_the_old_one(load, tmp_path):
    outcomes = []
    for step in 1, 1, 5:
        load("parts", PARTS.replace("STEP = 1", f"STEP = {step}"))
        outcomes.append(outcome(load("outer", OUTER)))
    assert outcomes == [(1016, False), (1016, True), (1020, False)]
    assert len(list(tmp_path.glob("__pycache__/outer.g-*"))) == 1


def test_the_order_of_the_fields_of_an_argument_counts(load):
    for fields, first in ("ab", 1), ("ba", 2):
        text = f"P = NamedTuple('P', [(n, int) for n in '{fields}'])\n@kernel\ndef g(p): return p.a"
        toy = load("toy", text)
        assert toy.g(toy.P(1, 2)) == first


def test_a_process_that_outlives_an_upgrade_does_not_pass_on_its_code(load):
    old = load("toy", adding(1))
    new = load("toy", adding(2))
    assert [outcome(old), outcome(new)] == [(1, False), (2, False)]


def test_a_copy_with_other_time_stamps_finds_its_kernels(load, tmp_path):
    (tmp_path / "built").mkdir()
    assert outcome(load("toy", adding(1), tmp_path / "built")) == (1, False)
    copy = shutil.move(tmp_path / "built", tmp_path / "copy")
    for path in copy.rglob("*"):
        os.utime(path, (0, 0))
    assert outcome(load("toy", folder=copy)) == (1, True)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: bytes(len(content)),
        lambda content: content[:500] + bytes([content[500] ^ 1]) + content[501:],
    ],
)
def test_a_damaged_file_is_mended(load, tmp_path, damage):
    assert outcome(load("toy", adding(1))) == (1, False)
    (path,) = tmp_path.glob("__pycache__/*")
    path.write_bytes(damage(path.read_bytes()))
    assert [outcome(load("toy")), outcome(load("toy"))] == [(1, False), (1, True)]


def test_an_upgrade_on_a_full_disk_leaves_no_old_code_in_use(load, tmp_path):
    resource = pytest.importorskip("resource")
    assert outcome(load("toy", adding(1))) == (1, False)
    toy = load("toy", adding(22))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        on_the_full_disk = outcome(toy)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert on_the_full_disk == (22, False)
    assert KernelCache.failure.filename == str(tmp_path / "__pycache__")
    assert not list(tmp_path.rglob(".*"))
    assert outcome(load("toy")) == (22, False)


def test_the_next_folder_serves_where_one_cannot_be_written(load, tmp_path):
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even root
    assert [outcome(load("toy", adding(1))), outcome(load("toy"))] == [(1, False), (1, True)]
    shutil.rmtree(tmp_path / "user")
    (tmp_path / "user").touch()
    assert [outcome(load("toy")), outcome(load("toy"))] == [(1, False), (1, False)]


def test_a_chosen_folder_stands_alone_unless_the_installation_is_read_only(
    load, tmp_path, monkeypatch
):
    assert outcome(load("toy", adding(1))) == (1, False)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "first"))
    assert [outcome(load("toy")), outcome(load("toy"))] == [(1, False), (1, True)]
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "second"))
    monkeypatch.setattr(os, "access", lambda path, _: path != tmp_path / "__pycache__")
    assert outcome(load("toy")) == (1, True)


def test_portable_code_is_taken_only_where_it_can_run():
    def names(features):
        return [target.name for target in Target("x86_64", "some", features).portable()]

    level_3 = "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave,-avx512f"
    assert names(level_3) == ["x86-64-v3", "generic"]
    assert names(level_3.replace("+fma", "-fma")) == names("+neon") == names("") == ["generic"]


def test_each_kernel_of_the_package_has_the_same_key_in_any_process():
    code = """if True:
        import gc, importlib, pkgutil, cofactor
        from cofactor.compiled.cache import KernelCache
        for module in pkgutil.walk_packages(cofactor.__path__, "cofactor."):
            importlib.import_module(module.name)
        caches = [each for each in gc.get_objects() if type(each) is KernelCache]
        print(*sorted(f"{each._function.__qualname__}:{each._content}" for each in caches))
    """
    first, second = (
        run_python("-c", code, env={**os.environ, "PYTHONHASHSEED": seed}).stdout.split()
        for seed in "12"
    )
    assert len(first) > 100
    assert first == second


def test_eight_processes_at_once_on_an_empty_cache(tmp_path):
    """Each compiles the same kernel for four types, in an order of its own."""
    code = """if True:
        import sys, numpy as np
        from cofactor.compiled.views import _within
        for kind in np.roll(["f8", "f4", "i8", "i2"], int(sys.argv[1])):
            values = np.arange(5).astype(kind)
            assert _within(values, 1.0, 4.0) and not _within(values, 1.0, 3.0)
        print(len(_within.stats.cache_misses))
    """

    def run(k):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", code, str(k)]
        return int(subprocess.check_output(command, env=environment, cwd=ROOT))

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(run, range(8))) >= 4
    assert run(0) == 0
    assert len(list(tmp_path.glob("*/*"))) == 4
