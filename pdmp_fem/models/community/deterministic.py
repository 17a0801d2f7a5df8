"""`flow` and `mean-field`: one solution, with the prey held fixed or following their mean."""

import math

import numpy as np

from pdmp_fem.coupled import error_estimates
from pdmp_fem.coupled.discretised_flows import FLOW_NAMES, DiscretisedFlow, Reduced
from pdmp_fem.coupled.mean_field import Solution, on_nodes
from pdmp_fem.coupled.process import NODAL, ROUGH, Process
from pdmp_fem.coupled.solutions import follow, history_of, repeated_error, with_fixed_prey
from pdmp_fem.coupled.tensor_basis import GridError, on_study_mesh
from pdmp_fem.flows.history import History
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.training import FAINT_PRESSURE
from pdmp_fem.jumps.outcomes import ABSORBED
from pdmp_fem.models.community.ensemble import flow_code, path_variables
from pdmp_fem.results.piece import POINT, Note, Piece, Variable


def _whole_history(process: Process, solution: Solution) -> History:
    """A reduced solution's history ends early, or late, where it was given up. This one goes to the run's end."""
    settings = process.point.settings
    until = settings.until if settings.until < math.inf else max(solution.end_time, settings.times[-1])
    times = np.append(solution.visit_times, until)
    return process.history(times, np.vstack([solution.visited, solution.visited[-1]])[None])


def _on_a_basis(process: Process) -> tuple[Reduced | None, Solution, Problem, GridError | None]:
    """The solution on a basis; or a rough one and None, if no basis can serve. Then its problem and grid's error."""
    point, problem = process.point, process.discrete.problem(process.point)
    tolerance = ROUGH if point.flow in NODAL else point.settings.tolerance
    if point.flow in NODAL or not process.may_use_grid:
        return *follow(process, problem, tolerance), problem, None
    rough = follow(process, problem, max(tolerance, ROUGH))[1]
    history = _whole_history(process, rough)
    times = np.linspace(0, history.times[-1], 32)
    even = History(times, history.counts[:, np.searchsorted(history.times, times)], history.saved)
    fitted, grid = (
        (None, None) if process.tails_decide(even, rough.amplification) else process.fitted(history_of(process, rough))
    )
    return (*follow(process, fitted, tolerance), fitted, grid) if fitted else (None, rough, problem, None)


def solve(process: Process, number: int) -> Piece:
    """The point's one solution, on the flow that can carry it, with its errors."""
    point, (reduced, solution, problem, grid) = process.point, _on_a_basis(process)
    faintness, settings, tolerance = process.faintness(solution.series), point.settings, point.settings.tolerance
    discretised: DiscretisedFlow
    if reduced is not None and not process.wants_nodal(reduced.basis, solution.amplification, faintness):
        discretised = reduced._replace(basis=on_study_mesh(process.discrete, problem, reduced.basis))
    else:
        faint, highest = faintness < FAINT_PRESSURE, solution.visited.sum(axis=1).max()
        history = _whole_history(process, solution)
        # One solution on a line is cheap enough to be held to the tolerance, whatever its tails.
        allowed = error_estimates.allowed_error(tolerance, 1 if problem.dimension == 1 else solution.amplification)
        discretised, error = process.nodal(solution.visited, history, faint, allowed)
        solution = (with_fixed_prey if settings.method == "flow" else on_nodes)(process, discretised)
        # The reduced solution may have been given up before the prey rose, and steepened the tails.
        if solution.visited.sum(axis=1).max() > 1.5 * highest or (
            settings.method != "flow" and solution.amplification == math.inf
        ):
            discretised, error = process.nodal(solution.visited, history_of(process, solution), faint, allowed)
            solution = on_nodes(process, discretised)
    variables = process.series.variables(solution.series[None], ("time",))
    density = discretised.densities(solution.states)[None]
    variables["density"] = Variable((POINT, "time", "node"), density, "The predators' density")
    ending = (np.array([value]) for value in (0, solution.status, solution.end_time, flow_code(discretised)))
    variables |= path_variables((), *ending)
    del variables["jumps"]
    piece = Piece("solved", [number], variables)
    error_estimates.report_flow_error(piece, discretised, point)
    if not isinstance(discretised, Reduced):
        error_estimates.report_nodal_outputs(piece, process.discrete, point, error, faint)
        piece.facts |= {"error_flow": solution.error} if solution.error else {}
    elif grid:
        error_estimates.report_output_error(piece, point, grid, repeated_error(process, grid, solution, tolerance))
    else:
        error_estimates.report_mesh_error(piece, process.discrete, point, problem, solution.visited)
        error_estimates.report_tail_error(
            piece, process.discrete, point, solution.visited.mean(axis=0), solution.amplification
        )
        estimate = error_estimates.run_error(
            process.discrete, point, problem, discretised.basis, history_of(process, solution)
        )
        error_estimates.report_output_error(
            piece, point, estimate, repeated_error(process, estimate, solution, tolerance)
        )
    if not solution.amplification <= (discretised.basis.amplification if isinstance(discretised, Reduced) else 1):
        text = f"In this run {error_estimates.FAINT_TAIL[FLOW_NAMES[type(discretised)]]}"
        piece.notes.append(Note(number, "tail", text))
    if solution.status == ABSORBED and point.settings.method == "mean-field":
        text = f"run.stop was not met by t = {solution.end_time:.3g}, where the search ended."
        piece.notes.append(Note(number, "stop", text))
    return piece
