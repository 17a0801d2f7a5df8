"""A numba pipeline for kernels that only kernels call.

numba optimises each function with all that it calls, and makes machine code of it, so the innermost are compiled once
for every caller above them. Here that is left to the outermost, which more than halves the time to compile.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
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


class _Deferred(Compiler):
    def __init__(self, *arguments: Any, **keys: Any) -> None:
        super().__init__(*arguments, **keys)
        self.state.library = _Library(self.state.targetctx.codegen(), "kernel")


# It leans on numba's private methods, so other releases than the tested one compile in the ordinary way.
PIPELINE = _Deferred if numba.version_info.short == (0, 68) else Compiler
