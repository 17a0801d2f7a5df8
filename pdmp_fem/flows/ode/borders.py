"""Switches at the instant of an event, where rounding alone would decide on which side of its border each one is.

A switch's *margin* is its event function, and its *border* is the switching surface, where the margin is 0. A switch
whose margin is 0 but for rounding, and is moving, takes its exact value on the border. Just after, it takes that of the
side to which the flow heads. Either is held until the margin has left the band of its rounding errors.
"""

import numpy as np

from pdmp_fem.compiled.kernels import inline, on_demand
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.event_location import margin_bounds, switch_bounds
from pdmp_fem.flows.ode.modes import BAND, BORDER, GRAZING, ON_BORDER, PLAIN, REVISITS, SLIDING, UNDER_BORDER, VISITED
from pdmp_fem.flows.ode.state import CHATTERS, MOST_FLIPS, Flow
from pdmp_fem.formulas.native import call

_ROUNDING = 1e-15
_RESOLVED = 1e4  # A margin that strays by fewer bands than this between two visits to its border has not left it.


@inline
def _note_visit(flow: Flow, switch: int, speed: float) -> None:
    """Count a switch's returns to its border that rounding cannot tell apart, and fail on Zeno behaviour.

    Visits that pile up, as a ball's bounces do, fall under rounding long before the time between them does.
    """
    kept = flow.borders[switch]
    close = abs(speed) * (flow.values[0] - kept[VISITED]) < _RESOLVED * kept[BAND] and flow.values[0] > kept[VISITED]
    kept[VISITED], kept[REVISITS] = flow.values[0], kept[REVISITS] + 1 if close else 0.0
    if kept[REVISITS] > MOST_FLIPS:
        flow.now.failure, flow.now.flipped = CHATTERS, switch


@on_demand
def settle_on_borders(equations: Equations, flow: Flow, leaving: bool) -> int:
    """Set the switches for this instant; or, if the flow is `leaving`, for just after it. Returns how many changed."""
    values, count, changed, stale = flow.values, equations.switches, 0, True
    for switch in range(count):
        mode, kept, slot = flow.modes[switch], flow.borders[switch], equations.first_switch + switch
        if mode == SLIDING:
            continue
        if stale:  # An inner switch is part of the margins of those after it.
            call(equations.margin_rates, values, equations.constants, flow.spare)
        speed, margin = flow.spare[switch], margin_bounds(equations, switch, values, values)[1]
        border = np.rint(margin) if equations.levels[switch, 0] == -1 else 0.0
        # An event's place in its step is known only so well.
        rounding = _ROUNDING * (flow.spare[2 * count + switch] + abs(speed) * (flow.now.taken + 1e-6 * flow.now.length))
        moves = abs(speed) > 10 * equations.accuracy * flow.spare[count + switch] and mode != GRAZING
        band = kept[BAND] if border == kept[BORDER] else 0.0
        near = abs(margin - border) <= band + rounding < np.inf
        if moves and near and (leaving or mode == PLAIN):
            side = int(np.sign(speed)) if leaving else 0
            if equations.levels[switch, 0] == -0.5 and side * values[slot] < 0:
                side = 0  # An equality holds on the way from one side to the other.
            value, flow.modes[switch] = border + equations.levels[switch, 1 + side], ON_BORDER + side
            kept[BORDER], kept[BAND] = border, abs(margin - border) + rounding
            if side == 0:
                _note_visit(flow, switch, speed)
        else:
            # An equality that the flow has passed, though not exactly here, holds for this instant too.
            passed = not leaving and equations.levels[switch, 0] == -0.5 and values[slot] == 0 and not changed
            value = 0.0 if passed else switch_bounds(equations, flow, switch, values, values)[1]
            if mode < UNDER_BORDER or value != values[slot]:
                flow.modes[switch], kept[BAND] = mode if value == values[slot] else PLAIN, 0.0
        stale = value != values[slot]
        if stale:
            values[slot], changed = value, changed + 1
            flow.now.fresh = flow.now.resting = False
    return changed
