"""A whole run: start, share, hand out tasks, and write the result."""

import contextlib
import json
import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from pdmp_fem.batch.dispatch import Coordinator, follow
from pdmp_fem.batch.events import event_bytes
from pdmp_fem.batch.gather import gather, without_repeats
from pdmp_fem.batch.journal import Journal, Memory, claimed, disk_failure, mark_of
from pdmp_fem.batch.ledger import Ledger
from pdmp_fem.batch.progress import Progress
from pdmp_fem.batch.resume import Identity, choose_start, fresh_start
from pdmp_fem.batch.team import Team
from pdmp_fem.batch.workers import Workers, in_context
from pdmp_fem.drafts import draft_name, replacing
from pdmp_fem.errors import RunError, StudyError, option, readable_size
from pdmp_fem.machine import launched, usable_cores, usable_memory
from pdmp_fem.models.job import Extent, Job
from pdmp_fem.results.file import to_dataset, write
from pdmp_fem.results.layout import Layout, Sweep, label
from pdmp_fem.results.piece import FORMAT_VERSION, Note, Piece, Saved, held

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Order:
    """A study, as the batch sees it. `describe` gives the result's attributes, once the seed is known."""

    job: Job
    sweep: Sweep
    identity: Identity
    describe: Callable[[int], dict[str, Any]]
    notes: Sequence[Note] = ()
    may_stop: bool = False  # Whether the study has a stopping condition.


@dataclass(frozen=True)
class Options:
    output: Path | None = None
    threads: int | None = None
    resume: bool = False
    overwrite: bool = False
    progress: Progress = lambda done, total: None


def run(order: Order, options: Options, team: Team) -> "xr.Dataset | None":
    """Run a study, and return its result on every rank; or None, if it is written to a file."""
    order.job.join(team.given)
    with contextlib.ExitStack() as stack:
        # One BLAS thread a worker: more would fight for the cores, and change the last bits.
        stack.enter_context(threadpool_limits(1))
        return _Run(order, options, team, stack).complete()


class _Run:
    """The stages of one run, on one rank. Only rank 0 has the store, the ledger and what was saved before."""

    def __init__(self, order: Order, options: Options, team: Team, stack: contextlib.ExitStack) -> None:
        self.order, self.job, self.options, self.team, self.stack = order, order.job, options, team, stack
        self.store: Journal | Memory = Memory()
        self.saved: list[Saved] = []
        self.began = time.monotonic()

    def complete(self) -> "xr.Dataset | None":
        seed = self.team.lead(self._open)
        if seed is None:
            return None
        shared = self.team.lead(lambda: next((s.load() for s in self.saved if s.outline.kind == "shared"), None))
        if shared is None:
            shared = self._share()
        together = self.job.adopt(shared)
        self.team.lead(lambda: self._require_room(self.job.check()))  # Again, now that the mesh is known.
        if self.order.identity.events:
            self.team.lead(lambda: self._require_room_for_events(seed))
        if together and self.team.size > 1:
            self._solve_together()
        else:
            self._dispatch(seed)
        return self.team.lead(self._finish)

    def _open(self) -> int | None:
        """Check the job and open its store. Returns the seed; or None if there is nothing left to do."""
        order, output = self.order, self.options.output
        extent, inputs = self.job.check(), self.job.inputs()
        identity = order.identity._replace(values=order.identity.values | inputs.facts)
        start = fresh_start(identity)
        if output is not None:
            if output.is_dir():
                raise StudyError(
                    f"{option('output')}: {output} is a folder. Give a file's name, such as {output / 'result.nc'}."
                )
            self.store = journal = self.stack.enter_context(claimed(output))
            self.stack.callback(_remove_if_empty, journal)
            start = choose_start(journal, output, identity, self.options.resume, self.options.overwrite)
            if start.finished:
                return None
        self._require_room(extent)
        start.prepare()
        facts = {"format_version": FORMAT_VERSION, "identity": json.dumps(identity.values), "seed": start.seed}
        facts |= {"paths": self.job.paths, "points": sum(map(len, self.job.blocks)), **order.describe(start.seed)}
        facts["events"] = identity.events
        self.study = replace(inputs, kind="study", facts=facts)
        if isinstance(self.store, Journal):
            self.store.put("study.log", [self.study])
            self.store.mark = mark_of(self.study)
        self.saved = without_repeats(self.store.scan(), self.job.paths)
        return start.seed

    def _require_room_for_events(self, seed: int) -> None:
        """Set up the first point, which is kept, and try its paths."""
        setup = next((saved.load() for saved in self.saved if saved.outline.kind == "solved"), None)
        if setup is None:
            began = time.monotonic()
            try:
                setup = self.job.solve(self.job.blocks[0], None)
            except Exception as error:
                raise in_context(error, label(self.order.sweep, 0), range(0)) from error
            setup.facts["seconds_solving"] = time.monotonic() - began
            self.saved.append(self.store.add(setup))
        extent, size = self.job.check(), 0.0
        with contextlib.suppress(RunError):  # The run itself will meet it, and keep the paths before.
            size = event_bytes(self.job, setup, seed, self.order.identity.events, self.order.may_stop)
        total = extent.result_bytes + size * len(self.job.blocks)
        self._require_room(extent._replace(result_bytes=total), "run.events")

    def _require_room(self, extent: Extent, keys: str = "run.paths, run.densities or the times in run.save") -> None:
        """Refuse a result that does not fit twice, as its pieces are held while it is made."""
        free, what, remedy = usable_memory(), "memory", "Give an output file"
        if isinstance(self.store, Journal):
            ours = sum(file.stat().st_size for file in self.store.folder.iterdir())
            free, what, remedy = ours + shutil.disk_usage(self.store.folder).free, "disk", "Free some space"
        if 2 * extent.result_bytes > free:
            raise StudyError(
                f"The result needs {readable_size(2 * extent.result_bytes)} of {what} while it is made, and "
                f"{readable_size(free)} is free. {remedy}, or lower {keys}."
            )

    def _share(self) -> Piece:
        began = time.monotonic()
        if self.job.spreads and self.team.size > 1:
            shared = self.job.share(self.team.solvers)
        else:
            shared = self.team.lead(lambda: self.job.share(None))
        shared.facts["seconds_meshing"] = time.monotonic() - began
        self.team.lead(partial(self._keep, shared))
        return shared

    def _keep(self, piece: Piece) -> None:
        self.store.add(piece)

    def _ledger(self, workers: int) -> Ledger:
        return Ledger(self.job.blocks, self.job.paths, (saved.outline for saved in self.saved), workers)

    def _solve_together(self) -> None:
        blocks = self.team.lead(lambda: list(self._ledger(1).unsolved))
        left, total = sum(map(len, blocks)), sum(map(len, self.job.blocks))
        for block in blocks:
            self.options.progress(total - left, total)
            began = time.monotonic()
            try:
                piece = self.job.solve(block, self.team.solvers)
            except Exception as error:
                raise in_context(error, label(self.order.sweep, block[0]), range(0)) from error
            piece.facts["seconds_solving"] = time.monotonic() - began
            self.team.lead(partial(self._keep, piece))
            left -= len(block)

    def _dispatch(self, seed: int) -> None:
        team = self.team
        count = self.options.threads or (1 if team.size > 1 or launched() else usable_cores())
        threads = team.comm.allgather(count) if team.comm else [count]
        journal = self.store if isinstance(self.store, Journal) else None
        # A rank that sees the folder saves its own work there, so the coordinator handles no data.
        shown = team.lead(lambda: journal and (journal.folder.resolve(), journal.token(), journal.mark))
        if team.rank and shown and (shown[0] / shown[1]).exists():
            journal = Journal(shown[0], mark=shown[2])
        workers = Workers(self.job, seed, count, journal, partial(label, self.order.sweep))
        if team.rank:
            follow(team, workers, count)

        def coordinate() -> None:
            setups = [saved for saved in self.saved if saved.outline.kind == "solved"]
            coordinator = Coordinator(team, workers, self._ledger(sum(threads)), self.store, threads)
            coordinator.run(setups, self.options.progress)

        team.lead(coordinate)

    def _finish(self) -> "xr.Dataset | None":
        self.store.close()
        private_facts = ("identity", "paths", "points", "events")
        facts = {name: value for name, value in self.study.facts.items() if name not in private_facts}
        output, journal = self.options.output, self.store
        pieces, private = gather(self.job, journal, self.order.sweep, facts["seed"], self.order.identity.events)
        facts["seconds_elapsed"] = time.monotonic() - self.began
        pieces.append(held(Piece("study", notes=list(self.order.notes), facts=facts)))
        layout = Layout(self.order.sweep, (saved.outline for saved in pieces))
        if output is None or not isinstance(journal, Journal):
            return to_dataset(layout, pieces)
        try:
            with replacing(output, journal.folder / draft_name("result-"), durable=True) as draft:
                write(draft, layout, pieces, [held(self.study), *private])
        except RunError:
            raise
        except (OSError, RuntimeError) as error:
            raise disk_failure(error, output) from error
        finally:
            journal.drop_drafts()
        journal.remove()
        return None


def _remove_if_empty(journal: Journal) -> None:
    """Remove a checkpoint that holds no finished work."""
    if journal.folder.exists() and not any(saved.outline.kind in ("solved", "paths") for saved in journal.scan()):
        journal.remove()
