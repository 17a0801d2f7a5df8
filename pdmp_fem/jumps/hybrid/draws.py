"""The draws of a hybrid process's jumps, and of its start."""

from typing import NamedTuple

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline, on_demand
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.streams import Stream
from pdmp_fem.jumps.variates import variate


class Draws(NamedTuple):
    """Channel k makes the draws from starts[k] to starts[k + 1]. After the last channel's come those of the start.

    A channel's draws are put in the values, from `slot` on, where its formulas read them. If they are `given`, the
    caller has put them there.
    """

    starts: Integers
    laws: Integers
    functions: Integers  # Each draw's two arguments, where they are not constant.
    arguments: Floats  # Else here.
    constants: Floats
    slot: int
    given: bool


@inline
def count_draws(draws: Draws, channel: int) -> int:
    return int(draws.starts[channel + 1] - draws.starts[channel])


@on_demand
def make_draws(draws: Draws, channel: int, values: Floats, stream: Stream, scratch: Floats) -> None:
    first = draws.starts[channel]
    for k in range(first, first if draws.given else draws.starts[channel + 1]):
        a, b = draws.arguments[k, 0], draws.arguments[k, 1]
        if draws.functions[k]:
            call(draws.functions[k], values, draws.constants, scratch)
            a, b = scratch[0], scratch[1]
        values[draws.slot + k - first] = variate(stream, draws.laws[k], a, b)


@inline
def clear_draws(draws: Draws, channel: int, values: Floats) -> None:
    """Set the slots back to 0: a remembered transient is looked up by all the values."""
    for k in range(count_draws(draws, channel)):
        values[draws.slot + k] = 0.0
