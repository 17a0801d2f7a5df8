"""From what the tasks saved to the pieces of the result."""

from bisect import bisect_right
from collections.abc import Collection

from pdmp_fem.batch.events import event_pieces
from pdmp_fem.batch.journal import Journal, Memory
from pdmp_fem.errors import RunError, option
from pdmp_fem.models.job import Job
from pdmp_fem.results.piece import Piece, Saved
from pdmp_fem.results.states import on_common_states
from pdmp_fem.results.sums import PairwiseSum


def gather(
    job: Job, store: Journal | Memory, taken: Collection[str], seed: int, events: int
) -> tuple[list[Saved], list[Saved]]:
    """The result's pieces, in an order that no schedule changes; and those that it takes to extend it.

    The names of the swept parameters are `taken`. The first `events` paths keep their events.
    """
    found = without_repeats(store.scan(), job.paths)
    shared = [saved for saved in found if saved.outline.kind == "shared"][:1]
    solved = {saved.outline.points[0]: saved for saved in found if saved.outline.kind == "solved"}
    done = {point for saved in solved.values() for point in saved.outline.points}
    _require(all(map(done.issuperset, job.blocks)))
    pieces = [*shared, *solved.values()]
    if not job.paths:
        return [*shared, *on_common_states(list(solved.values()), taken)], []
    private = list(pieces)
    sampled: dict[int, list[Saved]] = {point: [] for point in solved}
    for saved in found:
        if saved.outline.kind == "paths":
            sampled[saved.outline.points[0]].append(saved)
    # Each point's conclusions go to disk, if there is one: together they may be larger than memory.
    scratch = Journal(store.folder, ".draft") if isinstance(store, Journal) else store
    for point, parts in sampled.items():
        spans = [saved.outline.paths for saved in parts]
        _require([0, *(span.stop for span in spans)] == [*(span.start for span in spans), job.paths])
        sums = PairwiseSum()
        for saved in parts:
            sums.add_arrays(saved.load().arrays)
        pieces += [*parts, scratch.add(job.conclude(solved[point].load(), sums.total()))]
        if events:
            pieces += map(scratch.add, event_pieces(job, solved[point].load(), seed, parts, events))
        seconds = sum(saved.outline.facts.get("seconds_paths", 0) for saved in parts)
        # With the variables' descriptions, and none of their values.
        empty = {name: v._replace(values=v.values[:, :0]) for name, v in parts[0].outline.variables.items()}
        facts = {"seconds_paths": seconds}
        whole = Piece("paths", [point], empty, arrays=sums.arrays(), facts=facts, paths=range(job.paths))
        private.append(scratch.add(whole))
    scratch.close()
    return pieces, private


def without_repeats(found: list[Saved], paths: int) -> list[Saved]:
    """The pieces in order, with no point or path twice, as runs that met in one folder may have left them."""
    groups: dict[tuple[object, ...], list[Saved]] = {}
    for saved in sorted(found, key=lambda saved: (saved.outline.points, saved.outline.paths.start)):
        groups.setdefault((saved.outline.kind, *saved.outline.points), []).append(saved)
    kept = (_disjoint(group, paths) if kind == "paths" else group[:1] for (kind, *_), group in groups.items())
    return [saved for group in kept for saved in group]


def _disjoint(pieces: list[Saved], paths: int) -> list[Saved]:
    """The disjoint pieces that hold the most paths between them, by weighted interval scheduling."""
    pieces = [saved for saved in pieces if saved.outline.paths.stop <= paths]
    pieces.sort(key=lambda saved: saved.outline.paths.stop)
    stops, most = [saved.outline.paths.stop for saved in pieces], [0]
    before = [bisect_right(stops, saved.outline.paths.start) for saved in pieces]
    for saved, count in zip(pieces, before, strict=True):
        most.append(max(most[-1], most[count] + len(saved.outline.paths)))
    chosen, count = [], len(pieces)
    while count:
        taken = most[count] > most[count - 1]
        chosen += [pieces[count - 1]] * taken
        count = before[count - 1] if taken else count - 1
    return chosen[::-1]


def _require(complete: bool) -> None:
    if not complete:
        raise RunError(
            f"Some finished work is not in the checkpoint. Go on with {option('resume')}, which computes it again."
        )
