"""The first time at which a condition holds between two jumps, by bisection with Moore's interval arithmetic."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import entry, implements, kernel, on_demand
from pdmp_fem.flows.interface import observe
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.intervals import Program, at_steps, enclose, translate

FOREVER = 1e100
_STEPS, _MOST_SHORT = 10_000_000, 1000


class StopCondition(NamedTuple):
    """A condition on the time, the counts and a flow's observables, in that order."""

    program: Program
    at_steps: Program
    on_time: bool
    on_flow: bool
    pace: float  # A time in which the flow changes little, just after a jump.
    low: Floats
    high: Floats
    samples: Floats


def stop_condition(
    condition: Expression | None, counts: Iterable[str] = (), observables: Sequence[str] = (), pace: float = np.inf
) -> StopCondition:
    used, order = frozenset() if condition is None else names(condition), ["t", *counts, *observables]
    (low, high), samples = np.zeros((2, len(order))), np.zeros((3, len(observables)))
    program, on_flow = translate(condition, order), bool(used & set(observables))
    return StopCondition(program, at_steps(program), "t" in used, on_flow, pace, low, high, samples)


@kernel
def _sample(flow: Any, stop: StopCondition, wait: float, row: int) -> None:
    observe(flow, wait, stop.samples[row], stop.low[:0])


@kernel
def _may_hold(stop: StopCondition, since: float, left: float, right: float, exactly_at_right: bool) -> bool:
    """Whether the condition can hold in an interval. Three samples and their second difference bound the flow."""
    stop.low[0], stop.high[0] = since + left, since + right
    first = len(stop.low) - stop.samples.shape[1]
    for k in range(stop.samples.shape[1] if stop.on_flow else 0):
        a, b, c = stop.samples[0, k], stop.samples[1, k], stop.samples[2, k]
        bend = abs(a - 2 * b + c)
        stop.low[first + k] = c if exactly_at_right else min(a, b, c) - bend
        stop.high[first + k] = c if exactly_at_right else max(a, b, c) + bend
    return enclose(stop.program, stop.low, stop.high)[1] > 0


@on_demand
def first_time(flow: Any, stop: StopCondition, counts: Any, since: float, start: float, end: float) -> float:
    """The least wait in [start, end], after the jump at time `since`, at which the condition holds; or infinity."""
    for i in range(len(counts)):
        stop.low[1 + i] = stop.high[1 + i] = counts[i]
    if stop.on_flow:
        _sample(flow, stop, start, 2)
    if _may_hold(stop, since, start, start, True):
        return start
    left, end = start, min(end, FOREVER) if stop.on_time or stop.on_flow else start
    step, moved, short_steps = end - left, True, 0
    for _ in range(_STEPS):
        if left >= end:
            break
        # A sum of exponentials varies no faster than the time since it began.
        reach = max(stop.pace, left / 2) if stop.on_flow else np.inf
        right = min(end, left + min(step, reach))
        if stop.on_flow:
            for k in range(stop.samples.shape[1] if moved else 0):
                stop.samples[0, k] = stop.samples[2, k]
            _sample(flow, stop, (left + right) / 2, 1)
            _sample(flow, stop, right, 2)
        # Bounds can never tell two equal series apart. After many short intervals, they are judged by their end.
        short = right - left < reach / 1024
        short_steps += short
        by_its_end = short and (short_steps > _MOST_SHORT or right - left < 1e-9 * reach)
        moved = not _may_hold(stop, since, left, right, by_its_end)
        if moved:
            left, step = right, 2 * (right - left)
        elif right - left <= 1e-14 * (since + right) + 1e-300:
            # Where mod(t, 5) falls from 5 to 0, it is 0, and does not pass through the values between.
            stop.low[0], stop.high[0] = stop.low[0] * (1 - 1e-15), stop.high[0] * (1 + 1e-15)
            if enclose(stop.at_steps, stop.low, stop.high)[1] > 0:
                return right
            left, step, moved = right, 2 * (right - left), True
        else:
            step = (right - left) / 2
    return np.inf


class NoFlow(NamedTuple):
    """The flow of a process that changes only by jumps."""

    nothing: int


@implements(observe, NoFlow)
def _observe_nothing(flow: NoFlow, wait: float, observables: Floats, state: Floats) -> None:
    pass


@entry
def search(flow: Any, stop: StopCondition, since: float, length: float) -> float:
    """`first_time`, from Python, for a flow whose observables include the counts."""
    return first_time(flow, stop, np.zeros(0, np.int64), since, 0.0, length)


@entry
def holds(stop: StopCondition, states: Floats) -> NDArray[np.bool_]:
    """Whether the condition holds for each row of counts and observables."""
    met = np.zeros(len(states), np.bool_)
    for row in range(len(states)):
        for k in range(states.shape[1]):
            stop.low[1 + k] = states[row, k]
        met[row] = enclose(stop.program, stop.low, stop.low)[1] > 0
    return met
