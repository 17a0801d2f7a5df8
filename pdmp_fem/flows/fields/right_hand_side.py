"""The fields' right-hand side, their linear systems, and the norm in which their errors are measured."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled import dense
from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.compiled.lanes import WIDTH, fma, load, store
from pdmp_fem.flows.fields import state
from pdmp_fem.flows.fields.program import clear, run
from pdmp_fem.flows.fields.skyline import substitute
from pdmp_fem.flows.fields.state import Fields
from pdmp_fem.flows.ode.state import evaluate

TINY = 1e-290
# What the external solver is asked to factorise. It is asked to solve by the number of the routine.
CONSTANT, JACOBIAN = 1, 2


@intrinsic
def call_external(_: Any, address: Any, request: Any, multiple: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
        builder.call(builder.inttoptr(values[0], shape.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64), emit


@inline
def assign(source: Floats, target: Floats) -> None:
    """Copy a whole number of lanes."""
    for i in range(0, len(source), WIDTH):
        store(target, i, load(source, i))


@kernel
def observe_trial(fields: Fields, time: float) -> None:
    """Give the flow's `trial` this time, and the variables and the needed integrals of the fields' `trial`."""
    values = fields.flow.trial
    values[0] = time
    for i in range(fields.unknowns.variables):
        values[fields.equations.moving[i]] = fields.vectors.trial[fields.unknowns.first_variable + i]
    run(fields.program, state.NEEDED, values, 0)


@kernel
def rate_and_load(fields: Fields, time: float) -> None:
    """r and b, at `trial`."""
    flow, unknowns, rate = fields.flow, fields.unknowns, fields.vectors.rate
    observe_trial(fields, time)
    evaluate(fields.equations, flow, flow.stages[1])
    clear(rate)
    clear(fields.vectors.load)
    run(fields.program, state.RIGHT_HAND_SIDE, flow.trial, 0)
    for i in range(unknowns.variables):
        rate[unknowns.first_variable + i] = flow.stages[1, i]
    rate[unknowns.first_variable + unknowns.variables] = flow.stages[1, len(fields.equations.moving)]


@inline
def _solve_externally(fields: Fields, routine: int) -> None:
    """With the external solver's factors; or, if it has left none, by asking it."""
    if fields.program.code[fields.program.routines[routine], 3]:
        run(fields.program, routine, fields.flow.trial, 0)
    else:
        call_external(fields.solver.external, routine, 0.0)


@kernel
def to_nodes(fields: Fields, out: Floats, loaded: bool) -> None:
    """out = rate + M⁻¹ load. The load may be taken for 0, unless it is `loaded`."""
    solver, vectors = fields.solver, fields.vectors
    for i in range(0, len(out), WIDTH):
        free = load(vectors.rate, i) * load(solver.free, i)
        store(out, i, fma(load(vectors.load, i), load(solver.inverse_masses, i), free))
    if solver.rungs and loaded:
        clear(vectors.update)
        for i in fields.unknowns.fixed:
            vectors.load[i] = 0.0
        _solve_externally(fields, state.MASS_SOLVE)
        for i in range(0, len(out), WIDTH):
            store(out, i, load(out, i) + load(vectors.update, i))


@kernel
def transport(fields: Fields, out: Floats) -> None:
    """out = M⁻¹ A y, at `trial`."""
    clear(fields.vectors.rate)
    clear(fields.vectors.load)
    run(fields.program, state.TRANSPORT, fields.flow.trial, 0)
    to_nodes(fields, out, True)


@kernel
def solve(fields: Fields, stiff: bool) -> None:
    """Replace `update` by x, where (M − c W) x = M update + load; but x = load at the fixed unknowns.

    W is A, or if `stiff` the Jacobian's local part. The system must have been factorised.
    """
    solver, update, first = fields.solver, fields.vectors.update, fields.unknowns.first_variable
    if solver.rungs or (stiff and solver.external):
        _solve_externally(fields, state.SOLVE)
    else:
        matrix = solver.stiff if stiff else solver.plain
        for i in matrix.order:
            update[i] = update[i] * solver.masses[i] * solver.free[i] + fields.vectors.load[i]
        substitute(matrix, update)
    if stiff:
        dense.solve(solver.factors, solver.pivots, update[first:])


@inline
def _mean_square(vector: Floats, weights: Floats, start: int, end: int, unit: float) -> float:
    found = 0.0
    for i in range(start, end):
        found += weights[i] * (vector[i] * unit) ** 2
    return found


@kernel
def block_size(fields: Fields, vector: Floats, block: int) -> float:
    """The root mean square of a block."""
    start, end, weights = fields.unknowns.blocks[block, 0], fields.unknowns.blocks[block, 1], fields.unknowns.weights
    square = _mean_square(vector, weights, start, end, 1.0)
    return (
        np.sqrt(square) if not square < 1e-280 else 1e-150 * np.sqrt(_mean_square(vector, weights, start, end, 1e150))
    )


@inline
def _envelope(fields: Fields, scale: Floats) -> None:
    """Raise a population's scale wherever it falls faster than the mesh can follow, as it does at a zero."""
    cell_nodes, steepest = fields.unknowns.cell_nodes, fields.unknowns.steepest
    for k in range(2 * len(cell_nodes)):
        nodes, least = cell_nodes[k if k < len(cell_nodes) else 2 * len(cell_nodes) - 1 - k], 0.0
        for node in nodes:
            least = max(least, scale[node])
        for node in nodes:
            scale[node] = max(scale[node], steepest * least)


@kernel
def set_scale(fields: Fields, later: Floats, length: float) -> None:
    """The error that each unknown may have, in a step of this length from y to `later`."""
    unknowns, scale, tolerance = fields.unknowns, fields.vectors.scale, fields.control.tolerance
    for block in range(len(unknowns.blocks)):
        start, end, peak = unknowns.blocks[block, 0], unknowns.blocks[block, 1], 0.0
        if unknowns.blocks[block, 2]:
            for i in range(start, end):
                scale[i] = tolerance * max(abs(fields.y[i]), abs(later[i]))
                peak = max(peak, scale[i])
            for i in range(start, end):
                scale[i] = max(scale[i], unknowns.faintest * peak, TINY)
            _envelope(fields, scale[start:end])
        else:
            before, after = block_size(fields, fields.y, block), block_size(fields, later, block)
            new = length <= fields.control.shortest and before < after / 2
            allowed = (after if new else tolerance * max(before, after)) + length * fields.noise[block] + TINY
            for i in range(start, end):
                scale[i] = allowed
    integral = unknowns.first_variable + unknowns.variables
    scale[integral] = tolerance * (1 + abs(later[integral]))


@kernel
def norm(fields: Fields, vector: Floats) -> float:
    """The worst of the blocks over their scales: at any node for a population, and else in the mean square."""
    unknowns, scale = fields.unknowns, fields.vectors.scale
    integral = unknowns.first_variable + unknowns.variables
    worst = check = abs(vector[integral]) / scale[integral]
    for block in range(len(unknowns.blocks)):
        start, end = unknowns.blocks[block, 0], unknowns.blocks[block, 1]
        for i in range(start, end if unknowns.blocks[block, 2] else start + 1):
            ratio = (abs(vector[i]) if unknowns.blocks[block, 2] else block_size(fields, vector, block)) / scale[i]
            worst, check = max(worst, ratio), check + ratio
    return worst if check < np.inf and not fields.flow.now.undefined else np.inf
