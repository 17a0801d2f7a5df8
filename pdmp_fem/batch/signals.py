"""Ctrl-C, and the SIGTERM that a scheduler sends before it kills."""

import contextlib
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any

_NUMBERS = (signal.SIGINT, signal.SIGTERM)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


@contextlib.contextmanager
def on_signals(handler: Callable[[int, Any], None]) -> Iterator[None]:
    numbers = _NUMBERS if _in_main_thread() else ()
    previous = [signal.signal(number, handler) for number in numbers]
    try:
        yield
    finally:
        for number, old in zip(numbers, previous, strict=True):
            signal.signal(number, signal.SIG_DFL if old is None else old)


@contextlib.contextmanager
def deadline_after_signal(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """Do `action` if the block is still running this long after a signal.

    A thread sees to it, as Python runs no handler while the main thread is inside a library.
    """
    if not _in_main_thread():
        yield
        return
    (reader, writer), left = socket.socketpair(), threading.Event()
    writer.setblocking(False)

    def watch() -> None:
        while numbers := reader.recv(64):
            if set(numbers) & set(_NUMBERS) and not left.wait(seconds):
                action()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        left.set()
        signal.set_wakeup_fd(previous)
        writer.close()
        watcher.join()
        reader.close()
