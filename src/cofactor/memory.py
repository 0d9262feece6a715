"""Refuses what cannot fit in memory, before the attempt ends the process."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from cofactor.errors import InputError

_DOUBLE_BYTES = 8
_GB = 1e9
# Any machine is taken to have this much, 256 MiB, so that small calls need not look the limit up.
_ALWAYS_UP_TO = 1 << 28
_NO_LIMIT = 1 << 62  # Systems write "none" as −1, or as a number near 2⁶³.
_ROOT = Path("/")


def has_room(doubles: int) -> bool:
    """Whether so many can fit in memory."""
    needed = _DOUBLE_BYTES * doubles
    return needed <= _ALWAYS_UP_TO or needed <= memory_limit()


def require_room(shape: Sequence[int], purpose: str) -> None:
    """Raise an error that names the `purpose` if doubles of this shape cannot fit in memory."""
    doubles = math.prod(map(int, shape))
    if not has_room(doubles):
        needed, limit = _DOUBLE_BYTES * doubles / _GB, memory_limit() / _GB
        raise InputError(
            f"{purpose} needs {needed:.3g} GB, but this process may use {limit:.3g} GB"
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
        raise InputError(f"the model needs more than {allowance()}{size}") from None


def allowance() -> str:
    """The memory that this process may use, in the words of a message."""
    limit = memory_limit()
    if limit == math.inf:
        return "the memory that this process may use, whose size is unknown"
    return f"the {limit / _GB:.3g} GB that this process may use"


def memory_limit() -> float:
    """In bytes, the least of the machine's memory, the container's, and the address space.

    It is infinite if none of them is known.
    """
    limits = []
    for find in _physical_memory, _cgroup_limits, _address_space:
        with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
            limits += find()
    return min((limit for limit in limits if 0 < limit < _NO_LIMIT), default=math.inf)


def _physical_memory() -> list[int]:
    """The machine's. Linux and macOS tell it through `sysconf`."""
    if sys.platform != "win32":
        return [max(os.sysconf("SC_PHYS_PAGES"), 0) * os.sysconf("SC_PAGE_SIZE")]
    # A MEMORYSTATUSEX, of eight words. The first holds its size, and the second the memory.
    status = (ctypes.c_uint64 * 8)(64)
    return [status[1]] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else []


def _cgroup_limits() -> list[int]:
    """Those of this process's control group on Linux, and of the groups that it is part of.

    A container may see its own group as the root, while /proc gives its path on the host. The walk
    up that path ends at the root in any case.
    """
    limits = []
    for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2
            mount, name = _ROOT / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            mount, name = _ROOT / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in group, *group.parents:
            with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit
                limits.append(int((mount / folder / name).read_text()))
    return limits


def _address_space() -> list[int]:
    """The limit of `ulimit -v`."""
    import resource

    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return [soft_limit]
