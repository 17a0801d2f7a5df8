"""`flow` and `mean-field`: one solution, with the prey held fixed or following their mean."""

import math

import numpy as np

from pdmp_fem.coupled import error_estimates
from pdmp_fem.coupled.discretised_flows import FLOW_NAMES, DiscretisedFlow
from pdmp_fem.coupled.mean_field import on_positive
from pdmp_fem.coupled.process import ROUGH, Process
from pdmp_fem.coupled.solutions import follow, history_of, repeated_error, wants_positive, with_fixed_prey
from pdmp_fem.flows.training import FAINT_PRESSURE
from pdmp_fem.jumps.outcomes import ABSORBED
from pdmp_fem.models.community.ensemble import path_variables
from pdmp_fem.results.piece import POINT, Note, Piece, Variable


def solve(process: Process, number: int) -> Piece:
    point, problem = process.point, process.discrete.problem(process.point)
    tolerance = point.settings.tolerance
    reduced, solution = follow(process, problem, ROUGH if point.flow == "positive" else tolerance)
    discretised: DiscretisedFlow = reduced
    if positive := wants_positive(process, reduced.basis, solution):
        faint, highest = process.faintness(solution.series) < FAINT_PRESSURE, solution.visited.sum(axis=1).max()
        # The reduced solution's history ends early, or late, where it was given up.
        until = (
            point.settings.until
            if point.settings.until < math.inf
            else max(solution.end_time, point.settings.times[-1])
        )
        history = process.history(
            np.append(solution.visit_times, until), solution.visited[None, [*range(len(solution.visited)), -1]]
        )
        discretised, error = process.positive(solution.visited, history, faint)
        solution = (
            with_fixed_prey(process, discretised)
            if point.settings.method == "flow"
            else on_positive(process, discretised)
        )
        # The reduced solution may have been given up before the prey rose, and steepened the tails.
        if solution.visited.sum(axis=1).max() > 1.5 * highest:
            discretised, error = process.positive(solution.visited, history_of(process, solution), faint)
            solution = on_positive(process, discretised)
    variables = process.series.variables(solution.series[None], ("time",))
    density = discretised.densities(solution.states)[None]
    variables["density"] = Variable((POINT, "time", "node"), density, "The predators' density")
    ending = (np.array([value]) for value in (0, solution.status, solution.end_time, int(positive)))
    variables |= path_variables((), *ending)
    del variables["jumps"]
    piece = Piece("solved", [number], variables)
    error_estimates.report_flow_error(piece, discretised, point)
    if positive:
        error_estimates.report_positive_error(piece, process.discrete, point, error, faint)
    else:
        error_estimates.report_mesh_error(piece, process.discrete, point, problem, solution.visited)
        error_estimates.report_tail_error(
            piece, process.discrete, point, solution.visited.mean(axis=0), solution.amplification
        )
        estimate = error_estimates.run_error(
            process.discrete, point, problem, reduced.basis, history_of(process, solution)
        )
        error_estimates.report_output_error(
            piece, point, estimate, repeated_error(process, estimate, solution, tolerance)
        )
    if not solution.amplification <= reduced.basis.amplification:
        piece.notes.append(Note(number, "tail", f"In this run {error_estimates.FAINT_TAIL[FLOW_NAMES[positive]]}"))
    if solution.status == ABSORBED and point.settings.method == "mean-field":
        text = f"run.stop was not met by t = {solution.end_time:.3g}, where the search ended."
        piece.notes.append(Note(number, "stop", text))
    return piece
