"""The responses of the limit: x′ = (birth − death) x − y φ(x), and y′ = y ψ(x)."""

import math
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.expression import evaluate
from pdmp_fem.models.foraging.quadrature import Quadrature
from pdmp_fem.models.foraging.reading import HAZARD, Phase, Point
from pdmp_fem.results.piece import Variable, of_point


class Response(NamedTuple):
    """φ and ψ at one density of prey. They are NaN where they are not defined, with the cause in `problem`."""

    phi: float
    psi: float
    searching: float  # The share of the predators.
    problem: str = ""


def _undefined(problem: str) -> Response:
    return Response(math.nan, math.nan, math.nan, problem)


def _stuck_in(phase: Phase) -> Response:
    """The response of predators that never leave this phase: no captures, and their growth rate at great ages."""
    growth = evaluate(("-", phase.birth, phase.death), {"age": np.geomspace(1e15, 1e16, 4096)})
    return Response(0.0, float(np.mean(growth)), float(phase.name == "searching"))


class Responses:
    """The functional response φ and the numerical response ψ, as a function of the prey's density."""

    def __init__(self, point: Point) -> None:
        self.quadratures = [Quadrature(phase, point.settings.tolerance) for phase in point.phases]

    def __call__(self, prey: float) -> Response:
        if prey == 0:
            return _stuck_in(self.quadratures[0].phase)
        averages, where = [], f"at prey = {prey:.6g}"
        for quadrature in self.quadratures:
            phase, found = quadrature.phase, quadrature(prey)
            if found.fault:
                return _undefined(f"{phase.name}.{found.fault} {where}. Guard it.")
            if math.isinf(found.duration) and phase.law != HAZARD:
                return _stuck_in(phase)
            if math.isinf(found.duration):
                return _undefined(
                    f"{phase.name}.hazard: the duration has no finite mean {where}, as age × hazard does not stay "
                    "above 1 at great ages. The deterministic methods need one. Change it, or use run.method = 'exact'."
                )
            if not found.births + found.deaths < 1e150:
                key = "birth" if found.births > found.deaths else "death"
                return _undefined(
                    f"{phase.name}.{key}: summed over a duration, it has no finite mean {where}. "
                    "Make it grow more slowly with age, or use run.method = 'exact'."
                )
            averages.append(found)
        cycle = sum(found.duration for found in averages)
        if cycle == 0:
            return _undefined(f"searching: a search and its handling take no time {where}. Give one a positive mean.")
        growth = sum(found.births - found.deaths for found in averages)
        return Response(1 / cycle, growth / cycle, averages[0].duration / cycle)

    def required(self, prey: float) -> Response:
        response = self(prey)
        if response.problem:
            raise StudyError(response.problem)
        return response

    def table(self, levels: Floats) -> dict[str, Variable]:
        phi, psi = np.array([self(level)[:2] for level in levels]).T
        return {
            "phi": of_point(phi, "Captures by a predator in a unit of age", "prey_level"),
            "psi": of_point(psi, "The predators' rate of growth", "prey_level"),
        }

    def age_density(self, prey: float, predators: float, ages: Floats) -> Floats:
        """The predators' density in the limit, by state and then by age."""
        density, flux = np.zeros((2, len(ages))), predators * self.required(prey).phi
        for row, quadrature in zip(density, self.quadratures if flux else [], strict=False):
            row[:] = flux * quadrature.survival(prey, ages)
        return density
