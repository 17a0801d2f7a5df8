"""Error estimates of the methods that follow time, as a piece's facts and warnings."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discrete import COARSE, Discrete
from pdmp_fem.coupled.discretised_flows import FLOW_NAMES, DiscretisedFlow, Nodal, Positive, Reduced
from pdmp_fem.coupled.profiles import (
    eigenvalue_scales,
    mesh_notes,
    mixing,
    profile_errors,
    profile_notes,
    rounding_notes,
)
from pdmp_fem.coupled.system import Point
from pdmp_fem.coupled.tails import AIM, NODES, tail_error
from pdmp_fem.elements.accuracy import Estimate, ModeErrors, source_error
from pdmp_fem.elements.enriched import can_enrich
from pdmp_fem.elements.spectra import leading_modes
from pdmp_fem.elements.subspace import farthest_points
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.history import History
from pdmp_fem.flows.mesh_error import MeshError
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.training import FAINT_PRESSURE
from pdmp_fem.results.piece import Note, Piece

if TYPE_CHECKING:
    from pdmp_fem.coupled.tensor_basis import GridError

FAINT_TAIL = {
    "reduced": (
        "the predators grew from a tail of their density too faint for the reduced basis, or the prey left its range. "
        "What follows from there may be wrong. Leave run.flow at 'auto', or set it to 'positive'."
    ),
    "spectral": (
        "a tail of the density fell under 1e-290 of its peak, or the prey rose so far that it was too steep for the "
        "spectral flow's mesh. The time at which the predators move may be too early. Set run.flow = 'positive'."
    ),
    "positive": (
        "a tail of the density fell under 1e-290 of its peak, where floating point ends, and may then have grown. "
        "The time at which the predators move may be too early. Raise predators.mutation."
    ),
}
# Past this amplification, a tail decides what happens.
TAILS_MATTER = 1e3
# A mesh that the run chooses holds the mass and the pressures to this many times the tolerance.
PRESSURES = 10


def report_flow_error(piece: Piece, discretised: DiscretisedFlow, point: Point) -> None:
    number, tolerance = piece.points[0], point.settings.tolerance
    if not isinstance(discretised, Reduced):
        report_nodal_error(piece, discretised, point)
        return
    piece.facts |= {"error_flow": float(discretised.basis.error), "basis_size": discretised.width}
    if not discretised.basis.error <= tolerance:
        text = (
            f"The reduced basis did not meet run.tolerance = {tolerance:g}: with {discretised.width} vectors its "
            f"estimated error is {discretised.basis.error:.1g}."
        )
        piece.notes.append(Note(number, "basis", text))


def report_nodal_error(piece: Piece, discretised: Nodal, point: Point) -> None:
    """Report the error of a nodal flow's tails."""
    error, added, texts = discretised.error, discretised.added, {}
    if isinstance(discretised, Positive):
        piece.facts |= {"error_positive": error + added, "positive_nodes": len(discretised.problem.initial)}
    else:
        piece.facts |= {"error_tails": error, "spectral_nodes": math.prod(discretised.space.shape)}
    if error > (1.5 * AIM if point.domain.refine is None else COARSE):
        texts["positive mesh"] = (
            f"The {FLOW_NAMES[type(discretised)]} flow's mesh reached its cap of {NODES[len(point.domain.traits)]:,} "
            f"nodes, and is too coarse for the density's tails: times may be off by {error:.1%}. Shrink the domain, or "
            "raise predators.mutation."
        )
    if added > COARSE:
        texts["positivity"] = (
            f"The mesh has angles too wide to keep the density positive, so the positive flow has {added:.0%} more "
            "mutation than the study. Use a box whose axes follow the mutation matrix, or a mesh with no obtuse angle."
        )
    piece.notes += [Note(piece.points[0], topic, text) for topic, text in texts.items()]


def report_nodal_outputs(piece: Piece, discrete: Discrete, point: Point, error: float, faint: bool) -> None:
    """Report the `error` of a nodal flow's outputs, if known. Unless they are `faint`, it is a slight delay."""
    piece.notes += discrete.quadrature_notes(piece.points[0], point)
    if 0 < error < np.inf:
        piece.facts["error_mesh"] = error
    if faint and error > COARSE:
        amount = (
            f"may be off by {min(error, 1):.0%}{' or more' * (error > 1)}" if error < np.inf else "could not be checked"
        )
        text = (
            f"The pressures come from a far tail of the density, and the mesh is too coarse for it: they {amount}. "
            "Shrink the domain, or give a finer mesh of degree 1."
        )
        piece.notes.append(Note(piece.points[0], "faint", text))


def report_tail_error(piece: Piece, discrete: Discrete, point: Point, counts: Floats, amplification: float) -> None:
    """Report the error in the reduced flow's tails, which are those of the study's mesh, if they matter."""
    if amplification > TAILS_MATTER:
        error = piece.facts["error_tails"] = tail_error(discrete.space, point, counts).error
        if error > COARSE:
            text = (
                f"The predators grow from a tail of their density, and the mesh is too coarse for it: times may be off "
                f"by {min(error, 1):.0%}. Use more cells, or set run.flow = 'spectral' or 'positive'."
            )
            piece.notes.append(Note(piece.points[0], "tails", text))


def start_error(discrete: Discrete, point: Point, problem: Problem) -> Estimate:
    """What the mesh loses of the initial density, once the flow has had a moment to smooth it."""
    if point.initial is None or point.initial.constant is not None or not problem.initial_load.any():
        return Estimate(0.0, np.zeros(len(discrete.space.mesh.cells)))
    pace = problem.pace(np.array(point.counts))
    return source_error(discrete.assembly, point.parts[0], pace, point.initial, problem.initial_load)


def report_mesh_error(piece: Piece, discrete: Discrete, point: Point, problem: Problem, states: Floats) -> None:
    """Report the mesh's error in the start, and in the eigenvalue at the first state and two far from it."""
    family = problem.family(states[sorted({0, *farthest_points(states, 3)[1:]})])
    errors = ModeErrors(discrete.space, family, leading_modes(discrete.assembly, family, 1e-4))
    eigenvalue = float((errors.eigenvalue() / eigenvalue_scales(discrete.space, errors, 0.1)).max())
    start, number, adapted = start_error(discrete, point, problem).error, piece.points[0], point.domain.refine is None
    piece.facts["error_mesh"] = float(max(eigenvalue, start))
    piece.notes += mesh_notes(number, eigenvalue, adapted) or mesh_notes(number, start, adapted, "the initial density")
    piece.notes += discrete.quadrature_notes(number, point)
    piece.notes += rounding_notes(number, errors.rounding().max(), np.abs(errors.modes.values[:, 0]).max())


def run_error(
    discrete: Discrete, point: Point, problem: Problem, basis: Basis, history: History, accuracy: float = 0.0
) -> MeshError | None:
    """The mesh's error on this history; or None, with no predators or a mesh too large for the next degree."""
    if not problem.initial_load.any() or not can_enrich(discrete.space):
        return None
    return MeshError(problem, discrete.enriched().problem(point), basis, history, accuracy or point.settings.tolerance)


def allowed_error(tolerance: float, magnification: float) -> float:
    """The relative error allowed in the mass and the pressures on an adapted mesh: more if a tail decides them."""
    return max(PRESSURES * tolerance, min(PRESSURES * tolerance * magnification / TAILS_MATTER, AIM))


def report_output_error(
    piece: Piece, point: Point, estimate: "MeshError | GridError | None", repeated: float = 0.0
) -> None:
    """Report the mesh's error in the series, after `report_mesh_error`. `repeated` is that found by solving again."""
    if estimate is None:
        return
    error, number = estimate.quadrature + repeated if repeated else estimate.error, piece.points[0]
    piece.facts["error_mesh"] = float(max(piece.facts.get("error_mesh", 0), error))
    if estimate.faintness < FAINT_PRESSURE and point.flow == "reduced":
        text = "The pressures come from a tail too faint for the reduced basis. Leave run.flow at 'auto'."
        piece.notes.append(Note(number, "faint", text))
    if point.domain.refine is not None:
        if not any(note.topic.startswith(("mesh", "tails")) for note in piece.notes):
            piece.notes += mesh_notes(number, error, False, "the mass and the pressures")
    elif error > min(
        10 * allowed_error(point.settings.tolerance, estimate.magnification),
        max(COARSE, PRESSURES * point.settings.tolerance),
    ):
        text = (
            f"The mesh did not meet run.tolerance on the run itself: its estimated error in the series is {error:.1g}, "
            "relative to their largest values. Lower run.tolerance, or compare with a finer mesh of your own."
        )
        piece.notes.append(Note(number, "mesh, the run", text))


def report_pressure_error(
    piece: Piece, discrete: Discrete, point: Point, states: Floats, laws: Sequence[Floats]
) -> None:
    """The profiles' errors, weighted by the time in each state under each of these laws."""
    rows, weights = weighty_states(laws)
    family = discrete.problem(point).family(states[rows])
    errors = ModeErrors(discrete.space, family, leading_modes(discrete.assembly, family, point.settings.tolerance))
    eigenvalue = float((weights @ (errors.eigenvalue() / eigenvalue_scales(discrete.space, errors, 0.1))).max())
    pressures, number, adapted = float((weights @ mixing(errors)).max()), piece.points[0], point.domain.refine is None
    in_outputs, warned = profile_notes(number, point, profile_errors(discrete, point, family, errors.modes))
    piece.facts |= {"error_mesh": max(eigenvalue, in_outputs), "error_pressures": eigenvalue + pressures + in_outputs}
    piece.notes += [*(mesh_notes(number, eigenvalue, adapted) or warned), *discrete.quadrature_notes(number, point)]
    if pressures > (min(COARSE, 10 * PRESSURES * point.settings.tolerance) if adapted else COARSE):
        text = (
            f"The chain spends time in states whose gap is so small that the pressures may be off by {pressures:.1g}, "
            "relatively and on average. Use a finer mesh, or one with the symmetry of the growth rate."
        )
        piece.notes.append(Note(number, "gap", text))


def weighty_states(laws: Sequence[Floats], most: int = 1500) -> tuple[np.ndarray, Floats]:
    """A sample of the states that keeps each law's sums, and the laws on it. Heavy states are all kept."""
    weights = np.nan_to_num(np.array(laws))
    chances = np.minimum(1, most * weights.max(axis=0) / weights.max(axis=0).sum())
    rows = np.flatnonzero(np.random.default_rng(4).random(len(chances)) < chances)
    return rows, weights[:, rows] / chances[rows]
