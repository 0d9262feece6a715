"""The package as a guest: the host's BLAS, HiGHS, signals and Numba settings."""

import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import cofactor as cf
from cofactor.compiled.pools import loaded_pools, serial_blas
from tests.helpers import levelling_grid, run_python


def blas_threads():
    pools = loaded_pools().info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def several():
    """The numbers of threads of the BLAS libraries, of which one at least is above 1."""
    before = blas_threads()
    if max(before) == 1:
        pytest.skip("BLAS has only one thread here")
    yield before
    assert blas_threads() == before


def adjust(_=None):
    A = levelling_grid(30)[:, 1:]
    return cf.gauss_markov(A, np.ones(A.shape[0])).std


def test_blas_is_restored_by_the_last_to_leave_who_was_not_the_first_to_enter(several):
    holds = serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as last:
        first.submit(holds[0].__enter__).result()
        last.submit(holds[1].__enter__).result()
        first.submit(holds[0].__exit__, None, None, None).result()
        assert last.submit(blas_threads).result() == {1}
        last.submit(holds[1].__exit__, None, None, None).result()
        assert blas_threads() == several


def test_concurrent_adjustments_leave_blas_as_it_was(several):
    with ThreadPoolExecutor(3) as pool:
        for _ in range(5):
            list(pool.map(adjust, range(3)))
            assert blas_threads() == several


def test_the_hosts_limits_work_before_around_and_after_a_call(several):
    def host():
        with threadpoolctl.threadpool_limits(1):
            before = blas_threads()
            adjust()
            return before, blas_threads()

    adjust()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(host).result() == ({1}, {1})


@pytest.mark.parametrize("order", ["ours(); theirs(); ours()", "theirs(); ours(); theirs()"])
def test_the_host_chooses_its_own_number_of_threads_for_highs(order):
    code = """if True:
        import highspy, numpy as np, cofactor as cf
        def ours():
            assert np.isclose(cf.l1_adjustment(np.ones((3, 1)), [1.0, 2.0, 9.0]).x[0], 2)
            assert np.isclose(cf.interval_adjustment(np.ones((2, 1)), [0, 1], [2, 3]).upper[0], 2)
        def theirs():
            highs = highspy.Highs()
            highs.setOptionValue("output_flag", False)
            highs.setOptionValue("threads", 3)
            highs.addVar(1, 2)
            assert highs.run() == highspy.HighsStatus.kOk
    """
    done = run_python("-c", f"{code}\n{order}")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_without_the_compiler_each_job_works_or_gives_the_one_error():
    code = """if True:
        import numpy as np, cofactor as cf
        from cofactor.cli import main
        points = np.loadtxt("bench_data/tower.xyz")
        for job in [
            lambda: cf.fit_cylinder(points, robust=True),
            lambda: cf.fit_batch("plane", points, points[:, 2] // 10),
            lambda: cf.find_shapes("plane", points),
            lambda: cf.read_network("bench_data/village.csv").adjust(),
            lambda: cf.wtls(points[:, :2], points[:, 2]),
            lambda: cf.fit_transform(points, points + 1),
        ]:
            try:
                job()
            except cf.CofactorError as error:
                assert "unset NUMBA_DISABLE_JIT" in str(error), error
        for command in "adjust bench_data/village.csv", "precompile plane":
            assert main(command.split()) == 1
    """
    done = run_python("-c", code, env={**os.environ, "NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 0, done.stderr
    assert [line[-23:] for line in done.stderr.splitlines()] == ["unset NUMBA_DISABLE_JIT"] * 2


WRITING = """if True:
    import signal, sys
    from pathlib import Path
    from cofactor.io.writing import write_files
    folder, number = Path(sys.argv[1]), int(sys.argv[2])
    signal.signal(number, eval(sys.argv[3]))
    def interrupted(file):
        file.write(b"new")
        assert len(list(folder.glob(".*"))) == 2
        signal.raise_signal(number)
    write_files({folder / "first": b"new", folder / "second": interrupted}, [])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="has no such signals")
@pytest.mark.parametrize(
    ("name", "handler", "status", "left"),
    [
        ("SIGTERM", "signal.SIG_DFL", -15, {"first": "old"}),
        ("SIGINT", "signal.SIG_DFL", -2, {"first": "old"}),
        ("SIGTERM", "lambda *_: sys.exit(7)", 7, {"first": "old"}),
        ("SIGHUP", "signal.SIG_IGN", 0, {"first": "new", "second": "new"}),
    ],
)
def test_a_signal_leaves_no_draft_and_keeps_its_meaning(tmp_path, name, handler, status, left):
    (tmp_path / "first").write_text("old")
    done = run_python("-c", WRITING, tmp_path, int(getattr(signal, name)), handler)
    assert (done.returncode, done.stderr) == (status, "")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == left


def test_writing_leaves_the_handlers_as_they_were_and_works_in_any_thread(tmp_path):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    cf.write_points(tmp_path / "main.ply", np.eye(3))
    other = threading.Thread(target=cf.write_points, args=(tmp_path / "other.ply", np.eye(3)))
    other.start()
    other.join()
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before
    assert sorted(os.listdir(tmp_path)) == ["main.ply", "other.ply"]
