"""The Markov chain of the counts in the limit ε → 0, and its laws."""

import math

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.coupled.process import Process, box_sample
from pdmp_fem.coupled.profiles import profiles
from pdmp_fem.coupled.system import Point
from pdmp_fem.elements.spectra import EigenBasis
from pdmp_fem.jumps import laws
from pdmp_fem.jumps.chain import TooManyStates, Truncation
from pdmp_fem.jumps.long_run import LongRun, long_run
from pdmp_fem.jumps.master import Law, transient_law
from pdmp_fem.jumps.stopping import holds, stop_condition


def capacity(point: Point) -> float:
    return laws.capacity(len(point.settings.times) + 4 * len(point.prey))


class _Chain:
    """The averaged process's rates. Each state's profile is computed once, when the chain first reaches it."""

    def __init__(self, process: Process) -> None:
        self.process, self.problem = process, process.discrete.problem(process.point)
        counts, point = process.counts, process.point
        box = np.array([np.maximum(counts - 6 * np.sqrt(counts) - 6, 0), counts + 6 * np.sqrt(counts) + 6])
        self.basis = EigenBasis(
            self.problem.assembly, self.problem.family(box_sample(box, 256)), point.settings.tolerance / 10
        )
        self.watch = stop_condition(process.series.stop, process.series.counts, process.series.observables, math.inf)
        self.stop_met = process.series.stop is None
        self.series: list[Floats] = []
        self.moves = np.vstack([np.eye(len(counts), dtype=np.int64), -np.eye(len(counts), dtype=np.int64)])
        self.truncation = Truncation(counts.astype(np.int64)[None], self._rows, capacity(point))

    def _rows(self, states: Integers) -> tuple[Floats, Integers]:
        process, types = self.process, states.shape[1]
        modes = self.basis.modes(self.problem.family(states.astype(float)).weights)
        observed = profiles(modes, self.problem.loads @ modes.basis).observables
        self.series.append(np.hstack([states, observed]))
        rates = np.hstack(process.chain.rates(states, observed[:, :1] * np.maximum(observed[:, 1 : 1 + types], 0)))
        if process.series.stop is not None:
            met = holds(self.watch, self.series[-1])
            rates[met], self.stop_met = 0, self.stop_met or bool(met.any())
        return rates, self.moves


def find_laws(process: Process, tolerance: float) -> tuple[_Chain, Law, LongRun, list[Floats]]:
    """The chain, its law at each time, its long-run laws, and the shares of the time spent in each state."""
    chain = _Chain(process)
    try:
        law = transient_law(chain.truncation, process.point.settings.times, tolerance)
    except TooManyStates as error:
        raise laws.too_large(error.args[0], capacity(process.point), "averaged") from None
    prey = process.point.prey
    can_be_lost = any(not each.immigration for each in prey) and (len(prey) > 1 or process.point.floor == 0)
    late = long_run(chain.truncation, tolerance, can_be_lost or process.point.stop is not None, lambda: chain.stop_met)
    return chain, law, late, laws.time_shares(law, late, len(late.limit))
