"""The predators' equation on a mesh:  ε ∂H/∂t = L(N) H − H ∫ C H,  with  L(N) = L₀ + Σ N_i L_i."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.operator import Family, Operator
from pdmp_fem.elements.solvers import solve


@dataclass(frozen=True, eq=False)
class Problem:
    assembly: Any  # An `Assembly`, or a `TensorAssembly`.
    parts: Sequence[Operator]
    loads: Floats  # Of C, 1, each B_i, then whatever else is observed.
    initial_load: Floats
    horizon: float  # The longest that the flow runs, in its own time t / ε.

    @property
    def dimension(self) -> int:
        return int(self.assembly.space.dimension)

    def family(self, states: Floats) -> Family:
        return Family(self.parts, np.column_stack([np.ones(len(states)), states]))

    @cached_property
    def initial(self) -> Floats:
        """The L² projection of the initial density: it keeps the mass even of a step."""
        return solve(self.assembly.mass, self.initial_load)

    def pace(self, counts: Floats) -> float:
        """A rate typical of the flow at these counts."""
        nodes = self.assembly.space.nodes
        gain = sum(count * part.growth(nodes) for count, part in zip(counts, self.parts[1:], strict=True))
        loss = -np.quantile(self.parts[0].growth(nodes), 0.9)
        return float(max(np.max(gain), loss, self.parts[0].slowest_mixing(nodes)))
