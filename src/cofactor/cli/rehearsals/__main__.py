"""Runs the job that its argument names, in a process of `precompile`.

Its last line of output is the number of kernels that it has compiled. It stops early if its
standard input is closed, which is how it learns that `precompile` was ended.
"""

import contextlib
import os
import pkgutil
import signal
import sys
import tempfile
import threading
import warnings

from numba.core import event

from cofactor.cli.rehearsals import JOBS, Job
from cofactor.compiled.cache import KernelCache, kernel_of
from cofactor.errors import CofactorError


def rehearse(job: Job) -> int:
    """Run the job, and return the number of kernels that were not yet in the cache."""
    function = pkgutil.resolve_name(f"{__package__}.{job.function}")
    with (
        event.install_recorder("numba:compile") as recorder,
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore"),
    ):
        function(*job.arguments)
    if failure := KernelCache.failure:
        raise CofactorError(
            f"cannot save kernels in {failure.filename}: {failure.strerror}. "
            "Set NUMBA_CACHE_DIR to a folder that can be written"
        )
    return sum(1 for _, each in recorder.buffer if each.is_start and kernel_of(each))


def _stop_with_input() -> None:
    os.read(sys.stdin.fileno(), 1)
    signal.raise_signal(signal.SIGINT)


if __name__ == "__main__":
    KernelCache.accepts_portable = False  # Otherwise faster code could never replace it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_stop_with_input, daemon=True).start()
    try:
        print(rehearse(JOBS[sys.argv[1]]))
    except CofactorError as error:
        sys.exit(str(error))
