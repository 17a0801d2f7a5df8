"""From a system on a mesh to the kernels' `Fields`, for one thread."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.lanes import aligned, padded
from pdmp_fem.coupled.fields.external import SOLVE_LINES, Coupling, ExternalSolver
from pdmp_fem.coupled.fields.geometry import Geometry
from pdmp_fem.coupled.fields.integrals import IntegralWriter
from pdmp_fem.coupled.fields.system import SITE, Action, here
from pdmp_fem.coupled.fields.terms import Output, Term, Terms
from pdmp_fem.coupled.fields.writer import Place, Writer, buffer
from pdmp_fem.elements.evaluation import Points
from pdmp_fem.elements.mesh import cofactors
from pdmp_fem.elements.reference import lattice_points
from pdmp_fem.elements.shifted import is_direct
from pdmp_fem.flows.fields import program, state
from pdmp_fem.flows.fields.operations import attach
from pdmp_fem.flows.fields.program import Cells
from pdmp_fem.flows.fields.skyline import Skyline, skyline
from pdmp_fem.flows.fields.state import Control, Fields, Jumps, Solver, Unknowns, Vectors
from pdmp_fem.flows.fields.tableau import STAGES
from pdmp_fem.flows.ode.equations import Formulation
from pdmp_fem.flows.ode.state import Flow
from pdmp_fem.formulas.algebra import derivative, divided_by
from pdmp_fem.formulas.expression import CHOOSE, Expression, evaluate, names
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.integrals import density

_SECANTS = 12
_WIDEST = 2000  # The mean square of a band's width, past which a sparse solver is quicker.


class Tape(NamedTuple):
    """The rows of `Jumps.tape`, and whether to fill them or to repeat them."""

    rows: Floats
    records: bool


class Coupled(NamedTuple):
    """What the fields need to know of the process that they are coupled to."""

    formulation: Formulation
    flow: Flow
    variables: int  # How many of the formulation's moving names are continuous variables.
    needed: Sequence[str]  # The integrals that the flow, the rates and the conditions need.
    observed: Sequence[str]  # Those that the series need too.
    checked: Sequence[str]  # Those that are needed only between steps.
    actions: Sequence[
        tuple[Action, Sequence[Expression]]
    ]  # Each channel's, and the start's; with their other formulas.
    first_draw: int
    control: Control
    saves: bool
    tape: Tape | None


class Builder:
    """Builds the `fields`, and keeps alive all that they point to."""

    size: int
    vectors: Vectors
    external: Any

    def __init__(self, geometry: Geometry, coupled: Coupled) -> None:
        self.system, self.discrete, self.geometry, self.coupled = geometry.system, geometry.discrete, geometry, coupled
        self._lay_out()
        self.writer = writer = Writer(coupled.formulation.slots)
        buffers = {name: self.vectors.trial[span] for name, span in self.spans.items()}
        self.places = IntegralWriter(geometry, writer, buffers, coupled.control.tolerance / 100)
        self.terms = Terms(self.places)
        routines = {state.NEEDED: coupled.needed, state.OBSERVED: coupled.observed, state.REARM: coupled.checked}
        for writer.routine, chosen in routines.items():
            self.places.write(chosen)
        writer.routine = state.RIGHT_HAND_SIDE
        gathered = [self._write_term(term) for term in self.terms.terms]
        writer.routine = state.LINEARISE
        self.couplings = [
            each for pair in zip(self.terms.terms, gathered, strict=True) for each in self._linearise(*pair)
        ]
        self._write_boundary()
        solver, jumps = self._solver(), self._jumps()
        implicit = self.terms.stiff or any(self.system.needed_by([each.formula]) for each in self.terms.prescribed)
        self.fields = Fields(
            state.new_now(),
            buffer(len(self.vectors.trial)),
            np.zeros(len(self.blocks)),
            coupled.formulation.equations,
            coupled.flow,
            writer.finish(state.CHANNELS + state.PER_CHANNEL * len(coupled.actions), self._cells()),
            self._unknowns(),
            solver,
            coupled.control._replace(always_stiff=implicit, tolerance=self._tolerance()),
            self.vectors,
            jumps,
        )
        if self.external:
            self.external.attach(self.fields.program)
        attach(self.fields)

    def state(self) -> dict[str, Any]:
        """The arrays on which a path's future depends. An external solver's Jacobian is kept over several steps."""
        slopes = {f"slopes {k}": each.slopes for k, each in enumerate(self.couplings) if self.external}
        return {"now": self.fields.now, "y": self.fields.y, "noise": self.fields.noise} | slopes

    def _lay_out(self) -> None:
        """`spans` has the part of y for each field, and for each count under the name of its density."""
        system, nodes, self.spans = self.system, self.discrete.size, dict[str, slice]()
        self.spans |= {name: slice(k * nodes, (k + 1) * nodes) for k, name in enumerate(system.fields)}
        self.first_variable = first = nodes * len(system.fields)
        self.blocks = [(*self.spans[name].indices(first)[:2], self._kind(name)) for name in system.fields]
        self.blocks += [(first + k, first + k + 1, state.WHOLE) for k in range(self.coupled.variables)]
        end, sites = (
            first + self.coupled.variables + 1,
            {n: len(s.averages.weights) for n, s in self.geometry.sites.items()},
        )
        for drifting in (True, False):
            for count in (count for count in system.site_of if (count in system.drifts) == drifting):
                self.spans[density(count)] = slice(end, end := end + sites[system.site_of[count]])
                self.blocks += [(self.spans[density(count)].start, end, state.WHOLE)] * drifting
            end = padded(end)
            self.size = end if drifting else self.size
        size, slots, most = self.size, len(self.coupled.flow.values), max([1, *sites.values()])
        scratch = buffer(end), *map(buffer, (size, size, first, most, size, size, size))
        stages = aligned(STAGES, size), aligned(STAGES, size), aligned(3, size), aligned(2, _SECANTS + 1, size)
        self.vectors = Vectors._make((*scratch, *stages, buffer(end), np.zeros((2, slots))))
        self.vectors.scale[:] = 1

    def _kind(self, name: str) -> int:
        if self.discrete.reduction is not None or not self.system.is_population(name):
            return state.WHOLE
        given = (each.formula for each in self.system.fields[name].boundary)
        harmless = (x >= 0 if isinstance(x, float) else divided_by(x, name) is not None for x in given)
        return state.POSITIVE if all(harmless) else state.POPULATION

    def _write_term(self, term: Term) -> Place:
        place = self.writer.gather(term.place, formulas := [output.formula for output in term.outputs])
        for (_, target, test), values in zip(term.outputs, self.writer.evaluate(place, formulas), strict=True):
            if test is None:
                self.writer.add(values, self.vectors.rate[self.spans[target]])
            else:
                self.writer.product(test, values, self.vectors.load[self.spans[target]], transposed=True)
        return place

    def _tolerance(self) -> float:
        """A loose one is tightened for a population: a step over which it grows tenfold is misjudged inside."""
        tolerance, grows = self.coupled.control.tolerance, any(kind != state.WHOLE for *_, kind in self.blocks)
        return min(tolerance, 1e-5 + tolerance / 10) if grows else tolerance

    def _widened(self, matrix: Any, start: int, count: int) -> Any:
        """A matrix, or the identity, whose columns are made those of the unknowns from `start` on."""
        own = sparse.csr_array(sparse.eye_array(count) if matrix is None else matrix)
        return sparse.csr_array(
            (own.data.copy(), own.indices + start, own.indptr.copy()), shape=(own.shape[0], self.size)
        )

    def _linearise(self, term: Term, gathered: Place) -> list[Coupling]:
        found, base = [], self.vectors.trial.ctypes.data
        for formula, target, test in term.outputs:
            test = self.discrete.mass.T if test is None and target in self.system.fields else test
            for name in sorted(names(formula) & term.place.sources.keys()):
                source, slope = term.place.sources[name], derivative(formula, name)
                if 0 <= (start := (source.buffer.ctypes.data - base) // 8) < self.size and slope != 0:
                    matrices = (test, self.spans[target].start), (source.matrix, start)
                    finite = (CHOOSE, ("abs", slope), 1e300, slope, 0.0)
                    found.append((finite, *(self._widened(own, start, term.place.size) for own, start in matrices)))
        slopes = self.writer.evaluate(gathered, [each[0] for each in found]) if found else []
        return [Coupling(test, own, trial) for own, (_, test, trial) in zip(slopes, found, strict=True)]

    def _write_boundary(self) -> None:
        self.writer.routine, fixed = state.BOUNDARY, list[int]()
        for field, nodes, formula in self.terms.prescribed:
            chosen = sparse.eye_array(self.discrete.size, format="csr")[nodes]
            place = self.places.place(Points(self.discrete.nodes[:, nodes], np.ones(len(nodes)), chosen))
            target = self.writer.zero(self.vectors.prescribed[len(fixed) :][: len(nodes)])
            self.writer.add(self.writer.evaluate(place, [formula])[0], target)
            fixed += (self.spans[field].start + nodes).tolist()
        self.fixed = np.array(fixed, np.int64)

    def _solver(self) -> Solver:
        system, nodes, rest = self.system, self.discrete.size, self.size - self.first_variable
        free = np.ones(self.size)
        free[self.fixed] = 0
        matrix = sparse.block_diag([*self.terms.matrices.values(), sparse.csr_array((rest, rest))])
        self.matrix = matrix = sparse.csr_array(sparse.diags_array(free) @ matrix)
        if self.discrete.reduction is not None:  # What is only rounding would widen the band.
            matrix.data[np.abs(matrix.data) < 1e-13 * np.abs(matrix.data).max(initial=0)] = 0
        matrix.eliminate_zeros()
        self.mass = sparse.block_diag([*[self.discrete.mass] * len(system.fields), sparse.eye_array(rest)], "csr")
        self.writer.routine = state.TRANSPORT
        self.writer.product(matrix[: self.first_variable, : self.first_variable], self.vectors.trial, self.vectors.load)
        numbers, valued = np.arange(self.size), {each.field for each in self.terms.prescribed}
        moved = [numbers[self.spans[name]] for name in system.fields if matrix[self.spans[name]].nnz or name in valued]
        own = np.concatenate([numbers[span] for span in self.spans.values()])
        self._rows = rows = numbers[: self.first_variable], np.concatenate([numbers[:0], *moved]), own
        plain = stiff = skyline(matrix, numbers[:0])
        if diagonal := self.discrete.is_diagonal:
            plain = skyline(matrix, rows[1])
            plain.entries[:] = _entries(plain, matrix)
            stiff = self._banded_jacobian(own, free) or stiff
        self.external = None if len(stiff.order) else self.external_solver()
        for routine in (state.MASS_SOLVE, state.SOLVE) if self.external else ():
            self.writer.routine = routine
            for _ in range(SOLVE_LINES):
                self.writer.zero(self.vectors.rate[:0])
        masses, count = np.where(free, self.mass.diagonal(), 1.0), self.coupled.variables
        return Solver(
            self.external.address if self.external else 0,
            masses,
            free / masses * diagonal,
            free if diagonal else np.ones(self.size),
            plain,
            stiff,
            any(output.test is not None for term in self.terms.terms for output in term.outputs),
            0 if diagonal else 2 if nodes < 20_000 else 1,
            np.zeros((count, count)),
            np.zeros(count, np.int64),
        )

    def external_solver(self) -> ExternalSolver:
        parts = self.mass, self.matrix, self.couplings, self._rows, self.fixed
        return ExternalSolver(self.discrete, *parts, self.vectors)

    def _banded_jacobian(self, unknowns: Integers, free: Floats) -> Skyline | None:
        """Its storage, which the routine `LINEARISE` fills; or None if its band is too wide."""
        pattern = sum((abs(each.test).T @ abs(each.trial) for each in self.couplings), abs(self.matrix))
        pattern = sparse.csr_array(pattern + pattern.T)
        own = pattern[unknowns][:, unknowns]
        order = unknowns[reverse_cuthill_mckee(own, symmetric_mode=True)] if len(unknowns) else unknowns
        entries = sparse.coo_array(pattern[order][:, order])
        if np.square(entries.row - entries.col, dtype=float).sum() > _WIDEST * max(entries.nnz, 1) / 3:
            return None
        band, self.writer.routine = skyline(pattern, order), state.LINEARISE
        self.writer.add(_entries(band, self.matrix), self.writer.zero(band.entries))
        for test, slopes, trial in self.couplings:
            # Each entry of a point's row of the test matrix, with each of its row of the trial matrix.
            test = sparse.coo_array(test)
            pairs = sparse.coo_array(trial[test.row])
            points, rows, weights = test.row[pairs.row], test.col[pairs.row], test.data[pairs.row] * pairs.data
            used = weights * free[rows] != 0
            places = points[used], band.places(rows[used], pairs.col[used])
            assembly = sparse.csr_array((weights[used], places), shape=(len(slopes), len(band.entries)))
            self.writer.product(assembly, slopes, band.entries, transposed=True)
        return band

    def _jumps(self) -> Jumps:
        actions, fields, tape = self.coupled.actions, list(self.system.fields), self.coupled.tape
        changes, sites = np.zeros((len(actions), len(fields)), np.int64), np.zeros(len(actions), np.int64)
        for k, (action, formulas) in enumerate(actions):
            first = state.CHANNELS + state.PER_CHANNEL * k
            self.writer.routine = first + state.CHANGE
            used = self.system.needed_by([*formulas, *(change.amount for change in action.changes)])
            self.places.write([name for name in used if name not in self.coupled.observed or k == len(actions) - 1])
            for term in self.terms.in_domain([Output(change.amount, change.field) for change in action.changes]):
                self._write_term(term)
            for change in action.changes:
                changes[k, fields.index(change.field)] = 1 + change.replaces
            if action.sites:
                sites[k] = self._write_sites(action, first)
        rows, (cursors, ends) = np.zeros((0, 3)) if tape is None else tape.rows, np.zeros((2, len(actions)), np.int64)
        if tape and not tape.records:
            rows = rows[np.argsort(rows[:, 1], kind="stable")]
            cursors[:], ends[:] = (
                np.searchsorted(rows[:, 1], np.arange(len(actions)), side) for side in ("left", "right")
            )
        ends -= bool(tape and tape.records)
        return Jumps(changes, sites, self.writer.slots[SITE], self.coupled.first_draw, rows, cursors, ends)

    def _write_sites(self, action: Action, first: int) -> int:
        """Write the routines of a jump at sites, and its part in the conditions. Returns its number of sites."""
        writer, place, weights = self.writer, self.places.at_sites(action.sites), self.vectors.weights
        writer.routine = first + state.WEIGH
        writer.add(writer.evaluate(place, [action.weight])[0], writer.zero(weights[: place.size]))
        writer.routine = first + state.ENTER_SITE
        used = [name for name in (*place.constant, *place.sources) if here(name) in writer.slots]
        sources = writer.gather(place, used).sources
        for name in used:
            row = sources[name].buffer if name in sources else np.array(place.constant[name])
            writer.emit(program.LOAD, row, writer.slots[here(name)])
        writer.routine = first + state.LEAVE_SITE
        for name in (name for name in used if name in map(density, self.system.site_of)):
            writer.emit(program.SAVE, writer.slots[here(name)], sources[name].buffer)
        if action.armed:
            armed, row = density(action.armed), place.sources[density(action.armed)].buffer
            writer.routine = state.REARM if action.condition is not None else first + state.ARM
            renewed = 1.0 if action.condition is None else ("or", armed, ("not", action.condition))
            values = writer.evaluate(place, [renewed])[0]
            writer.add(values, writer.zero(row))
            writer.routine = state.REARM
            self.places.add_up(place, action.weight, None, due := writer.zero(buffer(1)))
            writer.emit(program.STORE, due, writer.slots[action.due])
            if action.condition is not None:
                writer.routine = state.TURNED
                turned = weights[:1] if writer.length else writer.zero(weights[:1])
                self.places.add_up(place, ("==", ("and", 1.0, action.condition), armed), None, turned)
        return place.size

    def _unknowns(self) -> Unknowns:
        system, space, nodal = self.system, self.discrete.space, self.discrete.reduction is None
        weights, initial = np.ones(self.size), buffer(len(self.vectors.trial))
        for start, end, _ in self.blocks:
            weights[start:end] = self.mass.diagonal()[start:end] / self.mass.diagonal()[start:end].sum()
        for name, equation in system.fields.items():
            if isinstance(equation.initial, Field):
                initial[self.spans[name]] = self.terms.projected(equation.initial)
        for count, sites in system.site_of.items():
            traits = dict(zip(self.geometry.traits, self.geometry.sites[sites].averages.at, strict=True))
            initial[self.spans[density(count)]] = evaluate(system.sites[sites].counts[count], traits)
        saved = [np.arange(span.start, span.stop) for span in self.spans.values() if self.coupled.saves]
        return Unknowns(
            self.discrete.size,
            self.coupled.variables,
            self.first_variable,
            self.size,
            np.array(self.blocks, np.int64).reshape(-1, 3),
            weights,
            np.ascontiguousarray(space.cell_nodes[: None if nodal else 0]),
            float(np.exp(-0.6 * space.degree - 0.3)),
            0.0 if is_direct(space.dimension, space.size) else 1e-4,
            self.fixed,
            np.concatenate([np.zeros(0, np.int64), *saved]),
            initial,
            np.ones(self.discrete.size) if nodal else self.discrete.load(Field(1.0, self.geometry.traits)),
        )

    def _cells(self) -> Cells:
        space = self.discrete.space
        moves = any(any(map(names, each.place)) for each in self.system.integrals.values())
        corners = space.mesh.points[space.mesh.cells[: None if moves else 0]]
        adjugates, determinants = cofactors((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        exponents = np.rint(lattice_points(space.dimension, space.degree)[:, 1:] * space.degree)
        coefficients = np.linalg.inv(np.prod(self.discrete.local_nodes[:, None, 1:] ** exponents, axis=2))
        parts = corners[:, 0], adjugates / determinants[:, None, None], space.cell_nodes, exponents, coefficients
        return Cells._make((*map(np.ascontiguousarray, parts), self.geometry.slack))


def _entries(band: Skyline, matrix: Any) -> Floats:
    given, entries = sparse.coo_array(matrix), np.zeros(len(band.entries))
    entries[band.places(given.row, given.col)] = given.data
    return entries
