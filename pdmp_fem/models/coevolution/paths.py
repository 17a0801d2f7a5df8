"""`exact` and `substitution`."""

import math

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.formulas.expression import names
from pdmp_fem.formulas.native import compile_functions
from pdmp_fem.jumps.coevolution.individuals import sample_individuals
from pdmp_fem.jumps.coevolution.lotka_volterra import new_ecology
from pdmp_fem.jumps.coevolution.substitution import NO_EQUILIBRIUM, sample_substitutions
from pdmp_fem.jumps.coevolution.types import KEYS, Model, Types, new_types
from pdmp_fem.jumps.outcomes import FAILED, HALTED, OUT_OF_ROOM, Ends, Request, new_ends
from pdmp_fem.jumps.stopping import make_watch
from pdmp_fem.machine import usable_memory
from pdmp_fem.models.coevolution.reading import OTHER, Point
from pdmp_fem.models.coevolution.records import record_variables
from pdmp_fem.models.plain import paths_piece, timetable, whole_counts
from pdmp_fem.results.piece import Note, Piece
from pdmp_fem.results.sums import Sums

# Room at the start. What is not used is never touched, and costs nothing; to run out costs a fresh start.
_TYPES, _RECORDED = 509, 2**24


def _spread(covariance: Floats) -> Floats:
    """A square root. A trait with no variance has a row of exact zeros."""
    scales = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scales + (scales == 0), scales + (scales == 0)))
    return np.asarray(scales[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0)))


class Paths:
    types: Types

    def __init__(self, point: Point, number: int) -> None:
        self.point, self.number, self.exact = point, number, point.settings.method == "exact"
        (prey, predators), rates = point.sides, point.rates
        width = max(len(prey.traits), len(predators.traits), 1)
        rows = prey.traits, [trait + OTHER for trait in prey.traits], predators.traits
        self.slots = {name: k * width + j for k, row in enumerate(rows) for j, name in enumerate(row)}
        functions = [
            [rates["prey.birth"], prey.probability, rates["prey.death"]],
            [rates["predators.death"], predators.probability, 0.0],
            [rates["prey.competition"]],
            [rates["predators.predation"], rates["predators.conversion"]],
        ]
        self._native = native = compile_functions(functions, self.slots)
        bounds, spreads = np.zeros((2, 2, width)), np.zeros((2, width, width))
        for k, side in enumerate(point.sides):
            size = len(side.traits)
            bounds[k, :, :size], spreads[k, :size, :size] = side.bounds, _spread(side.covariance)
        amounts, self.rounding = whole_counts(point.densities, point.scale) if self.exact else (point.densities, "")
        traits = [np.pad(side.types, [(0, 0), (0, width - len(side.traits))]) for side in point.sides]
        self.model = Model(
            native.constants,
            np.array(native.addresses[:2]),
            native.addresses[2],
            native.addresses[3],
            np.array([len(side.traits) for side in point.sides]),
            bounds,
            spreads,
            point.scale,
            1 / point.scale if self.exact else 1.0,
            np.repeat([0, 1], [len(side.types) for side in point.sides])[amounts > 0],
            np.vstack(traits)[amounts > 0],
            amounts[amounts > 0],
            timetable(point.settings),
        )
        self.watch = make_watch(point.stop, list(point.series), [], math.inf)
        self._make_room(len(amounts) + _TYPES, int(min(_RECORDED, usable_memory() / 256)) // (3 + width))

    def _make_room(self, types: int, rows: int) -> None:
        if 8 * (types**2 * (1 if self.exact else 7) + rows * (3 + self.model.bounds.shape[2])) > usable_memory() / 4:
            raise RunError(
                f"There is no memory for more than {self.types.now['types']:,} living types, at t = "
                f"{self.types.now['time']:.6g}. Lower the scale or the chance of mutation, or save fewer times."
            )
        self.types, self.ecology = new_types(self.model, types, rows), new_ecology(0 if self.exact else types)

    def _run(self, request: Request, series: Floats, ends: Ends, row: int) -> None:
        """A path that runs out of room starts again with more, and does the same."""
        while True:
            if self.exact:
                sample_individuals(self.model, self.types, self.watch, request, series, ends, row)
            else:
                sample_substitutions(self.model, self.types, self.ecology, self.watch, request, series, ends, row)
            if ends.status[row] != OUT_OF_ROOM:
                return
            now, room = self.types.now, len(self.types.sides)
            rows = max(len(self.types.records), int(now["rows"]))
            self._make_room(room * (3 if now["types"] == room else 1), rows)

    def sample(self, request: Request, count: int) -> Piece:
        series, ends = np.empty((count, len(self.point.settings.times), len(self.point.series))), new_ends(count, 1)
        records = {}
        for row in range(count):
            self._run(request, series, ends, row)
            if ends.status[row] == FAILED:
                raise self._failure()
            if ends.status[row] == HALTED:
                series = series[:row]
                break
            if request.first + row == 0:
                records["records"] = self.types.records[: self.types.now["rows"]].copy()
        what = "Births and deaths" if self.exact else "Mutants that took hold"
        return paths_piece(self.number, request.first, self.point.series, series, ends, what, **records)

    def _failure(self) -> RunError:
        now, point = self.types.now, self.point
        when = f"at t = {now['time']:.6g}"
        if now["fault"] == NO_EQUILIBRIUM:
            return RunError(f"The community has no equilibrium {when}: it grows without bound. Add prey.competition.")
        key = KEYS[now["fault"]]
        if key.endswith("bounds"):
            return RunError(
                f"{key}: a million mutants in a row fell outside them, {when}. Lower the mutation's variance."
            )
        formula = point.formulas[key]
        traits = ", ".join(
            f"{name} = {self.types.values.flat[self.slots[name]]:.6g}" for name in sorted(names(formula))
        )
        needed = "from 0 to 1" if key.endswith("probability") else "finite, and 0 or more"
        return RunError(
            f"{key} is {now['value']:.6g} for a mutant {when}, with {traits}. It must be {needed}: give the traits "
            "bounds, or guard the formula."
        )

    def conclude(self, sums: Sums) -> Piece:
        piece, records = Piece("concluded", [self.number]), sums["records"]
        for k, side in enumerate(self.point.sides):
            piece.variables |= record_variables(side, np.delete(records[records[:, 1] == k], 1, axis=1))
        if self.rounding:
            piece.notes.append(Note(self.number, "rounding", self.rounding))
        if unsettled := sums["tallies"][0]:
            text = (
                f"In {unsettled:.0f} of {self.point.settings.paths} paths, the Lotka–Volterra system did not settle "
                "after an invasion. An equilibrium that no type can invade stood in for it, so these paths need not "
                "be the limit of the individuals. Compare with method = 'exact'."
            )
            piece.notes.append(Note(self.number, "settle", text))
        return piece
