"""The MPI ranks of a run, or the lone process that stands for them."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

from pdmp_fem.errors import RunError, StudyError
from pdmp_fem.machine import launched

Value = TypeVar("Value")


def _world() -> Any:
    size = (launched() or (0, 1))[1]
    if size == 1 and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise StudyError(
            f"{size} ranks were started, but mpi4py cannot be loaded ({' '.join(str(error).split())[:200]}). "
            "Install mpi4py for this MPI, or run without mpiexec."
        ) from error
    if MPI.COMM_WORLD.size == 1 < size:
        library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())
        raise StudyError(
            f"{size} ranks were started, but each is alone: mpi4py uses another MPI ({library}) than the launcher. "
            "Use that MPI's own mpiexec, or build mpi4py for the launcher's MPI."
        )
    return MPI.COMM_WORLD


class Team:
    def __init__(self, comm: Any = None) -> None:
        comm = _world() if comm is None else comm
        self.given = comm
        self.comm: Any = None
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
                raise StudyError("This MPI was started without threads. Leave mpi4py.rc.thread_level at 'multiple'.")
            # Our own, so that no message of the user's is taken for ours; and pkl5 has no limit on a message's size.
            self.comm, self._failing = pkl5.Intracomm(comm.Dup()), comm.Dup()
            self.solvers = comm.Dup()

    def close(self) -> None:
        if self.comm is not None:
            for comm in (self.comm, self._failing, self.solvers):
                comm.Free()

    def lead(self, work: Callable[[], Value]) -> Value:
        """Rank 0 works while the others sleep. Then all return its value, or raise its error."""
        if self.comm is None:
            return work()
        value, failure = None, None
        if self.rank == 0:
            try:
                value = work()
            except (Exception, KeyboardInterrupt) as error:
                failure = error
        request = self.comm.Ibarrier()
        while not request.Test():
            with contextlib.suppress(KeyboardInterrupt):  # Rank 0 has the signal too, and will say so.
                time.sleep(0.002)
        value, told = self.comm.bcast((value, portable(failure)))
        if told:
            raise failure or told
        return cast(Value, value)

    def together(self, work: Callable[[Any], Value]) -> Value:
        """All the ranks work as one. If only some fail, the rest are stuck in a collective call, and are aborted."""
        try:
            return work(self.solvers)
        except (Exception, KeyboardInterrupt) as error:
            request, deadline = self._failing.Ibarrier(), time.monotonic() + 3 + 0.2 * math.log2(1 + self.rank)
            while not request.Test():
                if time.monotonic() > deadline:
                    interrupted = isinstance(error, KeyboardInterrupt)
                    print("Interrupted." if interrupted else f"error: {portable(error)}", file=sys.stderr, flush=True)
                    self.comm.Abort(130 if interrupted else 2 if isinstance(error, StudyError) else 1)
                time.sleep(0.01)
            raise


def portable(error: BaseException | None) -> BaseException | None:
    """An error that any rank can unpickle."""
    if error is None or type(error) in (StudyError, RunError, KeyboardInterrupt):
        return error
    return RunError("Out of memory." if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}")
