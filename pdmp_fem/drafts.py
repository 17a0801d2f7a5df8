"""Atomic writes: a file is written under a temporary name, and renamed once it is whole."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


def draft_name(prefix: str = "") -> str:
    """A temporary file's name, which no other process or thread uses."""
    return f"{prefix}{uuid.uuid4().hex}.draft"


@contextlib.contextmanager
def replacing(file: Path, draft: Path | None = None, durable: bool = False) -> Iterator[Path]:
    """A temporary file, by default beside `file`, which takes its place if the block succeeds and is removed if not.

    A `durable` one is flushed to the disk first. A program that has the old file open keeps it.
    """
    draft = draft or file.with_name(draft_name())
    try:
        yield draft
        if durable:
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
        draft.replace(file)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
