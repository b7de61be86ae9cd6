"""Save compile time by not generating machine code for helpers that only kernels call.

numba optimises every function and generates its machine code, with all its callees inside it, and
then does both again in each caller. A helper's separate machine code is never run, and making it
takes a third of all compile time. So a helper stops at unoptimised LLVM IR, which the calling
kernel links and optimises.

This overrides numba's private methods, so it is used only up to the last version that it was tested
on. Later versions compile in the ordinary way, with the same results.
"""

from __future__ import annotations

from typing import Any

import llvmlite.binding as llvm

from .internals import IS_CHECKED, has_all, internal


def _pipeline(library: Any, compiler: Any) -> type:
    class LinkOnly(library):
        _final_module: Any

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True
            self._get_module_for_linking()  # This keeps a copy for callers to link.
            # numba still stores each function's environment, in a global that needs an address.
            slots = (str(g) for g in self._final_module.global_variables if "NumbaEnv" in g.name)
            self._final_module = llvm.parse_assembly("\n".join(slots))
            super()._finalize_final_module()

    class Pipeline(compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = LinkOnly(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    return Pipeline


def _options() -> dict[str, Any]:
    options: dict[str, Any] = {"no_cpython_wrapper": True}
    if IS_CHECKED:
        library = internal("core.codegen", "JITCodeLibrary")
        compiler = internal("core.compiler", "Compiler")
        steps = "_optimize_functions _optimize_final_module _finalize_final_module"
        if has_all(library, steps) and has_all(compiler, "compile_extra"):
            options["pipeline_class"] = _pipeline(library, compiler)
    return options


#: The options of a function that only compiled code calls.
FOR_LINKING = _options()
