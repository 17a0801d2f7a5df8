"""Why a path could not go on: the jump, the time, the state and the fix."""

import math

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.flows.ode.modes import REVISITS
from pdmp_fem.flows.ode.state import CHATTERS, UNDERFLOW
from pdmp_fem.formulas.draws import impossible
from pdmp_fem.formulas.expression import evaluate, names
from pdmp_fem.formulas.lookup import extrapolation
from pdmp_fem.jumps.hybrid import system as codes
from pdmp_fem.models.hybrid.channels import Channel
from pdmp_fem.models.hybrid.process import Process

_SHOWN = 12


def called(jump: Channel) -> str:
    return f"jump {jump.label}" if jump.label.isdigit() else f"jump '{jump.label}'"


def _state(process: Process, values: Floats, only_counts: bool = False) -> str:
    point = process.point
    pairs = list(zip(point.counts if only_counts else point.initial, values[1:], strict=False))
    pairs = [(name, x) for name, x in pairs if " " not in name.removesuffix(" here")]  # Those are not the user's.
    state = ", ".join(f"{name} = {0 if abs(x) == UNDERFLOW else x:.10g}" for name, x in pairs[:_SHOWN])
    return f"at t = {values[0]:.10g}" + f", with {state}" * bool(pairs) + ", …" * (len(pairs) > _SHOWN)


def failure(process: Process) -> RunError:
    now, values = process.state.now, process.work.flow.values
    kind, culprit, value, where = now["failure"], now["culprit"], now["value"], _state(process, values)
    if cause := _bad_table_or_draw(process, where):
        return RunError(cause)
    if process.coupling and (cause := process.coupling.failure(process, where)):
        return RunError(cause)
    if kind == codes.BAD_START:
        name = process.main.names[now["slot"]]
        needed = "a count is a whole number of 0 or more" if name in process.point.counts else "it must be finite"
        name = name.removesuffix(" here")
        return RunError(f"The initial value of {name} was drawn as {value:.10g}, but {needed}. Change its formula.")
    if kind == codes.BAD_RATE:
        return RunError(
            _bad_rate((process.jumps if process.system.tree.slot else process.random)[culprit], value, where)
        )
    if kind == codes.BAD_VALUE:
        return RunError(_bad_value(process, process.jumps[culprit], process.main.names[now["slot"]], value, where))
    if kind == codes.BAD_CONDITION:
        whose = f"The condition of {called(process.jumps[culprit])}" if culprit < len(process.jumps) else "run.stop"
        return RunError(f"{whose} is not defined {where}. Guard it, as in x > 0 and log(x) < 1.")
    if kind == codes.ENDLESS:
        return RunError(_endless(process.jumps[culprit], where))
    if kind in (codes.NO_REST_POINT, codes.UNSTABLE_REST_POINT):
        cause = "never settles" if kind == codes.NO_REST_POINT else "ends at an unstable one"
        return RunError(
            f"The flow has no stable rest point {_state(process, values, True)}: from its initial values it {cause}. "
            f"'{process.method}' needs one in every state. Use run.method = 'exact', with a small run.epsilon."
        )
    if kind == codes.BAD_STEP:
        name = process.main.names[now["slot"]]
        hint = "Shorten run.step, or check" if process.point.step else "Check"
        return RunError(f"{name} blows up {where}. {hint} its derivative and the jumps that change it.")
    return RunError(_bad_flow(process, where))


def _bad_table_or_draw(process: Process, where: str) -> str:
    """The cause, if a table was needed outside its range, or a draw had impossible arguments; else nothing."""
    now, flow, point = process.state.now, process.work.flow, process.point
    state, fired = dict(zip(process.main.names, flow.values, strict=False)), {}
    if now["failure"] == codes.BAD_START:
        fired = {"An initial value": point.start}
    elif now["failure"] == codes.BAD_VALUE and (jump := process.jumps[now["culprit"]]).label:
        fired = {f"The {called(jump)}": jump}
    for key, formula in point.watched.items():
        if beyond := extrapolation(formula, state, 0.5):
            return f"{key.split()[0]}, {where}: {beyond}"
    for whose, jump in fired.items():
        if beyond := next(filter(None, (extrapolation(formula, state) for formula in jump.formulas)), ""):
            return f"{whose} fails {where}: {beyond}"
        for draw in sorted(jump.draws, key=lambda draw: draw.guarded) if math.isnan(now["value"]) else ():
            if problem := impossible(draw.law, *(evaluate(argument, state) for argument in draw.arguments)):
                return f"{whose} fails {where}: {problem} Keep them in range, with min, max or where."
    return ""


def _bad_rate(jump: Channel, rate: float, where: str) -> str:
    if -math.inf < rate < 0:
        return f"The rate of {called(jump)} is negative ({rate:.6g}) {where}. To make it 0 there, write max(…, 0)."
    return f"The rate of {called(jump)} is not finite ({rate:.6g}) {where}. Guard it, as in where(N > 0, 1/N, 0)."


def _bad_value(process: Process, jump: Channel, name: str, value: float, where: str) -> str:
    if not jump.label:
        losses = [j for j in process.random for e in j.effects if e.variable == name and not _adds(e.change)]
        who = " or ".join(map(called, losses))
        return f"The mean of {who} takes the count {name} below 0 {where}. Make its rate vanish with {name}."
    start = f"The {called(jump)} would take {name} to {value:.10g} {where}"
    if not math.isfinite(value) or value > 2**53:
        return f"{start}, which is {'too large' if value > 0 else 'not finite'}. Check its formula."
    if value < 0:
        fix = "Change its condition." if jump.forced else f"Make its rate vanish there, as in rate*({name} > 0)."
        fix = "Draw no more than there is, as with binomial or min." if jump.draws else fix
        return f"{start}, but a count cannot go below 0. {fix}"
    return f"{start}, but a count is a whole number. Use floor(…), or make {name} continuous."


def _adds(change: object) -> bool:
    return isinstance(change, float) and change >= 0


def _endless(jump: Channel, where: str) -> str:
    return (
        f"Forced jumps fire without end {where}; the last is {called(jump)}. "
        "Make one of them leave the state clear of the conditions."
    )


def _bad_flow(process: Process, where: str) -> str:
    flow, now = process.work.flow, process.state.now
    if flow.now["failure"] == CHATTERS:
        first = process.system.equations.first_switch
        piling = {process.main.names[first + k] for k in (flow.now["flipped"], *flow.borders[:, REVISITS].nonzero()[0])}
        conditions = zip(process.forced, process.main.conditions, strict=False)
        if fired := [jump for jump, held in conditions if piling & names(held) and now["last_forced"] >= 0]:
            return _endless(fired[0], where)
        return (
            f"The flow chatters {where}: comparisons in its derivatives flip without end. "
            "Smooth one, as in x/(x + 1e-6) for x > 0: a stiff flow costs little."
        )
    sizes = {name: abs(flow.values[process.main.slots[name]]) for name in process.slopes}
    largest = max(sizes, key=sizes.__getitem__, default=None)
    just_ahead = abs(flow.failed_at[0] - flow.values[0]) < 1e-9 * flow.values[0]
    if (flow.now["undefined"] or just_ahead) and not (largest and sizes[largest] > 1e30):
        state = dict(zip(process.main.names, flow.failed_at, strict=False))
        for jump in process.random:
            if not np.isfinite(rate := evaluate(jump.trigger, state)):
                return _bad_rate(jump, rate, where)
        for name, slope in process.slopes.items():
            if not np.isfinite(evaluate(slope, state)):
                return f"The derivative of {name} is not finite {where}. Guard it, or stop the path before there."
    return f"The flow blows up {where}. Check the derivative of {largest or 't'}, or stop the path before there."
