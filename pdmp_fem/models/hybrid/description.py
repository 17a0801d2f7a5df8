"""A hybrid process, as a user writes it. Each argument is the study file's key of the same name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pdmp_fem.models.settings import Number


@dataclass(frozen=True, kw_only=True)
class Continuous:
    """A real variable z, with ε dz/dt = `derivative`."""

    initial: Number
    derivative: Number = 0


@dataclass(frozen=True, kw_only=True)
class Jump:
    """At a `rate`, or `when` a condition turns true. `change` adds and `set` replaces, from the state before."""

    name: str | None = None
    rate: Number | None = None
    when: str | None = None
    change: Mapping[str, Number] = field(default_factory=dict)
    set: Mapping[str, Number] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Hybrid:
    """`counts` holds their initial values, and `define` holds named formulas to use in the others."""

    counts: Mapping[str, Number] = field(default_factory=dict)
    continuous: Mapping[str, Continuous] = field(default_factory=dict)
    define: Mapping[str, Number] = field(default_factory=dict)
    jumps: Sequence[Jump] = ()
