"""Signs of life on a terminal. Anywhere else they stay silent."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from typing import Any, Self

_DELAY = 1.0  # seconds before a bar shows, so that a quick run does not flicker
_BAR_FROM = 100_000  # points. Fewer are done long before that, and are spared the import of tqdm.
_NOTICE = (
    "cofactor: compiling kernels, which takes 10 s to a minute and is kept for later runs "
    "(`cofactor precompile` does it ahead of time) ..."
)


class _Shown:
    """Holds a progress bar from its first use, and closes it when the block ends."""

    _bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


class Bar(_Shown):
    """A `progress` function that draws a bar. Its truth value says whether there is a terminal."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._passes = 1

    def __bool__(self) -> bool:
        return sys.stderr.isatty()

    def __call__(self, done: int, total: int | None) -> None:
        if not self or (self._bar is None and done < _BAR_FROM):
            return
        if self._bar is None:
            import tqdm

            self._bar = tqdm.tqdm(
                desc=self._what,
                unit=" points",
                unit_scale=True,
                delay=_DELAY,
                miniters=0,
                smoothing=0.5,
                leave=False,
            )
        if done <= self._bar.n:  # The count has started again.
            self._passes += 1
            self._bar.set_description(f"{self._what}, pass {self._passes}", refresh=False)
        self._bar.total = total
        self._bar.update(done - self._bar.n)


class Stages(_Shown):
    """A `progress` function for work in named stages, each of which counts its own steps."""

    def __init__(self) -> None:
        self._stage = ""

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        if not sys.stderr.isatty():
            return
        if stage != self._stage:
            import tqdm

            self.__exit__()
            self._stage = stage
            self._bar = tqdm.tqdm(desc=stage, total=total, unit=" steps", delay=_DELAY, leave=False)
        self._bar.update(done - self._bar.n)


@contextlib.contextmanager
def stages_shown(logger_name: str) -> Iterator[None]:
    """Within the block, show on a terminal the last stage that this logger has announced."""
    if not sys.stderr.isatty():
        yield
        return
    import tqdm

    line = tqdm.tqdm(bar_format="[{elapsed}] stage {n}: {desc}", mininterval=0, leave=False)

    class Stages(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            line.set_description_str(record.getMessage(), refresh=False)
            line.update()

    logger = logging.getLogger(logger_name)
    handler, level = Stages(logging.INFO), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)
        line.close()


@contextlib.contextmanager
def notice_of_compiling() -> Iterator[None]:
    """Within the block, say once on a terminal that Numba compiles, which takes a while."""
    from numba.core import event

    class Notice(event.Listener):
        due = sys.stderr.isatty()

        def on_start(self, _: Any) -> None:
            if self.due:
                self.due = False
                print(_NOTICE, file=sys.stderr)

        def on_end(self, _: Any) -> None:
            """Nothing is said."""

    with event.install_listener("numba:compile", Notice()):
        yield
