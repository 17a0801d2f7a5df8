"""Time averages and particles, against master equations and closed forms."""

import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, stats
from support import (
    assert_mean,
    assert_same_data,
    assert_same_mean,
    cli,
    command,
    fields,
    hybrid,
    line,
    settings,
    starter,
    step,
    study,
)

from pdmp_fem import Prey, StudyError, StudyWarning, load, plot
from pdmp_fem.batch.journal import Journal

LOGISTIC = [step("n", n=1), step("n*n/capacity", n=-1)]


def logistic(capacity=20, **run):
    keys = {"until": 10, "save": [5, 10], "stop": "n == 0", "particles": 200, "paths": 30} | run
    return hybrid({"n": "capacity"}, jumps=LOGISTIC, parameters={"capacity": capacity}, **keys)


def generator(births, deaths):
    """Of a chain on 0, 1, …, in which 0 is absorbing."""
    rates = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1)
    return rates - np.diag(rates.sum(axis=1))


def logistic_generator(capacity):
    n = np.arange(5.0 * capacity + 20)
    return generator(n, n * n / capacity)


def test_no_bias_and_intervals_that_cover():
    """Sixty runs of twenty paths each. A chance of 1e-7 is out of reach of as many plain paths."""
    exact = linalg.expm(10 * logistic_generator(20))[20, 0]
    estimates = logistic(paths=1200).run().stop_probability.sel(time=10).values
    assert 1e-8 < exact < 1e-6
    assert_mean(estimates, exact)
    runs = estimates.reshape(60, 20)
    covered = np.abs(runs.mean(axis=1) - exact) < stats.t.ppf(0.975, 19) * stats.sem(runs, axis=1)
    assert covered.mean() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 60)


def test_the_quasi_stationary_law_and_its_rate():
    rates, modes = linalg.eig(logistic_generator(10)[1:, 1:].T)
    law = np.abs(modes[:, rates.real.argmax()].real)
    result = logistic(10, until=30, save=[30], paths=40).run()
    assert_mean(result.decay_rate, -rates.real.max())
    assert_mean(result.n[:, -1], law @ np.arange(1, len(law) + 1) / law.sum())
    assert np.allclose(result.particle_weight.sum("particle"), 1)
    assert np.allclose((result.particle_weight * result.particle_n).sum("particle"), result.n[:, -1])
    drawn = {axes.get_ylabel(): axes for axes in plot(result).axes}
    assert drawn["stop_probability"].get_yscale() == "log" and "Quasi-stationary" in drawn["probability"].get_title()


def test_survival_keeps_its_digits():
    dying = hybrid({"n": 3}, jumps=[step("n", n=-1)], until=40, save=[40], stop="n == 0", particles=200, paths=30)
    assert_mean(dying.run().survival[:, -1], 3 * np.exp(-40))


def test_the_averaged_community_against_its_law():
    prey = [Prey(name="N", count=8, birth=1, competition=0.05, predation="exp(-(x - 0.5)^2 / 0.1)")]
    keys = {"prey": prey, "predators": {"competition": 20}, "floor": 0, "until": 5, "save": [5], "stop": "N == 0"}
    exact = float(study(**keys, method="law").run().probability.sel(time=5, N=0))
    assert_mean(study(**keys, method="averaged", particles=200, paths=30).run().stop_probability[:, -1], exact)


FLIP = [step("1 + integral(u)", n=1), step("n", n=-1)]
FIELD = {"u": {"initial": "x", "diffusion": 0.1, "reaction": "0.2*n*x - u"}}
COMMUNITY = {"prey": [Prey(name="N", count=2, birth=1, competition=0.3, predation="x")], "floor": 0}
MODELS = {
    "flow": lambda **run: hybrid({"n": 3}, {"x": (0, "n - x")}, [step(3, n=1), step("n", n=-1)], stop="x > 4.5", **run),
    "fields": lambda **run: fields(line(6), FIELD, {"n": 0}, jumps=FLIP, stop="n >= 5", **run),
    "community": lambda **run: study(**COMMUNITY, stop="N == 0", **run),
    "foraging": lambda **run: small("foraging", "prey < 0.6*PREY", run, prey__scale=10, predators__scale=2),
    "coevolution": lambda **run: small("exit", None, run, K=40),
    "evolving": lambda **run: small("evolving", "plants < 10", run, prey__plants__count=10, run__epsilon=1),
}


def small(name, stop, run, **keys):
    keys |= {f"run__{key}": value for key, value in {"seed": 1, "particles": 0, **run}.items()}
    if stop and "PREY" in stop:
        start = starter(name, **keys | {"run__particles": 0, "run__paths": 1, "run__save": [0]}).run().prey
        stop = stop.replace("PREY", str(float(start[0, 0])))
    return starter(name, **keys | ({"run__stop": stop} if stop else {}))


@pytest.mark.parametrize("model", MODELS)
def test_each_model_against_plain_sampling(model):
    plain = MODELS[model](until=3, save=[3], paths=2000).run().stop_time.notnull()
    assert 10 < plain.sum() < 1990
    assert_same_mean(plain, MODELS[model](until=3, save=[3], particles=50, paths=20).run().stop_probability[:, -1])


def test_a_chance_of_zero_is_never_silent():
    with pytest.warns(StudyWarning, match="stop_probability cannot be trusted"):
        assert not logistic(40, score="t", paths=8).run().stop_probability.any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stop": None}, "run.particles.*run.stop"),
        ({"score": "log(n - 20)"}, "run.score.*not finite"),
        ({"burn_in": 11}, "run.burn_in"),
        ({"particles": 10**9}, "run.particles"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        logistic(**keys).run()


def test_the_same_bits_on_ranks_and_after_more_paths(mpi):
    logistic(paths=10).run("part.nc", threads=1)
    whole = logistic(paths=20).run("whole.nc", threads=2)
    assert cli("run", "whole.nc", "-o", "ranks.nc", ranks=2).returncode == 0
    assert_same_data(whole, "ranks.nc")
    assert_same_data(whole, logistic(paths=20).run("part.nc", resume=True))


def test_a_system_that_is_killed_goes_on_to_the_same_bits():
    logistic(paths=4).run("short.nc")
    changes = {"run.until": 200, "run.save": [100, 200], "run.particles": 2000, "run.paths": 1}
    words = command("run", "short.nc", "-o", "long.nc", *settings(**changes))
    code = (
        "from pdmp_fem.batch import workers; workers._OVERRUN = 0.2; from pdmp_fem.cli.main import console; console()"
    )
    words[1:3], journal = ["-c", code], Journal(Path("long.nc.partial"))
    with subprocess.Popen(words, stderr=subprocess.PIPE) as running:
        while not any(journal.begun().values()):
            assert running.poll() is None
            time.sleep(0.01)
        running.kill()
    with pytest.warns(StudyWarning, match="Raise run.paths"):
        assert_same_data(load("short.nc", changes).run("long.nc", resume=True), load("short.nc", changes).run())


def queue(start, **run):
    return hybrid({"n": start}, jumps=[step(5, n=1), step("n", n=-1)], **run).run()


def test_time_averages():
    """The law is Poisson's, and the correlation exp(−t): so a path's average has a known variance."""
    result = queue(5, until=210, save=1, burn_in=10, paths=400)
    lags = np.abs(np.subtract.outer(*[np.arange(201)] * 2))
    assert not result.warnings
    assert_mean(result.average_n, 5)
    assert_mean((result.average_n - 5) ** 2, 5 * np.exp(-lags).mean())


def test_a_process_that_has_not_settled():
    with pytest.warns(StudyWarning, match="burn_in"):
        queue(50, until=4, save=0.1, burn_in=1, paths=50)
