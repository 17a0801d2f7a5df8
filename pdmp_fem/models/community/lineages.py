"""The paths of `exact` and `averaged` where the prey evolve."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.lanes import aligned
from pdmp_fem.coupled.discrete import Discrete, Series
from pdmp_fem.coupled.discretised_flows import Spectral
from pdmp_fem.coupled.evolving import Grid
from pdmp_fem.coupled.fields.writer import Place, Writer, buffer
from pdmp_fem.coupled.system import Point
from pdmp_fem.errors import RunError
from pdmp_fem.flows.fields.program import NO_CELLS
from pdmp_fem.flows.handle import handle_of
from pdmp_fem.flows.interface import AMPLIFICATION, BOUND_PASSED, TALLIES, TIME_NOT_VIABLE
from pdmp_fem.flows.recorder import new_recorder
from pdmp_fem.flows.relaxed import relaxed_flow
from pdmp_fem.formulas.expression import CHOOSE, Expression
from pdmp_fem.formulas.integrals import OTHER
from pdmp_fem.formulas.native import compile_functions
from pdmp_fem.jumps import lineages
from pdmp_fem.jumps.coevolution import types as living
from pdmp_fem.jumps.laws import not_viable
from pdmp_fem.jumps.outcomes import FAILED, Paths, Request
from pdmp_fem.jumps.sampler import Limits
from pdmp_fem.jumps.simulator import Snapshot
from pdmp_fem.jumps.stopping import stop_condition
from pdmp_fem.machine import usable_memory
from pdmp_fem.models.coevolution.paths import covariance_factor
from pdmp_fem.models.density_paths import DensityEnsemble
from pdmp_fem.results.piece import Piece, Variable, of_point
from pdmp_fem.results.sums import Sums

_LINEAGE = "the lineage"


def _by_lineage(formulas: Sequence[Expression], name: str = _LINEAGE) -> Expression:
    """The formula of whichever lineage this name holds."""
    found = formulas[-1]
    for k in reversed(range(len(formulas) - 1)):
        found = found if formulas[k] == found else (CHOOSE, name, k + 0.5, formulas[k], found)
    return found


class LineageEnsemble(DensityEnsemble):
    """One point's paths, on one thread."""

    JUMPS, RECORDS = "Births and deaths", ("records",)

    def __init__(self, point: Point, number: int, study: Discrete, grid: Grid) -> None:
        assert point.evolution
        self.point, self.evolution, self.grid, self._series = point, point.evolution, grid, Series(point, study.middle)
        self.kinds = [f"{kind} of {name}" for name in point.names for kind in ("birth", "death", "mutant")]
        self.flow = self._outer = grid.flow(1.0 if point.averaged else point.epsilon)
        if point.averaged:  # On a line, the spectral flow's steps may be of any length.
            line = isinstance(grid.discretised, Spectral) and len(point.domain.traits) == 1
            self._outer = relaxed_flow(
                self.flow, (1e9 if line else 4) / grid.discretised.pace, point.settings.tolerance
            )
        self.model = lineages.Model(
            self._prey(),
            np.array([prey.immigration for prey in point.prey]),
            float(point.floor),
            point.conversion,
            Limits.of(point.settings),
        )
        self._program, self._records = self._loading(), dict[str, Floats]()
        self._capacity, self._rows = len(point.prey) + 62, 64 * len(point.settings.times)
        pace = math.inf if point.averaged else 0.1 * point.epsilon / grid.discretised.pace
        stop = stop_condition(self._series.stop, self._series.counts, self._series.observables, pace)
        self.raw = [*self._series.counts, *self._series.observables]
        about = {name: own.about for name, own in self._series.variables(np.ones((1, len(self.raw))), ()).items()}
        super().__init__(
            lineages.Lineages(self.model, *self._allocate(), stop, new_recorder(point.settings.times)), number, about
        )
        self.kept, self.leading, self.width = point.densities, len(self.raw), len(self.raw) + grid.discretised.width

    def _prey(self) -> living.Model:
        evolution, traits = self.evolution, [*self.evolution.traits, _LINEAGE]
        width = len(traits)
        self._slots = {name: k for k, name in enumerate([*traits, *(trait + OTHER for trait in traits)])}
        competition = _by_lineage([_by_lineage(row, _LINEAGE + OTHER) for row in evolution.competition])
        own = [_by_lineage(evolution.birth), evolution.probability, _by_lineage(evolution.death)]
        self._native = native = compile_functions([own, [competition]], self._slots)
        bounds, factors = np.zeros((2, 2, width)), np.zeros((2, width, width))
        bounds[0], factors[0, :-1, :-1] = (
            np.column_stack([evolution.bounds, [-np.inf, np.inf]]),
            covariance_factor(evolution.covariance),
        )
        founders, counts = (
            np.column_stack([evolution.founders, np.arange(len(evolution.founders))]),
            np.array(self.point.counts, float),
        )
        functions = np.array(native.addresses[:1] * 2), native.addresses[1], 0
        initial = np.zeros(len(counts), np.int64), founders, counts
        return living.Model(
            native.constants,
            *functions,
            np.array([width, 0]),
            bounds,
            factors,
            1.0,
            1.0,
            *initial,
            Limits.of(self.point.settings),
        )

    def _loading(self) -> Any:
        self._writer, grid, self._load = (writer := Writer(self._slots)), self.grid, buffer(self.flow.loads.shape[1])
        place = Place(dict(zip(self.point.domain.traits, grid.points, strict=True)), {}, grid.points.shape[1])
        between = [buffer(matrix.shape[0]) for matrix in grid.loading[:-1]]
        for writer.routine, formula in enumerate(self.evolution.predation):
            (values,) = writer.evaluate(place, [(CHOOSE, formula, 0.0, np.nan, formula)])
            for matrix, target in zip(grid.loading, [*between, self._load], strict=True):
                writer.product(matrix, values, values := writer.zero(target))
        return writer.finish(len(self.evolution.predation), NO_CELLS)

    def _allocate(self) -> tuple[Any, lineages.Work]:
        flow, count = self.flow, len(self.point.prey)
        types, work = living.allocate(self.model.prey, self._capacity, self._rows, False)
        own = (
            aligned(self._capacity, flow.loads.shape[1]),
            flow.loads[2 : 2 + count],
            np.zeros(len(self._series.counts)),
        )
        state = lineages.Population._make((*types._replace(tallies=np.zeros(TALLIES + 2 * count)), *own))
        competition, masses = (np.where(flow.loads[1] > 0, row, np.inf) for row in flow.loads[:2])
        nodal = flow.rates[1:], 1 / masses, flow.envelope, flow.loads[1] / competition, flow.front.vector
        scratch = np.ones(count, np.int64), np.zeros(count)
        return state, lineages.Work(handle_of(self._outer), work, self._program, self._load, *nodal, *scratch)

    def _state(self) -> dict[str, Any]:
        own = self.flow.state() | ({"relaxed": self._outer.now} if self.point.averaged else {})
        return super()._state() | {f"flow.{name}": part for name, part in own.items()}

    def _reallocate(self) -> None:
        state, work = self._allocate()
        self.sampler = self.sampler._replace(state=state, work=work)

    def shrink(self) -> None:
        self._capacity, self._rows = len(self.point.prey) + 7, 1
        self._reallocate()

    def load(self, snapshot: Snapshot) -> int:
        self._capacity, self._rows = (
            max(self._capacity, len(snapshot["sides"])),
            max(self._rows, len(snapshot["records"])),
        )
        self._reallocate()
        return super().load(snapshot)

    def recover(self, request: Request) -> int:
        now = self.sampler.state.now
        if self.status == FAILED:
            raise self._failure()
        self._capacity, self._rows = (
            (2 * self._capacity, self._rows) if now["types"] == self._capacity else (self._capacity, 2 * self._rows + 1)
        )
        if 8 * self._capacity * (self._capacity + self.grid.size) > usable_memory() / 4:
            raise RunError(
                f"There is no memory for more than {now['types']:,} living types, at t = {now['time']:.6g}. "
                "Lower the chance of mutation, or give a run.stop."
            )
        return self.load(self.snapshot())

    def _failure(self) -> RunError:
        state, key = self.sampler.state, living.KEYS[self.sampler.state.now["fault"]].partition(".")[2]
        when = f"at t = {state.now['time']:.6g}"
        if key == "bounds":
            return RunError(
                f"evolution.bounds: a million mutants in a row fell outside them, {when}. "
                "Lower the mutation's variance."
            )
        *traits, lineage = state.traits[state.now["types"] - 1]
        whose = "evolution" if key.startswith("mutation") else f"prey.{self.point.names[int(lineage)]}"
        place = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.evolution.traits, traits, strict=True))
        return RunError(
            f"{whose}.{key} is negative or out of range for a mutant with {place}, {when}. "
            "Narrow evolution.bounds, or guard the formula."
        )

    def _run(self, request: Request, count: int, start: int) -> Paths:
        paths, types = super()._run(request, count if request.first else 1, start), self.sampler.state
        if len(paths.status) and not request.first:
            self._records = {"records": np.delete(types.records[: types.now["rows"]], 1, axis=1)}
        paths.tallies[:, AMPLIFICATION] = np.isinf(paths.tallies[:, AMPLIFICATION])
        paths.tallies[:, BOUND_PASSED] = paths.tallies[:, BOUND_PASSED] > 0
        return paths

    def take_sums(self) -> Sums:
        records, self._records = self._records, {}
        return records

    def named(self, rows: Floats) -> dict[str, Floats]:
        return {
            name: own.values.reshape(rows.shape[:-1])
            for name, own in self._series.variables(rows[..., : self.leading], ()).items()
        }

    def score(self) -> Expression:
        return self._series.score

    def tally_bounds(self) -> Floats:
        return np.array(
            [
                np.zeros(len(tallies := self.sampler.state.tallies)),
                np.isin(np.arange(len(tallies)), (TIME_NOT_VIABLE, BOUND_PASSED), invert=True),
            ]
        )

    def functions(self, coordinates: Floats) -> dict[str, Variable]:
        return {"density": Variable(("node",), self.grid.discretised.densities(coordinates), "The predators' density")}

    def warnings(self, tallies: Floats, duration: float) -> dict[str, str]:
        texts, of = {}, f"of {self.point.settings.paths} paths"
        if tallies[AMPLIFICATION]:
            texts["tails"] = (
                f"In {tallies[AMPLIFICATION]:.0f} {of}, the predators' tails grew too steep or too faint for "
                "their mesh, so a takeover may come at the wrong time. "
                "Raise predators.mutation, or lower run.tolerance."
            )
        if tallies[BOUND_PASSED]:
            texts["bound"] = (
                f"In {tallies[BOUND_PASSED]:.0f} {of} predation passed its bound, so some deaths were missed: the "
                "density is negative in places. Lower run.tolerance."
            )
        if tallies[TIME_NOT_VIABLE]:
            texts["viable"] = not_viable(tallies[TIME_NOT_VIABLE] / duration, "the predators are")
        return texts

    def conclude(self, sums: Sums) -> Piece:
        piece, rows = super().conclude(sums), sums["records"]
        about = {"prey_time": "When this type was alive, in the first path", "prey_density": "Its count then"}
        about |= dict.fromkeys(self.evolution.traits, "Its trait") | {
            "prey_lineage": "Its lineage, by its place among the prey, from 0"
        }
        rows = rows if len(rows) else np.full((1, len(about)), np.nan)
        piece.variables |= {
            name: of_point(rows[:, k].copy(), text, "prey_record") for k, (name, text) in enumerate(about.items())
        }
        return piece
