"""A hybrid process, as a user writes it. Each argument is the study file's key of the same name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pdmp_fem.models.domain import Domain, OfTraits
from pdmp_fem.models.settings import Number


@dataclass(frozen=True, kw_only=True)
class Continuous:
    """A real variable z, which follows ε dz/dt = `derivative` between jumps. ε is the run's `epsilon`.

    Args:
        initial: z at time 0, which may be drawn.
        derivative: A formula of `t`, the variables, the defined names and the parameters. Default: 0.

    Examples:
        >>> decay = Hybrid(continuous={"z": Continuous(initial=1, derivative="-z")})
        >>> print(f"{Study(decay, Run(until=1)).run().z.sel(time=1).item():.6f}")
        0.367879
    """

    initial: Number
    derivative: Number = 0


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """A field's condition on a part of the boundary: a `value`, or a `flux`. The last that fits a facet holds there.

    Args:
        where: A condition on the traits, which a facet fits if it is true at its middle. Default: None, for all.
        group: In place of `where`, the name or the number of one of the mesh's physical groups. Default: None.
        value: The field's value: a formula of the traits, `t` and the variables. Default: None.
        flux: All that flows in, by diffusion and velocity together. It may use the fields too. Default: None.

    Examples:
        >>> ends = [Boundary(value=0), Boundary(where="x == 0", flux=2)]
        >>> rod = Hybrid(domain=Domain(traits=["x"], box=[[0, 1]]), define={"left": "at(u, 0)"},
        ...              fields={"u": Field(initial=0, diffusion=1, boundary=ends)})
        >>> print(f"{Study(rod, Run(method='stationary')).run().left:.5f}")
        2.00000
    """

    where: str | None = None
    group: str | int | None = None
    value: Number | None = None
    flux: Number | None = None


@dataclass(frozen=True, kw_only=True)
class Field:
    """A function u on the domain, which follows this equation between jumps:

        ε ∂u/∂t = div(diffusion ∇u − velocity u) + reaction

    The formulas may use the traits, `t`, the variables, `integral(…)` and `at(…)`. ε is the run's `epsilon`.

    Args:
        initial: u at time 0: a formula, a NumPy function of the traits, or one field of a result.
        diffusion: One value, one for each trait, or a symmetric matrix. Default: 0.
        velocity: One value for each trait. Default: 0.
        reaction: A formula that may also use every field's value at the place. Default: 0.
        boundary: Its values or fluxes on the boundary. Elsewhere nothing flows in or out. Default: ().

    Examples:
        >>> heat = Hybrid(domain=Domain(traits=["x"], box=[[0, "pi"]]), define={"end": "at(u, 0)"},
        ...               fields={"u": Field(initial="cos(x)", diffusion=1)})
        >>> print(f"{Study(heat, Run(method='flow', until=1)).run().end.sel(time=1):.4f}")
        0.3679
    """

    initial: OfTraits
    diffusion: Number | Sequence[Number] | Sequence[Sequence[Number]] = 0
    velocity: Number | Sequence[Number] = 0
    reaction: Number = 0
    boundary: Sequence[Boundary] = ()


@dataclass(frozen=True, kw_only=True)
class Sites:
    """Points of the domain, each with counts of its own. In a reaction or an integral, a count n stands for Σ nᵢ δᵢ.

    A jump that changes such a count happens at each site on its own. Anywhere else, n is the total.

    Args:
        at: The points, or the name of a CSV file of them. With one trait, also how many, at the middles of equal parts.
        counts: Each count's name, and its initial value, which may depend on the traits or be drawn.
        width: The standard deviation of the Gaussian δᵢ. Default: 0, for a point, which needs a domain of one trait.

    Examples:
        >>> lamps = Hybrid(domain=Domain(traits=["x"], box=[[0, 1]]), sites={"lamps": Sites(at=4, counts={"on": 0})},
        ...                jumps=[Jump(rate="1000*(1 - on)*(x < 0.5)", change={"on": 1})])
        >>> Study(lamps, Run(until=1, seed=1)).run().on_sites.sel(time=1, kept_path=0).values
        array([1., 1., 0., 0.])
    """

    at: int | str | Sequence[Number] | Sequence[Sequence[Number]]
    counts: Mapping[str, Number]
    width: Number = 0


@dataclass(frozen=True, kw_only=True)
class Jump:
    """A jump of a hybrid process: random, at a `rate`; or forced, `when` a condition turns true, or at set times.

    Give one of `rate`, `when`, `every` and `times`. The formulas of `change`, `set` and `draw` all use the state before
    the jump, and may make draws, such as "exponential(4)".

    Args:
        name: What messages and overrides call it. Default: None, for its number.
        rate: The rate of a random jump: a formula of `t` and the state, which need not be bounded. Default: None.
        when: The condition that forces it, each time it turns true, and at the start if it is true. Default: None.
        every: It comes at this time and its multiples, but not at 0. Default: None.
        times: It comes at these times. Default: None.
        draw: Named draws, for use several times in this jump. Default: None.
        change: What is added to each variable or field. Default: none.
        set: What is put in each variable's or field's place. Default: none.

    Examples:
        >>> dose = Jump(name="dose", every=24, change={"doses": 1})
        >>> int(Study(Hybrid(counts={"doses": 0}, jumps=[dose]), Run(until=60)).run().doses.max())
        2
    """

    name: str | None = None
    rate: Number | None = None
    when: str | None = None
    every: Number | None = None
    times: Sequence[Number] | None = None
    draw: Mapping[str, Number] | None = None
    change: Mapping[str, Number] = field(default_factory=dict)
    set: Mapping[str, Number] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Hybrid:
    """A piecewise deterministic Markov process (Davis, 1984).

    It has whole counts, real variables with ε dz/dt = f(t, z), fields on a domain, and jumps. The methods are "exact",
    "averaged", "law", "mean-field", "flow" and "stationary"; and with no domain, "diffusion" and "switching".

    Args:
        counts: Each count's name and initial value, which may be drawn. Default: none.
        continuous: Each real variable's name and equation. Default: none.
        define: Named formulas, which the others may use, and which the result holds as series. Default: none.
        jumps: The random and the forced jumps. Default: ().
        domain: Where the fields and the sites are. Default: None.
        fields: Each field's name and equation. Default: none.
        sites: Each set of sites, by name. Default: none.

    Examples:
        Arrivals at rate 3, each of which stays for a mean time 1, have a Poisson count with mean 3 (1 − exp(−t)).

        >>> queue = Hybrid(counts={"n": 0}, jumps=[Jump(rate=3, change={"n": 1}), Jump(rate="n", change={"n": -1})])
        >>> law = Study(queue, Run(method="law", until=1)).run()
        >>> print(f"{law.probability.sel(time=1, n=0):.5f}")
        0.15011
    """

    counts: Mapping[str, Number] = field(default_factory=dict)
    continuous: Mapping[str, Continuous] = field(default_factory=dict)
    define: Mapping[str, Number] = field(default_factory=dict)
    jumps: Sequence[Jump] = ()
    domain: Domain | None = None
    fields: Mapping[str, Field] = field(default_factory=dict)
    sites: Mapping[str, Sites] = field(default_factory=dict)
