"""The package among other threads, processes and installations."""

import os
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_all_start_methods

import numpy as np
import pytest
import threadpoolctl

import cofactor as cf
from bench_data import networks, scans
from cofactor.compiled.jit import routine
from cofactor.compiled.threads import Workers
from tests.helpers import run_python


def script(text, **environment):
    given = {k: v for k, v in os.environ.items() if k != "COFACTOR_SPARSE_BACKEND"}
    done = run_python("-c", textwrap.dedent(text), env={**given, **environment})
    assert done.returncode == 0, done.stderr
    return done


def both_jobs():
    network = networks.plane_network(2500)
    adjusted = cf.gauss_markov(network.A, network.l, sigma=network.sigma)
    fit = cf.fit_cylinder(scans.tower(200_000))
    batch = cf.fit_batch("cylinder", scans.tower(100_000), np.arange(100_000) % 500)
    cluttered = np.r_[scans.tower(70_000), scans.tower(9000) * 0.9]
    many = np.r_[batch.x.ravel(), batch.cofactor.ravel(), cf.fit_cylinder(cluttered, robust=True).x]
    return np.concatenate([many, adjusted.x, adjusted.std, adjusted.redundancy, fit.x, fit.std])


def test_without_scikit_sparse_it_works_and_warns_once():
    done = script("""
        import sys, warnings
        sys.modules["sksparse"] = None
        import numpy as np, cofactor as cf
        from cofactor.cli import main
        from tests.helpers import levelling_grid
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for side in 10, 150, 150:
                A = levelling_grid(side)[:, 1:]
                result = cf.gauss_markov(A, A @ np.ones(A.shape[1]))
                # EPS times the condition of the normal equations, which is about 1e6.
                assert np.allclose(result.x, 1, rtol=1e-9, atol=0)
                assert np.isclose(result.redundancy.sum(), result.dof, rtol=1e-9, atol=0)
                assert len(caught) == (side > 10)
        assert caught[0].category is cf.PerformanceWarning and caught[0].filename == "<string>"
        assert "libsuitesparse-dev" in str(caught[0].message)
        main(["info"])
    """)
    assert "SuperLU" in done.stdout
    assert "scikit-sparse is not installed" in done.stdout


def test_an_unknown_back_end_is_refused(monkeypatch):
    monkeypatch.setenv("COFACTOR_SPARSE_BACKEND", "umfpack")
    with pytest.raises(cf.InputError, match="umfpack"):
        both_jobs()


def test_results_do_not_depend_on_the_number_of_threads():
    results = []
    for count in 1, 2, 5:
        with cf.threads(count):
            results.append(both_jobs())
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])


def test_concurrent_calls_agree_and_leave_no_trace(capfd):
    alone = both_jobs()
    state = threadpoolctl.threadpool_info(), threading.active_count(), np.geterr()
    with ThreadPoolExecutor(4) as pool:
        together = [future.result() for future in [pool.submit(both_jobs) for _ in range(4)]]
    # While one call holds BLAS to one thread, the others' dense sums are rounded in another order.
    # The conditioning of the network magnifies that.
    for answer in together:
        np.testing.assert_allclose(answer, alone, rtol=1e-9, atol=1e-12)
    assert state == (threadpoolctl.threadpool_info(), threading.active_count(), np.geterr())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & {*get_all_start_methods()}))
def test_a_child_can_work_after_its_parent_has(method):
    script(f"""
        import multiprocessing, numpy as np
        from tests.compiled.test_environment import both_jobs
        here = both_jobs()
        with multiprocessing.get_context("{method}").Pool(1) as pool:
            assert np.array_equal(pool.apply_async(both_jobs).get(120), here)
    """)


def test_an_error_in_one_task_stops_the_others():
    started = []

    def task(i):
        started.append(i)
        time.sleep(0.002)
        return 1 / (i - 3)

    with pytest.raises(ZeroDivisionError), Workers() as workers:
        workers.map(task, range(500))
    assert len(started) < 400  # about 5, unless a busy machine delays the thread that fails


def test_a_closure_cannot_share_its_symbol_with_another():
    def closure():
        return closure

    with pytest.raises(TypeError, match="needs a variant"):
        routine(closure)
