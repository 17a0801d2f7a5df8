"""Stationary profiles from their modes, and what the mesh's error does to them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discrete import COARSE, Discrete, observables
from pdmp_fem.coupled.first_mesh import sample_points
from pdmp_fem.coupled.system import Point
from pdmp_fem.elements.accuracy import Estimate, ModeErrors, average_error
from pdmp_fem.elements.assembly import Assembly
from pdmp_fem.elements.operator import Family
from pdmp_fem.elements.space import Space, Weight
from pdmp_fem.elements.spectra import ROUNDING, Modes
from pdmp_fem.elements.subspace import farthest_points
from pdmp_fem.results.piece import Note


class Profiles(NamedTuple):
    coordinates: Floats  # Of λ₁ u / ∫ C u, in the modes' basis.
    observables: Floats


def profiles(modes: Modes, loads: Floats, resolution: Floats | float = 0.0) -> Profiles:
    """`loads` are in the modes' basis.

    Where the gap is under the `resolution`, the two modes may be any mixtures of the true ones, of any sign. The
    mixture nearest to a constant is then taken: it is positive, and has the problem's symmetries.
    """
    first, second = modes.values.T
    weights = modes.coordinates @ loads[1]
    weights[:, 1] *= first - second <= np.maximum(resolution, ROUNDING * np.abs(first))
    shapes = np.einsum("mj,mjk->mk", weights, modes.coordinates)
    factors = np.where(first > ROUNDING * np.abs(second), first, 0) / (shapes @ loads[0])
    return Profiles(shapes * factors[:, None], observables(loads, shapes, factors))


def eigenvalue_scales(space: Space, errors: ModeErrors, floor: float) -> Floats:
    """What an eigenvalue's error is relative to: itself; or, near 0, the fraction `floor` of the rates that make it."""
    at, first = sample_points(space, 4000), errors.modes.values[:, 0]
    rates = np.array([part.growth(at) for part in errors.family.parts])
    highest = np.concatenate(
        [(w @ rates).max(axis=1) for w in np.array_split(errors.family.weights, 1 + len(first) // 256)]
    )
    return np.maximum(np.abs(first), floor * np.maximum(highest - first, first - errors.modes.values[:, 1]))


def mixing(errors: ModeErrors) -> Floats:
    """How much of the second mode the mesh, the basis and rounding may have put in each profile."""
    first, second = errors.modes.values.T
    coupling = errors.coupling() + ROUNDING / 100 * np.abs(first)
    return np.minimum(1, coupling / np.maximum(first - second, 1e-300) + errors.modes.errors) * (first > 0)


def profile_errors(discrete: Discrete, point: Point, family: Family, modes: Modes) -> Iterator[tuple[Estimate, float]]:
    """The mesh's errors in the mass and the pressures that the eigenvalue's does not show, for a few of the members.

    They come from a C that varies, or from prey in a far tail. With each comes the profile's height where it arises.
    """
    loads, types = discrete.loads(point), len(point.prey)
    weights: list[Weight] = [point.competition, lambda at: np.sum([prey.predation(at) for prey in point.prey], 0)]
    assembly = discrete.assembly if discrete.assembly.comm is None else Assembly(discrete.space, point.engine)
    for k in farthest_points(family.weights, 3):
        (first, second), mode = modes.values[k], modes.basis @ modes.coordinates[k, 0]
        if first <= 0 or first - second < 1e-6 * first:  # There is no profile, or the gap has its own warning.
            continue
        mode = mode / mode[np.abs(mode).argmax()]
        for weight, load in zip(weights, (loads[0], loads[2 : 2 + types].sum(axis=0)), strict=True):
            height = abs(load @ mode**2 / (load @ mode)) if load @ mode else 1.0
            if (height < 0.05 and load @ mode) or (weight is point.competition and point.competition.constant is None):
                yield average_error(assembly, family.member(k), modes.values[k], mode, weight), height


def profile_notes(number: int, point: Point, errors: Iterable[tuple[Estimate, float]]) -> tuple[float, Sequence[Note]]:
    """The worst of `profile_errors`, and its warning."""
    error = max((estimate.error for estimate, _ in errors), default=0.0)
    if point.domain.refine is not None or error <= max(COARSE, 10 * point.settings.tolerance):
        return error, mesh_notes(number, error, point.domain.refine is None, "the mass and the pressures")
    text = f"A far tail of the profile decides the mass or the pressures, which may be off by {min(error, 1):.0%}."
    return error, [Note(number, "faint", f"{text} Compare with a finer mesh of your own.")]


def mesh_notes(number: int, error: float, adapted: bool, what: str = "the principal eigenvalue") -> Sequence[Note]:
    if adapted or error <= COARSE:
        return []
    return [
        Note(
            number,
            f"mesh, {what}",
            f"The mesh is too coarse: its estimated error in {what} is {error:.1%}. "
            "Use more cells, or set domain.refine = 'auto'.",
        )
    ]


def rounding_notes(number: int, rounding: float, eigenvalue: float) -> Sequence[Note]:
    # An eigenvalue of exactly 0, as with no prey, is all rounding, and harmless.
    if rounding <= max(COARSE * abs(eigenvalue), 1e-6):
        return []
    text = (
        f"Mutation across one cell is so fast that rounding may move the eigenvalue by {rounding:.1g}. "
        "Use fewer cells, or a smaller predators.mutation."
    )
    return [Note(number, "rounding", text)]
