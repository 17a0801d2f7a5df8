import numpy as np
import pytest
from references import Spectral, gaussian, stiff
from support import line, solve, two_prey

from pdmp_fem import Prey, RunError, StudyWarning

KERNELS = [gaussian(0.3), gaussian(0.7)]
VARYING = {"mutation": "0.01*(1 + x)", "conversion": 0.8, "death": "3*x", "competition": "50 + 100*x^2"}


def reference(times, epsilon, moving):
    """The whole nonlinear system, on Legendre polynomials, by a stiff integrator."""
    space = Spectral()
    steady = -space.stiffness(lambda x: 0.01 * (1 + x)) - space.mass(lambda x: 3 * x)
    gains, loads = [0.8 * space.mass(b) for b in KERNELS], np.array([space.load(b) for b in KERNELS])
    crowding, competition = space.load(lambda x: 50 + 100 * x**2), np.array([[0.009, 0.005], [0.005, 0.009]])

    def slope(_, state):
        n, h = state[:2], state[2:]
        prey = 0.5 + n * (0.4 - competition @ n - loads @ h)
        return np.concatenate(
            [moving * prey, ((steady + n[0] * gains[0] + n[1] * gains[1]) @ h - crowding @ h * h) / epsilon]
        )

    states = stiff(slope, [20, 25, *space.load(lambda x: 0.2 - 0.1 * np.cos(np.pi * x))], times)
    return space, states[:, :2], states[:, 2:], loads


@pytest.mark.parametrize(("method", "epsilon"), [("flow", 1), ("flow", 1e-3), ("mean-field", 1), ("mean-field", 0.05)])
def test_against_a_stiff_integration(method, epsilon, engine):
    times = [0.001, 0.05, 0.3, 1, 4]
    space, counts, densities, loads = reference(times, epsilon, method == "mean-field")
    predators = VARYING | {"initial": "0.2 - 0.1*cos(pi*x)"}
    keys = {"method": method, "epsilon": epsilon, "until": 4, "save": times, "engine": engine}
    result = solve(two_prey(immigration=0.5), line(150, 3), predators, integrals={"cube": "x^3"}, **keys)
    mass, pressures = densities @ space.load(1), densities @ loads.T
    mean = densities @ space.load(lambda x: x) / mass
    np.testing.assert_allclose(np.column_stack([result.N1, result.N2]), counts, rtol=1e-6)
    np.testing.assert_allclose(result.mass, mass, rtol=1e-6)
    np.testing.assert_allclose(
        np.column_stack([result.pressure_N1, result.pressure_N2]), pressures, atol=1e-6 * pressures.max()
    )
    np.testing.assert_allclose(result.mean_x, mean, rtol=1e-5)
    np.testing.assert_allclose(result.sd_x**2, densities @ space.load(np.square) / mass - mean**2, rtol=1e-4)
    np.testing.assert_allclose(result.cube, densities @ space.load(lambda x: x**3), rtol=1e-5)
    exact = densities @ space.at(result.x.values).T
    np.testing.assert_allclose(result.density, exact, atol=1e-3 * exact.max())
    assert result.attrs["warnings"] == ""
    assert result.attrs["error_flow"] < 1e-6


def test_a_tighter_tolerance_is_met():
    _, _, densities, _ = reference([0.3], 1, False)
    predators = VARYING | {"initial": "0.2 - 0.1*cos(pi*x)"}
    result = solve(None, line(300, 3), predators, method="flow", until=0.3, save=[0.3], tolerance=1e-9)
    assert result.mass.item() == pytest.approx(densities[0, 0], rel=1e-9)


def logistic(times, growth, start=0.1, crowding=100):
    if growth == 0:
        return start / (1 + crowding * start * times)
    return growth / (crowding + (growth / start - crowding) * np.exp(-growth * times))


@pytest.mark.parametrize("growth", [2, 1e-9, 0, -3])
def test_eigenvalues_near_zero(growth):
    prey = [Prey(name="N", count=3 + growth, predation=1)]
    result = solve(prey, predators={"death": 3}, method="flow", until=20, save=1)
    np.testing.assert_allclose(
        result.mass, logistic(result.time.values, 0 if abs(growth) < 1e-6 else growth), rtol=1e-7
    )


def test_no_predators_stay_none():
    for method in ("flow", "mean-field", "exact"):
        result = solve(predators={"initial": 0}, method=method, until=1, save=[0, 1])
        assert not result.mass.any()
        assert not result.density.any()
        assert result.mean_x.isnull().all()


def test_predators_come_back_from_under_the_smallest_float():
    """The prey arrive at a steady rate, so log H = log H₀ + (t²/2 − 10 t) / ε until the predators return."""
    prey = [Prey(name="N", count=0, immigration=1, predation=1e-9)]
    predators = {"conversion": 1e9, "death": 10, "competition": 1, "initial": 1e-12}
    result = solve(prey, line(4), predators, method="mean-field", epsilon=0.01, until=20, save=[10, 19.9, 20])
    np.testing.assert_allclose(result.mass, [0, 1e-12 * np.exp(-99.5), 1e-12], rtol=1e-5)


@pytest.mark.parametrize("method", ["flow", "mean-field"])
@pytest.mark.parametrize(
    ("stop", "expected"),
    [
        ("mass > 0.015", np.log(57) / 2),
        ("abs(mass - 0.015) < 1e-6", np.log(0.014999 * 19 / 0.005001) / 2),
        ("5 < t < 5.0001", 5),
        ("mass > 0", 0),
        ("mass > 1 or pressure_N > 1e-9*mass*2", np.nan),
    ],
)
def test_stop(method, stop, expected):
    prey, predators = [Prey(name="N", count=2, predation=1e-9)], {"initial": 0.001, "conversion": 1e9}
    result = solve(prey, line(4), predators, method=method, until=10, save=[0, 1, 10], stop=stop)
    assert result.stop_time.item() == pytest.approx(expected, rel=1e-6, nan_ok=True)
    assert result.status == ("finished" if np.isnan(expected) else "stopped")
    np.testing.assert_allclose(result.mass, logistic(np.fmin(result.time.values, expected), 2, 0.001), rtol=1e-6)


def test_a_stop_that_is_never_met_ends_an_endless_run():
    result = solve(method="flow", until=np.inf, save=[1], stop="mass > 5")
    assert result.status == "absorbed"
    assert np.isnan(result.stop_time)


def test_a_stop_on_two_equal_series_does_not_hang():
    prey = [Prey(name=name, count=5, predation="x") for name in "AB"]
    assert solve(prey, method="flow", until=5, stop="pressure_A > pressure_B").status == "finished"


def test_a_step_keeps_its_mass_and_spreads_as_it_should():
    prey, predators = [Prey(name="N", count=0, predation=1)], {"initial": "x < 0.4321", "competition": 1e-12}
    result = solve(prey, line(100), predators, method="flow", until=0.5, save=[0, 0.5])
    waves = np.pi * np.arange(1, 200)
    modes = 2 * np.sin(0.4321 * waves) / waves * np.exp(-0.005 * waves**2)
    np.testing.assert_allclose(result.mass, 0.4321, rtol=1e-6)
    np.testing.assert_allclose(result.density[1], 0.4321 + np.cos(np.outer(result.x, waves)) @ modes, atol=1e-4)


def test_a_box_without_cells_meets_the_tolerance():
    _, _, densities, _ = reference([1], 1, True)
    predators = VARYING | {"initial": "0.2 - 0.1*cos(pi*x)"}
    result = solve(two_prey(immigration=0.5), line(None), predators, method="mean-field", until=1, save=[1])
    assert abs(result.mass.item() / densities[0, 0] - 1) < result.attrs["error_mesh"] < 1e-5


def test_a_mean_field_that_explodes_says_so():
    with pytest.raises(RunError, match="mean field"):
        solve([Prey(name="N", count=1, birth=5, predation=0)], method="mean-field", until=1000)


@pytest.mark.parametrize(
    ("initial", "mass"),
    [("0.412 < x < 0.414", 0.002), ("1e-4 + exp(-(x - 0.413)^2/2e-8)", 1e-4 + np.sqrt(2e-8 * np.pi))],
)
def test_a_start_that_falls_between_the_nodes(initial, mass):
    keys = {
        "prey": [Prey(name="N", count=1, predation=1)],
        "predators": {"initial": initial},
        "method": "flow",
        "until": 1,
    }
    assert solve(**keys, domain=line(None)).mass[0] == pytest.approx(mass, rel=1e-5)
    with pytest.warns(StudyWarning, match=r"predators\.initial has a feature near x = 0\.4"):
        solve(**keys, domain=line(20))


@pytest.mark.parametrize("flow", ["reduced", "spectral", "positive"])
def test_a_mean_field_that_grows_from_very_few_arrivals(flow):
    keys = {"prey": [Prey(name="N", count=0, birth=1, immigration=1e-15, predation=0)], "domain": line(2), "flow": flow}
    once, often = (solve(**keys, method="mean-field", until=30, save=save) for save in ([30], 1))
    assert once.N.item() == often.N[-1] == pytest.approx(1e-15 * np.expm1(30), rel=1e-6)
