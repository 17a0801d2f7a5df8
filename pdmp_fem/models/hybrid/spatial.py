"""Reading a hybrid study's domain, fields and sites."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.fields.system import Action, Change, Condition, Equation, FieldSystem, SiteSet
from pdmp_fem.formulas.algebra import combine
from pdmp_fem.formulas.draws import Draw
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.integrals import Integral, Integrals
from pdmp_fem.formulas.parser import FormulaError
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.domain import read_domain, read_engine
from pdmp_fem.models.hybrid.channels import Channel
from pdmp_fem.models.hybrid.formulas import Formulas
from pdmp_fem.models.hybrid.jumps import for_method
from pdmp_fem.models.hybrid.point import Point
from pdmp_fem.models.hybrid.spatial_jumps import SpatialJumps
from pdmp_fem.models.table import Table, entry_labels

MAX_FIELDS, MAX_SITES = 50, 10**6
_MESH = ("cells", "cell_nodes", "node", "cell", "vertex", "cell_node", "kept_path")


class Spatial:
    """The names that the domain brings in; and, once all the names are known, the rest of its point."""

    def __init__(self, study: Table, settings: Settings) -> None:
        self.study, self.method = study, settings.method
        self.fields = {name: study.inner(f"fields.{name}", keys) for name, keys in study.values["fields"].items()}
        self.sites = {name: study.inner(f"sites.{name}", keys) for name, keys in study.values["sites"].items()}
        self._refuse_early()
        self.domain = read_domain(study.inner("domain"))
        self.traits, self.engine = self.domain.traits, read_engine(study, self.domain)
        self.counts = {name: table.section("counts", "{ open = 0 }") for name, table in self.sites.items()}
        counts = [(f"{table.prefix}{n}", n, "a site's count's") for table in self.counts.values() for n in table.values]
        self.integrals = Integrals(self.traits, self.fields, [count for _, count, _ in counts])
        self.variables = [*self.fields, *self.integrals.counts]
        self.introduced = [
            *(("domain.traits", name, "a trait's") for name in self.traits),
            *((f"fields.{name}", name, "a field's") for name in self.fields),
            *((f"sites.{name}", name, "a set of sites'") for name in self.sites),
            *counts,
        ]
        self.results = [*_MESH, *(f"{n}_mean" for n in self.fields), *(f"{n}_sites" for n in self.integrals.counts)]
        self.results += [f"{name}_{trait}" for name in self.sites for trait in self.traits]
        self.results += ["site"] * bool(self.sites and settings.events)
        self.densities = min(study.inner("run").whole("densities"), settings.paths) if settings.paths else 1

    def _refuse_early(self) -> None:
        study = self.study
        if "domain" not in study.values:
            study.refuse(
                "domain", 'is missing, and fields and sites need one. Add [domain], with traits = ["x"] and a box.'
            )
        elif not (self.fields or self.sites) or len(self.fields) > MAX_FIELDS:
            study.refuse(
                "fields", f"there are {len(self.fields)}. Give from 1 to {MAX_FIELDS}, as [fields.u], or drop [domain]."
            )
        elif self.method in ("diffusion", "switching") or (self.sites and self.method in ("averaged", "law")):
            what = "sites" if self.sites else "fields"
            study.refuse(
                "run.method", f"'{self.method}' cannot take {what}. Use 'exact', or 'mean-field' for large counts."
            )
        else:
            return
        study.finish()

    def complete(self, point: Point, jumps: Sequence[Channel], formulas: Formulas) -> Point:
        """The point with its fields and sites, and with these jumps made to act on them."""
        self.formulas, self.epsilon, draws = formulas, point.epsilon, list(point.start.draws)
        for name, counts in self.counts.items():
            for count in counts.values:
                self.integrals.name(Integral("sum", self.integrals.as_densities(count), sites=name), count)
        equations = {name: self._equation(table, draws) for name, table in self.fields.items()}
        changes = [
            Change(name, own.initial, True) for name, own in equations.items() if not isinstance(own.initial, Field)
        ]
        start = point.start._replace(draws=tuple(draws), action=Action(tuple(changes)))
        if start.draws and changes and self.method in ("averaged", "law"):
            self.study.refuse(
                "fields", f"an initial value is drawn, but '{self.method}' seeks the rest point from it. Drop the draw."
            )
        elif changes:
            start = for_method(self.study, "fields", start, self.method)[0]
        sites = {name: SiteSet(self._positions(table), self._width(table), {}) for name, table in self.sites.items()}
        acting = SpatialJumps(self.study, formulas, self.method, equations, sites)
        for name, counts in self.counts.items():
            acting.read_counts(name, counts)
        for jump in jumps:
            acting.add(jump)
        parts = acting.drifts, self.integrals.named, self.integrals.keys, self.densities
        system = FieldSystem(self.domain, self.engine, equations, sites, *parts)
        for key, formula in system.formulas.items() if self.method in ("averaged", "law", "stationary") else ():
            if "t" in system.all_names([formula]):
                fix = "Use 'flow'." if self.method == "stationary" else "Use 'exact', with a small run.epsilon."
                self.study.refuse(key.split()[0], f"'{self.method}' needs the fields' equations free of t. {fix}")
        for name, slope in point.derivatives.items() if self.method == "averaged" else ():
            if "t" in names(slope):
                self.study.refuse(
                    f"continuous.{name}.derivative", "with fields, 'averaged' needs it free of t. Use 'exact'."
                )
        defined = {n: f for n, f in point.defined.items() if not (self.integrals.placed(f) or self.integrals.others(f))}
        every = (*point.counts, *acting.own_counts)
        return replace(
            point,
            counts=every,
            initial=dict.fromkeys(every, 0.0) | point.initial,
            defined={count: count for count in self.integrals.counts} | defined,
            jumps=tuple(acting.jumps),
            start=start,
            spatial=system,
        )

    def _coefficient(self, table: Table, key: str, value: Any = None) -> Expression:
        """A formula that may have a place, but may not use a field's value there."""
        formula = self.formulas.read(table, key, value=value)
        for name in sorted(names(formula) & self.integrals.fields)[:1]:
            table.refuse(key, f"cannot use the value of the field {name}. It may use integral(…) and at(…).")
            return 0.0
        return formula

    def _equation(self, table: Table, draws: list[Draw]) -> Equation:
        reaction = self.integrals.as_densities(self.formulas.read(table, "reaction"))
        try:
            self.integrals.require_linear(reaction)
        except FormulaError as error:
            table.refuse("reaction", str(error))
        given = table.values["velocity"]
        if not isinstance(given, list) and (len(self.traits) == 1 or given == 0):
            given = [given] * len(self.traits)
        speeds = table.listed("velocity", len(self.traits), "one for each of the traits", given) or []
        entries = zip(entry_labels(table.values["boundary"]), table.values["boundary"], strict=True)
        return Equation(
            self._initial(table, draws),
            {entry: combine("/", part, self.epsilon) for entry, part in self._diffusion(table).items() if part != 0},
            tuple(combine("/", self._coefficient(table, "velocity", speed), self.epsilon) for speed in speeds),
            combine("/", reaction, self.epsilon),
            tuple(self._condition(table.inner(f"boundary.{label}", keys)) for label, keys in entries),
        )

    def _initial(self, table: Table, draws: list[Draw]) -> Expression | Field:
        if callable(table.values["initial"]):
            return table.field("initial", self.traits, "any")
        formula = self.formulas.read(table, "initial", draws)
        used = names(formula).union(
            *(self.integrals.named[n].uses for n in names(formula) & self.integrals.named.keys())
        )
        for name in sorted(used & self.integrals.fields)[:1]:
            table.refuse("initial", f"cannot use the field {name}, which has no value yet. Share a name in [define].")
        return Field(formula, self.traits, f"{table.prefix}initial") if names(formula) <= set(self.traits) else formula

    def _diffusion(self, table: Table) -> dict[tuple[int, int], Expression]:
        given, size = table.values["diffusion"], len(self.traits)
        rows = (
            table.listed(
                "diffusion", size, "one for each of the traits", given if isinstance(given, list) else [given] * size
            )
            or []
        )
        if not any(isinstance(row, list) for row in rows):
            return {(i, i): self._coefficient(table, "diffusion", entry) for i, entry in enumerate(rows)}
        return {
            (i, j): self._coefficient(table, "diffusion", entry)
            for i, row in enumerate(rows)
            for j, entry in enumerate(table.listed("diffusion", size, "in each row of the matrix", row) or [])
        }

    def _condition(self, table: Table) -> Condition:
        keys, key = table.values, table.prefix[:-1]
        if ("value" in keys) == ("flux" in keys):
            table.refuse("value", "give either this or `flux`, and not both.")
        if "where" in keys and "group" in keys:
            table.refuse("where", "give either this or `group`, and not both.")
        if "group" in keys and self.domain.mesh is None:
            table.refuse("group", 'a box has no groups. Give `where` in its place, as in where = "x == 0".')
        where = self.formulas.read(table, "where") if "where" in keys else 1.0
        for name in sorted(names(where) - set(self.traits))[:1]:
            table.refuse("where", f"may use only the traits and the parameters, and not {name}. Put that in the flux.")
        if "value" in keys:
            formula = self._coefficient(table, "value")
        else:
            formula = combine("/", self.formulas.read(table, "flux") if "flux" in keys else 0.0, self.epsilon)
        group = str(keys["group"]) if "group" in keys else None
        return Condition(key, str(keys.get("where", "")), where, group, "value" in keys, formula)

    def _positions(self, table: Table) -> Floats | int:
        given, size = table.values["at"], len(self.traits)
        if not isinstance(given, list) and size == 1:
            return table.whole("at", least=1, most=MAX_SITES)
        rows = [row if isinstance(row, list) else [row] for row in given] if isinstance(given, list) else []
        if not 0 < len(rows) <= MAX_SITES or any(len(row) != size for row in rows):
            table.refuse(
                "at",
                f"must be a list of points, or a .csv file of them, each with {size} coordinate{'s' * (size > 1)}.",
            )
            return np.zeros((size, 1))
        return np.array([[table.number("at", y, "any") for y in row] for row in rows]).T.copy()

    def _width(self, table: Table) -> float:
        if not (width := table.number("width")) and len(self.traits) > 1:
            cause = "as a field has no value at a point source. Give the standard deviation of a site's Gaussian"
            table.refuse("width", f"must be positive with {len(self.traits)} traits, {cause}.")
        return width
