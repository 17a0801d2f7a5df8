"""Paths that carry fields: what they save of them, and the result's variables on the mesh and at the sites."""

from functools import lru_cache
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.fields.building import Tape
from pdmp_fem.coupled.fields.geometry import Geometry
from pdmp_fem.formulas.integrals import density
from pdmp_fem.models.density_paths import DensityEnsemble
from pdmp_fem.models.hybrid.fields.coupling import Coupling
from pdmp_fem.models.hybrid.paths import HybridEnsemble
from pdmp_fem.models.hybrid.point import Point
from pdmp_fem.models.hybrid.process import Process
from pdmp_fem.models.hybrid.rest import rest_point
from pdmp_fem.results.piece import Variable

_REST_BYTES = 2**28


class FieldPaths(DensityEnsemble, HybridEnsemble):
    """Paths of a study with fields.

    Their coordinates are the unknowns of the fields, and then the counts of the sites. The series end with the site.
    """

    def __init__(self, point: Point, number: int, geometry: Geometry, tape: Tape | None = None) -> None:
        assert point.spatial
        self.system, self.geometry, self.coupling = point.spatial, geometry, Coupling(geometry, True, tape)
        super().__init__(point, number, Process(point, self.coupling))
        self.builder, self.saved = self.coupling.builder, self.coupling.builder.fields.unknowns.saved
        self.kept, self.leading = self.system.densities, self.width + 1
        self.width = self.leading + len(self.saved) * (not self.process.averaged)
        self._at_rest = lru_cache(maxsize=max(1, _REST_BYTES // (8 * len(self.saved))))(self.at_rest)

    def _state(self) -> dict[str, Any]:
        own = {} if self.process.averaged else self.builder.state()
        return super()._state() | {f"fields.{name}": part for name, part in own.items()}

    def at_rest(self, counts: tuple[float, ...]) -> Floats:
        """The coordinates of the fields at rest, or NaN for a path that was cut off."""
        if np.isnan(counts).any():
            return np.full_like(self.saved, np.nan)
        rest_point(self.process, counts)
        return self.builder.fields.y[self.saved]

    def coordinates(self, rows: Floats) -> Floats:
        """An averaged path saves only its counts. Its fields follow from them, and are found only for a result."""
        if not (self.process.averaged and self._collected and len(rows)):
            return super().coordinates(rows)
        counts = rows.reshape(-1, rows.shape[-1])[:, : len(self.point.counts)]
        return np.array([self._at_rest(state) for state in map(tuple, counts.tolist())]).reshape(*rows.shape[:2], -1)

    def functions(self, coordinates: Floats) -> dict[str, Variable]:
        spans, system = self.builder.spans, self.system
        parts = dict(
            zip(spans, np.split(coordinates, np.cumsum([s.stop - s.start for s in spans.values()]), -1), strict=False)
        )
        fields = {
            name: Variable(("node",), self.geometry.discrete.at_nodes(parts[name]), "A field") for name in system.fields
        }
        return fields | {
            f"{count}_sites": Variable((sites,), parts[density(count)], "A count at each site")
            for count, sites in system.site_of.items()
            if count in self.point.defined
        }

    def event_columns(self, rows: Floats) -> dict[str, Any]:
        return ({"site": rows[:, -1].astype(np.int64)} if self.system.sites else {}) | self.named(rows)
