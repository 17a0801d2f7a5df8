"""Assembly by DOLFINx, and eigenpairs by SLEPc.

Coefficients enter as values at quadrature points. So there are three forms for each kind of element, and no
formula or parameter ever compiles another.
"""

import contextlib
from typing import Any

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.engine import Eigenpairs, nearer_shift, ritz_pairs, starting_vectors, unit
from pdmp_fem.elements.fenicsx_forms import bound_forms, quadrature_element
from pdmp_fem.elements.fenicsx_mesh import lagrange, node_numbers, to_dolfinx
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.solvers import factorises
from pdmp_fem.elements.space import Space, Weight, summed
from pdmp_fem.errors import RunError, StudyError

# isort: split
import dolfinx.fem.petsc
from dolfinx import fem
from petsc4py import PETSc
from slepc4py import SLEPc

_CELLS_A_BATCH = 8192
_STARTS, _SEARCH = 3, 8
_ITERATIONS = 1000


class FenicsxEngine:
    def __init__(self, space: Space, comm: Any = None) -> None:
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            raise StudyError(
                "run.engine: this PETSc is built for complex numbers. Install the real one, or use 'scipy'."
            )
        self.space, self.comm = space, comm
        self.domain = to_dolfinx(space.mesh, comm)
        self.functions = fem.functionspace(self.domain, lagrange(space.dimension, space.degree))
        self.numbers = node_numbers(self.functions, space.cell_nodes, space.degree)
        self.owned = self.numbers[: self.functions.dofmap.index_map.size_local]
        self.direction = fem.Constant(self.domain, np.eye(space.dimension))
        self.weight = fem.Function(fem.functionspace(self.domain, quadrature_element(space.dimension, space.degree)))
        self._forms = bound_forms(self.functions, self.weight, self.direction)

    def _form(self, weight: Weight | Floats, direction: Floats | None) -> Any:
        """The form with this coefficient: a function, or its values at all the quadrature points."""
        cells, slots = self.domain.topology.original_cell_index, self.weight.function_space.dofmap.list
        for start in range(0, len(cells), _CELLS_A_BATCH):
            batch = slice(start, start + _CELLS_A_BATCH)
            self.weight.x.array[slots[batch]] = self._values(weight, cells[batch])
        if direction is not None:
            self.direction.value[:] = direction
        if direction is not None and direction.ndim == 1:
            return bound_forms(self.functions, self.weight, self.direction, transport=True)[0]
        return self._forms[direction is not None]

    def _values(self, weight: Weight | Floats, cells: Any) -> Any:
        if isinstance(weight, np.ndarray):
            return weight[cells]
        constant = 1.0 if weight is unit else getattr(weight, "constant", None)
        return weight(self.space.mesh.locate(self.space.rule.points, cells)) if constant is None else constant

    def matrix(self, weight: Weight, direction: Floats | None = None) -> Any:
        assembled = fem.assemble_matrix(
            self._form(self.space.values(weight) if direction is None else weight, direction)
        )
        entries, numbers = assembled.to_scipy().tocoo(), self.numbers.astype(np.int32)
        return sparse.csr_array((entries.data, (numbers[entries.row], numbers[entries.col])), shape=entries.shape)

    def eigenpairs(self, operator: Operator, ceiling: float, accuracy: float) -> Eigenpairs:
        with contextlib.ExitStack() as stack:
            solver = _Eigensolver(self, stack)
            mass = solver.keep(dolfinx.fem.petsc.assemble_matrix(self._form(unit, None)))
            mass.assemble()
            shifted = solver.keep(mass.duplicate())
            excess: Any = lambda points: ceiling - operator.growth(points)  # noqa: E731
            if self.comm is None or not operator.smooth:
                excess = ceiling - self.space.values(operator)
            dolfinx.fem.petsc.assemble_matrix(shifted, self._form(excess, None))
            for shape, direction in operator.mutations().items():
                dolfinx.fem.petsc.assemble_matrix(shifted, self._form(shape, direction))
            shifted.assemble()
            values, vectors = solver.solve(shifted, mass, ceiling, accuracy)
        return Eigenpairs(values, vectors)


class _Eigensolver:
    """The lowest pairs of (σ M − L) u = μ M u. PETSc's objects are destroyed in the same order on all ranks."""

    def __init__(self, engine: FenicsxEngine, stack: contextlib.ExitStack) -> None:
        self.engine, self.stack, self.space, self.comm = engine, stack, engine.space, engine.domain.comm

    def keep(self, thing: Any) -> Any:
        self.stack.callback(thing.destroy)
        return thing

    def solve(self, shifted: Any, mass: Any, shift: float, accuracy: float) -> Eigenpairs:
        space = self.space
        scale = self.keep(mass.getDiagonal()).sum() / space.size  # Makes the residuals' norm that of L².
        for matrix in (shifted, mass):
            matrix.scale(1 / scale)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        direct = factorises(space.dimension, space.size)
        starts = [self.keep(mass.createVecRight()) for _ in range(2 if direct else _STARTS)]
        for vector, values in zip(starts, starting_vectors(space, len(starts)).T, strict=True):
            vector.array[:] = values[self.engine.owned]
        if direct:
            vectors = self._shift_and_invert(shifted, mass, starts)
        else:
            shift, vectors = self._iterate(shifted, mass, starts, shift, accuracy)
        images = ([self.keep(matrix @ vector) for vector in vectors] for matrix in (shifted, mass))
        columns, shifted_images, masses = (self._gather(group) for group in (vectors, *images))
        values, columns = ritz_pairs(columns, -scale * shifted_images, scale * masses)
        return Eigenpairs(shift + values, columns)

    def _gather(self, vectors: list[Any]) -> Floats:
        whole = np.zeros((self.space.size, len(vectors)))
        whole[self.engine.owned] = np.column_stack([vector.array_r for vector in vectors])
        return summed(whole, self.engine.comm)

    def _problem(self, shifted: Any, mass: Any) -> Any:
        problem = self.keep(SLEPc.EPS().create(self.comm))
        problem.setOperators(shifted, mass)
        problem.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        return problem

    def _found(self, problem: Any, count: int) -> list[Any]:
        problem.solve()
        if problem.getConvergedReason() <= 0 or problem.getConverged() < count:
            raise RunError(
                f"SLEPc did not converge (reason {problem.getConvergedReason()}). Check the mesh for very flat cells, "
                "or try run.engine = 'scipy'."
            )
        vectors = [self.keep(problem.getOperators()[1].createVecRight()) for _ in range(count)]
        for k, vector in enumerate(vectors):
            problem.getEigenvector(k, vector)
        return vectors

    def _shift_and_invert(self, shifted: Any, mass: Any, starts: list[Any]) -> list[Any]:
        """Eigenpairs by shift-and-invert Lanczos, one at a time, as a single run can miss a near-double eigenvalue."""
        problem = self._problem(shifted, mass)
        problem.setTarget(0)
        problem.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        problem.setTolerances(1e-12, 2000)
        problem.getST().setType(SLEPc.ST.Type.SINVERT)
        solver = problem.getST().getKSP()
        solver.setType("preonly")
        solver.setErrorIfNotConverged(True)
        solver.getPC().setType("cholesky")
        if self.comm.size > 1:
            solver.getPC().setFactorSolverType("mumps")
        else:
            solver.getPC().setFactorOrdering("nd")
        found: list[Any] = []
        for start in starts:
            if found:
                problem.setDeflationSpace(found)
            problem.setInitialSpace([start])
            found += self._found(problem, 1)
        return found

    def _iterate(self, shifted: Any, mass: Any, starts: list[Any], shift: float, accuracy: float) -> tuple[float, Any]:
        """Davidson's method. A rough solve on linear elements gives the start, and a nearer shift for `shifted`."""
        lift, linear = None, (shifted, mass)
        if self.space.degree > 1:
            functions = fem.functionspace(self.engine.domain, lagrange(self.space.dimension, 1))
            lift = self.keep(dolfinx.fem.petsc.interpolation_matrix(functions, self.engine.functions))
            lift.assemble()
            linear = self.keep(shifted.ptap(lift)), self.keep(mass.ptap(lift))
            fine, starts = starts, [self.keep(lift.createVecRight()) for _ in starts]
            for start, restricted in zip(fine, starts, strict=True):
                lift.multTranspose(start, restricted)
        problem = self._davidson(*linear)
        problem.setTolerances(1e-1, _ITERATIONS)
        problem.setDimensions(2, _SEARCH)
        problem.setInitialSpace(starts)
        starts = [self.keep(lift @ rough) if lift else rough for rough in self._found(problem, 2)]
        estimates = shift - np.array([problem.getEigenvalue(k).real for k in range(2)])
        nearer = nearer_shift(shift, estimates)
        shifted.axpy(nearer - shift, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

        if lift:
            linear[0].axpy(nearer - shift, linear[1])

        problem = self._davidson(shifted, mass, lift, linear[0])
        problem.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        rounding = 1e-13 * self.keep(shifted.getDiagonal()).max()[1]
        vectors: list[Any] = []
        # The second pair only gives the gap, whose error is the square of its residual.
        for count, residual in ((2, np.sqrt(accuracy)), (1, accuracy)):
            problem.setDimensions(count, _SEARCH)
            problem.setTolerances(residual * (nearer - estimates[1]) + rounding, _ITERATIONS)
            problem.setInitialSpace(vectors + starts[len(vectors) :])
            found = self._found(problem, count)
            # Of the two rough vectors, the one less like the accurate one completes the pair.
            vectors = found + sorted(vectors, key=lambda vector: abs(vector.dot(found[0])))[:1]
        return nearer, vectors

    def _davidson(self, shifted: Any, mass: Any, lift: Any = None, linear: Any = None) -> Any:
        """Eigenpairs by Davidson's method with multigrid: given `lift`, on linear elements under a smoother."""
        problem = self._problem(shifted, mass)
        problem.setType(SLEPc.EPS.Type.GD)
        problem.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        problem.setGDInitialSize(2)
        problem.setGDRestart(3, 1)
        solver = problem.getST().getKSP()
        solver.setType("preonly")
        multigrid = solver.getPC()
        if lift is not None:
            multigrid.setType("mg")
            multigrid.setMGLevels(2)
            multigrid.setMGInterpolation(1, lift)
            smoother, coarse = multigrid.getMGSmoother(1), multigrid.getMGCoarseSolve()
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            smoother.getPC().setType("sor")
            coarse.setOperators(linear)
            multigrid = coarse.getPC()
        multigrid.setType("gamg")
        return problem
