"""The files that a network came from. Their lines are numbered through, from 1; 0 is no line."""

import bisect
from typing import NamedTuple


class Sources(NamedTuple):
    """Turns a running line number into words for a message. Without files there are none.

    Attributes
    ----------
    names : those of the files
    before : how many lines come before each file
    """

    names: tuple[str, ...] = ()
    before: tuple[int, ...] = (0,)

    def locate(self, line: int) -> tuple[str | None, int | None]:
        """The file, and the line in it."""
        if not line:
            return None, None
        k = bisect.bisect_left(self.before, line) - 1
        return self.names[k], int(line) - self.before[k]

    def place(self, line: int) -> str:
        """Such as "line 7", with the file's name if there are several."""
        name, number = self.locate(line)
        return f"line {number} of {name}" if len(self.names) > 1 else f"line {number}"

    def point(self, name: str, line: int) -> str:
        """What messages call a point that was declared on this line."""
        return f"point {name!r} ({self.place(line)})" if line else f"point {name!r}"

    def prefixed(self, message: str) -> str:
        """The message after the file's name, if there is just one file."""
        return f"{self.names[0]}: {message}" if len(self.names) == 1 else message
