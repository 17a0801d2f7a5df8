"""Fields and sites at one point of a sweep, in formulas:  ∂u/∂t = div(diffusion ∇u − velocity u) + reaction."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.system import DomainKeys
from pdmp_fem.formulas.algebra import divided_by
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.integrals import Integral, density, without

SITE = "the site"  # The variable that holds the number of the last jump's site, or −1.
SCRATCH = "one point's integral"


def here(name: str) -> str:
    """The variable that holds this name's value at the site of a jump."""
    return f"{name.removesuffix(density(''))} here"


def at_node(name: str) -> str:
    """The variable that holds this name's value at the first point of a pair."""
    return f"{name} at the node"


class Condition(NamedTuple):
    """A boundary value or flux, on the facets that fit `where` or are in the `group`. `text` is what the user wrote."""

    key: str
    text: str
    where: Expression
    group: str | None
    is_value: bool
    formula: Expression


class Equation(NamedTuple):
    initial: Expression | Field
    diffusion: dict[tuple[int, int], Expression]  # By entry of the matrix.
    velocity: tuple[Expression, ...]
    reaction: Expression
    boundary: tuple[Condition, ...]


class SiteSet(NamedTuple):
    positions: Floats | int  # (trait, site); or how many, at the middles of equal parts.
    width: float
    counts: dict[str, Expression]  # Their initial values, which are 0 if they are drawn.


class Change(NamedTuple):
    field: str
    amount: Expression
    replaces: bool


class Action(NamedTuple):
    """What a jump does to the fields; and for one at `sites`, how its site is chosen."""

    changes: tuple[Change, ...] = ()
    sites: str = ""
    weight: Expression = 0.0  # Its rate at a site; or 1 where it is due.
    armed: str = ""  # For a forced jump: the hidden count that is 1 where it may fire.
    condition: Expression | None = None  # It is armed again where this is false. If None, its timetable arms all.
    due: str = ""  # The variable that counts the sites at which it is due.


@dataclass(frozen=True, eq=False)
class FieldSystem:
    """The right-hand sides are already divided by ε. `drifts` are the derivatives of the sites' counts, in the mean."""

    domain: DomainKeys
    engine: str
    fields: dict[str, Equation]
    sites: dict[str, SiteSet]
    drifts: dict[str, Expression]
    integrals: dict[str, Integral]
    keys: dict[str, str]  # Where each integral first stood.
    densities: int

    @cached_property
    def site_of(self) -> dict[str, str]:
        """The set of each count."""
        return {count: name for name, sites in self.sites.items() for count in sites.counts}

    @cached_property
    def varying(self) -> frozenset[str]:
        """The names that have a place, but for the traits."""
        nonlocal_terms = (name for name, integral in self.integrals.items() if integral.has_place)
        return frozenset([*self.fields, *nonlocal_terms, *map(density, self.site_of)])

    @cached_property
    def placed(self) -> frozenset[str]:
        return self.varying.union(self.domain.traits)

    def is_population(self, name: str) -> bool:
        """Whether the field's reaction is the field times something."""
        reaction = self.fields[name].reaction
        return without(reaction, map(density, self.site_of)) != 0 and divided_by(reaction, name) is not None

    @cached_property
    def formulas(self) -> dict[str, Expression]:
        """Those of the flow, by key. An entry of a list has its place after the key."""
        found = {f"sites.{self.site_of[count]}.counts.{count}": drift for count, drift in self.drifts.items()}
        for name, own in self.fields.items():
            found |= {f"fields.{name}.diffusion {entry}": part for entry, part in own.diffusion.items()}
            found |= {f"fields.{name}.velocity {axis}": part for axis, part in enumerate(own.velocity)}
            found |= {f"fields.{name}.reaction": own.reaction}
            found |= {f"{each.key}.{'value' if each.is_value else 'flux'}": each.formula for each in own.boundary}
        return found

    def mapped(self, change: Callable[[Expression], Expression]) -> "FieldSystem":
        """The system with each formula of the flow changed."""
        fields = {
            name: own._replace(
                diffusion={entry: change(part) for entry, part in own.diffusion.items()},
                velocity=tuple(map(change, own.velocity)),
                reaction=change(own.reaction),
                boundary=tuple(each._replace(formula=change(each.formula)) for each in own.boundary),
            )
            for name, own in self.fields.items()
        }
        return replace(self, fields=fields, drifts={count: change(part) for count, part in self.drifts.items()})

    def needed_by(self, formulas: Iterable[Expression]) -> list[str]:
        """The integrals that these formulas use, directly or through others, in order."""
        return integrals_in(self.integrals, formulas)

    def all_names(self, formulas: Iterable[Expression]) -> frozenset[str]:
        """The names in these formulas and in their integrals."""
        formulas = list(formulas)
        return frozenset().union(*map(names, formulas), *(self.integrals[n].uses for n in self.needed_by(formulas)))


def integrals_in(integrals: Mapping[str, Integral], formulas: Iterable[Expression]) -> list[str]:
    used = set().union(*map(names, formulas))
    for name in reversed(list(integrals)):
        used |= integrals[name].uses if name in used else set()
    return [name for name in integrals if name in used]
