"""How the package compiles its kernels.

A `kernel` is called from Python or from other compiled code, releases the GIL, and is cached on
disk. A `routine` is compiled into the kernels that use it, may be passed to another routine as an
argument, and runs as plain Python when Python calls it. An `inline` function is a routine that LLVM
must inline.

No kernel uses Numba's `parallel` option: its thread pools abort when two threads enter them or
after a fork. `threads.Workers` spreads serial kernels over the cores instead. The only liberty
taken with floating point is the fused multiply-add, so NaN and infinity keep their meaning.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.extending import register_jitable

from cofactor.compiled.cache import KernelCache
from cofactor.compiled.compiler import KERNELS, ROUTINES
from cofactor.errors import CofactorError

F = TypeVar("F", bound=Callable[..., Any])

# With NumPy's error model, a division by zero gives infinity or NaN, and needs no branch.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract"}}
_KERNEL = {"pipeline_class": KERNELS, "nogil": True, **_OPTIONS}
_ROUTINE = {"pipeline_class": ROUTINES, **_OPTIONS}
_INLINE = {"forceinline": True, **_ROUTINE}


def kernel(function: F, *, variant: str = "") -> F:
    """Compile `function` on first use.

    A closure needs a `variant`: a name that no other closure of the same source has.
    """
    _name(function, variant)
    if numba.config.DISABLE_JIT:
        return cast(F, functools.wraps(function)(functools.partial(_refuse)))
    compiled = numba.njit(**_KERNEL)(function)
    compiled._cache = KernelCache(function, _options)
    return cast(F, compiled)


def routine(function: F, *, variant: str = "") -> F:
    """Let compiled code call `function`."""
    _name(function, variant)
    return cast(F, register_jitable(**_ROUTINE)(function))


def inline(function: F, *, variant: str = "") -> F:
    """Like `routine`, for the body of a loop that has to be vectorised."""
    _name(function, variant)
    vars(function)["inlined"] = True  # for its fingerprint
    return cast(F, register_jitable(**_INLINE)(function))


def _options() -> tuple[dict[str, Any], ...]:
    """How functions are compiled, which the cache must tell apart too."""
    return _KERNEL, _ROUTINE, _INLINE


def _refuse(*_: object, **__: object) -> NoReturn:
    """Stands for any kernel while Numba is switched off, since intrinsics have no Python form."""
    raise CofactorError("cofactor's kernels must be compiled: unset NUMBA_DISABLE_JIT")


def _name(function: Callable[..., Any], variant: str) -> None:
    """Put the `variant` into the name of a closure, to keep it apart from others of its source.

    Numba's own serial numbers start afresh in each process. So two cached kernels may hold
    different routines under one symbol, and the linker would give both the same.
    """
    if variant:
        function.__qualname__ = f"{function.__name__}_{variant}"
    elif function.__closure__:
        raise TypeError(f"the closure {function.__qualname__} needs a variant")
