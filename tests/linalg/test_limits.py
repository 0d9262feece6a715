"""Factors that outgrow their indices or the memory, and how the memory's size is found."""

import ctypes
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import cofactor as cf
from cofactor import memory
from cofactor.linalg.matrices import lower_triangle
from cofactor.linalg.sparse.backends import cholmod as cholmod_backend
from cofactor.linalg.sparse.backends.fill import factor_entries
from tests.helpers import close, levelling_grid, run_python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")


def tangle(n, links=4):
    """Differences between random unknowns, and each unknown itself. The factor is nearly full."""
    rng = np.random.default_rng(0)
    rows = np.arange(links * n)
    places = np.tile(rows, 2), np.r_[rows % n, rng.integers(0, n, len(rows))]
    differences = scipy.sparse.csr_array((np.repeat([1.0, -1.0], len(rows)), places))
    return scipy.sparse.vstack([differences, scipy.sparse.eye_array(n)], format="csr")


@pytest.mark.parametrize(("n", "links"), [(1, 1), (7, 1), (60, 1), (60, 3)])
def test_the_count_of_entries_is_that_of_an_elimination_by_hand(n, links, rng):
    A = tangle(n, links)
    N = A.T @ A
    for order in np.arange(n), rng.permutation(n), rng.permutation(n):
        filled = N.toarray()[np.ix_(order, order)] != 0
        for k in range(n):
            filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
        assert factor_entries(lower_triangle(N), order) == np.tril(filled).sum()


@pytest.mark.parametrize("stage", ["_analyse", "factorise"])
def test_cholmod_tries_long_indices_when_short_ones_overflow(stage, cholmod, monkeypatch, rng):
    """A real overflow needs 17 GB, so here the short indices are made to fail at one stage."""
    cast, used = cholmod_backend.Cholmod._cast, []

    def overflowing(self, lower):
        used.append(self._index)
        if self._index is np.int32 and (stage == "_analyse") == (self._factor is None):
            raise cholmod_backend._overflow()("too large")
        return cast(self, lower)

    monkeypatch.setattr(cholmod_backend.Cholmod, "_cast", overflowing)
    A = levelling_grid(12)[:, 1:]
    l = rng.normal(size=A.shape[0])
    result = cf.gauss_markov(A, l)
    assert (used[0], used[-1]) == (np.int32, np.int64)
    close(result.x, np.linalg.lstsq(A.toarray(), l, rcond=None)[0])
    close(result.cofactor.diagonal(), np.linalg.inv((A.T @ A).toarray()).diagonal())


def test_a_factor_that_cannot_fit_is_counted_and_refused_before_it_is_tried(cholmod, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 3e8)
    A = tangle(25_000)
    words = r"25,000 unknowns, with [\d,]{10} entries \(0.\d+ GB\), exceeds the 0.3 GB.*split"
    with pytest.raises(cf.InputError, match=words):
        cf.gauss_markov(A, np.ones(A.shape[0]))


@on_linux
def test_a_failed_allocation_becomes_an_error_with_size_and_remedy(backend):
    code = """if True:
        import resource, numpy as np, psutil, cofactor as cf
        from tests.linalg.test_limits import tangle
        def adjust(n):
            cf.gauss_markov(tangle(n), np.ones(5 * n))
        adjust(500)
        limit = psutil.Process().memory_info().vms + 30_000_000
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        try:
            adjust(7000)
        except cf.InputError as error:
            print(error)
    """
    done = run_python("-c", code)
    assert "the factor of 7,000 unknowns" in done.stdout, done.stderr
    assert "split the model" in done.stdout


@pytest.mark.parametrize(
    ("raised", "becomes"),
    [
        (MemoryError(), cf.InputError),
        (SystemError("gstrf was called with invalid arguments"), cf.InputError),
        (RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"), cf.InputError),
        (RuntimeError("something else"), RuntimeError),
    ],
)
def test_each_way_in_which_superlu_gives_up(raised, becomes, monkeypatch):
    def failing(*_, **__):
        raise raised

    monkeypatch.setenv("COFACTOR_SPARSE_BACKEND", "scipy")
    monkeypatch.setattr(scipy.sparse.linalg, "splu", failing)
    with pytest.raises(becomes, match=r"50 unknowns exceeds SuperLU's.*CHOLMOD|something else"):
        cf.gauss_markov(tangle(50), np.ones(250))


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A system that tells nothing of its memory, until files are written under this root."""
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="other"))
    return tmp_path


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 3e9}),
        ("0::/jobs/one", {"jobs/one/memory.max": "max", "jobs/memory.max": 3e9}),
        ("5:cpu:/\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 3e9}),
        (
            "4:cpu,memory:/job\n0::/",
            {"memory/job/memory.limit_in_bytes": 3e9, "memory/memory.limit_in_bytes": 2**63 - 4096},
        ),
    ],
)
def test_the_limit_of_a_control_group_of_either_version(system, membership, files):
    contents = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in {**contents, "proc/self/cgroup": membership}.items():
        (system / name).parent.mkdir(parents=True, exist_ok=True)
        (system / name).write_text(f"{value if isinstance(value, str) else int(value)}\n")
    assert memory.memory_limit() == 3e9


def test_the_memory_of_a_simulated_mac_and_windows(system, monkeypatch):
    pages = {"SC_PHYS_PAGES": 2**20, "SC_PAGE_SIZE": 2**14}
    monkeypatch.setattr(os, "sysconf", pages.get, raising=False)
    assert memory.memory_limit() == 2**34

    def status(record):
        assert ctypes.c_uint32.from_buffer(record).value == ctypes.sizeof(record) == 64
        ctypes.c_uint64.from_buffer(record, 8).value = 2**33
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    memory.sys.platform = "win32"
    assert memory.memory_limit() == 2**33


def test_an_unknown_limit_is_called_so(system):
    with pytest.raises(cf.InputError, match="whose size is unknown"), memory.within_memory():
        raise MemoryError
