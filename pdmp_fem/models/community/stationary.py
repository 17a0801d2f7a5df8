"""`stationary`: where the predators settle, with the prey held fixed."""

import threading
from collections.abc import Sequence

import numpy as np

from pdmp_fem.coupled import profiles
from pdmp_fem.coupled.discrete import COARSE, Discrete, Series
from pdmp_fem.coupled.system import Point
from pdmp_fem.elements.accuracy import ModeErrors
from pdmp_fem.elements.operator import Family, family
from pdmp_fem.elements.spectra import FEW, ROUNDING, EigenBasis, Modes, solved_modes
from pdmp_fem.results.piece import POINT, Note, Piece, Variable

# Points on a reduced basis take a fraction of a millisecond each, so a task holds many.
_BLOCK = 4096
_BLOCK_BYTES = 2**28


def blocks(group: list[int], nodes: int, reduced: bool) -> list[list[int]]:
    size = max(1, min(_BLOCK, _BLOCK_BYTES // (8 * nodes))) if reduced and len(group) > FEW else 1
    return [group[start : start + size] for start in range(0, len(group), size)]


class Group:
    """Points that share a reduced basis. It is built from them all, so a block's answer is the same on any worker."""

    def __init__(self, points: Sequence[Point], numbers: list[int]) -> None:
        self.rows = {number: row for row, number in enumerate(numbers)}
        self.tolerance = points[numbers[0]].settings.tolerance
        self.family = family([points[number].operator for number in numbers])
        self._basis: EigenBasis | None = None
        self._lock = threading.Lock()

    def modes(self, discrete: Discrete, numbers: Sequence[int], reduced: bool) -> tuple[Family, Modes]:
        members = self.family.select([self.rows[number] for number in numbers])
        if len(self.rows) <= FEW or not reduced:
            return members, solved_modes(discrete.assembly, members, self.tolerance)
        with self._lock:
            self._basis = self._basis or EigenBasis(discrete.assembly, self.family, self.tolerance)
        return members, self._basis.copy().modes(members.weights)


def solve(discrete: Discrete, group: Group, points: Sequence[Point], numbers: Sequence[int], reduced: bool) -> Piece:
    space, own = discrete.space, [points[number] for number in numbers]
    members, modes = group.modes(discrete, numbers, reduced)
    if len(numbers) == 1:
        members = family([own[0].operator])
    errors = ModeErrors(space, members, modes, discrete.assembly.comm)
    eigenvalues, gaps = modes.values[:, 0], modes.values[:, 0] - modes.values[:, 1]
    rounding, scales = errors.rounding(), profiles.eigenvalue_scales(space, errors, 1e-6)
    absolute = errors.eigenvalue() + rounding
    relative = absolute / scales

    alike: dict[object, list[int]] = {}
    for row, point in enumerate(own):
        fields = point.competition, *(prey.predation for prey in point.prey), *point.integrals.values()
        alike.setdefault(fields, []).append(row)
    series = Series(own[0], discrete.middle)
    coordinates, raw = np.empty((len(own), modes.basis.shape[1])), np.empty((len(own), len(series.observables)))
    notes, in_outputs = list[Note](), 0.0
    for k, rows in enumerate(alike.values()):
        loads, part = discrete.loads(own[rows[0]]) @ modes.basis, modes.select(rows)
        # A mode with a node has less mass than the next one. Only the mesh's error can have put it first.
        masses = np.abs(part.coordinates @ loads[1])
        swapped = masses[:, 0] < masses[:, 1] / 100
        doubtful = np.flatnonzero(swapped)
        swapped[doubtful] = [_changes_sign(modes.basis @ part.coordinates[row, 0]) for row in doubtful]
        coordinates[rows], raw[rows] = profiles.profiles(part, loads, np.where(swapped, np.inf, 0))
        notes += discrete.quadrature_notes(numbers[rows[0]], own[rows[0]])
        if k % (1 + len(alike) // 8) == 0 or k == len(alike) - 1:
            errors_here = profiles.profile_errors(discrete, own[rows[0]], members.select(rows), part)
            error, warned = profiles.profile_notes(numbers[rows[0]], own[rows[0]], errors_here)
            notes, in_outputs = [*notes, *warned], max(in_outputs, error)

    adapted = own[0].domain.refine is None
    # The profile's error is the eigenvalue's over the gap. With no predators there is no profile to doubt.
    doubt = (absolute + max(ROUNDING, group.tolerance * COARSE) * np.abs(eigenvalues)) / np.maximum(gaps, 1e-300)
    for row, number in enumerate(numbers):
        rounded = profiles.rounding_notes(number, rounding[row], eigenvalues[row])
        notes += rounded or profiles.mesh_notes(number, relative[row], adapted)
        if eigenvalues[row] > 0 and doubt[row] > COARSE:
            text = (
                f"The gap is {gaps[row]:.2g}, and the eigenvalue's error {absolute[row]:.1g}, so the profile is "
                "ill-determined: a slight asymmetry, even the mesh's, could move it far."
            )
            notes.append(Note(number, "gap", text))
        if modes.errors[row] > group.tolerance and doubt[row] <= COARSE:
            text = f"The reduced basis has an error of {modes.errors[row]:.1g}. Sweep a narrower range."
            notes.append(Note(number, "basis", text))
    variables = series.variables(np.hstack([[point.counts for point in own], raw]), ()) | {
        "eigenvalue": Variable((POINT,), eigenvalues, "The principal eigenvalue of L"),
        "gap": Variable((POINT,), gaps, "Its distance to the next"),
        "eigenvalue_error": Variable((POINT,), absolute, "The mesh's estimated error in the eigenvalue"),
        "density": Variable((POINT, "node"), coordinates @ modes.basis.T, "The predators' stationary profile"),
    }
    if space.dimension == 1:
        rates = members.weights @ np.array([part.growth(space.nodes) for part in members.parts])
        variables["growth_rate"] = Variable((POINT, "node"), rates, "R, for the picture")
    ranks = 1 if discrete.assembly.comm is None else discrete.assembly.comm.size
    facts = {"error_mesh": max(float(relative.max()), in_outputs), "ranks_in_one_solve": ranks}
    return Piece("solved", list(numbers), variables, notes=notes, facts=facts)


def _changes_sign(mode: np.ndarray) -> bool:
    return bool(min(mode.max(), -mode.min()) > 0.1 * np.abs(mode).max())
