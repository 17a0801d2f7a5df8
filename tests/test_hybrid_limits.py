"""The limits of hybrid processes: averaged, their law, the mean field, and diffusions."""

import numpy as np
import pytest
from scipy import stats
from support import assert_law, assert_mean, assert_same_mean, hybrid, starter, step

from pdmp_fem import RunError, StudyError, StudyWarning, plot
from pdmp_fem.results.summary import summary

pytestmark = pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")
QUEUE = [step(6, n=1), step("n", n=-1)]


def test_the_chemostat_against_the_absorption_formula():
    n = np.arange(1, 200)
    linear = 0.75 * n - 6
    rest = (np.sqrt(linear**2 + 28) - linear) / 2
    births, deaths = n * 0.15 * rest / (1 + rest), 0.1 * n
    descents = np.zeros(len(n) + 1)
    for k in reversed(range(len(n))):
        descents[k] = (1 + births[k] * descents[k + 1]) / deaths[k]
    law = starter("chemostat", run__method="law").run()
    assert law.mean_stop_time == pytest.approx(descents[:30].sum(), rel=1e-7)
    np.testing.assert_allclose(law.x.sel(n=n[:30]), rest[:30], rtol=1e-10)
    assert law.limit.sel(n=0) == pytest.approx(1)
    paths = starter("chemostat", run__method="averaged", run__until=np.inf, run__save=[20], run__paths=5000).run()
    assert_mean(paths.stop_time, descents[:30].sum())
    assert_mean(paths.n.sel(time=20), float((law.probability.sel(time=20) * law.n).sum()))


def test_the_rest_point_is_the_one_reached_from_the_initial_values():
    flows = {"x": (0.5, "(x - 0.8*n)*(1 - x^2)"), "a": (3, "b - a"), "b": (0, "2*(a - b)")}
    jumps = [step("1 - n", n=1), step("n", n=-1)]
    law = hybrid({"n": 0}, flows, jumps, method="law", until=1).run()
    np.testing.assert_allclose([law.x, law.a], [[1, -1], [2, 2]], rtol=1e-9)


def test_a_rest_point_that_moves_with_the_time():
    study = hybrid({"n": 0}, {"x": (0, "n + t - x")}, [step("x - n + 1", n=1)], method="averaged", until=2, paths=2000)
    result = study.run()
    np.testing.assert_allclose(result.x, result.n + result.time, atol=1e-6)
    assert_mean(result.n[:, -1], 4)


@pytest.mark.parametrize(
    ("flows", "cause"),
    [
        ({"x": (0, 1)}, "never settles"),
        ({"x": (1, "x")}, "never settles"),
        ({"x": (1, "v"), "v": (0, "(1 - x^2)*v - x")}, "never settles"),
        ({"x": (1, "x - 1")}, "unstable"),
        ({"x": (1, "x*(3 - x - 2*y)"), "y": (1, "y*(3 - y - 2*x)")}, "unstable"),
    ],
)
def test_no_stable_rest_point(flows, cause):
    with pytest.raises(RunError, match=f"no stable rest point at t = 0, with n = 1: .*{cause}"):
        hybrid({"n": 1}, flows, QUEUE, method="averaged", until=1).run()


@pytest.mark.parametrize("method", ["averaged", "law"])
def test_only_an_invariant_zero_is_not_viable(method):
    stages = {"larvae": (1, "n*adults - 2*larvae"), "adults": (1, "larvae - adults*(1.2 + adults)")}
    for flows in ({"h": (1, "h*(n - 2 - h)")}, stages):
        with pytest.warns(StudyWarning, match="not viable"):
            hybrid({"n": 1}, flows, QUEUE, method=method, until=1).run()
    assert not hybrid({"n": 0}, {"z": (1, "n - z")}, QUEUE, method=method, until=1).run().warnings


def test_the_law_of_a_queue_is_poisson():
    law = hybrid({"n": 0}, jumps=QUEUE, define={"late": "n*t"}, method="law", until=1).run()
    np.testing.assert_allclose(law.probability[-1], stats.poisson.pmf(law.n, 6 * (1 - 1 / np.e)), atol=1e-6)
    np.testing.assert_allclose(law.limit, stats.poisson.pmf(law.n, 6), atol=1e-7)
    assert np.isnan(law.mean_stop_time) and law.late.sel(time=0.5, n=3) == 1.5


def test_a_law_with_forced_jumps_and_a_stop():
    jumps = [step(2, n=1), {"when": "n >= 3", "set": {"n": 0}, "change": {"laps": 1}}]
    with pytest.warns(StudyWarning, match="decay alike"):
        law = hybrid({"n": 3, "laps": 0}, jumps=jumps, method="law", until=2, stop="laps == 3").run()
    assert law.mean_stop_time == pytest.approx(3)
    assert law.probability.sel(time=2, laps=3, n=0) == pytest.approx(stats.gamma.cdf(2, 6, scale=0.5), abs=1e-6)


def test_a_law_with_seasons_a_pulse_and_a_reset():
    jumps = [step("2*(1 + sin(t)) + 1e4*(5 < t < 5.001)", n=1), {"when": "t >= 7", "set": {"n": 0}}]
    law = hybrid({"n": 0}, jumps=jumps, method="law", until=8, save=[0, 4, 6, 7, 8]).run()
    means = [0, 2 * (5 - np.cos(4)), 2 * (7 - np.cos(6)) + 10, 0, 2 * (1 + np.cos(7) - np.cos(8))]
    np.testing.assert_allclose(law.probability, stats.poisson.pmf(law.n, np.array(means)[:, None]), atol=1e-6)
    assert law.error_probability < 1e-6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stop": "t > 1"}, "run.stop: 'law' stops on states"),
        ({"jumps": [step("n < t", n=1)]}, "not with variables"),
        ({"flows": {"x": (0, "t - x")}}, "free of t"),
        ({"flows": {"x": (0, 0)}, "jumps": [step(1, x=1)]}, "nothing brings x back"),
    ],
)
def test_what_law_refuses(keys, message):
    with pytest.raises(StudyError, match=message):
        hybrid(**{"counts": {"n": 0}, "jumps": QUEUE, "method": "law", "until": 2} | keys).run()


def test_the_mean_field():
    jumps = [step("n", n=1), step("n^2/10", n=-1), {"rate": "w", "set": {"w": "w/2"}}]
    result = hybrid({"n": 0.5}, {"w": (0, 1)}, jumps, method="mean-field", until=9, stop="n >= 9").run()
    t = np.minimum(result.time, np.log(171))
    np.testing.assert_allclose([result.n, result.w], [10 / (1 + 19 * np.exp(-t)), 2**0.5 * np.tanh(t / 2**0.5)], 1e-7)
    assert result.stop_time == pytest.approx(np.log(171), rel=1e-7) and "path" not in result.dims


def test_a_mean_field_at_zero():
    served = hybrid({"n": 4}, jumps=[step(1, n=1), step("3*(n > 0)", n=-1)], method="mean-field", until=9).run()
    np.testing.assert_allclose(served.n, np.maximum(4 - 2 * served.time, 0), atol=1e-9)
    with pytest.raises(RunError, match="mean of jump 2 takes the count n below 0 at t = 2"):
        hybrid({"n": 4}, jumps=[step(1, n=1), step(3, n=-1)], method="mean-field", until=9).run()


def test_the_diffusion_is_of_order_one():
    def error(h):
        study = hybrid({"n": 1e15}, jumps=[step("n", n=-1)], method="diffusion", until=1, step=h)
        return abs(float(study.run().n[0, -1]) / 1e15 * np.e - 1)

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(1, abs=0.05)
    assert error(None) < 1e-3
    with pytest.warns(StudyWarning, match="run.step"):
        error(0.25)


@pytest.mark.parametrize("method", ["diffusion", "switching"])
def test_noise_with_no_drift_keeps_its_variance_beside_frequent_events(method):
    jumps = [step(1e4, n=1), step(1e4, n=-1), step(300, few=1), {"when": "sin(100*t) > 0", "change": {"ticks": 1}}]
    counts = {"n": 10**6, "few": 500, "ticks": 0}
    result = hybrid(counts, jumps=jumps, method=method, until=1, save=[0.013, 1], paths=2000, step=0.01).run()
    assert_law((result.n[:, -1] - 1e6) / np.sqrt(2e4), "norm")
    assert_mean(result.few[:, -1], 800)
    assert (result.ticks[:, -1] == 16).all()
    early = hybrid({"n": 10**9}, jumps=jumps[:2], method=method, until=99, save=[0.1], paths=2000).run()
    assert_law((early.n[:, 0] - 1e9) / np.sqrt(2e3), "norm")


def test_switching_gets_the_end_of_a_decline_right():
    keys = {"counts": {"n": 10**5}, "jumps": [step("n/2", n=1), step("n", n=-1)], "stop": "n == 0", "paths": 1500}
    result = hybrid(**keys, method="switching", until=60, save=0.05, threshold=200).run()
    assert_law(result.stop_time, lambda t: ((1 - np.exp(-t / 2)) / (1 - np.exp(-t / 2) / 2)) ** 1e5)
    small = result.n.values[result.n.values < 200]
    assert (small == np.round(small)).all() and small.min() == 0 and (result.n % 1 > 0).any()
    with pytest.warns(StudyWarning, match="took a count to 0"):
        assert hybrid(**keys | {"paths": 20}, method="diffusion", until=60).run().n.min() == 0


def test_switching_back_and_forth_has_no_bias():
    jumps = [step(100, n=1), step("n", n=-1)]
    n = hybrid({"n": 0}, jumps=jumps, method="switching", until=12, save=[12], threshold=100, paths=3000).run().n[:, 0]
    assert_mean(n, 100)
    assert_mean((n - 100) ** 2, 100)


def test_switching_against_exact_jumps_on_the_canard():
    keys = {"omega": 300, "run__paths": 150, "run__save": [0], "run__threshold": 100}
    assert_same_mean(*(starter("canard", run__method=m, **keys).run().stop_time for m in ("exact", "switching")))


def test_a_diffusion_meets_an_equality_and_may_pass_a_whole_bound():
    growth = hybrid({"n": 10**4}, jumps=[step("n", n=1)], method="diffusion", until=9, stop="n == 20000").run()
    assert growth.stop_time == pytest.approx(np.log(2), abs=0.03)
    assert hybrid({"n": 5}, jumps=[step("10 - n", n=1)], method="diffusion", until=50).run().n[0, -1] < 11


def test_the_summary_allows_for_paths_that_did_not_stop():
    result = hybrid({"n": 1}, jumps=[step("n", n=-1)], until=1, stop="n == 0", paths=40_000).run()
    rows = {line.split("   ")[0].strip(): line.split("   ")[-1].strip() for line in summary(result).splitlines()}
    assert float(rows["stopped"].split("%")[0]) == pytest.approx(63.2, abs=1)
    assert float(rows["stop_time"].split()[2]) == pytest.approx(0.632, abs=0.01) and "more than" in rows["stop_time"]
    assert float(rows["its median"]) == pytest.approx(np.log(2), abs=0.02)


@pytest.mark.parametrize(
    ("keys", "titles"),
    [
        ({}, ["Over 50 paths", "Phase portrait", "Histogram of 50 paths at time 400", "Survival"]),
        ({"run__method": "law"}, ["Mean", "Law at time 400", "Quasi-stationary"]),
        ({"run__method": "mean-field"}, ["Phase portrait"]),
        ({"run__save": [0], "sweep__eps": [1, 0.1]}, ["Survival", "Mean ± 1 standard error"]),
    ],
)
def test_pictures(keys, titles):
    figure = plot(starter("chemostat", run__paths=50, **keys).run(), "a.png")
    drawn = "\n".join(axes.get_title() for axes in figure.axes)
    assert all(title in drawn for title in titles)


def test_a_law_misses_no_forced_jump_and_follows_changes_in_time():
    conditions = ["t >= 0.9", "t > 0.1", "t == 0.82", "t > 0", "sin(9*t) > 0", "t >= 0.45"]
    law = hybrid({"n": 0}, jumps=[{"when": c, "change": {"n": 1}} for c in conditions], method="law", until=1).run()
    assert law.probability.sel(time=1, n=7) == pytest.approx(1)
    law = hybrid({"n": 0}, jumps=[step(1, n="where(t < 1, 1, 2)")], method="law", until=2).run()
    assert (law.probability * law.n)[-1].sum() == pytest.approx(3, rel=1e-5)


def test_switching_keeps_what_the_jumps_conserve():
    jumps = [step("5*A", A=-1, B=1), step("B", A=1, B=-1)]
    result = hybrid({"A": 100, "B": 500}, jumps=jumps, method="switching", until=9, threshold=100, paths=20).run()
    np.testing.assert_allclose(result.A + result.B, 600, atol=1e-6)
    pairs = hybrid(
        {"P": 5000, "D": 0},
        jumps=[step("P*(P - 1)/1000", P=-2, D=1)],
        method="switching",
        until=1e6,
        stop="D == 2500",
        paths=50,
    )
    assert (pairs.run().status == "stopped").all()
    with pytest.warns(StudyWarning, match="over a tenth of itself"):
        hybrid({"n": 5000}, jumps=[{"rate": 1, "set": {"n": 0}}], method="switching", until=0.01).run()


def test_the_default_step_does_not_miss_a_passage():
    keys = {"until": np.inf, "save": [0], "stop": "abs(n - 10000) >= 50", "paths": 3000}
    assert_mean(
        hybrid({"n": 10_000}, jumps=[step(1, n=1), step(1, n=-1)], method="diffusion", **keys).run().stop_time, 1250
    )


def test_a_rest_point_that_loses_its_viability_between_jumps():
    with pytest.warns(StudyWarning, match="not viable"):
        hybrid({"n": 0}, {"x": (1, "x*(0.5 + cos(t) - x)")}, [step("x/1e9", n=1)], method="averaged", until=6).run()


def test_a_network_of_queues_slides_along_several_borders():
    jumps = [step(1, A=1), step("2*(A > 0)", A=-1, B=1), step("where(B > 0, 3, 0)", B=-1, out=1)]
    result = hybrid({"A": 1, "B": 4, "out": 0}, jumps=jumps, method="mean-field", until=9).run().sel(time=9)
    np.testing.assert_allclose([result.A, result.B, result.out], [0, 0, 14], atol=1e-8)
