"""A density over traits, coupled to counts of prey: its coefficients at one point of a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.operator import Operator, combination
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.formulas.field import Field
from pdmp_fem.jumps.settings import Settings


@dataclass(frozen=True)
class DomainKeys:
    """Points with equal keys share one mesh. `refine` is None where the mesh is to be adapted."""

    traits: tuple[str, ...]
    box: tuple[tuple[float, float], ...] | None
    cells: tuple[int, ...] | None
    refine: int | None
    degree: int
    mesh: Any = field(compare=False)


@dataclass(frozen=True)
class PreyType:
    name: str
    count: float
    predation: Field
    birth: float
    death: float
    immigration: float
    competition: tuple[float, ...]


class Evolution(NamedTuple):
    """Prey that evolve: their traits, and for each lineage its rates, in formulas of those."""

    traits: tuple[str, ...]
    bounds: Floats  # (low and high, trait)
    founders: Floats  # (lineage, trait)
    probability: Expression
    covariance: Floats
    birth: tuple[Expression, ...]
    death: tuple[Expression, ...]
    competition: tuple[tuple[Expression, ...], ...]  # Then by the competitor's lineage.
    predation: tuple[Expression, ...]


@dataclass(frozen=True, eq=False)
class Point:
    settings: Settings
    domain: DomainKeys
    engine: str
    mutation: dict[tuple[int, int], Field]  # By entry of the matrix, or under ISOTROPIC.
    conversion: float
    death: Field
    competition: Field
    initial: Field | None  # None where the method has no use for it.
    prey: tuple[PreyType, ...]
    floor: float
    integrals: dict[str, Field]
    epsilon: float
    stop: Expression | None
    flow: str
    densities: int
    evolution: Evolution | None = None  # With it, the `prey` are the lineages' founders.

    @property
    def averaged(self) -> bool:
        """Whether the method takes the limit as ε → 0."""
        return self.settings.method in ("averaged", "law")

    @property
    def names(self) -> list[str]:
        return [prey.name for prey in self.prey]

    @property
    def counts(self) -> list[float]:
        return [prey.count for prey in self.prey]

    @property
    def fields(self) -> list[Field]:
        own = [*self.mutation.values(), self.death, self.competition, *(prey.predation for prey in self.prey)]
        return [*own, *self.integrals.values(), *([self.initial] if self.initial else [])]

    @cached_property
    def parts(self) -> list[Operator]:
        """L(N) = parts[0] + Σ N_i parts[1 + i]."""
        mutation = [(1.0, Operator.of(shape, entry)) for entry, shape in self.mutation.items() if entry[0] <= entry[1]]
        steady = combination([*mutation, (-1.0, Operator.of(self.death))])
        return [steady, *(combination([(self.conversion, Operator.of(prey.predation))]) for prey in self.prey)]

    @cached_property
    def operator(self) -> Operator:
        """L at the initial counts."""
        return combination(zip([1.0, *self.counts], self.parts, strict=True))


def affine_groups(points: Sequence[Point], numbers: Sequence[int]) -> list[list[int]]:
    """The points grouped by their operators' terms: within a group, the sweep enters linearly."""
    groups: dict[object, list[int]] = {}
    for number in numbers:
        point = points[number]
        groups.setdefault((tuple(term for term, _ in point.operator.terms), point.settings.tolerance), []).append(
            number
        )
    return list(groups.values())
