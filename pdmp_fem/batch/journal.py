"""Where finished pieces are kept until the result is written: in memory, or in a folder beside the result.

The folder holds files that are only ever appended to, one for each process that has worked on the run. Each record
has a checksum, so a kill at any moment loses at most the record being written. A path in mid-course has a file of its
own, which is replaced whole.
"""

import contextlib
import errno
import itertools
import os
import shutil
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from pdmp_fem.cache import digest, source_digest
from pdmp_fem.drafts import draft_name, replacing
from pdmp_fem.errors import RunError, StudyError, option
from pdmp_fem.results.piece import Piece, Saved, held, read_record

_SYNC_SECONDS = 5.0


def folder_of(result: Path) -> Path:
    return result.with_name(result.name + ".partial")


def mark_of(study: Piece) -> str:
    """The prefix of a run's files in the checkpoint: a digest of its study and its seed."""
    return digest(study.facts["identity"], study.facts["seed"]) + "-"


def disk_failure(error: Exception, place: Path) -> RunError:
    number = getattr(error, "errno", None)
    cause = os.strerror(number) if number else "the write failed"
    fix = "Free some space" if number in (None, errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Mend that"
    return RunError(
        f"Cannot write to {place}: {cause}. {fix}, then go on with {option('resume')}: finished work is kept."
    )


class Memory:
    """The store of a run with no output file. It has the methods of a `Journal`, but keeps no path in mid-course."""

    def __init__(self) -> None:
        self._pieces: list[Saved] = []

    def add(self, piece: Piece) -> Saved:
        self._pieces += [held(piece)] * (piece.kind != "state")
        return held(piece)

    def begun(self) -> dict[tuple[int, int], float]:
        return {}

    def state(self, point: int, path: int) -> Piece | None:
        return None

    def drop_state(self, point: int, path: int) -> None:
        pass

    def scan(self) -> list[Saved]:
        return list(self._pieces)

    def close(self) -> None:
        pass


class Journal:
    """A checkpoint's folder, to which pieces are appended."""

    def __init__(self, folder: Path, suffix: str = ".log", mark: str = "") -> None:
        """Only files with the suffix .log are scanned: what is added under another is scratch.

        Files bear the `mark` of their study and seed, and a scan with a mark passes over those with another. So where
        there are no locks, two runs that meet in one folder never mix their work.
        """
        self.folder, self._suffix, self.mark = folder, suffix, mark
        self._file: BinaryIO | None = None
        self._lock = threading.RLock()
        self._synced = time.monotonic()

    def add(self, piece: Piece) -> Saved:
        if piece.kind == "state":
            file = self._state_file(piece.points[0], piece.origin["path"])
            self.put(file.name, [replace(piece, facts=piece.facts | {"code": source_digest()})])
            return held(piece)
        record = piece.record()
        with self._lock:
            try:
                if self._file is None:
                    self._file = (self.folder / f"{self.mark}{uuid.uuid4().hex}{self._suffix}").open("xb")
                start = self._file.tell()
                self._file.writelines(record)
                self._file.flush()
                # Paths are worthless without the set-up that made them, so that must reach the disk first.
                setup = piece.kind != "paths" and piece.arrays
                if setup or time.monotonic() > self._synced + _SYNC_SECONDS:
                    os.fsync(self._file.fileno())
                    self._synced = time.monotonic()
            except OSError as error:
                self.close()  # Nothing after a torn record could be read.
                raise disk_failure(error, self.folder) from error
            return Saved(piece.outline(), partial(_load, Path(self._file.name), start))

    def _state_file(self, point: int, path: int) -> Path:
        return self.folder / f"{self.mark}{point}.{path}.state"

    def begun(self) -> dict[tuple[int, int], float]:
        """The progress of each path that is stored in mid-course, by its point and its number."""
        states = filter(None, (_read_state(file, True) for file in self.folder.glob(f"{self.mark}*.state")))
        return {(state.points[0], state.origin["path"]): state.facts["progress"] for state in states}

    def state(self, point: int, path: int) -> Piece | None:
        return _read_state(self._state_file(point, path), False)

    def drop_state(self, point: int, path: int) -> None:
        with contextlib.suppress(OSError):
            self._state_file(point, path).unlink()

    def close(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            file, self._file = self._file, None
            if file is not None:
                file.close()

    def put(self, name: str, pieces: Iterable[Piece]) -> None:
        """Write a whole file of records, atomically."""
        try:
            with replacing(self.folder / name, durable=True) as draft, draft.open("wb") as file:
                for piece in pieces:
                    file.writelines(piece.record())
        except OSError as error:
            raise disk_failure(error, self.folder) from error

    def study(self) -> Piece | None:
        try:
            with (self.folder / "study.log").open("rb") as file:
                return read_record(file)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def scan(self) -> list[Saved]:
        saved = []
        for path in sorted(self.folder.glob("*.log")):
            if "-" in path.name and not path.name.startswith(self.mark):
                continue
            with path.open("rb") as file:
                start = 0
                while piece := read_record(file, outline=True):
                    saved.append(Saved(piece, partial(_load, path, start)))
                    start = file.tell()
        return saved

    def repair(self) -> None:
        """Cut each file at its first unsound record, and drop what a killed run was drafting."""
        self.drop_drafts()
        for path in self.folder.glob("*.log"):
            with path.open("r+b") as file:
                end = 0
                while read_record(file):
                    end = file.tell()
                file.truncate(end)

    def clear(self) -> None:
        # The study goes first: without it, whatever else is left counts for nothing.
        (self.folder / "study.log").unlink(missing_ok=True)
        self.drop_drafts()
        for path in (*self.folder.glob("*.log"), *self.folder.glob("*.state")):
            path.unlink(missing_ok=True)

    def drop_drafts(self) -> None:
        for draft in self.folder.glob("*.draft"):
            draft.unlink(missing_ok=True)

    def token(self) -> str:
        """The name of a new file, by which another rank can tell that it sees this very folder."""
        name = draft_name()
        (self.folder / name).touch()
        return name

    def remove(self) -> None:
        self.close()
        self.clear()
        shutil.rmtree(self.folder, ignore_errors=True)


def _read_state(path: Path, outline: bool) -> Piece | None:
    """A path's stored state; or None if it is damaged, or comes from other code, whose kernels it may not fit."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        piece = read_record(file, outline)
        return piece if piece and piece.facts.get("code") == source_digest() else None
    return None


def _load(path: Path, start: int) -> Piece:
    with path.open("rb") as file:
        file.seek(start)
        piece = read_record(file)
    if piece is None:
        raise RunError(f"{path} is damaged. Go on with {option('resume')}, which computes the damaged part again.")
    return piece


@contextlib.contextmanager
def claimed(result: Path) -> Iterator[Journal]:
    """The result's folder, for this run alone. The system drops the lock however the process ends."""
    folder = folder_of(result)
    for attempt in itertools.count():
        try:
            folder.mkdir(exist_ok=True)
            lock = (folder / "lock").open("a")
        except OSError as error:
            if isinstance(error, FileNotFoundError) and attempt < 3:
                continue  # Another run has just finished, and removed the folder.
            raise StudyError(
                f"{option('output')}: cannot write in {result.parent}: {error.strerror}. Choose another folder."
            ) from error
        with lock:
            if not _try_lock(lock.fileno()):
                raise StudyError(
                    f"{option('output')}: another run is writing {result}. Wait for it to end, or choose another name."
                )
            if os.fstat(lock.fileno()).st_nlink:
                journal = Journal(folder)
                with contextlib.closing(journal):
                    yield journal
                return


def _try_lock(descriptor: int) -> bool:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        pass
    except OSError as error:  # A file system may have no locks at all.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
