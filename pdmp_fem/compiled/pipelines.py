"""Two changes to how numba hands a function to LLVM.

They lean on numba's private methods, so releases other than the tested one compile in the ordinary way, more slowly.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Deferred(JITCodeLibrary):
    """The code of a kernel that only kernels call, left for them to optimise.

    numba optimises each function with all that it calls, and makes machine code of it, so the innermost are compiled
    once for every caller above them. Leaving that to the outermost more than halves the time.
    """

    _final_module: Any

    def _optimize_final_module(self) -> None:
        """Its callers do."""

    def _finalize_final_module(self) -> None:
        """numba writes to the function's environment variable, so that alone is loaded."""
        whole = self._final_module
        kept = (str(variable) for variable in whole.global_variables if variable.name.startswith("_ZN08NumbaEnv"))
        self._finalize_dynamic_globals()
        self._final_module = llvm.parse_assembly("\n".join(kept))
        super()._finalize_final_module()
        self._final_module = whole


class _Scalar(JITCodeLibrary):
    """Code optimised with no unrolling or vector instructions, which slow short loops, to compile and to run."""

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


def _pipeline(library: type) -> type:
    class Pipeline(Compiler):
        def __init__(self, *arguments: Any, **keys: Any) -> None:
            super().__init__(*arguments, **keys)
            self.state.library = library(self.state.targetctx.codegen(), "kernel")
            self.state.library.enable_object_caching()

    return Pipeline if numba.version_info.short == (0, 68) else Compiler


DEFERRED, SCALAR = _pipeline(_Deferred), _pipeline(_Scalar)
