"""Paths that carry fields: what they save of them, and the result's variables on the mesh and at the sites."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.fields.building import Tape
from pdmp_fem.coupled.fields.geometry import Geometry
from pdmp_fem.formulas.integrals import density
from pdmp_fem.jumps.outcomes import NEW, Paths, Request
from pdmp_fem.models.events import record_events
from pdmp_fem.models.hybrid.fields.coupling import Coupling
from pdmp_fem.models.hybrid.paths import HybridEnsemble
from pdmp_fem.models.hybrid.point import Point
from pdmp_fem.models.hybrid.process import Process
from pdmp_fem.models.hybrid.rest import rest_point
from pdmp_fem.models.job import Events
from pdmp_fem.results.piece import POINT, Piece, Variable
from pdmp_fem.results.sums import PairwiseSum, Sums

_BATCH_NUMBERS, _REST_BYTES = 2**19, 2**28


class FieldPaths(HybridEnsemble):
    """Paths whose `coordinates` are the unknowns of the fields, and then the counts of the sites."""

    def __init__(self, point: Point, number: int, geometry: Geometry, tape: Tape | None = None) -> None:
        assert point.spatial
        self.system, self.geometry, self.coupling = point.spatial, geometry, Coupling(geometry, True, tape)
        super().__init__(point, number, Process(point, self.coupling))
        self.builder, self.series = self.coupling.builder, self.width
        self.saved = self.builder.fields.unknowns.saved
        self.width += 1 + len(self.saved) * (not self.process.averaged)  # The site comes between.
        self.at_rest = lru_cache(maxsize=max(1, _REST_BYTES // (8 * len(self.saved))))(self._at_rest)

    def _state(self) -> dict[str, Any]:
        own = {} if self.process.averaged else self.builder.state()
        return super()._state() | {f"fields.{name}": part for name, part in own.items()}

    def _at_rest(self, counts: tuple[float, ...]) -> Floats:
        rest_point(self.process, counts)
        return self.builder.fields.y[self.saved]

    def _run(self, request: Request, count: int, start: int) -> Paths:
        most = max(1, _BATCH_NUMBERS // (len(self.sampler.recorder.times) * (self.series + len(self.saved))))
        paths = super()._run(request, min(count, 2 ** (most.bit_length() - 1)), start)
        series, coordinates = paths.series[..., : self.series].copy(), paths.series[..., self.series + 1 :]
        if self.process.averaged:
            states, which = (
                np.unique(
                    series[..., : len(self.point.counts)].reshape(np.prod(series.shape[:2]), -1),
                    axis=0,
                    return_inverse=True,
                )
                if len(series)
                else ([], [])
            )
            found = [self.saved * np.nan if np.isnan(state).any() else self.at_rest(tuple(state)) for state in states]
            coordinates = np.array(found)[which].reshape(*series.shape[:2], -1) if found else coordinates
        return paths._replace(series=series, coordinates=coordinates)

    def unsaved(self, request: Request, count: int) -> Floats:
        """The series of some paths, without the work of finding their fields at rest."""
        paths = super()._run(request, count, NEW)
        if not len(paths.status):
            self.recover(request)
        return paths.series

    def parts(self, coordinates: Floats) -> dict[str, Floats]:
        """Each field at the nodes, and each count at its sites, from coordinates along the last axis."""
        spans = self.builder.spans
        parts = dict(
            zip(spans, np.split(coordinates, np.cumsum([s.stop - s.start for s in spans.values()]), -1), strict=False)
        )
        fields = {name: self.geometry.discrete.at_nodes(parts[name]) for name in self.system.fields}
        return fields | {count: parts[density(count)] for count in self.system.site_of if count in self.point.defined}

    def variables(self, coordinates: Floats, dims: tuple[str, ...], which: str = "") -> dict[str, Variable]:
        """The result's variables for these coordinates, whose other axes are the `dims`."""
        return {
            (name if name in self.system.fields else f"{name}_sites"): Variable(
                (POINT, *dims, self.system.site_of.get(name, "node")),
                np.ascontiguousarray(values[None]),
                ("A field" if name in self.system.fields else "A count at each site") + which,
            )
            for name, values in self.parts(coordinates).items()
        }


class FieldEnsemble(FieldPaths):
    """It keeps the fields of the first paths, and adds up those of all."""

    def batches(self, request: Request, count: int, start: int = NEW) -> Iterator[Paths]:
        first = request.first
        for paths in super().batches(request, count, start):
            if self._collected:
                self._kept += list(paths.coordinates[: max(0, self.system.densities - first)].copy())
                self._collected.add_paths(
                    range(first, first := first + len(paths.status)), {"fields": paths.coordinates}
                )
            yield paths._replace(coordinates=paths.tallies[:, :0])

    _collected: PairwiseSum | None = None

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

    def event_parts(self, seed: int, paths: int) -> Iterator[Events]:
        def named(rows: Floats) -> dict[str, Any]:
            return ({"site": rows[:, -1].astype(np.int64)} if self.system.sites else {}) | self.named(rows)

        return record_events(self, seed, paths, self.kinds, self.series + 1, named)

    def densities(self, rows: Floats) -> dict[str, Variable]:
        own = {} if self.process.averaged else self.variables(rows[..., self.series + 1 :], ("time",))
        return {
            name: variable._replace(dims=variable.dims[1:], values=variable.values[0]) for name, variable in own.items()
        }

    def conclude(self, sums: Sums) -> Piece:
        piece, means = (
            super().conclude(sums),
            self.variables(sums["fields"] / self.point.settings.paths, ("time",), ", averaged over all paths"),
        )
        piece.variables |= {f"{name}_mean": means[name] for name in self.system.fields}
        return piece
