"""Flows that keep the density at the nodes of a mesh of their own, and so keep the relative accuracy of its tails.

They differ in their `scheme` for exp(s L), which gives `prepare` and `stride` their compiled meaning.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import dot
from pdmp_fem.compiled.kernels import entry, implements, inline, kernel
from pdmp_fem.compiled.lanes import WIDTH, aligned, fma, in_lanes, largest, load, splat, store, where_less
from pdmp_fem.flows import interface
from pdmp_fem.flows.envelope import Envelope, ceilings
from pdmp_fem.flows.handle import Handle, begin_flow, handle_of
from pdmp_fem.flows.reduced import describe
from pdmp_fem.flows.states import Range, note_counts, report_range, restart_range

# No entry falls under this, relative to the peak: floats end soon after. Whether that mattered is watched.
FLOOR = 1e-290
_LOG_FLOOR = np.log(FLOOR) + 110
# The entries of `now`. `TOP` is max R, `SPREAD` is max(R, 0) − min R, and `WIDEST` is the path's greatest spread.
SHIFT, SCALE, STRIDE, TOP, PEAK, CAPACITY, MASS, SPREAD, WIDEST = range(9)
# Those of a cursor's `marks`.
WAIT, LOG_SIZE, LOG_FLOOR_ERROR, SETTLED, GROWTH = range(5)
_NO_COUNTS = np.zeros(0, np.int64)


class Sparse(NamedTuple):
    """A matrix in compressed sparse rows."""

    starts: Integers
    columns: Integers
    values: Floats

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        matrix = sparse.csr_array(matrix)
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float))

    def matrix(self, width: int) -> Any:
        return sparse.csr_array((self.values, self.columns, self.starts), shape=(len(self.starts) - 1, width))


class Cursor(NamedTuple):
    """The density exp(log size) × vector, some time after the last jump."""

    vector: Floats
    marks: Floats


class NodalFlow(NamedTuple):
    scheme: Any
    rates: Floats  # −D, then each r B_i.
    loads: Floats
    initial: Floats
    transfer: Sparse  # From the nodes to the coordinates that are saved. With no rows, they are the same.
    speed: float  # 1 / ε
    envelope: Envelope
    widest: float  # The greatest spread of R whose tails the mesh resolves.
    span: Range
    now: Floats
    counts: Floats
    diagonal: Floats
    before: Floats  # Scratch for a stride: the vector at its start.
    origin: Cursor
    front: Cursor  # Moved by the event loop alone.
    mark: Cursor  # Moved by looks, in whole strides, so that one look does not change another.
    anchor: Cursor  # Likewise, but behind, so that a search that steps back need not start from the origin.
    probe: Cursor

    @classmethod
    def of(cls, scheme: Any, problem: Any, envelope: Envelope, epsilon: float, widest: float = np.inf) -> Any:
        """The flow of a `problem` that has `rates`, `loads`, `initial` and `transfer`."""
        rates = in_lanes(np.pad(problem.rates, [(0, 0), (0, -len(problem.initial) % WIDTH)], mode="edge"))
        constants = rates, in_lanes(problem.loads), in_lanes(problem.initial), problem.transfer, 1 / epsilon
        size, span = rates.shape[1], Range(*np.zeros((2, 2, len(rates) - 1)))
        scratch = np.zeros(9), np.zeros(len(rates) - 1), aligned(size), aligned(size)
        cursors = (Cursor(aligned(size), np.zeros(5)) for _ in range(5))
        return cls(scheme, *constants, Envelope(*map(in_lanes, envelope)), widest, span, *scratch, *cursors)

    def state(self) -> dict[str, Any]:
        marks = {name: getattr(self, name).marks for name in ("origin", "front", "mark", "anchor")}
        return marks | {
            "now": self.now,
            "range": self.span.seen,
            "diagonal": self.diagonal,
            "vector": self.origin.vector,
        }


def prepare(flow: NodalFlow) -> None:
    """Get ready for new counts, and set the longest `STRIDE`. The diagonal holds R, and `TOP` and `SPREAD` are set."""
    raise NotImplementedError


def stride(flow: NodalFlow, cursor: Cursor, s: float, whole: bool) -> None:
    """Move on by a `whole` stride or by less, in the flow's own time. Only the cursor's `WAIT` is left as it was."""
    raise NotImplementedError


@kernel
def rescale(
    flow: NodalFlow, cursor: Cursor, s: float, shift: float, crowding: float, peak: float, least: float
) -> None:
    """End a step that has applied exp(s (L − shift)) to the vector, whose extremes are now `peak` and `least`.

    `crowding` is exp(−s × shift) ∫₀ˢ ∫ C exp(s′ L) vector.
    """
    vector, marks = cursor.vector, cursor.marks
    for k in range(0, len(vector), WIDTH):
        store(vector, k, load(vector, k) * splat(1 / peak))
    if marks[LOG_SIZE] > -np.inf:
        marks[LOG_SIZE] = np.log(peak) - np.logaddexp(-marks[LOG_SIZE] - shift * s, np.log(crowding))
    marks[GROWTH] = shift + np.log(peak) / s
    # The floor's error, over the peak, grows at max R at most, and is harmless once it is under every entry.
    if marks[LOG_FLOOR_ERROR] < 0:
        doubt = max(marks[LOG_FLOOR_ERROR] + (flow.now[TOP] - marks[GROWTH]) * s, _LOG_FLOOR)
        marks[LOG_FLOOR_ERROR] = -np.inf if doubt < np.log(least / peak) - 20 else doubt if doubt < -20 else 0.0


@kernel
def advance_settled(flow: NodalFlow, cursor: Cursor, s: float) -> None:
    """Once every entry grows at one rate, only the size changes, logistically."""
    growth, log_size = cursor.marks[GROWTH], cursor.marks[LOG_SIZE]
    span = -np.expm1(-abs(growth) * s) / abs(growth) if growth != 0 else s
    crowding = log_size + np.log(span * dot(flow.loads, 0, cursor.vector))
    cursor.marks[LOG_SIZE] = log_size + min(growth, 0.0) * s - np.logaddexp(-max(growth, 0.0) * s, crowding)


@kernel
def _copy(source: Cursor, target: Cursor) -> None:
    for k in range(0, len(source.vector), WIDTH):
        store(target.vector, k, load(source.vector, k))
    for k in range(len(source.marks)):
        target.marks[k] = source.marks[k]


@inline
def _rewind(flow: NodalFlow) -> None:
    flow.origin.marks[WAIT] = 0.0
    flow.front.marks[WAIT] = flow.mark.marks[WAIT] = flow.anchor.marks[WAIT] = np.inf


@kernel
def _move(flow: NodalFlow, cursor: Cursor, wait: float, whole_strides: bool) -> None:
    marks, longest = cursor.marks, flow.now[STRIDE]
    if marks[WAIT] > wait:
        _copy(flow.origin, cursor)
    while marks[WAIT] < wait:
        whole = not marks[SETTLED] and marks[WAIT] + longest <= wait
        if whole_strides and not whole:
            break
        if marks[SETTLED]:
            advance_settled(flow, cursor, (wait - marks[WAIT]) * flow.speed)
        else:
            stride(flow, cursor, (longest if whole else wait - marks[WAIT]) * flow.speed, whole)
        marks[WAIT] = marks[WAIT] + longest if whole else wait


@kernel
def _look(flow: NodalFlow, wait: float) -> None:
    """Bring the probe here. A search that has stepped back so far will not go back as far again."""
    if wait < flow.mark.marks[WAIT] < np.inf:
        behind, anchored = 2 * wait - flow.mark.marks[WAIT] - flow.now[STRIDE], flow.anchor.marks[WAIT]
        _move(flow, flow.anchor, max(behind, anchored if anchored <= wait else 0.0), True)
        _copy(flow.anchor, flow.mark)
    _move(flow, flow.mark, wait, True)
    _copy(flow.mark, flow.probe)
    _move(flow, flow.probe, wait, False)


@kernel
def _set_counts(flow: NodalFlow, counts: Integers) -> None:
    """With no counts given, those that the flow holds serve. They need not be whole."""
    for i in range(len(counts)):
        flow.counts[i] = counts[i]
    size, top, depth = len(flow.diagonal), splat(-np.inf), splat(-np.inf)
    for k in range(0, size, WIDTH):
        rate = load(flow.rates, k)
        for i in range(len(flow.counts)):
            rate = fma(splat(flow.counts[i]), load(flow.rates, (1 + i) * size + k), rate)
        store(flow.diagonal, k, rate)
        fall = splat(0.0) - rate
        top, depth = where_less(top, rate, rate, top), where_less(depth, fall, fall, depth)
    now = flow.now
    now[TOP], now[SPREAD] = largest(top), max(largest(top), 0.0) + largest(depth)
    now[WIDEST] = max(now[WIDEST], now[TOP] + largest(depth))
    now[PEAK], now[CAPACITY] = ceilings(flow.envelope, counts)
    note_counts(flow.span, counts)
    prepare(flow)
    flow.origin.marks[SETTLED] = 0.0
    _rewind(flow)


@implements(interface.begin, NodalFlow)
def _begin(flow: NodalFlow, counts: Integers) -> None:
    peak = 0.0
    for value in flow.initial:
        peak = max(peak, value)
    for k in range(len(flow.initial)):
        flow.origin.vector[k] = flow.initial[k] / peak if peak > 0 else flow.loads[1, k] > 0
    flow.origin.marks[LOG_SIZE], flow.origin.marks[LOG_FLOOR_ERROR] = np.log(peak), -np.inf
    flow.now[MASS], flow.now[WIDEST] = dot(flow.loads, len(flow.initial), flow.initial), 0.0
    restart_range(flow.span)
    _set_counts(flow, counts)


@implements(interface.enter, NodalFlow)
def _enter(flow: NodalFlow, counts: Integers) -> None:
    _set_counts(flow, counts)


@implements(interface.advance, NodalFlow)
def _advance(flow: NodalFlow, wait: float) -> None:
    _move(flow, flow.front, wait, False)
    _copy(flow.front, flow.origin)
    _rewind(flow)
    flow.now[MASS] = np.exp(flow.origin.marks[LOG_SIZE]) * dot(flow.loads, len(flow.initial), flow.origin.vector)


@implements(interface.predation_bound, NodalFlow)
def _predation_bound(flow: NodalFlow, counts: Integers) -> float:
    marks = flow.origin.marks
    if not flow.now[MASS] > 0 and ((marks[SETTLED] and marks[GROWTH] <= 0) or not marks[LOG_SIZE] > -np.inf):
        return 0.0
    return flow.now[PEAK] * max(flow.now[MASS], flow.now[CAPACITY])


@implements(interface.pressures, NodalFlow)
def _pressures(flow: NodalFlow, wait: float, out: Floats) -> None:
    _move(flow, flow.front, wait, False)
    for i in range(len(out)):
        out[i] = np.exp(flow.front.marks[LOG_SIZE]) * dot(flow.loads, (2 + i) * len(flow.initial), flow.front.vector)


@implements(interface.observe, NodalFlow)
def _observe(flow: NodalFlow, wait: float, out: Floats, state: Floats) -> None:
    _look(flow, wait)
    factor, transfer, rows = np.exp(flow.probe.marks[LOG_SIZE]), flow.transfer, len(flow.transfer.starts) - 1
    describe(flow.loads, flow.probe.vector, factor, out, state[:0] if rows else state)
    for row in range(min(rows, len(state))):
        value = 0.0
        for k in range(transfer.starts[row], transfer.starts[row + 1]):
            value += transfer.values[k] * flow.probe.vector[transfer.columns[k]]
        state[row] = factor * value


@implements(interface.trusted, NodalFlow)
def _trusted(flow: NodalFlow) -> bool:
    return flow.origin.marks[LOG_FLOOR_ERROR] < 0 and flow.now[WIDEST] <= flow.widest


@implements(interface.detach, NodalFlow)
def _detach(flow: NodalFlow) -> None:
    pass


@implements(interface.tally, NodalFlow)
def _tally(flow: NodalFlow, out: Floats) -> None:
    out[interface.AMPLIFICATION] = 1.0 if interface.trusted(flow) else np.inf
    report_range(flow.span, out)


@entry
def _drive(flow: Handle, counts: Integers, wait: float, out: Floats, state: Floats) -> bool:
    interface.enter(flow, counts)
    interface.advance(flow, wait)
    interface.observe(flow, 0.0, out, state)
    return interface.trusted(flow)


class Driver:
    """A nodal flow, for callers that move the prey themselves."""

    def __init__(self, flow: NodalFlow) -> None:
        self.flow, self._handle = flow, handle_of(flow)

    def start(self) -> Cursor:
        """The initial density."""
        begin_flow(self._handle, _NO_COUNTS)
        return Cursor(*map(np.copy, self.flow.origin))

    def advance(self, cursor: Cursor, counts: Floats, wait: float, out: Any = None, state: Any = None) -> bool:
        """Advance the cursor in place at these counts, and `observe` it. Returns whether it can be trusted."""
        origin = self.flow.origin
        self.flow.counts[:], origin.vector[:], origin.marks[:] = counts, *cursor
        outputs = np.zeros(1) if out is None else out, np.zeros(0) if state is None else state
        trusted = _drive(self._handle, _NO_COUNTS, float(wait), *outputs)
        cursor.vector[:], cursor.marks[:] = origin
        return trusted
