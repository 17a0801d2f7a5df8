"""The mesh that a run with fields starts from, and refusing what is wrong on it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.fields.adaptation import MOST_NODES, finer
from pdmp_fem.coupled.fields.geometry import Geometry, shown, site_positions
from pdmp_fem.coupled.fields.system import FieldSystem
from pdmp_fem.coupled.first_mesh import QUARTIC_CELLS, all_points, fixed_mesh, grid_lines
from pdmp_fem.elements.facets import group_facets
from pdmp_fem.elements.formats.raw import InvalidMesh
from pdmp_fem.elements.mesh import Mesh, box_mesh
from pdmp_fem.elements.reference import lattice_points, tabulate
from pdmp_fem.elements.space import Space
from pdmp_fem.elements.subgrid import subgrid_features
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.expression import Expression, names, substitute
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.integrals import largest_parts
from pdmp_fem.jumps.settings import Settings

# A system, its variables' initial values, and its formulas with a place, each with whether it may fall anywhere.
Sample = tuple[FieldSystem, Mapping[str, float], Sequence[tuple[Expression, bool]]]
_FIRST_CELLS = {1: 8, 2: 16, 3: 8}
_SITES_ON_VERTICES = 400
_MISFIT = 0.02  # Of a function's range, that its interpolant may have on the first mesh.


def first_space(samples: Sequence[Sample], settings: Settings) -> tuple[Mesh, Space]:
    """The mesh as the study gives it, and the space to start from.

    One that is to be adapted already resolves the study's own functions. The default degree 2 is then computed in
    degree 4, as a community's is.
    """
    system = samples[0][0]
    keys, dimension = system.domain, len(system.domain.traits)
    shapes = dict(pair for sample in samples for pair in _shapes(*sample, settings))
    if keys.box is not None and keys.cells is None:
        given = mesh = _first_box(samples, list(shapes))
    else:
        given, mesh = fixed_mesh(keys)
    if any(each.group is not None for own in system.fields.values() for each in own.boundary) and not given.groups:
        try:
            given = replace(
                given, groups=group_facets(keys.mesh if not isinstance(keys.mesh, str) else Path(keys.mesh), given)
            )
        except InvalidMesh as error:
            raise StudyError(f"domain.mesh: {error}") from None
    if keys.refine is not None or not system.fields:
        return given, Space(mesh, keys.degree)
    space = Space(
        mesh, 4 if keys.degree == 2 and len(mesh.cells) <= QUARTIC_CELLS[dimension] / dimension**2 * 2 else keys.degree
    )
    for round_ in range(14 * dimension):
        chosen = _near_sites(space, [sample[0] for sample in samples], given)
        for shape, anywhere in shapes.items():
            own = _unresolved(space, shape, steps=round_ < dimension)
            chosen = np.logical_or(chosen, own.any() if anywhere else own)
        refined = finer(space, 1.0 * chosen, False) if chosen.any() else space
        if refined is space or refined.size > MOST_NODES[dimension] / 2:
            break
        space = refined
    return given, space


def _shapes(
    system: FieldSystem, initial: Mapping[str, float], formulas: Sequence[tuple[Expression, bool]], settings: Settings
) -> Iterator[tuple[Field, bool]]:
    """The functions of the traits that the formulas are made of, with the variables at their start."""
    traits = system.domain.traits
    yield from ((own.initial, False) for own in system.fields.values() if isinstance(own.initial, Field))
    integrands = [(each.formula, False) for each in system.integrals.values() if each.kind in ("integral", "kernel")]
    for formula, anywhere in (*formulas, *integrands):
        for time in (0.0, min(settings.until, 1e6) / 2) if "t" in names(formula) else (0.0,):
            for part in largest_parts(substitute(formula, {**initial, "t": time}), set(traits).__ge__):
                yield Field(part, traits), anywhere


def _first_box(samples: Sequence[Sample], shapes: Sequence[Field]) -> Mesh:
    """Cells about square in the metric of the diffusion, with grid lines on steps and on point sites."""
    system = samples[0][0]
    traits, box = system.domain.traits, system.domain.box
    assert box
    conditions = [each.where for sample in samples for own in sample[0].fields.values() for each in own.boundary]
    lines = grid_lines(traits, box, [*shapes, *(Field(where, traits) for where in conditions)])
    for sites in (sites for sample in samples[:1] for sites in sample[0].sites if not sample[0].sites[sites].width):
        at = site_positions(system, sites, box_mesh(box, [1]))[0]
        lines[0] = np.union1d(
            lines[0], at[(box[0][0] < at) & (at < box[0][1])] if len(at) <= _SITES_ON_VERTICES else []
        )
    diagonals = [[own.diffusion.get((k, k)) for k in range(len(box))] for own in system.fields.values()]
    spreads = next((row for row in diagonals if all(isinstance(x, float) and x > 0 for x in row)), None)
    sides, counts = (
        np.ptp(box, axis=1) / np.sqrt(np.array(spreads)) if spreads else np.ones(len(box)),
        np.ones(len(box), int),
    )
    while np.prod(2 * counts) < _FIRST_CELLS[len(box)]:
        counts[np.argmax(sides / counts)] += 1
    return box_mesh(box, (2 * counts).tolist(), lines)


def _unresolved(space: Space, shape: Field, steps: bool) -> Floats:
    """The cells in which the function is far from its interpolant. A step that cuts cells counts only if `steps` do."""
    found = np.zeros(len(space.mesh.cells), bool)
    if shape.constant is not None or not (shape.smooth or steps or space.dimension == 1):
        return found
    size = space.dimension + 1
    try:
        # Just inside the cells, so that a step along their sides is no misfit.
        nodal = shape(space.mesh.locate(lattice_points(space.dimension, space.degree) * (1 - 1e-7 * size) + 1e-7))
        values = shape(space.mesh.locate(space.rule.points))
        found[subgrid_features(space, shape)] = True
    except StudyError:  # It is not finite somewhere, where the run may never need it.
        return found
    misfits = np.abs(nodal @ tabulate(space.degree, space.rule.points)[0].T - values).max(axis=1)
    return found | (misfits > _MISFIT * np.ptp(values) + 1e-9 * np.abs(values).max())


def _near_sites(space: Space, systems: Sequence[FieldSystem], given: Mesh) -> Floats:
    """The cells that are too large for a Gaussian site in or beside them."""
    from scipy.spatial import KDTree

    corners, found = space.mesh.points[space.mesh.cells], np.zeros(len(space.mesh.cells), bool)
    radii = np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2).max(axis=1)
    for system, name in ((own, name) for own in systems for name in own.sites):
        if width := system.sites[name].width:
            distances = KDTree(site_positions(system, name, given).T).query(corners.mean(axis=1))[0]
            found |= (distances < radii + 2 * width) & (radii > 0.6 * space.degree * width)
    return found


def check_system(geometry: Geometry, initial: Mapping[str, float], whole: bool) -> None:
    """Refuse what can be seen on the mesh before the run. With `whole`, the sites' counts must be."""
    system, traits = geometry.system, geometry.traits
    for name, equation in system.fields.items():
        geometry.boundary(name)
        diffusion = {entry: substitute(part, {**initial, "t": 0.0}) for entry, part in equation.diffusion.items()}
        for at in all_points(geometry.discrete.space):
            if isinstance(equation.initial, Field):
                equation.initial.check(at)
            if all(names(part) <= set(traits) for part in diffusion.values()):
                varies = any(map(names, diffusion.values()))
                _check_diffusion(f"fields.{name}.diffusion", diffusion, traits, at if varies else at[:, :1])
    for name, integral in system.integrals.items():
        if integral.place and not any(map(names, integral.place)):
            geometry.inside(system.keys[name], "the place", np.array(integral.place)[:, None])
    for name, sites in geometry.sites.items():
        for count, formula in system.sites[name].counts.items():
            values = Field(formula, traits, f"sites.{name}.counts.{count}", "nonnegative").check(sites.averages.at)
            if whole and (broken := np.abs(values - np.rint(values)) > 1e-9).any():
                place = shown(traits, sites.averages.at[:, broken.argmax()])
                raise StudyError(
                    f"sites.{name}.counts.{count}: is {values[broken.argmax()]:.6g} at {place}, and must be a "
                    "whole number. Use floor(…)."
                )


def _check_diffusion(
    key: str, entries: Mapping[tuple[int, int], Expression], traits: tuple[str, ...], at: Floats
) -> None:
    matrices = np.zeros((at.shape[1], len(at), len(at)))
    for entry, part in entries.items():
        matrices[:, entry[0], entry[1]] = Field(part, traits, key)(at)
    slack = 1e-12 * np.abs(matrices).max(initial=0)
    least = np.linalg.eigvalsh(matrices)[:, 0] if any(i != j for i, j in entries) else np.zeros(len(matrices))
    for wrong, problem, fix in (
        (
            np.einsum("pii->pi", matrices).min(axis=1) < -slack,
            "is negative",
            "Make it 0 or more over the whole domain.",
        ),
        (
            np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2)) > 100 * slack,
            "is not symmetric",
            "Make each entry equal to its mirror image.",
        ),
        (least < -100 * slack, "is negative along a direction", "Make the off-diagonal entries smaller."),
    ):
        if wrong.any():
            raise StudyError(
                f"{key}: {problem}{f' at {shown(traits, at[:, wrong.argmax()])}' * (at.shape[1] > 1)}. {fix}"
            )
