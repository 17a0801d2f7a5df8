"""Assembly by scikit-fem, and eigenpairs by SciPy."""

import warnings
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, lobpcg
from skfem.element.element_h1 import ElementH1
from skfem.refdom import RefLine

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.engine import Eigenpairs, nearer_shift, ritz_pairs, starting_vectors, unit
from pdmp_fem.elements.enriched import NextDegree
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.reference import nearest_nodes, tabulate
from pdmp_fem.elements.solvers import Solve, approximate_inverse, factorised, factorises, linear_inverse
from pdmp_fem.elements.space import Space
from pdmp_fem.errors import RunError


class _ElementLineP3(ElementH1):
    """scikit-fem's own cubic line is hierarchical, and results need values at nodes."""

    nodal_dofs, interior_dofs, maxdeg = 1, 2, 3
    dofnames = ("u", "u", "u")
    doflocs = np.array([[0], [1], [1 / 3], [2 / 3]])
    refdom = RefLine

    def lbasis(self, points: Floats, i: int) -> tuple[Floats, Floats]:
        values, slopes = tabulate(3, np.stack([1 - points[0], points[0]], axis=-1))
        node = nearest_nodes(self.doflocs, 3)[i]
        return values[..., node], slopes[None, ..., node, 0]


_ELEMENTS = {
    1: (skfem.ElementLineP1, skfem.ElementLineP2, _ElementLineP3),
    2: (skfem.ElementTriP1, skfem.ElementTriP2, skfem.ElementTriP3),
    3: (skfem.ElementTetP1, skfem.ElementTetP2),
}
_MESHES = {1: (skfem.MeshLine1,), 2: (skfem.MeshTri1, skfem.MeshTri2), 3: (skfem.MeshTet1, skfem.MeshTet2)}
_POINTS_A_BATCH = 200_000


class ScipyEngine:
    def __init__(self, space: Space) -> None:
        self.space = space
        if space.degree == 4:  # scikit-fem has no such tetrahedra.
            self.matrix = NextDegree(space).matrix  # type: ignore[method-assign]
            return
        self.element = _ELEMENTS[space.dimension][space.degree - 1]()
        size = _POINTS_A_BATCH // len(space.rule.weights)
        self.batches = [slice(start, start + size) for start in range(0, len(space.mesh.cells), size)]
        self.only_basis = self._basis(self.batches[0]) if len(self.batches) == 1 else None

    def _basis(self, cells: slice) -> Any:
        """scikit-fem holds every gradient at every quadrature point, so it gets a batch of cells at a time."""
        mesh, rule = self.space.mesh, self.space.rule
        used, vertices = np.unique(mesh.cells[cells], return_inverse=True)
        points, vertices = np.ascontiguousarray(mesh.points[used].T), np.ascontiguousarray(vertices.T)
        part = _MESHES[mesh.dimension][0](points, vertices)
        if mesh.curved is not None:
            part = _MESHES[mesh.dimension][1].from_mesh(part)
            curved = mesh.curved[cells][:, nearest_nodes(part.elem.doflocs, 2)]
            part.doflocs[:, part.dofs.element_dofs] = curved.transpose(2, 1, 0)
        return skfem.Basis(part, self.element, quadrature=(rule.points[:, 1:].T, rule.weights), disable_doflocs=True)

    def matrix(self, weight: Any, direction: Floats | None = None) -> Any:
        def integrand(u: Any, v: Any, given: Any) -> Floats:
            if direction is None:
                return given.weight * u * v
            if direction.ndim == 1:
                return given.weight * u * sum(direction[i] * v.grad[i] for i in np.flatnonzero(direction))
            return given.weight * sum(direction[i, j] * u.grad[i] * v.grad[j] for i, j in np.argwhere(direction))

        space, fitted = self.space, self.space.values(weight) if direction is None else None
        total = sparse.csr_array((space.size, space.size))
        for cells in self.batches:
            basis = self.only_basis or self._basis(cells)
            values = np.array(weight(space.mesh.locate(space.rule.points, cells)) if fitted is None else fitted[cells])
            part = skfem.BilinearForm(integrand).assemble(basis, weight=values).tocoo()
            nodes = np.empty(basis.N, np.int32)
            nodes[basis.element_dofs.T] = space.cell_nodes[cells][:, nearest_nodes(self.element.doflocs, space.degree)]
            total += sparse.csr_array((part.data, (nodes[part.row], nodes[part.col])), shape=total.shape)
        return total

    def eigenpairs(self, operator: Operator, ceiling: float, accuracy: float) -> Eigenpairs:
        space, mass = self.space, self.matrix(unit)
        matrix = self.matrix(operator)
        for shape, direction in operator.mutations().items():
            matrix -= self.matrix(shape, direction)
        if factorises(space.dimension, space.size):
            vectors = _shift_and_invert(ceiling * mass - matrix, mass, starting_vectors(space, 2))
            return ritz_pairs(vectors, matrix @ vectors, mass @ vectors)
        vectors = starting_vectors(space, 4)
        if space.degree > 1:
            lift = space.prolongation
            linear, linear_mass = lift.T @ (ceiling * mass - matrix) @ lift, lift.T @ mass @ lift
            inverse = linear_inverse(linear, space.dimension)
            distances, rough = _iterate(linear, linear_mass, vectors[: lift.shape[1]], inverse, 1e-2)
            vectors, ceiling = lift @ rough, nearer_shift(ceiling, ceiling - distances)
        shifted = ceiling * mass - matrix
        _, vectors = _iterate(shifted, mass, vectors, approximate_inverse(shifted, space), accuracy)
        return ritz_pairs(vectors, matrix @ vectors, mass @ vectors)


def _failure(reason: object) -> RunError:
    return RunError(f"SciPy's eigensolver did not converge ({reason}). Check the mesh, or try run.engine = 'fenicsx'.")


def _shift_and_invert(shifted: Any, mass: Any, starts: Floats) -> Floats:
    """Eigenpairs by shift-and-invert Lanczos, one at a time, as a single run can miss a near-double eigenvalue."""
    solve, found = factorised(shifted), np.empty((len(starts), 0))

    def deflate(vector: Floats) -> Floats:
        return vector - found @ (found.T @ (mass @ vector))

    inverse = LinearOperator(mass.shape, lambda load: deflate(solve(load)), dtype=float)
    for start in starts.T:
        try:
            _, vector = eigsh(shifted, 1, mass, sigma=0, OPinv=inverse, v0=deflate(start), tol=1e-12)
        except ArpackError as error:
            raise _failure(error) from error
        found = np.hstack([found, vector])
    return found


def _iterate(shifted: Any, mass: Any, vectors: Floats, inverse: Solve, accuracy: float) -> tuple[Floats, Floats]:
    """LOBPCG, until the first two pairs have converged. The others only speed them up."""
    scale = mass.diagonal().mean()  # Makes the residuals' norm that of L².
    shifted, mass = shifted / scale, mass / scale
    rounding = 1e-13 * shifted.diagonal().max()
    for _ in range(60):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Convergence is judged below.
            values, vectors = lobpcg(shifted, vectors, mass, inverse, tol=rounding / 10, maxiter=8, largest=False)
        residuals = np.linalg.norm(shifted @ vectors[:, :2] - mass @ vectors[:, :2] * values[:2], axis=0)
        if (residuals <= np.array([accuracy, np.sqrt(accuracy)]) * values[1] + rounding).all():
            return values, vectors
    raise _failure(f"residuals {residuals}")
