"""Building the study's own mesh, and refusing coefficients that are wrong somewhere on it."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.system import DomainKeys, Point
from pdmp_fem.elements.adapt import first_mesh
from pdmp_fem.elements.files import import_mesh
from pdmp_fem.elements.formats.raw import InvalidMesh
from pdmp_fem.elements.mesh import Mesh, box_mesh
from pdmp_fem.elements.operator import ISOTROPIC
from pdmp_fem.elements.refine import refine_all
from pdmp_fem.elements.space import Space
from pdmp_fem.errors import StudyError, readable_size
from pdmp_fem.formulas.breakpoints import breakpoints
from pdmp_fem.formulas.expression import linear_terms, names, operations
from pdmp_fem.formulas.field import Call, Field
from pdmp_fem.machine import launched, ranks_on_node, usable_memory

# Measured at a million nodes, with quadratic elements.
_BYTES_A_NODE = {1: 1000, 2: 1800, 3: 4000}
_GRID_LINES = {1: 4000, 2: 64, 3: 12}
QUARTIC_CELLS = {1: 2000, 2: 3000, 3: 2000}  # On a finer mesh, degree 2 is likely to be nearly enough.


def given_mesh(points: Sequence[Point]) -> tuple[Mesh, Space]:
    """The mesh that these points share, as the study gives it; and the space to start from, which may be finer.

    Quadratic elements that are to be adapted, on several traits, are computed in degree 4 where that pays. The result
    has the same nodes either way, as quadratic cells of half the size.
    """
    point = points[0]
    keys, dimension = point.domain, len(point.domain.traits)
    # A step in m puts a kink in the density, which no degree follows unless it is on a grid line.
    fields = [field for each in points for field in each.mutation.values()]
    kinked = not all(field.smooth or (keys.box and _steps_on_lines(field)) for field in fields)
    degree = 4 if keys.degree == 2 and keys.refine is None and dimension > 1 and not kinked else keys.degree
    if keys.box is not None and keys.cells is None:
        centres = Space(box_mesh(keys.box, [4] * dimension), 1)
        check_fields([point], centres)
        lines = grid_lines(keys.traits, keys.box, (field for each in points for field in each.fields))
        mesh = refined = first_mesh(keys.box, mean_mutation([point], centres), lines, degree)
    else:
        mesh, refined = fixed_mesh(keys)
    if degree == 4 and len(refined.cells) > QUARTIC_CELLS[dimension]:
        degree = keys.degree
    return mesh, Space(refined, degree)


def fixed_mesh(keys: DomainKeys) -> tuple[Mesh, Mesh]:
    """The mesh of a file, or of a box with its cells; and the same after `domain.refine`."""
    dimension = len(keys.traits)
    if keys.box is None or keys.cells is None:
        try:
            mesh = import_mesh(keys.mesh, dimension)
        except InvalidMesh as error:
            raise StudyError(f"domain.mesh: {error}") from None
    else:
        _require_room("cells", math.prod(keys.cells) * keys.degree**dimension, dimension)
        mesh = box_mesh(keys.box, keys.cells)
    refined = mesh
    if keys.refine:
        boxes = len(mesh.cells) / math.factorial(dimension)
        _require_room("refine", boxes * (keys.degree * 2.0**keys.refine) ** dimension, dimension)
        for _ in range(keys.refine):
            refined = refine_all(refined).mesh
    return mesh, refined


def _steps_on_lines(field: Field) -> bool:
    """Whether each step of a formula depends on one trait alone."""
    source = 0.0 if isinstance(field.source, Call) else field.source
    return all(len(names(part)) <= 1 for part in operations(source) if part[0] in ("<", "<=", "==", "floor"))


def grid_lines(traits: Sequence[str], box: Sequence[tuple[float, float]], fields: Iterable[Field]) -> list[Floats]:
    """For each trait of a box, the values at which a field has a step or a kink; or none, if they are many."""
    formulas = {field.source for field in fields if not isinstance(field.source, Call)}
    shapes = {shape for formula in formulas for _, shape in linear_terms(formula)}
    lines = [
        np.unique(np.concatenate([[], *(breakpoints(shape, trait, *side) for shape in shapes)]))
        for trait, side in zip(traits, box, strict=True)
    ]
    return [found if len(found) <= _GRID_LINES[len(lines)] else found[:0] for found in lines]


def _require_room(key: str, nodes: float, dimension: int) -> None:
    # Matrices are spread over the ranks, and perhaps over machines, but each rank holds the nodes.
    ranks = max(ranks_on_node(), (launched() or (0, 1))[1] or 1)
    needed = nodes * max(_BYTES_A_NODE[dimension] / ranks, 500)
    if needed > usable_memory() or nodes > 2**31:
        raise StudyError(
            f"domain.{key}: gives about {nodes:.2g} nodes, which need {readable_size(needed)} of memory, and there is "
            f"{readable_size(usable_memory())}. Use fewer cells, or a box without cells, which is refined as needed."
        )


def mean_mutation(points: Sequence[Point], space: Space) -> Floats:
    """The shape of m, whatever its size, on average over the domain and a few of the points."""
    at = sample_points(space, 2000)
    means = [point.parts[0].mutation(at).mean(axis=0) for point in points[:: 1 + len(points) // 16]]
    return np.mean([mean / np.trace(mean) for mean in means], axis=0)


def sample_points(space: Space, count: int) -> Floats:
    cells = slice(None, None, 1 + len(space.mesh.cells) * len(space.rule.weights) // count)
    return space.mesh.locate(space.rule.points, cells).reshape(space.dimension, -1)


def all_points(space: Space) -> Iterator[Floats]:
    """The nodes, then the quadrature points, a batch at a time."""
    yield space.nodes
    yield from (batch.points.reshape(space.dimension, -1) for batch in space.batches())


def check_fields(points: Iterable[Point], space: Space) -> None:
    """Refuse coefficients that are not finite, or of the wrong sign. Each distinct one is evaluated once."""
    fields: dict[object, Field] = {}
    mutations: dict[object, Point] = {}
    for point in points:
        fields |= {(field, field.sign): field for field in point.fields if field.constant is None}
        mutations[tuple(point.mutation.items())] = point
    for number, at in enumerate(all_points(space)):
        for field in fields.values():
            field.check(at)
        for point in mutations.values():
            constant = all(field.constant is not None for field in point.mutation.values())
            if not constant or number == 1:
                _check_mutation(point, at[:, :1] if constant else at, on_nodes=number == 0)


def _check_mutation(point: Point, at: Floats, on_nodes: bool) -> None:
    """Refuse an m that is not positive definite. On a node, which may lie on the boundary, it can vanish."""
    matrices = np.zeros((at.shape[1], len(at), len(at)))
    for entry, field in point.mutation.items():
        rows, columns = np.diag_indices(len(at)) if entry == ISOTROPIC else ([entry[0]], [entry[1]])
        matrices[:, rows, columns] = field(at)[:, None]
    roots = np.sqrt(np.einsum("pii->pi", matrices))
    correlations = matrices / np.maximum(roots[:, :, None] * roots[:, None], 1e-300)
    skew = np.abs(correlations - correlations.transpose(0, 2, 1)).max(axis=(1, 2)) > 1e-10
    full = len(point.mutation) > len(at)
    least = np.linalg.eigvalsh(correlations)[:, 0] if full else np.einsum("pii->pi", correlations).min(axis=1)
    for wrong, problem, fix in (
        (skew, "is not symmetric", "Make each entry equal to its mirror image."),
        (
            (roots.min(axis=1) == 0) & (not on_nodes),
            "is 0",
            "Without mutation the equation has no diffusion: make it positive.",
        ),
        (least < (-1e-9 if on_nodes else 1e-9), "is not positive definite", "Make the off-diagonal entries smaller."),
    ):
        if wrong.any():
            place = f" at {point.death.place(at[:, wrong.argmax()])}" if at.shape[1] > 1 else ""
            raise StudyError(f"predators.mutation: {problem}{place}. {fix}")
