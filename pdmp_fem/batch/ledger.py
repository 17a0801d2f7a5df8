"""What is done, what is left, and what to hand out next."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pdmp_fem.results.piece import Piece
from pdmp_fem.results.sums import subtree_size

# A task lasts about this long: thousands of times what it costs the coordinator, and little to lose.
TASK_SECONDS = 1.0
_SHORTEST = 0.2
_TASK_BYTES = 16 * 2**20


class Task(NamedTuple):
    """A block to solve; or, with `paths`, some paths of its one point."""

    points: tuple[int, ...]
    paths: range = range(0)


class Receipt(NamedTuple):
    """What came of a task: all of its paths, or the first of them."""

    task: Task
    paths: range
    seconds: float
    size: int


@dataclass
class _Point:
    gaps: deque[range]
    running: int = 0
    last: Receipt | None = None


class Ledger:
    """The scheduler's record of unsolved blocks and of each point's missing paths, from which it cuts tasks."""

    def __init__(self, blocks: Sequence[Sequence[int]], paths: int, saved: Iterable[Piece], workers: int = 1) -> None:
        self.paths, self.workers = paths, workers
        solved: set[int] = set()
        sampled: dict[int, list[range]] = {}
        for piece in saved:
            if piece.kind == "solved":
                solved.update(piece.points)
            elif piece.kind == "paths":
                sampled.setdefault(piece.points[0], []).append(piece.paths)
        self.unsolved = deque(tuple(block) for block in blocks if not solved.issuperset(block))
        self._ready: dict[int, _Point] = {}
        self.total = sum(map(len, blocks)) * max(paths, 1)
        self.left = sum(map(len, self.unsolved)) * max(paths, 1)
        for point in sorted(solved) if paths else []:
            edges = sorted(sampled.get(point, []), key=lambda span: span.start)
            gaps = map(range, [0, *(span.stop for span in edges)], [*(span.start for span in edges), paths])
            if undone := deque(gap for gap in gaps if gap):
                self._ready[point] = _Point(undone)
                self.left += sum(map(len, undone))

    def wants(self, point: int) -> bool:
        """Whether the point's set-up is still of use."""
        return point in self._ready

    def next_task(self) -> Task | None:
        """The next task, if there is one. Paths come before new points, so that few set-ups are alive at once."""
        for number, point in self._ready.items():
            if point.gaps:
                gap = point.gaps.popleft()
                size = self._size(point, gap)
                self._give_back(point, gap[size:])
                point.running += 1
                return Task((number,), gap[:size])
        return Task(self.unsolved.popleft()) if self.unsolved else None

    def _size(self, point: _Point, gap: range) -> int:
        """How many paths the next task gets: about `TASK_SECONDS` of work, and one subtree of the pairwise sum."""
        if point.last is None:
            return 1
        count = len(point.last.paths)
        rate = count / max(point.last.seconds, 1e-6)
        wanted = min(TASK_SECONDS * rate, max(_SHORTEST * rate, self.left / (2 * self.workers)), 8 * count)
        wanted = max(1, min(wanted, len(gap), _TASK_BYTES * count / max(point.last.size, 1)))
        return subtree_size(gap.start, int(wanted))

    @staticmethod
    def _give_back(point: _Point, paths: range) -> None:
        if paths:
            point.gaps.appendleft(paths)

    def settle(self, receipt: Receipt) -> None:
        """Record a task that has ended, and queue again any paths that it did not reach."""
        task = receipt.task
        if not self.paths:
            self.left -= len(task.points)
        elif not task.paths:
            self._ready[task.points[0]] = _Point(deque([range(self.paths)]))
        else:
            point = self._ready[task.points[0]]
            point.running -= 1
            self.left -= len(receipt.paths)
            self._give_back(point, task.paths[len(receipt.paths) :])
            # A small task that only reached an aligned start says little about the pace.
            if receipt.paths and (
                point.last is None
                or receipt.seconds > min(point.last.seconds / 2, _SHORTEST / 2)
                or len(receipt.paths) >= len(point.last.paths)
            ):
                point.last = receipt
            if not point.gaps and not point.running:
                del self._ready[task.points[0]]
