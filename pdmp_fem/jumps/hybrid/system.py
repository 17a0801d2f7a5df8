"""A process as its kernels see it, and the room in which one thread runs it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.rest import Ways, new_ways
from pdmp_fem.flows.ode.state import Flow, new_flow
from pdmp_fem.flows.ode.stepping import Recorder
from pdmp_fem.jumps.outcomes import Request, Timetable
from pdmp_fem.jumps.streams import Stream

# Why a path failed. The tally names the channel or the condition, and the variable's slot.
BAD_RATE, BAD_VALUE, BAD_CONDITION, ENDLESS, BAD_FLOW, NO_REST_POINT, UNSTABLE_REST_POINT, BAD_STEP = range(8)
# What each path reports.
TALLIES = ("barren", "coarse", "held at 0", "out of steps", "large")
BARREN, COARSE, HELD_AT_ZERO, OUT_OF_STEPS, LARGE = range(5)


class Channels(NamedTuple):
    """The random jumps, then the forced ones. A row of `targets` lists the slots that one moves, then a spare slot."""

    constants: Floats
    rates: int
    magnitudes: int  # Of the rates.
    conditions: int  # Of the forced jumps; then the stop.
    series: int
    barren: int  # Whether the flow rests at a 0 that it can never leave.
    stiffness: int  # The spectral radius of the mean drift's Jacobian, roughly.
    event: int  # One whole jump, if they are few, only add constants to counts, and have no consequence.
    effects: Integers  # Each channel's `amounts`, where they are not constant.
    targets: Integers
    amounts: Floats
    replaces: NDArray[np.bool_]  # Else the amount is added.
    disturbs: NDArray[np.bool_]  # Whether it can set a resting flow going.
    random: int
    counts: int  # They are in the slots after the time's.


class System(NamedTuple):
    equations: Equations
    channels: Channels
    initial: Floats
    averaged: bool
    whole: bool  # Whether counts are whole.
    threshold: float  # Counts under it jump exactly. It is infinite without a diffusion, and −1 with nothing else.
    step: float  # The diffusion's, or 0 to have it chosen.
    timetable: Timetable
    max_steps: int


_TALLY = np.dtype(
    [
        *((name, float) for name in ("total", "since", "value")),
        *((name, np.int64) for name in ("jumps", "steps", "last_forced", "failure", "culprit", "slot")),
        *((name, np.bool_) for name in ("barren", "silent")),  # Silent: no random jump can ever come.
    ],
    align=True,
)


class Work(NamedTuple):
    flow: Flow
    ways: Ways
    recorder: Recorder
    request: Request
    tally: Any
    reported: Floats
    stream: Stream
    rates: Floats
    truths: Floats
    armed: NDArray[np.bool_]  # Forced jumps whose conditions are false.
    pending: NDArray[np.bool_]
    amounts: Floats
    before: Floats
    kept: Floats
    hurried: Floats  # What `event` reads and writes.
    diffusive: NDArray[np.bool_]
    changes: Floats  # Of each random jump, as `targets`.
    moments: Floats  # By slot: the drift, the variance, the largest change, and the largest size so far.


def new_work(system: System, fast: Equations, rates: int, recorder: Recorder) -> Work:
    """`fast` are the equations whose rest points are sought."""
    channels, flow = system.channels, new_flow(system.equations, rates)
    forced, size = len(channels.effects) - channels.random, len(flow.values)
    return Work(
        flow,
        new_ways(fast, system.averaged),
        recorder,
        Request(0, 0, 0, np.zeros(1, np.int64)),
        np.zeros(1, _TALLY)[0],
        np.zeros(len(TALLIES)),
        np.zeros(4, np.uint64),
        np.zeros(rates),
        np.zeros(forced + 1),
        np.zeros(forced, np.bool_),
        np.zeros(forced, np.bool_),
        np.zeros(channels.targets.shape[1]),
        np.zeros(size),
        np.zeros(size),
        np.zeros(2 * size),
        np.zeros(channels.random, np.bool_),
        np.zeros_like(channels.amounts),
        np.zeros((4, size)),
    )
