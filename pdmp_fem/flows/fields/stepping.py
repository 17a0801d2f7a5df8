"""Step-size control for the fields, and the choice between additive and implicit steps."""

import numpy as np

from pdmp_fem.compiled.kernels import inline, kernel, unrolled_on_demand
from pdmp_fem.compiled.lanes import WIDTH, fma, load, splat, store
from pdmp_fem.flows.fields import state
from pdmp_fem.flows.fields.additive import additive_step, implicit_step, linearise, stiffness
from pdmp_fem.flows.fields.program import add_multiple, clear, inner_product, run
from pdmp_fem.flows.fields.right_hand_side import (
    assign,
    block_size,
    norm,
    observe_trial,
    rate_and_load,
    to_nodes,
    transport,
)
from pdmp_fem.flows.fields.state import Fields
from pdmp_fem.flows.ode.event_location import gauge_variation
from pdmp_fem.flows.ode.state import STUCK, copy

PATIENCE = 4  # Steps that seem held back by stability, before an implicit one is tried.
# From the increments at θ = 1/4, 1/2, 3/4 and 1, to the coefficients of θ, θ², θ³ and θ⁴.
_QUARTIC = np.linalg.inv((np.arange(1, 5)[:, None] / 4) ** np.arange(1, 5))


@kernel
def interpolate(fields: Fields, fraction: float) -> None:
    """Set `trial` to the dense output at this fraction of the step."""
    vectors, size, at = fields.vectors, fields.unknowns.size, splat(fraction)
    assign(fields.y, vectors.trial)
    for i in range(0, size if fraction else 0, WIDTH):
        upper = fma(at, load(vectors.polynomial, 2 * size + i), load(vectors.polynomial, size + i))
        store(vectors.trial, i, fma(at, fma(at, upper, load(vectors.polynomial, i)), load(fields.y, i)))


@kernel
def first_stage(fields: Fields) -> bool:
    """Bring y up to date with the variables and the boundary values, and return whether its derivative is finite."""
    flow, unknowns, vectors = fields.flow, fields.unknowns, fields.vectors
    for i in range(unknowns.variables):
        fields.y[unknowns.first_variable + i] = flow.values[fields.equations.moving[i]]
    fields.y[unknowns.first_variable + unknowns.variables], flow.now.undefined = 0.0, False
    copy(flow.values, flow.trial, len(flow.values))
    assign(fields.y, vectors.trial)
    if len(unknowns.fixed):
        if fields.control.always_stiff:  # Only then can a boundary value use an integral.
            run(fields.program, state.NEEDED, flow.trial, 0)
        run(fields.program, state.BOUNDARY, flow.trial, 0)
        for k in range(len(unknowns.fixed)):
            fields.y[unknowns.fixed[k]] = vectors.trial[unknowns.fixed[k]] = vectors.prescribed[k]
    rate_and_load(fields, flow.values[0])
    flow.stages[0, len(fields.equations.moving)] = flow.stages[1, len(fields.equations.moving)]
    to_nodes(fields, vectors.explicit[0], fields.solver.has_loads)
    transport(fields, vectors.implicit[0])
    check = inner_product(vectors.explicit[0], fields.solver.free) + inner_product(
        vectors.implicit[0], fields.solver.free
    )
    return bool(np.isfinite(check) and not flow.now.undefined)


@unrolled_on_demand
def _measure_noise(fields: Fields) -> None:
    """How far each block's right-hand side moves when y moves by rounding. One that is 0 by cancellation is noise."""
    vectors = fields.vectors
    for i in range(fields.unknowns.size):
        vectors.trial[i] = fields.y[i] * (1 + 1e-13 * np.sin(1.0 + i * (i + 2.0)))
    rate_and_load(fields, fields.flow.values[0])
    to_nodes(fields, vectors.known, fields.solver.has_loads)
    add_multiple(-1.0, vectors.explicit[0], vectors.known)
    for block in range(len(fields.noise)):
        fields.noise[block] = np.fmax(block_size(fields, vectors.known, block), 0.0)


@unrolled_on_demand
def _sample_integrals(fields: Fields) -> float:
    """Give the moving integrals their dense output, by interpolation. Returns its error."""
    flow, moving, samples, worst = fields.flow, fields.equations.moving, fields.flow.stages[2:6], 0.0
    for k in range(4):
        interpolate(fields, (k + 1) / 4)
        observe_trial(fields, flow.values[0] + (k + 1) / 4 * flow.now.length)
        for i in range(fields.unknowns.variables, len(moving)):
            samples[k, i] = flow.trial[moving[i]] - flow.values[moving[i]]
    for i in range(fields.unknowns.variables, len(moving)):
        size = abs(flow.values[moving[i]])
        for power in range(4):
            flow.polynomial[i, power], size = 0.0, max(size, abs(samples[power, i]))
            for k in range(4):
                flow.polynomial[i, power] += _QUARTIC[power, k] * samples[k, i]
        worst = np.fmax(worst, abs(flow.polynomial[i, 3]) / (1000 * fields.control.tolerance * size))
    # An integral may have steps, or be noise, which no step would resolve.
    return min(worst, flow.now.length / (1e6 * fields.control.shortest))


@inline
def _share_dense_output(fields: Fields) -> None:
    """Give the flow that of its variables, and of the total rate's integral."""
    flow, unknowns, count = fields.flow, fields.unknowns, len(fields.equations.moving)
    for i in range(count + 1):
        clear(flow.polynomial[i])
        for power in range(3 if i < unknowns.variables or i == count else 0):
            own = unknowns.first_variable + min(i, unknowns.variables)
            flow.polynomial[i, power] = fields.vectors.polynomial[power, own]


@inline
def _length(fields: Fields, limit: float) -> float:
    """The step to try. On a ladder, it is the first rung past the limit, or the last under the proposal."""
    proposed, rungs = min(fields.now.next, fields.control.longest), fields.solver.rungs
    if not rungs:
        return min(proposed, limit)
    return 2.0 ** (min(np.floor(rungs * np.log2(proposed)), np.ceil(rungs * np.log2(max(limit, proposed / 4)))) / rungs)


@inline
def _first_length(fields: Fields) -> float:
    """A step in which no block changes by more than 1%."""
    vectors, length = fields.vectors, min(1e6 * fields.control.shortest, 1.0)
    assign(vectors.explicit[0], vectors.known)
    add_multiple(1.0, vectors.implicit[0], vectors.known)
    for block in range(len(fields.noise)):
        size = block_size(fields, fields.y, block)
        length = min(length, 0.01 * size / block_size(fields, vectors.known, block)) if size else length
    return max(length, 1e-100)


@inline
def _review_stiffness(fields: Fields, length: float, steady: bool) -> None:
    """After an accepted step: try implicit steps, ever more seldom, if additive ones seem held back by stability."""
    now = fields.now
    if now.stiff:
        now.patience = PATIENCE if length > 16 * now.additive else now.patience
    else:
        # A load on a point or a boundary that varies costs an additive step its order, however slowly it varies.
        held_back = length * stiffness(fields) > 1.5 or (fields.solver.has_loads and steady)
        now.suspicion = now.suspicion + 1 if held_back else max(now.suspicion - 1, 0)
        if now.suspicion > now.patience:
            now.stiff, now.additive, now.next = True, length, 4 * length
            now.suspicion, now.patience, now.age, now.iterations = 0, 2 * now.patience, 1, 1000


@inline
def _is_at_rest(fields: Fields, length: float) -> bool:
    """Whether nothing has moved for a hundred times as long as it took to stop."""
    now, vectors, time = fields.now, fields.vectors, fields.flow.values[0]
    interpolate(fields, 1.0)
    for i in range(fields.unknowns.size):
        vectors.update[i] = vectors.trial[i] - fields.y[i]
    vectors.update[fields.unknowns.first_variable + fields.unknowns.variables] = 0.0
    now.moved = time + length if norm(fields, vectors.update) > 0.3 else now.moved
    return bool(time - now.since > 100 * (now.moved - now.since or 1e4))


@unrolled_on_demand
def _first_turn(fields: Fields, end: float) -> float:
    """The least fraction of the step, up to `end`, at which a condition at a site has turned; or infinity."""
    flow, left, right = fields.flow, 0.0, np.inf
    for k in range(1, 50):
        fraction = end * k / 4 if right == np.inf else (left + right) / 2
        if fraction > end:
            break
        interpolate(fields, fraction)
        observe_trial(fields, flow.values[0] + fraction * flow.now.length)
        run(fields.program, state.TURNED, flow.trial, 0)
        left, right = (left, fraction) if fields.vectors.weights[0] else (fraction, right)
    return right


@kernel
def choose_step(fields: Fields, level: float) -> float:
    """Leave an accepted step, and return the fraction of it that may be taken; or find the flow at rest, or stuck."""
    now, flow, control, start = fields.now, fields.flow, fields.control, fields.flow.values[0]
    if not first_stage(fields):
        flow.now.failure, flow.now.length = STUCK, 0.0
        return 0.0
    # A little past the expected jump, so that it is seldom missed.
    limit = min(flow.now.horizon - start, 1.25 * level / flow.stages[0, len(fields.equations.moving)])
    now.next = now.restart if now.jumped and now.restart else now.next or _first_length(fields)
    rejections, factor, length = 0, 0.0, 0.0
    while True:
        if now.stiff and now.next < 2.5 * now.additive and not control.always_stiff:
            now.stiff, now.next = False, min(now.next, now.additive)
        if now.stiff and now.age and (now.iterations > 20 or rejections or not fields.solver.external):
            linearise(fields)
        flow.now.length = length = _length(fields, limit)
        flow.now.undefined = False
        error = implicit_step(fields, length) if now.stiff else additive_step(fields, length)
        if error <= 1:
            _share_dense_output(fields)
            error = max(error, _sample_integrals(fields)) if control.tracked else error
        width = gauge_variation(fields.equations, flow) if fields.equations.watched and error <= 1 else 0.0
        factor = min(0.85 / np.sqrt(np.sqrt(error)), 0.9 / width, 5.0)
        if error <= 1 and width <= 1:
            break
        now.next, rejections = length * max(factor if rejections < 1 else factor / 2, 0.1), rejections + 1
        if rejections == 2:
            _measure_noise(fields)
        if now.next < control.finest * start + 1e-300:
            flow.now.failure = STUCK
            return 0.0
    # A step that was cut short says little of how long one could be.
    now.next = max(length * min(factor, 1.0 if rejections else 5.0), now.next if factor > 1.5 else 0.0)
    now.restart = now.next if now.jumped else now.restart
    now.jumped, now.age = False, now.age + 1
    for block in range(len(fields.noise)):
        fields.noise[block] *= 0.95
    _review_stiffness(fields, length, factor < 1.05)
    flow.now.resting = control.settles and _is_at_rest(fields, length)
    now.end = 1.0 if flow.now.resting else min(1.0, (flow.now.horizon - start) / length)
    watched = fields.program.routines[state.TURNED] < fields.program.routines[state.TURNED + 1]
    turn = _first_turn(fields, now.end) if watched and not flow.now.resting else np.inf
    now.turns, now.end = turn <= now.end, min(turn, now.end)
    return now.end
