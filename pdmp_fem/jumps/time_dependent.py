"""The time-dependent master equation: the law at each time, where the rates or the forced jumps use the time."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.errors import RunError
from pdmp_fem.flows.recorder import LATE
from pdmp_fem.jumps.chain import Truncation, find
from pdmp_fem.jumps.master import Law

_STIFF = 2000  # Possible jumps in a stretch, past which an implicit method is cheaper.


class TimeDependent(Protocol):
    """A chain on counts whose rates or forced jumps use the time."""

    def breaks(self) -> Sequence[float]:
        """Times between which the rates are smooth and the moves fixed."""

    def jumps(self, states: Integers, time: float) -> tuple[Floats, Integers]:
        """Each jump's rate and move in each state, at this time."""

    def forced(self, states: Integers, time: float, later: float) -> Integers:
        """Where the forced jumps take each state, as the time passes from one to the other."""


def time_dependent_law(
    states: Integers, law: Floats, process: TimeDependent, times: Sequence[float], tolerance: float, capacity: float
) -> tuple[Integers, Law]:
    """The states and their law at each time, from this one. It is integrated from each of the `breaks` to the next."""
    breaks = process.breaks()
    occupation, lost, saved = np.zeros(len(law)), 0.0, list[Floats]()
    for done, (start, end) in enumerate(pairwise(breaks)):
        last = max(start, end * (1 - 1e-14))  # A break may be a few rounding errors late.
        due = [time for time in times[len(saved) :] if time * LATE < end]
        chain, depth = Truncation(states, partial(_largest_rates, process, np.linspace(start, last, 7)), capacity), 4
        while True:
            law, occupation = (np.pad(part, (0, len(chain.states) - len(part))) for part in (law, occupation))
            laws, spent, leaked = _solve_truncated(chain, process, law, start, last, due, tolerance)
            if leaked <= (tolerance / 2 - lost) / (len(breaks) - 1 - done) or not chain.leaks.any():
                break
            flux, depth = spent * chain.leaks, 2 * depth if leaked > 1e-3 else depth
            chain.grow(np.flatnonzero((flux >= 1e-6 * flux.max()) & (chain.leaks > 0)), depth)
        saved += laws[:-1]
        reached = process.forced(chain.states, start, end)
        states = np.vstack([chain.states, np.unique(reached[find(chain.states, reached) < 0], axis=0)])
        law = np.bincount(find(states, reached), laws[-1], len(states))
        occupation, lost = np.pad(occupation + spent, (0, len(states) - len(spent))), lost + leaked
    saved += [law] * (len(times) - len(saved))
    return states, Law(np.array([np.pad(each, (0, len(states) - len(each))) for each in saved]), occupation, lost)


def _largest_rates(process: TimeDependent, times: Floats, states: Integers) -> tuple[Floats, Integers]:
    """Each jump's largest rate at these times, with its move."""
    rates, moves = map(np.array, zip(*(process.jumps(states, time) for time in times), strict=True))
    return rates.max(axis=0), np.take_along_axis(moves, rates.argmax(axis=0)[None, ..., None], 0)[0]


def _solve_truncated(
    chain: Truncation, process: TimeDependent, law: Floats, start: float, end: float, due: list[float], tolerance: float
) -> tuple[list[Floats], Floats, float]:
    """The law at the times that are due, and at the end; the time spent in each state; and what was lost."""
    size, jumps = chain.rates.shape
    reached = find(chain.states, (chain.states[:, None] + chain.moves).reshape(-1, chain.states.shape[1]))
    # What leaves the states goes to one more. So does a jump that was not foreseen.
    sources = np.repeat(np.arange(size), jumps)
    targets = np.where((reached < 0) | (chain.rates.ravel() == 0), size, reached)

    def rates(time: float) -> Floats:
        return process.jumps(chain.states, min(time, end))[0].ravel()

    def rhs(time: float, p: Floats) -> Floats:
        flux = rates(time) * p[sources]
        return np.bincount(targets, flux, size + 1) - np.bincount(sources, flux, size + 1)

    def jacobian(time: float, _: Floats) -> Any:
        places = np.append(targets, sources), np.tile(sources, 2)
        return sparse.csc_array((np.append(rates(time), -rates(time)), places), shape=(size + 1, size + 1))

    if end <= start:
        return [law] * (len(due) + 1), 0 * law, 0.0
    stiff, accuracy = chain.rates.sum(axis=1).max() * (end - start) > _STIFF, max(tolerance / 100, 1e-12)
    wanted = np.clip([*due, end, *np.linspace(start, end, 9)], start, end)
    distinct, places = np.unique(wanted, return_inverse=True)
    options: dict[str, Any] = {"method": "Radau", "jac": jacobian} if stiff else {"method": "RK45"}
    options |= {"rtol": accuracy, "atol": accuracy / 1e3}
    solution = solve_ivp(rhs, (start, end), np.append(law, 0), t_eval=distinct, **options)
    if not solution.success:
        raise RunError(f"The master equation could not be integrated past t = {start:g}: {solution.message}")
    laws = np.maximum(solution.y.T[places], 0)
    return list(laws[: len(due) + 1, :-1]), laws[-9:, :-1].mean(axis=0) * (end - start), float(laws[-1, -1])
