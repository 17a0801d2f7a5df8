"""The MPI ranks of a run, or the lone process that stands for them."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from pdmp_fem.batch.signals import deadline_after_signal, interrupt, on_signals
from pdmp_fem.errors import AloneError, RunError, StudyError
from pdmp_fem.machine import launched, note_ranks_on_node

Value = TypeVar("Value")
# In seconds: for the ranks to end by themselves after a signal; and for the others to fail when one has.
_DEADLINE, _PATIENCE = 6.0, 3.0
_FORWARDING = 1.0  # Seconds for the launcher to pass on a rank's last message.


def _world() -> Any:
    rank, size = launched() or (0, 1)
    if size == 1 and "mpi4py.MPI" not in sys.modules:
        return None
    # With no word of their number, only a rank after the first is sure that there are several.
    several, started = bool(rank) or (size or 1) > 1, f"{size or 'Several'} ranks were started"
    refusal = StudyError if size else AloneError
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        if not several:
            return None
        raise refusal(
            f"{started}, but mpi4py cannot be loaded ({' '.join(str(error).split())[:200]}). "
            "Install mpi4py for this MPI, or run without mpiexec."
        ) from error
    if MPI.COMM_WORLD.size == 1 and several:
        library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())
        raise refusal(
            f"{started}, but each is alone: mpi4py uses another MPI ({library}) than the launcher. "
            "Use that MPI's own mpiexec, or build mpi4py for the launcher's MPI."
        )
    return MPI.COMM_WORLD


@contextlib.contextmanager
def joined(comm: Any = None) -> Iterator["Team"]:
    """The team of these ranks; by default, of all. No rank that leaves it can leave the others waiting."""
    comm = _world() if comm is None else comm
    with contextlib.ExitStack() as stack:
        if comm is not None and comm.size > 1:
            stack.enter_context(deadline_after_signal(_DEADLINE, lambda: _abort(comm, KeyboardInterrupt())))
        signals: list[int] = []
        with on_signals(lambda number, _: signals.append(number)):  # All the ranks make their communicators, or none.
            team = Team(comm)
        try:
            with on_signals(interrupt):
                if signals:
                    raise KeyboardInterrupt
                yield team
        except BaseException as error:
            with on_signals(lambda *_: None):
                team.fail(error)
            raise
        finally:
            team.close()


def _abort(comm: Any, error: BaseException) -> None:
    interrupted = isinstance(error, KeyboardInterrupt)
    print("Interrupted." if interrupted else f"error: {portable(error)}", file=sys.stderr, flush=True)
    time.sleep(_FORWARDING)  # An abort ends the launcher too, and with it any output that it has not passed on.
    comm.Abort(130 if interrupted else 2 if isinstance(error, StudyError) else 1)


class Team:
    """The ranks of a run, with communicators of its own. `comm` is None for a single process."""

    def __init__(self, comm: Any) -> None:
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
            self.solvers, node = comm.Dup(), comm.Split_type(MPI.COMM_TYPE_SHARED)
            note_ranks_on_node(node.size)
            node.Free()

    def close(self) -> None:
        if self.comm is not None:
            for comm in (self.comm, self._failing, self.solvers):
                comm.Free()

    def fail(self, error: BaseException) -> None:
        """Wait for the other ranks to fail too. If they do not, they are stuck waiting for it, and are aborted."""
        if self.comm is None:
            return
        request, deadline = self._failing.Ibarrier(), time.monotonic() + _PATIENCE + 0.2 * math.log2(1 + self.rank)
        while not request.Test():
            if time.monotonic() > deadline:
                _abort(self.given, error)
            time.sleep(0.01)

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
        signals: list[int] = []
        # Rank 0 most likely has the signal too, and will say so.
        with on_signals(lambda number, _: signals.append(number)):
            request = self.comm.Ibarrier()
            while not request.Test():
                time.sleep(0.002)
            value, told = self.comm.bcast((value, portable(failure)))
        if told or signals:
            raise failure or told or KeyboardInterrupt
        return cast(Value, value)


def portable(error: BaseException | None) -> BaseException | None:
    """An error that any rank can unpickle."""
    if error is None or type(error) in (StudyError, RunError, KeyboardInterrupt):
        return error
    return RunError("Out of memory." if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}")
