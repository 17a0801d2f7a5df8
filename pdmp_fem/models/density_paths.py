"""Paths that save functions on a mesh beside their series: those of the first are kept, and those of all added up."""

from collections.abc import Iterator

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.jumps.outcomes import NEW, Paths, Request
from pdmp_fem.models.plain import PlainEnsemble
from pdmp_fem.results.piece import POINT, Piece, Variable
from pdmp_fem.results.sums import PairwiseSum, Sums

_BATCH_NUMBERS = 2**19


class DensityEnsemble(PlainEnsemble):
    """A saved row has `leading` entries for the series, and then the coordinates of the functions."""

    kept = leading = 0
    _collected: PairwiseSum | None = None

    def functions(self, coordinates: Floats) -> dict[str, Variable]:
        """From coordinates along the last axis. Each has that axis as its one dimension."""
        raise NotImplementedError

    def coordinates(self, rows: Floats) -> Floats:
        return rows[..., self.leading :]

    def densities(self, rows: Floats) -> dict[str, Variable]:
        found = self.functions(rows[..., self.leading :]) if self.width > self.leading else {}
        return {name: own._replace(dims=("time", *own.dims)) for name, own in found.items()}

    def variables(self, coordinates: Floats, dims: tuple[str, ...], which: str = "") -> dict[str, Variable]:
        """The result's variables for these coordinates, whose other axes are the `dims`."""
        return {
            name: Variable((POINT, *dims, *own.dims), np.ascontiguousarray(own.values[None]), own.about + which)
            for name, own in self.functions(coordinates).items()
        }

    @property
    def event_width(self) -> int:
        return self.leading

    def _run(self, request: Request, count: int, start: int) -> Paths:
        most = max(1, _BATCH_NUMBERS // (len(self.sampler.recorder.times) * self.width))
        paths = super()._run(request, min(count, 2 ** (most.bit_length() - 1)), start)
        return paths._replace(
            series=paths.series[..., : self.leading].copy(), coordinates=self.coordinates(paths.series)
        )

    def batches(self, request: Request, count: int, start: int = NEW) -> Iterator[Paths]:
        """While a piece is made, the coordinates are collected as they come, and are not passed on."""
        first = request.first
        for paths in super().batches(request, count, start):
            if self._collected:
                self._kept += list(paths.coordinates[: max(0, self.kept - first)].copy())
                self._collected.add_paths(
                    range(first, first := first + len(paths.status)), {"functions": paths.coordinates}
                )
            yield paths._replace(coordinates=paths.tallies[:, :0]) if self._collected else paths

    def piece(self, request: Request, count: int, state: Piece | None) -> Piece:
        self._collected, self._kept = (sums := PairwiseSum()), list[Floats]()
        try:
            piece = super().piece(request, count, state)
        finally:
            self._collected = None
        piece.arrays |= sums.arrays()
        if self._kept:
            piece.variables |= self.variables(np.array(self._kept), ("kept_path", "time"), ", in the first paths")
            piece.origin["kept_path"] = request.first
        return piece

    def conclude(self, sums: Sums) -> Piece:
        means = self.variables(sums["functions"] / self.point.settings.paths, ("time",), ", averaged over all paths")
        return Piece(
            "concluded", [self.number], {f"{name}_mean": own for name, own in means.items() if own.dims[-1] == "node"}
        )
