"""Discretised flows: the arrays from which a thread makes its flow, as a checkpoint keeps them."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.flows import positive  # noqa: F401  It gives a PositiveFlow its operations.
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.lumped import Lumped, Sparse, positive_flow
from pdmp_fem.flows.reduced import reduced_flow
from pdmp_fem.flows.series import series_flow
from pdmp_fem.flows.settled import settled_flow

FLOW_NAMES = ("reduced", "positive")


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


DiscretisedFlow = Reduced | Positive
_INNER: dict[str, Any] = {"basis": Basis, "envelope": Envelope, "problem": Lumped, "mixing": Sparse, "transfer": Sparse}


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
        return kind._make(build(_INNER[n], f"{prefix}{n}.") if n in _INNER else plain(prefix + n) for n in kind._fields)

    def plain(name: str) -> Any:
        values = arrays[name]
        return values if values.ndim else values.item().decode() if values.dtype.kind == "S" else values.item()

    discretised: DiscretisedFlow = build(Reduced if "kind" in arrays else Positive, "")
    return discretised
