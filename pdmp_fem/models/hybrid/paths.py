"""Paths, exact or diffusive; and the mean field or the flow alone, each a path with no random jumps."""

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.flows.recorder import EventLog
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.jumps.hybrid.events import CASCADE
from pdmp_fem.jumps.hybrid.system import TALLIES
from pdmp_fem.jumps.laws import not_viable
from pdmp_fem.jumps.outcomes import TOO_MANY_JUMPS, Paths, Request
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.hybrid.channels import Channel
from pdmp_fem.models.hybrid.failures import failure
from pdmp_fem.models.hybrid.point import SCORE, Point
from pdmp_fem.models.hybrid.process import Process
from pdmp_fem.models.plain import PlainEnsemble, solution_piece
from pdmp_fem.results.piece import Piece

VARIABLE = "a continuous variable is"


class HybridEnsemble(PlainEnsemble):
    """The paths of one point of a hybrid process."""

    JUMPS = "Random and forced jumps, but not those taken as a diffusion"
    INSTANT = 2 * CASCADE

    def __init__(self, point: Point, number: int, process: Process | None = None) -> None:
        self.point, self.process = point, process or Process(point)
        self.kinds = [jump.name for jump in self.process.jumps]
        super().__init__(self.process.sampler, number, point.series)

    def _use_log(self, log: EventLog) -> None:
        super()._use_log(log)
        self.sampler = self.sampler._replace(work=self.sampler.work._replace(events=log))

    def recover(self, request: Request) -> int:
        raise failure(self.process)

    def only_path(self) -> tuple[Floats, int, float, int]:
        """The path of a process with no random jumps: its series, its status, its end time and its forced jumps."""
        return whole_path(next(self.batches(Request(), 1)))

    def warnings(self, tallies: Floats, duration: float) -> dict[str, str]:
        counted, settings, texts = dict(zip(TALLIES, tallies, strict=True)), self.point.settings, {}

        def paths(name: str) -> str:
            return f"In {counted[name]:.0f} of {settings.paths} paths"

        if counted["extinct"]:
            texts["viable"] = not_viable(counted["extinct"] / duration, VARIABLE)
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
        return texts

    def score(self) -> Expression:
        return SCORE


def whole_path(path: Paths) -> tuple[Floats, int, float, int]:
    if path.status[0] == TOO_MANY_JUMPS:
        raise RunError(f"run.stop was not met by t = {path.end_time[0]:.6g}, where the search ended. Give run.until.")
    return path.series[0], path.status[0], path.end_time[0], path.jumps[0]


def mean_field(point: Point, number: int) -> Piece:
    return solution_piece(number, point.series, *HybridEnsemble(point, number).only_path())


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
