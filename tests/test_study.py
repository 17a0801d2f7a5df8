import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import COMMUNITY, assert_same_data, line, solve, study, two_prey

import pdmp_fem
from pdmp_fem import Domain, Prey, StudyError, load
from pdmp_fem.study.overrides import split_setting

SMALL = {"run.paths": 3, "run.until": 1, "run.engine": "scipy", "domain.cells": [40]}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("predators.mutaton", 1, "predators.mutaton: unknown key. Did you mean 'mutation'?"),
        ("prey.N1.predation", "exp(-rh0)", "prey.N1.predation: unknown name 'rh0'. Did you mean 'rho'?"),
        ("prey.N3.birth", 1, "prey has no entry 'N3'"),
        ("prey.N1.birth", -0.4, "prey.N1.birth: is -0.4, and must be 0 or more"),
        ("prey.N1.birth", "rho", "prey.N1.birth: unknown name 'rho'"),
        ("prey.N1.birth", True, "prey.N1.birth: must be a number"),
        ("prey.N1.count", 2.5, "prey.N1.count: is 2.5, and must be a whole number"),
        ("prey.N1.competition", [1, 2, 3], "prey.N1.competition: must be a list of 2"),
        ("prey.N1.name", "mass", "the name 'mass' is one of the model's results"),
        ("prey.N1.name", "N2", "the name 'N2' is a prey type's"),
        ("prey.N1.name", "=cmd()", "cannot be a name"),
        ("prey.N1.predation", "rho - 0.5", "prey.N1.predation: is -0.5 at rho = 0, and must be 0 or more"),
        ("predators.competition", 0, "predators.competition: is 0, and must be positive"),
        ("predators.competition", "rho", "predators.competition: is 0 at rho = 0, and must be positive"),
        ("predators.initial", "1/rho", "predators.initial: is inf at rho = 0, and must be a finite number"),
        ("predators.death", "sqrt(cos(160*pi*rho))", "predators.death: is nan at rho = 0.00"),  # Between the nodes.
        ("predators.mutation", 0, "predators.mutation: is 0"),
        ("predators.mutation", [1, 2], "predators.mutation: must be a list of 1"),
        ("predators", 3, "predators: must be a table"),
        ("prey", {"name": "N"}, "[[prey]]"),
        ("integrals.t", 1, "the name 't' is reserved"),
        ("domain.box", [[1, 0]], "domain.box: has the side [1, 0]"),
        ("domain.cells", [10**8], "domain.cells: gives about 2e+08 nodes"),
        ("domain.refine", 30, "domain.refine: gives about"),
        ("domain.degree", 4, "domain.degree: is 4, and must be a whole number from 1 to 3"),
        ("domain.traits", list("abcd"), "domain.traits: must be a list of one to three"),
        ("run.method", "exakt", "run.method: 'exakt' is not known. Did you mean 'exact'?"),
        ("run.save", [0.5, 2], "run.save: 2 is after run.until = 1"),
        ("run.until", np.inf, "run.until: can be inf only with a run.stop"),
        ("run.epsilon", 0, "run.epsilon: is 0, and must be positive"),
        ("run.stop", "N3 == 0", "run.stop: unknown name 'N3'"),
        ("run.paths", 10**9, "lower run.paths"),
        ("run.seed", -1, "run.seed: is -1"),
        ("format", 2, "format: is 2"),
        ("model", "comunity", "Did you mean 'community'?"),
        ("g", "2*g", "parameters.g: depends on itself"),
        ("gg", 1, "overrides gg: is neither a parameter nor a key of the study. Did you mean 'g'?"),
        ("paths", 1, "Did you mean 'run.paths'?"),
        ("parameters.gg", 1, "parameters.gg: is new, and no formula uses it"),
        ("sweep.mm", [1, 2], "sweep.mm: is new, and no formula uses it"),
        ("sweep.m", [0.1, -1], "This is at m = -1"),
        ("sweep.m", [1, 1], "sweep.m: has a value twice"),
        ("sweep.m", {"from": 0, "to": 1, "points": 3, "log": True}, "sweep.m.from: is 0, and must be positive"),
    ],
)
def test_refusals_name_the_key_and_write_nothing(key, value, message):
    with pytest.raises(StudyError, match=re.escape(message)):
        load(COMMUNITY, SMALL | {key: value}).run("result.nc")
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("mutation", "message"),
    [([[1, 0.5], [0, 1]], "not symmetric"), ([[1, "2*x"], ["2*x", 1]], "not positive definite at")],
)
def test_a_bad_mutation_matrix(mutation, message):
    domain = Domain(traits=["x", "y"], box=[[0, 1], [0, 1]], cells=[2, 2])
    with pytest.raises(StudyError, match=message):
        solve(domain=domain, predators={"mutation": mutation}, until=1)


def test_mistakes_are_listed_together():
    with pytest.raises(StudyError) as caught:
        load(COMMUNITY, {"prey.N2.birth": -1, "run.paths": 0, "floor": "k"})
    assert sorted(line.split(":")[0] for line in str(caught.value).splitlines()) == [
        "floor",
        "prey.N2.birth",
        "run.paths",
    ]


def test_a_key_that_the_method_has_no_use_for_is_ignored():
    overrides = SMALL | {"run.method": "stationary", "run.save": [99], "run.paths": 0, "predators.initial": -1}
    assert "time" not in load(COMMUNITY, overrides | {"prey.N1.count": 20.5}).run().dims


@pytest.mark.parametrize(
    ("text", "value"),
    [("a=1e4", 1e4), ("a=[1, 2]", [1, 2]), ("a=flow", "flow"), ("a=N == 0", "N == 0"), ('a="1"', "1")],
)
def test_a_setting_is_toml_or_else_text(text, value):
    assert split_setting(text) == ("a", value)


def test_a_name_that_is_both_a_parameter_and_a_key():
    Path("s.toml").write_text(COMMUNITY.read_text().replace("[parameters]", "[parameters]\nfloor = 3"))
    with pytest.raises(StudyError, match=r"parameters\.floor or study\.floor"):
        load("s.toml", {"floor": 2})
    table = tomllib.loads(load("s.toml", SMALL | {"parameters.floor": 2, "study.floor": "floor + 1"}).run().study)
    assert (table["parameters"]["floor"], table["floor"]) == (2, "floor + 1")


def test_saved_times():
    assert solve(method="flow", until=1, save=0.3).time.values.tolist() == [0, 0.3, 0.6, 0.9, 1]
    assert solve(method="flow", until=0.9, save=0.1).time.values.tolist() == [k / 10 for k in range(10)]
    assert solve(method="flow", until=3).sizes["time"] == 201
    assert solve(until=0).time.values.tolist() == [0]


@pytest.mark.parametrize("method", ["exact", "averaged", "law", "flow", "mean-field", "stationary"])
def test_a_sweep_is_its_points_and_the_file_is_the_dataset(method):
    keys = {"prey": two_prey((3, "n"), competition=0.05), "predators": {"conversion": "2*λ"}, "method": method}
    keys |= {"until": 1, "save": [0.5, 1], "paths": 3, "parameters": {"λ": "half^2", "half": 0.5}}
    swept = study(**keys, sweep={"n": [12, 2], "half": [1, 2]})
    result = swept.run()
    swept.run("result.nc")
    written = xr.load_dataset("result.nc")
    xr.testing.assert_identical(result.drop_attrs(deep=False), written.drop_attrs(deep=False))
    assert set(result.attrs) == set(written.attrs)
    assert result.mass.dims[:2] == ("n", "half")
    single = solve(**keys | {"parameters": {"λ": 4, "n": 2}})
    name = "probability" if method == "law" else "mass"
    part = result[name].sel(n=2, half=2, drop=True)
    xr.testing.assert_allclose(part, single[name].reindex_like(part, fill_value=0), rtol=1e-6, atol=1e-9)
    assert_same_data(load("result.nc").run(), result)
    pdmp_fem.plot(result, "result.png")
    assert Path("result.png").stat().st_size > 10_000


@pytest.mark.parametrize("method", ["exact", "stationary"])
def test_a_sweep_of_the_domain_is_padded(method):
    swept = study(domain=line("n"), sweep={"n": [40, 60]}, method=method, until=1, save=[1], paths=2)
    result = swept.run()
    assert_same_data(result, swept.run("result.nc"))
    assert result.x.notnull().sum("node").values.tolist() == [81, 121]
    assert result.density.sel(n=40).isel(node=slice(81, None)).isnull().all()
    assert result.cells.sel(n=40).notnull().sum() == 80
    assert len(pdmp_fem.plot(result).axes) > 3


def test_a_sweep_cannot_change_the_times():
    with pytest.raises(StudyError, match=r"sweep: would change run\.save"):
        study(until="T", sweep={"T": [1, 2]})


def test_ranges_and_setting_a_swept_parameter():
    keys = SMALL | {"run.method": "flow", "sweep.m": {"from": 0.1, "to": 0.4, "points": 4}}
    assert load(COMMUNITY, keys).run().m.values.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert "m" not in load(COMMUNITY, keys | {"m": 0.2}).run().dims


def test_a_fresh_seed_is_recorded():
    first, second = (solve(until=1, paths=4, seed=None) for _ in range(2))
    assert first.seed != second.seed
    Path("again.toml").write_text(first.study)
    assert_same_data(load("again.toml").run(), first)


def test_python_functions():
    def mass(predation, **keys):
        return solve(
            [Prey(name="N", count=3, predation=predation)], method="flow", until=1, save=[1], **keys
        ).mass.values

    np.testing.assert_allclose(mass(np.cos), mass("cos(x)"), rtol=1e-7)
    np.testing.assert_allclose(mass(lambda k, x: k * x, sweep={"k": [1, 2]})[1], mass("2*x"), rtol=1e-7)
    with pytest.raises(StudyError, match=r"prey\.N\.predation: the function failed"):
        mass(lambda a, b: a + b)
    study([Prey(name="N", count=3, predation=np.cos)], until=1).run("result.nc")
    with pytest.raises(StudyError, match="was a Python object"):
        load("result.nc")
    with pytest.raises(StudyError, match=r"prey\.N\.predation was the function"):
        study([Prey(name="N", count=3, predation=np.exp)], until=1).run("result.nc", resume=True)
