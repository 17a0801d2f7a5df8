"""The mesh's error in a run's own outputs: the run's history is repeated with elements of the next degree."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.accuracy import SATURATION
from pdmp_fem.elements.enriched import lifted, surplus_energies
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.quadrature import QuadratureErrors
from pdmp_fem.flows.basis import Basis, BasisBuilder
from pdmp_fem.flows.history import History, Outputs, replay
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.training import FAINT_PRESSURE, solve_along


class MeshError:
    """`enriched` is the `problem` in the next degree. Both are solved on reduced bases, to within `accuracy`.

    `error` is that of `Outputs`. `magnification` is how far under its peak the density decides the outputs: as a tail
    that grows, or as the only part that meets the prey.
    """

    def __init__(self, problem: Problem, enriched: Problem, basis: Basis, history: History, accuracy: float) -> None:
        self._problem, self._enriched, self._basis = problem, enriched, basis
        space, self._replay = problem.assembly.space, replay(history, basis.pace)
        self._trial = trial = solve_along(basis.model, self._replay.trajectories)
        self.outputs = Outputs.of(problem)
        rows = self._replay.observables(trial)
        self.faintness = self.outputs.faintness(rows)
        self.magnification = max(float(trial.amplification.max()), 1 / max(self.faintness, FAINT_PRESSURE))
        self._builder = BasisBuilder(enriched, history.counts[0, 0], basis.pace)
        self._builder.space.add(lifted(basis.vectors.T, space, enriched.assembly.space))
        self.other = self._builder.along(history, accuracy, rows)
        self._finer_trial = solve_along(self.other.model, self._replay.trajectories)
        self.quadrature = float(self._quadrature.sum())
        self.error = self.between(rows, self._replay.observables(self._finer_trial)) + self.quadrature

    def between(self, ours: Floats, finer: Floats) -> float:
        """The error of some rows of observables, given the same rows from the `other` basis, of the next degree."""
        return self.outputs.error(ours, finer) / SATURATION[self._problem.assembly.space.degree]

    def final_growth(self) -> Iterator[tuple[Operator, float]]:
        """For each path of the history: L at its end, and the rate at which the density then grows under it."""
        trajectories = self._replay.trajectories
        family = self._problem.family(trajectories.states[trajectories.segments[:, -1]])
        rates = (self._trial.shapes[:, -1, -1] * self._trial.slopes[:, -1, -1]).sum(axis=1)
        return ((family.member(k), float(rate)) for k, rate in enumerate(rates))

    @cached_property
    def _spans(self) -> Floats:
        """(trajectory, segment): the time for which each segment's last density counts. Later it is forgotten."""
        return np.minimum(self._replay.trajectories.times[..., -1], 1 / self._basis.pace)

    @cached_property
    def _quadrature(self) -> Floats:
        """The error, by cell, that a step in a coefficient may hide from the quadrature of both degrees."""
        space, trajectories = self._problem.assembly.space, self._replay.trajectories
        if all(part.smooth for part in self._problem.parts):
            return np.zeros(len(space.mesh.cells))
        family, shapes = (
            self._problem.family(trajectories.states[trajectories.segments.ravel()]),
            self._trial.shapes[:, :, -1],
        )
        shapes = shapes.reshape(len(family.weights), -1)
        errors = QuadratureErrors(space, family, self._basis.vectors.T).between(family.weights, shapes, shapes)
        errors *= self._spans.ravel()
        sizes = np.maximum(np.abs(errors.sum(axis=0)), np.linalg.norm(errors, axis=0))
        cells = np.abs(errors[:, sizes.argmax()])
        return np.asarray(cells * sizes.max() / max(cells.sum(), 1e-300))

    def cells(self) -> Floats:
        """Each cell's share of the error, roughly.

        It is the density's error there, times that of the dual solution, which is like the density itself for most of
        the way, and like a smoothed observed function at its end. Down to the depth that matters, errors are relative.
        """
        space, steady, pace = self._enriched.assembly.space, self._problem.parts[0], self._basis.pace
        densities = self.other.vectors.T @ self._finer_trial.shapes[:, :, -1].reshape(self._spans.size, -1).T
        duals = self._builder.space.smoothed(self._enriched.loads.T)
        duals /= np.maximum(np.sqrt((duals * (self._enriched.assembly.mass @ duals)).sum(axis=0)), 1e-300)
        own, observed = (surplus_energies(space, steady, pace, part) for part in (densities, duals))
        heights = np.abs(densities[space.cell_vertices]).max(axis=1) / np.abs(densities).max(axis=0)
        depth = min(1.0, 10 / self.magnification)
        shares = (own / (heights**2 + depth**2) + np.sqrt(own * observed.max(axis=1)[:, None])) @ self._spans.ravel()
        return np.asarray(shares / max(shares.sum(), 1e-300) * (self.error - self.quadrature) + self._quadrature)
