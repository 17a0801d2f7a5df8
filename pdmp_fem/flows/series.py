"""The reduced flow where prey states seldom repeat: the exponential is applied to the density, as a Taylor series.

A wait too long for that falls back on the closed form. With no modes to watch, the growth of errors is measured
by carrying a second vector along, which is fed a little flat noise all the time.
"""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import combine, dot
from pdmp_fem.compiled.kernels import implements, inline, kernel
from pdmp_fem.compiled.lanes import WIDTH, aligned, fma, in_lanes, load, padded, splat, store
from pdmp_fem.flows import interface, reduced
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.envelope import ceilings
from pdmp_fem.flows.reduced import AMPLIFICATION, LEAST_WEIGHT, LOG_SIZE, PRESENT_MASS, STRAYED, ReducedFlow
from pdmp_fem.flows.states import capacity, note_counts

# In units of ‖L‖ s: one series, and the most that is cheaper than diagonalising.
_STRIDE, _REACH = 8.0, 400.0
# The entries of `now`.
_NORM, _PEAK, _CAPACITY, _DIAGONAL = range(4)


class SeriesFlow(NamedTuple):
    modal: ReducedFlow
    parts: Floats
    norms: Floats
    pace: float
    counts: Integers
    now: Floats
    observed: Floats
    operator: Floats
    flat: Floats
    noise: Floats
    evolved: Floats
    term: Floats
    image: Floats


def series_flow(modal: ReducedFlow, basis: Basis) -> SeriesFlow:
    size = len(basis.initial)
    parts = in_lanes(np.pad(basis.parts, [(0, 0), (0, padded(size) - size), (0, 0)]))
    return SeriesFlow(
        modal,
        parts.reshape(len(parts), -1),
        np.linalg.norm(basis.parts, 2, axis=(1, 2)),
        float(basis.pace),
        np.zeros(len(parts) - 1, np.int64),
        np.zeros(4),
        np.zeros(len(parts)),
        aligned(padded(size) ** 2),
        in_lanes(basis.loads[1] / np.linalg.norm(basis.loads[1])),
        *(aligned(padded(size)) for _ in range(4)),
    )


def is_cheaper(basis: Basis, typical: Floats, wait: float) -> bool:
    """Whether series beat cached modes, near these counts, with this mean wait between jumps in the flow's time."""
    low, high = basis.covered
    states = np.minimum(high - low + 1, 6 * np.sqrt(typical) + 1).prod()
    norm = np.linalg.norm(basis.parts[0] + np.tensordot(typical, basis.parts[1:], 1), 2)
    return bool(states > capacity(padded(len(basis.initial)) ** 2) and norm * wait < _REACH / 4)


@inline
def _add(target: Floats, factor: float, source: Floats, start: int) -> None:
    for k in range(0, len(target), WIDTH):
        store(target, k, fma(splat(factor), load(source, start + k), load(target, k)))


@inline
def _scale(target: Floats, factor: float, source: Floats) -> None:
    for k in range(0, len(target), WIDTH):
        store(target, k, splat(factor) * load(source, k))


@kernel
def _exponentiate(flow: SeriesFlow, vector: Floats, s: float, accuracy: float) -> float:
    """vector ← exp(s L) vector, in place. Returns ∫₀ˢ ∫ C exp(s′ L) vector."""
    strides = int(s * flow.now[_NORM] / _STRIDE) + 1
    step, crowding = s / strides, 0.0
    for _ in range(strides):
        _scale(flow.term, 1.0, vector)
        crowding += step * dot(flow.modal.loads, 0, vector)
        least = accuracy**2 * dot(vector, 0, vector)
        for order in range(1, 80):
            combine(flow.operator, 0, flow.term, len(vector), flow.image)
            _scale(flow.term, step / order, flow.image)
            _add(vector, 1.0, flow.term, 0)
            crowding += step / (order + 1) * dot(flow.modal.loads, 0, flow.term)
            if order >= step * flow.now[_NORM] and dot(flow.term, 0, flow.term) <= least:
                break
    return crowding


@kernel
def _diagonalise(flow: SeriesFlow) -> None:
    if not flow.now[_DIAGONAL]:
        flow.modal.now[LEAST_WEIGHT] = 1 / max(1.0, np.sqrt(dot(flow.noise, 0, flow.noise)))
        reduced.change_modes(flow.modal, flow.counts)
        flow.now[_DIAGONAL] = 1


@inline
def _too_long(flow: SeriesFlow, wait: float) -> bool:
    return wait * flow.modal.speed * flow.now[_NORM] > _REACH


@inline
def _evolve(flow: SeriesFlow, wait: float) -> float:
    """Set `evolved`, and return the logarithm of the factor that makes it the density."""
    _scale(flow.evolved, 1.0, flow.modal.shape)
    crowding = _exponentiate(flow, flow.evolved, wait * flow.modal.speed, 1e-15)
    return flow.modal.now[LOG_SIZE] - np.log1p(np.exp(flow.modal.now[LOG_SIZE]) * crowding)


@implements(interface.begin, SeriesFlow)
def _begin(flow: SeriesFlow, counts: Integers) -> None:
    reduced.restart(flow.modal)
    _scale(flow.operator, 1.0, flow.parts[0])
    flow.counts[:] = 0
    flow.noise[:] = 0
    interface.enter(flow, counts)


@implements(interface.enter, SeriesFlow)
def _enter(flow: SeriesFlow, counts: Integers) -> None:
    gain = 0.0
    for i in range(len(counts)):
        if counts[i] != flow.counts[i]:
            _add(flow.operator, float(counts[i] - flow.counts[i]), flow.parts, (1 + i) * len(flow.operator))
            flow.counts[i] = counts[i]
        gain += counts[i] * flow.norms[1 + i]
    # One part is negative and the others positive, so the norm is at most the greater side's.
    flow.now[_NORM], flow.now[_DIAGONAL] = max(flow.norms[0], gain), 0.0
    flow.now[_PEAK], flow.now[_CAPACITY] = ceilings(flow.modal.envelope, counts)
    if not note_counts(flow.modal.span, counts):
        flow.modal.now[STRAYED] = 1


@kernel
def _leap(flow: SeriesFlow, wait: float) -> None:
    _diagonalise(flow)
    interface.advance(flow.modal, wait)
    reduced.update_shape(flow.modal)
    flow.noise[:] = 0


@implements(interface.advance, SeriesFlow)
def _advance(flow: SeriesFlow, wait: float) -> None:
    modal, s = flow.modal, wait * flow.modal.speed
    if _too_long(flow, wait):
        _leap(flow, wait)
    else:
        log_factor = _evolve(flow, wait)
        norm = np.sqrt(dot(flow.evolved, 0, flow.evolved))
        _scale(modal.shape, 1 / norm, flow.evolved)
        modal.now[LOG_SIZE] = log_factor + np.log(norm)
        modal.now[PRESENT_MASS] = np.exp(modal.now[LOG_SIZE]) * dot(modal.loads, len(modal.shape), modal.shape)
        _add(flow.noise, min(1.0, flow.pace * s), flow.flat, 0)
        _exponentiate(flow, flow.noise, s, 1e-2)
        _scale(flow.noise, 1 / norm, flow.noise)
        # Noise along the density itself only rescales it.
        _add(flow.noise, -dot(flow.noise, 0, modal.shape), modal.shape, 0)
        modal.now[AMPLIFICATION] = max(modal.now[AMPLIFICATION], np.sqrt(dot(flow.noise, 0, flow.noise)))
    flow.now[_DIAGONAL] = 0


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


@implements(interface.tally, SeriesFlow)
def _tally(flow: SeriesFlow, out: Floats) -> None:
    interface.tally(flow.modal, out)
