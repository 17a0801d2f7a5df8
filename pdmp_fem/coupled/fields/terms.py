"""The terms of the fields' equations on a mesh: a constant matrix, and formulas at points.

A smooth reaction is taken at the nodes, which is the group formulation of Fletcher (1983); one with steps is
integrated.
Transport is in conservative form. Where diffusion does not dominate in a cell, kinks between the cells are damped, by
the continuous interior penalty of Burman and Ern (2007), which keeps the mass and the order. A boundary layer that is
thinner than its cell, where the flow runs into a wall, is widened to it by upwind diffusion.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.coupled.fields.integrals import ONE_POINT, IntegralWriter
from pdmp_fem.coupled.fields.system import Equation
from pdmp_fem.coupled.fields.writer import Place, Source
from pdmp_fem.elements.evaluation import Points, Slopes
from pdmp_fem.elements.operator import Operator, combination
from pdmp_fem.formulas.algebra import STEPWISE, combine, derivative, times, total
from pdmp_fem.formulas.expression import CHOOSE, Expression, evaluate, names, operations
from pdmp_fem.formulas.integrals import density, is_affine, largest_parts, separated, without

_PENALTY = 0.1


class Output(NamedTuple):
    """A formula's part in the equation of the name `target`: through the transpose of `test`, or else as a rate."""

    formula: Expression
    target: str
    test: Any = None


class Term(NamedTuple):
    place: Place
    outputs: list[Output]


class Prescribed(NamedTuple):
    """A field's boundary value, at some of its unknowns."""

    field: str
    nodes: Integers
    formula: Expression


def weighted(points: Points, matrix: Any = None) -> Any:
    return sparse.csr_array(sparse.diags_array(points.weights) @ (points.values if matrix is None else matrix))


class Terms:
    """Each field's constant `matrices`, the `terms` that are left, and the values that are `prescribed`."""

    def __init__(self, places: IntegralWriter) -> None:
        self.places, self.system, self.discrete = places, places.system, places.discrete
        self.matrices = {name: sparse.csr_array((self.discrete.size,) * 2) for name in self.system.fields}
        self.terms: list[Term] = []
        self.prescribed: list[Prescribed] = []
        self.stiff = False  # Whether a term that is not in the matrices must be implicit.
        reactions = []
        for name, equation in self.system.fields.items():
            self._diffusion_and_transport(name, equation)
            self._boundary(name)
            for _, points, place, term in places.site_terms(equation.reaction):
                self.terms.append(Term(place, [Output(term, name, weighted(points))]))
            if not self._linear(name, reaction := places.without_sites(equation.reaction)):
                reactions.append(Output(reaction, name))
        self.terms += self.in_domain(reactions)
        for name, sites in self.system.sites.items():
            drifts = [Output(self.system.drifts[n], density(n)) for n in sites.counts if n in self.system.drifts]
            self.terms += [Term(places.at_sites(name), drifts)] if drifts else []

    def in_domain(self, outputs: Sequence[Output]) -> list[Term]:
        """Terms for formulas of the place: at the nodes, or by quadrature."""
        nodal = [output for output in outputs if self.is_smooth(output.formula)]
        terms = [Term(self.places.place(self.places.nodes), nodal)] if nodal else []
        if rest := [output for output in outputs if output not in nodal]:
            test = weighted(points := self.discrete.quadrature)
            terms.append(Term(self.places.place(points), [output._replace(test=test) for output in rest]))
        return terms

    def is_smooth(self, formula: Expression) -> bool:
        """Whether the nodes can stand for the formula: it has no step along a trait, and no pole at a node."""
        traits = dict(zip(self.places.traits, self.discrete.nodes, strict=True))
        steps = (part for part in operations(formula) if part[0] in STEPWISE and names(part) & traits.keys())
        values = (evaluate(part, traits) for part in largest_parts(formula, traits.keys().__ge__))
        return self.discrete.reduction is None and not any(steps) and all(np.isfinite(x).all() for x in values)

    def _linear(self, name: str, reaction: Expression) -> bool:
        """Take in the reaction, if it is a constant multiple of its field plus sources of constant shapes."""
        key, traits = f"fields.{name}.reaction", set(self.places.traits)
        if not is_affine(reaction, [name]) or (slope := self.places.static(derivative(reaction, name), key)) is None:
            return False

        def kind(part: Expression) -> int | None:
            return 1 if names(part) <= traits else None if names(part) & self.system.placed else 0

        if (sources := separated(without(reaction, [name]), kind, 2)) is None:
            return False
        if slope.constant != 0:
            self.matrices[name] += self.discrete.operator(Operator.of(slope))
        loads = [
            (factor, self.discrete.load(self.places.static(shape, key))) for factor, shape in sources if shape != 0
        ]
        outputs = [Output(factor, name, sparse.csr_array(load[None])) for factor, load in loads]
        self.terms += [Term(ONE_POINT, outputs)] if outputs else []
        return True

    def _diffusion_and_transport(self, name: str, equation: Equation) -> None:
        axes, static = range(len(self.places.traits)), self.places.static
        diffusion = {entry: static(part, f"fields.{name}.diffusion") for entry, part in equation.diffusion.items()}
        fluxes: list[list[Expression]] = [[] for _ in axes]
        if None in diffusion.values():
            self.stiff = True
            for (i, j), part in equation.diffusion.items():
                part = (CHOOSE, part, 0.0, np.nan, part) if i == j else part  # So that a negative one ends the run.
                fluxes[i].append(times(-1.0, part, f"{name} along {j}"))
        elif diffusion:
            parts = [(1.0, Operator.of(field, entry)) for entry, field in diffusion.items() if entry[0] <= entry[1]]
            self.matrices[name] += self.discrete.operator(combination(parts))
        for axis, part in enumerate(equation.velocity):
            if (speed := static(part, f"fields.{name}.velocity")) is None:
                fluxes[axis].append(times(part, name))
            elif part != 0:
                self.matrices[name] += self.discrete.between(self.discrete.assembly.transport(speed, axis))
        if any(fluxes):
            place, gradients = self.places.place(points := self.discrete.quadrature), self.discrete.gradients
            place.sources.update({f"{name} along {j}": Source(self.places.buffers[name], gradients[j]) for j in axes})
            outputs = [Output(total(fluxes[i]), name, weighted(points, gradients[i])) for i in axes if fluxes[i]]
            self.terms.append(Term(place, outputs))
        if any(part != 0 for part in equation.velocity) and len(self.discrete.facets[1]):
            self._stabilise(name, equation)
            self._widen_layers(name, equation)

    def _stabilise(self, name: str, equation: Equation) -> None:
        kinks, degree = self.discrete.kinks, self.discrete.space.degree
        self._penalise(name, equation, kinks, ("abs",), times(_PENALTY / degree**3.5, "the height"))

    def _widen_layers(self, name: str, equation: Equation) -> None:
        leaky = [own for each, own in self.places.geometry.boundary(name) if name in names(each.formula)]
        if len(walls := np.setdiff1d(self.discrete.facets[0], np.concatenate([np.zeros(0, int), *leaky]))):
            self._penalise(name, equation, self.discrete.layers(walls), ("max", 0.0), 0.5 / self.discrete.space.degree)

    def _penalise(self, name: str, equation: Equation, slopes: Slopes, speed_of: Any, factor: Expression) -> None:
        """Damp these slopes, as far as transport along their normals outweighs diffusion."""
        (points, values, normals, heights), axes = slopes, range(len(slopes.normals))
        place = self.places.place(points._replace(values=values))
        place.sources[name] = Source(self.places.buffers[name], points.values)
        place.constant.update({f"normal {i}": normals[i] for i in axes} | {"the height": heights})
        speed = combine(*speed_of, total([times(part, f"normal {i}") for i, part in enumerate(equation.velocity)]))
        across = total([times(part, f"normal {i}", f"normal {j}") for (i, j), part in equation.diffusion.items()])
        excess = combine("-", times(speed, "the height"), times(2.0 * self.discrete.space.degree, across))
        self._affine(name, points, place, times(-1.0, factor, combine("max", excess, 0.0), name))

    def _affine(self, name: str, points: Points, place: Place, formula: Expression) -> None:
        """Take in a formula that is integrated over some points. A constant multiple of its field joins the matrix."""
        if is_affine(formula, [name]) and names(slope := derivative(formula, name)) <= place.constant.keys():
            factors = sparse.diags_array(points.weights * evaluate(slope, place.constant))
            self.matrices[name] += sparse.csr_array(points.values.T @ factors @ points.values)
            formula = without(formula, [name])
        self.terms += [Term(place, [Output(formula, name, weighted(points))])] if formula != 0 else []

    def _boundary(self, name: str) -> None:
        taken = np.zeros(0, np.int64)
        for condition, facets in reversed(self.places.geometry.boundary(name)):
            if not condition.is_value:
                points = self.discrete.on_facets(facets)
                self._affine(name, points, self.places.place(points), condition.formula)
            elif self.discrete.reduction is None:
                nodes = np.setdiff1d(self.discrete.nodes_on(facets), taken)
                self.prescribed += [Prescribed(name, nodes, condition.formula)] if len(nodes) else []
                taken = np.union1d(taken, nodes)

    def projected(self, function: Any) -> Floats:
        """The unknowns of a function of the traits: its values at the nodes, or its L² projection if it has steps."""
        from pdmp_fem.elements.solvers import solve

        if self.is_smooth(function.source if isinstance(function.source, float | str | tuple) else 0.0):
            return np.array(function(self.discrete.nodes))
        return solve(self.discrete.mass, self.discrete.load(function))
