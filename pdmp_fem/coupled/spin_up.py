"""The far tails of a density in mid-course, which no reduced basis holds, by a spin-up along the path's last jumps.

A positive flow forgets its start (Birkhoff's contraction theorem). So two different densities are driven through the
same jumps, and if they end in proportion at every node, so does the true one.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discretised_flows import Reduced
from pdmp_fem.coupled.process import Process
from pdmp_fem.flows.nodal import Cursor, Driver
from pdmp_fem.jumps.outcomes import RESUME, Request
from pdmp_fem.jumps.simulator import Snapshot

_WINDOWS = (1 / 256, 1 / 16, 1)  # Shares of the time between two restart points.
_AGREEMENT = 1e-7


def _waits(process: Process, reduced: Reduced, older: Snapshot, end: Any, share: float) -> Iterator[tuple[Any, float]]:
    """The counts and their durations, in the last `share` of the time from the state `older` to the clock `end`."""
    simulator = process.simulator(reduced, coordinates=False, times=[end["time"]])
    simulator.load(older | {"recorded": np.zeros((0, simulator.width))})
    now = simulator.sampler.state.now
    simulator.sample(Request(until=now["time"] + (1 - share) * (end["time"] - now["time"])), 1, RESUME)
    while now["jumps"] < end["jumps"]:
        counts, before = simulator.sampler.state.counts.astype(float), now["time"]
        simulator.sample(Request(until=np.nextafter(before, np.inf)), 1, RESUME)
        yield counts, now["time"] - before


def spin_up(process: Process, reduced: Reduced, flow: Any, older: Snapshot, end: Any) -> Cursor | None:
    """The density's shape on `flow` at the clock `end`; or None, if it depends on what came before `older`."""
    driver, nodes = Driver(flow), flow.loads[1] > 0
    starts: Floats = nodes * np.array([np.ones(len(nodes)), np.linspace(0.5, 1, len(nodes))])
    for share in _WINDOWS:
        first, second = (Cursor(start.copy(), np.array([0, 0, -np.inf, 0, 0])) for start in starts)
        for counts, wait in _waits(process, reduced, older, end, share):
            for cursor in (first, second):
                driver.advance(cursor, counts, wait)
        if np.allclose(first.vector, second.vector, rtol=_AGREEMENT, atol=0):
            return first
    return None
