"""Coevolution: each method against closed forms, or against another method."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_law, assert_mean, assert_same_data, assert_same_mean, cli, hybrid, starter, step

from pdmp_fem import (
    Coevolution,
    Run,
    RunError,
    Study,
    StudyError,
    StudyWarning,
    invasibility_plot,
    invasion_fitness,
    plot,
)
from pdmp_fem.cli.main import main
from pdmp_fem.models.coevolution import paths

pytestmark = pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")


def types(trait, values, densities=1):
    return [{trait: x, "density": d} for x, d in np.broadcast(values, densities)]


def coevolution(prey, predators=None, scale=100, **run):
    prey = {"traits": ["x"], "initial": types("x", [0]), "birth": 1, "competition": 1} | prey
    predators = predators and {"traits": ["y"], "initial": types("y", [0])} | predators
    return Study(Coevolution(scale=scale, prey=prey, predators=predators), Run(**{"seed": 1} | run))


def test_without_mutation_it_is_a_hybrid_process():
    prey = {"initial": types("x", [0, 1]), "birth": "2 + x", "death": 0.5, "competition": "1 + x - x_other/2"}
    keys = {"until": 2, "save": [2], "paths": 5000}
    ours = coevolution(prey, {"predation": "1 + x", "conversion": 0.5, "death": 1}, scale=20, **keys).run()
    jumps = [step("2*A", A=1), step("3*B", B=1), step("H*(A + 2*B)/40", H=1), step("H", H=-1)]
    jumps += [step("A*(0.5 + (A + B/2 + H)/20)", A=-1), step("B*(0.5 + (2*A + 1.5*B + 2*H)/20)", B=-1)]
    theirs = hybrid(dict.fromkeys("ABH", 20), jumps=jumps, **keys).run()
    assert_same_mean(20 * ours.predators[:, 0], theirs.H[:, 0])
    assert_same_mean((20 * ours.prey * ours.mean_x).fillna(0)[:, 0], theirs.B[:, 0])
    assert_same_mean(ours.jumps, theirs.jumps)


def test_mutants_have_their_covariance_and_keep_their_bounds():
    """Only the first type breeds, and nothing dies."""
    covariance = np.array([[1, 0.6, 0], [0.6, 4, 0], [0, 0, 0]])
    prey = {"traits": ["x", "z", "w"], "initial": [{"x": 0, "z": 0, "w": 7, "density": 1}], "competition": 0}
    prey |= {"birth": "x == 0", "mutation": {"probability": 1, "variance": covariance}, "bounds": {"x": [0, np.inf]}}
    result = coevolution(prey, scale=1500, until=1, save=[1]).run()
    x, z = result.x[1:], result.z[1:]
    assert result.prey_types.item() == len(x) + 1 and abs(len(x) - 1500) < 160 and (result.w == 7).all()
    assert_law(x, stats.halfnorm.cdf)
    assert_law((z - 0.6 * x) / np.sqrt(3.64), "norm")
    assert result.sd_z.item() == pytest.approx(np.sqrt(np.cov(result.z, aweights=result.prey_density, ddof=0)))


def test_neutral_traits_spread_as_they_should():
    """With equal births and deaths, the sum of x² over the individuals grows at the rate of mutation."""
    prey = {"death": 1, "competition": 0, "mutation": {"probability": 0.5, "variance": 2}}
    end = coevolution(prey, until=3, save=[3], paths=1000).run()
    assert_mean((end.prey * (end.mean_x**2 + end.sd_x**2))[:, 0], 3)


@pytest.mark.parametrize("method", ["exact", "substitution"])
def test_a_path_depends_on_its_number_alone(method, monkeypatch):
    keys = {"run__method": method, "run__until": 20, "scale": 300, "prey__mutation__probability": 0.2}
    many = starter("coevolution", **keys, run__paths=6).run(threads=3)
    monkeypatch.setattr(paths, "_TYPES", 1)  # So that these run out of room.
    monkeypatch.setattr(paths, "_RECORDED", 10)
    few = starter("coevolution", **keys, run__paths=2, run__save=[10, 20]).run("a.nc", threads=1)
    series = many.attrs["series"].split()
    assert_same_data(many[series].isel(path=slice(2)).sel(time=[10, 20]), few[series])
    extended = starter("coevolution", **keys, run__paths=6, run__save=[10, 20]).run("a.nc", resume=True)
    np.testing.assert_array_equal(extended.qa, many.qa[many.prey_time.isin([10, 20])])


def test_the_logistic_equation_and_a_stop():
    result = coevolution(
        {"initial": types("x", [0, 2], [0.075, 0.025])}, method="mean-field", until=9, stop="prey > 0.5"
    ).run()
    np.testing.assert_allclose(result.prey, np.minimum(1 / (1 + 9 * np.exp(-result.time)), 0.5), rtol=1e-7)
    np.testing.assert_allclose([result.mean_x, result.sd_x], np.outer([0.5, 0.75**0.5], np.ones(201)))
    assert result.stop_time == pytest.approx(np.log(9))
    paths = coevolution({"initial": types("x", [0], 0.1)}, until=99, stop="prey >= 0.5 or t > 50", paths=9).run()
    assert (paths.prey[:, -1] == 0.5).all()


def every_equilibrium(growth, matrix):
    for present in itertools.product([False, True], repeat=len(growth)):
        present, z = np.array(present), np.zeros(len(growth))
        if not present.any() or np.linalg.matrix_rank(matrix[np.ix_(present, present)]) == present.sum():
            z[present] = np.linalg.solve(matrix[np.ix_(present, present)], growth[present])
            if (z[present] > 0).all() and (growth - matrix @ z < 1e-10).all():
                yield z


@pytest.mark.parametrize("lopsided", [0, 1])
def test_equilibria_against_every_subset(lopsided):
    warnings.simplefilter("ignore", StudyWarning)
    random, seen = np.random.default_rng(1), set()
    for _ in range(25):
        x, y = random.uniform(-2, 2, 5), random.uniform(-2, 2, 3)
        competition = f"exp(-(x - x_other)^2) + {lopsided}*(1 + sin(3*x + 7*x_other))"
        prey = {"initial": types("x", x), "birth": "3 - x^2/2", "competition": competition}
        predators = {"initial": types("y", y), "predation": "exp(-(x - y)^2)", "conversion": 0.7, "death": 0.4}
        result = coevolution(prey, predators, method="stationary").run()
        eaten, crowding = np.exp(-((x[:, None] - y) ** 2)), np.exp(-((x[:, None] - x) ** 2))
        matrix = np.block(
            [[crowding + lopsided * (1 + np.sin(3 * x[:, None] + 7 * x)), eaten], [-0.7 * eaten.T, np.zeros((3, 3))]]
        )
        found = list(every_equilibrium(np.append(3 - x**2 / 2, [-0.4] * 3), matrix))
        assert any(np.allclose(np.append(result.prey_density, result.predator_density), z, atol=1e-9) for z in found)
        assert result.unique == (len(found) == 1) == ("not unique" not in result.warnings)
        seen.add(len(found) == 1)
    assert seen == ({True, False} if lopsided else {True})


def test_three_hundred_types():
    prey = {
        "initial": types("x", np.linspace(-3, 3, 200)),
        "birth": "2*exp(-x^2/4)",
        "competition": "exp(-abs(x - x_other))",
    }
    predators = {"initial": types("y", np.linspace(-2, 2.3, 100)), "predation": "exp(-9*abs(x - y))", "death": 0.05}
    result = coevolution(prey, predators, method="stationary").run()
    for kind in ("prey", "predator"):
        density, fitness = result[f"{kind}_density"], result[f"{kind}_fitness"]
        assert density.min() == 0 < density.max() and fitness.max() == 0 and not (density * fitness).any()


CYCLE = {
    "initial": types("x", [0, 1, 2], [0.3, 0.2, 0.1]),
    "competition": "1 + 2*(x - x_other == 1 or x - x_other == -2) - 0.5*(x - x_other == -1 or x - x_other == 2)",
}


@pytest.mark.parametrize(
    ("prey", "warning", "densities"),
    [
        ({"initial": types("x", [0, 1], [0.1, 0.2]), "competition": "1 + (x != x_other)"}, "not unique", [0, 1]),
        ({"initial": types("x", [0, 1], [0.2, 0.1]), "competition": "1 + (x != x_other)"}, "not unique", [1, 0]),
        ({"initial": types("x", [0, 1])}, "continuum", None),
        (CYCLE, "not stable", [1 / 4.5] * 3),
    ],
)
def test_doubtful_equilibria(prey, warning, densities):
    with pytest.warns(StudyWarning, match=warning):
        result = coevolution(prey, method="stationary").run()
    np.testing.assert_allclose(result.prey_density if densities else result.prey, densities or 1)


def test_a_centre_is_not_stable_and_growth_without_bound_is_refused():
    with pytest.warns(StudyWarning, match="not stable"):
        assert coevolution({"competition": 0}, {"predation": 2, "death": 1}, method="stationary").run().prey == 0.5
    with pytest.raises(StudyError, match="without bound"):
        coevolution({"competition": 0}, method="stationary").run()


def test_the_first_substitution():
    """Mutants come at K p n b = 2. One of step z > 0 takes hold with chance 1 − exp(−z)."""
    prey = {"birth": "exp(x)", "mutation": {"probability": 0.02, "variance": 1}}
    result = coevolution(prey, method="substitution", until=np.inf, save=[0], stop="mean_x != 0", paths=5000).run()
    assert_law(result.stop_time, stats.expon(scale=1 / (1 - 2 * np.exp(0.5) * stats.norm.sf(1))).cdf)


def test_substitution_tends_to_the_canonical_equation():
    def mean_traits(method, size):
        prey, predators = ({"probability": 1e-4, "variance": [k * size**2, (1 - k) * size**2]} for k in (0, 1))
        until = 3 / size**2
        keys = {"prey__mutation": prey, "predators__mutation": predators, "run__until": until, "run__save": [until]}
        return (
            starter("coevolution", run__method=method, run__paths=200, **keys)
            .run()[["mean_qa", "mean_rho"]]
            .to_dataarray()
        )

    limit = mean_traits("canonical", 0.1).values
    coarse, fine = (mean_traits("substitution", size).values[..., 0] for size in (0.032, 0.002))
    errors = [np.sqrt(((samples - limit) ** 2).mean()) for samples in (coarse, fine)]
    assert np.log(errors[0] / errors[1]) / np.log(16) == pytest.approx(0.5, abs=0.08)
    for samples, expected in zip(fine, limit[:, 0], strict=True):
        assert_mean(samples, expected)


def test_substitution_branches_and_outlives_the_predators():
    keys = {"prey__mutation": {"probability": 1e-4, "variance": [0, 0.1]}, "predators__mutation__probability": 0}
    result = starter("coevolution", run__method="substitution", run__until=3000, **keys).run()
    lost = result.predators.sel(time=1500) == 0
    assert lost.mean() > 0.5 and (result.prey_types[lost, -1] > 2).all()
    assert (result.sd_qa[lost, -1] > result.sd_qa.sel(time=1500)[lost]).all()
    both = coevolution(
        {
            "birth": "3*exp(-x^2/8)",
            "competition": "exp(-(x - x_other)^2)",
            "mutation": {"probability": 1e-3, "variance": 0.1},
        },
        {"predation": "exp(-4*(x - y)^2)", "death": 0.3, "mutation": {"probability": 1e-3, "variance": 0.1}},
        method="substitution",
        until=5000,
    ).run()
    assert both.predator_types[0, -1] > 2 and both.prey_types[0, -1] > 2


def test_the_flow_decides_where_no_theory_does():
    with pytest.warns(StudyWarning, match="did not settle"):
        coevolution(CYCLE, method="substitution", until=1).run()
    for densities, winner in (([0.1, 0.2], 1), ([0.2, 0.1], 0)):
        prey = {"initial": types("x", [0, 1], densities), "competition": "1 + (x != x_other)"}
        assert coevolution(prey, method="substitution", until=1).run().mean_x[0, 0] == winner


def test_the_canonical_equation_keeps_its_bounds():
    """x′ = γ ∇b, as n = 1 throughout. At the bound, z goes on at the rate that its own variance, given x, allows."""
    prey = {"traits": ["x", "z"], "initial": [{"x": 0, "z": 0, "density": 1}], "bounds": {"x": [-1, 1]}}
    prey |= {
        "competition": "1 - 2*(x - x_other) - (z - z_other)",
        "mutation": {"probability": 0.02, "variance": [[1, 0.5], [0.5, 1]]},
    }
    with pytest.warns(StudyWarning, match="x waits at its bound while other traits move"):
        result = coevolution(prey, method="canonical", until=2).run()
    t = result.time
    np.testing.assert_allclose(result.mean_x, np.minimum(2.5 * t, 1), atol=1e-9)
    np.testing.assert_allclose(result.mean_z, np.minimum(2 * t, 0.8 + 0.75 * (t - 0.4)), atol=1e-9)
    assert result.mean_x.max() == 1


def test_the_canonical_equation_reaches_a_bound_of_infinite_slope_and_never_a_negative_rate():
    """x′ = −(2 − √x) / 2√x takes from x = 1 to 0 in the time 16 log 2 − 10."""
    prey = {"initial": types("x", [1]), "bounds": {"x": [0, 2]}, "mutation": {"probability": 0.02, "variance": 1}}
    arrival = 16 * np.log(2) - 10
    result = coevolution(
        prey | {"birth": "2 - sqrt(x)"}, method="canonical", until=9, save=[arrival - 1e-5, arrival + 1e-5, 9]
    ).run()
    assert result.mean_x[0] > 0 and not result.mean_x[1:].any()
    assert coevolution(prey | {"birth": 2, "death": "x"}, method="canonical", until=9).run().prey[-1] == pytest.approx(
        2
    )
    with pytest.warns(StudyWarning, match="predators.predation is not finite at a bound"):
        hunters = {"mutation": prey["mutation"], "initial": types("y", [1]), "bounds": {"y": [0, 2]}}
        coevolution({"birth": 2}, hunters | {"predation": "1/y", "death": 1}, method="canonical", until=9).run()
    with pytest.raises(RunError, match=r"prey\.death turns negative at t = 0\.693147, with x = "):
        coevolution(prey | {"birth": 2, "death": "x", "bounds": {}}, method="canonical", until=9, save=[0]).run()


@pytest.mark.filterwarnings("ignore:.*waits at its bound")
@pytest.mark.parametrize("seed", range(7))
def test_the_canonical_equation_in_a_corner(seed):
    """From the corner, the velocity is the nearest to γ ∇s that has no negative part: a least-squares problem."""
    rng, traits = np.random.default_rng(seed), list("abcd")[: 2 + seed // 3]
    root, slopes = rng.normal(size=(len(traits),) * 2) + 0.5, rng.normal(size=len(traits))
    prey = {"traits": traits, "initial": [dict.fromkeys(traits, 0) | {"density": 1}]}
    prey |= {
        "bounds": {trait: [0, 1e3] for trait in traits},
        "competition": " + ".join(["1", *(f"{s}*({x}_other - {x})" for s, x in zip(slopes, traits, strict=True))]),
        "mutation": {"probability": 0.02, "variance": (root @ root.T).tolist()},
    }
    end = coevolution(prey, method="canonical", until=1, save=[1]).run()
    expected = optimize.nnls(np.linalg.inv(root), root.T @ slopes)[0]
    np.testing.assert_allclose([end[f"mean_{trait}"].item() for trait in traits], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("prey", "message"),
    [
        ({"competition": "exp(-abs(x - x_other))"}, "prey.competition: has a kink or a step"),
        ({"competition": "1 + (x < x_other)"}, "prey.competition: has a kink or a step"),
        ({"initial": types("x", [0], 0)}, "prey.initial: has the density 0"),
    ],
)
def test_where_there_is_no_canonical_equation(prey, message):
    smooth = {"competition": "exp(-abs(x - x_other)^1.5)", "mutation": {"probability": 0.02, "variance": 1}}
    assert not coevolution(smooth, method="canonical", until=1).run().mean_x.any()
    with pytest.raises(StudyError, match=message):
        coevolution(smooth | prey, method="canonical", until=1)


def test_the_canonical_equation_stops_when_the_predators_cannot_live():
    prey = {"birth": 2, "competition": "1 + 3*(x_other - x)", "mutation": {"probability": 0.02, "variance": 1}}
    with pytest.warns(StudyWarning, match="predators can no longer live"):
        result = coevolution(prey, {"predation": "exp(-x)", "death": 1}, method="canonical", until=9).run()
    assert result.status == "stopped" and result.predators[-1] == 0
    assert result.mean_x[-1] == pytest.approx(np.log(2), rel=1e-6)
    with pytest.warns(StudyWarning, match="predators can no longer live"):  # They only tend to 0.
        prey["competition"] = 1
        result = coevolution(prey, {"predation": "exp(-x)", "death": 1}, method="canonical", until=99, save=[0]).run()
    assert result.status == "stopped"


def test_invasion_fitness():
    study, n = starter("coevolution"), 0.5 / 0.8 * 0.6 * np.exp(0.6 + 0.16 / 0.72)
    assert invasion_fitness(study, qa=0.6) == pytest.approx(0, abs=1e-12)
    rho = np.array([0.1, 0.6])
    expected = 0.8 * n * np.exp(-0.6 - (0.6 - rho) ** 2 / 0.72) / 0.6 - 0.5
    np.testing.assert_allclose(invasion_fitness(study, rho=rho), expected)
    assert invasion_fitness(study, qn=np.zeros((2, 1)), qa=np.zeros(3)).shape == (2, 3)
    table = invasibility_plot(study, "rho", np.linspace(0.3, 0.9, 7), "a.png").axes[0].collections[0].get_array()
    distances = np.abs(np.linspace(-0.3, 0.3, 7))
    np.testing.assert_array_equal(np.sign(table.round(9)), np.sign((distances - distances[:, None]).round(9)))
    with pytest.raises(StudyError, match="some of the prey's or some of the predators'"):
        invasion_fitness(study, qa=0, rho=0)


@pytest.mark.parametrize(
    ("prey", "message"),
    [
        ({"initial": [{"density": 1}]}, "prey.initial.1.x: is missing"),
        ({"bounds": {"x": [1, 2]}}, "prey.initial.1.x: is 0, outside its bounds"),
        ({"birth": "x - 1"}, "prey.birth: is -1 for the initial types"),
        ({"birth": "x_other"}, "prey.birth: unknown name"),
        ({"mutation": {"probability": 2, "variance": 1}}, "prey.mutation.probability: is 2"),
        ({"mutation": {"probability": 1, "variance": [[-1]]}}, "prey.mutation.variance: must be symmetric"),
        ({"traits": ["prey"]}, "prey.traits: the name 'prey'"),
    ],
)
def test_refusals(prey, message):
    with pytest.raises(StudyError, match=message):
        coevolution(prey, until=1)


@pytest.mark.parametrize("method", ["exact", "substitution"])
def test_a_mutant_with_a_negative_rate_ends_the_run(method):
    prey = {"birth": "1 - x^2", "mutation": {"probability": 0.5, "variance": 1}}
    with pytest.raises(RunError, match=r"prey.birth is -.* for a mutant at t = .*, with x = "):
        coevolution(prey, method=method, until=9).run()


@pytest.mark.parametrize("method", ["exact", "mean-field", "stationary", "substitution", "canonical"])
def test_sweeps_pictures_and_export(method):
    keys = {"run__method": method, "run__paths": 2, "run__until": 100, "sweep__b0": [2, 3]}
    result = starter("coevolution", **keys).run("a.nc")
    assert (result.predators.sel(b0=3).mean() > result.predators.sel(b0=2).mean()) and plot("a.nc", "a.png").axes
    assert cli("export", "a.nc", "-o", "a.csv").returncode == 0
    assert main(["export", "a.nc", "-o", "types.csv", "--variable", "prey_density"]) == 0
    assert {"b0", "prey_density", "qa", "qn"} <= set(Path("types.csv").read_text().splitlines()[0].split(","))
