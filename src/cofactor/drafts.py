"""Drafts: hidden files that are renamed once they are whole, and never left behind."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

# The signals that ask a process to end. Unless it handles them, they end it on the spot.
_ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


@contextlib.contextmanager
def drafts_of(paths: Iterable[Path]) -> Iterator[dict[Path, Path]]:
    """A name for the draft of each path. Drafts that the block has not renamed are removed."""
    drafts = {path: path.with_name(f".{path.name}.{os.urandom(4).hex()}") for path in paths}

    def remove() -> None:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()

    with _before_ending(remove):
        try:
            yield drafts
        finally:
            remove()


@contextlib.contextmanager
def _before_ending(tidy: Callable[[], None]) -> Iterator[None]:
    """Within the block, let a signal that would end the process do so only after `tidy`.

    Handlers of the program's own stay in place. Python lets only the main thread set any.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def end(number: int, _: object) -> None:
        tidy()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        raise SystemExit(128 + number)  # A container's first process is immune to the default.

    unhandled = [number for number in _ENDING if signal.getsignal(number) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
