"""Numba's compiler, spared the work that no kernel gains from.

Numba optimises each routine and makes machine code for it, and does both again in every function
that calls it, directly or not. It also compiles a routine afresh for each set of options that its
callers have. Here a routine is translated once, and only kernels become machine code.

This leans on Numba's internals, so a version that was not tried gets the ordinary compiler.
"""

import inspect
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.targetconfig import ConfigStack

_TRIED = (0, 63), (0, 68)
# Passes for inner functions and comprehensions, and one that only fuses array expressions.
_IDLE_IF_FLAT = "InlineClosureLikes", "MakeFunctionToJitFunction", "NopythonRewrites"


class _Library(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        """The wrapper that unpacks Python's arguments is not worth optimising."""
        for function in module.functions:
            if function.name.startswith("_ZN7cpython") and not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Numba would build a pipeline of passes for each mere declaration too."""
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))


class _Linkable(_Library):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        _set_linkage(self._shared_module, "linkonce_odr")
        _set_linkage(self._final_module, "available_externally")  # of which no code is made


def _set_linkage(module: Any, linkage: str) -> None:
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = linkage


class _ForKernels(Compiler):
    library = _Library

    def define_pipelines(self) -> Any:
        seen = ConfigStack().top()  # by the functions that this one calls
        seen.forceinline, seen.release_gil, seen.no_cpython_wrapper = False, False, True
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        if not any(map(inspect.iscode, state.func_id.code.co_consts)):
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _IDLE_IF_FLAT]
        return [pipeline]


class _ForRoutines(_ForKernels):
    library = _Linkable


_usable = _TRIED[0] <= numba.version_info.short <= _TRIED[1]
KERNELS, ROUTINES = (_ForKernels, _ForRoutines) if _usable else (Compiler, Compiler)
