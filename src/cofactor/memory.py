"""Refuses what cannot fit in memory, before the attempt ends the process."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from cofactor.errors import InputError

_DOUBLE_BYTES = 8
_GB = 1e9
# Any machine is taken to have this much, 256 MiB, so that small calls need not look the limit up.
_ALWAYS_UP_TO = 1 << 28


def require_room(shape: Sequence[int], purpose: str) -> None:
    """Raise an error that names the `purpose` if doubles of this shape cannot fit in memory."""
    needed = _DOUBLE_BYTES * math.prod(map(int, shape))
    if needed <= _ALWAYS_UP_TO:
        return
    limit = _limit()
    if needed > limit:
        raise InputError(
            f"{purpose} needs {needed / _GB:.3g} GB, but this process may use {limit / _GB:.3g} GB"
        )


def require_dense(rows: int, columns: int, copies: int = 1) -> None:
    """Like `require_room`, for a dense matrix of which so many `copies` exist while it is made."""
    size = _DOUBLE_BYTES * int(rows) * int(columns)
    if size * copies > _ALWAYS_UP_TO:
        purpose = f"forming a dense {rows} by {columns} matrix of {size / _GB:.3g} GB"
        require_room((copies, rows, columns), purpose)


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """Turn a failed allocation, whose size could not be foreseen, into the package's error."""
    try:
        yield
    except MemoryError as error:
        size = f": {error}" if str(error) else ""
        raise InputError(
            f"the model needs more than the {_limit() / _GB:.3g} GB that this process may use{size}"
        ) from None


def _limit() -> float:
    """In bytes, the least of the machine's memory, the container's, and the address space."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        limits.append(soft_limit)
    return min(limit for limit in limits if limit > 0)  # −1 stands for no limit
