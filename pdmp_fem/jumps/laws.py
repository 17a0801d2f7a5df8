"""The result of `law`, for any model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.jumps.long_run import LongRun
from pdmp_fem.jumps.master import Law
from pdmp_fem.machine import usable_memory
from pdmp_fem.results.piece import POINT, Note, Piece, Variable, of_point
from pdmp_fem.results.states import LISTED, MOST_STATES, in_box


def capacity(numbers_a_state: int) -> float:
    """The most states that there is memory for."""
    return min(MOST_STATES, usable_memory() / 8 / (8 * (numbers_a_state + 20)))


def too_large(states: float, most: float, sampler: str) -> StudyError:
    return StudyError(
        f"run.method: 'law' would need more than {states:.2g} states of the counts, and there is room for "
        f"{most:.2g}. Sample the same process with run.method = '{sampler}'."
    )


def check_stop(stop: Expression | None, sampler: str) -> None:
    if stop is not None and "t" in names(stop):
        raise StudyError(
            f"run.stop: 'law' stops on states, not on the time t. Use run.until, or run.method = '{sampler}'."
        )


def states_of_use(law: Law, late: LongRun) -> int:
    """How many of the chain's states to report: not those added by a search for the long-run law that failed."""
    return len(law.occupation) if np.isnan(late.limit).all() else len(late.limit)


def law_piece(
    number: int, counts: Sequence[str], states: Integers, series: Mapping[str, Variable], law: Law, late: LongRun
) -> Piece:
    """The result of `law` at one point. The `series` have the states along their last axis, and may have the time."""
    size, dims, in_time = len(states), (POINT, LISTED), (POINT, "time", LISTED)

    def listed(values: Floats, elsewhere: float) -> Floats:
        whole = np.full((1, *values.shape[:-1], size), np.nan if np.isnan(values).all() else float(elsewhere))
        whole[0, ..., : values.shape[-1]] = values[..., :size]
        return whole

    variables = {
        name: v._replace(dims=in_time if v.values.ndim > 1 else dims, values=listed(v.values, np.nan))
        for name, v in series.items()
        if name not in counts
    }
    quasi_stationary = listed(late.quasi_stationary, 0)
    variables |= {
        "probability": Variable(in_time, listed(law.probability, 0), "The law of the counts", "probability"),
        "limit": Variable(dims, listed(late.limit, 0), "Their long-run law, from this start", "probability"),
        "quasi_stationary": Variable(dims, quasi_stationary, "That law, given no end yet", "probability"),
        "decay_rate": of_point(late.decay_rate, "The rate of ending, from the quasi-stationary law"),
        "mean_stop_time": of_point(late.mean_stop_time, "The mean time to the end, from this start"),
    }
    variables |= {name: Variable((LISTED,), states[:, k], role="coordinate") for k, name in enumerate(counts)}
    piece = Piece("solved", [number], variables)
    if np.prod(np.ptp(states, axis=0) + 1, dtype=float) <= capacity(len(law.probability) + len(series)):
        piece = in_box(piece)
    piece.facts |= {"error_probability": law.lost, "states": size}
    if late.doubt:
        piece.notes.append(Note(number, "limit", f"{late.doubt} The law at each time is not affected."))
    return piece


def time_shares(law: Law, late: LongRun, size: int) -> list[Floats]:
    """Laws on the first states: of the time up to the last saved one, in the long run, and before the chain settles."""
    early = law.occupation / law.occupation.sum() if law.occupation.any() else law.probability[0]
    return [np.nan_to_num(np.pad(share, (0, size))[:size]) for share in (early, late.limit, late.lifetime)]


def not_viable(share: float, who: str) -> str:
    """The warning for an averaged chain that spends this share of its time where its flow is not viable."""
    return (
        f"The chain spends {100 * share:.2g}% of its time in states where {who} not viable: the flow rests at an "
        "invariant 0. The exact process is slow to come back, however small epsilon is, so this is not its limit. "
        "Compare with method = 'exact'."
    )


def viability_notes(
    number: int, shares: Sequence[Floats], extinct: Any, rates: Floats, tolerance: float, who: str
) -> list[Note]:
    """The `not_viable` warning, for a law. An absorbing state does not count, as nothing can come back from it."""
    for share, when in zip(shares, ("", "In the long run: ", "Before it settles or ends: "), strict=True):
        if (time := share @ (extinct & rates.any(axis=1))) > tolerance:
            return [Note(number, "viable", when + not_viable(time, who))]
    return []
