"""`law`: the master equation of the counts, with any continuous variables at rest."""

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.expression import evaluate, names
from pdmp_fem.jumps import laws
from pdmp_fem.jumps.chain import TooManyStates, Truncation
from pdmp_fem.jumps.hybrid.generator import Rows, fill_rows, next_break
from pdmp_fem.jumps.long_run import LongRun, long_run
from pdmp_fem.jumps.master import transient_law
from pdmp_fem.jumps.time_dependent import time_dependent_law
from pdmp_fem.models.hybrid.failures import failure
from pdmp_fem.models.hybrid.outcomes import outcomes, places
from pdmp_fem.models.hybrid.paths import VARIABLE
from pdmp_fem.models.hybrid.point import Point
from pdmp_fem.models.hybrid.process import Process
from pdmp_fem.results.piece import Piece, Variable


class _Generator:
    """The generator of a hybrid process's counts, row by row, as the master equation needs it."""

    def __init__(self, point: Point, process: Process) -> None:
        self.point, self.process = point, process
        self.stop_met = point.stop is None

    def _filled(self, states: Integers, time: float, later: float, channel: int, drawn: Floats) -> Rows:
        process, size, jumps = self.process, len(states), len(self.process.random)
        moves, flags = np.zeros((size, jumps + 1, states.shape[1]), np.int64), np.zeros((2, size), np.bool_)
        series = np.zeros((size, len(self.point.series) + bool(self.point.spatial)))
        rows = Rows(np.zeros((size, jumps)), moves, series, flags[0], flags[1], channel, np.ascontiguousarray(drawn))
        if not fill_rows(process.sampler, np.ascontiguousarray(states), float(time), float(later), rows):
            raise failure(process)
        return rows

    def rows(self, states: Integers, time: float = 0.0, later: float = 0.0) -> Rows:
        """The rows, in which a jump with draws has its rate, but no move."""
        rows = self._filled(states, time, later, -1, np.zeros((len(states), 0)))
        plain = np.array([not jump.draws for jump in self.process.random], bool)
        rows.rates[~rows.moves[:, :-1].any(axis=2) & plain] = 0
        self.stop_met |= bool(rows.stopped.any())
        return rows

    def jumps(self, states: Integers, time: float = 0.0) -> tuple[Floats, Integers]:
        """The rates and the moves. After the jumps' own columns come a state's outcomes of those with draws."""
        rows, parts = self.rows(states, time, time), []
        values = dict(zip(self.point.series, rows.series.T, strict=False))
        for k, jump in enumerate(self.process.random):
            if jump.draws:
                owners, chances, drawn = outcomes(jump.draws, values, len(states))
                moves = self._filled(states[owners], time, time, k, drawn).moves[:, k]
                parts.append((owners, chances * rows.rates[owners, k] * moves.any(axis=1), moves))
                rows.rates[:, k] = 0
        if not parts:
            return rows.rates, rows.moves[:, :-1]
        owners, rates, moves = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(owners, kind="stable")
        at = owners[order], rows.rates.shape[1] + places(owners[order])
        more = at[1].max() + 1 - rows.rates.shape[1]
        all_rates = np.pad(rows.rates, [(0, 0), (0, more)])
        all_moves = np.pad(rows.moves[:, :-1], [(0, 0), (0, more), (0, 0)])
        all_rates[at], all_moves[at] = rates[order], moves[order]
        return all_rates, all_moves

    def start(self) -> tuple[Integers, Floats]:
        """The states that the process may start in, after any forced jumps, and their chances."""
        point = self.point
        _, chances, drawn = outcomes(point.start.draws, {}, 1)
        known = dict(zip((draw.name for draw in point.start.draws), drawn.T, strict=True))
        given = point.initial | {effect.variable: evaluate(effect.amount, known) for effect in point.start.effects}
        counts = np.column_stack([np.broadcast_to(given[name], chances.shape) for name in point.counts])
        if (bad := ~((counts >= 0) & (np.abs(counts - np.rint(counts)) < 1e-9))).any():
            name, value = point.counts[bad.nonzero()[1][0]], counts[bad][0]
            raise StudyError(f"counts.{name}: can be drawn as {value:.10g}, and must be a whole number of 0 or more.")
        states, which = np.unique(self.forced(np.rint(counts).astype(np.int64), 0.0, -1.0), axis=0, return_inverse=True)
        return states, np.bincount(which.ravel(), chances) / chances.sum()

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


def solve(point: Point, number: int, process: Process | None = None) -> Piece:
    generator, settings = _Generator(point, process or Process(point)), point.settings
    sampler, capacity = "averaged" if generator.process.averaged else "exact", laws.capacity(len(settings.times))
    _check(generator, sampler)
    (start, chances), system = generator.start(), generator.process.system
    try:
        if system.equations.timeless and not system.timetable.used:
            chain = Truncation(start, generator.jumps, capacity, chances)
            law = transient_law(chain, settings.times, settings.tolerance)
            late = long_run(chain, settings.tolerance, True, lambda: generator.stop_met)
            states = chain.states[: laws.states_of_use(law, late)]
        else:
            states, law = time_dependent_law(start, chances, generator, settings.times, settings.tolerance, capacity)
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
