import math

import numpy as np
import pytest
from scipy.special import mathieu_a
from support import bell, line, solve, study

from pdmp_fem import Domain, Prey, StudyWarning
from pdmp_fem.elements.engine import unit
from pdmp_fem.elements.files import _check
from pdmp_fem.elements.mesh import box_mesh
from pdmp_fem.elements.reference import assembly_rule, lattice
from pdmp_fem.elements.refine import refine
from pdmp_fem.elements.rough import rough_load
from pdmp_fem.elements.space import Space

TRAITS = ["x", "y", "z"]


def mathieu(dimension, cells, degree, engine):
    """m = 1 and R = Σ (2 + 2 cos y) on (0, π)^d: each trait gives Mathieu's equation, with q = 4."""
    domain = Domain(traits=TRAITS[:dimension], box=[[0, math.pi]] * dimension, cells=[cells] * dimension, degree=degree)
    prey = Prey(name="N", count=1, predation=" + ".join(f"2 + 2*cos({y})" for y in TRAITS[:dimension]))
    result = solve([prey], domain, {"mutation": 1}, method="stationary", engine=engine, tolerance=1e-8)
    return result, dimension * (2 - mathieu_a(0, 4) / 4) - float(result.eigenvalue)


@pytest.mark.parametrize(("dimension", "degree"), [(d, p) for d in (1, 2, 3) for p in (1, 2, 3)])
@pytest.mark.filterwarnings("ignore:The gap")
def test_order_of_convergence_and_its_estimate(dimension, degree, engine):
    if (dimension, degree, engine) == (3, 3, "scipy"):
        with pytest.raises(ValueError, match=r"domain\.degree.*cubic"):
            mathieu(dimension, 2, degree, engine)
        return
    cells = 8 if dimension < 3 or degree == 1 else 4
    (_, coarse), (result, fine) = (mathieu(dimension, n, degree, engine) for n in (cells, 2 * cells))
    assert math.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.45)
    assert 0.8 < float(result.eigenvalue_error) / fine < 1.6


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_of_the_density(degree):
    def error(cells):
        prey, start = [Prey(name="N", count=1, predation=0)], "2 + cos(pi*x)"
        predators = {"mutation": 0.2, "competition": 1, "initial": start}
        result = solve(prey, line(cells, degree), predators, method="flow", until=1, save=[1], tolerance=1e-12)
        exact = (2 + np.cos(np.pi * result.x) * np.exp(-0.2 * np.pi**2)) / 3
        return float(np.abs(result.density - exact).max())

    assert math.log2(error(8) / error(16)) > degree + 0.8


@pytest.mark.parametrize(("cells", "degree"), [([30], 3), ([12, 8], 1), ([12, 8], 2), ([8, 6], 3), ([4, 4, 4], 2)])
@pytest.mark.filterwarnings("ignore::pdmp_fem.StudyWarning")
def test_engines_agree(cells, degree, fenicsx):
    traits = TRAITS[: len(cells)]
    domain = Domain(traits=traits, box=[[0, 1]] * len(cells), cells=cells, degree=degree)
    mutation = [[f"0.1 + 0.05*{a}" if a == b else "0.02*x" for b in traits] for a in traits]
    predators = {"mutation": mutation, "death": f"{traits[-1]}^2", "competition": "1 + x"}
    prey = [Prey(name="N", count=9, predation=bell(0.3, 0.05))]
    first, second = (solve(prey, domain, predators, method="stationary", engine=e) for e in ("scipy", "fenicsx"))
    np.testing.assert_allclose([first.eigenvalue, first.gap], [second.eigenvalue, second.gap], rtol=1e-8)
    np.testing.assert_allclose(first.density, second.density, rtol=1e-7)


def test_a_full_mutation_matrix(engine):
    """With R = 9 − |y|², the eigenvalue is 9 − trace √m, and the profile's covariance is √m."""
    root = np.array([[0.2, 0.08], [0.08, 0.1]])
    domain = Domain(traits=["x", "y"], box=[[-2.5, 2.5], [-2, 2]], cells=[30, 30], degree=3)
    predators = {"mutation": (root @ root).tolist(), "death": "x^2 + y^2"}
    prey = [Prey(name="N", count=9, predation=1)]
    result = solve(prey, domain, predators, integrals={"xy": "x*y"}, method="stationary", engine=engine)
    found = [result.eigenvalue, result.sd_x**2, result.sd_y**2, result.xy / result.mass]
    np.testing.assert_allclose(found, [8.7, 0.2, 0.1, 0.08], rtol=1e-4)


def test_mutation_that_vanishes_at_the_boundary():
    """Legendre's operator, whose eigenvalues are −n (n + 1)."""
    prey = [Prey(name="N", count=1, predation=1)]
    assert solve(prey, line(8), {"mutation": "x*(1 - x)"}, method="stationary").gap == pytest.approx(2)


def test_a_coarse_mesh_is_warned_about():
    with pytest.warns(StudyWarning, match="too coarse"):
        solve(domain=line(8, 1), method="flow", until=1)


@pytest.mark.parametrize(("dimension", "degree"), [(d, p) for d in (1, 2, 3) for p in (1, 2, 3)])
def test_quadrature(dimension, degree):
    points, weights = assembly_rule(dimension, degree)
    exactness = 3 if (dimension, degree) == (3, 1) else 2 * degree + 2
    assert weights.min() > 0 < points.min()
    for monomial in lattice(dimension, exactness):
        exact = math.prod(map(math.factorial, np.bincount(monomial))) / math.factorial(exactness + dimension)
        assert weights @ points[:, monomial].prod(axis=1) == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_refinement_leaves_no_hanging_node(dimension):
    mesh, rng = box_mesh([(0, 1)] * dimension, [2] * dimension), np.random.default_rng(0)
    for _ in range(4):
        mesh = refine(mesh, *(rng.random((2, len(mesh.cells))) < 0.15), np.eye(dimension)).mesh
    _check(mesh)
    facets = np.concatenate([np.delete(mesh.cells, k, axis=1) for k in range(dimension + 1)])
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    assert np.isin(mesh.points[facets[counts == 1]].mean(axis=1), [0, 1]).any(axis=1).all()
    assert Space(mesh, 1).loads([unit]).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("dimension", "function", "exact", "accuracy"),
    [
        (1, lambda y: 1.0 * (y[0] > 0.5123), 0.4877, 1e-6),
        (1, lambda y: np.exp(-((y[0] - 0.437) ** 2) / 2e-5), math.sqrt(2e-5 * math.pi), 1e-6),
        (2, lambda y: 1.0 * (y[0] ** 2 + y[1] ** 2 < 0.5), math.pi / 8, 2e-5),
    ],
)
def test_steps_and_spikes_inside_cells_are_integrated(dimension, function, exact, accuracy):
    load, estimate = rough_load(Space(box_mesh([(0, 1)] * dimension, [10] * dimension), 2), function, 1e-6)
    assert load.sum() == pytest.approx(exact, rel=accuracy)
    assert estimate < 1e-2


def test_a_round_niche_of_three_traits_is_not_called_too_rough():
    domain = Domain(traits=TRAITS, box=[[0, 1]] * 3, cells=[4] * 3)
    prey = [Prey(name="N", count=1, predation="(x - 0.43)^2 + (y - 0.43)^2 + (z - 0.43)^2 < 0.09")]
    niche = study(prey, domain, method="stationary")._order().job.first.prey[0].predation
    load, estimate = rough_load(Space(box_mesh([(0, 1)] * 3, [3] * 3), 2), niche, 1e-6)
    assert abs(load.sum() / (0.036 * math.pi) - 1) < estimate < 1e-2
