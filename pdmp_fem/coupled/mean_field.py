"""Prey that follow the mean of their jumps, with the predators on either flow."""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA
from scipy.linalg import eigh
from scipy.special import exprel

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discrete import observables
from pdmp_fem.coupled.discretised_flows import Nodal
from pdmp_fem.coupled.process import Process
from pdmp_fem.errors import RunError
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.lsoda import using_lsoda
from pdmp_fem.flows.nodal import Cursor, Driver
from pdmp_fem.flows.tabulated import parabolic_flow
from pdmp_fem.jumps.deterministic import LATEST, Integration
from pdmp_fem.jumps.outcomes import ABSORBED, FINISHED, RUNNING, STOPPED
from pdmp_fem.jumps.stopping import StopCondition, search, stop_condition

# With until = inf, the steps after the last saved time in which `stop` may yet be met.
_PATIENCE = 200_000
_WATCH = 16  # Steps between two looks at the amplification.
# The least local error asked of a splitting step, which is of the second order only.
_SPLITTING = 1e-6
_BEND = 1e-3  # A stop is sought on a parabola through each step, which may bend this much.


class Solution(NamedTuple):
    series: Floats  # (time, counts and observables)
    states: Floats
    status: int
    end_time: float
    amplification: float
    visited: Floats  # Some of the prey states on the way, the first among them,
    visit_times: Floats  # and when.
    error: float = 0.0  # The sum of a splitting's local errors.


class _MeanField:
    """Unknowns: the counts, as logarithms where they start above 0; the log of the mass; the density over its mass.

    So a population that falls to 1e-100 and comes back keeps its relative accuracy.
    """

    def __init__(self, process: Process, basis: Basis) -> None:
        self.chain, self.basis, self.speed = process.chain, basis, 1 / process.point.epsilon
        self.amplification = self._least = 1.0
        self.types, self.log_scale = len(process.counts), process.counts > 0
        self.present = float(np.isfinite(basis.log_size))
        self.loads = basis.loads / np.linalg.norm(basis.loads[1])  # So that the unknown shape is of order 1.
        mass = self.loads[1] @ basis.initial
        log_mass = (basis.log_size if self.present else 0) + np.log(mass)
        self.start = np.concatenate([np.log(process.counts + ~self.log_scale), [log_mass], basis.initial / mass])

    def split(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """The counts; and a factor and a shape, whose product is the density."""
        counts, log_mass = y[..., : self.types], y[..., self.types]
        counts = np.where(self.log_scale, np.exp(np.minimum(counts, 700)), np.maximum(counts, 0))
        return counts, self.present * np.exp(np.minimum(log_mass, 700)), y[..., self.types + 1 :]

    def operator(self, counts: Floats) -> Floats:
        return np.asarray(self.basis.parts[0] + np.tensordot(counts, self.basis.parts[1:], 1))

    def rhs(self, _: float, y: Floats) -> Floats:
        counts, factor, shape = self.split(y)
        images, moments, chain = self.basis.parts @ shape, factor * (self.basis.loads @ shape), self.chain
        image = images[0] + counts @ images[1:]
        growth = self.loads[1] @ image / (self.loads[1] @ shape)
        net = chain.birth - chain.death - chain.competition @ counts - moments[2 : 2 + self.types]
        prey = np.where(
            self.log_scale, net + chain.immigration / np.maximum(counts, 1e-300), net * counts + chain.immigration
        )
        return np.concatenate([prey, [self.speed * (growth - moments[0])], self.speed * (image - growth * shape)])

    def jacobian(self, _: float, y: Floats) -> Floats:
        (counts, factor, shape), chain, types = self.split(y), self.chain, self.types
        operator, images, loads = self.operator(counts), self.basis.parts[1:] @ shape, factor * self.basis.loads
        mass, moments = self.loads[1] / (self.loads[1] @ shape), loads @ shape
        growth, by_counts = mass @ operator @ shape, images @ mass
        by_shape = mass @ operator - growth * mass
        stretch, weight = np.where(self.log_scale, counts, 1), np.where(self.log_scale, 1, counts)[:, None]
        net = chain.birth - chain.death - chain.competition @ counts - moments[2 : 2 + types]
        own = np.diag(np.where(self.log_scale, -chain.immigration / np.maximum(counts, 1e-300), net))
        prey = [
            own - weight * chain.competition * stretch,
            -weight * moments[2 : 2 + types, None],
            -weight * loads[2 : 2 + types],
        ]
        size = np.concatenate([by_counts * stretch, [-moments[0]], by_shape - loads[0]])
        turning = operator - growth * np.eye(len(shape)) - np.outer(shape, by_shape)
        form = np.column_stack([(images.T - np.outer(shape, by_counts)) * stretch, np.zeros(len(shape)), turning])
        return np.vstack([np.hstack(prey), self.speed * size, self.speed * form])

    def series(self, y: Floats) -> Floats:
        counts, factors, shapes = self.split(y)
        return np.concatenate([counts, observables(self.basis.loads, shapes, factors)], axis=-1)

    def watch(self, y: Floats) -> None:
        """Update the amplification: how far the leading mode's weight has risen from its least."""
        counts, _, shape = self.split(y)
        leading = eigh(self.operator(counts), subset_by_index=[len(shape) - 1] * 2)[1][:, 0]
        weight = leading @ shape * np.sign(leading @ self.loads[1]) / np.linalg.norm(shape)
        self._least = min(self._least, max(abs(weight), 1e-17) if weight > -1e-7 else 1e-17)
        self.amplification = max(self.amplification, abs(weight) / self._least)


def _stop(process: Process) -> StopCondition:
    """The stop, for counts that flow as the observables do."""
    return stop_condition(process.series.stop, [], [*process.series.counts, *process.series.observables])


@using_lsoda()
def on_basis(process: Process, basis: Basis, tolerance: float, give_up: float) -> Solution:
    """The mean field on a reduced basis, by LSODA. It is abandoned once the amplification passes `give_up`."""
    system, settings = _MeanField(process, basis), process.point.settings
    accuracy = max(tolerance / max(1e3, basis.amplification / 100), 1e-12)
    # A count that starts from 0 is judged against its first arrivals, however few: they may grow to decide everything.
    floors, arrivals = np.full(len(system.start), accuracy), process.chain.immigration * min(settings.until, 1) / 1e3
    floors[: system.types] *= np.where(system.log_scale | (arrivals == 0), 1, np.minimum(arrivals, 1))
    solver = LSODA(
        system.rhs, 0, system.start, min(settings.until, LATEST), rtol=accuracy, atol=floors, jac=system.jacobian
    )
    run = Integration(solver, settings, _stop(process), system.series)
    steps, step_ends, saved, patience = [system.start], [0.0], list[Floats](), _PATIENCE
    logarithms = np.flatnonzero([*system.log_scale, True])
    while run.status == RUNNING:
        if len(steps) % _WATCH == 1:
            system.watch(steps[-1])
        patience -= math.isinf(settings.until) and not len(run.waiting)
        saved += list(run.step(logarithms, system.amplification > give_up or patience < 0))
        steps.append(run.unknowns)
        step_ends.append(run.time)
    counts = system.split(np.array(steps))[0]
    sampled = np.unique(
        [*np.linspace(0, len(steps) - 1, 96).astype(int), *counts.argmin(axis=0), *counts.argmax(axis=0)]
    )
    _, factors, shapes = system.split(np.array(saved))
    system.watch(steps[-1])
    visits = system.amplification, counts[sampled], np.array(step_ends)[sampled]
    return Solution(system.series(np.array(saved)), factors[:, None] * shapes, run.status, run.time, *visits)


class _Splitting:
    """Strang's splitting: the prey for half a step, the predators for a whole one, the prey again.

    The predators' part is a nodal flow itself, so tails keep their accuracy. Steps are judged by halving them.
    """

    def __init__(self, process: Process, discretised: Nodal) -> None:
        self.chain, self.types = process.chain, len(process.counts)
        self.driver = Driver(discretised.flow(process.point.epsilon))
        self.state = self.driver.start()
        self.series = np.concatenate([process.counts, np.zeros(len(process.series.observables))])
        self.density = np.zeros(discretised.width)
        self.trusted = self.driver.advance(self.state, process.counts, 0.0, self.series[self.types :], self.density)

    def _prey(self, series: Floats, wait: float) -> Floats:
        """N′ = net × N + immigration, with the net rate taken at the middle."""
        chain, counts = self.chain, series[: self.types]
        steady = chain.birth - chain.death - series[self.types] * series[self.types + 1 : 2 * self.types + 1]
        moved = counts
        for span in (wait / 2, wait):
            exponents = (steady - chain.competition @ moved) * span
            moved = counts * np.exp(exponents) + chain.immigration * span * exprel(exponents)
        return moved

    def stepped(self, wait: float) -> "_Splitting":
        after = copy.copy(self)
        after.state = Cursor(*map(np.copy, self.state))
        after.series = self.series.copy()
        after.density = self.density.copy()
        after.series[: self.types] = counts = self._prey(self.series, wait / 2)
        after.trusted = self.driver.advance(after.state, counts, wait, after.series[self.types :], after.density)
        after.series[: self.types] = self._prey(after.series, wait / 2)
        return after

    def distance(self, other: "_Splitting") -> float:
        """The relative difference in the counts and the mass; and in the pressures, relative to the largest."""
        ours, theirs = (each.series[: 2 * self.types + 1] for each in (self, other))
        scales = np.concatenate([ours[: self.types + 1], np.full(self.types, ours[self.types + 1 :].max())])
        return float((np.abs(ours - theirs) / np.maximum(scales, 1e-290)).max())


def _bend(first: Floats, middle: Floats, last: Floats, types: int) -> float:
    """How far each series is from a straight line over a step, relatively. An average may be 0 but for rounding."""
    scales = np.abs([first, middle, last]).max(axis=0) + 1e-290
    scales[types + 1 :] += 1e-9 * scales[types + 1 :].max()
    return float((np.abs(first - 2 * middle + last) / scales).max())


def on_nodes(process: Process, discretised: Nodal) -> Solution:
    """The mean field on a nodal flow, by Strang's splitting."""
    settings, now = process.point.settings, _Splitting(process, discretised)
    accuracy, step = max(settings.tolerance, _SPLITTING), process.pace(discretised)
    watch = _stop(process)
    time, end, status, patience = 0.0, min(settings.until, LATEST), RUNNING, _PATIENCE // 10
    saved: list[_Splitting] = []
    visited, visit_times, errors = [process.counts], [0.0], 0.0
    while status == RUNNING:
        wait = min(step, end - time)
        middle = now.stepped(wait / 2)
        after = middle.stepped(wait / 2)
        error = after.distance(now.stepped(wait)) / 3
        if process.series.stop is not None:
            error = max(error, accuracy * (_bend(now.series, middle.series, after.series, now.types) / _BEND) ** 1.5)
        if not error < math.inf or not after.series[: now.types].max() < 1e200:
            raise RunError(f"The mean field cannot be followed past t = {time:.6g}: it grows without bound.")
        step = wait * min(3.0, max(0.2, 0.9 * (accuracy / max(error, 1e-300)) ** (1 / 3)))
        if error > accuracy:
            continue
        if process.series.stop is not None:
            flow = parabolic_flow(now.series, middle.series, after.series, wait)
            if (met := search(flow, watch._replace(pace=flow.length / 2), time, wait)) < math.inf:
                status, wait, after = STOPPED, met, now.stepped(met / 2).stepped(met / 2)
        errors += error
        visited.append(after.series[: now.types])
        visit_times.append(time + wait)
        while len(saved) < len(settings.times) and (early := settings.times[len(saved)] - time) < wait:
            saved.append(now.stepped(early / 2).stepped(early / 2))
        now, time = after, end if wait == end - time else time + wait
        patience -= len(saved) == len(settings.times) and math.isinf(settings.until)
        if status == RUNNING and (time >= end or patience < 0):
            status = FINISHED if settings.until < math.inf else ABSORBED
    saved += [now] * (len(settings.times) - len(saved))
    series, densities = np.array([each.series for each in saved]), np.array([each.density for each in saved])
    visits = 1.0 if now.trusted else math.inf, np.array(visited), np.array(visit_times)
    return Solution(series, densities, status, time, *visits, errors)
