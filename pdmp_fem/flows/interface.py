"""What the event loop asks of a flow.

A flow is a named tuple of arrays, and gives each of these a compiled meaning with `implements`. A `wait` is the
model's time since the flow was last advanced. The observables are the mass ∫H, then ∫ f H / ∫ H for each observed
f, of which the first are the predation kernels. In Python, its method `state` gives the arrays on which its future
depends, by name, to read or to overwrite.
"""

from typing import Any

from pdmp_fem.arrays import Floats, Integers

# A tally holds these, then the least and the greatest count of each type.
AMPLIFICATION, TIME_NOT_VIABLE, BOUND_PASSED, TALLIES = range(4)


def begin(flow: Any, counts: Integers) -> None:
    """Go back to the initial density, for a new path."""
    raise NotImplementedError


def enter(flow: Any, counts: Integers) -> None:
    """The prey have jumped to these counts."""
    raise NotImplementedError


def advance(flow: Any, wait: float) -> None:
    raise NotImplementedError


def predation_bound(flow: Any, counts: Integers) -> float:
    """A bound on Σ N_i P_i until the next jump."""
    raise NotImplementedError


def pressures(flow: Any, wait: float, out: Floats) -> None:
    raise NotImplementedError


def observe(flow: Any, wait: float, out: Floats, state: Floats) -> None:
    """The observables; and the density in the flow's own coordinates, unless `state` is empty.

    Looking never changes what the flow does next.
    """
    raise NotImplementedError


def detach(flow: Any) -> None:
    """Bring the arrays of `state` up to date, as calling it does."""
    raise NotImplementedError


def trusted(flow: Any) -> bool:
    """Whether the path has so far stayed where this flow meets the tolerance."""
    raise NotImplementedError


def tally(flow: Any, out: Floats) -> None:
    """What the flow has noted along the path. It leaves alone what it does not note."""
    raise NotImplementedError
