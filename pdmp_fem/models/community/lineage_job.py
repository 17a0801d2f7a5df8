"""The job for prey that evolve: each point's grid is judged on pilot paths."""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pdmp_fem.coupled.discrete import COARSE, Discrete, mesh_variables
from pdmp_fem.coupled.discretised_flows import Spectral
from pdmp_fem.coupled.evolving import Census, Grid, build_grid, first_recipe, judged_grid, trait_grid
from pdmp_fem.coupled.first_mesh import sample_points
from pdmp_fem.coupled.system import Point
from pdmp_fem.coupled.tails import AIM
from pdmp_fem.elements.mesh import Mesh, box_mesh
from pdmp_fem.elements.space import Space
from pdmp_fem.errors import RunError, StudyError
from pdmp_fem.formulas.expression import evaluate
from pdmp_fem.jumps.outcomes import Request
from pdmp_fem.models.community.job import CommunityJob
from pdmp_fem.models.community.lineages import LineageEnsemble
from pdmp_fem.models.job import Extent
from pdmp_fem.models.plain import PlainEnsemble, PlainJob
from pdmp_fem.results.piece import Note, Piece

_PILOT_SEED, _PILOTS, _PILOT_JUMPS, _CENSUSES = 20151130, 3, 5000, 24


def _pilots(point: Point, study: Discrete, grid: Grid) -> list[Census]:
    settings, found = point.settings, []
    for seed in range(_PILOT_SEED, _PILOT_SEED + _PILOTS):
        span = settings.until if settings.until < math.inf else settings.times[-1]
        for _ in range(2):
            times = np.linspace(0, span, _CENSUSES if span else 1)
            own = settings._replace(times=tuple(times), until=span, max_jumps=_PILOT_JUMPS)
            pilot = LineageEnsemble(replace(point, settings=own), 0, study, grid)
            try:
                end = float(next(pilot.batches(Request(seed), 1)).end_time[0])
            except RunError:  # The run itself meets it, and keeps the paths before.
                end = float(pilot.sampler.state.now["time"])
            if end >= span / 2:
                break
            span = end  # It ended early: look again, while it is alive.
        types = pilot.sampler.state
        found.append(Census(times[times <= end], np.delete(types.records[: types.now["rows"]], 1, axis=1)))
    return [Census(times, rows[rows[:, 0] <= times[-1]]) for times, rows in found]


class LineageJob(PlainJob):
    """The study's mesh only shows the densities. Each point has a grid of its own."""

    def __init__(self, points: Sequence[Point]) -> None:
        super().__init__(points, "", 0, None, self._paths_of)
        self.kept, self.meshes, self._lock = points[0].densities, CommunityJob(points), threading.RLock()
        self.join, self.inputs, self.adopt = self.meshes.join, self.meshes.inputs, self.meshes.adopt  # type: ignore[method-assign]
        self._recipes: dict[int, dict[str, Any]] = {}
        self._grid = lru_cache(maxsize=4)(lambda n: build_grid(self.meshes.discrete_of(n), points[n], self._recipes[n]))

    def check(self) -> Extent:
        extent = self.meshes.check()
        for point in self.points[:: 1 + len(self.points) // 16]:
            _require_predation(point, self.meshes.first_space(self.points.index(point)))
        return extent._replace(description=extent.description.replace("prey types", "lineages of prey that evolve"))

    def share(self, comm: Any) -> Piece:
        piece = self.meshes.share_meshes(_showing_mesh)
        piece.facts["prey_traits"] = " ".join(self.points[0].evolution.traits)
        return piece

    def solve(self, points: Sequence[int], comm: Any) -> Piece:
        (number,), point, study = points, self.points[points[0]], self.meshes.discrete_of(points[0])
        grid, error = judged_grid(study, point, lambda own: _pilots(point, study, own))
        self._recipes[number] = grid.recipe
        piece = super().solve(points, comm)
        piece.arrays, piece.facts["error_mesh"] = {name: np.asarray(part) for name, part in grid.recipe.items()}, error
        if error > min(
            max(100 * point.settings.tolerance, AIM if isinstance(grid.discretised, Spectral) else 3 * AIM), COARSE
        ):
            text = (
                "The predators' mesh did not meet run.tolerance: the mass and the pressures may be off by "
                f"{error:.1g} of "
                "their size. A niche may be too narrow for it, or have a step: smooth it."
            )
            piece.notes.append(Note(number, "mesh", text))
        piece.variables |= mesh_variables(study.space, point.domain.traits, 1) if self.meshes.meshes_differ else {}
        return piece

    def _ensemble_for(self, setup: Piece) -> PlainEnsemble:
        self._recipes[setup.points[0]] = setup.arrays
        return super()._ensemble_for(setup)

    def _paths_of(self, point: Point, number: int) -> LineageEnsemble:
        with self._lock:
            return LineageEnsemble(point, number, self.meshes.discrete_of(number), self._grid(number))

    def slowness(self, setup: Piece | None, sampling: bool) -> str:
        traits = len(self.points[0].domain.traits)
        return f"domain.traits: with {traits} of them and prey that evolve, every node is advanced at every jump" * (
            traits > 1
        )


def _showing_mesh(points: Sequence[Point], start: Space) -> tuple[Mesh, list[Note]]:
    """A mesh with about as many nodes as the first point's first grid, if the study leaves it to the run."""
    point = points[0]
    recipe = first_recipe(Discrete(start, point.engine), point, 2 * sum(point.counts) + 10)
    if point.domain.box is None or "edges" not in recipe:
        return start.mesh, []
    edges = np.split(recipe["edges"], np.cumsum(recipe["counts"])[:-1])
    each = 8 // start.degree * (2 if len(edges) == 1 else 1)
    lines = [np.interp(np.arange(1, each * (len(own) - 1)) / each, np.arange(len(own)), own) for own in edges]
    return box_mesh(point.domain.box, [1] * len(edges), lines), []


def _require_predation(point: Point, space: Space) -> None:
    assert point.evolution
    at, samples = sample_points(space, 2000), trait_grid(point.evolution, 257)
    values = dict(zip(point.domain.traits, at[:, None], strict=True)) | dict(
        zip(point.evolution.traits, samples.T[..., None], strict=True)
    )
    for name, formula in zip(point.names, point.evolution.predation, strict=True):
        found = np.broadcast_to(evaluate(formula, values), (len(samples), at.shape[1]))
        if (bad := ~((found >= 0) & np.isfinite(found))).any():
            place = ", ".join(f"{y} = {np.broadcast_to(own, bad.shape)[bad][0]:.6g}" for y, own in values.items())
            raise StudyError(
                f"prey.{name}.predation: is {found[bad][0]:.6g} at {place}, and must be finite, and not negative, "
                "within evolution.bounds. Narrow them, or write max(…, 0)."
            )
