"""`run.particles`: a job each of whose paths is a system of weighted particles."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError, StudyError
from pdmp_fem.jumps.outcomes import Request
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.jumps.splitting.systems import Estimates, Splitting, require_room
from pdmp_fem.models.job import Extent, Halt, Job, Lender, Wrapper
from pdmp_fem.results.piece import POINT, Note, Piece, Variable
from pdmp_fem.results.sums import PairwiseSum, Sums

_CHANCES = {
    "stop_probability": "An unbiased estimate of the chance of having met run.stop by then",
    "survival": "An unbiased estimate of the chance of not having met run.stop by then",
}
_UNIT = 1e145  # Chances are summed in this unit, so that their squares do not underflow.
_PILOT_SEED, _PILOT_PARTICLES = 19960101, 300
_FEWEST_PATHS = 4
_SERIES = 6  # A usual number, with the weight, for the result's size.


class SplittingJob(Wrapper):
    def __init__(self, job: Job, settings: Sequence[Settings]) -> None:
        super().__init__(job)
        self.settings, self._own = settings, threading.local()

    def check(self) -> Extent:
        extent, settings = self.job.check(), self.settings[0]
        require_room(400, most := max(each.particles for each in self.settings))
        more = 8.0 * len(self.settings) * self.paths * (2 * len(settings.times) + most * _SERIES)
        return extent._replace(
            description=f"{extent.description}; {most:,} particles", result_bytes=extent.result_bytes + more
        )

    def solve(self, points: Sequence[int], comm: Any) -> Piece:
        setup, settings = self.job.solve(points, comm), self.settings[points[0]]

        def pilot(lender: Lender, until: float = settings.until) -> Splitting:
            few = min(settings.particles, _PILOT_PARTICLES)
            splitting = Splitting(
                lender.host, settings._replace(particles=few, until=until, times=(until,), burn_in=None)
            )
            splitting.run(Request(_PILOT_SEED))
            return splitting

        try:
            finite = np.isfinite(pilot(self.job.lend(setup, None), 0.0).scores).all()
        except RunError as error:
            finite = np.bool_("run.score" not in str(error))
        if not finite:
            raise StudyError("run.score: is not finite at the start. Make it finite wherever run.stop is not met.")
        Splitting(
            self.job.lend(setup, lambda lender: pilot(lender).particles.extremes).host, settings
        )  # Is there room?
        return setup

    def _splitting(self, setup: Piece) -> tuple[Lender, Splitting]:
        if getattr(self._own, "number", None) != setup.points[0]:
            lender = self.job.lend(setup, None)
            self._own.pair, self._own.number = (
                (lender, Splitting(lender.host, self.settings[setup.points[0]])),
                setup.points[0],
            )
        return self._own.pair

    def sample(self, setup: Piece, seed: int, paths: range, halt: Halt, state: Piece | None = None) -> Piece:
        (lender, splitting), found = self._splitting(setup), list[Estimates]()
        for number in paths:
            estimates = splitting.run(Request(seed, number, halt), state.arrays if state and not found else None)
            if estimates is None:
                break
            found.append(estimates)
        if found:
            return _piece(
                setup.points[0], paths[: len(found)], Estimates._make(map(np.array, zip(*found, strict=True))), lender
            )
        facts = {"progress": splitting.progress, "jumps": max(int(splitting.particles.now["jumps"]), 0)}
        return Piece("state", setup.points, {}, {"path": paths.start}, splitting.snapshot(), facts=facts)

    def conclude(self, setup: Piece, sums: Sums) -> Piece:
        number, lender = setup.points[0], self._splitting(setup)[0]
        piece = Piece("concluded", [number], facts={"particles": self.settings[number].particles})
        for name, variable in lender.densities(
            sums["rows"] / np.where(sums["alive"], sums["alive"], np.nan)[:, None]
        ).items():
            if variable.dims[-1] == "node":
                about = f"{variable.about}, averaged over all the particles that have not stopped"
                piece.variables[f"{name}_mean"] = Variable((POINT, *variable.dims), variable.values[None], about)
        piece.notes += [
            Note(number, *pair) for pair in (lender.warnings(sums["flagged"]) | self._warnings(number, sums)).items()
        ]
        return piece

    def _warnings(self, number: int, sums: Sums) -> dict[str, str]:
        times, texts = np.array(self.settings[number].times), {}
        fix = "Give a run.score that rises as run.stop nears, or more particles."
        if self.paths < _FEWEST_PATHS:
            texts["paths"] = (
                f"With under {_FEWEST_PATHS} paths, nothing shows how far these estimates, or run.score, can be "
                "trusted. Raise run.paths."
            )
        for name in _CHANCES:
            total, squares = sums[name]
            with np.errstate(invalid="ignore"):
                few = total**2 / squares < min(8, 0.35 * self.paths)  # Kish's effective number of paths.
            none = (total == 0) & (times > 0)
            if (none | few).any():
                when = times[none | few]
                span = (
                    f"at t = {when[0]:g}"
                    if len(when) == 1
                    else f"at {len(when)} times from t = {when[0]:g} to {when[-1]:g}"
                )
                zero = f"is 0, as {'no particle had' if name != 'survival' else 'every particle had'} stopped"
                cause = " or ".join([zero] * int(none.any()) + ["rests on a few of the paths"] * int(few.any()))
                early = name != "survival" and when[-1] < times[-1]
                texts[name] = (
                    f"{name} cannot be trusted {span}: it {cause}. {fix}" + " The later times are sound." * int(early)
                )
        return texts


def _piece(number: int, paths: range, found: Estimates, lender: Lender) -> Piece:
    def of_paths(values: Any, about: str, *dims: str, role: Any = "data") -> Variable:
        return Variable((POINT, "path", *dims), np.ascontiguousarray(values[None]), about, role)

    chances = dict(zip(_CHANCES, (found.stopped, found.survival), strict=True))
    variables = {name: of_paths(chances[name], about, "time") for name, about in _CHANCES.items()}
    variables["decay_rate"] = of_paths(found.decay_rate, "The rate at which survival falls, at the later times")
    variables["jumps"] = of_paths(found.jumps, "Those of all the particles")
    variables["particle_weight"] = of_paths(
        found.weights, "The weight of each particle that is left at the end", "particle"
    )
    for k, (name, about) in enumerate(lender.about.items()):
        about = f"{about}: its mean over the particles that have not stopped"
        variables[name] = of_paths(found.series[..., k], about, "time", role="series")
        variables[f"particle_{name}"] = of_paths(
            found.particles[..., k], f"{name}, of each particle that is left", "particle"
        )
    for name, variable in (
        lender.densities(found.rows[: max(0, lender.kept - paths.start)]).items() if lender.kept > paths.start else ()
    ):
        about = f"{variable.about}, averaged over the particles of each of the first paths"
        variables[name] = Variable((POINT, "kept_path", *variable.dims), variable.values[None], about)
    sums, alive = PairwiseSum(), np.isfinite(found.rows[..., 0]) | np.isfinite(found.rows[..., -1])
    totals: dict[str, Floats] = {
        name: np.stack([values * _UNIT, (values * _UNIT) ** 2], axis=1) for name, values in chances.items()
    }
    sums.add_paths(
        paths, totals | {"rows": np.nan_to_num(found.rows), "alive": alive.astype(float), "flagged": found.flagged}
    )
    origin = dict.fromkeys(
        ("path", "kept_path")[: 1 + any("kept_path" in v.dims for v in variables.values())], paths.start
    )
    return Piece("paths", [number], variables, origin, sums.arrays(), paths=paths)
