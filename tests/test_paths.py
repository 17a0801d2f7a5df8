import math

import numpy as np
import pytest
from references import Xoshiro
from scipy import stats
from support import assert_mean, assert_same_data, bell, line, solve, study, two_prey

from pdmp_fem import Prey, StudyWarning
from pdmp_fem.compiled.kernels import entry
from pdmp_fem.compiled.lanes import decay, load, store
from pdmp_fem.coupled import costs, process
from pdmp_fem.flows.envelope import MARGIN
from pdmp_fem.jumps.streams import next_word


@entry
def words(stream, out):
    for k in range(len(out)):
        out[k] = next_word(stream)


def test_the_generator_is_xoshiro():
    """The first outputs of the authors' own code, from the state (1, 2, 3, 4)."""
    out = np.zeros(4, np.uint64)
    words(np.array([1, 2, 3, 4], np.uint64), out)
    assert out.tolist() == [41943041, 58720359, 3588806011781223, 3591011842654386]


@entry
def decays(values):
    for k in range(0, len(values), 8):
        store(values, k, decay(load(values, k)))


def test_the_vector_exponential():
    exponents = np.concatenate([-np.geomspace(1e-20, 299, 7996), [0, -301, -1e300, -np.inf]])
    values = exponents.copy()
    decays(values)
    np.testing.assert_allclose(values, np.exp(exponents) * (exponents > -300), rtol=1e-15)


def logistic_path(seed, path, epsilon, times):
    """One prey type with constant predation, so that the mass is logistic; by thinning, as the manual describes."""
    random, time, n, mass, jumps, saved = Xoshiro(seed, path), 0.0, 10, 2.0, 0, []
    while True:
        growth = 2 * 0.02 * n - 0.01

        def after(wait, growth=growth, mass=mass):
            return growth / (0.04 + (growth / mass - 0.04) * math.exp(-growth * wait / epsilon))

        birth, alive = 0.4 * n + 0.1, n > 1
        steady, bound = birth + alive * n * (0.05 + 0.005 * n), alive * MARGIN * 0.02 * n * max(mass, growth / 0.04)
        wait, change = 0.0, 0
        for _ in range(16):
            wait -= math.log(random.uniform()) / (steady + bound)
            level = random.uniform() * (steady + bound)
            if change := 1 if level < birth else -(level < steady + 0.02 * n * after(wait) * alive):
                break
        saved += [(n, after(t - time)) for t in times[len(saved) :] if t < time + wait]
        if len(saved) == len(times):
            return np.array(saved), jumps
        time, n, mass, jumps = time + wait, n + change, after(wait), jumps + abs(change)


@pytest.mark.parametrize("epsilon", [1, 1e-6])
def test_paths_equal_a_closed_form_sampler_fed_the_same_numbers(epsilon, engine):
    prey = [Prey(name="N", count=10, birth=0.4, immigration=0.1, death=0.05, competition=0.005, predation=0.02)]
    predators = {"conversion": 2, "death": 0.01, "competition": 0.04, "initial": 2}
    result = solve(prey, line(5), predators, until=60, save=0.5, paths=3, seed=7, epsilon=epsilon, engine=engine)
    for path in range(3):
        expected, jumps = logistic_path(7, path, epsilon, result.time.values)
        assert result.jumps[path] == jumps > 300
        np.testing.assert_array_equal(result.N[path], expected[:, 0])
        np.testing.assert_allclose(result.mass[path], expected[:, 1], rtol=1e-8)


def test_immigration_and_death_give_a_poisson_law():
    prey = [Prey(name="N", count=0, immigration=4, death=0.5, predation=0)]
    counts = solve(prey, line(2), floor=0, until=3, save=[3], paths=20_000).N.values.astype(int).ravel()
    expected = stats.poisson(8 * (1 - math.exp(-1.5))).pmf(np.arange(14))
    observed = np.bincount(np.minimum(counts, 14))
    assert stats.chisquare(observed, len(counts) * np.append(expected, 1 - expected.sum())).pvalue > 1e-3


def test_death_by_a_pressure_that_falls():
    """With no conversion H = 1 / (1 + t), so a prey survives to t with chance (1 + t)^(−B)."""
    prey, predators = [Prey(name="N", count=1, predation=2)], {"conversion": 0, "competition": 1, "initial": 1}
    result = solve(prey, line(2), predators, floor=0, until=np.inf, stop="N == 0", save=[0], paths=5000)
    assert stats.kstest(result.stop_time, lambda t: 1 - (1 + t) ** -2.0).pvalue > 1e-3


def test_the_ensemble_matches_an_independent_solver(engine):
    """Means of 20,000 paths on Legendre modes, whose standard errors are a fifth of ours or less."""
    result = solve(two_prey((25, 25)), line(150), until=5, save=[1, 5], paths=800, engine=engine)
    for time, count, mass in [(1, 23.676, 0.238482), (5, 21.1216, 0.210358)]:
        assert_mean(result.N1.sel(time=time), count)
        assert_mean(result.mass.sel(time=time), mass)
    assert result.attrs["warnings"] == ""


@pytest.mark.parametrize("floor", [0, 1, 4])
def test_the_floor(floor):
    result = solve(two_prey((3, 4), birth=0, death=2), floor=floor, until=20, save=[20], paths=20)
    assert (floor == result.N1 + result.N2).all()
    assert (result.jumps == 7 - floor).all()


def test_a_path_depends_on_its_seed_and_number_alone():
    first = study(until=5, save=1, paths=37, stop="mean_x > 0.69").run(threads=1)
    assert_same_data(first, study(until=5, save=1, paths=37, stop="mean_x > 0.69").run(threads=3))
    other = solve(until=5, save=[0.123, 2, 5], paths=5, stop="mean_x > 0.69")
    for name in ("N1", "mass", "sd_x"):
        np.testing.assert_array_equal(other[name].sel(time=[2, 5]), first[name].sel(time=[2, 5])[:5])
    np.testing.assert_array_equal(other.stop_time, first.stop_time[:5])
    assert not np.array_equal(solve(until=5, save=1, paths=37, seed=2).jumps, first.jumps)


def test_a_stopped_path_keeps_its_state():
    result = solve(until=10, save=0.5, paths=50, stop="mass > 0.26 or N1 <= 17")
    stopped = result.isel(path=(result.status == "stopped").values, time=-1)
    assert stopped.sizes["path"] > 30
    assert ((stopped.N1 == 17) | (abs(stopped.mass - 0.26) < 1e-9)).all()
    assert result.mass.max() < 0.26 + 1e-9


def test_densities_and_their_mean():
    result = solve(until=2, save=1, paths=11, densities=20)
    np.testing.assert_allclose(result.density.mean("kept_path"), result.density_mean, atol=1e-13)
    simpson = np.r_[1, np.tile([4, 2], 40)[:-1], 1] / 240
    np.testing.assert_allclose(result.density.values @ simpson, result.mass, rtol=1e-10)
    assert "density" not in solve(until=1, densities=0)


def test_too_many_jumps_are_reported():
    with pytest.warns(StudyWarning, match="4 of 4 paths passed run.max_jumps"):
        result = solve(until=10, save=[0.1, 10], paths=4, max_jumps=50)
    assert (result.status == "max_jumps").all()
    assert (result.jumps == 50).all()
    assert result.N1[:, 0].notnull().all()
    assert result.N1[:, 1].isnull().all()


@pytest.mark.parametrize("death", [0, 1])
def test_a_path_with_nothing_left_to_happen_ends(death):
    prey, predators = [Prey(name="N", count=3, death=death, predation=1e-6)], {"death": 1}
    result = solve(prey, predators=predators, floor=0, until=np.inf, stop="N > 5", save=[0, 1e6], paths=3)
    assert (result.status == "absorbed").all()
    assert (result.N[:, 1] == 3 * (1 - death)).all()


@pytest.mark.parametrize("epsilon", [1, 0.01])
def test_series_and_modes_give_the_same_paths(epsilon, monkeypatch):
    results = []
    for kind in ("modes", "series"):
        monkeypatch.setattr(costs, "cheapest", lambda *_, kind=kind: kind)
        results.append(solve(until=4, save=0.5, paths=6, epsilon=epsilon, tolerance=1e-8))
    np.testing.assert_array_equal(results[0].N1, results[1].N1)
    np.testing.assert_allclose(results[0].pressure_N1, results[1].pressure_N1, atol=1e-7)


def test_paths_that_leave_the_pilots_range_are_carried_on_a_wider_basis(monkeypatch):
    keys = {"prey": two_prey((1, 1), birth=1.5), "until": 4, "save": 1, "paths": 8, "densities": 8, "floor": 2}
    wide = solve(**keys, flow="reduced")
    monkeypatch.setattr(process, "PILOT_JUMPS", 1)
    monkeypatch.setattr(process, "_LONG_PILOT_JUMPS", 1)
    narrow = solve(**keys, flow="reduced")
    assert narrow.N1.max() > 30
    np.testing.assert_array_equal(narrow.N1, wide.N1)
    np.testing.assert_allclose(narrow.mass, wide.mass, rtol=1e-5)
    np.testing.assert_allclose(narrow.density_mean, narrow.density.mean("kept_path"), atol=1e-12)


def test_many_prey_types():
    prey = [Prey(name=f"N{i}", count=8, birth=0.5, competition=0.002, predation=bell(i / 19)) for i in range(20)]
    result = solve(prey, line(60), until=1, save=[1], paths=200)
    total = sum(result[f"N{i}"] for i in range(20)).values.ravel()
    mean_field = solve(prey, line(60), method="mean-field", until=1, save=[1])
    assert total.mean() == pytest.approx(sum(mean_field[f"N{i}"].item() for i in range(20)), rel=0.03)
    assert result.attrs["warnings"] == ""
