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

_TRIED = (0, 63), (0, 68)  # the oldest and the newest version of Numba
# Passes that a function without inner functions or comprehensions can do without. The last only
# fuses array expressions.
_IDLE_IF_FLAT = "InlineClosureLikes", "MakeFunctionToJitFunction", "NopythonRewrites"


class _Library(JITCodeLibrary):
    """The code of a kernel, of which only the parts that do the work are optimised."""

    def add_ir_module(self, module: Any) -> None:
        """Add a module, and exempt the wrapper that unpacks Python's arguments."""
        for function in module.functions:
            if function.name.startswith("_ZN7cpython") and not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Optimise the definitions. Numba would build a pipeline for each declaration too."""
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))


class _Linkable(_Library):
    """The code of a routine, which is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        """Keep an unoptimised copy for callers to link, and let no machine code be made here."""
        self._shared_module = self._final_module.clone()
        _set_linkage(self._shared_module, "linkonce_odr")
        _set_linkage(self._final_module, "available_externally")


def _set_linkage(module: Any, linkage: str) -> None:
    """Give this LLVM linkage to each function that the module defines."""
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = linkage


class _ForKernels(Compiler):
    """Numba's pipeline with fewer passes, which writes to a `library` of ours."""

    library = _Library

    def define_pipelines(self) -> list[Any]:
        # The functions that this one calls inherit its options, and are compiled once for each
        # set of them. So all callers pass on the same set.
        inherited = ConfigStack().top()
        inherited.forceinline = False
        inherited.release_gil = False
        inherited.no_cpython_wrapper = True

        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        has_inner_code = any(map(inspect.iscode, state.func_id.code.co_consts))
        if not has_inner_code:
            pipeline.passes = [
                (stage, description)
                for stage, description in pipeline.passes
                if stage.__name__ not in _IDLE_IF_FLAT
            ]
        return [pipeline]


class _ForRoutines(_ForKernels):
    """The same pipeline, without machine code."""

    library = _Linkable


_is_tried = min(_TRIED) <= numba.version_info.short <= max(_TRIED)
KERNELS = _ForKernels if _is_tried else Compiler
ROUTINES = _ForRoutines if _is_tried else Compiler
