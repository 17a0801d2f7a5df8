"""Habits of notebooks and scripts: held files, functions, copies, other libraries' values, and selections."""

import copy
import dataclasses
import pickle
import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import COMMUNITY, ROOT, assert_same_data, hybrid, line, solve, starter, step, study

from pdmp_fem import Domain, Prey, Run, RunError, StudyError, StudyWarning, load, plot
from pdmp_fem.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")


def arrivals(rate=1, **keys):
    return hybrid({"n": 0}, jumps=[step(rate, n=1)], **{"until": 20, "save": 10, "paths": 10} | keys)


def titles(figure):
    return " | ".join(axes.get_title() for axes in figure.axes)


def test_a_held_file_does_not_hide_its_replacement():
    arrivals(1).run("r.nc")
    with xr.open_dataset("r.nc") as held:
        held.n.load()
        assert_same_data(arrivals(50).run("r.nc", overwrite=True), arrivals(50).run())
        assert_same_data(arrivals(50, paths=15).run("r.nc", resume=True), arrivals(50, paths=15).run())


def test_a_lazy_result_never_reads_another_runs_values(monkeypatch):
    monkeypatch.setattr("pdmp_fem.study.study.usable_memory", lambda: 1)
    lazy = arrivals(1).run("r.nc")
    assert pickle.loads(pickle.dumps(lazy)).n.max() < 100
    lazy.close()
    arrivals(50).run("r.nc", overwrite=True)
    with pytest.raises(RunError, match="has been replaced"):
        lazy.n.load()


def pressure(predation, **keys):
    prey = [Prey(name="N", count=1, predation=predation)]
    return solve(prey, predators={"initial": 1}, method="flow", until=0, **keys).pressure_N.values.ravel()


@pytest.mark.parametrize(
    "function",
    [
        lambda x, g=7: g * x,
        lambda anything, g=7: g * anything,
        lambda anything, g: g * anything,
        lambda anything, *, g=7, other=1: other * g * anything,
        lambda g=7, x=0: g * x,
        np.vectorize(lambda x, g=7: g * x),
        partial(lambda a, x, g=7: a * g * x, 1),
    ],
)
def test_a_parameter_reaches_an_argument_with_a_default(function):
    np.testing.assert_allclose(pressure(function, sweep={"g": [1, 4]}), [0.5, 2])
    np.testing.assert_allclose(pressure(function, parameters={"g": 6}), [3])


@pytest.mark.parametrize(
    "function", [lambda x: np.exp(-(x[0] ** 2)), lambda x: 1.0 * (x[0] > 2), lambda x: x / x.sum(), np.linalg.norm]
)
def test_a_function_that_is_not_of_each_point_is_refused(function):
    with pytest.raises(StudyError, match=r"prey\.N\.predation: .*x\[0\] is the first point"):
        pressure(function)


def test_a_constant_function_is_kept():
    np.testing.assert_allclose(pressure(lambda x, g=1: 2 * g, sweep={"g": [1, 2]}), [2, 4])


def test_a_swept_name_that_nothing_uses():
    with pytest.warns(StudyWarning, match=r"sweep\.k: nothing"):
        result = arrivals("a", sweep={"k": [1, 2], "b": [1, 2]}, parameters={"a": "2*b", "c": "k"}).run()
    assert "sweep.b" not in result.warnings


def test_a_study_is_read_copied_and_replaced_but_not_changed():
    first = arrivals("k*c", parameters={"k": 1, "c": 2}, sweep={"c": [1, 3]})
    assert (first.model.counts, first.settings.until, first.parameters["k"]) == ({"n": 0}, 20, 1)
    assert first.sweep == {"c": [1, 3]} and "rate='k*c'" in repr(first)
    for name in ("model", "settings", "parameters", "sweep", "paths"):
        with pytest.raises(AttributeError, match="replace"):
            setattr(first, name, None)
    for table in (first.parameters, first.sweep, first.model.counts):
        with pytest.raises(TypeError, match="replace"):
            table["k"] = 5
    for twin in (copy.copy(first), copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        assert_same_data(twin.run(), first.run())
    changed = first.replace(run=dataclasses.replace(first.settings, paths=3), parameters={"c": 5})
    assert_same_data(changed.run(), arrivals(5, paths=3).run())
    assert not first.replace(parameters={"c": 2}).replace(sweep={"c": [1, 3]}).replace(parameters={"c": 2}).sweep
    assert first.replace(sweep={}).run().n.dims == ("path", "time")
    with pytest.raises(StudyError, match=r"parameters\.kk: is new.*'k'"):
        first.replace(parameters={"kk": 2})


@pytest.mark.parametrize("name", ["community", "foraging", "coevolution", "neuron"])
def test_each_model_survives_pickling(name):
    assert repr(pickle.loads(pickle.dumps(starter(name)))) == repr(starter(name))


def test_values_from_numpy_pandas_and_xarray():
    plain = arrivals("k", sweep={"k": [1, 2]}, until=0.3, save=[0, 0.1, 0.2, 0.3]).run()
    model = dataclasses.replace(arrivals("k", parameters={"k": 1}).model, counts=pd.Series({"n": 0}))
    for sweep, save in ((plain.k, plain.time), (pd.Series([1, 2]), pd.Index(np.arange(4) * 0.1))):
        run = Run(until=plain.time[-1], save=save, paths=plain.path.count(), seed=np.int64(1))
        result = arrivals().replace(model=model, run=run, sweep={"k": sweep}).run(threads=np.int64(1))
        assert_same_data(result, plain)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_result_that_xarray_saved(engine, capsys):
    disc = Domain(traits=["x", "y"], mesh=ROOT / "meshes/disc.msh", degree=2)
    first = study([Prey(name="N", count=1, predation="1 + x")], disc, method="stationary").run()
    first.to_netcdf("saved.nc", engine=engine)
    for source in (first, "saved.nc"):
        assert float(load(source).run().eigenvalue) == pytest.approx(float(first.eigenvalue), rel=1e-10)
    assert main(["show", "saved.nc"]) == main(["plot", "saved.nc"]) == 0
    with pytest.raises(StudyError, match=r"domain\.mesh: .*does not hold"):
        load(first[["mass"]])
    with pytest.raises(StudyError, match="saved by another program"):
        load(first).run("saved.nc", resume=True)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (line(None), line(None)),
        (line(30, 3), line(57)),
        (Domain(traits=["x", "y"], mesh=ROOT / "meshes/disc.msh"),) * 2,
        tuple(Domain(traits=["x", "y"], box=[[0, 1], [0, 9]], cells=cells) for cells in ([12, 4], [15, 3])),
    ],
)
def test_a_run_goes_on_from_a_density(first, second):
    keys = {"prey": [Prey(name="N", count=2, predation="exp(-4*(x - 0.3)^2)")], "method": "flow"}
    predators = {"mutation": 0.05, "competition": 1}
    whole = study(domain=first, predators=predators, until=2, save=1, **keys).run("whole.nc")
    for source in (whole, xr.load_dataset("whole.nc")):
        predators["initial"] = 1 * source.density.sel(time=1)
        rest = study(domain=second, predators=predators, until=1, save=1, **keys)
        np.testing.assert_allclose(rest.run("rest.nc", overwrite=True).mass, whole.mass[1:], rtol=1e-5)
    assert_same_data(load("rest.nc").run(), pickle.loads(pickle.dumps(rest)).run())


def test_a_narrow_density_is_found_by_a_new_mesh():
    keys = {"prey": [Prey(name="N", count=1, predation="x")], "domain": line(None), "method": "flow", "until": 0}
    spike = solve(predators={"initial": "exp(-((x - 0.3037)/1e-4)^2)", "mutation": 1e-9}, **keys)
    again = solve(predators={"initial": spike.density, "mutation": 1e-9}, **keys)
    assert again.mass.item() == pytest.approx(1e-4 * np.sqrt(np.pi), rel=1e-3)
    with pytest.warns(StudyWarning, match="under 0"):
        study(predators={"initial": spike.density - 0.05 * spike.density.mean()}, **keys)


def test_densities_that_cannot_be_a_start():
    density = solve(method="flow", until=1).density
    wider = Domain(traits=["x"], box=[[0, 2]], cells=[40])
    for domain, start, cause in ((None, density, "Select one time"), (wider, density[-1], "does not reach x = ")):
        with pytest.raises(StudyError, match=rf"predators\.initial: .*{cause}"):
            solve(domain=domain, predators={"initial": start}, until=1)


SELECTIONS = [
    lambda r: r.isel(time=-1),
    lambda r: r.isel(time=0),
    lambda r: r.isel(time=[0]),
    lambda r: r.transpose(),
    lambda r: r.drop_vars(["status", "flow"], errors="ignore").where(r.time > 0, drop=True),
    lambda r: r[r.attrs["series"].split() or ["probability"]].expand_dims(repeat=2),
    lambda r: r.time > 0,
    lambda r: r.isel(path=1, missing_dims="ignore"),
    lambda r: r.isel(path=2, time=1, missing_dims="ignore"),
    lambda r: r.isel(node=slice(5), missing_dims="ignore"),
    lambda r: r.isel(dict.fromkeys(r.attrs["sweep"].split(), 1)),
    lambda r: r[r.attrs["series"].split()[:1] or ["probability"]],
    lambda r: r[r.attrs["series"].split()].mean([dim for dim in r.dims if dim == "path"]),
]


@pytest.mark.filterwarnings("ignore::pdmp_fem.StudyWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: study(until=1, paths=3, predators={"mutation": "m"}, sweep={"m": [0.1, 1]}),
        lambda: study(domain=Domain(traits=["x", "y"], box=[[0, 1]] * 2, cells=[8, 2]), until=1, method="flow"),
        lambda: starter("chemostat", run__method="law"),
        lambda: arrivals(stop="n > 15"),
        lambda: starter("foraging", run__until=0.1, run__save=0.05, run__paths=3),
        lambda: starter("coevolution", run__until=0.1, run__save=0.05, run__paths=3),
    ],
)
def test_any_selection_is_drawn(make):
    result = make().run()
    parts = [select(result) for select in SELECTIONS]
    for part in [*parts, *result.data_vars.values(), *parts[0].data_vars.values()]:
        assert any(axes.has_data() for axes in plot(part).axes)


def test_a_selected_path_is_drawn_with_its_own_density():
    result = solve(until=1, paths=8, densities=3)
    assert "Predators, mean over all the paths | Prey, path 7" in titles(plot(result.isel(path=7))).replace("|  |", "|")
    assert "mean over all the paths" in titles(plot(result.isel(path=2, drop=True)))
    for part in (result.isel(path=2), result.isel(kept_path=2), result.isel(path=[7, 2])):
        figure = plot(part)
        assert "Predators, path 2" in titles(figure) and "Prey, path 2" in titles(figure)
        prey = next(axes for axes in figure.axes if "Prey" in axes.get_title())
        np.testing.assert_array_equal(prey.lines[0].get_ydata(), result.N1[2])


def test_errors_in_python_name_no_flag():
    arrivals().run("r.nc")
    for act, fix in (
        (lambda: arrivals().run("r.nc"), "overwrite=True"),
        (lambda: arrivals(2).run("r.nc", resume=True), "overwrite=True"),
        (lambda: arrivals().run("."), "output: "),
        (lambda: arrivals().run("no/r.nc"), "output: "),
        (lambda: plot("r.nc", "r.doc"), "output: "),
        (lambda: load(COMMUNITY, {"gg": 1}), "overrides gg"),
    ):
        with pytest.raises(StudyError, match=fix) as caught:
            act()
        assert not re.search(r"(^| )--?[a-z]", str(caught.value))


NAMES = ["probability", "node", "pdmp_fem", "string12", "equilibrium", "prey_type", "kept_path", "state", "byte"]
NAMES += ["stop_time", "gap", "cells"]


@pytest.mark.parametrize(("method", "swept"), [("exact", False), ("exact", True), ("law", False), ("law", True)])
def test_a_name_works_or_is_refused_before_the_run(method, swept, capsys):
    for name in NAMES:
        keys = {"until": 1, "save": 1, "method": method}
        if swept:
            make = partial(hybrid, {"n": 2}, jumps=[step(f"{name}*n", n=-1)], sweep={name: [1, 2]}, **keys)
        else:
            make = partial(hybrid, {name: 2}, jumps=[step(name, **{name: -1})], **keys)
        if name == ("probability" if method == "law" else "stop_time"):
            with pytest.raises(StudyError, match=f"the name '{name}'"):
                make()
            continue
        make(paths=2).run("r.nc", overwrite=True)
        assert_same_data(load("r.nc", {"run.paths": 4}).run("r.nc", resume=True), make(paths=4).run())
        assert main(["show", "r.nc"]) == main(["export", "r.nc", "-o", "r.csv"]) == 0
        assert name in capsys.readouterr().out and name in Path("r.csv").read_text()
        assert main(["export", "r.nc", "-o", "r.vtu"]) == 2
        assert any(name in axes.get_xlabel() + axes.get_ylabel() for axes in plot("r.nc").axes)


def epidemic(**keys):
    jumps = [step("0.5*S*I/(S + I + R)", S=-1, I=1), step("0.25*I", I=-1, R=1)]
    return hybrid({"S": "n - 10", "I": 10, "R": 0}, jumps=jumps, until=40, save=[40], method="law", **keys)


def test_a_law_on_a_triangle_of_states(capsys):
    """The mean is from SciPy's exponential of the whole generator."""
    with warnings.catch_warnings(action="ignore"):
        result, small = epidemic(sweep={"n": [30, 200]}).run("r.nc"), epidemic(parameters={"n": 30}).run()
    assert result.probability.dims == ("n", "time", "state") and small.probability.dims == ("time", "S", "I", "R")
    means = (result.probability * result.I).sum("state").squeeze()
    np.testing.assert_allclose(means, [(small.probability * small.I).sum(), 1.2275103], rtol=1e-5)
    assert main(["show", "r.nc"]) == main(["plot", "r.nc"]) == main(["export", "r.nc", "-o", "r.csv"]) == 0
    assert "1.2275" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: starter("chemostat", run__method="law"), True),
        (lambda: starter("chemostat", run__method="averaged", run__paths=2), True),
        (lambda: study(until=1, method="averaged"), True),
        (lambda: starter("chemostat", run__method="exact", run__paths=2), False),
        (lambda: hybrid({"n": 3}, jumps=[step("n", n=-1)], until=1, method="law"), False),
    ],
)
def test_the_limit_in_epsilon_is_named_wherever_it_is_taken(make, limit, capsys):
    result = make().run("r.nc")
    assert main(["show", "r.nc"]) == 0
    for text in (result.attrs.get("approximation", ""), capsys.readouterr().out, plot(result).get_supxlabel()):
        assert ("ε → 0" in text) == limit
