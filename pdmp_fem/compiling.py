"""What is being compiled, for whoever reports progress; and how long that has taken."""

import contextlib
import functools
import gc
import time
from collections.abc import Callable, Iterator

_listeners: list[Callable[[str], None]] = []
_seconds = [0.0]


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Within this, the listener is told what each compilation is of, as it starts."""
    _listeners.append(listener := functools.cache(listener))  # Several kernels may share a subject.
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextlib.contextmanager
def compiling(subject: str) -> Iterator[None]:
    """Around a compilation. One with no subject is too short to announce."""
    for listener in _listeners if subject else ():
        listener(subject)
    began, collecting = time.monotonic(), gc.isenabled()
    gc.disable()  # A compiler makes millions of objects, and the collector would go over them again and again.
    try:
        yield
    finally:
        _seconds[0] += time.monotonic() - began
        if collecting:
            gc.enable()


def clock() -> float:
    """Seconds on a clock that stands still while anything is compiled."""
    return time.monotonic() - _seconds[0]
