"""Pairwise summation over paths, which does not depend on how the paths were shared out.

Path numbers are the leaves of one fixed binary tree. Any range of paths is held as the sums of its largest whole
subtrees, so the additions are the same whatever the tasks were, and a finished sum can be extended.
"""

from collections.abc import Mapping
from functools import reduce

from pdmp_fem.arrays import Floats

Sums = dict[str, Floats]


def _plus(left: Sums, right: Sums) -> Sums:
    """The two sets of sums, added by name. A name that one side lacks counts as 0 there."""
    return left | right | {name: left[name] + right[name] for name in left if name in right}


def subtree_size(start: int, most: int) -> int:
    """The number of paths in the largest whole subtree that begins at path `start` and has at most `most`."""
    size = 1 << (most.bit_length() - 1)
    return min(size, start & -start or size)


class PairwiseSum:
    """Named sums over a range of paths, which must be added in rising order, with no gap."""

    def __init__(self) -> None:
        self._subtrees: list[tuple[int, int, Sums]] = []

    def _push(self, start: int, size: int, sums: Sums) -> None:
        while self._subtrees and self._subtrees[-1][1] == size and start % (2 * size):
            start, _, left = self._subtrees.pop()
            size, sums = 2 * size, _plus(left, sums)
        self._subtrees.append((start, size, sums))

    def add_paths(self, paths: range, values: Mapping[str, Floats]) -> None:
        """Add these paths' values. Each array has one row for each path, and is overwritten."""
        start = paths.start
        while start < paths.stop:
            size = subtree_size(start, paths.stop - start)
            sums = {}
            for name, array in values.items():
                rows = array[start - paths.start :][:size]
                while len(rows) > 1:
                    rows[::2] += rows[1::2]
                    rows = rows[::2]
                sums[name] = rows[0, ...].copy()
            self._push(start, size, sums)
            start += size

    def add_whole(self, values: Mapping[str, Floats]) -> None:
        """Add values for all the paths so far: whole numbers, which add up in any order, or one path's alone."""
        for _, _, sums in self._subtrees[:1]:
            sums.update(values)

    def add_arrays(self, arrays: Mapping[str, Floats]) -> None:
        subtrees: dict[tuple[int, int], Sums] = {}
        for key, values in arrays.items():
            start, size, name = key.split("/")
            subtrees.setdefault((int(start), int(size)), {})[name] = values
        for place in sorted(subtrees):
            self._push(*place, subtrees[place])

    def arrays(self) -> Sums:
        return {f"{start}/{size}/{name}": sums[name] for start, size, sums in self._subtrees for name in sums}

    def total(self) -> Sums:
        return reduce(_plus, (sums for _, _, sums in self._subtrees), {})
