"""Handing out tasks as workers come free. Rank 0 coordinates from its main thread, and its own workers compute too."""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from pdmp_fem.batch.journal import Journal, Memory
from pdmp_fem.batch.ledger import Ledger
from pdmp_fem.batch.progress import Progress
from pdmp_fem.batch.signals import on_signals
from pdmp_fem.batch.team import Team, portable
from pdmp_fem.batch.workers import Report, Workers
from pdmp_fem.results.piece import Piece, Saved

_POLL = 0.004
_GONE = "gone"


def _messages(comm: Any) -> Iterator[Any]:
    """The messages that have arrived. `improbe` would wait for every part of a large one, and could deadlock."""
    if comm is None:
        return
    from mpi4py import MPI

    status = MPI.Status()
    # MPICH may need a second probe to show what has already arrived.
    while comm.Iprobe(status=status) or comm.Iprobe(status=status):
        yield comm.recv(source=status.source)


class Coordinator:
    """Rank 0's loop: it gives each idle worker the ledger's next task, and stores what comes back."""

    def __init__(
        self, team: Team, workers: Workers, ledger: Ledger, store: Journal | Memory, threads: list[int]
    ) -> None:
        self.team, self.workers, self.ledger, self.store = team, workers, ledger, store
        self.failure: BaseException | None = None
        self._idle = deque(rank for turn in range(max(threads)) for rank, count in enumerate(threads) if turn < count)
        self._setups: dict[int, Saved] = {}
        self._loaded: dict[int, Piece] = {}
        self._last_sent: dict[int, int] = {}
        self._present = team.size - 1
        self._begun = store.begun()

    def run(self, setups: list[Saved], progress: Progress) -> None:
        self._setups = {saved.outline.points[0]: saved for saved in setups}
        with on_signals(lambda *_: self._fail(KeyboardInterrupt())):
            try:
                while self.ledger.left and not self.failure:
                    self._hand_out()
                    self._collect(self.workers.reports(_POLL if self.team.comm else 0.1))
                    progress(self.ledger.total - self.ledger.left + sum(self._begun.values()), self.ledger.total)
            except Exception as error:
                self._fail(error)
            for rank in range(1, self.team.size):
                self.team.comm.send(None, rank)
            self._collect(self.workers.stop())
            while self._present:
                time.sleep(_POLL)
                self._collect(iter(()))
        if self.failure:
            raise self.failure

    def _fail(self, failure: BaseException) -> None:
        self.failure = self.failure or failure

    def _hand_out(self) -> None:
        while self._idle and (task := self.ledger.next_task()):
            rank, point, setup = self._idle.popleft(), task.points[0], None
            if task.paths:
                if point not in self._loaded:
                    self._loaded[point] = self._setups[point].load()
                if rank == 0 or self._last_sent.get(rank) != point:
                    setup, self._last_sent[rank] = self._loaded[point], point
            state = self.store.state(point, task.paths.start) if (point, task.paths.start) in self._begun else None
            if rank == 0:
                self.workers.submit(task, setup, state)
            else:
                self.team.comm.send((task, setup, state), rank)

    def _collect(self, own: Iterator[Report]) -> None:
        for report in own:
            self._take(0, report)
        for message in _messages(self.team.comm):
            if message == _GONE:
                self._present -= 1
            else:
                self._take(*message)

    def _take(self, rank: int, report: Report) -> None:
        receipt, piece, failure = report
        if piece and piece.kind == "state":
            self._begun[piece.points[0], piece.origin["path"]] = piece.facts["progress"]
            piece = piece if piece.arrays else None
        try:
            saved = self.store.add(piece) if piece else None
        except Exception as error:
            receipt, failure = None, error
        if failure:
            self._fail(failure)
        if receipt:
            point = receipt.task.points[0]
            if saved and self.ledger.paths and not receipt.task.paths:
                self._setups[point] = saved
            for ended in [key for key in self._begun if key[0] == point and key[1] in receipt.paths]:
                del self._begun[ended]
                self.store.drop_state(*ended)
            self.ledger.settle(receipt)
            self._idle.append(rank)
            if not self.ledger.wants(point):
                self._loaded.pop(point, None)


def follow(team: Team, workers: Workers, threads: int) -> None:
    """The main loop of every rank but 0: run the tasks that are sent, until told to end."""
    sending: list[Any] = []
    signals: list[int] = []
    setup, ended = None, False

    def tell(report: Report) -> None:
        # Never blocking, as the coordinator may be sending here at the same time.
        sending.append(team.comm.isend((team.rank, report._replace(failure=portable(report.failure))), 0))

    with on_signals(lambda number, _: signals.append(number)):
        while not ended:
            for report in workers.reports(0.001 if sending or workers.busy < threads else 0.05):
                tell(report)
            if signals:
                tell(Report(None, failure=KeyboardInterrupt()))
                signals.clear()
            while sending and sending[0].test()[0]:
                sending.pop(0)
            for order in _messages(team.comm):
                if ended := order is None:
                    break
                task, setup = order[0], order[1] or setup
                workers.submit(task, setup if task.paths else None, order[2])
        for report in workers.stop():
            tell(report)
        for request in sending:
            request.wait()
        if workers.journal:
            workers.journal.close()
        team.comm.send(_GONE, 0)
