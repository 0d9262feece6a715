"""`cofactor precompile`: compile kernels ahead of time, by running small jobs in processes."""

import argparse
import contextlib
import functools
import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

import tqdm

from cofactor.cli.outcome import Outcome
from cofactor.cli.rehearsals import JOBS
from cofactor.compiled.cache import PORTABLE
from cofactor.compiled.threads import thread_count
from cofactor.errors import CofactorError, InputError
from cofactor.report.document import Document

_GROUPS = {
    group: [name for name, job in JOBS.items() if job.group == group]
    for group in dict.fromkeys(job.group for job in JOBS.values())
}


def add_to(parser: argparse.ArgumentParser) -> None:
    listed = "; ".join(f"{group} ({', '.join(names)})" for group, names in _GROUPS.items())
    parser.add_argument(
        "what", nargs="*", metavar="WHAT", help=f"groups or their jobs; by default all: {listed}"
    )
    parser.add_argument(
        "--portable",
        action="store_const",
        dest="cpu",
        const="x86-64-v3" if platform.machine() in ("x86_64", "AMD64") else "generic",
        help="compile for other machines too: on x86-64, for all that have AVX2",
    )
    parser.add_argument("--cpu", choices=PORTABLE, help="the same, for this class of processors")
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")


def run(options: argparse.Namespace) -> Outcome:
    names = _chosen(options.what)
    start = time.perf_counter()
    compiled = _rehearse_all(names, options.cpu)
    seconds = time.perf_counter() - start
    facts = {"jobs": names, "cpu": options.cpu, "compiled": compiled, "seconds": seconds}
    processor = options.cpu or "this processor"
    text = f"All is ready for {processor}. Kernels compiled: {compiled}, in {seconds:.0f} s."
    return Outcome("", lambda: facts, lambda: Document({}, [], [], text))


def _chosen(what: Sequence[str]) -> list[str]:
    """The jobs that these words stand for, each once."""
    for word in what:
        if word not in JOBS and word not in _GROUPS:
            raise InputError(f"{word!r} is none of {', '.join([*_GROUPS, *JOBS])}")
    return [name for name, job in JOBS.items() if not what or {name, job.group} & {*what}]


def _rehearse_all(names: list[str], cpu: str | None) -> int:
    """Run the jobs side by side, and return the number of kernels that they compiled."""
    # Numba takes its processor from the environment when it starts, and compiles on one thread.
    environment = dict(os.environ)
    if cpu:
        environment.update(NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES="")
    with (
        ThreadPoolExecutor(thread_count()) as pool,
        _lifeline() as lifeline,
        tqdm.tqdm(desc="compiling", total=len(names), unit="job", disable=None, leave=False) as bar,
    ):
        rehearse = functools.partial(_rehearse, environment=environment, lifeline=lifeline)
        compiled = 0
        try:
            for future in as_completed([pool.submit(rehearse, name) for name in names]):
                compiled += future.result()
                bar.update()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return compiled


@contextlib.contextmanager
def _lifeline() -> Iterator[int]:
    """A pipe to read from, which is closed when the block ends, or this process does."""
    reading, writing = os.pipe()
    try:
        yield reading
    finally:
        os.close(writing)
        os.close(reading)


def _rehearse(name: str, environment: dict[str, str], lifeline: int) -> int:
    """Run one job in a process, and return the number of kernels that it compiled."""
    # -P keeps the current folder's modules from being imported in place of the installed ones.
    command = [sys.executable, "-P", "-m", "cofactor.cli.rehearsals", name]
    done = subprocess.run(
        command, env=environment, stdin=lifeline, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        reason = done.stderr.strip() or f"its process ended with the status {done.returncode}"
        raise CofactorError(f"precompile {name}: {reason}")
    return int(done.stdout.split()[-1])
