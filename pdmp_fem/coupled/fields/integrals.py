"""The places of a system's formulas, and the instructions that evaluate its integrals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.lanes import WIDTH
from pdmp_fem.coupled.fields.geometry import Geometry
from pdmp_fem.coupled.fields.system import SCRATCH, at_node
from pdmp_fem.coupled.fields.writer import Place, Source, Writer, buffer
from pdmp_fem.elements.evaluation import Points
from pdmp_fem.flows.fields import program
from pdmp_fem.formulas.algebra import derivative, replace, times
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.integrals import OTHER, Integral, density, is_affine, without

ONE_POINT = Place({}, {}, 1)


class IntegralWriter:
    """`buffers` hold the unknowns of each field, and the counts of the sites under the names of their densities."""

    def __init__(self, geometry: Geometry, writer: Writer, buffers: Mapping[str, Floats], accuracy: float) -> None:
        self.geometry, self.system, self.discrete, self.writer = geometry, geometry.system, geometry.discrete, writer
        self.traits, self.accuracy = geometry.traits, accuracy
        nonlocal_terms = [name for name, integral in self.system.integrals.items() if integral.has_place]
        self.buffers = dict(buffers) | {name: buffer(self.discrete.size) for name in nonlocal_terms}
        self.on_mesh = [*self.system.fields, *nonlocal_terms]
        self.nodes = Points(self.discrete.nodes, np.zeros(0), None)

    def place(self, points: Points, sites: str = "", spread: Any = None) -> Place:
        """The place of these points. Given a set of sites, `spread` takes its counts there."""
        sources = {name: Source(self.buffers[name], points.values) for name in self.on_mesh}
        for count in self.system.sites[sites].counts if sites else ():
            sources[density(count)] = Source(self.buffers[density(count)], spread)
        return Place(dict(zip(self.traits, points.at, strict=True)), sources, points.at.shape[1])

    def at_sites(self, sites: str) -> Place:
        return self.place(self.geometry.sites[sites].averages, sites)

    def site_terms(
        self, formula: Expression, near: bool = False, suffix: str = ""
    ) -> Iterator[tuple[str, Points, Place, Expression]]:
        """The part of an affine formula in each set's densities, with the points on which it is integrated."""
        for name, sites in self.geometry.sites.items():
            own = {density(count) + suffix for count in self.system.sites[name].counts}
            if names(formula) & own:
                slopes = {count: derivative(formula, count) for count in sorted(names(formula) & own)}
                spread = near or any(names(slope) & self.system.placed for slope in slopes.values())
                points, term = sites.near if spread else sites.averages, 0.0
                for count, slope in slopes.items():
                    term = ("+", term, times(count, slope)) if term else times(count, slope)  # type: ignore[assignment]
                yield name, points, self.place(points, name, sites.spread if spread else None), term

    def without_sites(self, formula: Expression, suffix: str = "") -> Expression:
        return without(formula, (density(count) + suffix for count in self.system.site_of))

    def static(self, formula: Expression, key: str = "") -> Field | None:
        """The formula as a function of the traits, if it is no more."""
        return Field(formula, self.traits, key) if names(formula) <= set(self.traits) else None

    def write(self, chosen: Sequence[str]) -> None:
        for name in chosen:
            integral, key = self.system.integrals[name], self.system.keys[name]
            if integral.has_place:
                (self._kernel if integral.kind == "kernel" else self._pairs)(key, integral, self.buffers[name])
                continue
            result = self.writer.zero(buffer(1))
            if integral.kind == "sum":
                self.add_up(self.at_sites(integral.sites), integral.formula, None, result)
            elif integral.kind == "at":
                self.add_up(self._probe(key, integral.place), integral.formula, None, result)
            else:
                self._integral(key, integral.formula, result)
            self.writer.emit(program.STORE, result, self.writer.slots[name])

    def add_up(self, place: Place, formula: Expression, weights: Floats | None, result: Floats) -> None:
        weights = np.ones(place.size) if weights is None else weights
        self.writer.product(weights, self._values(place, formula), result)

    def _values(self, place: Place, formula: Expression) -> Floats:
        if isinstance(formula, str) and formula in place.sources:
            return self.writer.gather(place, [formula]).sources[formula].buffer
        return self.writer.evaluate(place, [formula])[0]

    def _integral(self, key: str, formula: Expression, result: Floats) -> None:
        for _, points, place, term in self.site_terms(formula):
            self.add_up(place, term, points.weights, result)
        formula = self.without_sites(formula)
        weights = {name: self.static(derivative(formula, name), key) for name in self.on_mesh if name in names(formula)}
        rest = self.static(without(formula, weights), key) if is_affine(formula, weights) else None
        if rest is None or None in weights.values():
            self.add_up(self.place(self.discrete.quadrature), formula, self.discrete.quadrature.weights, result)
            return
        for name, weight in weights.items():
            self.writer.product(self.discrete.load(weight), self.buffers[name], result)
        if rest.constant != 0:
            self.writer.add(np.array([self.discrete.integral(rest)]), result)

    def _probe(self, key: str, coordinates: Sequence[Expression]) -> Place:
        """The place of one point, which may move."""
        if not any(map(names, coordinates)):
            return self.place(self.geometry.inside(key, "the place", np.array(coordinates)[:, None]))
        position, count = self.writer.zero(buffer(3 * WIDTH)), self.discrete.space.cell_nodes.shape[1]
        for axis, found in enumerate(self.writer.evaluate(ONE_POINT, coordinates)):
            self.writer.add(found, position[axis * WIDTH :][:1])
        row = np.array([0, count], np.int32), np.zeros(count, np.int32), np.zeros(count)
        self.writer.emit(program.LOCATE, position, 0, 1, *row)
        sources = {trait: Source(position[axis * WIDTH :]) for axis, trait in enumerate(self.traits)}
        for name in self.on_mesh:
            sources[name] = Source(self.writer.zero(buffer(1)))
            self.writer.emit(program.GATHER, self.buffers[name], sources[name].buffer, 1, *row)
        return Place({}, sources, 1)

    def _kernel(self, key: str, integral: Integral, result: Floats) -> None:
        terms = [(name, place, term) for name, _, place, term in self.site_terms(integral.formula, near=True)]
        self.writer.zero(result)
        for sites, place, term in [*terms, ("", self.place(self.nodes), self.without_sites(integral.formula))]:
            if term != 0:
                *left, right = self.geometry.kernel(key, integral.kernel, sites, self.accuracy)
                inner = self.writer.zero(buffer(len(right))) if left else result
                self.writer.product(right, self._values(place, term), inner)
                for factor in left:
                    self.writer.product(factor, inner, result, transposed=True)

    def _pairs(self, key: str, integral: Integral, result: Floats) -> None:
        """A loop over the nodes: each puts its own values in variables, and integrates over the other point."""
        writer, own = self.writer, sorted(names(integral.formula) & self.system.placed)
        formula = replace(integral.formula, {name: at_node(name) for name in own})
        terms = [term[1:] for term in self.site_terms(formula, near=True, suffix=OTHER)]
        terms.append(
            (self.discrete.quadrature, self.place(self.discrete.quadrature), self.without_sites(formula, OTHER))
        )
        back = {name + OTHER: name for name in self.system.placed}
        terms = [(points, place, replace(term, back)) for points, place, term in terms if term != 0]
        terms = [(points, writer.gather(place, [term]), term) for points, place, term in terms]
        first, found = writer.length, writer.zero(buffer(1))
        rows = dict(zip(self.traits, map(np.array, self.discrete.nodes), strict=True)) | self.buffers
        for name in own:
            writer.emit(program.LOAD, rows[name], writer.slots[at_node(name)])
        for points, place, term in terms:
            self.add_up(place, term, points.weights, found)
        writer.emit(program.STORE, found, writer.slots[SCRATCH])
        writer.emit(program.SAVE, writer.slots[SCRATCH], result)
        writer.emit(program.REPEAT, writer.length - first, 0, len(result))
