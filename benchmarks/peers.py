"""What a careful user of DOLFINx would write by hand, for the benchmarks' studies."""

import contextlib
import tomllib

import numpy as np

with contextlib.suppress(ImportError):
    import dolfinx_solver  # noqa: F401

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
CENTRES = {2: (0.3, 0.7), 6: (0.1, 0.26, 0.42, 0.58, 0.74, 0.9)}


class Forms:
    def __init__(self, path, cells=None):
        self.study = study = tomllib.loads(path.read_text())
        box, cells = np.array(study["domain"]["box"], float), cells or study["domain"]["cells"]
        if len(box) == 1:
            domain = mesh.create_interval(MPI.COMM_SELF, cells[0], box[0])
        else:
            domain = mesh.create_rectangle(MPI.COMM_SELF, box.T, cells)
        self.space = fem.functionspace(domain, ("Lagrange", study["domain"]["degree"]))
        self.u, self.v, y = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.SpatialCoordinate(domain)
        g = study["parameters"]["g"] if len(box) == 1 else y[1]
        self.kernels = [ufl.exp(-((y[0] - t) ** 2) / (2 * g)) / (10 * ufl.sqrt(g)) for t in CENTRES[len(study["prey"])]]
        self.mixing = study["predators"]["mutation"] * ufl.dot(ufl.grad(self.u), ufl.grad(self.v))

    def matrix(self, integrand):
        result = assemble_matrix(fem.form(integrand * ufl.dx(degree=6)))
        result.assemble()
        return result

    def loads(self, functions):
        return np.array([fem.assemble_vector(fem.form(f * self.v * ufl.dx(degree=6))).array.copy() for f in functions])


class TimeStepper(Forms):
    """Crank–Nicolson for mutation, factorised once; explicit selection; jumps on the time grid."""

    def __init__(self, path, step=0.002):
        super().__init__(path)
        self.step, product = step, self.u * self.v
        self.steady = self.matrix(product - step / 2 * self.mixing)
        self.gains = [self.matrix(step * kernel * product) for kernel in self.kernels]
        self.observed = self.loads([*self.kernels, float(self.study["predators"]["competition"])])
        self.solver = PETSc.KSP().create(MPI.COMM_SELF)
        self.solver.setOperators(self.matrix(product + step / 2 * self.mixing))
        self.solver.setType("preonly")
        self.solver.getPC().setType("cholesky")
        self.solver.getPC().setFactorOrdering("rcm" if self.space.mesh.topology.dim == 1 else "nd")
        self.solver.setUp()

    def path(self, until, rng=None):
        """The number of jumps, and the pressures and the mass at the end. With no `rng` the prey are frozen."""
        prey, step, observed, solve = self.study["prey"], self.step, self.observed, self.solver.solve
        counts, right = [entry["count"] for entry in prey], self.steady.copy()
        for count, gain in zip(counts, self.gains, strict=True):
            right.axpy(count, gain, SAME)
        density, work = right.createVecs()
        values, initial = density.array, self.study["predators"]["initial"]
        x = self.space.tabulate_dof_coordinates()[:, 0]
        values[:] = np.exp(-((x - 0.3) ** 2) / 8e-4) if isinstance(initial, str) else initial
        births, competition = (np.array([entry[key] for entry in prey]) for key in ("birth", "competition"))
        clock, jumps = rng.exponential() if rng else np.inf, 0

        def rates():
            """Those that only a jump changes, their sum, and the counts to weigh the pressures with."""
            n = np.array(counts, float)
            steady = np.concatenate([births * n, n * (competition @ n)])
            return steady, steady.sum(), np.array([n @ observed[:-1], observed[-1]])

        steady, total, summed = rates()
        for _ in range(round(until / step)):
            predation, crowding = (summed @ values).tolist()
            clock -= step * (total + predation)
            while clock < 0:
                steady[len(prey) :] += counts * (observed[:-1] @ values)
                cumulative = steady.cumsum()
                dies, kind = divmod(int(cumulative.searchsorted(rng.random() * cumulative[-1])), len(prey))
                counts[kind] += 1 - 2 * dies
                right.axpy(1 - 2 * dies, self.gains[kind], SAME)
                (steady, total, summed), clock, jumps = rates(), clock + rng.exponential(), jumps + 1
            right.mult(density, work)
            work.scale(1 / (1 + step * crowding))
            solve(work, density)
        *pressures, crowding = observed @ values
        return jumps, np.array(pressures), crowding / self.study["predators"]["competition"]


class PlainSlepc(Forms):
    """Shift-and-invert Krylov–Schur on a Cholesky factorisation by MUMPS, which keeps its ordering between states."""

    def __init__(self, path, cells=None):
        super().__init__(path, cells)
        self.mass, self.stiffness = self.matrix(self.u * self.v), self.matrix(self.mixing)
        self.gains = [self.matrix(kernel * self.u * self.v) for kernel in self.kernels]
        self.observed, self.shifted = self.loads([*self.kernels, 100.0]), self.mass.duplicate()
        self.problem = problem = SLEPc.EPS().create(MPI.COMM_SELF)
        problem.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        problem.setDimensions(2)
        problem.setTarget(0)
        problem.setTolerances(1e-6)
        problem.getST().setType("sinvert")
        factors = problem.getST().getKSP().getPC()
        factors.setType("cholesky")
        factors.setFactorSolverType("mumps")

    def solve(self, counts):
        """The two leading eigenvalues, the profile and its pressures. The shift is max R."""
        shift = max(counts) / (10 * np.sqrt(0.003)) + 1e-3
        self.stiffness.copy(self.shifted, SAME)
        for factor, matrix in zip([shift, *(-n for n in counts)], [self.mass, *self.gains], strict=True):
            self.shifted.axpy(factor, matrix, SAME)
        self.shifted.setOption(PETSc.Mat.Option.SPD, True)
        self.problem.setOperators(self.shifted, self.mass)
        self.problem.solve()
        assert self.problem.getConverged() >= 2
        values, mode = [shift - self.problem.getEigenvalue(k).real for k in range(2)], self.mass.createVecRight()
        self.problem.getEigenvector(0, mode)
        profile = mode.array * values[0] / (self.observed[-1] @ mode.array)
        return values, profile, self.observed[:-1] @ profile
