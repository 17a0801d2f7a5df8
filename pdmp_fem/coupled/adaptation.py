"""Adapting one mesh to all the points that share it."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled import error_estimates
from pdmp_fem.coupled.discrete import Discrete
from pdmp_fem.coupled.first_mesh import check_fields, mean_mutation
from pdmp_fem.coupled.profiles import eigenvalue_scales, mixing, profile_errors
from pdmp_fem.coupled.system import Point, affine_groups
from pdmp_fem.coupled.tails import AIM, tail_error
from pdmp_fem.elements.accuracy import Estimate, ModeErrors, hidden_peaks
from pdmp_fem.elements.adapt import UNRESOLVED, adapt
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.operator import Family, Operator, family
from pdmp_fem.elements.space import Space
from pdmp_fem.elements.spectra import leading_modes
from pdmp_fem.elements.subspace import farthest_points
from pdmp_fem.flows.basis import BasisBuilder
from pdmp_fem.flows.history import History
from pdmp_fem.flows.training import FAINT_PRESSURE
from pdmp_fem.results.piece import Note

# The most nodes, by dimension. A method that follows time keeps a basis, and a density at each time, on the mesh.
_CAPS = {"stationary": {1: 50_000, 2: 500_000, 3: 300_000}, "timed": {1: 20_000, 2: 150_000, 3: 60_000}}
SPREAD_NODES = 40_000
_GAP = 1e-4
_OUTPUT_SLACK = {1: 1, 2: 10, 3: 200}  # For a mesh that only carries the densities of a flow with a mesh of its own.
_FEEDBACK = 1e3  # The most that is allowed for.


class _Requirement(NamedTuple):
    """Operators that the mesh must serve; for the averaged process, with laws that weigh them."""

    point: Point
    family: Family
    laws: Floats | None = None
    tails: Floats | None = None  # Typical counts, if the density's tails matter.
    history: History | None = None  # The run's own, if it follows a density in time.
    feedback: float = 1.0  # How much the prey's response magnifies the mesh's error.
    slack: float = 1.0  # How many times the tolerance is allowed.


_Excesses = Callable[[Discrete, _Requirement], Iterator[Estimate]]


def adapted_mesh(points: Sequence[Point], start: Space, comm: Any) -> tuple[Mesh, list[Note]]:
    """A mesh on which the start's degree meets the tolerance at all these points; and a note, if none does."""
    first, mesh, degree, method = points[0], start.mesh, start.degree, points[0].settings.method
    cap = _CAPS["stationary" if method == "stationary" else "timed"][mesh.dimension]
    mutation = mean_mutation(points, Space(mesh, 1))

    def refined(mesh: Mesh, requirements: Sequence[_Requirement], excesses: _Excesses) -> tuple[Mesh, float]:
        def excess(space: Space) -> Estimate:
            check_fields(points, space)
            discrete = Discrete(space, first.engine, comm if space.size > SPREAD_NODES else None)
            subgrid = np.zeros(len(space.mesh.cells))
            for field in {field for point in points for field in point.fields}:
                subgrid[discrete.subgrid(field)] = 1
            if subgrid.any():  # Until the mesh sees all that is there, its estimates mean little.
                return Estimate(UNRESOLVED, subgrid)
            return _worst([estimate for requirement in requirements for estimate in excesses(discrete, requirement)])

        return adapt(mesh, degree, mutation, excess, cap)

    groups = affine_groups(points, range(len(points)))
    requirements = [
        _Requirement(points[group[0]], _distinct(family([points[k].operator for k in group]))) for group in groups
    ]
    # A sweep of C leaves L alone.
    ends = [(requirement, points[group[-1]]) for requirement, group in zip(requirements, groups, strict=True)]
    requirements += [
        requirement._replace(point=last)
        for requirement, last in ends
        if last.competition != requirement.point.competition
    ]
    if method != "stationary":
        # A rough mesh first, on which to find where the prey go.
        mesh, _ = refined(mesh, requirements, partial(_excesses, slack=max(1, 1e-3 / first.settings.tolerance)))
        discrete = Discrete(Space(mesh, degree), first.engine)
        requirements = [_visited(discrete, point) for point in points]
    mesh, excess = refined(mesh, requirements, _excesses)
    if excess <= 1 and (followed := [requirement for requirement in requirements if requirement.history is not None]):
        mesh = refined(mesh, followed, _run_excesses)[0]  # Each point's solution says if this fell short.
    if excess <= 1:
        return mesh, []
    text = (
        f"Refinement stopped at its cap of {cap:,} nodes, with an error {excess:.2g} times what run.tolerance allows. "
        f"Raise run.tolerance{', or domain.degree' * (degree < 3)}, or give a finer mesh of your own."
    )
    return mesh, [Note(-1, "refinement", text)]


def _distinct(members: Family) -> Family:
    return Family(members.parts, np.unique(members.weights, axis=0))


def _visited(discrete: Discrete, point: Point) -> _Requirement:
    from pdmp_fem.coupled import averaged_chain, solutions
    from pdmp_fem.coupled.process import NODAL, ROUGH, Process
    from pdmp_fem.coupled.tensor_basis import first_grid

    process, method = Process(discrete, point), point.settings.method
    problem, shares, amplification, history, feedback = discrete.problem(point), None, 1.0, None, 1.0
    own_mesh, gridded = point.flow in NODAL, process.may_use_grid
    if method in ("flow", "mean-field"):
        reduced, solution = solutions.follow(process, problem, ROUGH)
        amplification = solution.amplification
        states = solution.visited
        history = solutions.history_of(process, solution)
        responds = method == "mean-field" or point.stop is not None
        if responds and not own_mesh and not gridded and amplification <= reduced.basis.amplification:
            estimate = error_estimates.run_error(discrete, point, problem, reduced.basis, history)
            repeated = solutions.repeated_error(process, estimate, solution, ROUGH)
            feedback = float(np.clip(repeated / max(estimate.error, 1e-6), 1, _FEEDBACK)) if estimate else 1.0
    elif method == "law":
        chain, *_, shares = averaged_chain.find_laws(process, ROUGH)
        states = chain.truncation.states.astype(float)
    else:
        piloted, visit = process.prepare(problem, ROUGH)
        states, shares, amplification = visit.states, [visit.shares] if process.averaged else None, visit.amplification
        history, own_mesh = visit.history, own_mesh or piloted is None
    if shares is None:
        members = _distinct(problem.family(np.vstack([process.counts, states[farthest_points(states, 3)]])))
        if own_mesh or (gridded and first_grid(discrete, point, states[[0, *states.argmax(axis=0)]])):
            return _Requirement(
                point, problem.family(states.mean(axis=0)[None]), slack=_OUTPUT_SLACK[problem.dimension]
            )
        tails = states.mean(axis=0) if amplification > error_estimates.TAILS_MATTER / 10 else None
        return _Requirement(point, members, None, tails, history, feedback)
    rows, laws = error_estimates.weighty_states(shares, 400)
    return _Requirement(point, problem.family(states[rows]), laws)


def _excesses(discrete: Discrete, requirement: _Requirement, slack: float = 1) -> Iterator[Estimate]:
    """Errors over what is allowed."""
    space, point, members = discrete.space, requirement.point, requirement.family
    tolerance, stationary = slack * requirement.slack * point.settings.tolerance, point.settings.method == "stationary"
    modes = leading_modes(discrete.assembly, members, min(tolerance, 1e-5))
    errors, gaps = ModeErrors(space, members, modes, discrete.assembly.comm), modes.values[:, 0] - modes.values[:, 1]
    allowed = tolerance * eigenvalue_scales(space, errors, 1e-3 if stationary else 0.1)
    # The second mode must be good enough to give the gap, and to be sure that it is the second.
    allowed = np.column_stack([allowed, np.maximum(allowed, max(_GAP, tolerance) * gaps) if stationary else allowed])
    found = np.column_stack([errors.eigenvalue(0), errors.eigenvalue(1)])
    if requirement.laws is None:
        allowed[:, 1] = allowed[:, 1] if stationary else np.maximum(10 * allowed[:, 0], tolerance * gaps)
        excess = float((found / allowed).max())
        cells = errors.cells((found > allowed * min(1, excess) * 0.999) / allowed)
    else:
        allowed[:, 1] = np.maximum(allowed[:, 1], 0.1 * gaps)
        mixed, weights = mixing(errors), requirement.laws.max(axis=0)
        # No mesh can settle a state whose gap is within the eigenvalue's tolerance. Those are warned about instead.
        mixed *= gaps > allowed[:, 0] / 100
        pressures = mixed / (error_estimates.PRESSURES * tolerance)
        excess = float(max((requirement.laws @ (found / allowed)).max(), (requirement.laws @ pressures).max()))
        cells = errors.cells(
            weights[:, None] * (1 / allowed + (pressures / np.maximum(found.sum(axis=1), 1e-300))[:, None])
        )
    yield Estimate(excess, cells)
    if requirement.slack == 1:
        yield _peaks(space, members, modes.values[:, 0])
    if stationary or point.averaged:
        for (error, cells), height in profile_errors(discrete, point, members, modes):
            if height > FAINT_PRESSURE:
                yield Estimate(error / error_estimates.allowed_error(tolerance, 1 / height), cells)
    if requirement.tails is not None:
        error, cells = tail_error(space, point, requirement.tails)
        # Tails that would take the whole mesh are left to a nodal flow, which has its own.
        nodes = space.size * np.mean(np.maximum(cells / AIM, 1) ** (space.dimension / (2 * space.degree)))
        if nodes < _CAPS["timed"][space.dimension] / 4:
            yield Estimate(error / AIM, (cells > AIM).astype(float))
    if point.initial is not None:
        start = error_estimates.start_error(discrete, point, discrete.problem(point))
        yield Estimate(start.error / (10 * tolerance), start.cells)


def _run_excesses(discrete: Discrete, requirement: _Requirement) -> Iterator[Estimate]:
    """The errors on the run's own history, over what is allowed. There are none if a nodal flow will carry it."""
    from pdmp_fem.coupled.process import most_amplification

    point, history, problem = requirement.point, requirement.history, discrete.problem(requirement.point)
    tolerance = point.settings.tolerance / requirement.feedback
    assert history is not None
    yield Estimate(0.0, np.zeros(len(discrete.space.mesh.cells)))
    basis = BasisBuilder(problem, history.counts[0, 0]).along(history, tolerance)
    if not basis.amplification <= most_amplification(point.settings.tolerance):
        return
    if (estimate := error_estimates.run_error(discrete, point, problem, basis, history, tolerance)) is None:
        return
    yield from (_slopes(discrete.space, *growing) for growing in estimate.final_growth())
    excess = estimate.error / error_estimates.allowed_error(tolerance, estimate.magnification)
    if excess > 1 and estimate.faintness >= FAINT_PRESSURE:
        yield Estimate(excess, estimate.cells())


def _slopes(space: Space, operator: Operator, growth: float) -> Estimate:
    """Marks the cells that could hide, from both degrees, a peak on which the density would grow faster."""
    rates = operator.growth(space.mesh.locate(space.rule.points))
    marked = (hidden_peaks(space, operator, growth) > 2) & (np.ptp(rates, axis=1) > np.ptp(rates) / 10)
    return Estimate(UNRESOLVED * marked.any(), marked.astype(float))


def _peaks(space: Space, members: Family, eigenvalues: Floats) -> Estimate:
    steepness = np.max(
        [hidden_peaks(space, members.member(k), eigenvalues[k]) for k in farthest_points(members.weights, 5)], axis=0
    )
    return Estimate(UNRESOLVED * (steepness.max() > 2), (steepness > 2).astype(float))


def _worst(estimates: Sequence[Estimate]) -> Estimate:
    """The largest of these errors over what is allowed. Each that is over 1 marks cells, in proportion."""
    cells = [e.cells * e.error / max(e.cells.sum(), 1e-300) for e in estimates if e.error > 1]
    return Estimate(max(e.error for e in estimates), np.max(cells or [estimates[0].cells], axis=0))
