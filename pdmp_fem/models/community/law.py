"""`law`: the master equation of the averaged process."""

import math

import numpy as np

from pdmp_fem.coupled import error_estimates
from pdmp_fem.coupled.averaged_chain import capacity, find_laws
from pdmp_fem.coupled.process import Process
from pdmp_fem.coupled.system import Point
from pdmp_fem.jumps import laws
from pdmp_fem.results.piece import Piece


def expected_states(point: Point) -> float:
    """A low estimate of the law's number of states: counts spread at least as Poisson's do, given the time."""
    events = [(p.immigration + (p.birth + p.death) * p.count) * point.settings.times[-1] for p in point.prey]
    return math.prod(1 + 8 * math.sqrt(min(max(p.count, 1), n)) for p, n in zip(point.prey, events, strict=True))


def check(point: Point) -> None:
    laws.check_stop(point.stop, "averaged")
    if expected_states(point) > capacity(point):
        raise laws.too_large(expected_states(point), capacity(point), "averaged")


def solve(process: Process, number: int) -> Piece:
    point, tolerance = process.point, process.point.settings.tolerance
    chain, law, late, shares = find_laws(process, tolerance)
    size = laws.states_of_use(law, late)
    states, by_state = chain.truncation.states[:size], process.series.variables(np.vstack(chain.series)[:size], ())
    piece = laws.law_piece(number, point.names, states, by_state, law, late)
    piece.facts["basis_size"] = chain.basis.space.size
    shares = [share[:size] for share in shares]
    error_estimates.report_pressure_error(piece, process.discrete, point, states.astype(float), shares)
    extinct, rates = by_state["mass"].values == 0, chain.truncation.rates[:size]
    piece.notes += laws.viability_notes(number, shares, extinct, rates, tolerance, "the predators are")
    return piece
