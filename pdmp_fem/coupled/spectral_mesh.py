"""The spectral flow's grid: the coarsest whose outputs and tails agree with those of a finer one.

An element of degree 8 and length h gets a tail's slope κ wrong by the fraction 1.4e-20 (κ h)¹⁶. On several traits most
of the domain lies on no way between two peaks, so the first grid is far coarser than that asks for.
"""

import math

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.lanes import in_lanes
from pdmp_fem.coupled.discrete import COARSE, Discrete
from pdmp_fem.coupled.discretised_flows import Spectral
from pdmp_fem.coupled.grids import Grids, separable_box, tensor_problem
from pdmp_fem.coupled.system import Point
from pdmp_fem.coupled.tails import AIM, NODES
from pdmp_fem.elements.subspace import farthest_points
from pdmp_fem.elements.tensor import DEGREE, Axis, TensorSpace, kronecker_sum
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.history import History, Outputs, replay
from pdmp_fem.flows.nodal import LOG_SIZE, Cursor, Driver, Sparse
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.spectral import Elements

_STEEPNESS = {1: 8.0, 2: 26.0, 3: 26.0}  # Of the first grid, at the highest counts.
_PILOTS_STEEPNESS = {1: 8.0, 2: 16.0, 3: 20.0}
_MARGIN = {1: 1.9, 2: 1.35, 3: 1.35}  # By which R may then spread further, with the tails still right to about 0.1%.
_FINER, _ROUNDS, _STATES = 1.3, 8, 5
_CUT_STEEPNESS, _CUT_FINER = 12.0, 1.5  # A step that cuts the elements leaves only the second order.
_PATHS, _PATIENCE = 3, 100  # For `amplification`: the paths, and the longest step in the flow's own time scale.


def grid_elements(problem: Problem) -> Elements:
    """A problem on a grid, as the flow's kernels want it."""
    assembly, steady = problem.assembly, problem.parts[0]
    space, stiffness, last = assembly.space, assembly.stiffness(steady), assembly.space.axes[-1]
    rates = np.array([assembly.load(part.growth, part.smooth) for part in problem.parts]) / assembly.masses
    rates = np.pad(rates, [(0, 0)] * space.dimension + [(0, DEGREE - 1)], mode="edge")
    loads = problem.loads.reshape(-1, *space.shape)
    start = problem.initial_load.reshape(1, *space.shape) / assembly.masses
    rates, loads, start = (in_lanes(values).reshape(len(values), -1) for values in (rates, loads, start))
    lengths = (last.weights / np.sqrt(space.mutation(steady, space.dimension - 1))).sum(axis=1)
    mixing = Sparse.of(kronecker_sum(map(Axis.diffusion, space.axes[:-1], stiffness)))
    fastest = sum(map(Axis.fastest, space.axes, stiffness))
    return Elements(stiffness[-1], last.masses, lengths, mixing, fastest, rates, loads, start[0])


def _log_tails(spectral: Spectral, states: Floats, places: Floats, dwell: float) -> Floats:
    """The log of the density over its peak, at these places (trait, place), as the prey stay in each state in turn."""
    driver, rows = Driver(spectral.flow(1.0)), []
    cursor = driver.start()
    for counts in np.repeat(states, 2, axis=0):
        driver.advance(cursor, counts, dwell / 2)
        rows.append(cursor.vector.copy())
    return np.log(np.maximum(spectral.evaluate(np.array(rows), places), 1e-300))


def spectral_problem(
    study: Discrete, point: Point, envelope: Envelope, states: Floats, history: History | None, allowed: float = AIM
) -> tuple[Spectral, float] | None:
    """The spectral flow for these states of the prey, and its grid's error on the history; or None, if it cannot serve.

    The grid is refined until that error is `allowed`, and that of the tails at the peaks of R is within `AIM`. With no
    history it is not checked, and serves for pilots. A grid that is cut by a step aims at `AIM` in both.
    """
    if (box := separable_box(study, point)) is None:
        return None
    grids, cap = Grids(study, point, box, states), NODES[len(box)]
    steepness = (_STEEPNESS if history else _PILOTS_STEEPNESS)[len(box)]
    factor, share = _FINER, 1.0  # The share of a grid's error that its difference from the next one shows.
    if cut := grids.cut:
        steepness, allowed = _CUT_STEEPNESS, max(allowed, AIM)
        factor, share = _CUT_FINER, 1 - 1 / _CUT_FINER**2
    if (space := grids.space(steepness, allowed / 100, cap, cut)) is None:
        return None
    problem = tensor_problem(study, point, space)
    pace, outputs = problem.pace(states.max(axis=0)), Outputs.of(problem)

    def discretised(space: TensorSpace) -> Spectral:
        edges, counts = np.concatenate([axis.edges for axis in space.axes]), np.array(space.shape) // DEGREE + 1
        elements, spread = grid_elements(tensor_problem(study, point, space)), grids.spread
        if cut:  # The flow watches R at the nodes, where it overshoots a step.
            spread = max(spread, np.ptp(elements.rates[0] + states @ elements.rates[1:], axis=1).max())
        limits = 0.0, _MARGIN[len(box)] * (spread + pace / 10), point.settings.tolerance
        return Spectral(elements, envelope, pace, edges, counts, study.space.nodes, *limits)

    if history is None:
        return discretised(space), math.inf
    route, some = replay(history, pace), states[farthest_points(states, _STATES)]
    dwell, reach = min(problem.horizon, grids.depth / (grids.spread + pace / 10)), grids.spread * problem.horizon

    def tried(space: TensorSpace) -> tuple[Spectral, Floats, Floats]:
        spectral = discretised(space)
        return spectral, route.driven(spectral.flow(1.0))[0], _log_tails(spectral, some, grids.peaks, dwell)

    finer = tried(space)
    for _ in range(_ROUNDS):
        ours, finer = finer, tried(space := grids.finer(space, factor))
        # A takeover's time goes as the log of its tail. One that cannot grow within the run may be wrong.
        depths = np.maximum([ours[2], finer[2]], -np.fmin(reach + 20, 600))
        tails = float(np.ptp(depths, axis=0).max() / max(-depths[1].min(), 10))
        error = outputs.error(ours[1], finer[1]) / share
        if (error <= allowed and tails <= AIM) or space.size > cap:
            break
    return (ours[0]._replace(error=tails), error) if max(error, tails) <= max(COARSE, allowed) else None


def amplification(spectral: Spectral, history: History) -> float:
    """The most that an error would grow against the density on the history's first few paths, as a basis would see it.

    A second density goes along, and is fed a flat one at every step. Both are too small for any crowding.
    """
    driver, worst, masses = Driver(spectral.flow(1.0)), 0.0, spectral.problem.loads[1]

    def log_norm(cursor: Cursor) -> float:
        return float(cursor.marks[LOG_SIZE] + np.log(masses @ cursor.vector**2) / 2)

    waits = np.minimum(np.diff(history.times), _PATIENCE / spectral.pace)
    for path in history.counts[:_PATHS]:
        density, noise, log_ratio = driver.start(), driver.start(), 0.0
        for counts, wait in zip(path, waits, strict=False):
            noise.vector[:] /= np.sqrt(masses @ noise.vector**2)
            noise.vector[:] += np.exp(-log_ratio) * (masses > 0) / np.sqrt(masses.sum())
            for cursor, sign in ((density, -1), (noise, 1)):
                cursor.marks[LOG_SIZE] = -1e4 - np.log(masses @ cursor.vector**2) / 2 * (sign < 0)
                driver.advance(cursor, counts, wait)
                log_ratio += sign * (log_norm(cursor) + 1e4)
            worst, log_ratio = max(worst, log_ratio), max(log_ratio, 0.0)
    return float(np.exp(min(worst, 100)))
