"""`flow` and `mean-field`: one solution, with the prey held fixed or following their mean."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.flows.basis import Basis, BasisBuilder, Cover
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.interface import AMPLIFICATION
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.reduced import reduced_flow
from pdmp_fem.flows.tabulated import tabulated_flow
from pdmp_fem.jumps.birth_death import BirthDeath
from pdmp_fem.jumps.stopping import make_watch, search
from pdmp_fem.jumps.thinning import ABSORBED, FINISHED, STOPPED, Request, sample
from pdmp_fem.models.community import judging
from pdmp_fem.models.community.carriers import ROUGH, Process, most_amplification
from pdmp_fem.models.community.discrete import observables
from pdmp_fem.models.community.ensemble import path_variables
from pdmp_fem.results.piece import POINT, Note, Piece, Variable

# With until = inf, the steps after the last saved time in which `stop` may yet be met.
_PATIENCE = 200_000


class Solution(NamedTuple):
    series: Floats  # (time, counts and observables)
    states: Floats
    status: int
    end_time: float
    amplification: float
    visited: Floats  # Some of the prey states on the way, the first among them.


def solve(process: Process, number: int) -> Piece:
    point, problem = process.point, process.discrete.problem(process.point)
    basis, solution = follow(process, problem, point.settings.tolerance)
    variables = process.series.variables(solution.series[None], ("time",))
    variables["density"] = Variable(
        (POINT, "time", "node"), (solution.states @ basis.vectors)[None], "The predators' density"
    )
    variables |= path_variables((), *(np.array([value]) for value in (0, solution.status, solution.end_time, 0)))
    del variables["jumps"]
    piece = Piece("solved", [number], variables)
    judging.judge_basis(piece, basis, point)
    judging.judge_mesh(piece, process.discrete, point, problem, solution.visited)
    if not solution.amplification <= basis.amplification:
        piece.notes.append(Note(number, "tail", f"In this run {judging.FAINT_TAIL}"))
    if solution.status == ABSORBED and point.settings.method == "mean-field":
        piece.notes.append(
            Note(number, "stop", f"run.stop was not met by t = {solution.end_time:.3g}, where the search ended.")
        )
    return piece


def follow(process: Process, problem: Problem, tolerance: float) -> tuple[Basis, Solution]:
    """Solve, and widen the basis, until it covers its own solution."""
    frozen, counts = process.point.settings.method == "flow", process.counts
    builder, ceiling = BasisBuilder(problem, counts), most_amplification(tolerance)
    cover = Cover(np.array([counts, counts] if frozen else [counts / 2, 2 * counts + 1]), counts[None], 1e3)
    accuracy = tolerance if frozen else max(tolerance, ROUGH)
    for _ in range(8):
        basis = builder.build(cover, accuracy, compress=False)
        solution = _frozen(process, basis) if frozen else _mean_field(process, basis, accuracy)
        low, high = solution.visited.min(axis=0), solution.visited.max(axis=0)
        inside = (cover.box[0] <= low).all() and (high <= cover.box[1]).all()
        if accuracy == tolerance and inside and min(solution.amplification, ceiling) <= cover.amplification:
            break
        margin = (high - low) / 4 + high / 100 * (not frozen)
        amplification = min(max(30 * solution.amplification, cover.amplification), ceiling)
        cover = Cover(np.array([np.maximum(low - margin, 0), high + margin]), solution.visited, amplification)
        accuracy = tolerance
    return basis, solution


def _frozen(process: Process, basis: Basis) -> Solution:
    """A path with no jumps. Its counts need not be whole, so they go into the constant part of L."""
    point, counts, types = process.point, process.counts, len(process.counts)
    parts = np.concatenate([[basis.parts[0] + np.tensordot(counts, basis.parts[1:], 1)], basis.parts[1:]])
    envelope = Envelope(np.zeros((types, 8)), np.zeros((types, 8)), np.zeros(8))
    flow = reduced_flow(basis._replace(parts=parts, covered=np.zeros((2, types))), envelope, point.epsilon)
    still = BirthDeath(0 * counts, 0 * counts, 0 * counts, np.zeros((types, types)), math.inf)
    schedule = process.schedule(point.settings.times, 1, False)._replace(initial=np.zeros(types, np.int64))
    paths = process.room(1, len(schedule.times), len(basis.vectors))
    stop = process.series.stop_given(counts)
    watch = make_watch(stop, process.series.counts, process.series.observables, 0.1 * point.epsilon / basis.pace)
    sample(flow, still, schedule, watch, Request(0, 0, 0, np.zeros(1, np.int64)), paths)
    paths.series[0, :, :types] = counts
    amplification = paths.tallies[0, AMPLIFICATION]
    return Solution(paths.series[0], paths.states[0], paths.status[0], paths.end_time[0], amplification, counts[None])


class _MeanField:
    """Unknowns: the counts, as logarithms where they start above 0; the log of the mass; the density over its mass.

    So a population that falls to 1e-100 and comes back keeps its relative accuracy.
    """

    def __init__(self, process: Process, basis: Basis) -> None:
        self.chain, self.basis, self.speed = process.chain, basis, 1 / process.point.epsilon
        self.types, self.logged = len(process.counts), process.counts > 0
        self.present = float(np.isfinite(basis.log_size))
        self.loads = basis.loads / np.linalg.norm(basis.loads[1])  # So that the unknown shape is of order 1.
        self.unit, mass = np.linalg.norm(basis.loads[1]), self.loads[1] @ basis.initial
        log_mass = (basis.log_size if self.present else 0) + np.log(mass)
        self.start = np.concatenate([np.log(process.counts + ~self.logged), [log_mass], basis.initial / mass])

    def split(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """The counts; and a factor and a shape, whose product is the density."""
        counts, log_mass = y[..., : self.types], y[..., self.types]
        counts = np.where(self.logged, np.exp(np.minimum(counts, 700)), np.maximum(counts, 0))
        return counts, self.present * np.exp(np.minimum(log_mass, 700)), y[..., self.types + 1 :]

    def operator(self, counts: Floats) -> Floats:
        return np.asarray(self.basis.parts[0] + np.tensordot(counts, self.basis.parts[1:], 1))

    def slope(self, _: float, y: Floats) -> Floats:
        counts, factor, shape = self.split(y)
        images, moments, chain = self.basis.parts @ shape, factor * (self.basis.loads @ shape), self.chain
        image = images[0] + counts @ images[1:]
        growth = self.loads[1] @ image / (self.loads[1] @ shape)
        net = chain.birth - chain.death - chain.competition @ counts - moments[2 : 2 + self.types]
        prey = np.where(
            self.logged, net + chain.immigration / np.maximum(counts, 1e-300), net * counts + chain.immigration
        )
        return np.concatenate([prey, [self.speed * (growth - moments[0])], self.speed * (image - growth * shape)])

    def series(self, y: Floats) -> Floats:
        counts, factors, shapes = self.split(y)
        return np.concatenate([counts, observables(self.basis.loads, shapes, factors)], axis=-1)

    def amplification(self, steps: Floats) -> float:
        """As the reduced flow watches it: how far the leading mode's weight rises from its least."""
        counts, _, shapes = self.split(steps)
        leading = np.array([np.linalg.eigh(self.operator(state))[1][:, -1] for state in counts])
        weights = (
            np.einsum("sk,sk->s", leading, shapes) * np.sign(leading @ self.loads[1]) / np.linalg.norm(shapes, axis=1)
        )
        least = np.minimum.accumulate(np.where(weights > -1e-7, np.maximum(np.abs(weights), 1e-17), 1e-17))
        return float((np.abs(weights) / least).max())


def _constant(state: Floats, times: Floats) -> Floats:
    return np.tile(state[:, None], len(times))


def _mean_field(process: Process, basis: Basis, tolerance: float) -> Solution:
    system, settings = _MeanField(process, basis), process.point.settings
    accuracy = max(tolerance / max(1e3, basis.amplification / 10), 1e-13)
    solver = LSODA(system.slope, 0, system.start, min(settings.until, 1e30), rtol=accuracy, atol=accuracy)
    watch = make_watch(process.series.stop, [], [*process.series.counts, *process.series.observables], math.inf)
    times, steps, end_time = np.array(settings.times), [system.start], 0.0
    saved: list[Floats] = []
    status, patience = -1, _PATIENCE
    dense: Callable[[Floats], Floats] = partial(_constant, system.start)
    while status < 0:
        start = end_time
        if start < settings.until:
            failure = solver.step()
            if failure or not (solver.y[: system.types + 1][[*system.logged, True]] < 600).all():
                raise RunError(
                    f"The mean field cannot be followed past t = {start:.6g}: {failure or 'it grows without bound.'}"
                )
            dense, end_time = solver.dense_output(), solver.t
        patience -= end_time > times[-1]
        if end_time >= min(settings.until, 1e30) or (patience < 0 and math.isinf(settings.until)):
            status = FINISHED if settings.until < math.inf else ABSORBED
        if process.series.stop is not None:
            flow = tabulated_flow(lambda at: system.series(dense(at).T), start, end_time)  # noqa: B023
            if (wait := search(flow, watch._replace(pace=flow.length / 2), start, end_time - start)) < math.inf:
                status, end_time = STOPPED, start + wait
        due = times[len(saved) :] if status >= 0 else times[len(saved) : np.searchsorted(times, end_time)]
        saved += list(dense(np.minimum(due, end_time)).T) if len(due) else []
        steps.append(dense(np.array([end_time]))[:, 0])
    counts = system.split(np.array(steps))[0]
    sampled = np.unique(
        [*np.linspace(0, len(steps) - 1, 96).astype(int), *counts.argmin(axis=0), *counts.argmax(axis=0)]
    )
    _, factors, shapes = system.split(np.array(saved))
    amplification = system.amplification(np.array(steps)[sampled])
    return Solution(
        system.series(np.array(saved)), factors[:, None] * shapes, status, end_time, amplification, counts[sampled]
    )
