"""A truncated POD basis (Sirovich's method of snapshots), which is enough for ordinary paths.

A basis is tested on trajectories far harsher than most paths, and a jump costs the square of its size. So its vectors
are put in the order of their use by the pilots, and most paths run on the first few. The rest move on to them all.
"""

from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.lanes import WIDTH
from pdmp_fem.coupled import costs
from pdmp_fem.coupled.discretised_flows import Reduced
from pdmp_fem.coupled.process import PILOT_JUMPS, PILOTS, PilotSummary, Process
from pdmp_fem.elements.subspace import farthest_points
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.interface import AMPLIFICATION, TALLIES
from pdmp_fem.flows.training import OTHER_SERIES, average_scales
from pdmp_fem.jumps.outcomes import TOO_MANY_JUMPS, Paths

# The pilots' mass and pressures must be this much within the tolerance, as other paths go a little further.
_SAFETY = 8
_FIRST_PILOTS = 4
_GAIN, _LARGE = 4, 64  # Eight more vectors seldom cut the error by more than this gain.
_AMPLIFICATION, _MARGIN = 3, 0.15
_DUAL_WEIGHT, _SMALL = 0.015, 40  # Against a pilot's snapshot. In a small basis they take more room than they save.


def rotated(basis: Basis, directions: Floats) -> Basis:
    return basis._replace(
        vectors=directions @ basis.vectors,
        parts=directions @ basis.parts @ directions.T,
        loads=basis.loads @ directions.T,
        initial=directions @ basis.initial,
    )


def truncated(discretised: Reduced, truncation: Floats, kind: Any = None) -> Reduced:
    """`truncation` holds the size, the amplification, the error and the fastest decay that is kept; then the box.

    `kind` says, in bytes, how the flow is computed on it. By default that is as on the whole basis.
    """
    basis, (size, amplification, error, fastest) = discretised.basis, truncation[:4]
    first = slice(int(size))
    parts, loads, box = basis.parts[:, first, first].copy(), basis.loads[:, first], truncation[4:].reshape(2, -1)
    if fastest < np.inf:  # A series is as long as the root of the fastest decay, which hardly shows in the solution.
        rates, modes = np.linalg.eigh(parts[0])
        parts[0] += modes * np.maximum(-fastest - rates, 0) @ modes.T
    vectors, initial = basis.vectors[first], basis.initial[first]
    small = Basis(vectors, parts, loads, initial, basis.log_size, box, amplification, error, basis.pace)
    return Reduced(small, discretised.envelope, discretised.kind if kind is None else kind.item().decode())


def truncate(process: Process, discretised: Reduced, visit: PilotSummary) -> tuple[Reduced, dict[str, Any]]:
    """The flow, reordered; and the arrays "core" and "core_kind", for `truncated`, if it has a truncation."""
    span, workload, tolerance = visit.span, process.workload(visit.typical), process.point.settings.tolerance
    untruncated = discretised._replace(kind=costs.cheapest(discretised.basis, workload, costs.MANY_JUMPS))
    if discretised.width <= 2 * WIDTH or not span > 0:
        return untruncated, {}
    early = min(1e-3 * process.point.epsilon / discretised.pace, span / 1e3)
    times = np.unique([*np.geomspace(early, span, 32), *np.linspace(0, span, 64)])
    whole = process.run_pilots(discretised, process.pilots_flow(discretised), PILOTS, PILOT_JUMPS, times, True)
    alive = times < whole.end_time[:, None]
    # Pilots that were cut short say nothing of how far the paths go.
    cut = (whole.status == TOO_MANY_JUMPS).mean() > 0.5 and span < process.point.settings.until / 4
    if cut or alive[::2].sum() < discretised.width:
        return untruncated, {}
    # Half of the pilots choose the order, so that the others test it. The initial density stays first.
    shapes = _shapes(whole.coordinates[::2][alive[::2]])
    if discretised.width > _SMALL:
        shapes = np.vstack([shapes, _dual_solutions(discretised.basis, visit.states)])
    directions = np.eye(discretised.width)
    directions[1:, 1:] = np.linalg.svd(np.linalg.qr(shapes[:, 1:], mode="r"))[2]
    discretised = discretised._replace(basis=rotated(discretised.basis, directions))
    whole = whole._replace(coordinates=whole.coordinates @ directions.T)

    least, greatest = np.split(whole.tallies[:, TALLIES:], 2, axis=1)
    margin, covered = np.ceil(_MARGIN * (greatest.max(axis=0) - least.min(axis=0))), discretised.basis.covered
    box = np.clip([least.min(axis=0) - margin, greatest.max(axis=0) + margin], covered[0], covered[1])
    shapes = _shapes(whole.coordinates[alive])

    def tried(size: int, fastest: float) -> dict[str, Any]:
        truncation = np.array([size, 0, 0, fastest, *box.ravel()])
        kind = np.array(costs.cheapest(truncated(discretised, truncation).basis, workload, costs.MANY_JUMPS), "S8")
        small = truncated(discretised, truncation, kind)
        flow = small.flow(process.point.epsilon)
        for count in (_FIRST_PILOTS, PILOTS):  # Most that fail do so at once.
            trial = process.run_pilots(small, flow, count, PILOT_JUMPS, times, True)
            truncation[1] = min(_AMPLIFICATION * trial.tallies[:, AMPLIFICATION].max(), discretised.basis.amplification)
            truncation[2] = _error(trial, whole, alive, discretised.basis)
            if not truncation[2] <= tolerance:
                break
        return {"core": truncation, "core_kind": kind}

    # Trials on a large basis take as long as many paths, so they must promise a real gain.
    size, largest = WIDTH, discretised.width * (0.8 if discretised.width > _LARGE else 1)
    while size <= largest:
        error, promising = 0.0, np.square(shapes[:, size:]).sum(axis=1).max(initial=0) <= tolerance
        if promising and (error := (core := tried(size, np.inf))["core"][2]) <= tolerance:
            norm = np.linalg.norm(discretised.basis.parts[0, :size, :size], 2)
            gentler = (tried(size, norm / factor) for factor in (16, 8, 4, 2) if core["core_kind"] == b"series")
            core = next((found for found in gentler if found["core"][2] <= tolerance), core)
            basis = discretised.basis._replace(error=max(discretised.basis.error, core["core"][2]))
            return discretised._replace(basis=basis), core
        steps = int(np.clip(np.log(max(error, tolerance) / tolerance) / np.log(_GAIN), 1, 3))
        size += WIDTH * max(1, min(steps, int(largest - size) // WIDTH))
    return untruncated, {}


def _dual_solutions(basis: Basis, states: Floats) -> Floats:
    """exp(s L) f, for each moment's or integral's f. With these in a basis, their errors are of the second order."""
    loads, solutions = _shapes(basis.loads[1 + len(basis.parts) :]), []
    for counts in states[farthest_points(states, 5)]:
        values, modes = np.linalg.eigh(basis.parts[0] + np.tensordot(counts, basis.parts[1:], 1))
        decays = (np.exp((values - values[-1]) * s / basis.pace) for s in (0, 0.1, 0.3, 1, 3))
        solutions += [loads @ modes * decay @ modes.T for decay in decays]
    return _DUAL_WEIGHT * np.vstack(solutions)


def _shapes(states: Floats) -> Floats:
    return states / np.maximum(np.linalg.norm(states, axis=1, keepdims=True), 1e-300)


def _error(trial: Paths, whole: Paths, alive: Any, basis: Basis) -> float:
    """The largest relative difference, while the two have the same counts; which must be nearly always.

    The trial may be of the first pilots only.
    """
    types, first = len(basis.parts) - 1, slice(len(trial.status))
    scales = np.abs(whole.series[alive, types:]).max(axis=0)
    whole, alive = whole.select(first), alive[first]
    same = (trial.series[..., :types] == whole.series[..., :types]).all(axis=2) | ~alive
    agreed = np.minimum.accumulate(same, axis=1)
    if (~agreed[:, -1]).sum() > PILOTS / 10 or not (alive & agreed).any():
        return np.inf
    ours, theirs = (paths.series[alive & agreed, types:] for paths in (trial, whole))
    scales[1:] = average_scales(scales[1:], basis.loads, types)
    errors = np.abs(ours - theirs).max(axis=0) / np.maximum(scales, 1e-300)
    shapes = _shapes(whole.coordinates[alive & agreed])
    shapes[:, : trial.coordinates.shape[2]] -= _shapes(trial.coordinates[alive & agreed])
    others = max(errors[1 + types :].max() / OTHER_SERIES, np.square(shapes).sum(axis=1).max())
    return float(max(_SAFETY * (errors[0] + errors[1 : 1 + types].max()), others))
