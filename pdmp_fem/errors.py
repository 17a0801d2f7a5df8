"""How a study can go wrong, and the wording that their messages share."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

# What a message calls each option: in Python, and on the command line.
_OPTIONS = {
    "output": ("output", "-o"),
    "resume": ("resume=True", "--resume"),
    "overwrite": ("overwrite=True", "--overwrite"),
    "set": ("overrides", "--set"),
    **{name: (name, f"--{name}") for name in ("series", "times", "select", "log")},
}
_on_command_line = False


class StudyError(ValueError):
    """Input that is refused. The message names the key, the cause and the fix."""


class AloneError(StudyError):
    """A rank cannot reach the others, which may not know of it. So it must say so itself."""


class RunError(RuntimeError):
    """A run that started and could not finish."""


class StudyWarning(UserWarning):
    """A result that may be less accurate than was asked. The result's `warnings` attribute keeps the text."""


def option(name: str) -> str:
    """How the user writes this option, where they are."""
    return _OPTIONS[name][_on_command_line]


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    global _on_command_line
    before, _on_command_line = _on_command_line, True
    try:
        yield
    finally:
        _on_command_line = before


def nearest(word: str, known: Iterable[str]) -> str | None:
    folded = {known_word.lower(): known_word for known_word in known}
    near = difflib.get_close_matches(str(word).lower()[:100], folded, n=1, cutoff=0.6)
    return folded[near[0]] if near else None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known word, and one with all of them."""
    words = list(known)
    if not words:
        return ""
    guess = f"Did you mean '{near}'? " if (near := nearest(word, words)) else ""
    return f"{guess}Choose from: {', '.join(words[:30])}{', …' if len(words) > 30 else ''}."


def readable_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
