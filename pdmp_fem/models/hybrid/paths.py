"""Paths, exact or diffusive; and the mean field, which is a path with no random jumps."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.jumps.hybrid.system import TALLIES
from pdmp_fem.jumps.outcomes import FAILED, TOO_MANY_JUMPS, Ends, Request, new_ends
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.hybrid.failures import failure
from pdmp_fem.models.hybrid.process import Process
from pdmp_fem.models.hybrid.reading import Channel, Point
from pdmp_fem.models.plain import paths_piece, solution_piece
from pdmp_fem.results.piece import Note, Piece
from pdmp_fem.results.sums import Sums


def not_viable(share: float) -> str:
    return (
        f"The chain spends {100 * share:.2g}% of its time in states where a continuous variable is not viable: its "
        "flow rests at an invariant 0. The exact process is slow to come back, however small epsilon is, so this "
        "is not its limit. Compare with method = 'exact'."
    )


class Paths:
    def __init__(self, point: Point, number: int) -> None:
        self.point, self.number, self.process = point, number, Process(point)

    def run(self, request: Request, count: int) -> tuple[Floats, Ends]:
        point, work = self.point, self.process.work
        if point.settings.method in ("diffusion", "switching"):
            from pdmp_fem.jumps.hybrid.diffusion import sample_diffusion as sample
        else:
            from pdmp_fem.jumps.hybrid.exact import sample_exact as sample
        series, ends = np.empty((count, len(point.settings.times), len(point.series))), new_ends(count, len(TALLIES))
        work = work._replace(request=request, recorder=work.recorder._replace(series=series))
        done = sample(self.process.system, work, ends)
        if done < count and ends.status[done] == FAILED:
            raise failure(self.process)
        return series[:done], ends

    def only_path(self) -> tuple[Floats, int, float, int]:
        """Of a process with no random jumps: its series, its status, its end time and its forced jumps."""
        series, ends = self.run(Request(0, 0, 0, np.zeros(1, np.int64)), 1)
        if ends.status[0] == TOO_MANY_JUMPS:
            raise RunError(
                f"run.stop was not met by t = {ends.end_time[0]:.6g}, where the search ended. Give run.until."
            )
        return series[0], ends.status[0], ends.end_time[0], ends.jumps[0]

    def sample(self, request: Request, count: int) -> Piece:
        what = "Random and forced jumps, but not those taken as a diffusion"
        return paths_piece(self.number, request.first, self.point.series, *self.run(request, count), what)

    def conclude(self, sums: Sums) -> Piece:
        counted, settings, texts = dict(zip(TALLIES, sums["tallies"], strict=True)), self.point.settings, {}

        def paths(name: str) -> str:
            return f"In {counted[name]:.0f} of {settings.paths} paths"

        if counted["barren"]:
            texts["viable"] = not_viable(counted["barren"] / sums["duration"])
        if counted["coarse"]:
            texts["step"] = (
                f"{paths('coarse')}, run.step was over a tenth of the fastest time scale, so the error may be several "
                "percent or more. Shorten it, or leave it out."
            )
        if counted["held at 0"]:
            fix = "Raise run.threshold, or shorten run.step" if settings.method == "switching" else "Use 'switching'"
            texts["zero"] = f"{paths('held at 0')}, the diffusion took a count to 0, where it is a poor guide. {fix}."
        if counted["large"] and settings.method == "switching":
            texts["large"] = (
                f"{paths('large')}, a jump that was taken as a diffusion moves a variable by over a tenth of itself, "
                "which no diffusion follows well. Raise run.threshold, or use 'exact'."
            )
        if counted["out of steps"]:
            texts["steps"] = (
                f"{paths('out of steps')}, run.stop was not met within {self.process.system.max_steps:,} steps. They "
                "count as having passed run.max_jumps, which sets that limit."
            )
        return Piece("concluded", [self.number], notes=[Note(self.number, *pair) for pair in texts.items()])


def mean_field(point: Point, number: int) -> Piece:
    return solution_piece(number, point.series, *Paths(point, number).only_path())


def ode(
    settings: Settings,
    initial: dict[str, float],
    derivatives: dict[str, Expression],
    defined: dict[str, Expression],
    stop: Expression | None,
    forced: tuple[Channel, ...] = (),
) -> Point:
    """Another model's differential equation, as a process with no random jumps."""
    return Point(settings._replace(method="mean-field"), (), initial, derivatives, defined, forced, stop, 1.0, 0.0, 0)
