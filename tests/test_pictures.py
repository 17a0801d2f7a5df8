"""What a user can choose of a picture, and what every picture must say."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import cli, hybrid, solve, step

from pdmp_fem import Hybrid, Jump, Run, Study, StudyError, StudyWarning, load, plot
from pdmp_fem.cli.main import main

DYING = [step("k*n", n=-1, m=1)]


def dying(**run):
    return hybrid({"n": 5, "m": 0}, jumps=DYING, **{"until": 4, "save": 0.1, "paths": 50} | run)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_series_a_point_and_a_path():
    result = dying(sweep={"k": [1, 4]}).run("a.nc")
    (axes,) = (figure := plot(result, series="m", select={"k": 4, "path": 7})).axes
    assert np.array_equal(axes.lines[0].get_ydata(), result.m.sel(k=4, path=7)) and figure.get_figwidth() <= 3.5
    courses, ends = plot("a.nc", series=["n"]).axes
    assert legend(courses) == ["k = 1", "k = 4"] and "1 standard error" in ends.get_title()
    assert len({str(line.get_linestyle()) for line in courses.lines}) == 2
    bars = np.ptp([own[:, 1] for own in ends.collections[0].get_segments()], axis=1)
    assert np.allclose(bars / 2, result.n.sel(time=4).std("path", ddof=1) / np.sqrt(50))
    for suffix in ("pdf", "svg"):
        assert main(["plot", "a.nc", "--series", "n,m", "--select", "k=4", "--log", "time,n", "-o", f"a.{suffix}"]) == 0
        assert Path(f"a.{suffix}").stat().st_size > 1000


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"series": "nn"}, "series: .*no 'nn'"),
        ({"times": [0.33]}, "times: .*nearest are .*0.3"),
        ({"select": {"k": 2}}, "select: .*nearest are 1, 4"),
        ({"select": {"q": 2}}, "select: 'q' is not swept"),
        ({"select": {"path": "first"}}, "select: path needs a number"),
        ({"log": "z"}, "log: no axis"),
    ],
)
def test_bad_choices(choice, message):
    with pytest.raises(StudyError, match=message):
        plot(dying(sweep={"k": [1, 4]}).run(), **choice)


def test_logarithmic_axes():
    growth = hybrid(flows={"z": (1, "z"), "w": (1, "1")}, until=20).run()
    assert [axes.get_yscale() for axes in plot(growth, series="z,w").axes] == ["log", "linear"]
    assert [axes.get_yscale() for axes in plot(growth, series="z,w", log="w").axes] == ["linear", "log"]
    decades = hybrid(flows={"w": (1, "1")}, until=100, save=np.logspace(-2, 2, 30)).run()
    assert [plot(decades, log=log).axes[0].get_xscale() for log in (None, [])] == ["log", "linear"]


def test_labels_are_kept_and_stay_text():
    model, labels = (
        Hybrid(counts={"n": 0}, jumps=[Jump(rate="k", change={"n": 1})]),
        {"n": r"cost in $ \oops $", "k": "$κ$"},
    )
    result = Study(model, Run(until=1, paths=3, seed=1), sweep={"k": [1, 2]}, labels=labels).run("a.nc")
    assert result.n.long_name == labels["n"] and xr.load_dataset("a.nc").k.long_name == "$κ$"
    assert dict(load("a.nc").labels) == labels and plot(result, "a.png", series="n").axes[1].get_xlabel() == "$κ$"
    figure = plot(result)
    legends = [text.get_text() for axes in figure.axes if axes.get_legend() for text in axes.get_legend().texts]
    assert "$κ$ = 2" in legends and "$κ$ = 1" in figure.get_suptitle()
    assert Study(model, Run(until=1), parameters={"k": 1}, labels={"n": "N"}).run().n.long_name == "N"
    with pytest.warns(StudyWarning, match="labels.nn"):
        Study(model, Run(until=1), parameters={"k": 1}, labels={"nn": "N"}).run()
    assert cli("run", "a.nc", "--set", "labels.n=3", "-o", "b.nc").returncode == 2


def test_what_is_left_out_is_named():
    figure = plot(hybrid(flows={f"z{k}": (k, 1) for k in range(24)}, until=1).run())
    assert "Not drawn: z9" in figure.get_supxlabel() and "series" in figure.get_supxlabel()


def test_an_extinction_study():
    result = dying(parameters={"k": 1}, until=40, stop="n == 0").run()
    figure = plot(result)
    axes = next(axes for axes in figure.axes if axes.get_ylabel() == "survival")
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert f"{float(result.stop_time.mean()):.2f}" in axes.get_title() and band.min() >= 0 and band.max() <= 1
    figure.draw_without_rendering()
    for axes in (axes for axes in figure.axes if axes.get_legend()):
        assert axes.get_legend().get_window_extent().y0 >= axes.bbox.y1 - 1
    assert "5% to 95%" in legend(figure.axes[0])


def test_a_community_shows_what_is_asked():
    result = solve(integrals={"left": "x < 0.5"}, until=2, paths=5)
    assert {"mean_x", "left", "mass"} <= {axes.get_ylabel() for axes in plot(result).axes}
    (axes,) = plot(result, series="density_mean", times=[0.5, 2]).axes
    assert legend(axes) == ["t = 0.5", "t = 2"]
    assert np.isclose(axes.lines[1].get_ydata().max(), result.density_mean[-1].max(), rtol=1e-2)
