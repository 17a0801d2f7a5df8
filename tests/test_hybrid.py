"""Exact paths of hybrid processes, against closed forms and known laws."""

import warnings

import numpy as np
import pytest
from scipy import stats
from support import assert_law, assert_mean, assert_same_data, assert_same_mean, hybrid, starter, step

from pdmp_fem import RunError, StudyError, StudyWarning

pytestmark = pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")


def last(study):
    return study.run().isel(time=-1).squeeze()


def test_birth_and_death():
    n = last(hybrid({"n": 50}, jumps=[step("n", n=1), step("1.5*n", n=-1)], until=2, paths=20_000)).n
    assert_mean(n, 50 / np.e)
    assert_mean((n - 50 / np.e) ** 2, 50 * 5 * (1 - 1 / np.e) / np.e)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("2*(1 + sin(t))", 2 * (101 - np.cos(100))),
        ("1e7*(50 < t < 50.000001)", 10),
        ("1e5*exp(-((t - 50)/1e-4)^2)", 10 * np.sqrt(np.pi)),
        ("1e5*max(0, 1 - 1e4*abs(t - 70))", 10),
        ("1e5*(tanh(1e6*(t - 30)) - tanh(1e6*(t - 30.0001)))", 20),
        ("1e5/(1 + ((t - 60)/1e-4)^2)", 10 * np.pi),
        ("1e3*(t - floor(t) < 1e-4)", 10),
        ("1e3*(sin(t) > cos(1e-3))", 32),
        ("1e7*(50 < x < 50.000001)", 10),
        ("1e5*exp(-((x - 50)/1e-4)^2)", 10 * np.sqrt(np.pi)),
    ],
)
def test_no_pulse_is_stepped_over(rate, expected):
    flows = {"x": (0, 1)} if "(x" in rate or " x " in rate else {}
    assert_mean(last(hybrid({"n": 0}, flows, [step(rate, n=1)], until=100, save=[100], paths=1000)).n, expected)


def test_a_pulse_in_a_derivative():
    flows = {"x": (0, "1e6*(5 < t < 5.000001)"), "y": (1, "1e4*y*exp(-((t - 7)/1e-4)^2)")}
    end = last(hybrid(flows=flows, until=10))
    np.testing.assert_allclose([end.x, end.y], [1, np.exp(np.sqrt(np.pi))], rtol=1e-7)


def test_a_rate_with_no_bound():
    result = hybrid({"n": 0}, {"x": (1, "x")}, [step("x", n=1)], stop="n > 0", until=np.inf, save=[0], paths=20_000)
    assert_law(result.run().stop_time, lambda t: 1 - np.exp(1 - np.exp(t)))


def test_jumps_that_move_a_flow():
    """Shot noise: Campbell's theorem."""
    x = last(hybrid(flows={"x": (0, "-x")}, jumps=[step(3, x=0.5)], until=20, save=[20], paths=20_000)).x
    assert_mean(x, 1.5)
    assert_mean((x - 1.5) ** 2, 3 * 0.25 / 2)


def test_a_brief_crossing_and_a_crossed_equality():
    flows = {"x": (0, "v"), "v": (1, "-x")}
    jumps = [{"when": "x > 0.99999", "change": {"peaks": 1}}, {"when": "x == 0.5", "change": {"crossings": 1}}]
    end = last(hybrid({"peaks": 0, "crossings": 0}, flows, jumps, until=20 * np.pi))
    assert (end.peaks, end.crossings, end.jumps) == (10, 20, 30)
    assert last(hybrid(flows=flows, until=9, stop="x == -0.5")).stop_time == pytest.approx(7 * np.pi / 6, rel=1e-8)


def test_forced_jumps_fire_in_order_from_the_state_before():
    jumps = [
        {"when": "t >= 1", "set": {"a": "b", "b": "a"}},
        {"when": "t > 1", "set": {"c": "10*a + b"}},
        {"when": "a == 1", "change": {"starts": 1}},
        {"when": "c > 0", "set": {"a": 1}},
    ]
    result = hybrid({"a": 1, "b": 2, "c": 0, "starts": 0}, jumps=jumps, until=1, save=[0, 0.999, 1]).run().squeeze()
    assert result[["a", "b", "c", "starts"]].to_dataarray().T.values.tolist() == [
        [1, 2, 0, 1],
        [1, 2, 0, 1],
        [1, 1, 21, 2],
    ]


def test_two_jumps_on_one_condition_both_fire():
    jumps = [{"when": "v >= 1", "set": {"v": 0}}, {"when": "v >= 1", "change": {"spikes": 1}}]
    end = last(hybrid({"spikes": 0}, {"v": (0, "1.5 - v")}, jumps, until=10))
    assert end.spikes == 9
    assert end.v == pytest.approx(1.5 * (1 - np.exp(9 * np.log(3) - 10)), rel=1e-6)


def test_a_stop_that_a_forced_jump_would_undo():
    end = last(hybrid(flows={"v": (0, 1)}, jumps=[{"when": "v >= 1", "set": {"v": 0}}], until=3, stop="v >= 1"))
    assert (end.status, end.stop_time, end.v) == ("stopped", pytest.approx(1), pytest.approx(1))


@pytest.mark.parametrize("epsilon", [1, 1e-3, 1e-9])
def test_a_stiff_flow_is_right_between_its_steps(epsilon):
    result = hybrid(flows={"x": (5, "2 + sin(t) - x")}, until=20, epsilon=epsilon).run().squeeze()
    t, gain = result.time.values, 1 / (1 + epsilon**2)
    exact = 2 + gain * (np.sin(t) - epsilon * np.cos(t)) + (3 + gain * epsilon) * np.exp(-t / epsilon)
    np.testing.assert_allclose(result.x, exact, rtol=1e-7)


def test_robertson():
    """The values at t = 40 are those of Hairer and Wanner's stiff test problem."""
    flows = {"a": (1, "-0.04*a + 1e4*b*c"), "b": (0, "0.04*a - 1e4*b*c - 3e7*b^2"), "c": (0, "3e7*b^2")}
    end = last(hybrid(flows=flows, until=40))
    np.testing.assert_allclose([end.a, end.b, end.c], [0.7158270687, 9.185534765e-6, 0.2841637457], rtol=1e-7)


def test_a_density_comes_back_from_under_the_smallest_float():
    jumps = [{"when": "t >= 1", "set": {"h": "h/2"}}]
    result = hybrid(flows={"h": (1, "h*(t - 1)")}, jumps=jumps, until=2, save=[0.001, 1, 2], epsilon=1e-5).run()
    np.testing.assert_allclose(result.h[0], [np.exp(-99.95), 0, 0.5], rtol=1e-6)


def test_a_tank_drains_and_a_flow_slides_along_a_border():
    end = last(hybrid(flows={"h": (1, "-sqrt(h)")}, until=5, stop="h <= 0"))
    assert end.stop_time == pytest.approx(2, rel=1e-7)
    result = hybrid(flows={"q": (0.5, "t/4 - (q > 0)")}, until=6, save=[0.25, 2, 3.9, 6]).run()
    np.testing.assert_allclose(result.q[0], [0.25 + 1 / 128, 0, 0, 0.5], atol=1e-7)


def test_a_variable_that_is_only_rounding_does_not_crawl():
    flows = {"x": (0.3, "1 - x"), "y": (0.1, "(1 - 3*y)/3"), "gap": (0, "x - 3*y")}
    assert abs(last(hybrid(flows=flows, until=1000)).gap) < 1e-9


@pytest.mark.parametrize("epsilon", [1e-2, 1e-3, 1e-5])
def test_remembered_transients_keep_the_law(epsilon):
    """A telegraph drives a fast variable, which drives a count. Their means solve linear equations."""
    jumps = [step("2*(1 - on)", on=1), step("2*on", on=-1), step("3*(x - 1)", n=1)]
    end = last(hybrid({"on": 0, "n": 0}, {"x": (1, "1 + on - x")}, jumps, until=1, paths=100_000, epsilon=epsilon))
    lagging = 0.5 - np.exp(-4) / 2 / (1 - 4 * epsilon)
    assert_mean(end.x - 1, lagging)
    assert_mean(end.n, 3 * (0.5 - (1 - np.exp(-4)) / 8 - epsilon * lagging))
    if epsilon > 1e-4:  # Else hardly a path is in a transient.
        assert_mean(end.x - 1 - end.on, lagging - 0.5 + np.exp(-4) / 2)


def test_a_fast_flow_that_is_not_viable_is_slow_to_come_back():
    keys = {"D": 2.82, "B": 0.2, "r": 0.2, "run__until": 30, "run__save": [30], "run__paths": 1500}
    slow, fast = (last(starter("trees-insects", eps=eps, **keys)).N for eps in (1e-3, 1e-6))
    assert_same_mean(slow, fast)
    with pytest.warns(StudyWarning, match="not viable"):
        averaged = last(starter("trees-insects", run__method="averaged", **keys)).N
    assert fast.mean() - averaged.mean() > 5 * np.hypot(stats.sem(fast), stats.sem(averaged))


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("trees-insects", {"eps": 1e-3}),
        ("trees-insects", {"run__method": "averaged"}),
        ("neuron", {}),
        ("trees-insects", {"continuous": {}, "define__H": 1}),
        ("canard", {"omega": 1000, "run__step": 1e-3}),
    ],
)
def test_a_path_depends_on_its_number_alone(name, keys):
    keys = keys | {"run__until": 4}
    many = starter(name, **keys, run__paths=40, run__save=0.002).run(threads=3)
    few = starter(name, **keys, run__paths=9, run__save=[1, 4]).run(threads=1)
    assert_same_data(many.isel(path=slice(9)).sel(time=[1, 4]), few)


def test_a_result_is_extended_and_run_again():
    starter("neuron", run__paths=5).run("a.nc")
    assert_same_data(starter("neuron", run__paths=12).run("a.nc", resume=True), starter("neuron", run__paths=12).run())


def test_paths_that_cannot_go_on():
    idle = hybrid({"n": 3}, jumps=[step("n", n=-1)], until=np.inf, save=[1e9], stop="n > 5")
    assert (last(idle).status, last(idle).n) == ("absorbed", 0)
    with pytest.warns(StudyWarning, match="max_jumps"):
        cut = hybrid({"n": 1}, jumps=[step("n^2", n=1)], until=50, max_jumps=1000).run().squeeze()
    assert (cut.status, cut.n[0], cut.jumps) == ("max_jumps", 1, 1000) and np.isnan(cut.n[-1])
    with pytest.warns(StudyWarning) as caught:
        hybrid(flows={"x": (0, "cos(t)")}, until=np.inf, save=[1], stop="x > 2", max_jumps=10).run()
    assert any("was not met" in str(warning.message) for warning in caught)


BOUNCE = {"name": "bounce", "when": "x <= 0 and v < 0", "set": {"v": "-v/2"}}
SEESAW = [{"when": "n == 1", "set": {"n": 2}}, {"name": "down", "when": "n == 2", "set": {"n": 1}}]


@pytest.mark.parametrize(
    ("counts", "flows", "jumps", "message"),
    [
        (
            {"n": 0},
            {},
            [step("2.5 - n", n=1) | {"name": "up"}],
            r"jump 'up' is negative \(-0.5\) at t = .*, with n = 3",
        ),
        ({"n": 0}, {"x": (1, -1)}, [step("1e-9*x", n=1)], r"jump 1 is negative .* with n = 0, x = -"),
        ({"n": 2}, {}, [step("1/n", n=-1)], r"jump 1 is not finite \(inf\) at t = .*, with n = 0"),
        ({"n": 0}, {"x": (1, -1)}, [step("1e-9*sqrt(x)", n=1)], r"jump 1 is not finite .* at t = 1, with n = 0"),
        ({"n": 2}, {}, [step(1, n=-1)], r"jump 1 would take n to -1 at t = .*, with n = 0, but a count cannot"),
        ({"n": 3}, {}, [{"rate": 1, "set": {"n": "n/2"}}], "take n to 1.5 .* whole number"),
        ({}, {"x": (1, "x^2")}, [], "blows up at t = (1|0.99999.*|1.0000.*), with x = "),
        ({}, {"x": (0, "1 + x^2")}, [], "blows up at t = 1.5707"),
        ({}, {"x": (1, "50*x")}, [], "blows up at t = 13.8"),
        ({}, {"x": (0, "sqrt(1 - t)")}, [], "derivative of x is not finite at t = 1,"),
        ({"n": 1}, {}, SEESAW, "without end at t = 0, with n = ."),
        ({}, {"x": (1, "v"), "v": (0, -2)}, [BOUNCE], "without end at t = (3|2.9999.*), with x = .*'bounce'"),
        ({"n": 0}, {}, [{"when": "log(n - 1) > 0", "set": {"n": 1}}], "condition of jump 1 is not defined at t = 0"),
    ],
)
def test_failures_name_the_jump_the_time_and_the_state(counts, flows, jumps, message):
    with pytest.raises(RunError, match=message):
        hybrid(counts, flows, jumps, until=100).run()


def test_a_rate_that_is_negative_by_rounding_is_zero():
    assert last(hybrid({"n": 0}, jumps=[step("0.3 - 0.1*n", n=1)], until=1000)).n == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"counts": {"n": 1.5}}, "counts.n: is 1.5, and must be a whole"),
        ({"jumps": [step(1, N=1)]}, r"jumps.1.change.N: .* Did you mean 'n'"),
        ({"jumps": [step(1, n=0.5)]}, "jumps.1.change.n: is 0.5"),
        ({"jumps": [step(-1, n=1)]}, "jumps.1.rate: is negative"),
        ({"jumps": [{"change": {"n": 1}}]}, "jumps.1.rate: give either"),
        ({"jumps": [step(1, n=1) | {"set": {"n": 1}}]}, "jumps.1.set.n: is also in"),
        ({"define": {"a": "b", "b": "a"}}, "depends on itself"),
        ({"define": {"n": 1}}, "define.n: the name 'n' is a count's"),
        ({"define": {"a0": "n"} | {f"a{k + 1}": f"a{k} + a{k}" for k in range(99)}}, "written out"),
        ({"parameters": {"n": 1}}, "counts.n: the name 'n' is a parameter's"),
        ({"counts": {}}, "at least one variable"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        hybrid(**{"counts": {"n": 1}, "until": 1} | keys)


def test_any_name_will_do():
    define = {"lambda": "ρ*values", "S": "2*E", "E": "t"}
    end = last(hybrid({"values": 2}, {"ρ": (3, 0)}, define=define, until=1))
    assert (end["lambda"], end.S) == (6, 2)


@pytest.mark.parametrize("condition", ["v > 1", "v >= 1"])
def test_an_asymptote_is_never_crossed(condition):
    jumps = [{"when": condition, "change": {"spikes": 1}, "set": {"v": 0}}]
    assert last(hybrid({"spikes": 0}, {"v": (0, "1 - v")}, jumps, until=500)).spikes == 0
    gene = [*jumps, step("1 - on", on=1), step("on", on=-1)]
    result = hybrid({"spikes": 0, "on": 1}, {"v": (0, "on - v")}, gene, until=50, epsilon=0.02, paths=20).run()
    assert not result.spikes.any()
    assert last(hybrid({"spikes": 0}, {"v": (0, "1.001 - v")}, jumps, until=70)).spikes == 10


@pytest.mark.parametrize("method", ["exact", "diffusion"])
def test_extinction_ends_a_path_whatever_flows_on(method):
    warnings.filterwarnings("ignore", ".*took a count to 0")
    jumps = [step("n*(1 + sin(t)/2)", n=1), step("5*n", n=-1)]
    result = hybrid(
        {"n": 1}, {"x": (0, "cos(t) - x")}, jumps, until=np.inf, save=[9], stop="n >= 50", method=method, paths=50
    )
    assert (result.run().status == "absorbed").all()


@pytest.mark.parametrize(
    "condition", ["x*y > 1.01", "x*y == 1.01", "floor(100*x*y) - 100 == 1", "log(x) - t/1.001 > 0.004"]
)
def test_rounding_does_not_make_one_crossing_several(condition):
    flows = {"x": (1, "x"), "y": (1, "-y*(1 - k)")}
    study = hybrid(
        {"n": 0}, flows, [{"when": condition, "change": {"n": 1}}], sweep={"k": np.linspace(1e-3, 2e-3, 20)}, until=10
    )
    assert (study.run().n[..., -1] == 1).all()
