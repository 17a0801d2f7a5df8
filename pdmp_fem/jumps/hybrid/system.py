"""A hybrid process as its kernels see it: the model, a path's state, and a thread's workspace."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers, new_record
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.relaxation import Relaxations, new_relaxations
from pdmp_fem.flows.ode.state import Flow, new_flow
from pdmp_fem.flows.recorder import EventLog, new_event_log
from pdmp_fem.jumps.hybrid.draws import Draws
from pdmp_fem.jumps.hybrid.rate_tree import RateTree
from pdmp_fem.jumps.hybrid.timetable import Timetable
from pdmp_fem.jumps.sampler import Limits
from pdmp_fem.jumps.streams import Stream, new_stream

# Why a path failed. The tally names the channel or the condition, and the variable's slot.
BAD_RATE, BAD_VALUE, BAD_CONDITION, ENDLESS, BAD_FLOW, NO_REST_POINT, UNSTABLE_REST_POINT, BAD_STEP = range(8)
BAD_START, BAD_FIELD = range(8, 10)
# What each path reports.
TALLIES = ("extinct", "coarse", "held at 0", "out of steps", "large")
EXTINCT, COARSE, HELD_AT_ZERO, OUT_OF_STEPS, LARGE = range(5)


class Channels(NamedTuple):
    """The random jumps, then the forced ones. A row of `targets` lists the slots that one moves, then a spare slot."""

    constants: Floats
    rates: int
    magnitudes: int  # Of the rates.
    conditions: int  # Of the forced jumps; then the stop.
    series: int
    extinct: int  # Whether the flow rests at a 0 that it can never leave.
    stiffness: int  # The spectral radius of the mean drift's Jacobian, roughly.
    event: int  # One whole jump, if they are few, only add constants or make draws, and have no consequence.
    start: int  # The initial values that are drawn, each in its slot.
    effects: Integers  # Each channel's `amounts`, where they are not constant.
    targets: Integers
    amounts: Floats
    replaces: NDArray[np.bool_]  # Else the amount is added.
    disturbs: NDArray[np.bool_]  # Whether it can set a resting flow going.
    sites: Integers  # How many sites each channel has, or 0.
    site_starts: Integers  # The channels that draw the sites' first counts.
    random: int
    counts: int  # They are in the slots after the time's.


class System(NamedTuple):
    equations: Equations
    channels: Channels
    tree: RateTree
    draws: Draws
    timetable: Timetable
    initial: Floats
    averaged: bool
    whole: bool  # Whether counts are whole.
    threshold: float  # Counts under it jump exactly. It is infinite without a diffusion, and −1 with nothing else.
    step: float  # The diffusion's, or 0 to have it chosen.
    limits: Limits
    max_steps: int


class State(NamedTuple):
    """A path between two steps."""

    now: Any
    stream: Stream
    tallies: Floats
    armed: NDArray[np.bool_]  # Forced jumps whose conditions are false.
    pending: NDArray[np.bool_]
    peaks: Floats  # The largest size of each variable so far, in a diffusion.
    flow: tuple[Any, ...]  # The parts of the workspace's flow that last from one step to the next.


class Work(NamedTuple):
    """Scratch, and the flow with its cache of relaxations."""

    flow: Flow
    relaxations: Relaxations
    rates: Floats
    truths: Floats
    amounts: Floats
    before: Floats
    kept: Floats
    buffer: Floats  # What `event` reads and writes.
    sums: Floats  # Of the tree of rates.
    diffusive: NDArray[np.bool_]
    changes: Floats  # Of each random jump, as `targets`.
    moments: Floats  # By slot: the drift, the variance and the largest change.
    events: EventLog


def allocate(system: System, fast: Equations, rates: int) -> tuple[State, Work]:
    """A state and a workspace, for this many rates. `fast` are the equations whose rest points are sought."""
    channels, flow = system.channels, new_flow(system.equations, rates)
    forced, size = len(channels.effects) - channels.random, len(flow.values)
    # `level` is what is left of the next jump's exponential clock, or NaN if none is drawn. In a `silent` path no
    # random jump can ever come. `patience` and `misses` space out the attempts to skip a relaxation. `scheduled` is
    # the timetable's next time.
    integers = "jumps steps last_forced failure culprit slot patience misses"
    now = new_record("time total since value level scheduled", integers, "extinct silent")
    flags = np.zeros((2, forced), np.bool_)
    lasting = flow.now, flow.values, flow.depth, flow.stages, flow.modes, flow.borders
    state = State(now, new_stream(), np.zeros(len(TALLIES)), flags[0], flags[1], np.zeros(size), lasting)
    scratch = map(np.zeros, (rates, forced + 1, channels.targets.shape[1], size, size, 2 * size, 2 * system.tree.size))
    diffusion = np.zeros(channels.random, np.bool_), np.zeros_like(channels.amounts), np.zeros((3, size))
    return state, Work._make((flow, new_relaxations(fast, system.averaged), *scratch, *diffusion, new_event_log()))
