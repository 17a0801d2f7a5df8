"""The reduced flow where prey states seldom repeat: the exponential is applied to the density, as a Chebyshev series.

A wait too long for that falls back on the closed form. With no modes to watch, the growth of errors is measured
by carrying a second vector along, which is fed a little flat noise all the time.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import combine, dot
from pdmp_fem.compiled.kernels import implements, inline, kernel, unrolled_on_demand
from pdmp_fem.compiled.lanes import WIDTH, aligned, fma, in_lanes, load, padded, splat, store
from pdmp_fem.flows import chebyshev, interface, reduced
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.envelope import ceilings
from pdmp_fem.flows.reduced import AMPLIFICATION, LEAST_WEIGHT, LOG_SIZE, PRESENT_MASS, STRAYED, ReducedFlow
from pdmp_fem.flows.states import note_counts

# The most growth in one series, as an exponent: the sum cancels by that much.
_STRIDE = 6.0
# Past this much growth, or this much of the fastest decay, diagonalising is cheaper.
GROWTH_REACH, DECAY_REACH = 60.0, 5000.0
DIGITS = 32.0  # A series is summed down to exp(−DIGITS).
# The entries of `now`.
_GAIN, _PEAK, _CAPACITY, _DIAGONAL, _EVOLVED, _LOG_FACTOR, _NOISE_WAIT, _NOISE_GROWTH = range(8)


class SeriesFlow(NamedTuple):
    modal: ReducedFlow
    parts: Floats
    norms: Floats
    pace: float
    counts: Integers
    now: Floats
    observed: Floats
    coefficients: Floats
    operator: Floats
    flat: Floats
    noise: Floats
    evolved: Floats
    current: Floats
    previous: Floats
    image: Floats

    def state(self) -> dict[str, Any]:
        own = {"counts": self.counts, "series": self.now, "operator": self.operator, "noise": self.noise}
        return self.modal.state() | own


def series_flow(modal: ReducedFlow, basis: Basis) -> SeriesFlow:
    size = len(basis.initial)
    parts = in_lanes(np.pad(basis.parts, [(0, 0), (0, padded(size) - size), (0, 0)]))
    return SeriesFlow(
        modal,
        parts.reshape(len(parts), -1),
        np.linalg.norm(basis.parts, 2, axis=(1, 2)),
        float(basis.pace),
        np.zeros(len(parts) - 1, np.int64),
        np.zeros(8),
        np.zeros(len(parts)),
        np.zeros(chebyshev.MOST_TERMS),
        aligned(padded(size) ** 2),
        in_lanes(basis.loads[1] / np.linalg.norm(basis.loads[1])),
        *(aligned(padded(size)) for _ in range(5)),
    )


@inline
def _add(target: Floats, factor: float, source: Floats, start: int) -> None:
    for k in range(0, len(target), WIDTH):
        store(target, k, fma(splat(factor), load(source, start + k), load(target, k)))


@inline
def _scale(target: Floats, factor: float, source: Floats) -> None:
    for k in range(0, len(target), WIDTH):
        store(target, k, splat(factor) * load(source, k))


@kernel
def _exponentiate(flow: SeriesFlow, vector: Floats, s: float, digits: float) -> float:
    """vector ← exp(s L) vector, in place. Returns ∫₀ˢ ∫ C exp(s′ L) vector, which rides along as one more entry."""
    # One part of L is negative and the others positive, so their norms enclose its spectrum.
    gain, radius = flow.now[_GAIN], (flow.now[_GAIN] + flow.norms[0]) / 2 + 1e-300
    strides, centre, crowding = int(s * gain / _STRIDE) + 1, gain - radius, 0.0
    count, growth = chebyshev.expand(flow.coefficients, radius * s / strides, digits), np.exp(gain * s / strides)
    for _ in range(strides):
        current, previous, integral, integral_before = flow.current, flow.previous, 0.0, 0.0
        _scale(current, growth, vector)
        _scale(previous, 0.0, vector)
        _scale(vector, flow.coefficients[0], current)
        for order in range(1, count):
            factor, coefficient = (2 if order > 1 else 1) / radius, flow.coefficients[order]
            combine(flow.operator, 0, current, flow.image)
            for k in range(0, len(vector), WIDTH):
                term = fma(splat(-centre), load(current, k), load(flow.image, k)) * splat(factor) - load(previous, k)
                store(previous, k, term)
                store(vector, k, fma(splat(coefficient), term, load(vector, k)))
            following = factor * (dot(flow.modal.loads, 0, current) - centre * integral) - integral_before
            current, previous, integral, integral_before = previous, current, following, integral
            crowding += coefficient * integral
    return crowding


@unrolled_on_demand
def _diagonalise(flow: SeriesFlow) -> None:
    if not flow.now[_DIAGONAL]:
        flow.modal.now[LEAST_WEIGHT] = 1 / max(1.0, np.sqrt(dot(flow.noise, 0, flow.noise)))
        reduced.change_modes(flow.modal, flow.counts, False)
        flow.now[_DIAGONAL] = 1


@inline
def _too_long(flow: SeriesFlow, wait: float) -> bool:
    s = wait * flow.modal.speed
    return s * flow.now[_GAIN] > GROWTH_REACH or s * flow.norms[0] > DECAY_REACH


@inline
def _evolve(flow: SeriesFlow, wait: float) -> float:
    """Set `evolved`, and return the logarithm of the factor that makes it the density."""
    if wait != flow.now[_EVOLVED]:  # Else an accepted candidate has just done it.
        _scale(flow.evolved, 1.0, flow.modal.shape)
        crowding = _exponentiate(flow, flow.evolved, wait * flow.modal.speed, DIGITS)
        flow.now[_LOG_FACTOR] = flow.modal.now[LOG_SIZE] - np.log1p(np.exp(flow.modal.now[LOG_SIZE]) * crowding)
        flow.now[_EVOLVED] = wait
    return flow.now[_LOG_FACTOR]


@inline
def _carry_noise(flow: SeriesFlow, s: float, growth: float) -> None:
    """A few jumps at a time, on the latest operator: only the noise's order of magnitude matters."""
    now, shape = flow.now, flow.modal.shape
    now[_NOISE_WAIT] += s
    now[_NOISE_GROWTH] *= growth
    if now[_NOISE_WAIT] * flow.pace > 1 or now[_NOISE_WAIT] * flow.norms[0] > DECAY_REACH:
        _add(flow.noise, 1.0, flow.flat, 0)
        _exponentiate(flow, flow.noise, now[_NOISE_WAIT], 9.0)
        _scale(flow.noise, 1 / now[_NOISE_GROWTH], flow.noise)
        # Noise along the density itself only rescales it.
        _add(flow.noise, -dot(flow.noise, 0, shape), shape, 0)
        flow.modal.now[AMPLIFICATION] = max(flow.modal.now[AMPLIFICATION], np.sqrt(dot(flow.noise, 0, flow.noise)))
        now[_NOISE_WAIT], now[_NOISE_GROWTH] = 0.0, 1.0


@inline
def _reset_noise(flow: SeriesFlow) -> None:
    _scale(flow.noise, 0.0, flow.flat)
    flow.now[_NOISE_WAIT], flow.now[_NOISE_GROWTH] = 0.0, 1.0


@implements(interface.begin, SeriesFlow)
def _begin(flow: SeriesFlow, counts: Integers) -> None:
    reduced.restart(flow.modal)
    _scale(flow.operator, 1.0, flow.parts[0])
    for i in range(len(counts)):
        flow.counts[i] = 0
    _reset_noise(flow)
    interface.enter(flow, counts)


@implements(interface.enter, SeriesFlow)
def _enter(flow: SeriesFlow, counts: Integers) -> None:
    gain = 0.0
    for i in range(len(counts)):
        if counts[i] != flow.counts[i]:
            _add(flow.operator, float(counts[i] - flow.counts[i]), flow.parts, (1 + i) * len(flow.operator))
            flow.counts[i] = counts[i]
        gain += counts[i] * flow.norms[1 + i]
    flow.now[_GAIN], flow.now[_DIAGONAL], flow.now[_EVOLVED] = gain, 0.0, np.nan
    flow.now[_PEAK], flow.now[_CAPACITY] = ceilings(flow.modal.envelope, counts)
    if not note_counts(flow.modal.span, counts):
        flow.modal.now[STRAYED] = 1


@unrolled_on_demand
def _advance_by_modes(flow: SeriesFlow, wait: float) -> None:
    _diagonalise(flow)
    interface.advance(flow.modal, wait)
    reduced.leave_modes(flow.modal)
    _reset_noise(flow)


@implements(interface.advance, SeriesFlow)
def _advance(flow: SeriesFlow, wait: float) -> None:
    modal, s = flow.modal, wait * flow.modal.speed
    if _too_long(flow, wait):
        _advance_by_modes(flow, wait)
    else:
        log_factor = _evolve(flow, wait)
        norm = np.sqrt(dot(flow.evolved, 0, flow.evolved))
        _scale(modal.shape, 1 / norm, flow.evolved)
        modal.now[LOG_SIZE] = log_factor + np.log(norm)
        modal.now[PRESENT_MASS] = np.exp(modal.now[LOG_SIZE]) * dot(modal.loads, len(modal.shape), modal.shape)
        _carry_noise(flow, s, norm)
    flow.now[_DIAGONAL], flow.now[_EVOLVED] = 0.0, np.nan


@implements(interface.predation_bound, SeriesFlow)
def _predation_bound(flow: SeriesFlow, counts: Integers) -> float:
    if not flow.modal.now[PRESENT_MASS] > 0:
        _diagonalise(flow)
        return interface.predation_bound(flow.modal, counts)
    return flow.now[_PEAK] * max(flow.modal.now[PRESENT_MASS], flow.now[_CAPACITY])


@kernel
def _look(flow: SeriesFlow, wait: float, out: Floats, state: Floats) -> None:
    if _too_long(flow, wait):
        _diagonalise(flow)
        interface.observe(flow.modal, wait, out, state)
    else:
        reduced.describe(flow.modal.loads, flow.evolved, np.exp(_evolve(flow, wait)), out, state)


@implements(interface.observe, SeriesFlow)
def _observe(flow: SeriesFlow, wait: float, out: Floats, state: Floats) -> None:
    _look(flow, wait, out, state)


@implements(interface.pressures, SeriesFlow)
def _pressures(flow: SeriesFlow, wait: float, out: Floats) -> None:
    _look(flow, wait, flow.observed, out[:0])
    for i in range(len(out)):
        out[i] = flow.observed[0] * flow.observed[1 + i]


@implements(interface.trusted, SeriesFlow)
def _trusted(flow: SeriesFlow) -> bool:
    return interface.trusted(flow.modal)


@implements(interface.detach, SeriesFlow)
def _detach(flow: SeriesFlow) -> None:
    interface.detach(flow.modal)


@implements(interface.tally, SeriesFlow)
def _tally(flow: SeriesFlow, out: Floats) -> None:
    interface.tally(flow.modal, out)
