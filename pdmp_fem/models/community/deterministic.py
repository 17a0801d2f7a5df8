"""`flow` and `mean-field`: one solution, with the prey held fixed or following their mean."""

import math

import numpy as np

from pdmp_fem.coupled import error_estimates
from pdmp_fem.coupled.discretised_flows import FLOW_NAMES, Carrier
from pdmp_fem.coupled.mean_field import on_positive
from pdmp_fem.coupled.process import ROUGH, Process
from pdmp_fem.coupled.solutions import course_of, follow, repeated_error, wants_positive, with_fixed_prey
from pdmp_fem.flows.trials import FAINT_PRESSURE
from pdmp_fem.jumps.outcomes import ABSORBED
from pdmp_fem.models.community.ensemble import path_variables
from pdmp_fem.results.piece import POINT, Note, Piece, Variable


def solve(process: Process, number: int) -> Piece:
    point, problem = process.point, process.discrete.problem(process.point)
    tolerance = point.settings.tolerance
    reduced, solution = follow(process, problem, ROUGH if point.flow == "positive" else tolerance)
    carrier: Carrier = reduced
    if positive := wants_positive(process, reduced.basis, solution):
        faint, highest = process.faintness(solution.series) < FAINT_PRESSURE, solution.visited.sum(axis=1).max()
        # The reduced solution's course ends early, or late, where it was given up.
        until = (
            point.settings.until
            if point.settings.until < math.inf
            else max(solution.end_time, point.settings.times[-1])
        )
        course = process.course(
            np.append(solution.visit_times, until), solution.visited[None, [*range(len(solution.visited)), -1]]
        )
        carrier, error = process.positive(solution.visited, course, faint)
        solution = (
            with_fixed_prey(process, carrier) if point.settings.method == "flow" else on_positive(process, carrier)
        )
        # The reduced solution may have been given up before the prey rose, and steepened the tails.
        if solution.visited.sum(axis=1).max() > 1.5 * highest:
            carrier, error = process.positive(solution.visited, course_of(process, solution), faint)
            solution = on_positive(process, carrier)
    variables = process.series.variables(solution.series[None], ("time",))
    density = carrier.densities(solution.states)[None]
    variables["density"] = Variable((POINT, "time", "node"), density, "The predators' density")
    ending = (np.array([value]) for value in (0, solution.status, solution.end_time, int(positive)))
    variables |= path_variables((), *ending)
    del variables["jumps"]
    piece = Piece("solved", [number], variables)
    error_estimates.judge_carrier(piece, carrier, point)
    if positive:
        error_estimates.judge_positive(piece, process.discrete, point, error, faint)
    else:
        error_estimates.judge_mesh(piece, process.discrete, point, problem, solution.visited)
        error_estimates.judge_tails(
            piece, process.discrete, point, solution.visited.mean(axis=0), solution.amplification
        )
        estimate = error_estimates.run_error(
            process.discrete, point, problem, reduced.basis, course_of(process, solution)
        )
        error_estimates.judge_run(piece, point, estimate, repeated_error(process, estimate, solution, tolerance))
    if not solution.amplification <= reduced.basis.amplification:
        piece.notes.append(Note(number, "tail", f"In this run {error_estimates.FAINT_TAIL[FLOW_NAMES[positive]]}"))
    if solution.status == ABSORBED and point.settings.method == "mean-field":
        text = f"run.stop was not met by t = {solution.end_time:.3g}, where the search ended."
        piece.notes.append(Note(number, "stop", text))
    return piece
