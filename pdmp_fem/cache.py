"""Compiled code kept on disk. Whatever goes wrong with an entry, it is a miss: the code is compiled again."""

import contextlib
import hashlib
import os
from functools import cache
from pathlib import Path

from pdmp_fem.drafts import replacing

_CHECK = hashlib.sha256().digest_size


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home / "pdmp-fem")


def digest(*parts: object) -> str:
    """A short name for whatever an entry depends on."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def package_sources() -> dict[Path, str]:
    """The text of each of the package's modules."""
    return {path: path.read_text("utf-8") for path in sorted(Path(__file__).parent.rglob("*.py"))}


@cache
def source_digest() -> str:
    return digest(*package_sources().values())


def fetch(entry: Path) -> bytes | None:
    """An entry's content; or None if it is missing or damaged."""
    try:
        stored = entry.read_bytes()
    except OSError:
        return None
    content = stored[_CHECK:]
    return content if stored[:_CHECK] == hashlib.sha256(content).digest() else None


def keep(entry: Path, content: bytes) -> None:
    """Store an entry with its checksum. It appears whole or not at all, so processes need no lock."""
    with contextlib.suppress(OSError), replacing(entry) as draft:
        entry.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
