"""A sweep of hybrid processes with fields, as a job: which points share a mesh, and which method solves them."""

import math
import threading
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discrete import COARSE, mesh_variables
from pdmp_fem.coupled.fields.adaptation import Judgement, adapted, reference_for
from pdmp_fem.coupled.fields.first_mesh import check_system, first_space
from pdmp_fem.coupled.fields.geometry import Geometry
from pdmp_fem.coupled.fields.reduction import reduced_basis
from pdmp_fem.coupled.fields.system import FieldSystem
from pdmp_fem.elements.evaluation import Discretisation
from pdmp_fem.elements.fenicsx_start import start_fenicsx
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.space import Space
from pdmp_fem.errors import RunError
from pdmp_fem.formulas.algebra import replace
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.moments import NoMoment, expectation
from pdmp_fem.models.hybrid.fields.community import as_community
from pdmp_fem.models.hybrid.fields.coupling import Coupling
from pdmp_fem.models.hybrid.fields.paths import FieldPaths
from pdmp_fem.models.hybrid.fields.pilots import Pilots
from pdmp_fem.models.hybrid.paths import whole_path
from pdmp_fem.models.hybrid.point import Point
from pdmp_fem.models.hybrid.process import Process
from pdmp_fem.models.hybrid.rest import stationary_piece
from pdmp_fem.models.job import Extent, Job
from pdmp_fem.models.plain import PlainEnsemble, PlainJob, solution_piece
from pdmp_fem.models.stored import stored_inputs
from pdmp_fem.results.piece import POINT, Note, Piece, Variable

_JUDGED = 9  # Points of a sweep on which its mesh is adapted. Every point estimates its own error.

_REDUCTION = 0.03  # The error of a reduced basis, over what the mesh aims at.


def fields_job(points: Sequence[Point]) -> Job:
    return as_community(points) or FieldsJob(points)


def _system(point: Point) -> FieldSystem:
    assert point.spatial
    return point.spatial


def _shapes(point: Point) -> list[tuple[Expression, bool]]:
    """What a first mesh must resolve: the formulas with a place, at the start; and whether each may fall anywhere."""
    found = [(formula, False) for formula in _system(point).formulas.values()]
    for jump in (*point.jumps, point.start):
        for change in jump.action.changes:
            try:
                means = {draw.name: expectation(draw.name, jump.draws) for draw in jump.draws}
            except NoMoment:
                continue
            found.append((replace(change.amount, means), bool(jump.draws)))
    return found


class FieldsJob(PlainJob):
    def __init__(self, points: Sequence[Point]) -> None:
        self.system, method = _system(points[0]), points[0].settings.method
        super().__init__(points, f"hybrid, {method}", 0, self._solve_point, self._paths_of)
        self.kept = self.system.densities
        by_domain: dict[object, list[int]] = {}
        for number, point in enumerate(points):
            by_domain.setdefault(_system(point).domain, []).append(number)
        self._sharing = list(by_domain.values())
        self._mesh_of = {number: k for k, numbers in enumerate(self._sharing) for number in numbers}
        self._spaces: list[Space] = []
        self._bases: dict[int, Floats | None] = {}  # By point. A set-up keeps its own, as the sums are in it.
        self._lock = threading.RLock()
        self._first = lru_cache(maxsize=None)(self._first_space)
        self._discrete = lru_cache(maxsize=4)(lambda space, engine: Discretisation(space, engine))
        self._geometry = lru_cache(maxsize=4)(lambda number: self._on(self._spaces[self._mesh_of[number]], number))
        self._judged: tuple[Any, ...] = ()  # The last point and space, with their pilots and judgement.

    def _some(self, k: int) -> list[int]:
        numbers = self._sharing[k]
        return [numbers[j] for j in np.unique(np.linspace(0, len(numbers) - 1, _JUDGED).round().astype(int))]

    def _first_space(self, k: int) -> tuple[Mesh, Space]:
        points = [self.points[number] for number in self._some(k)]
        return first_space([(_system(point), point.initial, _shapes(point)) for point in points], self.settings)

    def _on(self, space: Space, number: int, engine: str = "") -> Geometry:
        discrete = self._discrete(space, engine or self.system.engine)
        return Geometry(_system(self.points[number]), discrete, self._first(self._mesh_of[number])[0])

    def _basis(self, geometry: Geometry, number: int, accuracy: float) -> Floats | None:
        """A reduced basis for the point's paths, if one serves."""
        point, settings = self.points[number], self.points[number].settings
        if settings.method != "exact" or geometry.discrete.is_diagonal or all(jump.forced for jump in point.jumps):
            return None
        span = min(settings.until, 1e3 * settings.times[-1] or 1e3) or 1.0
        return reduced_basis(
            FieldPaths(point, number, geometry).builder, span, accuracy * math.sqrt(settings.tolerance)
        )

    def join(self, comm: Any) -> None:
        if self.system.engine == "fenicsx":
            start_fenicsx(comm)
        if hasattr(self.system.domain.mesh, "topology"):  # A DOLFINx mesh, of which each rank has a part.
            self._first(0)

    def check(self) -> Extent:
        spaces = self._spaces or [self._first(k)[1] for k in range(len(self._sharing))]
        for number, point in enumerate(() if self._spaces else self.points):
            whole = self.settings.method == "exact"
            check_system(self._on(spaces[self._mesh_of[number]], number), point.initial, whole)
        system, point, nodes = self.system, self.points[0], max(space.size for space in spaces)
        sites = sum(
            len(own.counts) * (own.positions if isinstance(own.positions, int) else own.positions.size)
            for own in system.sites.values()
        )
        kept = (system.densities + 2 * bool(self.paths)) * (nodes * len(system.fields) + sites)
        numbers = max(len(self.settings.times), 1) * (kept + max(self.paths, 1) * len(point.series)) + 4 * self.paths
        fixed = bool(self._spaces) or system.domain.refine is not None
        mesh = f"{nodes:,} nodes of degree {system.domain.degree}" + " before refinement" * (not fixed)
        sizes = f"fields: {len(system.fields)}, " + f"sets of sites: {len(system.sites)}, " * bool(system.sites)
        description = f"hybrid, {self.settings.method}; {sizes}on {mesh}, on {system.engine}"
        seconds = nodes * len(system.fields) * (1e-4, 1e-3, 5e-3)[len(system.domain.traits) - 1]
        return Extent(
            description, 8 * (len(self.points) * numbers + 6 * nodes), fixed and self.settings.method != "law", seconds
        )

    def inputs(self) -> Piece:
        starts = [own.initial for point in (self.points[0], self.points[-1]) for own in _system(point).fields.values()]
        return stored_inputs(self.system.domain, self._first(0)[0], [own for own in starts if isinstance(own, Field)])

    def _judge(self, number: int, space: Space, marks: bool) -> tuple[Pilots, Judgement]:
        if (last := self._judged)[:2] == (number, space):
            return last[2:]
        finer, engine, factor = reference_for(space, self.system.domain, self.system.engine)
        pilots = Pilots(self.points[number])
        meshes = (self._on(space, number), _REDUCTION), (self._on(finer, number, engine), _REDUCTION / 10)
        coarse, fine = (own.reduced(self._basis(own, number, accuracy)) for own, accuracy in meshes)
        judgement = pilots.judge(coarse, fine, marks).scaled(factor)
        self._judged = number, space, pilots, judgement
        return pilots, judgement

    def _marked(self, number: int, space: Space) -> Judgement:
        return self._judge(number, space, True)[1]

    def share(self, comm: Any) -> Piece:
        piece, system = super().share(comm), self.system
        piece.facts = {
            "engine": system.engine,
            "traits": " ".join(system.domain.traits),
            "fields": " ".join(system.fields),
        }
        for k in range(len(self._sharing)):
            space = self._first(k)[1]
            for number in self._some(k) if system.domain.refine is None and system.fields else ():
                point = self.points[number]
                evenly = any(anywhere for _, anywhere in _shapes(point))
                space = adapted(space, partial(self._marked, number), point.settings.tolerance, evenly)
            self._spaces[k:] = [space]
            piece.arrays |= {f"{k}/{name}": array for name, array in space.mesh.arrays().items()}
            piece.arrays[f"{k}/degree"] = np.array(space.degree)
        if len(self._sharing) == 1:
            piece.variables |= mesh_variables(self._spaces[0], system.domain.traits)
        if not self._sites_move():
            piece.variables |= self._positions(0)
        return piece

    def _sites_move(self) -> bool:
        own = [[sites.positions for sites in _system(point).sites.values()] for point in self.points]
        return len(self._sharing) > 1 or not all(all(map(np.array_equal, own[0], each)) for each in own)

    def _positions(self, number: int, *dims: str) -> dict[str, Variable]:
        return {
            f"{name}_{trait}": Variable((*dims, name), at[None] if dims else at, role="coordinate")
            for name, sites in self._geometry(number).sites.items()
            for trait, at in zip(self.system.domain.traits, sites.averages.at, strict=True)
        }

    def adopt(self, shared: Piece) -> bool:
        for k in range(len(self._spaces), len(self._sharing)):
            self._spaces.append(Space(Mesh.from_arrays(shared.arrays, f"{k}/"), int(shared.arrays[f"{k}/degree"])))
        return False

    def _paths_of(self, point: Point, number: int) -> FieldPaths:
        with self._lock:
            return FieldPaths(point, number, self._geometry(number).reduced(self._bases.get(number)))

    def _ensemble_for(self, setup: Piece) -> PlainEnsemble:
        self._bases[setup.points[0]] = setup.arrays.get("basis")
        return super()._ensemble_for(setup)

    def solve(self, points: Sequence[int], comm: Any) -> Piece:
        (number,) = points
        basis = self._bases[number] = self._basis(self._geometry(number), number, _REDUCTION)
        piece, space = super().solve(points, comm), self._spaces[self._mesh_of[number]]
        piece.arrays |= {} if basis is None else {"basis": basis}
        if self.paths and self.system.fields:
            try:
                self._report(piece, self._judge(number, space, False)[1])
            except RunError as error:
                piece.notes.append(
                    Note(number, "mesh", f"The mesh's error is not known, as the pilot paths failed: {error}")
                )
        if len(self._sharing) > 1:
            piece.variables |= mesh_variables(space, self.system.domain.traits, 1)
        if self.system.sites and self._sites_move():
            piece.variables |= self._positions(number, POINT)
        return piece

    def _solve_point(self, point: Point, number: int) -> Piece:
        """A deterministic method, whose solution is that of its own pilot."""
        pilots, judgement = self._judge(number, self._spaces[self._mesh_of[number]], False)
        assert pilots.solution
        paths, trace, path = pilots.solution
        series = trace.series[:, [list(pilots.point.series).index(name) for name in point.series]][trace.saved > 0]
        if point.settings.method == "law":
            from pdmp_fem.models.hybrid import law

            piece = law.solve(point, number, Process(point, Coupling(self._geometry(number))))
        elif path is None:
            piece = stationary_piece(point, number, series[0], trace.eigenvalue)
            piece.variables |= paths.variables(trace.coordinates[0], ())
        else:
            piece = solution_piece(number, point.series, series, *whole_path(path)[1:])
            piece.variables |= paths.variables(trace.coordinates[trace.saved > 0], ("time",))
        self._report(piece, judgement)
        return piece

    def _report(self, piece: Piece, judgement: Judgement) -> None:
        piece.facts["error_mesh"], point = judgement.error, self.points[piece.points[0]]
        chosen = self.system.domain.refine is None
        if judgement.error > (min(COARSE, 3 * math.sqrt(point.settings.tolerance)) if chosen else COARSE):
            fix = (
                "Refining it further did not help, or was too dear. Give domain.cells."
                if chosen
                else "Use more cells, or domain.refine = 'auto'."
            )
            text = f"The mesh is too coarse: {judgement.culprit} may be off by {judgement.error:.2g} of its size. {fix}"
            piece.notes.append(Note(piece.points[0], "mesh", text))

    def slowness(self, setup: Piece | None, sampling: bool) -> str:
        nodes = max(space.size for space in self._spaces or [self._first(0)[1]])
        key = (
            "run.tolerance"
            if self.system.domain.refine is None
            else "domain.cells"
            if self.system.domain.box
            else "domain.mesh"
        )
        return (
            f"{key}: the fields have {nodes:,} nodes, and each step is held to run.tolerance = "
            f"{self.settings.tolerance:g}"
        )
