"""Foraging: the individuals against known laws, and the limit against closed forms."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats
from support import assert_law, assert_mean, assert_same_data, assert_same_mean, cli, hybrid, starter, step

from pdmp_fem import Activity, ForagedPrey, Foragers, Foraging, Run, RunError, Study, StudyError, StudyWarning, plot
from pdmp_fem.models.foraging.quadrature import Quadrature

pytestmark = pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")
# With the mean 2.
LAWS = {
    "exponential": ({"law": "exponential"}, stats.expon(scale=2)),
    "gamma": ({"law": "gamma", "shape": 3}, stats.gamma(3, scale=2 / 3)),
    "gamma, steep at 0": ({"law": "gamma", "shape": 0.3}, stats.gamma(0.3, scale=2 / 0.3)),
    "weibull": ({"law": "weibull", "shape": 0.7}, stats.weibull_min(0.7, scale=2 / math.gamma(1 + 1 / 0.7))),
    "lognormal": ({"law": "lognormal", "shape": 0.8}, stats.lognorm(0.8, scale=2 * np.exp(-0.32))),
    "pareto": ({"law": "pareto", "shape": 1.6}, stats.pareto(1.6, scale=0.75)),
    "uniform": ({"law": "uniform"}, stats.uniform(0, 4)),
}
HAZARDS = {
    "prey*age^2": stats.weibull_min(3, scale=3 ** (1 / 3)),
    "0.3*prey/age^0.7": stats.weibull_min(0.3),
    "0.5*prey/(3 - age)": stats.beta(1, 0.5, scale=3),
    "1.2*prey/(1 + age)": stats.lomax(1.2),
    "where(age < 1, 0, prey)": stats.expon(1),
    # A density over a survival, which loses its digits at great ages; and one that is 0/0 at young ones too.
    "prey*exp(-log(age)^2/8) / (2*age*sqrt(2*pi)) / (1 - (1 + erf(log(age)/sqrt(8)))/2)": stats.lognorm(2),
    "prey*2*exp(-1/age^2) / age^3 / (1 - exp(-1/age^2))": stats.invweibull(2),
}
CASES = {name: (keys | {"mean": "2/prey"}, law) for name, (keys, law) in LAWS.items()}
CASES |= {text: ({"hazard": text}, law) for text, law in HAZARDS.items()}
FOREVER = {"law": "fixed", "mean": 1e50}


def foraging(searching, handling=None, prey=None, predators=None, sweep=None, **run):
    model = Foraging(
        prey=ForagedPrey(**{"scale": 1000, "initial": 1} | (prey or {})),
        predators=Foragers(**{"scale": 1000, "initial": 1} | (predators or {})),
        searching=Activity(**searching),
        handling=handling and Activity(**handling),
    )
    return Study(model, Run(**{"seed": 1} | run), sweep=sweep)


@pytest.mark.parametrize("name", CASES)
def test_sampled_durations(name):
    keys, law = CASES[name]
    study = foraging(keys, predators={"initial": 1e-3}, until=np.inf, save=[0], stop="prey < 1", paths=10_000)
    assert_law(study.run().stop_time, law.cdf)


@pytest.mark.parametrize(
    ("keys", "hazard"),
    [
        *(
            (keys | {"mean": "2/prey"}, lambda a, x, law=law: x * law.pdf(a * x) / law.sf(a * x))
            for keys, law in LAWS.values()
        ),
        ({"hazard": "prey^2*age"}, lambda a, x: x * x * a),
        ({"hazard": "1/max(2/prey - age, 0)"}, lambda a, x: 1 / (2 / x - a)),
        ({"law": "weibull", "mean": 1, "shape": "prey"}, lambda a, x: x * a ** (x - 1) * math.gamma(1 + 1 / x) ** x),
    ],
)
def test_the_hazard_follows_the_prey_during_a_search(keys, hazard):
    """The prey are so many that they grow as exp(t), and each predator catches once."""
    scale, times = 50_000, np.array([0.3, 0.6, 0.8])
    few = {"scale": scale, "initial": (20 if "prey" in str(keys.get("shape")) else 200) / scale}
    result = foraging(keys, FOREVER, {"scale": scale, "birth": 1}, few, until=0.8, save=times, paths=40).run()
    for time in times:
        expected = np.exp(-integrate.quad(lambda t: hazard(t, np.exp(t)), 0, time, limit=200)[0])
        shares = result.searching.sel(time=time) / few["initial"]
        assert (
            abs(shares.mean() - expected)
            < 4 * np.sqrt(expected * (1 - expected) / (40 * scale * few["initial"])) + 2e-3
        )


def test_an_age_left_past_the_end_of_its_law_ends_at_once():
    keys = {"law": "uniform", "mean": "where(prey > 1.5, 0.01, 1e9)"}
    study = foraging(keys, FOREVER, {"birth": 1}, {"initial": 0.001}, until=9, stop="searching == 0", paths=50)
    np.testing.assert_allclose(study.run().prey[:, -1], 1.5)


def test_a_fixed_duration_is_set_on_entering_and_no_prey_are_caught_from_none():
    result = foraging({"law": "fixed", "mean": "1/prey"}, FOREVER, {"birth": 1}, until=1, save=[0.999, 1]).run()
    assert result.searching[0].values.tolist() == [1, 0]
    for keys in ({"law": "fixed", "mean": 1}, {"law": "gamma", "mean": 1, "shape": 2}, {"hazard": 3}):
        end = foraging(keys, FOREVER, {"initial": 0.25}, until=50).run().isel(time=-1, path=0)
        assert (end.prey, end.searching, end.jumps) == (0, 0.75, 250)


def test_births_and_deaths_follow_the_age():
    """Ages run ten times as fast as time. A mother keeps her age, and the newborn handle."""
    searching, prey = FOREVER | {"birth": "age", "death": "age^2/100"}, {"scale": 10_000}
    end = foraging(searching, FOREVER, prey, until=1, paths=30).run().isel(time=-1)
    assert_mean(end.searching, np.exp(-1 / 3))
    assert_mean(end.predators - end.searching, integrate.quad(lambda t: 10 * t * np.exp(-(t**3) / 3), 0, 1)[0])
    lifespan = foraging(FOREVER | {"death": "where(age < 2, 0, inf)"}, until=3, save=[1.999, 2.001]).run()
    assert lifespan.predators[0].values.tolist() == [1, 0]


def test_exponential_foraging_is_a_hybrid_process():
    searching, handling = {"law": "exponential", "mean": "1/prey^2", "death": 1}, {"hazard": 2, "birth": 2}
    keys = {"until": 3, "save": [3], "paths": 3000}
    ours = foraging(
        searching, handling, {"scale": 100, "birth": 2.5, "death": 0.5}, {"scale": 20, "initial": 3}, **keys
    )
    jumps = [step("2.5*X", X=1), step("0.5*X", X=-1), step("5*S*(X/100)^2", X=-1, S=-1, M=1), step("10*M", S=1, M=-1)]
    theirs = hybrid({"X": 100, "S": 60, "M": 0}, jumps=[*jumps, step("S", S=-1), step("2*M", M=1)], **keys).run()
    ours = ours.run()
    for first, second in (
        (100 * ours.prey, theirs.X),
        (20 * ours.searching, theirs.S),
        (20 * ours.predators, theirs.S + theirs.M),
    ):
        assert_same_mean(first[:, 0], second[:, 0])
        assert_same_mean((first[:, 0] - first.mean()) ** 2, (second[:, 0] - second.mean()) ** 2)


def test_a_path_depends_on_its_number_alone():
    keys = {"run__until": 2, "predators__initial": 0.2, "handling__birth": 9, "searching__law": "uniform"}
    many = starter("foraging", **keys, run__paths=7).run(threads=3)
    few = starter("foraging", **keys, run__paths=3, run__save=[1, 2]).run("a.nc", threads=1)
    assert many.predators.max() * 50 > 300  # So the room had to grow.
    assert_same_data(*(r.drop_vars("age_density") for r in (many.isel(path=slice(3)).sel(time=[1, 2]), few)))
    extended = starter("foraging", **keys, run__paths=7, run__save=[1, 2]).run("a.nc", resume=True)
    assert_same_data(extended, many.sel(time=[1, 2]))
    assert xr.load_dataset("a.nc").state.values.tolist() == ["searching", "handling"]


@pytest.mark.parametrize("name", CASES)
def test_responses_and_ages_by_quadrature(name):
    keys, law = CASES[name]
    searching, handling = (
        keys | {"birth": "2*exp(-age)", "death": "age > 1"},
        {"law": "fixed", "mean": 3, "birth": "age"},
    )
    result = foraging(searching, handling, method="mean-field", until=0, save=[0]).run()
    lost = law.mean() - integrate.quad(law.sf, 0, 1)[0]
    born = sum(integrate.quad(lambda a: 2 * np.exp(-a) * law.sf(a), *span)[0] for span in ((0, 1), (1, 3), (3, 50)))
    at_one = result.sel(prey_level=1, time=0)
    np.testing.assert_allclose([at_one.phi, at_one.psi], np.array([1, born - lost + 4.5]) / (3 + law.mean()), rtol=1e-6)
    expected = np.array([law.sf(result.age), result.age <= 3]) * float(at_one.phi)
    np.testing.assert_allclose(at_one.age_density, expected, rtol=1e-5, atol=1e-9)


def test_births_and_deaths_are_each_summed():
    study = foraging({"law": "gamma", "shape": 2, "mean": 3, "birth": "age", "death": 2}, method="stationary")
    np.testing.assert_allclose(Quadrature(study._points[0].phases[0], 1e-6)(1.0)[:3], [3, 6.75, 6], rtol=1e-9)


def test_the_first_integral_of_breeding_that_fades():
    searching = {"law": "exponential", "mean": "1/prey", "birth": "2*exp(-age)", "death": 1}
    keys = {"searching": searching, "prey": {"initial": 2, "birth": 3}, "predators": {"initial": 2}}
    x, y = foraging(**keys, method="mean-field", until=20).run()[["prey", "predators"]].to_dataarray()
    assert np.ptp((2 * np.log(1 + x) - np.log(x) + y - 3 * np.log(y)).values) < 1e-6
    rest = foraging(**keys, method="stationary").run().isel(equilibrium=1)
    np.testing.assert_allclose([rest.prey, rest.predators, rest.frequency], [1, 3, np.sqrt(1.5)], rtol=1e-7)
    assert (rest.leading_eigenvalue, rest.stable) == (0, 0)


def test_individuals_tend_to_the_limit_in_numbers_and_in_ages():
    keys = {"run__until": 1, "run__save": [1], "run__ages": np.linspace(0, 6, 13), "handling__law": "uniform"}
    limit = starter("foraging", run__method="mean-field", **keys).run()
    errors = []
    for ratio in (10, 100):
        result = starter("foraging", prey__scale=100 * ratio, predators__scale=100, run__paths=100, **keys).run()
        errors.append(
            [
                abs(result.predators.mean() / limit.predators[0] - 1),
                abs(result.age_density - limit.age_density)[..., 1:].max(),
            ]
        )
        if ratio == 100:
            np.testing.assert_allclose(result.age_density.sum("state").integrate("age"), result.predators.mean(), 0.01)
    assert errors[0][0] > 0.08 > 0.04 > errors[1][0] and errors[1][1] < min(errors[0][1], 0.15)


def test_the_limit_stops_and_its_prey_can_vanish():
    steady = {"law": "exponential", "mean": 2}
    result = foraging(steady, method="mean-field", until=5).run()
    np.testing.assert_allclose(result.prey, np.maximum(1 - result.time / 2, 0), atol=1e-6)
    assert foraging(steady, method="mean-field", until=5, stop="prey < 0.25").run().stop_time == pytest.approx(1.5)


def test_every_equilibrium_is_found_with_its_stability():
    """ψ has the sign of (x − 1)(1.001 − x)(x − 5): a close pair, and one more."""
    handling = {
        "law": "gamma",
        "shape": 2,
        "mean": "exp((prey - 1)*(1.001 - prey)*(prey - 5)/(1 + prey^3))/prey^4",
        "birth": 1,
    }
    searching = {"law": "exponential", "mean": "1/prey^4", "death": 1}
    result = foraging(searching, handling, {"initial": 0.77, "birth": 1}, method="stationary").run()
    np.testing.assert_allclose(result.prey, [0, 1, 1.001, 5], rtol=1e-9)
    assert result.stable.values.tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("method", ["mean-field", "stationary"])
@pytest.mark.parametrize("hazard", ["1/(1 + age)", "exp(-age)", 0])
def test_a_hazard_with_no_finite_mean_is_refused(method, hazard):
    with pytest.raises(StudyError, match=r"searching\.hazard: the duration has no finite mean"):
        foraging({"hazard": hazard}, method=method, until=1).run()
    assert foraging({"hazard": hazard}, until=1).run().status == "finished"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"law": "gama", "mean": 1}, "searching.law: .*Did you mean 'gamma'"),
        ({"law": "gamma", "mean": 1}, "searching.shape: is missing"),
        ({"law": "pareto", "mean": 1, "shape": 1}, "searching.shape: is 1, and must be finite, and above 1"),
        ({"law": "uniform", "mean": "age"}, "searching.mean: unknown name 'age'"),
        ({"law": "uniform", "mean": "prey - 2"}, "searching.mean: is -1 at the start"),
        ({"law": "uniform", "mean": 1, "hazard": 1}, "not both"),
        ({"hazard": 1, "birth": "1/age"}, "searching.birth: grows like 1/age"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        foraging(keys, until=1)


def test_a_rate_that_overflows_is_named_with_its_age():
    searching = {"law": "exponential", "mean": "1/prey", "death": "exp(age)/(1 + exp(age))"}
    with pytest.raises(StudyError, match=r"searching\.death: is not a number past age = 709\.8, .* at prey = 0\.001"):
        foraging(searching, prey={"initial": 0.001}, method="stationary").run()


def test_a_rate_that_outgrows_the_law_has_no_finite_mean():
    searching = {"law": "exponential", "mean": "1/prey", "death": "exp(age/5)"}
    result = foraging(searching, method="mean-field", until=0, save=[0]).run()
    assert result.psi.sel(prey_level=1) == pytest.approx(-1.25) and np.isnan(result.psi.sel(prey_level=0.1))
    with pytest.raises(StudyError, match=r"searching\.death: summed over a duration, it has no finite mean"):
        foraging(searching, prey={"initial": 0.19}, method="mean-field", until=1).run()


@pytest.mark.parametrize("rate", ["age/(1 - exp(-age))", "age/log(1 + age)", "age/(2*sqrt(1 + age) - 2)"])
@pytest.mark.parametrize("method", ["exact", "mean-field"])
def test_a_rate_that_rounds_to_infinity_at_age_0(rate, method):
    results = (
        foraging({"hazard": text, "death": text}, method=method, until=0.3, save=[0.3], paths=20).run()
        for text in (rate, f"where(age < 1e-5, 1, {rate})")
    )
    for ours, guarded in zip(*(result[["prey", "predators"]].to_dataarray() for result in results), strict=True):
        if method == "exact":
            assert_same_mean(ours[:, 0], guarded[:, 0])
        else:
            np.testing.assert_allclose(ours, guarded, rtol=1e-7)


def test_failures_and_warnings():
    with pytest.raises(RunError, match=r"searching.hazard is -.* at t = .*, with prey = .* and age = "):
        foraging({"hazard": "1 - age"}, until=9).run()
    with pytest.warns(StudyWarning, match="1.4 individuals, rounded to 1"):
        foraging({"hazard": 1}, predators={"initial": 0.0014}, until=1).run()
    with pytest.warns(StudyWarning, match="max_jumps"):
        assert np.isnan(foraging({"hazard": 1}, until=1, max_jumps=9).run().prey[0, -1])


@pytest.mark.parametrize(
    ("method", "title"),
    [("exact", "Ages at time"), ("mean-field", "Functional response"), ("stationary", "Equilibria")],
)
def test_sweeps_pictures_and_export(method, title):
    keys = {"run__method": method, "run__paths": 3, "run__until": 1, "handling__birth": "b", "sweep__b": [0, 2, 3]}
    starter("foraging", **keys, handling__death=0.1).run("a.nc")
    assert any(title in axes.get_title() for axes in plot("a.nc", "a.png").axes)
    assert cli("export", "a.nc", "-o", "a.csv").returncode == 0
