"""`exact`: setting up the event loop of individual foragers, and reporting its paths."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.flows.recorder import new_recorder
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.intervals import translate_all
from pdmp_fem.formulas.lookup import extrapolation
from pdmp_fem.formulas.native import compile_functions
from pdmp_fem.jumps.foraging import population as codes
from pdmp_fem.jumps.foraging.durations import specials
from pdmp_fem.jumps.foraging.loop import EVENTS, Foraging
from pdmp_fem.jumps.foraging.population import Model, new_population
from pdmp_fem.jumps.outcomes import FAILED, Request
from pdmp_fem.jumps.sampler import Limits
from pdmp_fem.jumps.simulator import Snapshot
from pdmp_fem.jumps.stopping import stop_condition
from pdmp_fem.machine import usable_memory
from pdmp_fem.models.foraging.reading import HAZARD, LAWS, LEAST_SHAPE, SERIES, Phase, Point
from pdmp_fem.models.plain import PlainEnsemble, whole_counts
from pdmp_fem.results.piece import Piece, of_point
from pdmp_fem.results.sums import Sums


def _ending(phase: Phase) -> Expression:
    return phase.hazard if phase.law == HAZARD else phase.mean


def _prey_dependence(phase: Phase) -> int:
    if "prey" in names(phase.shape):
        return codes.EVERY_COUNT
    return codes.BANDED if phase.law != "fixed" and "prey" in names(_ending(phase)) else codes.INDEPENDENT


class ForagingEnsemble(PlainEnsemble):
    """The paths of one point of a foraging model."""

    JUMPS = "Births, deaths, captures and ends of handling"
    RECORDS, kinds = ("ages",), EVENTS

    def __init__(self, point: Point, number: int, ages: Floats) -> None:
        self.point, phases = point, point.phases
        counts, self.rounding = whole_counts(np.array([point.prey, point.predators]) * point.scales, 1)
        functions = [*([_ending(phase), phase.shape] for phase in phases), *([p.birth, p.death] for p in phases)]
        self._native = native = compile_functions(functions, {"age": 0, "prey": 1})
        bounded = [part for phase in phases for part in (_ending(phase), ("+", phase.birth, phase.death))]
        self.model = Model(
            np.array([(*LAWS, HAZARD).index(phase.law) for phase in phases]),
            np.array([_prey_dependence(phase) for phase in phases]),
            np.array([not phase.ages_matter for phase in phases]),
            native.constants,
            np.array(native.addresses[: len(phases)]),
            np.array(native.addresses[len(phases) :]),
            translate_all(bounded, ["age", "prey"]),
            specials(),
            *point.scales,
            point.birth,
            point.death,
            int(counts[0]),
            int(counts[1]),
            Limits.of(point.settings),
            np.concatenate([ages[:1], (ages[:-1] + ages[1:]) / 2, ages[-1:]]),
        )
        ages = np.zeros((len(point.settings.times), 2, len(ages)))
        work, self._capacity = codes.Work(*map(np.zeros, (2, 2, 2, 3)), ages), 4 * self.model.predators + 256  # type: ignore[call-arg]
        stop, recorder = stop_condition(point.stop, SERIES), new_recorder(point.settings.times)
        sampler = Foraging(self.model, new_population(ages, self._capacity), work, stop, recorder)
        super().__init__(sampler, number, SERIES)

    def take_sums(self) -> Sums:
        ages = self.sampler.work.ages.copy()
        self.sampler.work.ages.fill(0)
        return {"ages": ages}

    def shrink(self) -> None:
        self._capacity = self.model.predators + 8
        self.sampler = self.sampler._replace(state=new_population(self.sampler.work.ages, self._capacity))

    def load(self, snapshot: Snapshot) -> int:
        self._capacity = max(self._capacity, len(snapshot["listed"]))
        self.sampler = self.sampler._replace(state=new_population(self.sampler.work.ages, self._capacity))
        return super().load(snapshot)

    def recover(self, request: Request) -> int:
        if self.status == FAILED:
            raise self._failure()
        if 5 * self._capacity * codes.PREDATOR_BYTES > usable_memory() / 4:
            raise RunError(
                f"There are {self._capacity:,} predators at t = {self.sampler.state.now['time']:.6g}, and no memory "
                "for more. Lower predators.scale, or give a run.stop such as 'predators > 100'."
            )
        self._capacity *= 2
        return self.load(self.snapshot())

    def _failure(self) -> RunError:
        now = self.sampler.state.now
        phase, key = self.point.phases[now["state"]], codes.KEYS[now["fault"]]
        needed = {"shape": f"finite, and above {LEAST_SHAPE.get(phase.law)}", "birth": "finite, and 0 or more"}
        prey, wanted = now["prey"] / self.point.scales[0], needed.get(key, "0 or more")
        where = f"t = {now['time']:.6g}, with prey = {prey:.6g} and age = {now['age']:.6g}"
        formula = getattr(phase, key, 0.0)
        if beyond := extrapolation(formula, {"age": now["age"], "prey": prey}):
            return RunError(f"{phase.name}.{key}, at {where}: {beyond}")
        return RunError(f"{phase.name}.{key} is {now['value']:.6g} at {where}. It must be {wanted}.")

    def conclude(self, sums: Sums) -> Piece:
        density = sums["ages"] / (np.diff(self.model.edges) * self.point.scales[1] * self.point.settings.paths)
        density[np.isnan(density).any(axis=(1, 2))] = np.nan
        about = "The predators' density by age, averaged over the paths and over a bin around each age"
        return Piece("concluded", [self.number], {"age_density": of_point(density, about, "time", "state", "age")})
