"""Changes to how numba hands a function to LLVM, which make compiling several times quicker.

They lean on numba's private methods, so releases other than the tested one compile in the ordinary way.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder

# numba's passes for what no inner kernel has: closures, literals, and expressions of whole arrays.
_UNUSED = ["InlineClosureLikes", "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"]
_UNUSED += ["NopythonRewrites", "InlineInlinables", "InlineOverloads", "MakeFunctionToJitFunction"]


class _Whole(JITCodeLibrary):
    """The code of a kernel that Python calls. It is optimised once, with all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        self._tune(tuning)
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)

    def _tune(self, tuning: Any) -> None:
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = False


class _Scalar(_Whole):
    """Code optimised with no unrolling either, which slows short loops, to compile and to run."""

    def _tune(self, tuning: Any) -> None:
        super()._tune(tuning)
        tuning.loop_unrolling = False


class _Deferred(_Whole):
    """The code of a kernel that only kernels call, left for the outermost to link and to optimise.

    numba would link each function with all that it calls, optimise it and make machine code of it, so that the
    innermost are compiled once for every caller above them.
    """

    _final_module: Any

    def finalize(self) -> None:
        """numba writes to the function's environment variable, so that alone is loaded."""
        self._own = self._final_module
        self._finalize_dynamic_globals()
        kept = (str(variable) for variable in self._own.global_variables if variable.name.startswith("_ZN08NumbaEnv"))
        self._final_module = llvm.parse_assembly("\n".join(kept))
        super()._finalize_final_module()

    def _callees(self, found: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                found |= library._callees(found) if isinstance(library, _Deferred) else {}
        return found

    def _get_module_for_linking(self) -> Any:
        module, callees = self._own.clone(), self._callees({})
        for library in sorted(callees, key=lambda library: not isinstance(library, _Deferred)):
            module.link_in(library._own if isinstance(library, _Deferred) else library._get_module_for_linking(), True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


def _pipeline(library: type) -> type:
    if numba.version_info.short != (0, 68):
        return Compiler
    from pdmp_fem.compiled.lowering import ShortLowering

    class Pipeline(Compiler):
        def __init__(self, *arguments: Any, **keys: Any) -> None:
            super().__init__(*arguments, **keys)
            self.state.library = library(self.state.targetctx.codegen(), "kernel")
            self.state.library.enable_object_caching()

        def define_pipelines(self) -> list[Any]:
            manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
            manager.passes = [
                (ShortLowering if step.__name__ == "NativeLowering" else step, about)
                for step, about in manager.passes
                if self.state.flags.nrt or step.__name__ not in _UNUSED
            ]
            manager.finalize()
            return [manager]

    return Pipeline


DEFERRED, SCALAR, WHOLE = map(_pipeline, (_Deferred, _Scalar, _Whole))
