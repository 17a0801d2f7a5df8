"""A community's sweep as a job: which points share a mesh, and which method solves them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pdmp_fem.coupled.adaptation import SPREAD_NODES, adapted_mesh
from pdmp_fem.coupled.discrete import Discrete, mesh_variables
from pdmp_fem.coupled.first_mesh import check_fields, given_mesh
from pdmp_fem.coupled.system import Point, affine_groups
from pdmp_fem.elements.fenicsx_start import start_fenicsx
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.space import Space
from pdmp_fem.jumps.outcomes import Request
from pdmp_fem.models.community import slowness, stationary
from pdmp_fem.models.job import Events, Extent, Halt, Lender, Pilot
from pdmp_fem.models.stored import stored_inputs
from pdmp_fem.results.piece import Note, Piece, Variable
from pdmp_fem.results.sums import Sums

if TYPE_CHECKING:
    from pdmp_fem.models.community.ensemble import Ensemble

# Past this many nodes a reduced basis for a sweep takes more memory than it is worth.
_REDUCED_NODES = 400_000
_BASIS = 80  # A usual number of vectors, which the result keeps so that it can be extended.


class CommunityJob:
    def __init__(self, points: Sequence[Point]) -> None:
        self.points, self.first = points, points[0]
        self.method, self.paths = self.first.settings.method, self.first.settings.paths
        self.spreads = self.method == "stationary" and self.first.engine == "fenicsx"
        by_domain: dict[object, list[int]] = {}
        for number, point in enumerate(points):
            by_domain.setdefault(point.domain, []).append(number)
        self._sharing = list(by_domain.values())
        self._mesh_of = {number: k for k, numbers in enumerate(self._sharing) for number in numbers}
        self._meshes: list[tuple[Mesh, int]] = []  # Each with the degree that is computed in.
        self._nodes: list[int] = []
        self._starts: dict[int, Space] = {}  # The last that was shared, which serves as it is if it was not adapted.
        self._lock = threading.RLock()
        self._ensembles: dict[int, Ensemble] = {}
        self._given = lru_cache(maxsize=2)(lambda k: given_mesh([points[number] for number in self._sharing[k]]))
        self._space = lru_cache(maxsize=4)(Space)
        self._discrete = lru_cache(maxsize=4)(lambda k: Discrete(self._adopted(k), self.first.engine))
        self._group = lru_cache(maxsize=4)(lambda k: stationary.Group(points, self._affine_groups[k]))

    def _adopted(self, k: int) -> Space:
        start = self._starts.get(k)
        return start if start and start.mesh is self._meshes[k][0] else self._space(*self._meshes[k])

    @cached_property
    def _affine_groups(self) -> list[list[int]]:
        return [group for numbers in self._sharing for group in affine_groups(self.points, numbers)]

    @cached_property
    def _group_of(self) -> dict[int, int]:
        return {number: k for k, group in enumerate(self._affine_groups) for number in group}

    @property
    def blocks(self) -> list[list[int]]:
        if self.method != "stationary" or not self._meshes:
            return [[number] for number in range(len(self.points))]
        nodes = [self._nodes[self._mesh_of[group[0]]] for group in self._affine_groups]
        return [
            block
            for group, size in zip(self._affine_groups, nodes, strict=True)
            for block in stationary.blocks(group, size, _reduces(size))
        ]

    def join(self, comm: Any) -> None:
        if self.first.engine == "fenicsx":
            start_fenicsx(comm)
        if hasattr(self.first.domain.mesh, "topology"):  # A DOLFINx mesh, of which each rank has a part.
            self._given(0)

    def check(self) -> Extent:
        if not self._meshes:
            self._nodes = []
            for k, numbers in enumerate(self._sharing):
                space = self._given(k)[1]
                check_fields((self.points[number] for number in numbers), space)
                self._nodes.append(space.size)
        nodes, times, point = max(self._nodes), len(self.first.settings.times), self.first
        series = 1 + 2 * len(point.prey) + 2 * len(point.domain.traits) + len(point.integrals)
        numbers_a_point: float = 2 * nodes if self.method == "stationary" else times * (series + nodes)
        if self.paths:
            numbers_a_point = self.paths * (times * series + 6) + ((1 + point.densities) * times + _BASIS) * nodes
        elif self.method == "law":
            from pdmp_fem.models.community import law

            for each in self.points:
                law.check(each)
            numbers_a_point = law.expected_states(point) * (times + series)
        fixed = bool(self._meshes) or point.domain.refine is not None
        mesh = f"{nodes:,} nodes of degree {point.domain.degree}" + " before refinement" * (not fixed)
        description = f"community, {self.method}; {len(point.prey)} prey types; {mesh}, on {point.engine}"
        size = 8 * (len(self.points) * numbers_a_point + 6 * nodes)
        seconds = (
            nodes * (1.5e-5 if self.method == "stationary" else 2e-4) * (3 if len(point.domain.traits) == 3 else 1)
        )
        return Extent(description, size, fixed and self.method != "law", seconds)

    def inputs(self) -> Piece:
        fields = [field for point in (self.first, self.points[-1]) for field in point.fields]
        return stored_inputs(self.first.domain, self._given(0)[0], fields)

    @property
    def meshes_differ(self) -> bool:
        return len(self._sharing) > 1

    def first_space(self, number: int) -> Space:
        return self._given(self._mesh_of[number])[1]

    def discrete_of(self, number: int) -> Discrete:
        with self._lock:
            return self._discrete(self._mesh_of[number])

    def share(self, comm: Any) -> Piece:
        return self.share_meshes(partial(adapted_mesh, comm=comm))

    def share_meshes(self, adapt: Callable[[Sequence[Point], Space], tuple[Mesh, list[Note]]]) -> Piece:
        piece = Piece(
            "shared",
            facts={
                "engine": self.first.engine,
                "prey": " ".join(self.first.names),
                "traits": " ".join(self.first.domain.traits),
            },
        )
        for k, numbers in enumerate(self._sharing):
            start, points = self._given(k)[1], [self.points[number] for number in numbers]
            mesh, self._starts = start.mesh, {k: start}
            if points[0].domain.refine is None:
                mesh, notes = adapt(points, start)
                piece.notes += [note._replace(point=numbers[0] if len(self._sharing) > 1 else -1) for note in notes]
            self._meshes[k:] = [(mesh, start.degree)]
            piece.arrays |= {f"{k}/{name}": array for name, array in mesh.arrays().items()}
            piece.arrays[f"{k}/nodes"] = np.array(self._adopted(k).size)
            piece.arrays[f"{k}/degree"] = np.array(start.degree)
        if len(self._sharing) == 1:
            piece.variables = mesh_variables(self._adopted(0), self.first.domain.traits)
        if self.method != "stationary":
            piece.variables["time"] = Variable(("time",), np.array(self.first.settings.times), role="coordinate")
        return piece

    def adopt(self, shared: Piece) -> bool:
        arrays, count = shared.arrays, len(self._sharing)
        for k in range(len(self._meshes), count):
            mesh = Mesh.from_arrays(arrays, f"{k}/")
            degree = arrays.get(f"{k}/degree", self.points[self._sharing[k][0]].domain.degree)  # Not in format 1.
            self._meshes.append((mesh, int(degree)))
        self._nodes = [int(arrays[f"{k}/nodes"]) for k in range(count)]
        nodes = max(self._nodes)
        return self.spreads and nodes > SPREAD_NODES and (len(self.points) == 1 or not _reduces(nodes))

    def solve(self, points: Sequence[int], comm: Any) -> Piece:
        number = points[0]
        with self._lock:
            k = self._mesh_of[number]
            discrete = self._discrete(k) if comm is None else Discrete(self._adopted(k), self.first.engine, comm)
            group = self._group(self._group_of[number]) if self.method == "stationary" else None
        if group:
            piece = stationary.solve(discrete, group, self.points, points, _reduces(discrete.space.size))
        else:
            from pdmp_fem.coupled import process
            from pdmp_fem.models.community import deterministic, ensemble, law

            method = ensemble.set_up if self.paths else law.solve if self.method == "law" else deterministic.solve
            piece = method(process.Process(discrete, self.points[number]), number)
        if len(self._sharing) > 1:
            piece.variables |= mesh_variables(discrete.space, self.first.domain.traits, len(points))
        return piece

    def _ensemble(self, setup: Piece) -> "Ensemble":
        from pdmp_fem.coupled import process
        from pdmp_fem.models.community import ensemble

        number = setup.points[0]
        with self._lock:
            if number not in self._ensembles:
                own = process.Process(self._discrete(self._mesh_of[number]), self.points[number])
                self._ensembles = dict(list(self._ensembles.items())[-1:]) | {number: ensemble.Ensemble(own, setup)}
            return self._ensembles[number]

    def sample(self, setup: Piece, seed: int, paths: range, halt: Halt, state: Piece | None = None) -> Piece:
        return self._ensemble(setup).piece(Request(seed, paths.start, halt), len(paths), state)

    def events(self, setup: Piece, seed: int, paths: int) -> Iterator[Events]:
        return self._ensemble(setup).events(seed, paths)

    def lend(self, setup: Piece, pilot: Pilot | None) -> Lender:
        from pdmp_fem.models.community.particles import lend

        return lend(self._ensemble(setup).hierarchy, setup, pilot)

    def slowness(self, setup: Piece | None, sampling: bool) -> str:
        point = self.points[setup.points[0] if setup else 0]
        if setup and sampling:
            return slowness.of_paths(point, setup.facts, setup.arrays["typical"])
        return slowness.of_set_up(point, max(self._nodes))

    def conclude(self, setup: Piece, sums: Sums) -> Piece:
        return self._ensemble(setup).conclude(sums)


def _reduces(nodes: int) -> bool:
    return nodes <= _REDUCED_NODES
