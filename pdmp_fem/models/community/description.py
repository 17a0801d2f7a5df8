"""The community, as a user writes it. Each argument is the study file's key of the same name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pdmp_fem.models.coevolution.description import Mutation
from pdmp_fem.models.domain import Domain, OfTraits
from pdmp_fem.models.settings import Number


@dataclass(frozen=True, kw_only=True)
class Predators:
    """The predators' density H over their traits, which follows a reaction-diffusion equation:

        ε ∂H/∂t = div(m ∇H) + H (r Σ N_i B_i − D − ∫ C H)

    N_i and B_i are each prey's count and predation, and ε is the run's `epsilon`. All but r may depend on the traits,
    as a formula or as a NumPy function with one argument for each trait.

    Args:
        mutation: m. One value, one for each trait, or a symmetric positive definite matrix.
        competition: C, which must be positive.
        conversion: r, the predators born for each prey eaten. Default: 1.
        death: D, the predators' death rate. Default: 0.
        initial: H at time 0. It may be one density of a result. Default: 1.

    Examples:
        With constant coefficients, the mass settles at (r N B − D) / C.

        >>> predators = Predators(mutation=0.1, competition=2, death=1)
        >>> line, prey = Domain(traits=["x"], box=[[0, 1]]), [Prey(name="N", count=4, predation=1)]
        >>> model = Community(domain=line, predators=predators, prey=prey)
        >>> print(f"{Study(model, Run(method='stationary', engine='scipy')).run().mass:.4f}")
        1.5000
    """

    mutation: OfTraits | Sequence[OfTraits] | Sequence[Sequence[OfTraits]]
    competition: OfTraits
    conversion: Number = 1
    death: OfTraits = 0
    initial: OfTraits = 1


@dataclass(frozen=True, kw_only=True)
class Prey:
    """One type of prey. Its count N_i jumps by one at a time, and H is the predators' density:

        N_i → N_i + 1   at rate  birth N_i + immigration
        N_i → N_i − 1   at rate  N_i (death + Σ_j competition_j N_j + ∫ B H)

    Args:
        name: The name of its count in formulas and in the result.
        count: N_i at time 0.
        predation: B, the rate at which a predator of given traits eats it. A number, a formula or a NumPy function.
        birth: The birth rate of one individual. Default: 0.
        death: The death rate of one individual, apart from competition and predation. Default: 0.
        immigration: The rate at which individuals arrive. Default: 0.
        competition: The harm done by each type, in the community's order; or one number for all. Default: 0.
        traits: Where the prey evolve, those of its first individuals and of its immigrants. Default: none.

    Examples:
        Without the other terms, the mean count is count + immigration × t.

        >>> hare = Prey(name="hare", count=2, predation=0, immigration=3)
        >>> line = Domain(traits=["x"], box=[[0, 1]])
        >>> model = Community(domain=line, predators=Predators(mutation=1, competition=1), prey=[hare])
        >>> print(f"{Study(model, Run(method='mean-field', until=1, engine='scipy')).run().hare.values.max():.4f}")
        5.0000
    """

    name: str
    count: Number
    predation: OfTraits
    birth: Number = 0
    death: Number = 0
    immigration: Number = 0
    competition: Number | Sequence[Number] = 0
    traits: Mapping[str, Number] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Evolution:
    """Traits of the prey, which mutate at birth. Each `Prey` is then a lineage of individuals.

    Its `birth`, `death` and `predation` may depend on these traits, and its `competition` on the competitor's too, as
    `x_other`. The predators grow at the rate r Σ B − D, where the sum is over all the individuals.

    Args:
        traits: One or two names.
        bounds: [low, high] for each trait, by name.
        mutation: The chance and the size of a mutation.

    Examples:
        >>> evolution = Evolution(traits=["x"], bounds={"x": [0, 1]}, mutation=Mutation(probability=1, variance=0.01))
        >>> trees = Prey(name="trees", count=1, traits={"x": 0.5}, birth=1, predation="0*x*y")
        >>> predators, line = Predators(mutation=1, competition=1), Domain(traits=["y"], box=[[0, 1]])
        >>> model = Community(domain=line, predators=predators, prey=[trees], evolution=evolution)
        >>> result = Study(model, Run(until=2, seed=1, engine="scipy")).run()
        >>> bool((result.prey_types == result.trees).all())
        True
    """

    traits: Sequence[str]
    bounds: Mapping[str, Sequence[Number]]
    mutation: Mutation


@dataclass(frozen=True, kw_only=True)
class Community:
    """A few prey that are born and die at random, coupled to a density of predators over their traits.

    `Prey` and `Predators` have the equations. The methods are "exact", "averaged", "law", "mean-field", "flow" and
    "stationary".

    Args:
        floor: No prey dies while their total count is this or less. Default: 1.
        domain: The space of the predators' traits.
        predators: The coefficients of the predators' equation.
        prey: Each type of prey, up to 200.
        integrals: Each name and function f of the traits adds the series ∫ f H to the result. Default: none.
        evolution: The prey's own traits, if they evolve. Default: None.

    Examples:
        >>> model = Community(
        ...     domain=Domain(traits=["x"], box=[[0, 1]]),
        ...     predators=Predators(mutation=0.01, competition=1),
        ...     prey=[Prey(name="N", count=5, birth=1, competition=0.1, predation="0.2*exp(-x^2)")],
        ...     integrals={"large": "x > 0.5"},
        ... )
        >>> Study(model, Run(until=1, save=0.5, paths=4, seed=1, engine="scipy")).run().large.shape
        (4, 3)
    """

    floor: Number = 1
    domain: Domain
    predators: Predators
    prey: Sequence[Prey]
    integrals: Mapping[str, OfTraits] = field(default_factory=dict)
    evolution: Evolution | None = None
