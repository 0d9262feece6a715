"""Refuses what cannot fit in memory, before the attempt ends the process."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from cofactor.errors import InputError

_ALWAYS_UP_TO = 1 << 28  # bytes


def require_room(shape: Sequence[int], purpose: str) -> None:
    """For doubles of this shape."""
    needed = 8 * math.prod(map(int, shape))
    if needed > _ALWAYS_UP_TO and needed > (limit := _limit()):
        raise InputError(
            f"{purpose} needs {needed / 1e9:.3g} GB, but this process may use {limit / 1e9:.3g} GB"
        )


def require_dense(rows: int, columns: int, copies: int = 1) -> None:
    """For a matrix, and for the `copies` of it that its making takes."""
    if (size := 8 * int(rows) * int(columns)) * copies > _ALWAYS_UP_TO:
        purpose = f"forming a dense {rows} by {columns} matrix of {size / 1e9:.3g} GB"
        require_room((copies, rows, columns), purpose)


def _limit() -> float:
    """The least of the machine's memory, the container's, and the process's address space."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
