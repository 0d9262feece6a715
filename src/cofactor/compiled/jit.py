"""How the package compiles its kernels.

A `kernel` is called from Python or from other compiled code, releases the GIL, and is cached on
disk. A `routine` is compiled into the kernels that use it, may be passed to another routine as an
argument, and runs as plain Python when Python calls it. An `inline` function is a routine that LLVM
must inline.

No kernel uses Numba's `parallel` option: its thread pools abort when two threads enter them or
after a fork. `threads.Workers` spreads serial kernels over the cores instead. The only liberty
taken with floating point is the fused multiply-add, so NaN and infinity keep their meaning.
"""

import contextlib
import inspect
import os
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from cofactor.compiled.compiler import KERNELS, ROUTINES

F = TypeVar("F", bound=Callable[..., Any])

# With NumPy's error model, a division by zero gives infinity or NaN, and needs no branch.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_FUSED = {"contract"}
_ROUTINE = {"pipeline_class": ROUTINES, "fastmath": _FUSED, **_OPTIONS}


def kernel(function: F, *, variant: str = "") -> F:
    """Compile `function` on first use.

    A closure needs a `variant`: a name that no other closure of the same source has.
    """
    _name(function, variant)
    compiled = numba.njit(nogil=True, pipeline_class=KERNELS, fastmath=_FUSED, **_OPTIONS)(function)
    # With no writable folder there is no cache, and each process compiles for itself.
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
    return cast(F, compiled)


def routine(function: F, *, variant: str = "") -> F:
    """Let compiled code call `function`."""
    _name(function, variant)
    return cast(F, register_jitable(**_ROUTINE)(function))


def inline(function: F, *, variant: str = "") -> F:
    """Like `routine`, for the body of a loop that has to be vectorised."""
    _name(function, variant)
    return cast(F, register_jitable(forceinline=True, **_ROUTINE)(function))


def _name(function: Callable[..., Any], variant: str) -> None:
    """Put the `variant` into the name of a closure, to keep it apart from others of its source.

    Numba's own serial numbers start afresh in each process. So two cached kernels may hold
    different routines under one symbol, and the linker would give both the same.
    """
    if variant:
        function.__qualname__ = f"{function.__name__}_{variant}"
    elif function.__closure__:
        raise TypeError(f"the closure {function.__qualname__} needs a variant")


class _Cache(FunctionCache):
    """Numba's cache, made to notice a change in any file that a kernel draws on.

    Numba alone watches only the file of the kernel itself, and would go on serving machine code
    built from an old version of a routine in another file. Files are found through the functions
    that a kernel names, so one that supplies only a constant or a named tuple is not watched.
    """

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        """The key of a compiled version: its signature, the processor, and the files' stamps."""
        functions = _reachable(self._py_func, set())
        files = sorted({function.__code__.co_filename for function in functions})
        stamps = tuple((stat.st_mtime_ns, stat.st_size) for stat in map(os.stat, files))
        return signature, codegen.magic_tuple(), stamps

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The cached code, or None if it is missing, damaged or not for this signature.

        Processes that compile at once may leave one signature's code under another's name.
        """
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            found = super().load_overload(signature, context)
            if found is not None and tuple(found.signature.args) == tuple(signature):
                return found
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        """Save the code if that is possible. A full disk must not fail a fit."""
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)


def _reachable(function: Any, found: set[Any]) -> set[Any]:
    """Add `function`, and the functions of its package that it names, directly or not."""
    found.add(function)
    package = function.__module__.partition(".")[0]
    global_values = [function.__globals__.get(name) for name in function.__code__.co_names]
    captured_values = [cell.cell_contents for cell in function.__closure__ or ()]
    for value in global_values + captured_values:
        other = getattr(value, "__wrapped__", value)  # the Python function behind a kernel
        if (
            inspect.isfunction(other)
            and other not in found
            and other.__module__.partition(".")[0] == package
        ):
            _reachable(other, found)
    return found
