"""Draws: each law against SciPy's, and each method against closed forms."""

import numpy as np
import pytest
from scipy import stats
from support import assert_mean, assert_same_data, hybrid, step

from pdmp_fem import RunError, StudyError

LAWS = {
    "uniform(-2, 5)": stats.uniform(-2, 7),
    "normal(3, 1e-4)": stats.norm(3, 1e-4),
    "lognormal(-1, 6)": stats.lognorm(6, scale=np.exp(-1)),
    "exponential(1e-9)": stats.expon(scale=1e-9),
    "gamma(0.01, 3)": stats.gamma(0.01, scale=3),
    "gamma(1, 2)": stats.gamma(1, scale=2),
    "gamma(2.5, 2)": stats.gamma(2.5, scale=2),
    "gamma(1e14, 1)": stats.norm(1e14, 1e7),
    "beta(4, 2)": stats.beta(4, 2),
    "beta(0.02, 0.7)": stats.beta(0.02, 0.7),
    "beta(1e6, 3)": stats.beta(1e6, 3),
    "poisson(0.01)": stats.poisson(0.01),
    "poisson(7)": stats.poisson(7),
    "poisson(30.5)": stats.poisson(30.5),
    "poisson(1e9)": stats.poisson(1e9),
    "binomial(12, 0.7)": stats.binom(12, 0.7),
    "binomial(90, 0.4)": stats.binom(90, 0.4),
    "binomial(1e9, 0.3)": stats.binom(10**9, 0.3),
    "binomial(1e12, 3e-12)": stats.binom(10**12, 3e-12),
    "binomial(1e9, 1 - 1e-7)": stats.binom(10**9, 1 - 1e-7),
    "geometric(0.2)": stats.geom(1 / 1.2, loc=-1),
    "geometric(1e9)": stats.geom(1 / (1 + 1e9), loc=-1),
}


@pytest.fixture(scope="module")
def samples():
    flows = {f"x{k}": (formula, 0) for k, formula in enumerate(LAWS)}
    return hybrid(flows=flows, until=0, save=[0], paths=100_000).run()


@pytest.mark.parametrize(("number", "law"), list(enumerate(LAWS.values())), ids=list(LAWS))
def test_each_law_is_scipys(samples, number, law):
    values = samples[f"x{number}"].values.ravel()
    for level in law.ppf([0.002, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999]):
        chance = law.cdf(level)
        assert abs((values <= level).mean() - chance) <= 4.2 * np.sqrt(chance * (1 - chance) / len(values))


def test_degenerate_laws_and_one_draw_for_each_call():
    formulas = ["gamma(0, 1)", "poisson(0)", "geometric(0)", "binomial(5, 0)", "binomial(500, 1) - 500", "normal(0, 0)"]
    formulas += ["floor(mod(uniform(0, 9), 1))", "where(1 < 0, gamma(-1, 1), 0)", "normal(0, 1) == normal(0, 1)"]
    result = hybrid(flows={f"x{k}": (f, 0) for k, f in enumerate(formulas)}, until=0, save=[0], paths=200).run()
    assert not any(result[f"x{k}"].any() for k in range(len(formulas)))


@pytest.mark.parametrize("method", ["exact", "diffusion"])
def test_changes_that_share_a_draw_keep_their_covariance(method):
    jump = step(400, x="a", y="a + normal(0, 2)", z="3*(uniform(0, 1) < 0.25) + min(a, 1)") | {
        "draw": {"a": "gamma(2, 1)"}
    }
    keys = {"method": method, "until": 1, "save": [1], "paths": 3000, "step": 0.1}
    end = hybrid(flows=dict.fromkeys("xyz", (0, 0)), jumps=[jump], **keys).run()
    assert_mean((end.x - 800) ** 2, 400 * 6)
    assert_mean((end.x - end.y) ** 2, 400 * 4)
    assert_mean(end.z, 400 * (0.75 + 2 - 3 / np.e))


def test_the_mean_field_takes_means():
    jumps = [
        step(1, x="exp(normal(0, 1))", y="floor(exponential(2))", z="binomial(poisson(c), beta(1, 3))^2"),
        {"every": 1, "change": {"w": "uniform(0, 1) < c/10"}},
    ]
    flows = dict.fromkeys("xyzw", (0, 0)) | {"c": ("uniform(3, 5)", 0)}
    end = hybrid(flows=flows, jumps=jumps, method="mean-field", until=1, save=[1]).run()
    expected = [np.exp(0.5), 1 / np.expm1(0.5), 1 + 16 * 0.1, 0.4]
    np.testing.assert_allclose([end[name].item() for name in "xyzw"], expected, rtol=1e-7)


def test_the_law_of_bursts_is_negative_binomial():
    jumps = [step(3, n="geometric(2)"), step("n", n=-1)]
    limit = hybrid({"n": 0}, jumps=jumps, method="law", until=1, save=[1]).run().limit
    np.testing.assert_allclose(limit, stats.nbinom(3, 1 / 3).pmf(limit.n), atol=1e-7)


def test_the_law_of_a_thinned_poisson_start():
    jumps = [{"rate": 1, "set": {"n": "binomial(n, 0.5)"}}]
    law = hybrid({"n": "poisson(8)"}, jumps=jumps, method="law", until=1, save=[1]).run().probability[0]
    expected = sum(stats.poisson(1).pmf(k) * stats.poisson(8 / 2**k).pmf(law.n) for k in range(30))
    np.testing.assert_allclose(law, expected, atol=1e-6)


def test_draws_come_from_the_paths_own_stream():
    def bursts(paths):
        return hybrid({"n": "poisson(3)"}, jumps=[step(2, n="poisson(n + 1)")], until=1, save=0.5, paths=paths)

    bursts(7).run("a.nc", threads=1)
    assert_same_data(bursts(40).run("a.nc", resume=True, threads=2), bursts(40).run(threads=1))


@pytest.mark.parametrize(
    ("jump", "method", "message"),
    [
        (step("uniform(0, 1)", n=1), "exact", "jumps.1.rate: uniform.* is a draw"),
        (step(1, n="exponential(2)"), "exact", "change.n: exponential.* is not a whole number"),
        (step(1, n="binomial(3, 1.5)"), "exact", r"change.n: binomial\(3, 1.5\) cannot be drawn"),
        (step(1, n="gamma(2)"), "exact", r"Write gamma\(shape, scale\)"),
        (step(1, n="1/uniform(0, 1)"), "mean-field", "infinite or have no closed form"),
        (step(1, n="min(n, poisson(3))"), "diffusion", "no closed form"),
        (step(1, n="floor(exponential(3))"), "law", "whole numbers only"),
        (step(1, n="poisson(3)"), "switching", "cannot take"),
    ],
)
def test_refusals(jump, method, message):
    with pytest.raises(StudyError, match=message):
        hybrid({"n": 1}, jumps=[jump], method=method, until=1)


def test_bursts_of_a_count_and_one_that_takes_too_many():
    jumps = [step(3, n="geometric(2)"), step("n", n=-1)]
    result = hybrid({"n": 0}, jumps=jumps, until=15, save=[15], paths=20_000, events=5).run()
    assert_mean(result.n, 6)
    assert_mean(result.n == 0, 1 / 27)
    assert (result.event_n.diff("event")[(result.event_jump == "2")[1:]] == -1).all()
    with pytest.raises(RunError, match=r"jump 1 would take n to -\d+ at t = [1-9].*with n = \d+,"):
        hybrid({"n": 50}, jumps=[step(1, n="-poisson(5)")], until=100, save=[100]).run()


def test_an_impossible_argument_ends_the_run_with_its_jump_and_time():
    study = hybrid({"n": 0}, jumps=[{"name": "brood", "every": 1, "change": {"n": "poisson(2.5 - t)"}}], until=5)
    with pytest.raises(RunError, match=r"'brood' fails at t = 3, .*poisson\(-0.5\) cannot be drawn"):
        study.run()
