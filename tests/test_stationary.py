import numpy as np
import pytest
from references import Spectral, gaussian
from support import bell, line, solve, two_prey

from pdmp_fem import Domain, Prey, StudyWarning
from pdmp_fem.coupled import adaptation
from pdmp_fem.elements import assembly


def stationary(*arguments, **keys):
    return solve(*arguments, method="stationary", **keys)


def test_against_legendre_modes(engine):
    space, kernels = Spectral(), [gaussian(0.3, 0.03), gaussian(0.7, 0.03)]
    values, modes = np.linalg.eigh(20 * space.mass(kernels[0]) + 25 * space.mass(kernels[1]) - space.stiffness(0.01))
    profile = values[-1] * modes[:, -1] / (space.load(lambda x: 1 + x) @ modes[:, -1])
    result = stationary(two_prey(g=0.03), line(None), {"competition": "1 + x"}, engine=engine)
    assert 0 < values[-1] - result.eigenvalue < 1e-6 * values[-1]
    assert result.gap == pytest.approx(values[-1] - values[-2], rel=1e-4)
    assert result.pressure_N1 == pytest.approx(space.load(kernels[0]) @ profile, rel=1e-4)
    np.testing.assert_allclose(result.density, space.at(result.x.values) @ profile, atol=0.05)


@pytest.mark.parametrize("cells", [[100, 100], [12, 12, 12], [130, 130]])
def test_a_gaussian_profile_by_direct_and_iterative_solvers(cells, engine):
    """Quadratic selection that is the same along two traits, so the second eigenvalue is double."""
    traits = ["x", "y", "z"][: len(cells)]
    domain = Domain(traits=traits, box=[[-1.5, 1.5]] * len(cells), cells=cells)
    predators = {"mutation": 0.01, "death": " + ".join(f"{y}^2" for y in traits), "competition": 2}
    result = stationary([Prey(name="N", count=3, predation=1)], domain, predators, engine=engine)
    eigenvalue, accuracy = 3 - 0.1 * len(cells), 1e-6 if len(cells) == 2 else 1e-3
    np.testing.assert_allclose([result.eigenvalue, result.mass], [eigenvalue, eigenvalue / 2], rtol=accuracy)
    np.testing.assert_allclose([result.gap, result.sd_x**2], [0.2, 0.1], rtol=100 * accuracy)


def test_with_no_growth_the_profile_is_zero():
    result = stationary(predators={"death": 30})
    assert result.eigenvalue < 0
    assert not result.density.any()
    assert result.mass == result.pressure_N1 == 0


@pytest.mark.parametrize("mutation", [0.01, 0.001, 1e-4])
def test_a_tiny_gap_is_warned_about_and_the_profile_stays_positive(mutation, engine):
    with pytest.warns(StudyWarning, match="gap"):
        result = stationary(two_prey((20, 20), 0.003), line(400), {"mutation": mutation}, engine=engine)
    assert result.gap < 3e-6
    assert result.density.min() > -1e-6 * result.density.max()
    assert result.mean_x == pytest.approx(0.5, abs=0.01)


def test_refinement_finds_a_narrow_peak_that_the_first_mesh_hides():
    prey = [Prey(name="N", count=1, predation="5*exp(-(x - 0.2)^2/0.02) + 14*exp(-(x - 0.803)^2/2e-6)")]
    result = stationary(prey, line(None), {"mutation": 1e-5})
    assert result.mean_x == pytest.approx(0.803, abs=1e-4)
    assert result.eigenvalue == pytest.approx(
        float(stationary(prey, line(8000), {"mutation": 1e-5}).eigenvalue), rel=2e-6
    )


def test_refinement_is_local_and_meets_the_tolerance(engine):
    """Figure 4.5's domain. The value is from Legendre modes."""
    prey = [Prey(name=f"N{n}", count=n, predation=bell(at, "g")) for n, at in ((20, 0.3), (25, 0.7))]
    result = stationary(prey, Domain(traits=["x", "g"], box=[[0, 1], [0.003, 1.003]]), tolerance=1e-8, engine=engine)
    assert result.eigenvalue == pytest.approx(14.5140718, rel=1e-7)
    assert (result.g < 0.25).mean() > 0.75


def test_refinement_warns_at_its_cap(monkeypatch):
    monkeypatch.setitem(adaptation._CAPS["stationary"], 1, 200)
    with pytest.warns(StudyWarning, match="cap of 200 nodes"):
        assert stationary(domain=line(None), tolerance=1e-10).sizes["node"] <= 200


def test_a_linear_sweep_reuses_one_basis_and_equals_single_solves(engine, monkeypatch):
    solves, eigenpairs = [], assembly.Assembly.eigenpairs
    monkeypatch.setattr(assembly.Assembly, "eigenpairs", lambda *a: solves.append(1) or eigenpairs(*a))
    keys = {"prey": two_prey((20, "n")), "domain": line(100), "predators": {"mutation": "m", "death": "d*x"}}
    result = stationary(**keys, sweep={"n": [0, 15, 22, 40], "m": [0.01, 0.1, 1], "d": [0, 3]}, engine=engine)
    assert len(solves) == 1
    assert result.density.dims == ("n", "m", "d", "node")
    for point in ({"n": 0, "m": 1, "d": 3}, {"n": 22, "m": 0.01, "d": 3}, {"n": 40, "m": 0.1, "d": 0}):
        single, swept = stationary(**keys, parameters=point, engine=engine), result.sel(point)
        for name, accuracy in {
            "eigenvalue": 1e-10,
            "gap": 1e-5,
            "density": 2e-6,
            "mass": 1e-6,
            "eigenvalue_error": 0.3,
        }.items():
            np.testing.assert_allclose(swept[name], single[name], atol=accuracy * float(single[name].max()))


def test_a_sweep_finds_a_peak_that_leads_only_in_part_of_it():
    prey = [
        Prey(name=f"N{k}", count=count, predation=bell(0.1 + 0.2 * k, 0.001))
        for k, count in enumerate([10, 11, 12, 9, "n"])
    ]
    result = stationary(prey, line(300), {"mutation": 1e-3}, sweep={"n": [0, 1, 2, 3, 4, 5, 13]})
    np.testing.assert_allclose(result.mean_x, [0.5] * 6 + [0.9], atol=1e-3)


def test_a_large_sweep_on_a_compressed_basis_equals_single_solves():
    keys = {"prey": two_prey(("a", "b"), 0.03), "domain": line(100)}
    result = stationary(**keys, sweep={"a": list(range(1, 31)), "b": np.arange(30) + 0.5})
    for point in ({"a": 1, "b": 29.5}, {"a": 17, "b": 16.5}, {"a": 4, "b": 7.5}):
        single, swept = stationary(**keys, parameters=point), result.sel(point)
        np.testing.assert_allclose(swept.density, single.density, atol=2e-6 * float(single.density.max()))
        assert swept.eigenvalue_error == pytest.approx(float(single.eigenvalue_error), rel=0.1)


def test_the_iterative_solvers_see_a_double_principal_eigenvalue(engine):
    domain = Domain(traits=["x", "y"], box=[[0, 1], [0, 0.2]], cells=[400, 40])
    with pytest.warns(StudyWarning, match="gap"):
        result = stationary(two_prey((20, 20), 0.003), domain, {"mutation": 0.001}, engine=engine)
    assert result.gap < 1e-3
    assert result.density.min() > -1e-3 * result.density.max()


def test_predation_that_falls_between_the_nodes():
    prey = [Prey(name="N", count=10, predation="100*(0.412 < x < 0.414)")]
    assert stationary(prey, line(None)).eigenvalue == pytest.approx(
        float(stationary(prey, line(4000)).eigenvalue), rel=1e-5
    )


def test_a_step_in_the_competition():
    result = stationary([Prey(name="N", count=1, predation=1)], line(10), {"competition": "1 + 100*(x > 0.93)"})
    assert result.mass == pytest.approx(1 / 8, rel=1e-6)


def test_rounding_counts_as_error():
    with pytest.warns(StudyWarning, match="rounding"):
        result = stationary([Prey(name="N", count=10, predation="x")], line(64), {"mutation": 1e12})
    assert result.eigenvalue_error > abs(result.eigenvalue - 5) / 3
