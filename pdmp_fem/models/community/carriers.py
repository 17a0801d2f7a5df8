"""The flows that carry a community's paths, and the pilot paths from which they are built."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.spectra import EigenBasis
from pdmp_fem.flows.basis import Basis, BasisBuilder, Cover
from pdmp_fem.flows.envelope import Envelope, make_envelope
from pdmp_fem.flows.interface import AMPLIFICATION, TALLIES
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.reduced import reduced_flow
from pdmp_fem.flows.series import is_cheaper, series_flow
from pdmp_fem.flows.settled import settled_flow
from pdmp_fem.jumps.birth_death import BirthDeath
from pdmp_fem.jumps.stopping import Watch, make_watch
from pdmp_fem.jumps.thinning import TOO_MANY_JUMPS, Paths, Request, Schedule, sample
from pdmp_fem.models.community.checks import sample_points
from pdmp_fem.models.community.discrete import Discrete, Series
from pdmp_fem.models.community.reading import Point

ROUGH = 1e-3
# Pilots have their own seed, so that the set-up depends on neither `seed` nor `paths`.
_PILOT_SEED = 20151130
_PILOTS, _PILOT_JUMPS, _LONG_PILOT_JUMPS, _PILOT_LOOKS = 32, 3000, 100_000, 64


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


class Carrier(NamedTuple):
    """A reduced basis, and how the flow is computed on it: "modes", "series" or "settled"."""

    basis: Basis
    envelope: Envelope
    kind: str

    def flow(self, epsilon: float) -> Any:
        if self.kind == "settled":
            return settled_flow(self.basis)
        modal = reduced_flow(self.basis, self.envelope, epsilon)
        return series_flow(modal, self.basis) if self.kind == "series" else modal

    def arrays(self) -> dict[str, Any]:
        parts = self.basis._asdict() | {f"envelope_{name}": part for name, part in self.envelope._asdict().items()}
        return {name: np.asarray(part) for name, part in parts.items()} | {"kind": np.array([self.kind], "S8")}

    @classmethod
    def of(cls, arrays: dict[str, Any]) -> "Carrier":
        envelope = Envelope(*(arrays[f"envelope_{name}"] for name in Envelope._fields))
        return cls(Basis(*(arrays[name] for name in Basis._fields)), envelope, arrays["kind"][0].decode())


class Visit(NamedTuple):
    """Where some paths went: their states with the share of time in each, and the extremes that they reached."""

    states: Floats
    shares: Floats
    box: Floats
    amplification: float


class Process:
    """One point's process, with what it takes to build flows for it and to run paths on them."""

    def __init__(self, discrete: Discrete, point: Point) -> None:
        self.discrete, self.point = discrete, point
        self.chain, self.series, self.counts = (
            birth_death(point),
            Series(point, discrete.middle),
            np.array(point.counts, float),
        )
        self.averaged = point.settings.method != "exact"

    def watch(self, carrier: Carrier) -> Watch:
        pace = math.inf if carrier.kind == "settled" else 0.1 * self.point.epsilon / float(carrier.basis.pace)
        return make_watch(self.series.stop, self.series.counts, self.series.observables, pace)

    def schedule(self, times: Any, max_jumps: int, strict: bool) -> Schedule:
        return Schedule(
            self.counts.astype(np.int64), np.array(times, float), self.point.settings.until, max_jumps, strict
        )

    def room(self, count: int, times: int, coordinates: int) -> Paths:
        types = len(self.counts)
        series, states = (
            np.empty((count, times, types + len(self.series.observables))),
            np.empty((count, times, coordinates)),
        )
        jumps, excesses, status = np.zeros((3, count), np.int64)
        return Paths(series, states, np.zeros((count, TALLIES + 2 * types)), jumps, excesses, status, np.zeros(count))

    def builder(self, problem: Problem) -> Callable[[Cover, float], Carrier]:
        envelope = envelope_of(self.discrete, self.point)
        if self.averaged:
            return partial(_settled_carrier, problem, envelope)
        bases = BasisBuilder(problem, self.counts)

        def build(cover: Cover, tolerance: float) -> Carrier:
            basis, typical = bases.build(cover, tolerance), np.median(cover.typical, axis=0)
            rate = sum(map(np.sum, self.chain.rates(typical, 0 * typical)))
            series = is_cheaper(basis, typical, 1 / max(rate, 1e-300) / self.point.epsilon)
            return Carrier(basis, envelope, "series" if series else "modes")

        return build

    def prepare(self, problem: Problem, tolerance: float) -> tuple[Carrier, Visit]:
        """A carrier for where the pilots go, with a wide margin. They find their way on a rough one first."""
        build, reach = self.builder(problem), 3 * np.sqrt(self.counts) + 3
        cover = Cover(np.array([np.maximum(self.counts - reach, 0), self.counts + reach]), self.counts[None], 1e3)
        accuracy, ceiling = max(tolerance, ROUGH), most_amplification(tolerance)
        for attempt in range(6):
            carrier = build(cover, accuracy)
            visit = self.pilot(carrier)
            inside = (cover.box[0] <= visit.box[0]).all() and (visit.box[1] <= cover.box[1]).all()
            if attempt and inside and min(10 * visit.amplification, ceiling) <= cover.amplification:
                break
            margin = np.ceil((visit.box[1] - visit.box[0]) * (0.4 if inside or not attempt else 1))
            box = np.array([np.maximum(visit.box[0] - margin, 0), visit.box[1] + margin])
            typical = np.repeat(visit.states, np.rint(visit.shares * _PILOTS * _PILOT_LOOKS).astype(int), axis=0)
            amplification = min(max(100 * visit.amplification, cover.amplification), ceiling)
            cover, accuracy = Cover(box, np.vstack([self.counts, typical]), amplification), tolerance
        return carrier, visit

    def pilot(self, carrier: Carrier) -> Visit:
        flow, watch, until = carrier.flow(self.point.epsilon), self.watch(carrier), self.point.settings.until

        def run(count: int, jumps: int, span: float) -> tuple[Floats, Paths]:
            times, paths = (np.arange(_PILOT_LOOKS) + 0.5) * span / _PILOT_LOOKS, self.room(count, _PILOT_LOOKS, 0)
            request = Request(_PILOT_SEED, 0, 0, np.zeros(1, np.int64))
            sample(flow, self.chain, self.schedule(times, jumps, False), watch, request, paths)
            return times, paths

        def survey(count: int, jumps: int) -> tuple[Floats, Paths]:
            times, paths = run(count, jumps, until if until < math.inf else 0.0)
            if paths.end_time.max() < until / 2:  # They ended early: look again, while they are alive.
                times, paths = run(count, jumps, paths.end_time.max())
            return paths.series[times < paths.end_time[:, None], : len(self.counts)], paths

        states, paths = survey(_PILOTS, _PILOT_JUMPS)
        tallies = paths.tallies
        if (paths.status == TOO_MANY_JUMPS).any():
            later, paths = survey(2, _LONG_PILOT_JUMPS)
            states, tallies = np.vstack([states[::16], later]), np.vstack([tallies, paths.tallies])
        states, visits = np.unique(states if len(states) else self.counts[None], axis=0, return_counts=True)
        least, greatest = np.split(tallies[:, TALLIES:], 2, axis=1)
        box = np.array([least.min(axis=0), greatest.max(axis=0)])
        return Visit(states, visits / visits.sum(), box, float(tallies[:, AMPLIFICATION].max()))


def box_sample(box: Floats, count: int) -> Floats:
    """States inside a box and on its sides."""
    fractions = np.clip(np.random.default_rng(3).uniform(-0.25, 1.25, (count, box.shape[1])), 0, 1)
    return np.rint(box[0] + fractions * (box[1] - box[0]))


def _settled_carrier(problem: Problem, envelope: Envelope, cover: Cover, tolerance: float) -> Carrier:
    states = np.unique(np.vstack([cover.typical, box_sample(cover.box, 256)]), axis=0)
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
        cover.box,
        math.inf,
        float(resolved.max(initial=0)),
        eigenbasis.scale,
    )
    return Carrier(basis, envelope, "settled")
