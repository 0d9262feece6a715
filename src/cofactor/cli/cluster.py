"""The options for Helmert blocking, and the Dask scheduler that they ask for."""

import argparse
import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from cofactor.cli.progress import stages_shown
from cofactor.compiled.threads import thread_count
from cofactor.errors import InputError
from cofactor.extras import optional

_IN_THIS_PROCESS = "threads", "synchronous"  # Dask's names
_LOOPBACK = "127.0.0.1"


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--blocks",
        type=_count,
        metavar="N",
        help="Helmert blocking: cut the network into N blocks, for Dask's workers",
    )
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="with --blocks, that of a Dask cluster; or threads or synchronous, to stay in this "
        "process (default: a local cluster)",
    )


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


@contextlib.contextmanager
def scheduler(options: argparse.Namespace) -> Iterator[None]:
    """Make the one that the options ask for current, and show what the blocks are doing."""
    if options.blocks in (None, 1):
        yield
        return
    with _started(options), stages_shown("cofactor.linalg.sparse.blocking"):
        yield


def _started(options: argparse.Namespace) -> contextlib.AbstractContextManager[Any]:
    if options.scheduler in _IN_THIS_PROCESS:
        return optional("dask", "dask", "--blocks").config.set(scheduler=options.scheduler)
    distributed = optional("distributed", "dask", "--blocks")
    if options.scheduler:
        try:
            return distributed.Client(options.scheduler)
        except (OSError, ValueError) as error:
            raise InputError(f"there is no scheduler at {options.scheduler!r}: {error}") from None
    return distributed.Client(
        n_workers=min(thread_count(), options.blocks),
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
