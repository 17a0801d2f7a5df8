"""The community, as a user writes it. Each argument is the study file's key of the same name."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pdmp_fem.models.settings import Number

# A number, a formula, or a NumPy function with one argument for each trait.
OfTraits = float | str | Callable[..., Any]


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The predators' traits: a `box`, or a `mesh` (a file, a `meshio.Mesh` or a DOLFINx mesh)."""

    traits: Sequence[str]
    box: Sequence[Sequence[Number]] | None = None
    cells: Sequence[int | str] | None = None
    mesh: Any = None
    refine: int | str = 0
    degree: int | str = 2


@dataclass(frozen=True, kw_only=True)
class Predators:
    """ε ∂H/∂t = div(mutation ∇H) + H (conversion × Σ N_i B_i − death − ∫ competition × H)."""

    mutation: OfTraits | Sequence[OfTraits] | Sequence[Sequence[OfTraits]]
    competition: OfTraits
    conversion: Number = 1
    death: OfTraits = 0
    initial: OfTraits = 1


@dataclass(frozen=True, kw_only=True)
class Prey:
    """One type. It is born at rate birth × N + immigration, and dies at rate N (death + competition · N + ∫ B H)."""

    name: str
    count: Number
    predation: OfTraits
    birth: Number = 0
    death: Number = 0
    immigration: Number = 0
    competition: Number | Sequence[Number] = 0


@dataclass(frozen=True, kw_only=True)
class Community:
    """Prey do not die while their total is `floor` or less. Each of the `integrals` f adds the series ∫ f H."""

    floor: Number = 1
    domain: Domain
    predators: Predators
    prey: Sequence[Prey]
    integrals: Mapping[str, OfTraits] = field(default_factory=dict)
