"""A point of the sweep on a mesh: its load vectors, its flow's problem, and the series of its result."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.system import Point
from pdmp_fem.elements.assembly import NEXT_DEGREE, Assembly
from pdmp_fem.elements.reference import lattice_points
from pdmp_fem.elements.rough import rough_load
from pdmp_fem.elements.space import Space
from pdmp_fem.elements.subgrid import subgrid_features
from pdmp_fem.flows.problem import Problem
from pdmp_fem.formulas.expression import Expression, evaluate, substitute
from pdmp_fem.formulas.field import Field
from pdmp_fem.results.piece import POINT, Note, Variable

# A mesh that the user fixed is warned about past this relative error.
COARSE = 1e-2


class Discrete:
    """What the points on one mesh share."""

    def __init__(self, space: Space, engine: str, comm: Any = None) -> None:
        self.space, self.assembly = space, Assembly(space, engine, comm)
        # Moments are taken about the middle, so that a variance is no difference of large numbers.
        self.middle = [float(y) for y in (space.nodes.min(axis=1) + space.nodes.max(axis=1)) / 2]
        self._smooth_loads = lru_cache(maxsize=4)(lambda fields: space.loads(fields, comm))
        self.subgrid = lru_cache(maxsize=256)(lambda field: subgrid_features(space, field))
        self.rough_load = lru_cache(maxsize=32)(lambda field, tolerance: rough_load(space, field, tolerance))

    def enriched(self) -> "Discrete":
        """The same mesh with elements of the next degree."""
        finer = Discrete(Space(self.space.mesh, self.space.degree + 1), NEXT_DEGREE)
        finer.middle = self.middle
        return finer

    def observed(self, point: Point) -> list[Field]:
        """What a density is integrated against: C, 1, each B_i, each trait, its square, each user integral."""
        traits = point.domain.traits
        offsets = [("-", y, middle) for y, middle in zip(traits, self.middle, strict=True)]
        moments = [Field(source, traits) for source in (*offsets, *(("*", y, y) for y in offsets))]
        predation = (prey.predation for prey in point.prey)
        return [point.competition, Field(1.0, traits), *predation, *moments, *point.integrals.values()]

    def loads(self, point: Point) -> Floats:
        """Load vectors ∫ f φ_j, one row for each f that is `observed`."""
        fields = tuple(self.observed(point)[: -len(point.integrals) or None])
        # C is not in L, so nothing has fitted the mesh to it.
        rough = [not field.smooth or (field is point.competition and field.constant is None) for field in fields]
        if not point.integrals and not any(rough):
            return self._smooth_loads(fields)
        tolerance, plain = point.settings.tolerance, zip(fields, rough, self._smooth_loads(fields), strict=True)
        rows = [self.rough_load(field, tolerance)[0] if adaptive else load for field, adaptive, load in plain]
        return np.vstack([*rows, *(self.rough_load(field, tolerance)[0] for field in point.integrals.values())])

    def problem(self, point: Point) -> Problem:
        start = (
            self.rough_load(point.initial, point.settings.tolerance)[0] if point.initial else np.zeros(self.space.size)
        )
        return Problem(self.assembly, point.parts, self.loads(point), start, point.settings.until / point.epsilon)

    def quadrature_notes(self, number: int, point: Point) -> list[Note]:
        fields = [*point.integrals.values(), *([point.initial] if point.initial else [])]
        fields += [field for field in (point.competition, *(prey.predation for prey in point.prey)) if not field.smooth]
        texts = {
            field.key: f"is too rough for the mesh: its integral may be off by {error:.1%}. Use more cells."
            for field in fields
            if (error := self.rough_load(field, point.settings.tolerance)[1]) > COARSE
        }
        for field in point.fields:
            if len(cells := self.subgrid(field)):
                place = field.place(self.space.mesh.points[self.space.mesh.cells[cells[0]]].mean(axis=0))
                texts[field.key] = (
                    f"has a feature near {place} that is too narrow for the mesh, and may have been missed. "
                    "Use more cells, or set domain.refine = 'auto'."
                )
        return [Note(number, key, f"{key} {text}") for key, text in texts.items()]


def mesh_variables(space: Space, traits: Sequence[str], points: int = 0) -> dict[str, Variable]:
    """The result's nodes and cells, in the degree that the study asked for.

    They serve the whole sweep, or are repeated for this number of `points`.
    """
    cells = space.quadratic_cells
    corners = lattice_points(space.dimension, 2 if space.degree == 4 else space.degree).argmax(axis=0)
    variables = {
        **{y: Variable(("node",), at, role="coordinate") for y, at in zip(traits, space.nodes, strict=True)},
        "cells": Variable(("cell", "vertex"), cells[:, corners], "The nodes at each cell's vertices"),
        "cell_nodes": Variable(("cell", "cell_node"), cells, "All the nodes of each cell"),
    }
    return {
        name: own._replace(dims=(POINT, *own.dims), values=np.repeat(own.values[None], points, axis=0))
        if points
        else own
        for name, own in variables.items()
    }


class Series:
    """The result's series, as expressions in the counts and in a flow's observables."""

    def __init__(self, point: Point, middle: Sequence[float]) -> None:
        traits, prey = point.domain.traits, point.names
        count = 1 + len(prey) + 2 * len(traits) + len(point.integrals)
        self.counts, self.observables = prey, [f"#{k}" for k in range(count)]
        mass, *averages = self.observables
        firsts, seconds = averages[len(prey) :], averages[len(prey) + len(traits) :]
        series: dict[str, tuple[Expression, str]] = {name: (name, "Prey of this type") for name in prey}
        series["mass"] = mass, "All the predators: the integral of their density"
        for name, average in zip(prey, averages, strict=False):
            series[f"pressure_{name}"] = ("*", mass, ("max", average, 0.0)), f"Death rate by predation of one {name}"
        for y, centre, first, second in zip(traits, middle, firsts, seconds, strict=False):
            variance = "max", ("-", second, ("*", first, first)), 0.0
            series[f"mean_{y}"] = ("where", mass, ("+", first, centre), np.nan), f"The predators' mean {y}"
            series[f"sd_{y}"] = ("where", mass, ("sqrt", variance), np.nan), f"The standard deviation of their {y}"
        for name, average in zip(point.integrals, seconds[len(traits) :], strict=True):
            series[name] = ("*", mass, average), "An integral against the predators' density"
        if point.evolution:  # The flow sees each lineage as one prey.
            for name in prey:
                series[name] = name, "Prey of this lineage"
                series[f"pressure_{name}"] = (
                    ("/", series[f"pressure_{name}"][0], name),
                    f"The mean death rate by predation of {name}",
                )
            own = {"prey_types": "The number of living types"}
            own |= {
                f"{kind}_{x}": f"The {what} of the prey's {x}"
                for x in point.evolution.traits
                for kind, what in (("mean", "mean"), ("sd", "standard deviation"))
            }
            series, self.counts = series | {name: (name, about) for name, about in own.items()}, [*prey, *own]
        self._series = series
        self.stop = None if point.stop is None else self._expanded(point.stop)
        self.score = self._expanded(point.settings.score)

    def _expanded(self, part: Expression) -> Expression:
        if isinstance(part, tuple):
            return (part[0], *map(self._expanded, part[1:]))
        return self._series[part][0] if isinstance(part, str) and part != "t" else part

    def stop_given(self, counts: Floats) -> Expression | None:
        """The stopping condition, with the prey held at these counts."""
        return (
            None if self.stop is None else substitute(self.stop, dict(zip(self.counts, counts.tolist(), strict=True)))
        )

    def named(self, raw: Floats) -> dict[str, Floats]:
        """`raw` has the counts, then the observables, along its last axis."""
        return dict(zip([*self.counts, *self.observables], np.moveaxis(raw, -1, 0), strict=True))

    def variables(self, raw: Floats, dims: tuple[str, ...]) -> dict[str, Variable]:
        values = self.named(raw)
        return {
            name: Variable((POINT, *dims), np.ascontiguousarray(evaluate(expression, values)), about, "series")
            for name, (expression, about) in self._series.items()
        }


def observables(loads: Floats, shapes: Floats, factors: Floats) -> Floats:
    """The mass and the averages of the densities factor × shape, given in the coordinates of these loads."""
    moments = shapes @ loads[1:].T
    return np.concatenate([(factors * moments[..., 0])[..., None], moments[..., 1:] / moments[..., :1]], axis=-1)
