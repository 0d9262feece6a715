"""Signs of life on a terminal. Anywhere else they stay silent."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, Self

_DELAY = 1.0  # seconds before a bar shows


class Bar:
    """A `progress` function. It is false where nobody would see it."""

    def __init__(self, what: str) -> None:
        self._what, self._passes = what, 1
        self._bar: Any = None

    def __bool__(self) -> bool:
        return sys.stderr.isatty()

    def __call__(self, done: int, total: int | None) -> None:
        if not self or (self._bar is None and done < 100_000):
            return
        if self._bar is None:
            import tqdm

            look = {"unit": " points", "unit_scale": True, "leave": False, "smoothing": 0.5}
            self._bar = tqdm.tqdm(desc=self._what, delay=_DELAY, miniters=0, **look)
        if done <= self._bar.n:
            self._passes += 1
            self._bar.set_description(f"{self._what}, pass {self._passes}", refresh=False)
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


@contextlib.contextmanager
def notice_of_compiling() -> Iterator[None]:
    from numba.core import event

    class Notice(event.Listener):
        due = sys.stderr.isatty()

        def on_start(self, _: Any) -> None:
            if self.due:
                self.due = False
                print("cofactor: compiling for this processor, once ...", file=sys.stderr)

        def on_end(self, _: Any) -> None:
            """Nothing is said."""

    with event.install_listener("numba:compile", Notice()):
        yield
