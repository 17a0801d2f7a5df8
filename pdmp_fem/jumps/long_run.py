"""Where a chain ends up: its long-run law, and its quasi-stationary law if it is sure to end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.jumps.chain import TooManyStates, Truncation
from pdmp_fem.jumps.elimination import Sojourns, TooWide

_ITERATIONS = 3000
# The search gives up at this many times the states that the saved times needed, or at this many, whichever is more.
_GROWTH, _STATES = 30, 20_000


class LongRun(NamedTuple):
    """The long-run laws, over the chain's states. What is undefined is NaN. `doubt` is a warning for the user."""

    limit: Floats
    quasi_stationary: Floats
    lifetime: Floats  # The share of the time before the chain settles or ends that it spends in each state.
    decay_rate: float = np.nan
    mean_stop_time: float = np.nan
    doubt: str = ""


def long_run(chain: Truncation, tolerance: float, may_be_trapped: bool, stop_met: Callable[[], bool]) -> LongRun:
    """The long-run laws of a chain, on a truncation that grows until its boundary has negligible weight.

    Jumps out of the truncation are suppressed. That can hide a way out that is taken once in 1e12, and decides the long
    run. So where the chain `may_be_trapped`, the truncation then grows on all sides, until it has met its stop and
    growing changes nothing.
    """
    most, depth = max(_GROWTH * len(chain.states), _STATES), 4
    before: tuple[LongRun, Integers] | None = None
    try:
        while True:
            with np.errstate(all="ignore"):
                found = _solve(chain, tolerance)
            if not np.isfinite(found.limit).all():
                return _unknown(chain, "its times pass 1e308")
            weights = np.fmax(np.fmax(found.limit, found.quasi_stationary), found.lifetime) * (chain.leaks > 0)
            least, full = chain.states.min(axis=0), len(chain.states) > most
            if weights.sum() > tolerance / 100:
                if full:
                    return _unknown(chain, "the counts seem to grow without bound")
                depth = 2 * depth if weights.sum() > 1e-2 else depth
                chain.grow(np.flatnonzero(weights > tolerance / 400 / np.count_nonzero(weights)), depth)
                continue
            settled = before is not None and (least == before[1]).all() and _agree(before[0], found, tolerance)
            if not may_be_trapped or not chain.leaks.any() or (settled and stop_met()):
                return found
            if full and settled:
                doubt = "The long-run law supposes that run.stop is never met: no state within reach meets it."
                return found._replace(doubt=doubt)
            if full:
                return _unknown(chain, "the states in which it could be trapped are too far off")
            before, depth = (found, least), depth if before is None else 2 * depth
            chain.grow(np.flatnonzero(chain.leaks), depth)
    except (TooManyStates, TooWide):
        return _unknown(chain, "it has too many states")


def _agree(before: LongRun, after: LongRun, tolerance: float) -> bool:
    times = np.isclose(before.mean_stop_time, after.mean_stop_time, rtol=tolerance, atol=0, equal_nan=True)
    return bool(times and np.abs(after.limit[: len(before.limit)] - before.limit).sum() <= tolerance)


def _unknown(chain: Truncation, cause: str) -> LongRun:
    unknown = np.full(len(chain.states), np.nan)
    return LongRun(unknown, unknown, unknown, doubt=f"The long-run law is NaN: {cause}.")


def _sojourns(chain: Truncation, members: Integers) -> tuple[Sojourns, Any]:
    """The sojourn times of the chain while it stays among these states; and their rates to all states."""
    rows, outside = chain.inner[members], np.ones(len(chain.states))
    outside[members] = 0
    return Sojourns(rows[:, members], rows @ outside), rows


def _solve(chain: Truncation, tolerance: float) -> LongRun:
    """The long-run laws on the present truncation, from its transient states and its closed communicating classes."""
    size = len(chain.states)
    count, classes = connected_components(chain.inner, connection="strong")
    sources, targets = chain.inner.nonzero()
    is_open = np.zeros(count, bool)
    is_open[classes[sources[classes[sources] != classes[targets]]]] = True
    # In the counts' own order, the generator's band is narrow.
    order = np.lexsort(chain.states.T)
    transient, sizes = order[is_open[classes[order]]], np.bincount(classes)
    arrivals, lifetime, quasi_stationary = chain.initial_law, np.zeros(size), np.full(size, np.nan)
    decay_rate, mean_time = np.nan, np.nan if (sizes[classes[arrivals > 0]] > 1).any() else 0.0
    sure_to_end, doubt = (sizes[~is_open] == 1).all(), ""
    if len(transient):
        sojourns, rows = _sojourns(chain, transient)
        times = sojourns(arrivals[transient])
        lifetime[transient], arrivals = times / times.sum(), arrivals + times @ rows
        arrivals[transient], mean_time = 0, times.sum() if sure_to_end else np.nan
        if sure_to_end:
            law, decay_rate = _quasi_stationary(sojourns, lifetime[transient], tolerance)
            quasi_stationary = np.bincount(transient, law, size) + 0 * decay_rate
            if not np.isfinite(decay_rate):
                doubt = "The quasi-stationary law is NaN: two groups of states decay alike."
    limit = arrivals / arrivals.sum()
    for closed in np.flatnonzero(~is_open & (sizes > 1)):
        members = order[classes[order] == closed]
        limit[members] = limit[members].sum() * _stationary(chain, members, members[arrivals[members].argmax()])
    return LongRun(limit, quasi_stationary, lifetime, float(decay_rate), float(mean_time), doubt)


def _stationary(chain: Truncation, members: Integers, home: int) -> Floats:
    """A closed class's stationary law, from the expected time in each state between two visits to `home`.

    If those times overflow, that state is too rare, and the one with the least drift takes its place.
    """
    for _ in range(8):
        away = members != home
        times = np.ones(len(members))
        times[away] = _sojourns(chain, members[away])[0](chain.inner[[home]].toarray()[0, members[away]])
        if np.isfinite(times.sum()):
            break
        drift = np.einsum("sj,sjc->sc", chain.rates[members], chain.moves[members])
        home = members[(np.abs(drift).sum(axis=1) / chain.rates[members].sum(axis=1)).argmin()]
    return times / times.sum()


def _quasi_stationary(sojourns: Sojourns, law: Floats, tolerance: float) -> tuple[Floats, float]:
    """The quasi-stationary law and its decay rate, by inverse iteration from this law."""
    for _ in range(_ITERATIONS):
        times, previous = sojourns(law), law
        law = times / times.sum()
        if not np.abs(law - previous).sum() > max(tolerance / 1000, 1e-14):
            return law, 1 / times.sum()
    return law, np.nan
