"""The loop over intervals. Each particle's state is copied into the sampler, advanced, and copied out."""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.handles import copy_bytes
from pdmp_fem.compiled.kernels import inline, kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive, overwrite
from pdmp_fem.flows.recorder import LATE
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.outcomes import BAD_SCORE, FINISHED, RUNNING, STOPPED
from pdmp_fem.jumps.sampler import Sampler, advance, detach, initialise, observe, redraw
from pdmp_fem.jumps.splitting.resampling import Particles, Scratch, resample
from pdmp_fem.jumps.streams import open_stream


class System(NamedTuple):
    """The particles, and where their states are kept: on two sides, one for each end of an interval."""

    particles: Particles
    scratch: Scratch
    parts: Integers  # For each array of a state: its address, that of its copies, and its bytes.
    rows: Floats  # What each particle would save, at the interval's end.
    score: int  # A function of the time, and then such a row.
    constants: Floats
    arguments: Floats
    bounds: Floats  # (low and high, tally)


@kernel
def _copy(system: System, side: int, particle: int, into_sampler: bool) -> None:
    for part in system.parts:
        kept = part[1] + (side * len(system.rows) + particle) * part[2]
        copy_bytes(part[0] if into_sampler else kept, kept if into_sampler else part[0], part[2])


@inline
def _begin(sampler: Sampler, system: System) -> int:
    """Put the next particle in the sampler, with a stream of its own."""
    now, state = system.particles.now, sampler.state
    if now.midway:
        _copy(system, 1 - now.side, now.next, True)
        return RUNNING
    if now.started:
        _copy(system, now.side, system.particles.parents[now.next], True)
    now.opened += 1
    open_stream(state.stream, now.key, now.opened)
    if now.started:
        redraw(sampler)
        now.jumps -= state.now.jumps
        return RUNNING
    state.now.time, state.now.jumps = 0.0, 0
    for k in range(len(state.tallies)):
        state.tallies[k] = 0.0
    return initialise(sampler)


@inline
def _note_tallies(system: System, tallies: Floats, stopped: float) -> None:
    particles = system.particles
    for k in range(len(tallies)):
        particles.extremes[0, k] = min(particles.extremes[0, k], tallies[k])
        particles.extremes[1, k] = max(particles.extremes[1, k], tallies[k])
        if stopped and not system.bounds[0, k] <= tallies[k] <= system.bounds[1, k]:
            particles.flagged[k] += stopped * np.exp(particles.now.survival)


@inline
def _close_interval(particles: Particles) -> None:
    """Add up the weight that has stopped, and scale the rest back to 1."""
    now, alive = particles.now, 0.0
    for i in range(now.count):
        alive += particles.weights[i]
    for i in range(now.count if alive else 0):
        particles.weights[i] /= alive
    fall = -np.log1p(-now.lost) if now.lost < 0.5 else -np.log(alive)
    now.stopped, now.survival, now.decay = (
        now.stopped + now.lost * np.exp(now.survival),
        now.survival - fall,
        now.decay + fall,
    )
    now.time, now.side, now.next, now.started, now.planned = now.end, 1 - now.side, 0, True, False


@scalar_entry
def run_system(whole: Sampler, held: System, target: float) -> int:
    """Run to this time, and return `FINISHED`; or the status of a particle that needs Python, whose state it leaves."""
    sampler, system, status = by_address(whole), by_address(held), FINISHED
    particles, now = system.particles, system.particles.now
    while status == FINISHED and (not now.started or (now.time < target and now.survival > -np.inf)):
        if not now.planned:
            if now.started:
                resample(particles, system.scratch)
            now.end = now.time + now.interval if now.time + 1.3 * now.interval < target else target
            now.planned, now.lost = True, 0.0
        overwrite(sampler.model.limits, 0, now.end)
        overwrite(sampler.model.limits, 1, now.end * LATE)
        while status == FINISHED and now.next < now.count:
            i, status = now.next, _begin(sampler, system)
            status = advance(sampler) if status == RUNNING else status
            if status == FINISHED:
                observe(sampler, now.end, system.rows[i])
                system.arguments[0] = now.end
                for k in range(1, len(system.arguments)):
                    system.arguments[k] = system.rows[i, k - 1]
                call(system.score, system.arguments, system.constants, particles.scores[i:])
                status = BAD_SCORE if np.isnan(particles.scores[i]) else status
            if status != STOPPED:
                detach(sampler)
                _copy(system, 1 - now.side, i, False)
            now.midway = status > STOPPED
            if not now.midway:
                lost = particles.weights[i] if status == STOPPED else 0.0
                _note_tallies(system, sampler.state.tallies, lost)
                now.lost, particles.weights[i], status = now.lost + lost, particles.weights[i] - lost, FINISHED
                now.next, now.jumps = i + 1, now.jumps + sampler.state.now.jumps
        if status == FINISHED:
            _close_interval(particles)
    keep_alive((whole, held))
    return status
