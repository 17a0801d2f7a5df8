"""Adapting one mesh to all the points that share it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.accuracy import Estimate, ModeErrors, hidden_peaks
from pdmp_fem.elements.adapt import adapt
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.operator import Family, family
from pdmp_fem.elements.space import Space
from pdmp_fem.elements.spectra import leading_modes
from pdmp_fem.elements.subspace import spread
from pdmp_fem.models.community import judging
from pdmp_fem.models.community.checks import check_fields, mean_mutation
from pdmp_fem.models.community.discrete import Discrete
from pdmp_fem.models.community.profiles import eigenvalue_scales, mixing
from pdmp_fem.models.community.reading import Point
from pdmp_fem.models.community.stationary import kin
from pdmp_fem.models.community.tails import AIM, tail_error
from pdmp_fem.results.piece import Note

# The most nodes, by dimension. A method that follows time keeps a basis, and a density at each time, on the mesh.
_CAPS = {"stationary": {1: 50_000, 2: 500_000, 3: 300_000}, "timed": {1: 20_000, 2: 150_000, 3: 60_000}}
SPREAD_NODES = 40_000
_GAP = 1e-4


class _Demand(NamedTuple):
    """Operators that the mesh must serve; for the averaged process, with laws that weigh them."""

    point: Point
    family: Family
    laws: Floats | None = None
    tails: Floats | None = None  # Typical counts, if the density's tails matter.


def adapted_mesh(points: Sequence[Point], mesh: Mesh, comm: Any) -> tuple[Mesh, list[Note]]:
    first = points[0]
    degree, method = first.domain.degree, first.settings.method
    cap = _CAPS["stationary" if method == "stationary" else "timed"][mesh.dimension]
    mutation = mean_mutation(points, Space(mesh, 1))

    def refined(mesh: Mesh, demands: Sequence[_Demand], slack: float = 1) -> tuple[Mesh, float]:
        def excess(space: Space) -> Estimate:
            check_fields(points, space)
            discrete = Discrete(space, first.engine, comm if space.size > SPREAD_NODES else None)
            unseen = np.zeros(len(space.mesh.cells))
            for field in {field for point in points for field in point.fields}:
                unseen[discrete.unseen(field)] = 1
            if unseen.any():  # Until the mesh sees all that is there, its estimates mean little.
                return Estimate(2.0, unseen)
            return _worst([estimate for demand in demands for estimate in _excesses(discrete, demand, slack)])

        return adapt(mesh, degree, mutation, excess, cap)

    groups = kin(points, range(len(points)))
    demands = [_Demand(points[group[0]], _distinct(family([points[k].operator for k in group]))) for group in groups]
    if method != "stationary":
        # A rough mesh first, on which to find where the prey go.
        mesh, _ = refined(mesh, demands, slack=max(1, 1e-3 / first.settings.tolerance))
        discrete = Discrete(Space(mesh, degree), first.engine)
        demands = [_visited(discrete, point) for point in points]
    mesh, excess = refined(mesh, demands)
    if excess <= 1:
        return mesh, []
    text = (
        f"Refinement stopped at its cap of {cap:,} nodes, with an error {excess:.2g} times what run.tolerance allows. "
        f"Raise run.tolerance{', or domain.degree' * (degree < 3)}, or give a finer mesh of your own."
    )
    return mesh, [Note(-1, "refinement", text)]


def _distinct(members: Family) -> Family:
    return Family(members.parts, np.unique(members.weights, axis=0))


def _visited(discrete: Discrete, point: Point) -> _Demand:
    from pdmp_fem.models.community import deterministic, law
    from pdmp_fem.models.community.process import ROUGH, Process

    process, method = Process(discrete, point), point.settings.method
    problem, shares, amplification = discrete.problem(point), None, 1.0
    if method in ("flow", "mean-field"):
        *_, amplification, states = deterministic.follow(process, problem, ROUGH)[1]
    elif method == "law":
        chain, *_, shares = law.find_laws(process, ROUGH)
        states = chain.truncation.states.astype(float)
    else:
        visit = process.prepare(problem, ROUGH)[1]
        states, shares, amplification = visit.states, [visit.shares] if process.averaged else None, visit.amplification
    if shares is None:
        members = _distinct(problem.family(np.vstack([process.counts, states[spread(states, 3)]])))
        return _Demand(point, members, tails=states.mean(axis=0) if amplification > judging.TAILS_MATTER / 10 else None)
    rows, laws = judging.weighty_states(shares, 400)
    return _Demand(point, problem.family(states[rows]), laws)


def _excesses(discrete: Discrete, demand: _Demand, slack: float) -> Iterator[Estimate]:
    """Errors over what is allowed."""
    space, point, members = discrete.space, demand.point, demand.family
    tolerance, stationary = slack * point.settings.tolerance, point.settings.method == "stationary"
    modes = leading_modes(discrete.assembly, members, min(tolerance, 1e-5))
    errors, gaps = ModeErrors(space, members, modes, discrete.assembly.comm), modes.values[:, 0] - modes.values[:, 1]
    allowed = tolerance * eigenvalue_scales(space, errors, 1e-3 if stationary else 0.1)
    # The second mode must be good enough to give the gap, and to be sure that it is the second.
    allowed = np.column_stack([allowed, np.maximum(allowed, max(_GAP, tolerance) * gaps) if stationary else allowed])
    found = np.column_stack([errors.eigenvalue(0), errors.eigenvalue(1)])
    if demand.laws is None:
        allowed[:, 1] = allowed[:, 1] if stationary else np.maximum(10 * allowed[:, 0], tolerance * gaps)
        excess = float((found / allowed).max())
        cells = errors.cells((found > allowed * min(1, excess) * 0.999) / allowed)
    else:
        allowed[:, 1] = np.maximum(allowed[:, 1], 0.1 * gaps)
        mixed, weights = mixing(errors), demand.laws.max(axis=0)
        # No mesh can settle a state whose gap is within the eigenvalue's tolerance. Those are warned about instead.
        mixed *= gaps > allowed[:, 0] / 100
        pressures = mixed / (judging.PRESSURES * tolerance)
        excess = float(max((demand.laws @ (found / allowed)).max(), (demand.laws @ pressures).max()))
        cells = errors.cells(
            weights[:, None] * (1 / allowed + (pressures / np.maximum(found.sum(axis=1), 1e-300))[:, None])
        )
    yield Estimate(excess, cells)
    yield _peaks(space, members, modes.values[:, 0])
    if demand.tails is not None:
        error, cells = tail_error(space, point, demand.tails)
        # Tails that would take the whole mesh are left to the positive flow, which has its own.
        nodes = space.size * np.mean(np.maximum(cells / AIM, 1) ** (space.dimension / (2 * space.degree)))
        if nodes < _CAPS["timed"][space.dimension] / 4:
            yield Estimate(error / AIM, (cells > AIM).astype(float))
    if point.initial is not None:
        start = judging.start_error(discrete, point, discrete.problem(point))
        yield Estimate(start.error / (10 * tolerance), start.cells)


def _peaks(space: Space, members: Family, eigenvalues: Floats) -> Estimate:
    steepness = np.max(
        [hidden_peaks(space, members.member(k), eigenvalues[k]) for k in spread(members.weights, 5)], axis=0
    )
    return Estimate(2.0 if steepness.max() > 2 else 0.0, (steepness > 2).astype(float))


def _worst(estimates: Sequence[Estimate]) -> Estimate:
    """Each one that is over 1 marks cells, in proportion."""
    cells = [e.cells * e.error / max(e.cells.sum(), 1e-300) for e in estimates if e.error > 1]
    return Estimate(max(e.error for e in estimates), np.max(cells or [estimates[0].cells], axis=0))
