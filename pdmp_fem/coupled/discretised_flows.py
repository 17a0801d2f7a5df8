"""Discretised flows: the arrays from which a thread makes its flow, as a checkpoint keeps them."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.lanes import in_lanes
from pdmp_fem.elements.tensor import TensorSpace
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.nodal import Sparse
from pdmp_fem.flows.positive import Lumped, positive_flow
from pdmp_fem.flows.reduced import reduced_flow
from pdmp_fem.flows.series import series_flow
from pdmp_fem.flows.settled import settled_flow
from pdmp_fem.flows.spectral import Elements, spectral_flow


class Reduced(NamedTuple):
    """A reduced basis, and how the flow is computed on it: "modes", "series" or "settled"."""

    basis: Basis
    envelope: Envelope
    kind: str

    @property
    def pace(self) -> float:
        return float(self.basis.pace)

    @property
    def width(self) -> int:
        """The length of a state."""
        return len(self.basis.vectors)

    def densities(self, states: Floats) -> Floats:
        return states @ self.basis.vectors

    def flow(self, epsilon: float) -> Any:
        if self.kind == "settled":
            return settled_flow(self.basis)
        modal = reduced_flow(self.basis, self.envelope, epsilon)
        return series_flow(modal, self.basis) if self.kind == "series" else modal


class Positive(NamedTuple):
    """The positive flow's problem, the estimated error of its tails, and the share of diffusion added to it."""

    problem: Lumped
    envelope: Envelope
    pace: float
    error: float
    added: float

    @property
    def width(self) -> int:
        return len(self.problem.transfer.starts) - 1

    def densities(self, states: Floats) -> Floats:
        return states.copy()

    def flow(self, epsilon: float) -> Any:
        return positive_flow(self.problem, self.envelope, epsilon)


class Spectral(NamedTuple):
    """The spectral flow's problem, and the estimated error of its tails while R spreads by `widest` at most."""

    problem: Elements
    envelope: Envelope
    pace: float
    edges: Floats  # Of the elements, one trait after another.
    counts: Integers  # How many each trait has.
    nodes: Floats  # The study's.
    error: float
    widest: float
    tolerance: float

    @property
    def added(self) -> float:
        return 0.0

    @property
    def width(self) -> int:
        return len(self.problem.initial)

    @property
    def space(self) -> TensorSpace:
        return TensorSpace(np.split(self.edges, np.cumsum(self.counts)[:-1]))

    def evaluate(self, states: Floats, at: Floats) -> Floats:
        """The densities of these states, one a row, at the points (trait, point)."""
        space = self.space
        values = states.reshape(len(states), *space.shape[:-1], -1)[..., : space.shape[-1]]
        return space.evaluate(values.reshape(len(states), -1), at)

    def densities(self, states: Floats) -> Floats:
        """On the study's nodes. A tail too steep ever to matter may ripple about 0, and is cut off there."""
        values = self.evaluate(states.reshape(-1, self.width), self.nodes)
        return np.maximum(values, 0).reshape(*states.shape[:-1], -1)

    def coordinates(self, function: Any) -> Floats:
        """The states of some densities, from a function that gives them, one a row, at points (trait, point)."""
        space = self.space
        values = function(space.nodes)
        return in_lanes(values.reshape(len(values), *space.shape)).reshape(len(values), self.width)

    def flow(self, epsilon: float) -> Any:
        return spectral_flow(self.problem, self.envelope, epsilon, self.tolerance, self.widest)


Nodal = Positive | Spectral
DiscretisedFlow = Reduced | Nodal
FLOW_NAMES = {Reduced: "reduced", Positive: "positive", Spectral: "spectral"}
_INNER: dict[str, Any] = {"basis": Basis, "envelope": Envelope, "problem": None, "mixing": Sparse, "transfer": Sparse}


def to_arrays(discretised: Any, prefix: str = "") -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, part in discretised._asdict().items():
        if name in _INNER:
            arrays |= to_arrays(part, f"{prefix}{name}.")
        else:
            arrays[prefix + name] = np.asarray(part, "S8" if isinstance(part, str) else None)
    return arrays


def from_arrays(arrays: dict[str, Any]) -> DiscretisedFlow:
    def build(kind: Any, prefix: str) -> Any:
        inner = _INNER | {"problem": Elements if kind is Spectral else Lumped}
        return kind._make(build(inner[n], f"{prefix}{n}.") if n in inner else plain(prefix + n) for n in kind._fields)

    def plain(name: str) -> Any:
        values = arrays[name]
        return values if values.ndim else values.item().decode() if values.dtype.kind == "S" else values.item()

    discretised: DiscretisedFlow = build(
        Reduced if "kind" in arrays else Spectral if "edges" in arrays else Positive, ""
    )
    return discretised
