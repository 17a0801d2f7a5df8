"""`law`: the master equation of the counts, with any continuous variables at rest."""

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.expression import names
from pdmp_fem.jumps import laws
from pdmp_fem.jumps.chain import TooManyStates, Truncation
from pdmp_fem.jumps.hybrid.generator import Rows, fill_rows, next_break
from pdmp_fem.jumps.long_run import LongRun, long_run
from pdmp_fem.jumps.master import transient_law
from pdmp_fem.jumps.time_dependent import time_dependent_law
from pdmp_fem.models.hybrid.failures import failure
from pdmp_fem.models.hybrid.paths import VARIABLE
from pdmp_fem.models.hybrid.process import Process
from pdmp_fem.models.hybrid.reading import Point
from pdmp_fem.results.piece import Piece, Variable


class _Generator:
    """The generator of a hybrid process's counts, row by row, as the master equation needs it."""

    def __init__(self, point: Point) -> None:
        self.point, self.process = point, Process(point)
        self.stop_met = point.stop is None

    def rows(self, states: Integers, time: float = 0.0, later: float = 0.0) -> Rows:
        process, size, jumps = self.process, len(states), len(self.process.random)
        moves, flags = np.zeros((size, jumps + 1, states.shape[1]), np.int64), np.zeros((2, size), np.bool_)
        rows = Rows(np.zeros((size, jumps)), moves, np.zeros((size, len(self.point.series))), *flags)
        if not fill_rows(process.sampler, np.ascontiguousarray(states), float(time), float(later), rows):
            raise failure(process)
        rows.rates[~moves[:, :-1].any(axis=2)] = 0
        self.stop_met |= bool(rows.stopped.any())
        return rows

    def jumps(self, states: Integers, time: float = 0.0) -> tuple[Floats, Integers]:
        rows = self.rows(states, time, time)
        return rows.rates, rows.moves[:, :-1]

    def forced(self, states: Integers, time: float, later: float) -> Integers:
        return np.asarray(states + self.rows(states, time, later).moves[:, -1])

    def breaks(self) -> list[float]:
        """Times between which the rates are smooth, and no condition on the time turns."""
        sampler, found = self.process.sampler, [0.0]
        while found[-1] <= self.point.settings.times[-1] and found[-1] < sampler.model.limits.horizon:
            found.append(next_break(sampler, found[-1]))
        if np.isnan(found[-1]):
            raise StudyError("run.method: a rate is not finite at some time, so 'law' cannot run. 'exact' says where.")
        return found


def _check(generator: _Generator, sampler: str) -> None:
    main = generator.process.main
    laws.check_stop(generator.point.stop, sampler)
    for name, derivative in generator.point.derivatives.items():
        if "t" in names(derivative):
            raise StudyError(f"continuous.{name}.derivative: 'law' needs it free of t. Use run.method = 'averaged'.")
    if any(names(switch) & set(generator.point.initial) for switch in main.switches):
        raise StudyError(
            "run.method: 'law' can compare t with numbers, but not with variables, in <, min, max, abs or floor. "
            f"Use run.method = '{sampler}'."
        )


def solve(point: Point, number: int) -> Piece:
    generator, settings = _Generator(point), point.settings
    sampler, capacity = "averaged" if generator.process.averaged else "exact", laws.capacity(len(settings.times))
    _check(generator, sampler)
    start = generator.forced(np.array([[point.initial[name] for name in point.counts]], np.int64), 0.0, -1.0)
    try:
        if generator.process.system.equations.timeless:
            chain = Truncation(start, generator.jumps, capacity)
            law = transient_law(chain, settings.times, settings.tolerance)
            late = long_run(chain, settings.tolerance, True, lambda: generator.stop_met)
            states = chain.states[: laws.states_of_use(law, late)]
        else:
            states, law = time_dependent_law(start, generator, settings.times, settings.tolerance, capacity)
            late = LongRun(*np.full((3, len(states)), np.nan))
    except TooManyStates as error:
        raise laws.too_large(error.args[0], capacity, sampler) from None
    rows = generator.rows(states, settings.times[-1])
    piece = laws.law_piece(number, point.counts, states, _series(generator, states, rows), law, late)
    shares = laws.time_shares(law, late, len(states))
    piece.notes += laws.viability_notes(number, shares, rows.extinct, rows.rates, settings.tolerance, VARIABLE)
    return piece


def _series(generator: _Generator, states: Integers, rows: Rows) -> dict[str, Variable]:
    point = generator.point
    timed = {name for name, formula in point.defined.items() if "t" in names(formula)}
    in_time = np.array([generator.rows(states, time).series for time in point.settings.times if timed])
    return {
        name: Variable((), in_time[..., k] if name in timed else rows.series[:, k], about, "series")
        for k, (name, about) in enumerate(point.series.items())
    }
