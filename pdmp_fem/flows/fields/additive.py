"""One trial step of the fields, with its dense output and its error.

An *additive* step takes A implicitly and the rest explicitly, and so solves only linear systems with a constant matrix.
An *implicit* step serves where the rest is stiff too. Its stages are solved by a simplified Newton iteration, with the
Jacobian's local part. Anderson's acceleration (1965) makes up for the part that is not local, which is of low rank.
"""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled import dense
from pdmp_fem.compiled.kernels import inline, kernel, unrolled_on_demand
from pdmp_fem.compiled.lanes import WIDTH, fma, load, splat, store, total
from pdmp_fem.flows.fields import state
from pdmp_fem.flows.fields.program import add_multiple, clear, inner_product, run
from pdmp_fem.flows.fields.right_hand_side import (
    CONSTANT,
    JACOBIAN,
    assign,
    call_external,
    norm,
    rate_and_load,
    set_scale,
    solve,
    to_nodes,
)
from pdmp_fem.flows.fields.skyline import factorise
from pdmp_fem.flows.fields.state import Fields
from pdmp_fem.flows.fields.tableau import DENSE, ERROR, EXPLICIT, GAMMA, IMPLICIT, NODES, STAGES, WEIGHTS
from pdmp_fem.formulas.native import call

_ITERATIONS, _CONVERGED = 14, 0.05
# The embedded formula is so good that, without this factor, the error of the step itself could pass the estimate.
_CAUTION = 2.0


@kernel
def _known_part(fields: Fields, stage: int, length: float, explicit: Floats) -> None:
    """What a stage takes from y and from the earlier stages, with these weights for their explicit parts."""
    vectors, size = fields.vectors, fields.unknowns.size
    for i in range(0, size, WIDTH):
        found = splat(0.0)
        for k in range(stage):
            found = fma(splat(explicit[k]), load(vectors.explicit, k * size + i), found)
            found = fma(splat(IMPLICIT[stage, k]), load(vectors.implicit, k * size + i), found)
        store(vectors.known, i, fma(splat(length), found, load(fields.y, i)))


@inline
def _keep_implicit_part(fields: Fields, stage: int, length: float) -> None:
    vectors, size = fields.vectors, fields.unknowns.size
    for i in range(0, size, WIDTH):
        change = load(vectors.trial, i) - load(vectors.known, i)
        store(vectors.implicit, stage * size + i, change * splat(1 / (GAMMA * length)))


@kernel
def _conclude(fields: Fields, length: float) -> float:
    """From the stages, and the step's end in `trial`: the dense output, and the error."""
    vectors, size = fields.vectors, fields.unknowns.size
    for i in range(0, size, WIDTH):
        first = second = error = splat(0.0)
        for k in range(STAGES):
            slope = (load(vectors.explicit, k * size + i) + load(vectors.implicit, k * size + i)) * splat(length)
            first, second = fma(splat(DENSE[0, k]), slope, first), fma(splat(DENSE[1, k]), slope, second)
            error = fma(splat(ERROR[k]), slope, error)
        store(vectors.polynomial, i, first)
        store(vectors.polynomial, size + i, second)
        store(vectors.polynomial, 2 * size + i, load(vectors.trial, i) - load(fields.y, i) - first - second)
        store(vectors.update, i, error)
    set_scale(fields, vectors.trial, length)
    return _CAUTION * norm(fields, vectors.update)


@kernel
def additive_step(fields: Fields, length: float) -> float:
    """An additive step, which returns its error. The first stage must be in place."""
    vectors, flow, size, fixed = fields.vectors, fields.flow, fields.unknowns.size, fields.unknowns.fixed
    if fields.solver.rungs:
        call_external(fields.solver.external, CONSTANT, GAMMA * length)
    else:
        factorise(fields.solver.plain, fields.solver.masses, GAMMA * length)
    bend = vectors.polynomial[0]  # The stages' third difference, for `stiffness`.
    clear(bend)
    for stage in range(1, STAGES):
        time = flow.values[0] + NODES[stage] * length
        _known_part(fields, stage, length, EXPLICIT[stage])
        assign(vectors.known, vectors.update)
        clear(vectors.load)
        if len(fixed):
            flow.trial[0] = time
            for i in range(fields.unknowns.variables):
                flow.trial[fields.equations.moving[i]] = vectors.known[fields.unknowns.first_variable + i]
            run(fields.program, state.BOUNDARY, flow.trial, 0)
            for k in range(len(fixed)):
                vectors.load[fixed[k]] = vectors.prescribed[k]
        solve(fields, False)
        assign(vectors.update, vectors.trial)
        add_multiple(ERROR[stage], vectors.update, bend)
        _keep_implicit_part(fields, stage, length)
        rate_and_load(fields, time)
        to_nodes(fields, vectors.explicit[stage], fields.solver.has_loads)
    add_multiple(ERROR[0], fields.y[:size], bend)
    assign(bend, vectors.known)
    for stage in range(STAGES):
        add_multiple(length * (WEIGHTS[stage] - EXPLICIT[STAGES - 1, stage]), vectors.explicit[stage], vectors.trial)
    return _conclude(fields, length)


@kernel
def stiffness(fields: Fields) -> float:
    """After an additive step: the rate at which its explicit part responds to y, from their third differences."""
    vectors, size = fields.vectors, fields.unknowns.size
    response = change = splat(0.0)
    for i in range(0, size, WIDTH):
        found, scale = splat(0.0), load(vectors.scale, i)
        for k in range(STAGES):
            found = fma(splat(ERROR[k]), load(vectors.explicit, k * size + i), found)
        found, moved = found / scale, load(vectors.known, i) / scale
        response, change = fma(found, found, response), fma(moved, moved, change)
    return np.sqrt(total(response) / total(change))


@unrolled_on_demand
def linearise(fields: Fields) -> None:
    """The Jacobian's local part, at y."""
    flow = fields.flow
    assign(fields.y, fields.vectors.trial)
    rate_and_load(fields, flow.values[0])
    run(fields.program, state.LINEARISE, flow.trial, 0)
    fields.now.age = 0


@inline
def _factorise(fields: Fields, multiple: float) -> None:
    solver, flow, count = fields.solver, fields.flow, fields.unknowns.variables
    if solver.external:
        call_external(solver.external, JACOBIAN, multiple)
    else:
        factorise(solver.stiff, solver.masses, multiple)
    if count:
        for i in range(count):
            clear(flow.jacobian[i])
        call(fields.equations.jacobian, flow.values, fields.equations.constants, flow.jacobian)
        for i in range(count):
            for j in range(count):
                solver.factors[i, j] = (i == j) - multiple * (
                    flow.jacobian[i, j] if np.isfinite(flow.jacobian[i, j]) else 0
                )
        dense.factorise(solver.factors, solver.pivots)


@inline
def _accelerate(fields: Fields, iteration: int) -> None:
    """Turn the Newton correction in `update` into Anderson's. The secants of a step serve all its stages.

    A pair is a change q of the correction, over its scale, and s + q, for the step s that made it. The q's are
    orthonormal. The last pair is scratch for the previous correction and step.
    """
    vectors, now, size = fields.vectors, fields.now, fields.unknowns.size
    residuals, steps, update, scaled = vectors.secants[0], vectors.secants[1], vectors.update, vectors.rate
    last = len(residuals) - 1
    if iteration:
        now.pairs = now.pairs if now.pairs < last else 0
        q, s = residuals[now.pairs], steps[now.pairs]
        for i in range(size):
            change = update[i] - residuals[last, i]
            q[i], s[i] = change / vectors.scale[i], steps[last, i] + change
        before = inner_product(q, q)
        for k in range(now.pairs):
            share = inner_product(residuals[k], q)
            add_multiple(-share, residuals[k], q)
            add_multiple(-share, steps[k], s)
        after = inner_product(q, q)
        for i in range(size):
            q[i], s[i] = q[i] / np.sqrt(after), s[i] / np.sqrt(after)
        # A change that the earlier ones explain shows that they are out of date.
        now.pairs = now.pairs + 1 if after > 1e-8 * before else 0
    assign(update, residuals[last])
    for i in range(size):
        scaled[i] = update[i] / vectors.scale[i]
    for k in range(now.pairs):
        add_multiple(-inner_product(residuals[k], scaled), steps[k], update)
    assign(update, steps[last])


@inline
def _solve_stage(fields: Fields, stage: int, length: float) -> bool:
    vectors, flow, fixed, multiple = fields.vectors, fields.flow, fields.unknowns.fixed, GAMMA * length
    for iteration in range(_ITERATIONS):
        rate_and_load(fields, flow.values[0] + NODES[stage] * length)
        run(fields.program, state.TRANSPORT, flow.trial, 0)
        run(fields.program, state.BOUNDARY, flow.trial, 0)
        for i in range(0, fields.unknowns.size, WIDTH):
            behind = load(vectors.known, i) - load(vectors.trial, i)
            store(vectors.update, i, fma(splat(multiple), load(vectors.rate, i), behind))
            store(vectors.load, i, splat(multiple) * load(vectors.load, i))
        for k in range(len(fixed)):
            vectors.load[fixed[k]] = vectors.prescribed[k] - vectors.trial[fixed[k]]
        solve(fields, True)
        first = stage == 1 and iteration == 0
        if first:
            assign(vectors.update, vectors.rate)
            add_multiple(1.0, vectors.trial[: len(vectors.rate)], vectors.rate)
            set_scale(fields, vectors.rate, length)
        _accelerate(fields, iteration)
        add_multiple(1.0, vectors.update, vectors.trial)
        size, fields.now.iterations = norm(fields, vectors.update), fields.now.iterations + 1
        if not _CONVERGED * (0.02 if first else 1.0) < size < np.inf:
            return bool(size < np.inf)
    return False


@unrolled_on_demand
def implicit_step(fields: Fields, length: float) -> float:
    """An implicit step, which returns its error: infinity, if a stage was not found. The first must be in place."""
    vectors = fields.vectors
    _factorise(fields, GAMMA * length)
    assign(fields.y, vectors.trial)
    fields.now.pairs = fields.now.iterations = 0
    for stage in range(1, STAGES):
        _known_part(fields, stage, length, IMPLICIT[stage])
        for i in range(0, fields.unknowns.size if stage > 1 else 0, WIDTH):
            start = load(fields.y, i)
            store(vectors.trial, i, fma(splat(NODES[stage] / NODES[stage - 1]), load(vectors.trial, i) - start, start))
        if not _solve_stage(fields, stage, length):
            return np.inf
        _keep_implicit_part(fields, stage, length)
        clear(vectors.explicit[stage])
    return _conclude(fields, length)
