"""A hybrid process, as a user writes it. Each argument is the study file's key of the same name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pdmp_fem.models.settings import Number


@dataclass(frozen=True, kw_only=True)
class Continuous:
    """A real variable z, which follows ε dz/dt = `derivative` between jumps. ε is the run's `epsilon`.

    Args:
        initial: z at time 0, which may be drawn.
        derivative: A formula of `t`, the variables, the defined names and the parameters. Default: 0.

    Example:
        >>> decay = Hybrid(continuous={"z": Continuous(initial=1, derivative="-z")})
        >>> print(f"{Study(decay, Run(until=1)).run().z.sel(time=1).item():.6f}")
        0.367879
    """

    initial: Number
    derivative: Number = 0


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
        change: What is added to each variable. Default: none.
        set: What is put in each variable's place. Default: none.

    Example:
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
    """A piecewise deterministic Markov process in finite dimension (Davis, 1984).

    It has whole counts, real variables with ε dz/dt = f(t, z), and jumps. The methods are "exact", "averaged", "law",
    "mean-field", "diffusion" and "switching".

    Args:
        counts: Each count's name and initial value, which may be drawn. Default: none.
        continuous: Each real variable's name and equation. Default: none.
        define: Named formulas, which the others may use, and which the result holds as series. Default: none.
        jumps: The random and the forced jumps. Default: ().

    Example:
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
