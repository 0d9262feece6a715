"""Numba's compiler, spared the work that no kernel gains from.

Numba optimises each routine and makes machine code for it, and does both again in every function
that calls it, directly or not. It also compiles a routine afresh for each set of options that its
callers have. Here a routine is translated once, and only kernels become machine code.

This leans on Numba's internals, so a version that was not tried gets the ordinary compiler.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.targetconfig import ConfigStack

_TRIED = (0, 61), (0, 68)


class _Linkable(JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        shared = self._shared_module = self._final_module.clone()
        for module, linkage in (
            (shared, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class _ForKernels(Compiler):
    def define_pipelines(self) -> Any:
        seen = ConfigStack().top()  # by the functions that this one calls
        seen.forceinline, seen.release_gil, seen.no_cpython_wrapper = False, False, True
        return super().define_pipelines()


class _ForRoutines(_ForKernels):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _Linkable(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


_usable = _TRIED[0] <= numba.version_info.short <= _TRIED[1]
KERNELS, ROUTINES = (_ForKernels, _ForRoutines) if _usable else (Compiler, Compiler)
