"""What a model gives the batch to do."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.results.piece import Piece, Variable

if TYPE_CHECKING:
    from pdmp_fem.jumps.splitting.systems import Host

# A worker's flag, which compiled loops watch. They pause once its one entry is not 0.
Halt = Integers


class Extent(NamedTuple):
    """What a run will need, as far as is known before it starts."""

    description: str
    result_bytes: float
    exact: bool  # Else the size is a lower bound.
    rough_seconds: float  # For one solve, from their size alone.

    @property
    def trial_is_cheap(self) -> bool:
        return self.rough_seconds < 10


class Events(NamedTuple):
    """Some events: each one's path, and its number there.

    With them come the result's variables, each with its description, and the jumps of the paths that have `ended`
    since the last events were given.
    """

    paths: Integers
    numbers: Integers
    columns: dict[str, tuple[Any, str]]
    ended: Integers


class Lender(NamedTuple):
    """One thread's process, for splitting. `about` describes its series.

    `densities` gives its functions on a mesh, from rows (…, time, entry) as its simulator saves them, which the first
    `kept` paths keep. `warnings` gives texts by topic, from the number of paths in which each tally was amiss.
    """

    host: "Host"
    about: Mapping[str, str]
    kept: int
    densities: Callable[[Floats], dict[str, Variable]]
    warnings: Callable[[Floats], dict[str, str]]


# Runs a small system of particles, and gives the least and the greatest of each tally.
Pilot = Callable[[Lender], Floats]


class Job(Protocol):
    """The stages: `join`, `check`, `share`, `solve` for each block, then `sample` and `conclude` for each point.

    What a stage returns may depend on its arguments and the study, but not on the worker or on what ran before.
    """

    paths: int  # For each sweep point. 0 if the method is deterministic.
    spreads: bool  # Whether `share` can use all the ranks at once.

    @property
    def blocks(self) -> Sequence[Sequence[int]]:
        """Sweep points that are solved together: one each, if there are paths. `adopt` may regroup them."""

    def join(self, comm: Any) -> None:
        """Whatever all the ranks must do together before any works alone. `comm` is None without MPI."""

    def check(self) -> Extent:
        """Refuse what can be refused before any long work."""

    def inputs(self) -> Piece:
        """What the study's text does not hold: arrays by key, and in `facts` a digest by key."""

    def share(self, comm: Any) -> Piece:
        """What all the points have in common."""

    def adopt(self, shared: Piece) -> bool:
        """Take in what `share` gave, on each rank. Returns whether a block is so large that it needs all the ranks."""

    def solve(self, points: Sequence[int], comm: Any) -> Piece:
        """The points' results; or, if there are paths, their set-up."""

    def sample(self, setup: Piece, seed: int, paths: range, halt: Halt, state: Piece | None = None) -> Piece:
        """These paths, with their sums as a `PairwiseSum`'s arrays; or those that end before `halt` is raised.

        If none does, the piece is the first one's "state". Given that `state`, it goes on from there.
        """

    def events(self, setup: Piece, seed: int, paths: int) -> Iterator[Events]:
        """Run the first paths, and give their events in parts of bounded size: at least one, which may be empty."""

    def lend(self, setup: Piece, pilot: Pilot | None) -> Lender:
        """The point's process, for splitting. Given a `pilot`, it may first add to the set-up what particles need."""

    def slowness(self, setup: Piece | None, sampling: bool) -> str:
        """The settings that make the paths slow, if any do; or, if not `sampling`, those that make solving slow."""

    def conclude(self, setup: Piece, sums: dict[str, Floats]) -> Piece:
        """What follows from the sums over all of a point's paths."""


class Wrapper:
    """A job that is another, but for the stages that it redefines."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def __getattr__(self, name: str) -> Any:
        return getattr(self.job, name)
