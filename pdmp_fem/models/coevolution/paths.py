"""`exact` and `substitution`: setting up coevolution's event loops, and reporting their paths."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.flows.recorder import new_recorder
from pdmp_fem.formulas.expression import names
from pdmp_fem.formulas.lookup import extrapolation
from pdmp_fem.formulas.native import compile_functions
from pdmp_fem.jumps.coevolution.individuals import Individuals
from pdmp_fem.jumps.coevolution.substitution import NO_EQUILIBRIUM, Substitution
from pdmp_fem.jumps.coevolution.types import KEYS, Model, allocate
from pdmp_fem.jumps.coevolution.waiting import EVENTS
from pdmp_fem.jumps.outcomes import FAILED, Paths, Request
from pdmp_fem.jumps.sampler import Limits
from pdmp_fem.jumps.simulator import Snapshot
from pdmp_fem.jumps.stopping import stop_condition
from pdmp_fem.machine import usable_memory
from pdmp_fem.models.coevolution.reading import OTHER, Point
from pdmp_fem.models.coevolution.records import record_variables
from pdmp_fem.models.plain import PlainEnsemble, whole_counts
from pdmp_fem.results.piece import Piece
from pdmp_fem.results.sums import Sums

# The initial capacity, in types and in recorded numbers. What is not used is never touched, and costs nothing.
_TYPES, _RECORDED = 509, 2**24


def covariance_factor(covariance: Floats) -> Floats:
    """A matrix F with F Fᵀ = covariance. A trait with no variance has a row of exact zeros."""
    scales = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scales + (scales == 0), scales + (scales == 0)))
    return np.asarray(scales[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0)))


class CoevolutionEnsemble(PlainEnsemble):
    """The paths of one point of coevolution."""

    RECORDS, kinds = ("records",), EVENTS
    _records: Sums

    def __init__(self, point: Point, number: int) -> None:
        self.point, self.exact = point, point.settings.method == "exact"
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
        bounds, factors = np.zeros((2, 2, width)), np.zeros((2, width, width))
        for k, side in enumerate(point.sides):
            size = len(side.traits)
            bounds[k, :, :size], factors[k, :size, :size] = side.bounds, covariance_factor(side.covariance)
        amounts, self.rounding = whole_counts(point.densities, point.scale) if self.exact else (point.densities, "")
        traits = [np.pad(side.types, [(0, 0), (0, width - len(side.traits))]) for side in point.sides]
        self.model = Model(
            native.constants,
            np.array(native.addresses[:2]),
            native.addresses[2],
            native.addresses[3],
            np.array([len(side.traits) for side in point.sides]),
            bounds,
            factors,
            point.scale,
            1 / point.scale if self.exact else 1.0,
            np.repeat([0, 1], [len(side.types) for side in point.sides])[amounts > 0],
            np.vstack(traits)[amounts > 0],
            amounts[amounts > 0],
            Limits.of(point.settings),
        )
        self.JUMPS, self._records = "Births and deaths" if self.exact else "Mutants that took hold", {}
        self._capacity, self._rows = len(amounts) + _TYPES, int(min(_RECORDED, usable_memory() / 256)) // (3 + width)
        kind, stop = Individuals if self.exact else Substitution, stop_condition(point.stop, point.series)
        state, work = allocate(self.model, self._capacity, self._rows, not self.exact)
        super().__init__(kind(self.model, state, work, stop, new_recorder(point.settings.times)), number, point.series)

    def take_sums(self) -> Sums:
        records, self._records = self._records, {}
        return records

    def snapshot(self) -> Snapshot:
        whole, types = self.sampler, self.sampler.state
        self.sampler = whole._replace(state=types._replace(records=types.records[: types.now["rows"]]))
        snapshot, self.sampler = super().snapshot(), whole
        return snapshot

    def shrink(self) -> None:
        self._capacity, self._rows = len(self.model.initial_sides) + 2, 1
        state, work = allocate(self.model, self._capacity, self._rows, not self.exact)
        self.sampler = self.sampler._replace(state=state, work=work)

    def load(self, snapshot: Snapshot) -> int:
        self._capacity = max(self._capacity, len(snapshot["sides"]))
        self._rows = max(self._rows, len(snapshot["records"]))
        state, work = allocate(self.model, self._capacity, self._rows, not self.exact)
        self.sampler = self.sampler._replace(state=state, work=work)
        return super().load(snapshot)

    def _run(self, request: Request, count: int, start: int) -> Paths:
        paths, types = super()._run(request, count if request.first else 1, start), self.sampler.state
        if len(paths.status) and not request.first:
            self._records = {"records": types.records[: types.now["rows"]].copy()}
        return paths

    def recover(self, request: Request) -> int:
        if self.status == FAILED:
            raise self._failure()
        now = self.sampler.state.now
        full = now["types"] == self._capacity
        capacity, rows = (2 * self._capacity, self._rows) if full else (self._capacity, 2 * self._rows + 1)
        if 8 * (capacity**2 * (1 if self.exact else 7) + rows * (3 + self.model.bounds.shape[2])) > usable_memory() / 4:
            raise RunError(
                f"There is no memory for more than {now['types']:,} living types, at t = {now['time']:.6g}. Lower the "
                "scale or the chance of mutation, or save fewer times."
            )
        self._capacity, self._rows = capacity, rows
        return self.load(self.snapshot())

    def _failure(self) -> RunError:
        now, point = self.sampler.state.now, self.point
        when = f"at t = {now['time']:.6g}"
        if now["fault"] == NO_EQUILIBRIUM:
            return RunError(f"The community has no equilibrium {when}: it grows without bound. Add prey.competition.")
        key = KEYS[now["fault"]]
        if key.endswith("bounds"):
            return RunError(
                f"{key}: a million mutants in a row fell outside them, {when}. Lower the mutation's variance."
            )
        used, values = sorted(names(point.formulas[key])), self.sampler.work.values
        traits = ", ".join(f"{name} = {values.flat[self.slots[name]]:.6g}" for name in used)
        if beyond := extrapolation(point.formulas[key], {name: values.flat[self.slots[name]] for name in used}):
            return RunError(f"{key}, for a mutant {when}: {beyond}")
        needed = "from 0 to 1" if key.endswith("probability") else "finite, and 0 or more"
        return RunError(
            f"{key} is {now['value']:.6g} for a mutant {when}, with {traits}. It must be {needed}: give the traits "
            "bounds, or guard the formula."
        )

    def conclude(self, sums: Sums) -> Piece:
        piece, records = Piece("concluded", [self.number]), sums["records"]
        for k, side in enumerate(self.point.sides):
            piece.variables |= record_variables(side, np.delete(records[records[:, 1] == k], 1, axis=1))
        return piece

    def warnings(self, tallies: Floats, duration: float) -> dict[str, str]:
        texts = {}
        if unsettled := tallies[0]:
            texts["settle"] = (
                f"In {unsettled:.0f} of {self.point.settings.paths} paths, the Lotka–Volterra system did not settle "
                "after an invasion. An equilibrium that no type can invade stood in for it, so these paths need not "
                "be the limit of the individuals. Compare with method = 'exact'."
            )
        return texts
