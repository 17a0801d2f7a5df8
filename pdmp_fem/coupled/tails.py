"""How well a mesh resolves the density's tails, and a mesh for the positive flow that does.

Where R is under the growth rate λ, the density falls like exp(−κ × distance), with κ² = (λ − R) / m. Elements of
degree p and size h get κ wrong by the fraction c_p (κ h)^2p, and with it the time that a tail takes to grow.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discrete import COARSE, Discrete
from pdmp_fem.coupled.discretised_flows import Positive
from pdmp_fem.coupled.first_mesh import check_fields, grid_lines
from pdmp_fem.coupled.system import Point
from pdmp_fem.elements.accuracy import Estimate
from pdmp_fem.elements.location import interpolation
from pdmp_fem.elements.lumped import delaunay, links
from pdmp_fem.elements.mesh import Mesh, box_mesh
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.refine import refine_all
from pdmp_fem.elements.rough import rough_load
from pdmp_fem.elements.space import Space, Weight
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.history import History, Outputs, Replay, replay
from pdmp_fem.flows.nodal import Driver, Sparse
from pdmp_fem.flows.positive import Lumped, positive_flow

AIM = 1e-3
NODES = {1: 60_000, 2: 250_000, 3: 300_000}
_DISPERSION = {1: 1 / 24, 2: 1 / 1440, 3: 1 / 201_600, 4: 1 / 50_803_200}


def tail_error(space: Space, point: Point, counts: Floats) -> Estimate:
    """The relative error of the decay rate κ in each cell, for the steepest tail that these counts could make."""
    corners, at = space.mesh.points[space.mesh.cells], space.mesh.locate(space.rule.points)
    rates = sum(weight * part.growth(at) for weight, part in zip([1, *counts], point.parts, strict=True))
    inverses = np.linalg.inv(point.parts[0].mutation(corners.mean(axis=1).T))
    sides = corners[:, :, None] - corners[:, None]
    lengths = np.einsum("cabi,cij,cabj->cab", sides, inverses, sides).max(axis=(1, 2)) / space.dimension
    errors = _DISPERSION[space.degree] * ((np.max(rates) - np.min(rates, axis=1)) * lengths) ** space.degree
    return Estimate(float(errors.max()), errors)


class LumpedProblem:
    def __init__(self, study: Discrete, point: Point, mesh: Mesh) -> None:
        self.mutation = Operator(tuple(pair for pair in point.parts[0].terms if pair[0].entry is not None))
        self.space = space = Space(delaunay(mesh, self.mutation), 1)
        check_fields([point], space)
        self.point, discrete = point, Discrete(space, point.engine)
        discrete.middle = study.middle
        self.links, loads = links(discrete.assembly, self.mutation), discrete.loads(point)
        tolerance, masses = point.settings.tolerance, loads[1]
        fields = point.death, *(prey.predation for prey in point.prey), point.initial
        death, *predation, initial = (np.maximum(discrete.rough_load(field, tolerance)[0], 0) for field in fields)
        loads = np.vstack([loads[:2], predation, loads[2 + len(predation) :]])
        self.peak = max(np.max(predation / masses), 1e-200)
        rates = np.array([-death, *point.conversion * np.array(predation)]) / masses
        mixing, nowhere = sparse.diags_array(1 / masses) @ self.links.weights, sparse.csr_array((0, space.size))
        self.problem = Lumped(Sparse.of(mixing), rates, loads, initial / masses, Sparse.of(nowhere))

    def errors(self, states: Floats, envelope: Envelope) -> Floats:
        """For the links along each trait: (κ h)² / 24, with κ as trial flows show it, and at most as R allows."""
        entries, nodes, point = sparse.triu(self.links.weights).tocoo(), self.space.nodes, self.point
        a, b = entries.row, entries.col
        steps, middles = (nodes[:, a] - nodes[:, b]).T, (nodes[:, a] + nodes[:, b]) / 2
        lengths = np.einsum(
            "li,li->l", steps, np.linalg.solve(self.mutation.mutation(middles), steps[..., None])[..., 0]
        )
        driver, worst = Driver(positive_flow(self.problem, envelope, 1.0)), np.zeros(len(a))
        assert point.initial is not None
        start = point.initial(nodes)
        bend = np.abs(point.initial(middles) - (start[a] + start[b]) / 2) / max(start.max(), 1e-300)
        for counts in states:
            rates, halfway = (
                np.array([1, *counts]) @ [part.growth(at) for part in point.parts] for at in (nodes, middles)
            )
            top = max(rates.max(), halfway.max())
            pace = max(top - np.median(rates), abs(top), self.mutation.slowest_mixing(nodes))
            seen, state = 12 * np.abs(halfway - (rates[a] + rates[b]) / 2) / pace, driver.start()
            for _ in range(2):
                wait = min(point.settings.until / point.epsilon, 40 / pace) / 2
                driver.advance(state, counts, wait)
                ratios = state.vector[a] / state.vector[b].clip(1e-290)
                unseen = np.minimum(state.vector[a], state.vector[b]) < 1e-250
                seen = np.maximum(seen, np.where(unseen, 0, ratios + 1 / ratios.clip(1e-290) - 2))
            # Mutation alone smooths a rough start over the length √(m / pace), which must be resolved too.
            allowed = np.maximum(
                top - np.minimum(halfway, np.minimum(rates[a], rates[b])), pace * np.minimum(1, 100 * bend)
            )
            worst = np.maximum(worst, np.minimum(np.maximum(seen, 12 * bend), allowed * lengths) / 24)
        along = np.abs(steps) > 1e-9 * np.ptp(nodes, axis=1)
        return np.array([worst[links].max(initial=0) for links in along.T])

    def observed(self, route: Replay, envelope: Envelope) -> tuple[Floats, float]:
        """The observables at the snapshots that are reported; and the work that they took, in nodes times terms."""
        rows, terms = route.driven(positive_flow(self.problem, envelope, 1.0))
        return rows, self.space.size * terms

    def start_error(self, exact: Floats) -> float:
        """The relative error in the first mass and pressures, from lumping and from straightening curved cells."""
        mass, *pressures = np.abs(self.problem.loads[1 : 1 + len(exact)] @ self.problem.initial - exact)
        return (
            float(max(mass / exact[0], max(pressures) / max(exact[1:].max(), 1e-3 * exact[0] * self.peak)))
            if exact[0]
            else 0.0
        )


def positive_problem(
    study: Discrete, point: Point, envelope: Envelope, states: Floats, history: History | None = None, work: float = 0.0
) -> tuple[Positive, float]:
    """A mesh of linear elements that the user fixed is kept if it will do. Any other is made finer, up to a cap.

    Given a `history`, it also returns the mesh's error in the outputs, and spends up to `work` on bringing it to `AIM`.
    """
    keys, mesh, cap = point.domain, study.space.mesh, NODES[study.space.dimension]
    fixed = keys.degree == 1 and keys.refine is not None
    if keys.box is not None:
        cells = np.array(keys.cells or [{1: 128, 2: 32, 3: 12}[len(keys.box)]] * len(keys.box)) * 2 ** (
            keys.refine or 0
        )
        mesh = _box(point, cells)
    attempt = LumpedProblem(study, point, mesh)
    assert point.initial is not None
    initial, tolerance = point.initial, point.settings.tolerance
    weights: list[Weight] = [initial, *(partial(_product, initial, prey.predation) for prey in point.prey)]
    exact = np.array([rough_load(study.space, weight, max(tolerance, 1e-5))[0].sum() for weight in weights])
    tails = attempt.errors(states, envelope)
    errors = np.maximum(tails, attempt.start_error(exact))
    while errors.max() > (COARSE if fixed else AIM) or attempt.links.added > COARSE:
        fixed, measure = False, errors.max() > 16 * AIM
        if keys.box is not None:
            factors = _finer(cells, np.sqrt(errors / AIM).clip(max=8), attempt, cap)
            cells, predicted = cells * factors, tails / factors**2
            if factors.max() == 1:
                break
            mesh = _box(point, cells)
        else:
            if attempt.space.size * 2**mesh.dimension > cap or (errors.max() <= AIM and mesh.dimension == 3):
                break
            mesh, predicted = refine_all(mesh).mesh, tails / 4
        added, attempt = attempt.links.added, LumpedProblem(study, point, mesh)
        tails = attempt.errors(states, envelope) if measure else predicted
        errors = np.maximum(tails, attempt.start_error(exact))
        if errors.max() <= AIM and attempt.links.added > 0.7 * added:
            break
    in_outputs = 0.0
    if history is not None:
        attempt, in_outputs = _checked(study, point, envelope, attempt, cells if keys.box else None, history, work)
    transfer = interpolation(attempt.space, study.space.nodes)
    problem, pace = attempt.problem._replace(transfer=Sparse.of(transfer)), study.problem(point).pace(states[-1])
    return Positive(problem, envelope, pace, float(errors.max()), attempt.links.added), in_outputs


def _box(point: Point, cells: Any) -> Mesh:
    """A box's mesh, with grid lines on the steps in mutation, unless the cells are the user's or would be thin."""
    keys = point.domain
    assert keys.box is not None
    lines = grid_lines(keys.traits, keys.box, point.mutation.values() if keys.cells is None else ())
    gaps = (
        np.diff([low, *found, high]).min() / (high - low) for found, (low, high) in zip(lines, keys.box, strict=True)
    )
    return box_mesh(
        keys.box,
        cells.tolist(),
        [found[: None if gap * n > 1 else 0] for found, gap, n in zip(lines, gaps, cells, strict=True)],
    )


def _checked(
    study: Discrete,
    point: Point,
    envelope: Envelope,
    attempt: LumpedProblem,
    cells: Any,
    history: History,
    budget: float,
) -> tuple[LumpedProblem, float]:
    """A mesh fine enough for the outputs, and their error by Richardson's rule, from a coarser or a finer one."""
    problem, dimension = study.problem(point), study.space.dimension
    route, outputs = replay(history, problem.pace(history.counts[0, 0])), Outputs.of(problem)._replace(floor=0.0)
    rows, work = attempt.observed(route, envelope)
    error = math.inf
    if cells is not None:
        error = (
            outputs.error(LumpedProblem(study, point, _box(point, -(-cells // 2))).observed(route, envelope)[0], rows)
            / 3
        )
    while error > AIM:
        # The work goes as the nodes, times the square of the cells along a side.
        room = min(
            (budget / max(work, 1)) ** (1 / (dimension + 2)), (NODES[dimension] / attempt.space.size) ** (1 / dimension)
        )
        factor = 2 if cells is None else int(min(room, np.ceil(1.1 * math.sqrt(min(error, 0.1) / AIM))))
        if not 2 <= factor <= room:
            break
        cells = None if cells is None else cells * factor
        attempt = LumpedProblem(
            study, point, refine_all(attempt.space.mesh).mesh if cells is None else _box(point, cells)
        )
        before, (rows, work) = rows, attempt.observed(route, envelope)
        error = outputs.error(before, rows) / (factor**2 - 1)
    return attempt, error


def _product(first: Weight, second: Weight, points: Floats) -> Floats:
    return first(points) * second(points)


def _finer(cells: Any, wanted: Floats, attempt: LumpedProblem, cap: int) -> Any:
    """Whole factors for a box's cells, so that the study's vertices stay nodes."""
    if attempt.links.added > AIM:  # Correlated mutation needs cells that are square in its own metric.
        nodes = attempt.space.nodes
        sides = np.ptp(nodes, axis=1) / cells / np.sqrt(np.diag(attempt.mutation.mutation(nodes).mean(axis=0)))
        wanted = np.rint(sides / (sides / np.maximum(wanted, 1)).min())
    factors = np.ceil(np.maximum(wanted, 1)).astype(int)
    while math.prod(cells * factors + 1) > cap and factors.max() > 1:
        factors[factors.argmax()] -= 1
    return factors
