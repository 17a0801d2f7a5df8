"""Many jumps at a logarithmic cost: a dependency graph and a tree of partial sums (Gibson and Bruck, 2000).

The tree holds the rates that are constant between jumps. To the rest of the loop they are one channel, whose rate is a
variable that holds their sum. Each sum is made afresh from its eight terms, so the tree depends on the values alone.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline, on_demand
from pdmp_fem.formulas.algebra import magnitude
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.native import call, compile_functions

_ARITY = 8
_FEWEST = 16  # Up to this many rates, evaluating them all is quicker.


class RateTree(NamedTuple):
    """Of the sums, entry 0 is the root, and the terms of entry i start at 8 i + 1. A `slot` of 0 is no tree."""

    slot: int  # Of the variable that holds the root.
    first: int  # The channel of the first leaf.
    leaves: int  # Where they start.
    size: int
    constants: Floats
    rates: int
    magnitudes: int
    updates: Integers  # By slot: the function that evaluates the rates that read it, or 0.
    starts: Integers  # By channel: where its part of `stale` starts.
    stale: Integers  # The sums that a jump changes, from the bottom up.


NO_TREE = RateTree(0, 0, 0, 1, np.zeros(0), 0, 0, *np.zeros((3, 0), np.int64))


def is_worthwhile(rates: Sequence[Expression], changed: Sequence[set[str]]) -> bool:
    """Whether these rates are many, and a jump that changes such variables leaves most of them alone."""
    read = [names(rate) for rate in rates]
    readers = {name: sum(name in own for own in read) for name in set().union(*changed)}
    evaluated = sum(readers[name] for own in changed for name in own)
    return len(rates) > _FEWEST and evaluated < len(changed) * len(rates) / 2


def rate_tree(
    rates: Sequence[Expression], changed: Sequence[set[str]], slots: Mapping[str, int], total: str, first: int
) -> tuple[RateTree, Any]:
    """The tree, and the owner of its code. `changed` has each channel's variables, and `total` names the root's."""
    leaves, width = 1, _ARITY
    while width < len(rates):
        leaves, width = leaves + width, width * _ARITY
    readers: dict[str, dict[int, Expression]] = {name: {} for name in slots}
    for k, rate in enumerate(rates):
        for name in names(rate):
            readers[name][leaves + k] = rate
    stale, moved = [], set().union(*changed)
    for own in changed:
        nodes, above = {node for name in own for node in readers[name]}, list[int]()
        while nodes := {(node - 1) // _ARITY for node in nodes if node}:
            above += sorted(nodes)
        stale.append(above)
    whole = [dict(enumerate(parts, leaves)) for parts in (rates, [magnitude(rate) for rate in rates])]
    native = compile_functions([*whole, *(readers[name] if name in moved else {} for name in slots)], slots)
    functions = native.constants, native.addresses[0], native.addresses[1], np.array(native.addresses[2:], np.int64)
    graph = np.cumsum([0, *map(len, stale)]), np.array([node for own in stale for node in own], np.int64)
    return RateTree(slots[total], first, leaves, leaves + width, *functions, *graph), native


@inline
def _add_up(sums: Floats, node: int) -> None:
    """The sum is NaN if a term is negative."""
    at = np.uint64(_ARITY * node + 1)
    a, b, c, d = sums[at], sums[at + np.uint64(1)], sums[at + np.uint64(2)], sums[at + np.uint64(3)]
    e, f, g, h = sums[at + np.uint64(4)], sums[at + np.uint64(5)], sums[at + np.uint64(6)], sums[at + np.uint64(7)]
    least = min(min(min(a, b), min(c, d)), min(min(e, f), min(g, h)))
    sums[np.uint64(node)] = np.nan if least < 0 else ((a + b) + (c + d)) + ((e + f) + (g + h))


@on_demand
def rebuild(tree: RateTree, sums: Floats, values: Floats) -> int:
    """Evaluate every rate, and clip those that are negative by rounding. Returns a leaf that is still bad, or 0.

    `sums` has room for a second tree, as scratch.
    """
    call(tree.rates, values, tree.constants, sums)
    bad, sizes = 0, sums[tree.size :]
    call(tree.magnitudes, values, tree.constants, sizes)
    for leaf in range(tree.size - 1, tree.leaves - 1, -1):
        sums[leaf] = 0.0 if -np.inf < -1e-12 * sizes[leaf] <= sums[leaf] < 0 else sums[leaf]
        bad = bad if 0 <= sums[leaf] < 1e300 else leaf
    for node in range(tree.leaves - 1, -1, -1):
        _add_up(sums, node)
    values[tree.slot] = sums[0]
    return bad


@on_demand
def update(tree: RateTree, sums: Floats, values: Floats, channel: int, targets: Integers) -> None:
    """Bring the tree up to date after this channel has changed the slots `targets`, of which a spare one is last."""
    for slot in targets:
        if slot == len(tree.updates):
            break
        if tree.updates[slot]:
            call(tree.updates[slot], values, tree.constants, sums)
    for k in range(tree.starts[channel], tree.starts[channel + 1]):
        _add_up(sums, tree.stale[k])
    values[tree.slot] = sums[0]


@on_demand
def descend(tree: RateTree, sums: Floats, level: float) -> int:
    """The channel in whose part of the root's sum this level lies."""
    node = 0
    while node < tree.leaves:
        first, running, passed = _ARITY * node + 1, 0.0, 0.0
        node = first
        for k in range(_ARITY - 1):
            running += sums[np.uint64(first + k)]
            node, passed = node + int(running <= level), running if running <= level else passed
        while sums[node] == 0 and node > first:  # Rounding has put the level past the end.
            node -= 1
        level -= passed
    return tree.first + node - tree.leaves
