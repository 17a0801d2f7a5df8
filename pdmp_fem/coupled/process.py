"""One point's process, and the pilot paths from which its flows are built."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled import costs
from pdmp_fem.coupled.discrete import Discrete, Series
from pdmp_fem.coupled.discretised_flows import DiscretisedFlow, Nodal, Reduced
from pdmp_fem.coupled.first_mesh import sample_points
from pdmp_fem.coupled.spectral_mesh import amplification as true_amplification
from pdmp_fem.coupled.spectral_mesh import spectral_problem
from pdmp_fem.coupled.system import Point
from pdmp_fem.coupled.tails import AIM, positive_problem
from pdmp_fem.coupled.tensor_basis import GridError, first_grid, fitted_problem
from pdmp_fem.elements.spectra import EigenBasis
from pdmp_fem.errors import StudyError
from pdmp_fem.flows.basis import Basis, BasisBuilder, TrainingDomain
from pdmp_fem.flows.envelope import Envelope, make_envelope
from pdmp_fem.flows.history import History, Outputs
from pdmp_fem.flows.interface import AMPLIFICATION, TALLIES
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.recorder import new_recorder
from pdmp_fem.flows.training import FAINT_PRESSURE
from pdmp_fem.jumps.birth_death import BirthDeath
from pdmp_fem.jumps.outcomes import TOO_MANY_JUMPS, Paths, Request
from pdmp_fem.jumps.sampler import Limits, Sampler
from pdmp_fem.jumps.simulator import Simulator
from pdmp_fem.jumps.stopping import stop_condition
from pdmp_fem.jumps.thinning import Model, Thinning, allocate

ROUGH = 1e-3
NODAL = ("spectral", "positive")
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


class PilotSummary(NamedTuple):
    """Where some paths went: their states with the share of time in each, and the extremes that they reached."""

    states: Floats
    shares: Floats
    box: Floats
    amplification: float
    span: float  # How long the first pilots lasted.
    history: History  # Of two that lasted longest.
    faintness: float  # Of their pressures.
    histories: list[History]  # Of them all.

    @property
    def typical(self) -> Floats:
        """The states, each repeated in proportion to its share."""
        return np.repeat(self.states, np.rint(self.shares * PILOTS * _PILOT_SNAPSHOTS).astype(int), axis=0)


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

    @cached_property
    def envelope(self) -> Envelope:
        point, at = self.point, np.hstack([self.discrete.space.nodes, sample_points(self.discrete.space, 200_000)])
        predation = np.array([prey.predation(at) for prey in point.prey])
        return make_envelope(predation, point.conversion, point.death(at), point.competition(at))

    def workload(self, typical: Floats) -> costs.Workload:
        counts = np.median(typical, axis=0)
        births, deaths = map(np.sum, self.chain.rates(counts, 0 * counts))
        # Predation is not known yet, but in the long run deaths match births.
        return costs.Workload(typical, 1 / max(births + max(births, deaths), 1e-300) / self.point.epsilon)

    def builder(self, problem: Problem) -> Callable[[TrainingDomain, float], Reduced]:
        """What builds ever larger bases of the problem, each for a training domain and to a tolerance."""
        if self.averaged:
            return partial(_settled_basis, problem, self.envelope)
        bases = BasisBuilder(problem, self.counts)

        def build(training: TrainingDomain, tolerance: float) -> Reduced:
            rough = tolerance >= ROUGH and tolerance > self.point.settings.tolerance
            basis = bases.build(training, 30 * tolerance if rough else tolerance, compress=not rough)
            workload = self.workload(training.typical)
            return Reduced(basis, self.envelope, costs.cheapest(basis, workload, costs.FEW_JUMPS))

        return build

    def prepare(
        self, problem: Problem, tolerance: float, visit: PilotSummary | None = None
    ) -> tuple[Reduced | None, PilotSummary]:
        """A flow for where the pilots go, with a wide margin. They find their way on a rough one, or in a past `visit`.

        There is none if it is soon clear that a nodal flow must serve, or that it would be quicker.
        """
        build, reach = self.builder(problem), 3 * np.sqrt(self.counts) + 3
        box = np.array([np.maximum(self.counts - reach, 0), self.counts + reach])
        training = TrainingDomain(box, self.counts[None], 1e3)
        accuracy, ceiling = max(tolerance, 10 * ROUGH), most_amplification(tolerance)
        if visit is not None:
            training, accuracy = self._around(visit, 0.4, training.amplification, ceiling), tolerance
        for attempt in range(visit is not None, 6):
            discretised = build(training, accuracy)
            if piloted := self._cheaper_spectral(discretised, training):
                return None, piloted
            visit = self.pilot(discretised)
            inside = (training.box[0] <= visit.box[0]).all() and (visit.box[1] <= training.box[1]).all()
            near = (visit.box[1] <= 2 * training.box[1]).all() and visit.amplification < 1e3 * training.amplification
            if not attempt and self.tails_decide(visit.histories[0], visit.amplification):
                return None, visit
            if near and self.point.settings.tolerance < ROUGH <= tolerance:  # Only where they go is wanted.
                break
            if attempt and inside and min(10 * visit.amplification, ceiling) <= training.amplification:
                break
            if attempt and self.wants_nodal(discretised.basis, visit.amplification):
                break
            margin = 0.4 if inside or not attempt else 1
            training, accuracy = self._around(visit, margin, training.amplification, ceiling), tolerance
        assert visit is not None
        return discretised, visit

    def _around(self, visit: PilotSummary, margin: float, least: float, most: float) -> TrainingDomain:
        """The pilots' range, widened by this share of itself; and well over their amplification, within two limits."""
        margins = np.ceil(np.ptp(visit.box, axis=0) * margin)
        box = np.array([np.maximum(visit.box[0] - margins, 0), visit.box[1] + margins])
        amplification = min(max(100 * visit.amplification, least), most)
        return TrainingDomain(box, np.vstack([self.counts, visit.typical]), amplification, visit.histories)

    def tails_decide(self, history: History, amplification: float) -> bool:
        """Whether to use no basis on this history, given the amplification on a rough one, which may be spurious."""
        point, ceiling = self.point, most_amplification(self.point.settings.tolerance)
        if point.flow != "auto" or self.averaged:
            return False
        if point.settings.method == "exact" and self.discrete.space.dimension > 1:
            # Near the ceiling a basis takes hundreds of vectors. The spectral flow is quicker, unless waits are long.
            wait = self.workload(self.counts[None]).wait * self.discrete.problem(point).pace(self.counts)
            ceiling = max(ceiling / 30, 1e6) if wait < 1 else ceiling
        if amplification <= ceiling:
            return False
        highest = history.counts.max(axis=(0, 1))[None]
        found = spectral_problem(self.discrete, point, self.envelope, highest, None)
        return found is not None and true_amplification(found[0], history) > ceiling

    def fitted(self, history: History) -> tuple[Problem | None, GridError | None]:
        """The problem to build bases on, and its grid's error: see `fitted_problem`."""
        return fitted_problem(
            self.discrete, self.point, history, lambda basis: not self.wants_nodal(basis, basis.amplification)
        )

    @cached_property
    def may_use_grid(self) -> bool:
        return first_grid(self.discrete, self.point, self.counts[None]) is not None

    def _cheaper_spectral(self, reduced: Reduced, training: TrainingDomain) -> PilotSummary | None:
        """The pilots on the spectral flow, if that is the quicker.

        It can be on one trait, where states that do not repeat meet long waits or a large basis.
        """
        if self.averaged or self.point.flow == "reduced" or self.discrete.space.dimension > 1:
            return None
        workload, states = self.workload(training.typical), training.box.mean(axis=0, keepdims=True)
        cost = min(costs.reduced_costs(reduced.basis, workload, costs.MANY_JUMPS).values())
        for _ in range(6):
            found = spectral_problem(self.discrete, self.point, self.envelope, states, None) if cost > 5 else None
            if found is None or 1.5 * costs.spectral_cost(found[0].problem, workload) > cost:
                break
            visit = self.pilot(found[0])
            if visit.amplification < math.inf:
                return visit if visit.faintness >= FAINT_PRESSURE else None
            states = visit.box  # They went too far for its mesh.
        return None

    def history(self, times: Floats, counts: Floats) -> History:
        """The history of the counts (path, time, type) at these times of the model."""
        return History(times / self.point.epsilon, counts, np.array(self.point.settings.times) / self.point.epsilon)

    def faintness(self, series: Floats) -> float:
        """The faintness of the pressures in some rows of counts and observables: see `Outputs.faintness`."""
        return Outputs.of(self.discrete.problem(self.point)).faintness(series[:, len(self.counts) :])

    def wants_nodal(self, basis: Basis, amplification: float, faintness: float = 1.0) -> bool:
        """Whether to use a nodal flow, given a reduced basis and the amplification and faintness met on it."""
        if self.point.flow != "auto" or self.averaged:
            return self.point.flow in NODAL
        tolerance = self.point.settings.tolerance
        serves = amplification <= most_amplification(tolerance) and basis.error <= max(tolerance, AIM)
        return not serves or faintness < FAINT_PRESSURE

    def nodal(self, visited: Floats, history: History, faint: bool, allowed: float = AIM) -> tuple[Nodal, float]:
        """A flow that keeps its tails at these states of the prey; and its mesh's error on the history, or 0.

        It is spectral, within the `allowed` error, where that can serve. `faint` pressures need the positive flow, and
        are worth more work there than others.
        """
        point, method = self.point, self.point.settings.method
        if point.flow == "spectral" or (point.flow != "positive" and not faint):
            extremes = np.vstack([self.counts, visited[visited.argmax(axis=0)], visited[visited.argmin(axis=0)]])
            if found := spectral_problem(self.discrete, point, self.envelope, extremes, history, allowed):
                return found
        if point.flow == "spectral":
            raise StudyError(
                "run.flow: spectral elements need a line or a box, each trait's mutation a function of that trait "
                "alone, and tails that a mesh of theirs can resolve. Leave it at 'auto'."
            )
        states = np.unique([self.counts, np.quantile(visited, 0.9, axis=0)], axis=0)
        work = (1.0 if faint else 0.2 * (method == "flow")) * _WORK[method] * (point.domain.refine is None)
        checked = history if faint or method != "exact" else None
        return positive_problem(self.discrete, point, self.envelope, states, checked, work)

    def run_pilots(
        self, discretised: DiscretisedFlow, flow: Any, count: int, jumps: int, times: Floats, whole: bool = False
    ) -> Paths:
        """This many paths, cut off after so many jumps. Those that are `whole` save their coordinates too."""
        simulator = self.simulator(discretised, flow, whole, times=times, max_jumps=jumps)
        return next(simulator.batches(Request(_PILOT_SEED), count))

    def pilots_flow(self, discretised: DiscretisedFlow) -> Any:
        """The last one is kept, as pilots that run on it again find their states diagonalised."""
        if self._piloted[0] is not discretised:
            self._piloted = discretised, discretised.flow(self.point.epsilon)
        return self._piloted[1]

    def pilot(self, discretised: DiscretisedFlow) -> PilotSummary:
        flow, until, types = self.pilots_flow(discretised), self.point.settings.until, len(self.counts)

        def run(count: int, jumps: int, span: float) -> tuple[Floats, Paths]:
            times = (np.arange(_PILOT_SNAPSHOTS) + 0.5) * span / _PILOT_SNAPSHOTS
            return times, self.run_pilots(discretised, flow, count, jumps, times)

        def survey(count: int, jumps: int) -> tuple[Floats, Paths, History]:
            times, paths = run(count, jumps, until if until < math.inf else 0.0)
            if paths.end_time.max() < until / 2:  # They ended early: look again, while they are alive.
                times, paths = run(count, jumps, paths.end_time.max())
            # The longest lived come first. One that was cut off stays where it was last seen.
            order = np.argsort(-paths.end_time, kind="stable")
            seen = np.concatenate([np.tile(self.counts, (count, 1, 1)), paths.series[order, :, :types]], axis=1)
            last = np.minimum(np.arange(seen.shape[1] + 1), np.isfinite(seen[..., 0]).sum(axis=1)[:, None] - 1)
            history = self.history(np.array([0, *times, paths.end_time.max()]), seen[np.arange(count)[:, None], last])
            return paths.series[times < paths.end_time[:, None]], paths, history

        series, paths, history = survey(PILOTS, PILOT_JUMPS)
        tallies, span, histories = paths.tallies, float(paths.end_time.max()), [history]
        if (paths.status == TOO_MANY_JUMPS).any():
            later, paths, history = survey(2, _LONG_PILOT_JUMPS)
            series, tallies = np.vstack([series[::16], later]), np.vstack([tallies, paths.tallies])
            histories.append(history)
        states, visits = np.unique(series[:, :types] if len(series) else self.counts[None], axis=0, return_counts=True)
        faintness = self.faintness(series) if len(series) else 1.0
        least, greatest = np.split(tallies[:, TALLIES:], 2, axis=1)
        extremes = np.array([least.min(axis=0), greatest.max(axis=0)]), float(tallies[:, AMPLIFICATION].max())
        longest = history._replace(counts=history.counts[:2])
        return PilotSummary(states, visits / visits.sum(), *extremes, span, longest, faintness, histories)


def box_sample(box: Floats, count: int) -> Floats:
    """States inside a box and on its sides."""
    fractions = np.clip(np.random.default_rng(3).uniform(-0.25, 1.25, (count, box.shape[1])), 0, 1)
    return np.rint(box[0] + fractions * (box[1] - box[0]))


def _settled_basis(problem: Problem, envelope: Envelope, training: TrainingDomain, tolerance: float) -> Reduced:
    """A basis for the stationary profiles of the averaged process."""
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
