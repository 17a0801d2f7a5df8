"""`run.events`, in every model."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import assert_same_data, hybrid, starter, step, study

from pdmp_fem import StudyError
from pdmp_fem.cli.main import main
from pdmp_fem.jumps import simulator
from pdmp_fem.results.panels import true_steps

QUEUE = [step(30, n=1) | {"name": "=arrivée"}, step("n", n=-1)]
STUDIES = {
    "counts": (lambda **run: hybrid({"n": 0}, jumps=QUEUE, until=3, **run), "n"),
    "flow": (lambda **run: starter("division", **{f"run__{k}": v for k, v in run.items()}), "plasmids"),
    "community": (lambda **run: study(until=3, **run), "N1"),
    "foraging": (
        lambda **run: starter("foraging", run__until=0.02, **{f"run__{k}": v for k, v in run.items()}),
        "prey",
    ),
    "coevolution": (
        lambda **run: starter("coevolution", run__until=0.2, **{f"run__{k}": v for k, v in run.items()}),
        "prey",
    ),
}


@pytest.mark.parametrize(("make", "name"), STUDIES.values(), ids=list(STUDIES))
def test_events_are_the_paths_own(make, name, monkeypatch):
    monkeypatch.setattr(simulator, "_LOG_NUMBERS", 300)
    plain, kept = (
        make(paths=4, events=0, seed=1, save=0.01).run(),
        make(paths=4, events=3, seed=1, save=0.01).run("a.nc"),
    )
    assert_same_data(kept.drop_dims("event"), plain)
    assert np.bincount(kept.event_path).tolist() == kept.jumps[:3].values.tolist()
    for path in range(3):
        own = kept.isel(event=kept.event_path == path)
        assert (np.diff(own.event_time) >= 0).all() and own.event_time.size > 5
        last = np.searchsorted(own.event_time, kept.time, side="right") - 1
        np.testing.assert_allclose(own[f"event_{name}"][last[last >= 0]], kept[name][path, last >= 0], rtol=1e-12)


def test_events_have_their_names_and_export_as_text():
    swept = hybrid({"n": "a"}, jumps=QUEUE, until=1, paths=2, events=9, sweep={"a": [0, 50]})
    result = swept.run("a.nc")
    xr.testing.assert_equal(result, swept.run())
    assert main(["export", "a.nc", "-o", "a.csv", "--variable", "events"]) == 0
    rows = list(csv.DictReader(Path("a.csv").read_text("utf-8").splitlines()))
    assert len(rows) == result.jumps.sum()
    own = [row for row in rows if (row["a"], row["event_path"]) == ("50", "1")]
    assert np.diff([50, *(float(row["event_n"]) for row in own)]).tolist() == [
        {"'=arrivée": 1, "2": -1}[row["event_jump"]] for row in own
    ]


def test_events_can_be_added_to_a_finished_result_and_may_be_none():
    make = STUDIES["counts"][0]
    make(paths=3).run("a.nc")
    assert_same_data(make(paths=3, events=2).run("a.nc", resume=True), make(paths=3, events=2).run())
    assert hybrid({"n": 0}, jumps=[step("n", n=1)], until=1, events=1).run("b.nc").event_time.size == 0


def test_a_picture_has_the_true_steps():
    path = hybrid({"n": 0}, jumps=QUEUE, until=1, save=[0, 1], events=1).run().isel(path=0)
    times, counts = true_steps(path, "n")
    assert set(times) == {0, 1, *path.event_time.values} and not (np.diff(times) * np.diff(counts)).any()


def test_events_that_would_not_fit_are_refused_before_the_run():
    with pytest.raises(StudyError, match=r"of disk .* lower run\.events"):
        hybrid({"n": 0}, jumps=QUEUE, until=1e8, save=[1], paths=10**5, events=10**5).run("a.nc")
