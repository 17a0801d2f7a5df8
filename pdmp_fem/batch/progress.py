"""Progress on standard error: a bar on a terminal, and spaced lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from pdmp_fem.compiling import listening

Progress = Callable[[float, int], None]


def readable_time(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 200_000 else f"{seconds / 86400:.1f} days"


class _Pace:
    """The time left, from this run's own work since its first task ended. What came before was set-up."""

    def __init__(self) -> None:
        self._resumed_at: float | None = None
        self._first: tuple[float, float] | None = None

    def remaining(self, done: float, total: int) -> str:
        self._resumed_at = done if self._resumed_at is None else self._resumed_at
        if self._first is None and done > self._resumed_at:
            self._first = time.monotonic(), done
        if self._first is None or done == self._first[1]:
            return "time remaining not yet known"
        seconds = (time.monotonic() - self._first[0]) / (done - self._first[1]) * (total - done)
        return f"about {readable_time(seconds)} remaining"


def announce(subject: str) -> None:
    print(f"Compiling {subject}, once for this machine.", file=sys.stderr, flush=True)


@contextlib.contextmanager
def reporting(shown: bool) -> Iterator[Progress]:
    pace, began = _Pace(), time.monotonic()
    if not shown:
        yield lambda done, total: None
    elif sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
        with progress.Progress(*columns, "{task.description}", console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("setting up", total=None)

            def draw(done: float, total: int) -> None:
                remaining = pace.remaining(done, total)
                if done:
                    bar.update(task, completed=done, total=total, description=remaining)

            with listening(announce):
                yield draw
    else:
        due = 5.0

        def log(done: float, total: int) -> None:
            nonlocal due
            remaining, elapsed = pace.remaining(done, total), time.monotonic() - began
            if elapsed > due:
                due = elapsed + min(300, max(5, elapsed / 4))
                line = f"{int(done):,} of {total:,} done ({int(100 * done / total)}%) in {readable_time(elapsed)};"
                print(time.strftime("%H:%M:%S"), line, remaining, file=sys.stderr, flush=True)

        with listening(announce):
            yield log
