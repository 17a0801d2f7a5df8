"""Foraging, as a user writes it. Each argument is the study file's key of the same name."""

from dataclasses import dataclass

from pdmp_fem.models.settings import Number


@dataclass(frozen=True, kw_only=True)
class ForagedPrey:
    """The prey of a foraging model. In the limit of large scales, x′ = (birth − death) x − y φ(x): see `Foraging`.

    Args:
        scale: K₁, the individuals in one unit of density. The method "exact" needs it. Default: None.
        initial: The density x at time 0.
        birth: The birth rate of one individual. Default: 0.
        death: The death rate of one individual, apart from predation. Default: 0.

    Examples:
        >>> prey, searching = ForagedPrey(initial=1, birth=2, death=1), Activity(law="exponential", mean="1/prey")
        >>> alone = Foraging(prey=prey, predators=Foragers(initial=0), searching=searching)
        >>> print(f"{Study(alone, Run(method='mean-field', until=1)).run().prey.max():.4f}")
        2.7183
    """

    scale: Number | None = None
    initial: Number
    birth: Number = 0
    death: Number = 0


@dataclass(frozen=True, kw_only=True)
class Foragers:
    """The predators of a foraging model. All start searching, at age 0. Each `Activity` has their births and deaths.

    Args:
        scale: K₂, the individuals in one unit of density. The method "exact" needs it. Default: None.
        initial: The density y at time 0.

    Examples:
        >>> predators, searching = Foragers(scale=10, initial=2), Activity(law="exponential", mean="1/prey")
        >>> model = Foraging(prey=ForagedPrey(scale=100, initial=1), predators=predators, searching=searching)
        >>> print(Study(model, Run(until=1, seed=1)).run().predators.sel(time=1).item())
        2.0
    """

    scale: Number | None = None
    initial: Number


@dataclass(frozen=True, kw_only=True)
class Activity:
    """What a predator is doing: searching, or handling a capture. Its duration T has a `law`, or else a `hazard` h:

        P(T > a) = exp(−∫₀^a h)

    Durations are in units of age, which runs K₁/K₂ times as fast as time. Formulas call the prey's density `prey`.

    Args:
        law: "exponential", "gamma", "weibull", "lognormal", "pareto", "uniform" or "fixed". Default: None.
        mean: The law's mean: a formula of `prey`. Default: None.
        shape: For "gamma", "weibull", "lognormal" (σ) and "pareto": a formula of `prey`. Default: None.
        hazard: h, in place of a law: a formula of `age` and `prey`, which need not be bounded. Default: None.
        birth: A predator's birth rate meanwhile, in units of time: a formula of `age`. Default: 0.
        death: A predator's death rate meanwhile, in units of time: a formula of `age`. Default: 0.

    Examples:
        These give Holling's response of type II, φ = x / (1 + x/2).

        >>> searching, handling = Activity(hazard="prey"), Activity(law="fixed", mean=0.5)
        >>> model = Foraging(
        ...     prey=ForagedPrey(initial=1), predators=Foragers(initial=1), searching=searching, handling=handling
        ... )
        >>> result = Study(model, Run(method="mean-field", until=1)).run()
        >>> bool(abs(result.phi - result.prey_level / (1 + result.prey_level / 2)).max() < 1e-8)
        True
    """

    law: str | None = None
    mean: Number | None = None
    shape: Number | None = None
    hazard: Number | None = None
    birth: Number = 0
    death: Number = 0


@dataclass(frozen=True, kw_only=True)
class Foraging:
    """Predators that search for prey and handle them, for times of any law (Bansaye and Cloez).

    As the scales K₁, K₂ and K₁/K₂ grow, with T_S and T_M the durations of a search and of a handling:

        x′ = (birth − death) x − y φ(x),      φ = 1 / E[T_S + T_M]
        y′ = y ψ(x),                          ψ = φ E[a predator's births less its deaths, in both]

    The methods are "exact", for the individuals, and "mean-field" and "stationary", for this limit.

    Args:
        prey: The prey's scale, initial density and rates.
        predators: The predators' scale and initial density.
        searching: How long a search lasts, and the rates meanwhile. It ends with a capture.
        handling: How long a capture is handled, and the rates meanwhile. Default: None, to search again at once.

    Examples:
        >>> model = Foraging(
        ...     prey=ForagedPrey(initial=1, birth=1),
        ...     predators=Foragers(initial=1),
        ...     searching=Activity(law="exponential", mean="1/prey", death=1),
        ...     handling=Activity(law="gamma", mean=1, shape=2, birth=2),
        ... )
        >>> print(Study(model, Run(method="stationary")).run().prey.values.round(6))
        [0.  0.5]
    """

    prey: ForagedPrey
    predators: Foragers
    searching: Activity
    handling: Activity | None = None
