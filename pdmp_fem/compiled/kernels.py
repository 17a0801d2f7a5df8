"""Decorators for compiled code."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}
# Without numba's runtime, passing a tuple of arrays costs no atomic reference count.
_INNER = {**_OPTIONS, "_nrt": False}


@cache
def _cache_folder() -> str:
    """One folder for each state of the sources: numba itself sees no change in a kernel's callees."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    digest = hashlib.sha256(b"".join(text for text in sources if b"compiled.kernels" in text or b"numba" in text))
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return str(Path(numba.config.CACHE_DIR or home / "pdmp-fem") / digest.hexdigest()[:16])


def entry(function: Function) -> Function:
    """A kernel that Python calls. It is compiled once, kept on disk, and releases the GIL."""
    folder = _cache_folder()
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        return cast(Function, numba.njit(cache=True, _nrt=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder can be written to.
        return cast(Function, numba.njit(_nrt=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """A kernel that only kernels call. It may not allocate."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_INNER)(function))


def inline(function: Function) -> Function:
    """A small `kernel`, merged into its callers."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_INNER)(function)
    )


def allocating(function: Function) -> Function:
    """A `kernel` that may allocate, but returns no array."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=True, **_OPTIONS)(function))


def implements(operation: Callable[..., Any], owner: type) -> Callable[[Function], Function]:
    """Make a function the compiled meaning of `operation`, when the first argument is the named tuple `owner`."""

    def register(function: Function) -> Function:
        def choose(*arguments: Any) -> Function | None:
            return function if getattr(arguments[0], "instance_class", None) is owner else None

        overload(operation, strict=False, jit_options={**_INNER, "no_cfunc_wrapper": True})(choose)
        return function

    return register
