"""The files that a network came from. Their lines are numbered through, from 1; 0 is no line."""

import bisect
from typing import NamedTuple


class Sources(NamedTuple):
    names: tuple[str, ...] = ()
    before: tuple[int, ...] = (0,)  # how many lines come before each file

    def locate(self, line: int) -> tuple[str | None, int | None]:
        """The file, and the line in it."""
        if not line:
            return None, None
        k = bisect.bisect_left(self.before, line) - 1
        return self.names[k], int(line) - self.before[k]

    def place(self, line: int) -> str:
        name, number = self.locate(line)
        return f"line {number}" + f" of {name}" * (len(self.names) > 1)

    def point(self, name: str, line: int) -> str:
        return f"point {name!r}" + (f" ({self.place(line)})" if line else "")

    def prefixed(self, message: str) -> str:
        return f"{self.names[0]}: {message}" if len(self.names) == 1 else message
