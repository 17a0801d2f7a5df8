"""Coevolution, as a user writes it. Each argument is the study file's key of the same name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pdmp_fem.models.settings import Number


@dataclass(frozen=True, kw_only=True)
class Mutation:
    """A birth is a mutant with this `probability`. Its step is Gaussian: a `variance` for each trait, or a matrix."""

    probability: Number
    variance: Number | Sequence[Number] | Sequence[Sequence[Number]]


@dataclass(frozen=True, kw_only=True)
class _Species:
    traits: Sequence[str] = ()
    bounds: Mapping[str, Sequence[Number]] = field(default_factory=dict)
    initial: Sequence[Mapping[str, Number]]
    mutation: Mutation | None = None
    death: Number = 0


@dataclass(frozen=True, kw_only=True)
class EvolvingPrey(_Species):
    """Each `initial` type has its traits and a `density`. In `competition`, the competitor's traits end in `_other`."""

    birth: Number
    competition: Number = 0


@dataclass(frozen=True, kw_only=True)
class EvolvingPredators(_Species):
    """They are born at the rate Σ conversion × predation × the prey's density. Both may use the prey's traits too."""

    predation: Number
    conversion: Number = 1


@dataclass(frozen=True, kw_only=True)
class Coevolution:
    """`scale` individuals make one unit of density."""

    scale: Number | None = None
    prey: EvolvingPrey
    predators: EvolvingPredators | None = None
