"""Spectral elements: the flow on them, and reduced bases that are built on them."""

import math

import numpy as np
import pytest
from references import Spectral, gaussian
from scipy.linalg import expm
from support import bell, line, solve, study, two_prey

from pdmp_fem import Domain, Prey, StudyError
from pdmp_fem.coupled import process, spectral_mesh
from pdmp_fem.coupled.grids import tensor_problem
from pdmp_fem.elements.tensor import TensorSpace
from pdmp_fem.flows import rational
from pdmp_fem.flows.nodal import LOG_SIZE, Driver
from pdmp_fem.flows.spectral import spectral_flow

pytestmark = pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")
SQUARE = Domain(traits=["x", "y"], box=[[0, 1], [0, 2]])


def on_grid(edges, **keys):
    """A study's problem on these elements, and a driver of its flow."""
    job = study(method="flow", until=1, **keys)._order().job
    job.check(), job.adopt(job.share(None))
    own = process.Process(job._discrete(0), job.first)
    problem = tensor_problem(own.discrete, own.point, TensorSpace(edges))
    return problem, Driver(spectral_flow(spectral_mesh.grid_elements(problem), own.envelope, 1.0, 1e-6, np.inf))


def test_the_rational_function_is_the_exponential():
    x = -np.geomspace(1e-8, 1e8, 2000)[:, None]
    np.testing.assert_allclose(
        2 * (rational.RESIDUES / (x - rational.POLES)).real.sum(axis=1), np.exp(x[:, 0]), atol=1e-13
    )


@pytest.mark.parametrize("wait", [1e-4, 0.03, 0.7, 4, 30])
@pytest.mark.parametrize("death", [0, 40])
def test_every_element_keeps_its_relative_accuracy(wait, death):
    """Through a takeover from a tail of 1e-30, against many short steps of the same matrix. They are all local."""
    predators = {"mutation": 3e-4, "death": death, "initial": "exp(-200*sqrt(1e-3 + (x - 0.3)^2))"}
    problem, driver = on_grid([np.linspace(0, 1, 61)], predators=predators)
    cursor, counts, masses = driver.start(), np.array([20.0, 25.0]), problem.assembly.masses
    size = len(masses)
    matrix = np.zeros((size + 1, size + 1))  # The last entry is the crowding.
    matrix[:size, :size] = problem.assembly.matrix(problem.family(counts[None]).member(0)).toarray() / masses[:, None]
    matrix[size, :size] = problem.loads[0]
    steps = int(wait * 4000) + 1
    step = sum(np.linalg.matrix_power(matrix * wait / steps, k) / np.prod(np.arange(1.0, k + 1)) for k in range(17))
    exact = np.linalg.matrix_power(step, steps) @ np.append(problem.initial_load / masses, 1) if wait < 10 else None
    if exact is None:
        exact = np.append(problem.initial_load / masses, 1)
        for _ in range(10):
            exact = np.linalg.matrix_power(step, steps // 10) @ exact
            exact /= exact[-1]
        wait *= steps // 10 * 10 / steps
    driver.advance(cursor, counts, wait)
    ours, theirs = (np.exp(cursor.marks[LOG_SIZE]) * cursor.vector[: size - 1], exact[: size - 1] / exact[-1])
    errors = np.abs(ours - theirs).reshape(-1, 8).max(axis=1) / np.abs(theirs).reshape(-1, 8).max(axis=1)
    assert errors.max() < 1e-5


def test_the_eigenvalue_converges_at_the_sixteenth_order():
    def error(elements):
        problem, _ = on_grid([np.linspace(0, 1, elements + 1)], predators={"mutation": 1})
        roots = np.sqrt(problem.assembly.masses)
        values = np.linalg.eigvalsh(problem.assembly.matrix(problem.parts[0]).toarray() / roots / roots[:, None])
        return abs(values[-14] / (13 * np.pi) ** 2 + 1)

    assert np.log2(error(8) / error(16)) == pytest.approx(16, abs=1)


@pytest.mark.parametrize("epsilon", [1, 1e-3, 1e-9])
def test_paths_are_those_of_the_reduced_flow(epsilon):
    keys = {"domain": line(200, 3), "until": 3, "save": 0.5, "paths": 4, "epsilon": epsilon, "tolerance": 1e-7}
    spectral, reduced = (solve(two_prey(g=0.02), flow=flow, **keys) for flow in ("spectral", "reduced"))
    np.testing.assert_array_equal(spectral.N1, reduced.N1)
    for name in ("mass", "pressure_N1", "mean_x", "density_mean"):
        np.testing.assert_allclose(
            spectral[name],
            reduced[name],
            atol=1e-3 ** (1 + (name != "density_mean") * 0.7) * reduced[name].max().item(),
        )


def test_fast_predators_of_many_prey_take_the_spectral_flow():
    prey = [Prey(name=f"N{k}", count=20, birth=0.5, competition=0.004, predation=bell(k / 5, 0.004)) for k in range(6)]
    result = solve(prey, line(None), until=1, paths=2, epsilon=1e-3)
    assert (result.flow == "spectral").all() and result.error_mesh < 1e-5


def separable(times, mutations, counts=20):
    """On SQUARE, R = f(x) + g(y) and a flat start give a product of two solutions on a line, but for the crowding."""
    one, parts = Spectral(), []
    for mutation, growth, length in zip(mutations, (gaussian(0.3, 0.02), lambda y: -(y**2) / 4), (1, 2), strict=True):
        matrix = counts * one.mass(growth) - one.stiffness(mutation / length**2)
        shapes = np.array([expm(time * matrix) @ one.load(1) for time in times])
        parts.append((length * shapes @ one.load(1), length * shapes @ one.load(one.x) / (shapes @ one.load(1))))
    return 0.1 * parts[0][0] * parts[1][0], parts[0][1], parts[1][1]


@pytest.mark.parametrize(
    ("method", "flow"), [("flow", "auto"), ("mean-field", "auto"), ("exact", "auto"), ("flow", "spectral")]
)
def test_two_traits_against_a_product_of_legendre_solutions(method, flow):
    prey = [Prey(name="N", count=20, predation=f"1e-30 * {bell(0.3, 0.02)}")]
    predators = {"mutation": [0.004, 0.03], "conversion": 1e30, "death": "20*y^2/16", "competition": 1e-30}
    result = solve(prey, SQUARE, predators, floor=20, method=method, flow=flow, until=1, save=[0.1, 1]).squeeze()
    for name, exact in zip(("mass", "mean_x", "mean_y"), separable([0.1, 1], (0.004, 0.03)), strict=True):
        np.testing.assert_allclose(result[name], exact, rtol=1e-5)
    assert result.cell_nodes.shape[1] == 6 and result.error_mesh < 1e-5
    mean = (result.density.isel(time=-1) * result.x).sum() / result.density.isel(time=-1).sum()
    assert mean.item() == pytest.approx(result.mean_x[-1].item(), abs=0.05)


def test_a_path_that_leaves_a_grids_basis_gets_a_wider_one(monkeypatch):
    prey = [Prey(name="N", count=1, birth=3, competition=0.05, predation="0.2*exp(-(x - 0.3)^2/0.2 - y^2)")]
    keys = {"predators": {"mutation": 0.1}, "until": 2, "save": 1, "paths": 3, "tolerance": 1e-5}
    wide = solve(prey, SQUARE, **keys)
    monkeypatch.setattr(process, "PILOT_JUMPS", 1)
    monkeypatch.setattr(process, "_LONG_PILOT_JUMPS", 1)
    narrow = solve(prey, SQUARE, **keys)
    assert narrow.N.max() > 20
    np.testing.assert_array_equal(narrow.N, wide.N)
    np.testing.assert_allclose(narrow.mass, wide.mass, atol=1e-4 * wide.mass.max().item())


def test_a_path_that_outgrows_its_grid_goes_on_with_a_finer_one(monkeypatch):
    keys = {"prey": two_prey((1, 1), birth=3), "domain": line(400), "until": 3, "save": 0.5, "paths": 2}
    fitted = solve(**keys, flow="spectral")
    monkeypatch.setattr(process, "PILOT_JUMPS", 1)
    monkeypatch.setattr(process, "_LONG_PILOT_JUMPS", 1)
    grown = solve(**keys, flow="spectral")
    assert grown.spectral_nodes < fitted.spectral_nodes / 2
    np.testing.assert_array_equal(grown.N1, fitted.N1)
    np.testing.assert_allclose(grown.mass, fitted.mass, rtol=1e-3)
    np.testing.assert_allclose(grown.density_mean, fitted.density_mean, atol=1e-2 * fitted.density_mean.max().item())


def test_correlated_mutation_is_refused_by_the_spectral_flow():
    with pytest.raises(StudyError, match=r"run\.flow: spectral elements need"):
        solve(None, SQUARE, {"mutation": [[0.1, 0.02], [0.02, 0.1]]}, method="flow", flow="spectral", until=0.1)


@pytest.mark.parametrize("traits", ["xy", "xyz"])
def test_loads_of_steps_that_cut_the_elements_converge(traits):
    """The volume and a second moment of a ball. An oblique plane, too, which a lattice of points would misplace."""
    dimension, radius = len(traits), 0.37
    volume = np.pi * radius**2 * (4 / 3 * radius if dimension == 3 else 1)
    exact = [volume, volume * radius**2 / (dimension + 2), 0.6**dimension / math.factorial(dimension)]

    def errors(elements):
        space = TensorSpace([np.linspace(0, 1, elements + 1)] * dimension, cut=True)
        ball = space.cut_load(lambda at: 1.0 * (((at - 0.45) ** 2).sum(axis=0) < radius**2)).ravel()
        corner = space.cut_load(lambda at: 1.0 * (at.sum(axis=0) < 0.6))
        return np.abs(np.divide([ball.sum(), ball @ (space.nodes[0] - 0.45) ** 2, corner.sum()], exact) - 1)

    coarse, fine = errors(1), errors(4)
    assert fine.max() < 5e-4 and fine[1] < coarse[1] / 10


def test_a_takeover_by_a_round_niche_is_that_on_triangles():
    niches = [f"0.6*((x - {x})^2 + (y - {y})^2 < 0.04)" for x, y in ((0.3, 0.4), (0.65, 0.95))]
    prey = [Prey(name=f"N{k}", count=20 + 10 * k, predation=niche) for k, niche in enumerate(niches)]
    predators = {"mutation": 0.02, "conversion": 0.5, "initial": "exp(-((x - 0.3)^2 + (y - 0.4)^2) / 0.01)"}
    keys = {"method": "flow", "until": 4, "save": 0.2, "tolerance": 1e-5}
    spectral, reduced = (solve(prey, SQUARE, predators, flow=flow, **keys) for flow in ("spectral", "reduced"))
    assert spectral.pressure_N1[1] < 0.01 * spectral.pressure_N0[1] and spectral.mean_y[-1] > 0.8
    assert spectral.error_mesh <= 1e-3 and spectral.spectral_nodes < 20_000
    for name in ("mass", "pressure_N0", "pressure_N1"):
        np.testing.assert_allclose(spectral[name], reduced[name], atol=1e-3 * reduced[name].max().item())
