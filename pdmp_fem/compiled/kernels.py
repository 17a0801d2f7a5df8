"""Decorators for compiled code."""

import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.extending import overload

from pdmp_fem.compiled.caching import KernelCache
from pdmp_fem.compiled.on_demand import called_on_demand
from pdmp_fem.compiled.pipelines import DEFERRED, SCALAR, WHOLE
from pdmp_fem.compiling import compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}
# Without numba's runtime, passing a tuple of arrays costs no atomic reference count.
_INNER = {**_OPTIONS, "_nrt": False}
# By a kernel's module. Those with no subject take no time.
_SUBJECTS = {
    "handle": "",
    "handles": "",
    "nodal": "",
    "intervals": "interval arithmetic",
    "lookup_bounds": "interval arithmetic",
    "variates": "the draws",
    "stopping": "the search for run.stop",
    "schemes": "more of the ODE solver",
    "event_location": "the location of events",
    "rational": "the spectral flow's long steps",
    "elimination": "the solver for long-run laws",
    "generator": "the master equation",
    "resampling": "the resampling of particles",
    "program": "the fields' moving points",
    "additive": "the fields' implicit steps",
}


def _kept(compiled: Any, function: Callable[..., Any]) -> Any:
    compiled._cache = KernelCache(function)
    owner, name = (compiled, "_compile_uncached") if isinstance(compiled, CFunc) else (compiled._compiler, "compile")
    compile_afresh = getattr(owner, name)

    def announced(*signature: Any) -> Any:
        with compiling(_subject(function, (signature[0] if signature else compiled._sig.args)[0])):
            return compile_afresh(*signature)

    setattr(owner, name, announced)
    return compiled


def _subject(function: Callable[..., Any], first: Any) -> str:
    """What a user is told is being compiled, given a kernel and the type of its first argument."""
    words = re.sub("(?<=.)(?=[A-Z])", " ", getattr(first, "instance_class", object).__name__).lower()
    if function.__name__ == "run_system":
        return f"the {words} event loop, for particles"
    if function.__name__ == "_operate_fields":
        return "the solver for fields"
    if function.__name__ in ("run_paths", "_operate"):
        return f"the {words}{' event loop' * (function.__name__ == 'run_paths')}"
    return _SUBJECTS.get(function.__module__.rpartition(".")[2], "more of the event loop")


def entry(function: Function) -> Function:
    """A kernel that Python calls. It is compiled once, kept on disk, and releases the GIL."""
    return cast(Function, _kept(numba.njit(pipeline_class=WHOLE, _nrt=True, **_OPTIONS)(function), function))


def scalar_entry(function: Function) -> Function:
    """An `entry` whose loops are all short."""
    return cast(Function, _kept(numba.njit(pipeline_class=SCALAR, _nrt=True, **_OPTIONS)(function), function))


def pointer_to(function: Callable[..., Any], signature: Any) -> Any:
    """A kernel that other kernels call by its `address`. It is kept on disk too."""
    options = {"error_model": "numpy", "_nrt": False}
    callback = _kept(CFunc(function, (signature.args, signature.return_type), {}, options, WHOLE), function)
    callback.compile()
    return callback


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


def on_demand(function: Function, pipeline: type = SCALAR) -> Function:
    """A `kernel` with short loops that many runs never call. It is compiled by itself, when it is first called."""
    if pipeline is Compiler:
        return kernel(function)
    compiled = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=pipeline, **_INNER)(function)
    return cast(Function, called_on_demand(function, _kept(compiled, function)))


def unrolled_on_demand(function: Function) -> Function:
    """The same, with its loops unrolled."""
    return on_demand(function, WHOLE)


def inline(function: Function) -> Function:
    """A small `kernel`, merged into its callers."""
    return _inner(function, forceinline=True, **_INNER)


_IMPLEMENTATIONS: dict[Callable[..., Any], dict[type, Callable[..., Any]]] = {}


def implements(operation: Callable[..., Any], owner: type) -> Callable[[Function], Function]:
    """Make a function the compiled meaning of `operation`, where its first argument is the named tuple `owner`.

    A subclass of `owner` inherits it, unless it has its own. It is merged into its callers, unless the class sets
    `INLINED = False`.
    """

    def choose(*arguments: Any) -> Any:
        known, classes = _IMPLEMENTATIONS[operation], getattr(arguments[0], "instance_class", object).__mro__
        return next((known[kind] for kind in classes if kind in known), None)

    def register(function: Function) -> Function:
        if operation not in _IMPLEMENTATIONS:
            inlined = getattr(owner, "INLINED", True)  # numba passes this on to every kernel that it calls.
            options = {**_INNER, "no_cfunc_wrapper": True, "forceinline": inlined, "pipeline_class": DEFERRED}
            overload(operation, strict=False, jit_options=options)(choose)
        _IMPLEMENTATIONS.setdefault(operation, {})[owner] = function
        return function

    return register
