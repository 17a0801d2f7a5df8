"""One deterministic solution, with the prey held fixed or following their mean, on a basis that covers it."""

import math
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discretised_flows import DiscretisedFlow, Reduced
from pdmp_fem.coupled.mean_field import Solution, on_basis
from pdmp_fem.coupled.process import NODAL, ROUGH, Process, most_amplification
from pdmp_fem.coupled.tensor_basis import GridError
from pdmp_fem.flows.basis import Basis, BasisBuilder, TrainingDomain
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.history import History
from pdmp_fem.flows.interface import AMPLIFICATION
from pdmp_fem.flows.mesh_error import MeshError
from pdmp_fem.flows.problem import Problem
from pdmp_fem.jumps.birth_death import BirthDeath
from pdmp_fem.jumps.outcomes import STOPPED, Request
from pdmp_fem.jumps.stopping import stop_condition


def history_of(process: Process, solution: Solution) -> History:
    return process.history(solution.visit_times, solution.visited[None])


def repeated_error(
    process: Process, estimate: MeshError | GridError | None, solution: Solution, tolerance: float
) -> float:
    """The mesh's error in a solution, by solving again on another: the prey and `stop` then respond to it."""
    if estimate is None:
        return 0.0
    finer, types = _on(process, estimate.other, tolerance, math.inf), len(process.counts)
    counts = np.abs(solution.series - finer.series)[:, :types].max() / max(finer.series[:, :types].max(), 1e-300)
    ending = abs(solution.end_time - finer.end_time) / max(finer.end_time, 1e-300) * (solution.status == STOPPED)
    share = estimate.share if isinstance(estimate, GridError) else 1
    return max(estimate.between(solution.series[:, types:], finer.series[:, types:]), share * max(counts, ending))


def _on(process: Process, basis: Basis, tolerance: float, give_up: float) -> Solution:
    if process.point.settings.method == "flow":
        return with_fixed_prey(process, _without_jumps(basis))
    return on_basis(process, basis, tolerance, give_up)


def _without_jumps(basis: Basis) -> Reduced:
    types = len(basis.parts) - 1
    return Reduced(basis, Envelope(np.zeros((types, 8)), np.zeros((types, 8)), np.zeros(8)), "modes")


def follow(process: Process, problem: Problem, tolerance: float) -> tuple[Reduced, Solution]:
    """Solve, and widen the basis, until it covers its own solution or is seen not to serve."""
    frozen, counts = process.point.settings.method == "flow", process.counts
    builder, ceiling = BasisBuilder(problem, counts), most_amplification(tolerance)
    training = TrainingDomain(np.array([counts, counts] if frozen else [counts / 2, 2 * counts + 1]), counts[None], 1e3)
    accuracy, until = tolerance if frozen else max(tolerance, ROUGH), process.point.settings.until
    history = process.history(np.array([until]), counts[None, None]) if frozen else None
    for _ in range(8):
        give_up = math.inf if process.point.flow == "reduced" and accuracy == tolerance else ceiling
        basis = builder.build(training, accuracy, compress=False, history=history)
        solution = _on(process, basis, accuracy, give_up)
        low, high = solution.visited.min(axis=0), solution.visited.max(axis=0)
        inside = (training.box[0] <= low).all() and (high <= training.box[1]).all()
        if accuracy == tolerance and inside and min(solution.amplification, ceiling) <= training.amplification:
            break
        if accuracy == tolerance and (
            process.point.flow in NODAL or training.amplification == ceiling < solution.amplification
        ):
            break
        margin = (high - low) / 4 + high / 100 * (not frozen)
        amplification = min(max(30 * solution.amplification, training.amplification), ceiling)
        training = TrainingDomain(
            np.array([np.maximum(low - margin, 0), high + margin]), solution.visited, amplification
        )
        accuracy, history = tolerance, history_of(process, solution)
    return _without_jumps(basis), solution


def with_fixed_prey(process: Process, discretised: DiscretisedFlow) -> Solution:
    """A path with no jumps. Its counts need not be whole, so they go into the constant part of L."""
    counts, types = process.counts, len(process.counts)

    def folded(parts: Floats) -> Floats:
        return np.concatenate([[parts[0] + np.tensordot(counts, parts[1:], 1)], parts[1:]])

    if isinstance(discretised, Reduced):
        discretised = discretised._replace(basis=discretised.basis._replace(parts=folded(discretised.basis.parts)))
    else:
        problem: Any = discretised.problem
        discretised = discretised._replace(problem=problem._replace(rates=folded(problem.rates)))
    still = BirthDeath(0 * counts, 0 * counts, 0 * counts, np.zeros((types, types)), math.inf)
    simulator, series = process.simulator(discretised), process.series
    model = simulator.sampler.model._replace(chain=still, initial=np.zeros(types, np.int64))
    stop = stop_condition(series.stop_given(counts), series.counts, series.observables, process.pace(discretised))
    simulator.sampler = simulator.sampler._replace(model=model, stop=stop)
    path = next(simulator.batches(Request(), 1))
    path.series[0, :, :types] = counts
    visits = path.tallies[0, AMPLIFICATION], counts[None], path.end_time
    return Solution(path.series[0], path.coordinates[0], path.status[0], path.end_time[0], *visits)
