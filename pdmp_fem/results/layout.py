"""Where each piece goes in the result."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.results.piece import EVENT, POINT, Piece, Variable

Sweep = Mapping[str, Sequence[float]]
PATH_DIMS = ("path", "kept_path")


@dataclass
class Slot:
    """One variable of the result."""

    example: Variable
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    padded: bool

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.example.values.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def padding(self) -> float | None:
        """What marks an entry as missing. Probabilities are padded with plain zeros, and text is empty."""
        if not self.padded or self.example.role == "probability" or self.dtype.kind == "S":
            return None
        return np.nan if self.dtype.kind == "f" else -1

    def blank(self) -> NDArray[Any]:
        return (
            np.zeros(self.shape, self.dtype) if self.padding is None else np.full(self.shape, self.padding, self.dtype)
        )


class Layout:
    """The dimensions and shapes of a result's variables, found from the outlines of its pieces."""

    def __init__(self, sweep: Sweep, outlines: Iterable[Piece]) -> None:
        self.sweep = sweep
        self.grid = tuple(map(len, sweep.values()))
        extents: dict[str, set[tuple[int, int]]] = {}
        examples: dict[str, Variable] = {}
        self._counting: set[str] = set()
        events: dict[int, int] = {}  # By sweep point. They come in many pieces, and are too many to number.
        for piece in outlines:
            if piece.kind == "events":
                end = piece.origin[EVENT] + piece.variables["event_time"].values.size
                events[piece.points[0]] = max(events.get(piece.points[0], 0), end)
            else:
                self._counting.update(piece.origin)
            for name, variable in piece.variables.items():
                examples.setdefault(name, variable)
                for dim, size in zip(variable.dims, variable.values.shape, strict=True):
                    start = piece.origin.get(dim, 0)
                    extents.setdefault(dim, set()).add((start, start + size))
        extents.pop(POINT, None)
        extents |= {EVENT: {(0, end) for end in events.values()}} if events else {}
        self.ranges = {dim: range(min(found)[0], max(stop for _, stop in found)) for dim, found in extents.items()}
        self.slots = {}
        for name, variable in examples.items():
            swept = variable.dims[:1] == (POINT,)
            dims = variable.dims[swept:]
            shape = self.grid * swept + tuple(len(self.ranges[dim]) for dim in dims)
            padded = any(len(extents[dim]) > 1 for dim in dims if dim not in PATH_DIMS)
            self.slots[name] = Slot(variable, tuple(sweep) * swept + dims, shape, padded)

    def indexes(self) -> dict[str, NDArray[Any]]:
        """The coordinates that no piece holds."""
        counting = {dim: np.arange(span.start, span.stop) for dim, span in self.ranges.items() if dim in self._counting}
        return {name: np.array(values) for name, values in self.sweep.items()} | counting

    def place(self, piece: Piece, name: str, target: Any) -> None:
        """Copy one variable into an array, or an HDF5 dataset, of its slot's shape."""
        dims, values, *_ = piece.variables[name]
        window: Any = tuple(
            slice(start := piece.origin.get(dim, 0) - self.ranges[dim].start, start + size)
            for dim, size in zip(dims, values.shape, strict=True)
            if dim != POINT
        )
        if dims[:1] != (POINT,):
            target[window] = values
        elif isinstance(target, np.ndarray):
            rows: Any = (piece.points, *window)
            target.reshape(math.prod(self.grid), *target.shape[len(self.grid) :])[rows] = values
        else:
            if values.dtype.kind == "S":
                values = values[..., None].view("S1")
            for point, row in zip(piece.points, values, strict=True):
                target[(*np.unravel_index(point, self.grid), *window)] = row


def label(sweep: Sweep, point: int) -> str:
    """A sweep point's parameters, as text such as "g = 0.08, m = 0.3"."""
    indices = np.unravel_index(point, tuple(map(len, sweep.values())))
    return ", ".join(f"{name} = {sweep[name][int(k)]:.10g}" for name, k in zip(sweep, indices, strict=True))
