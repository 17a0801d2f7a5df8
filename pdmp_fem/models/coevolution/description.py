"""Coevolution, as a user writes it. Each argument is the study file's key of the same name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pdmp_fem.models.settings import Number


@dataclass(frozen=True, kw_only=True)
class Mutation:
    """Mutation at birth. A mutant's traits are its parent's plus a Gaussian step, drawn again if it leaves the bounds.

    Args:
        probability: The chance that a birth is a mutant. It may depend on the parent's traits.
        variance: The step's covariance: one number, one for each trait, or a matrix.

    Examples:
        The canonical equation is here x′ = ½ K p γ n ∇s = 1/2.

        >>> mutation = Mutation(probability=0.1, variance=0.01)
        >>> rates = {"birth": "1 + x", "competition": "1 + x_other"}
        >>> prey = EvolvingPrey(traits=["x"], initial=[{"x": 0, "density": 1}], mutation=mutation, **rates)
        >>> result = Study(Coevolution(scale=1000, prey=prey), Run(method="canonical", until=1)).run()
        >>> print(f"{result.mean_x.max():.4f}")
        0.5000
    """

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
    """Prey with heritable traits x. Among prey of densities n′ and predators of densities h, each has the rates

        birth  b(x),      death  d(x) + Σ c(x, x′) n′ + Σ B(x, y) h

    Args:
        traits: The names of their traits. Default: ().
        bounds: [low, high] for any of the traits. A bound may be infinite. Default: none.
        initial: The types at time 0, each with its traits and its "density".
        mutation: How they mutate. Default: None, for not at all.
        death: d, a formula of the traits. Default: 0.
        birth: b, a formula of the traits.
        competition: c, a formula in which the competitor's traits end in `_other`. Default: 0.

    Examples:
        Alone, a type settles at (b − d) / c.

        >>> prey = EvolvingPrey(traits=["x"], initial=[{"x": 3, "density": 1}], birth="x", death=1, competition=4)
        >>> print(Study(Coevolution(prey=prey), Run(method="stationary")).run().prey_density.values.round(6))
        [0.5]
    """

    birth: Number
    competition: Number = 0


@dataclass(frozen=True, kw_only=True)
class EvolvingPredators(_Species):
    """Predators with heritable traits y. Over the prey's traits x and densities n, each has the rates

        birth  Σ r B(x, y) n,      death  D(y)

    Args:
        traits: The names of their traits. Default: ().
        bounds: [low, high] for any of the traits. A bound may be infinite. Default: none.
        initial: The types at time 0, each with its traits and its "density".
        mutation: How they mutate. Default: None, for not at all.
        death: D, a formula of their traits. Default: 0.
        predation: B, a formula of their traits and the prey's.
        conversion: r, the predators born for each prey eaten. It may use both sides' traits. Default: 1.

    Examples:
        They hold the prey at D / (r B).

        >>> predators = EvolvingPredators(initial=[{"density": 1}], predation=2, conversion=0.5, death=0.25)
        >>> prey = EvolvingPrey(initial=[{"density": 1}], birth=1, competition=1)
        >>> result = Study(Coevolution(prey=prey, predators=predators), Run(method="stationary")).run()
        >>> print(result.prey_density.values.round(6))
        [0.25]
    """

    predation: Number
    conversion: Number = 1


@dataclass(frozen=True, kw_only=True)
class Coevolution:
    """Prey and predators that are individuals, with heritable traits that mutate (chapter 2 of Costa's thesis).

    `EvolvingPrey` and `EvolvingPredators` have the rates. The methods are "exact", "mean-field", "stationary",
    "substitution" and "canonical".

    Args:
        scale: K, the individuals in one unit of density. Only "mean-field" and "stationary" do without. Default: None.
        prey: The prey's traits, initial types and rates.
        predators: The predators' traits, initial types and rates. Default: None, for prey alone.

    Examples:
        >>> model = Coevolution(scale=100, prey=EvolvingPrey(initial=[{"density": 1}], birth=2, competition=1))
        >>> Study(model, Run(until=5, save=1, paths=3, seed=1)).run().prey.shape
        (3, 6)
    """

    scale: Number | None = None
    prey: EvolvingPrey
    predators: EvolvingPredators | None = None
