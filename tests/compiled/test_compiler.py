"""The lighter compiler has to give what Numba's own gives."""

import numpy as np
import pytest
from numba.core import event
from numba.core.caching import NullCache
from numba.core.compiler import Compiler

import cofactor as cf
from cofactor.compiled import compiler
from cofactor.compiled.jit import inline, kernel, routine
from tests.helpers import close, run_python


@routine
def shared(values):
    return sum([value * value for value in values])


@inline
def between(values):
    return shared(values) + (2 * values + 1).sum()


def both_ways(values):
    return shared(values) + between(values)


def test_a_routine_is_translated_once_for_all_its_callers():
    if compiler.KERNELS is Compiler:
        pytest.skip("this version of Numba gets the ordinary compiler")
    compiled, values = kernel(both_ways), np.arange(4.0)
    compiled._cache = NullCache()
    with event.install_recorder("numba:compile") as recorder:
        assert compiled(values) == both_ways(values) == 44
    started = [e.data["dispatcher"].py_func for _, e in recorder.buffer if e.is_start]
    assert started.count(shared) == 1


def test_a_version_that_was_not_tried_gets_the_ordinary_compiler(tmp_path, monkeypatch):
    points = [[0, 0, 1], [10, 0, 1.1], [0, 10, 0.9], [10, 10, 1.3], [20, 10, 1.2]]
    code = f"""if True:
        import numba, cofactor as cf
        numba.version_info = numba.version_info._replace(short=(9, 9))
        fit = cf.fit_plane({points})
        assert cf.compiled.compiler.KERNELS is numba.core.compiler.Compiler
        print(*fit.x, *fit.std)
    """
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    fit = cf.fit_plane(points)
    # The two compilers may fuse other products, which changes only the rounding.
    close(np.array(run_python("-c", code).stdout.split(), float), np.r_[fit.x, fit.std], 1e-12)
