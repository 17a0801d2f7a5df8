"""Forced jumps at walls and on timetables, and formulas that are 0/0, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import exprel
from support import hybrid, line, solve, step

from pdmp_fem import Prey, RunError, StudyError

pytestmark = pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")
FALL = np.sqrt(2 / 9.8)  # The time to drop by 1.


def last(study):
    return study.run().isel(time=-1).squeeze()


def ball(condition, floor, restitution, until, reset=False, **run):
    after = {"v": f"-{restitution}*v"} | ({"y": floor} if reset else {})
    bounce = {"name": "bounce", "when": condition, "set": after, "change": {"n": 1}}
    flows = {"y": (floor + 1, "v"), "v": (0, -9.8)}
    return hybrid({"n": 0}, flows, [bounce], parameters={"f": floor}, until=until, save=[until], **run)


WALLS = ["y == f", "y <= f", "y < f", "f - y >= 0", "y <= f and v < 0", "(y - f)*(y - f + 3) == 0", "floor(y - f) < 0"]


@pytest.mark.parametrize("floor", [0, 1, -0.3, 1e4])
@pytest.mark.parametrize("condition", WALLS)
def test_a_ball_bounces_wherever_the_floor_is(condition, floor):
    for reset in (False, True):
        end = last(ball(condition, floor, 1, 100, reset))
        assert end.n == 111
        assert end.y - floor == pytest.approx(1 - 4.9 * (100 - 222 * FALL) ** 2, abs=1e-5)
    # The bounces pile up at 9 × FALL. The 31st comes 8 × 0.8^30 × FALL before that.
    assert last(ball(condition, floor, 0.8, FALL * (9 - 8 * 0.8**30.5))).n == 31


@pytest.mark.parametrize("restitution", [0.1, 0.8, 0.99])
@pytest.mark.parametrize("floor", [0, 1, 1e4])
@pytest.mark.parametrize("condition", WALLS[:5])
def test_bounces_that_pile_up_end_the_run(condition, floor, restitution):
    with pytest.raises(RunError, match=r"without end.*'bounce'") as caught:
        ball(condition, floor, restitution, 100).run()
    time = float(str(caught.value).split("t = ")[1].split(",")[0])
    assert time == pytest.approx(FALL * (1 + restitution) / (1 - restitution), rel=5e-3)


@pytest.mark.parametrize("method", ["exact", "mean-field", "diffusion"])
def test_a_particle_between_two_walls(method):
    walls = {"when": "x == 0 or x == 0.3", "set": {"v": "-v"}, "change": {"n": 1}}
    jumps = [walls, step(1, others=1)]
    end = last(hybrid({"n": 0, "others": 1000}, {"x": (0.1, "v"), "v": (0.7, 0)}, jumps, until=20.1, method=method))
    assert (end.n, end.x) == (47, pytest.approx(0.23))


TIMETABLES = {
    "t - p*floor(t/p) == 0": 100,
    "t - p*floor(t/p) <= 0": 100,
    "mod(t, p) == 0": 100,
    "not mod(t, p)": 100,
    "floor(t/p) == t/p": 100,
    "t/p - floor(t/p) <= 0": 100,
    "t == -p*floor(-t/p)": 100,
    "mod(t, p) < 1e-18": 100,
    "mod(t, p) < p/3": 100,
    "sin(pi*t/p) == 0": 100,
    "mod(t, p) == 0 and t > 0": 99,
    "mod(t, p) == p/4": 100,
    "mod(t - p/4, p) == 0": 100,
    "mod(t, p) == 0 or mod(t, 2*p) == 0": 100,
    "mod(t, 2*p) == 0 and mod(t, 3*p) == 0": 17,
    "mod(t, p) < 0": 0,
    "mod(t, p) >= p": 0,
}


@pytest.mark.parametrize("method", ["exact", "law"])
@pytest.mark.parametrize(("condition", "doses"), TIMETABLES.items())
def test_every_spelling_of_a_timetable_is_exact(condition, doses, method):
    periods = 100 if method == "exact" else 10
    doses = 2 if (doses, periods) == (17, 10) else max(doses - 100 + periods, 0)
    for period in (0.3, 2.4, 0.7, 1 / 3)[: 4 if method == "exact" else 1]:
        jumps, until = [{"when": condition, "change": {"n": 1}}], (periods - 0.5) * period
        end = last(hybrid({"n": 0}, jumps=jumps, parameters={"p": period}, until=until, save=[until], method=method))
        assert (end.n * end.get("probability", 1)).sum() == doses


def test_a_timetable_among_random_jumps_and_on_a_phase():
    jumps = [{"when": "mod(t, 0.1) == 0", "change": {"n": 1, "c": 1}}, step("5*c", m=1)]
    jumps += [{"when": "mod(a, 0.7) == 0", "change": {"up": 1}}, {"when": "mod(-a, 0.7) <= 0", "change": {"down": 1}}]
    flows = {"c": (0, "-c"), "a": (0.1, "2 + cos(t)")}
    result = hybrid(dict.fromkeys(["n", "m", "up", "down"], 0), flows, jumps, until=30, save=0.1, paths=5).run()
    assert (result.n == np.arange(1, 302)).all()
    turns = np.floor((0.1 + 2 * result.time + np.sin(result.time)) / 0.7)
    assert (result.up == turns).all() and (result.down == turns).all()


@pytest.mark.parametrize(("stop", "time"), [("mod(t, 0.3) == 0 and t > 1", 1.2), ("mod(t, 5) == 1 and t > 2", 6)])
def test_a_stop_on_a_timetable(stop, time):
    assert solve(until=10, stop=stop).stop_time == pytest.approx(time, rel=1e-12)
    assert last(hybrid({"n": 0}, until=10, stop=stop)).stop_time == pytest.approx(time, rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "at", "limit"),
    [
        ("0.1*(x + 40)/(1 - exp(-(x + 40)/10))", -40, 1),
        ("0.1/(1 - exp(-x/10 - 4))*(x + 40)", -40, 1),
        ("(25 - x)*(exp((25 - x)/10) - 1)^-1", 25, 10),
        ("(1 - exp(-x))/x", 1e-30, 1),
        ("sin(pi*x)/(x - 1)", 1, -np.pi),
        ("(1 - cos(x))/x^2", 0, 0.5),
        ("(x - sin(x))/x^3", 0, 1 / 6),
        ("log(x/y)/(x - y)", 2, 0.5),
        ("top/bottom", 0, 3),
    ],
)
def test_a_formula_takes_its_limit(formula, at, limit):
    define = {"f": formula, "top": "3*x", "bottom": "tanh(x)"}
    jumps = [{"when": f"abs(f - {limit}) < 1e-6", "change": {"n": 1}}]
    end = last(hybrid({"n": 0}, {"x": (at, 0), "y": (2, 0), "z": (0, "f")}, jumps, define, until=2))
    assert (end.f, end.z, end.n) == (pytest.approx(limit), pytest.approx(2 * limit), 1)
    if "top" not in formula:
        end = last(
            hybrid(flows={"z": (formula, formula)}, parameters={"x": at and float(f"{at:.9f}"), "y": 2}, until=1)
        )
        assert end.z == pytest.approx(2 * limit)


@pytest.mark.parametrize("formula", ["abs(x)/x", "x/x^2", "x/(x + y)", "(1 + x)/x"])
def test_a_formula_with_no_limit_is_still_an_error(formula):
    with pytest.raises(RunError, match="not finite"):
        hybrid(flows={"x": (0, 0), "y": (0, 0), "z": (0, formula)}, until=1).run()
    with pytest.raises(StudyError, match="finite"):
        hybrid(flows={"z": (formula, 0)}, parameters={"x": 0, "y": 0}, until=1)


def test_a_rate_of_infection_in_an_empty_population():
    jumps = [step("S*I/(S + I)", S=-1, I=1), step("S", S=-1), step("I", I=-1)]
    end = last(hybrid({"S": 5, "I": 2}, jumps=jumps, until=100))
    assert (end.S, end.I, end.status) == (0, 0, "finished")


def test_a_sweep_through_a_removable_singularity():
    define = {"f": "(1 - exp(-k*t))/k", "g": "(exp(k*t) - exp(j*t))/(k - j)"}
    end = last(hybrid({"n": 0}, define=define, sweep={"k": [-1, 0, 1]}, parameters={"j": 1}, until=2))
    np.testing.assert_allclose([end.f, end.g], [2 * exprel(-2 * end.k), 2 * np.exp(2) * exprel(2 * end.k - 2)])


def test_a_gate_that_starts_or_rests_on_its_singularity():
    opening = "0.1*(v + 40)/(1 - exp(-(v + 40)/10))"
    flows = {"v": (-40, "30*m - 0.3*(v + 54)"), "m": (0.05, f"{opening}*(1 - m) - 4*m")}

    def slope(_, y):
        return [30 * y[1] - 0.3 * (y[0] + 54), (1 - y[1]) / exprel(-(y[0] + 40) / 10) - 4 * y[1]]

    expected = solve_ivp(slope, (0, 3), [-40, 0.05], rtol=1e-11, atol=1e-12).y[:, -1]
    end = last(hybrid(flows=flows, until=3))
    np.testing.assert_allclose([end.v, end.m], expected, rtol=1e-7)
    clamped = hybrid({"n": 0}, flows | {"v": (-40, 0)}, [step("m", n=1)], until=1, method="averaged")
    assert last(clamped).m == pytest.approx(0.2)


def test_a_coefficient_that_is_0_over_0_on_a_node():
    prey = [Prey(name="N", count=1, predation="(1 - exp(-x))/x")]
    assert solve(prey, line(20), {"initial": 1}, method="flow", until=1).pressure_N[0] == pytest.approx(0.7965995993)


@pytest.mark.parametrize(
    ("flows", "jumps"),
    [
        ({"y": (2, "v"), "v": (0, "-9.8 - 0.1*v*abs(v)")}, [("y == 1", {"v": "-0.8*v"})]),
        ({"y": (2, "v"), "v": (0, "-9.8 - 0.1*v*abs(v)")}, [("y <= 1", {"v": "-0.8*v"})]),
        ({"y": (1, "v"), "v": (0, -9.8)}, [("y == 0", {"v": "-0.5*v"}), ("v == 0", {})]),
        ({"a": (2, "1.5*s - 1"), "b": (2, "0.5 - 1.5*s"), "s": (0, 0)}, [("a == 1", {"s": 1}), ("b == 1", {"s": 0})]),
    ],
)
def test_jumps_that_pile_up_beside_another_switch(flows, jumps):
    with pytest.raises(RunError, match="Forced jumps fire without end"):
        hybrid({"n": 0}, flows, [{"when": when, "set": to, "change": {"n": 1}} for when, to in jumps], until=9).run()


@pytest.mark.parametrize(
    "condition",
    [
        "cos(2*pi*t/p) == 1",
        "1 - cos(2*pi*t/p) <= 0",
        "cos(pi*t/p)^2 == 1",
        "sin(pi*t/p)^2 == 0",
        "abs(sin(pi*t/p)) <= 0",
        "tan(pi*t/p) == 0",
        "sin(2*pi*t/p) == 1",
        "mod(t, p)^2 == 0",
    ],
)
def test_a_timetable_that_only_touches_its_value(condition):
    dose = {"when": condition, "change": {"n": 1}}
    assert (last(hybrid({"n": 0}, jumps=[dose], sweep={"p": [0.1, 1, 7]}, until="99.9*p", save=[0])).jumps == 100).all()


@pytest.mark.parametrize("low", [0, 0.7])
@pytest.mark.parametrize("wall", ["x <= low", "x == low"])
def test_a_reset_that_lands_on_another_wall(wall, low):
    jumps = [{"when": "x >= low + 0.3", "change": {"n": 1, "x": -0.3}}, {"when": wall, "change": {"k": 1}}]
    end = last(hybrid({"n": 0, "k": 0}, {"x": ("low + 0.05", 1)}, jumps, parameters={"low": low}, until=30))
    assert (end.n, end.k) == (100, 100)


def test_a_parameter_one_rounding_error_from_a_singularity():
    define = {"f": "(exp(-0.3*t) - exp(-k*t))/(k - 0.3)", "g": "(2^(k - 0.3) - 1)/(k - 0.3)", "h": "(1 - exp(-t))/k"}
    end = last(hybrid({"n": 0}, define=define, sweep={"k": [0.1 * 3, 0.3 + 1e-13, 0.3 + 1e-7, 1e-9]}, until=2))
    np.testing.assert_allclose(end.f, 2 * np.exp(-0.6) * exprel(2 * (0.3 - end.k)), rtol=1e-6)
    np.testing.assert_allclose(end.g, np.log(2) * exprel(np.log(2) * (end.k - 0.3)), rtol=1e-6)
    slow = last(hybrid({"n": 0}, define={"f": "(1 - exp(-k*t))/k"}, parameters={"k": 1e-9}, until=1e9))
    assert slow.f == pytest.approx(-1e9 * np.expm1(-1))
