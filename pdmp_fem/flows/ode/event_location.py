"""Event location, by Moore's interval arithmetic on the Bernstein form of a step's dense output.

The events are the flips of switches. `formulas/switches.py` defines those, and the gauges that limit a step.
"""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, kernel, on_demand
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.modes import BAND, BORDER, GRAZING, ON_BORDER, OVER_BORDER, PLAIN, SLIDING, UNDER_BORDER
from pdmp_fem.flows.ode.state import Flow, copy, derivative_at, increment_at, incremented
from pdmp_fem.formulas.intervals import enclose_one
from pdmp_fem.formulas.native import call

# Bounds can never tell two equal variables apart. After this many enclosures, short intervals are judged by their end.
_MOST_ENCLOSURES = 1500


@kernel
def _enclose(equations: Equations, flow: Flow, left: float, right: float) -> None:
    """Set `low` and `high`, from the Bernstein coefficients of each polynomial on this part of the step."""
    flow.low[0], flow.high[0] = flow.values[0] + left * flow.now.length, flow.values[0] + right * flow.now.length
    c, width = flow.polynomial, right - left
    for i in range(len(equations.moving)):
        first, last = increment_at(flow, i, left), increment_at(flow, i, right)
        rise = derivative_at(flow, i, left) * width / 4
        bend = (c[i, 1] + left * (3 * c[i, 2] + 6 * left * c[i, 3])) * width * width / 6
        inner = (first + rise, first + 2 * rise + bend, last - derivative_at(flow, i, right) * width / 4)
        a = incremented(equations, flow, i, min(first, last, min(inner)))
        b = incremented(equations, flow, i, max(first, last, max(inner)))
        flow.low[equations.moving[i]], flow.high[equations.moving[i]] = min(a, b), max(a, b)


@inline
def _enclose_start(flow: Flow) -> None:
    copy(flow.values, flow.low, len(flow.values))
    copy(flow.values, flow.high, len(flow.values))


@kernel
def margin_bounds(equations: Equations, switch: int, low: Floats, high: Floats) -> tuple[float, float]:
    """Bounds on a switch's margin, while the values are between `low` and `high`."""
    return enclose_one(equations.programs, 2 * equations.switches + switch, low, high)


@kernel
def _is_held(equations: Equations, flow: Flow, switch: int, low: Floats, high: Floats) -> bool:
    """Whether a switch by its border stays within rounding of it, or on the side for which it is held."""
    least, greatest = margin_bounds(equations, switch, low, high)
    border, band, mode = flow.borders[switch, BORDER], flow.borders[switch, BAND], flow.modes[switch]
    reach = 0.5 if equations.levels[switch, 0] == -1 else np.inf  # A floor has other borders.
    under, over = reach if mode == UNDER_BORDER else band, reach if mode == OVER_BORDER else band
    return bool(border - under <= least and greatest <= border + over)


@kernel
def switch_bounds(equations: Equations, flow: Flow, switch: int, low: Floats, high: Floats) -> tuple[float, float]:
    """Bounds on a switch's value, while the values are between `low` and `high`."""
    if flow.modes[switch] >= UNDER_BORDER and _is_held(equations, flow, switch, low, high):
        return flow.values[equations.first_switch + switch], flow.values[equations.first_switch + switch]
    return enclose_one(equations.programs, switch + equations.switches * (flow.modes[switch] == GRAZING), low, high)


@kernel
def flips_within(equations: Equations, flow: Flow) -> bool:
    """Whether a switch can have another value, between `low` and `high`."""
    for switch in range(equations.switches):
        least, greatest = switch_bounds(equations, flow, switch, flow.low, flow.high)
        held = flow.values[equations.first_switch + switch]
        if (least < held or greatest > held) and flow.modes[switch] != SLIDING:
            return True
    return False


@inline
def _may_flip(equations: Equations, flow: Flow, left: float, right: float) -> bool:
    _enclose(equations, flow, left, right)
    return flips_within(equations, flow)


@on_demand
def is_spent(equations: Equations, flow: Flow) -> tuple[bool, bool]:
    """Whether no rate can ever be other than 0, wherever the flow goes; and whether no switch can ever flip."""
    _enclose_start(flow)
    flow.high[0] = 1e100
    for i in range(0 if flow.now.resting else len(equations.moving)):
        if flow.values[equations.moving[i]] != 0 or not equations.log_scale[i]:
            flow.low[equations.moving[i]], flow.high[equations.moving[i]] = -1e100, 1e100
    silent = enclose_one(equations.programs, 3 * equations.switches, flow.low, flow.high)[1] == 0
    return silent, not flips_within(equations, flow)


@on_demand
def first_flip(equations: Equations, flow: Flow, end: float) -> float:
    """The least fraction of the step, up to `end`, at which a switch has flipped; or infinity."""
    _enclose_start(flow)
    left, width, evaluations = 0.0, end, 0
    while left < end:
        right, evaluations = min(end, left + width), evaluations + 1
        shortest = right - left <= 3e-16 * right + 1e-22
        by_its_end = shortest or (evaluations > _MOST_ENCLOSURES and width < end / 64)
        if not _may_flip(equations, flow, left, right) or (by_its_end and not _may_flip(equations, flow, right, right)):
            left, width = right, 2 * (right - left)
        elif shortest:
            return right
        else:
            width = (right - left) / 2
    return np.inf


@on_demand
def gauge_variation(equations: Equations, flow: Flow) -> float:
    """The furthest that any gauge can move in the step."""
    widest, gauges = 0.0, range(3 * equations.switches + 1, len(equations.programs.starts) - 1)
    if len(gauges) and flow.now.length > 1e-11 * flow.values[0] + 1e-30:
        _enclose_start(flow)
        _enclose(equations, flow, 0.0, 1.0)
        for gauge in gauges:
            least, greatest = enclose_one(equations.programs, gauge, flow.low, flow.high)
            widest = np.fmax(widest, greatest - least)
    return widest


@kernel
def _grazes(equations: Equations, flow: Flow, switch: int, direction: float) -> bool:
    """Whether the flow fails to head this way across a switch's border, by more than its own error could."""
    call(equations.margin_rates, flow.values, equations.constants, flow.spare)
    return bool(direction * flow.spare[switch] < 10 * equations.accuracy * flow.spare[equations.switches + switch])


@inline
def _release(equations: Equations, flow: Flow) -> None:
    """Stop holding the switches that have left their borders. This comes before any inner switch brings one back."""
    for switch in range(equations.switches):
        if flow.modes[switch] >= UNDER_BORDER:
            offset = margin_bounds(equations, switch, flow.values, flow.values)[1] - flow.borders[switch, BORDER]
            # One that has just fallen through its band is back on its border, which that band still describes.
            through = offset * (flow.modes[switch] - ON_BORDER) < 0 and abs(offset) < 10 * flow.borders[switch, BAND]
            if abs(offset) > flow.borders[switch, BAND] and not through:
                flow.modes[switch], flow.borders[switch, BAND] = PLAIN, 0.0


@on_demand
def refresh(equations: Equations, flow: Flow, flowed: bool) -> int:
    """Set each switch from the values, and return how many flipped. If they `flowed`, one stops at an equality."""
    _release(equations, flow)
    flipped = 0
    for switch in range(equations.switches):
        slot = equations.first_switch + switch
        value = enclose_one(equations.programs, switch, flow.values, flow.values)[1]
        # An asymptote, or rounding just after a crossing, must not pass for a crossing. An inner flip is a true cause.
        if flowed and value != flow.values[slot] and flow.modes[switch] == PLAIN and not flipped:
            flow.modes[switch] = GRAZING * _grazes(equations, flow, switch, np.sign(value - flow.values[slot]))
        elif flowed and value == flow.values[slot] and flow.modes[switch] == GRAZING:
            flow.modes[switch] *= _grazes(equations, flow, switch, 1.0) and _grazes(equations, flow, switch, -1.0)
        if flow.modes[switch] >= GRAZING:
            value = switch_bounds(equations, flow, switch, flow.values, flow.values)[1]
        if value != flow.values[slot] and flow.modes[switch] != SLIDING:
            copy(flow.values, flow.low, 0 if flipped else len(flow.values))
            # A difference that changes sign with an inner switch, as mod(t, 5) − 1 does at 5, does not pass through 0.
            passes = flowed and equations.levels[switch, 0] == -0.5 and value * flow.values[slot] < 0
            passes = passes and enclose_one(equations.programs, switch, flow.low, flow.low)[1] == value
            flow.values[slot] = 0.0 if passes else value
            flow.modes[switch], flow.now.flipped, flipped = PLAIN, switch, flipped + 1
            flow.now.fresh = flow.now.resting = False
    return flipped
