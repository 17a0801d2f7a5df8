"""Decorators for compiled code."""

import hashlib
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from pdmp_fem.compiled.pipelines import DEFERRED, SCALAR

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}
# Without numba's runtime, passing a tuple of arrays costs no atomic reference count.
_INNER = {**_OPTIONS, "_nrt": False}
_CONFIGURING = threading.RLock()


@cache
def _cache_folder() -> str:
    """One folder for each state of the sources: numba itself sees no change in a kernel's callees."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    digest = hashlib.sha256(b"".join(text for text in sources if b"compiled.kernels" in text or b"numba" in text))
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return str(Path(numba.config.CACHE_DIR or home / "pdmp-fem") / digest.hexdigest()[:16])


def _kept(compile_with: Callable[..., Any]) -> Any:
    folder = _cache_folder()
    with _CONFIGURING:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            return compile_with(cache=True)
        except RuntimeError:  # No folder can be written to.
            return compile_with(cache=False)
        finally:
            numba.config.CACHE_DIR = previous


def entry(function: Function) -> Function:
    """A kernel that Python calls. It is compiled once, kept on disk, and releases the GIL."""
    return cast(Function, _kept(lambda cache: numba.njit(cache=cache, _nrt=True, **_OPTIONS)(function)))


def scalar_entry(function: Function) -> Function:
    """An `entry` whose loops are all short."""
    options = {"pipeline_class": SCALAR, "_nrt": True, **_OPTIONS}
    return cast(Function, _kept(lambda cache: numba.njit(cache=cache, **options)(function)))


def pointer_to(function: Callable[..., Any], signature: Any) -> Any:
    """A kernel that other kernels call by its `address`. It is kept on disk too."""
    return _kept(lambda cache: numba.cfunc(signature, cache=cache, error_model="numpy", _nrt=True)(function))


def _inner(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=DEFERRED, **options)(
        function
    )
    resolve = dispatcher.get_call_template
    # numba would compile it again for each constant that it is called with.
    dispatcher.get_call_template = lambda arguments, keys: resolve(tuple(map(numba.types.unliteral, arguments)), keys)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """A kernel that only kernels call. It may not allocate."""
    return _inner(function, **_INNER)


def inline(function: Function) -> Function:
    """A small `kernel`, merged into its callers."""
    return _inner(function, forceinline=True, **_INNER)


def allocating(function: Function) -> Function:
    """A `kernel` that may allocate, but returns no array."""
    return _inner(function, _nrt=True, **_OPTIONS)


def implements(operation: Callable[..., Any], owner: type) -> Callable[[Function], Function]:
    """Make a function the compiled meaning of `operation`, when the first argument is the named tuple `owner`."""

    def register(function: Function) -> Function:
        def choose(*arguments: Any) -> Function | None:
            return function if getattr(arguments[0], "instance_class", None) is owner else None

        overload(operation, strict=False, jit_options={**_INNER, "no_cfunc_wrapper": True, "forceinline": True})(choose)
        return function

    return register
