"""numba's kernels in our own cache.

numba's cache sees no change in a kernel's callees, fails on a damaged file or a full disk, and moves to another folder
when it cannot write.
"""

import contextlib
import pickle
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from pdmp_fem.cache import cache_folder, digest, fetch, keep, package_sources

_PACKAGE = Path(__file__).parents[1]


@cache
def _folder() -> Path:
    """The cache's folder for this state of the kernels' sources, and of the modules that they import."""
    sources = package_sources()
    kernels = {
        path for path, text in sources.items() if re.search(r"(?m)^(from|import) (numba|\S*compiled\.kernels)", text)
    }
    modules = (name for path in kernels for name in re.findall(r"(?m)^from pdmp_fem\.(\S+) import", sources[path]))
    used = kernels | {_PACKAGE / f"{name.replace('.', '/')}.py" for name in modules} - {_PACKAGE / "errors.py"}
    texts = [sources[path] for path in sorted(used) if path in sources]
    return cache_folder() / digest(texts, numba.__version__, llvmlite.__version__, sys.version_info[:2])


class KernelCache(NullCache):
    """A kernel's cache, with one file for each signature and each kind of processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._folder = f"{function.__module__}.{function.__name__}", _folder()

    def _entry(self, signature: Any, codegen: Any) -> Path:
        return self._folder / f"{self._name}-{digest(signature, codegen.magic_tuple())}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if (content := fetch(self._entry(signature, context.codegen()))) is not None:
            with contextlib.suppress(Exception):
                stored, payload = pickle.loads(content)
                return CompileResult._rebuild(context, *payload) if stored == signature else None
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            keep(self._entry(signature, result.codegen), dumps((signature, result._reduce())))
