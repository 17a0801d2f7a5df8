from fractions import Fraction

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from support import assert_mean, line, solve, two_prey

from pdmp_fem import Domain, Prey, StudyError, StudyWarning


def constant(**keys):
    """With B = 1 and C = 100 the settled pressure is N / 100, so the chain is logistic."""
    return [Prey(**{"name": "N", "count": 5, "birth": 0.2, "predation": 1} | keys)]


def generator(size, floor, birth=0.2):
    n = np.arange(size)
    rates = np.diag(birth * n[:-1], 1) + np.diag((n**2 / 100 * (n > floor))[1:], -1)
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("until", [10, 1e5])
def test_the_law_at_each_time(until):
    result = solve(constant(), line(2), floor=0, method="law", until=until, save=[0, until / 10, until])
    for time in result.time.values:
        law = result.probability.sel(time=time).reindex(N=np.arange(120), fill_value=0)
        assert np.abs(law - expm(generator(120, 0) * time)[5]).sum() < 1e-6
    np.testing.assert_allclose(result.pressure_N, result.N / 100, atol=1e-12)


def test_the_long_run_law():
    result = solve(constant(), line(2), method="law", until=1)
    expected = stats.poisson(20).pmf(result.N) / result.N
    np.testing.assert_allclose(result.limit, expected / expected.sum(), atol=1e-8)
    assert result.quasi_stationary.isnull().all()
    assert np.isnan([result.decay_rate, result.mean_stop_time]).all()


def test_the_quasi_stationary_law():
    result = solve(constant(birth=0.05), line(2), floor=0, method="law", until=1)
    inner = generator(80, 0, 0.05)[1:, 1:]
    values, vectors = np.linalg.eig(inner.T)
    law = vectors[:, values.argmax()] / vectors[:, values.argmax()].sum()
    assert result.decay_rate == pytest.approx(-values.max(), rel=1e-6)
    assert result.mean_stop_time == pytest.approx(np.linalg.solve(-inner, np.ones(79))[4], rel=1e-6)
    np.testing.assert_allclose(result.quasi_stationary.sel(N=slice(1, 20)), law[:20], atol=1e-7)
    assert result.limit.sel(N=0) == pytest.approx(1)
    assert result.attrs["warnings"] == ""


def test_a_time_to_extinction_that_no_plain_solver_could_find():
    """From one prey it is Σ_n Π_{k<n} (birth_k / death_k) / death_n, here in exact fractions."""
    time, weight = Fraction(0), Fraction(1)
    for n in range(1, 400):
        time, weight = time + weight / Fraction(n * n, 100), weight * n / Fraction(n * n, 100)
    result = solve(constant(count=1, birth=1), line(2), floor=0, method="law", until=1)
    assert time > 1e40
    assert result.mean_stop_time == pytest.approx(float(time), rel=1e-6)


def test_a_way_out_is_found_from_a_start_far_from_it():
    near, far = (solve(constant(count=n, birth=0.5), line(2), floor=0, method="law", until=1) for n in (20, 50))
    assert far.limit.sel(N=0) == pytest.approx(1)
    assert far.mean_stop_time == pytest.approx(float(near.mean_stop_time), rel=1e-6)
    assert far.mean_stop_time > 1e19
    stopped = solve(constant(birth=0.05), line(2), method="law", until=1, stop="N >= 40")
    assert stopped.limit.sel(N=40) == pytest.approx(1)
    two = [
        Prey(name=n, count=40, birth=1, competition=row, predation=1e-3)
        for n, row in (("A", [0.025, 0]), ("B", [0, 0.025]))
    ]
    limit = solve(two, line(2), method="law", until=1).limit
    np.testing.assert_allclose([limit.sel(A=0).sum(), limit.sel(B=0).sum()], 0.5, rtol=1e-6)


def test_stopped_states_keep_their_probability():
    """The gambler's ruin."""
    prey = [Prey(name="N", count=3, birth=1, death=1, predation=0)]
    with pytest.warns(StudyWarning, match="viable"):
        result = solve(prey, line(2), floor=0, method="law", until=500, save=[500], stop="N >= 10")
    np.testing.assert_allclose(result.limit.sel(N=[0, 10]), [0.7, 0.3])
    np.testing.assert_allclose(result.probability[0].sel(N=[0, 10]), [0.7, 0.3])


def test_types_that_are_lost_for_good():
    """Two neutral types: each takes over with the chance of its share."""
    prey = constant(name="A", count=1, birth=0.05) + constant(name="B", count=3, birth=0.05)
    limit = solve(prey, line(2), method="law", until=1).limit
    assert limit.sel(B=0).sum() == pytest.approx(0.25, abs=1e-6)
    assert limit.sel(A=0).sum() == pytest.approx(0.75, abs=1e-6)


def test_growth_without_bound_has_no_long_run_law(monkeypatch):
    monkeypatch.setattr("pdmp_fem.jumps.long_run._STATES", 500)
    with pytest.warns(StudyWarning) as caught:
        result = solve(constant(predation=0), line(2), method="law", until=2, save=[2])
    assert any("without bound" in str(warning.message) for warning in caught)
    assert result.limit.isnull().all()
    assert (result.probability * result.N).sum() == pytest.approx(5 * np.exp(0.4), rel=1e-5)


def test_sampling_the_law_and_the_limit_of_small_epsilon_agree(engine):
    """The value is from a master equation with pressures from Legendre modes."""
    keys = {"prey": two_prey((25, 25)), "domain": line(None), "until": 5, "save": [5], "engine": engine}
    law = solve(**keys, method="law")
    assert (law.probability * law.N1).sum() == pytest.approx(20.879102, rel=2e-5)
    spread = float((law.probability * (law.N1 - law.N2) ** 2).sum())
    for run in ({"method": "averaged"}, {"epsilon": 1e-6}):
        result = solve(**keys, **run, paths=3000)
        assert_mean(((result.N1 - result.N2) ** 2).values.ravel(), spread)
        assert result.attrs["warnings"] == ""


@pytest.mark.parametrize("method", ["averaged", "law"])
def test_states_where_predators_are_not_viable(method):
    with pytest.warns(StudyWarning, match="viable"):
        solve(constant(competition=0.02), line(2), {"death": 8}, method=method, until=5, paths=20)


@pytest.mark.parametrize("method", ["averaged", "law"])
def test_a_mesh_good_for_the_eigenvalue_and_bad_for_the_pressures(method):
    lopsided = Domain(traits=["x"], box=[[0, 1.013]], cells=[28])
    with pytest.warns(StudyWarning, match="gap"):
        result = solve(two_prey((12, 12), 0.003, competition=0.02), lopsided, method=method, until=2, paths=5)
    assert result.attrs["error_mesh"] < 1e-2 < result.attrs["error_pressures"]


def test_too_many_states_point_to_sampling():
    prey = [Prey(name=f"N{i}", count=30, birth=1, competition=0.01, predation=1) for i in range(6)]
    with pytest.raises(StudyError, match=r"run\.method.*'averaged'"):
        solve(prey, method="law", until=10)
