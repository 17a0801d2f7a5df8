"""One point's process, and the pilot paths from which its flows are built."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discrete import Discrete, Series
from pdmp_fem.coupled.discretised_flows import DiscretisedFlow, Positive, Reduced
from pdmp_fem.coupled.first_mesh import sample_points
from pdmp_fem.coupled.system import Point
from pdmp_fem.coupled.tails import AIM, positive_problem
from pdmp_fem.elements.spectra import EigenBasis
from pdmp_fem.flows.basis import Basis, BasisBuilder, TrainingDomain
from pdmp_fem.flows.envelope import Envelope, make_envelope
from pdmp_fem.flows.history import History, Outputs
from pdmp_fem.flows.interface import AMPLIFICATION, TALLIES
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.recorder import new_recorder
from pdmp_fem.flows.series import is_cheaper
from pdmp_fem.flows.training import FAINT_PRESSURE
from pdmp_fem.jumps.birth_death import BirthDeath
from pdmp_fem.jumps.outcomes import TOO_MANY_JUMPS, Paths, Request
from pdmp_fem.jumps.sampler import Limits, Sampler
from pdmp_fem.jumps.simulator import Simulator
from pdmp_fem.jumps.stopping import stop_condition
from pdmp_fem.jumps.thinning import Model, Thinning, allocate

ROUGH = 1e-3
# What the positive flow may spend on one history to make its outputs accurate, in nodes times terms of its series.
# A mean field goes over it many times, and an ensemble once for each path.
_WORK = {"flow": 1e10, "mean-field": 2e9, "exact": 3e8}
# Pilots have their own seed, so that the set-up depends on neither `seed` nor `paths`.
_PILOT_SEED = 20151130
PILOTS, PILOT_JUMPS, _LONG_PILOT_JUMPS, _PILOT_SNAPSHOTS = 32, 3000, 100_000, 64


def most_amplification(tolerance: float) -> float:
    """Past this, rounding alone would pass the tolerance."""
    return min(max(tolerance * 1e14, 1e6), 1e9)


def birth_death(point: Point) -> BirthDeath:
    birth, immigration, death = (
        np.array([getattr(p, key) for p in point.prey]) for key in ("birth", "immigration", "death")
    )
    return BirthDeath(
        birth, immigration, death, np.array([prey.competition for prey in point.prey]), float(point.floor)
    )


def envelope_of(discrete: Discrete, point: Point) -> Envelope:
    at = np.hstack([discrete.space.nodes, sample_points(discrete.space, 200_000)])
    return make_envelope(
        np.array([p.predation(at) for p in point.prey]), point.conversion, point.death(at), point.competition(at)
    )


class PilotSummary(NamedTuple):
    """Where some paths went: their states with the share of time in each, and the extremes that they reached."""

    states: Floats
    shares: Floats
    box: Floats
    amplification: float
    span: float  # How long the first pilots lasted.
    history: History  # Of two that lasted longest.
    faintness: float  # Of their pressures.


class FlowSimulator(Simulator):
    """Paths by thinning, on one flow. Each saves this many `coordinates` of its density, beside its series."""

    def __init__(self, sampler: Sampler, flow: Any, coordinates: int) -> None:
        self.flow, self.series = flow, len(sampler.stop.low) - 1
        super().__init__(sampler, self.series + coordinates)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {f"flow.{name}": part for name, part in self.flow.state().items()}

    def _run(self, request: Request, count: int, start: int) -> Paths:
        paths = super()._run(request, count, start)
        return paths._replace(
            series=paths.series[..., : self.series].copy(), coordinates=paths.series[..., self.series :]
        )


class Process:
    """One point's process, with what it takes to build flows for it and to run paths on them."""

    def __init__(self, discrete: Discrete, point: Point) -> None:
        self.discrete, self.point = discrete, point
        self.chain = birth_death(point)
        self.series = Series(point, discrete.middle)
        self.counts = np.array(point.counts, float)
        self.averaged = point.averaged
        self._piloted: tuple[Any, Any] = None, None

    def simulator(
        self, discretised: DiscretisedFlow, flow: Any = None, coordinates: bool = True, **settings: Any
    ) -> FlowSimulator:
        """Paths on this discretised flow, which may save their `coordinates`, with these changes to the settings."""
        point, series, run = self.point, self.series, self.point.settings._replace(**settings)
        stop = stop_condition(series.stop, series.counts, series.observables, self.pace(discretised))
        model = Model(self.chain, self.counts.astype(np.int64), Limits.of(run))
        flow = flow or discretised.flow(point.epsilon)
        sampler = Thinning(model, *allocate(flow, len(self.counts)), stop, new_recorder(run.times))
        return FlowSimulator(sampler, flow, discretised.width * coordinates)

    def pace(self, discretised: DiscretisedFlow) -> float:
        """A time in which the flow changes little, just after a jump."""
        return math.inf if self.averaged else 0.1 * self.point.epsilon / discretised.pace

    def builder(self, problem: Problem) -> Callable[[TrainingDomain, float], Reduced]:
        envelope = envelope_of(self.discrete, self.point)
        if self.averaged:
            return partial(_settled_carrier, problem, envelope)
        bases = BasisBuilder(problem, self.counts)

        def build(training: TrainingDomain, tolerance: float) -> Reduced:
            basis, typical = bases.build(training, tolerance), np.median(training.typical, axis=0)
            rate = sum(map(np.sum, self.chain.rates(typical, 0 * typical)))
            series = is_cheaper(basis, typical, 1 / max(rate, 1e-300) / self.point.epsilon)
            return Reduced(basis, envelope, "series" if series else "modes")

        return build

    def prepare(self, problem: Problem, tolerance: float) -> tuple[Reduced, PilotSummary]:
        """A flow for where the pilots go, with a wide margin. They find their way on a rough one first."""
        build, reach = self.builder(problem), 3 * np.sqrt(self.counts) + 3
        training = TrainingDomain(
            np.array([np.maximum(self.counts - reach, 0), self.counts + reach]), self.counts[None], 1e3
        )
        accuracy, ceiling = max(tolerance, ROUGH), most_amplification(tolerance)
        for attempt in range(6):
            discretised = build(training, accuracy)
            visit = self.pilot(discretised)
            inside = (training.box[0] <= visit.box[0]).all() and (visit.box[1] <= training.box[1]).all()
            if attempt and inside and min(10 * visit.amplification, ceiling) <= training.amplification:
                break
            if attempt and self.wants_positive(discretised.basis, visit.amplification):
                break
            margin = np.ceil((visit.box[1] - visit.box[0]) * (0.4 if inside or not attempt else 1))
            box = np.array([np.maximum(visit.box[0] - margin, 0), visit.box[1] + margin])
            typical = np.repeat(visit.states, np.rint(visit.shares * PILOTS * _PILOT_SNAPSHOTS).astype(int), axis=0)
            amplification = min(max(100 * visit.amplification, training.amplification), ceiling)
            training, accuracy = TrainingDomain(box, np.vstack([self.counts, typical]), amplification), tolerance
        return discretised, visit

    def history(self, times: Floats, counts: Floats) -> History:
        """The history of the counts (path, time, type) at these times of the model."""
        return History(times / self.point.epsilon, counts, np.array(self.point.settings.times) / self.point.epsilon)

    def faintness(self, series: Floats) -> float:
        """The faintness of the pressures in some rows of counts and observables: see `Outputs.faintness`."""
        return Outputs.of(self.discrete.problem(self.point)).faintness(series[:, len(self.counts) :])

    def wants_positive(self, basis: Basis, amplification: float, faintness: float = 1.0) -> bool:
        """Whether to use the positive flow, given a reduced basis and the amplification and faintness met on it."""
        if self.point.flow != "auto" or self.averaged:
            return self.point.flow == "positive"
        tolerance = self.point.settings.tolerance
        serves = amplification <= most_amplification(tolerance) and basis.error <= max(tolerance, AIM)
        return not serves or faintness < FAINT_PRESSURE

    def positive(self, visited: Floats, history: History | None = None, faint: bool = False) -> tuple[Positive, float]:
        """The positive flow, on a mesh for the tails at the initial counts and at nearly the highest visited.

        With a `history`, its mesh's error in the outputs comes too. `faint` pressures are worth more work than others.
        """
        point, states = self.point, np.unique([self.counts, np.quantile(visited, 0.9, axis=0)], axis=0)
        worth = 1.0 if faint else 0.2 * (point.settings.method == "flow")
        work = worth * _WORK[point.settings.method] * (point.domain.refine is None)
        return positive_problem(self.discrete, point, envelope_of(self.discrete, point), states, history, work)

    def run_pilots(
        self, discretised: Reduced, flow: Any, count: int, jumps: int, times: Floats, whole: bool = False
    ) -> Paths:
        """This many paths, cut off after so many jumps. Those that are `whole` save their coordinates too."""
        simulator = self.simulator(discretised, flow, whole, times=times, max_jumps=jumps)
        return next(simulator.batches(Request(_PILOT_SEED), count))

    def pilots_flow(self, discretised: Reduced) -> Any:
        """The last one is kept, as pilots that run on it again find their states diagonalised."""
        if self._piloted[0] is not discretised:
            self._piloted = discretised, discretised.flow(self.point.epsilon)
        return self._piloted[1]

    def pilot(self, discretised: Reduced) -> PilotSummary:
        flow, until = self.pilots_flow(discretised), self.point.settings.until

        def run(count: int, jumps: int, span: float) -> tuple[Floats, Paths]:
            times = (np.arange(_PILOT_SNAPSHOTS) + 0.5) * span / _PILOT_SNAPSHOTS
            return times, self.run_pilots(discretised, flow, count, jumps, times)

        def survey(count: int, jumps: int) -> tuple[Floats, Floats, Paths]:
            times, paths = run(count, jumps, until if until < math.inf else 0.0)
            if paths.end_time.max() < until / 2:  # They ended early: look again, while they are alive.
                times, paths = run(count, jumps, paths.end_time.max())
            return times, paths.series[times < paths.end_time[:, None]], paths

        times, series, paths = survey(PILOTS, PILOT_JUMPS)
        tallies, span = paths.tallies, float(paths.end_time.max())
        if (paths.status == TOO_MANY_JUMPS).any():
            times, later, paths = survey(2, _LONG_PILOT_JUMPS)
            series, tallies = np.vstack([series[::16], later]), np.vstack([tallies, paths.tallies])
        types, longest = len(self.counts), np.argsort(-paths.end_time, kind="stable")[:2]
        states, visits = np.unique(series[:, :types] if len(series) else self.counts[None], axis=0, return_counts=True)
        # A pilot that was cut off stays where it was last seen.
        seen = np.concatenate([np.tile(self.counts, (2, 1, 1)), paths.series[longest, :, :types]], axis=1)
        last = np.minimum(np.arange(seen.shape[1] + 1), np.isfinite(seen[..., 0]).sum(axis=1)[:, None] - 1)
        history = self.history(np.array([0, *times, paths.end_time.max()]), seen[[[0], [1]], last])
        faintness = self.faintness(series) if len(series) else 1.0
        least, greatest = np.split(tallies[:, TALLIES:], 2, axis=1)
        box = np.array([least.min(axis=0), greatest.max(axis=0)])
        return PilotSummary(
            states, visits / visits.sum(), box, float(tallies[:, AMPLIFICATION].max()), span, history, faintness
        )


def box_sample(box: Floats, count: int) -> Floats:
    """States inside a box and on its sides."""
    fractions = np.clip(np.random.default_rng(3).uniform(-0.25, 1.25, (count, box.shape[1])), 0, 1)
    return np.rint(box[0] + fractions * (box[1] - box[0]))


def _settled_carrier(problem: Problem, envelope: Envelope, training: TrainingDomain, tolerance: float) -> Reduced:
    states = np.unique(np.vstack([training.typical, box_sample(training.box, 256)]), axis=0)
    family = problem.family(states)
    eigenbasis = EigenBasis(problem.assembly, family, tolerance)
    modes = eigenbasis.modes(family.weights)
    vectors = np.ascontiguousarray(modes.basis.T)
    resolved = modes.errors[modes.values[:, 0] - modes.values[:, 1] > 1e-6 * eigenbasis.scale]
    basis = Basis(
        vectors,
        eigenbasis.space.parts,
        problem.loads @ vectors.T,
        np.zeros(len(vectors)),
        0.0,
        training.box,
        math.inf,
        float(resolved.max(initial=0)),
        eigenbasis.scale,
    )
    return Reduced(basis, envelope, "settled")
