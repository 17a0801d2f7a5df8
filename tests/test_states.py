"""Every sampler's paths can be paused, stored, loaded and copied."""

import io
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support import (
    assert_same_data,
    assert_same_mean,
    cli,
    command,
    fields,
    hybrid,
    line,
    starter,
    step,
    study,
    two_prey,
)

from pdmp_fem import load
from pdmp_fem.batch.journal import Journal
from pdmp_fem.coupled import costs, hierarchy, process
from pdmp_fem.jumps.outcomes import NEW, REPLAY, UNTRUSTED, Request
from pdmp_fem.models.endings import state_piece
from pdmp_fem.results.piece import read_record

RUN = {"until": 2, "save": 0.25}
QUEUE = [step(30, n=1), step("n", n=-1)]
RING = {f"r{k}": 1 for k in range(24)}
HOPS = [step(f"r{k}", **{f"r{k}": -1, f"r{(k + 1) % 24}": 1}) for k in range(24)] + [step("2*n", n=-1)]
FIELD = {"initial": "x", "diffusion": 0.1, "reaction": "n*x - u^2"}
ONCE = {"when": "t > 0.1", "change": {"fired": 1}}
AGEING = {"handling__law": "gamma", "handling__shape": 3, "run__until": 2, "run__save": 0.25}
MUTATING = {"scale": 100, "prey__mutation__probability": 0.2, "run__save": 0.25}


def flowing(derivative="n - x", **run):
    jumps = [step("20 + x", n=1), step("2*n", n=-1), ONCE, {"when": "x > 14", "set": {"x": 10}}]
    return hybrid({"n": 5, "fired": 0}, {"x": (1, derivative)}, jumps, **RUN | run)


def chemical(**run):
    return hybrid({"n": 5}, {"x": (1, "n - x")}, [step("20 + x", n=1), step("2*n", n=-1)], **RUN | run)


SAMPLERS = {
    "gillespie": lambda: hybrid({"n": 5}, jumps=QUEUE, **RUN),
    "gillespie with a stop": lambda: hybrid({"n": 5}, jumps=QUEUE, stop="n > 32", **RUN),
    "tree of rates": lambda: hybrid({"n": 5} | RING, {"x": (1, "n - x")}, [step("20 + x", n=1), *HOPS], **RUN),
    "flow": flowing,
    "relaxing flow": lambda: chemical(epsilon=1e-6),
    "averaged hybrid": lambda: chemical(method="averaged"),
    "diffusion": lambda: flowing(method="diffusion", step=0.01),
    "switching": lambda: flowing(method="switching", threshold=12, step=0.01),
    "foraging": lambda: starter("foraging", prey__scale=100, predators__scale=10, **AGEING),
    "individuals": lambda: starter("coevolution", **MUTATING, run__until=2),
    "substitution": lambda: starter("coevolution", **MUTATING, run__until=2, run__method="substitution"),
    "modes": lambda: study(**RUN),
    "series": lambda: study(**RUN),
    "spectral": lambda: study(domain=line(20), flow="spectral", **RUN),
    "positive": lambda: study(domain=line(20, 1), flow="positive", **RUN),
    "fields": lambda: fields(line(6), {"u": FIELD}, {"n": 5}, jumps=[step("20 + at(u, 1)", n=1), QUEUE[1]], **RUN),
    "evolving prey": lambda: starter("evolving", prey__plants__count=20, run__epsilon=1, run__until=2, run__save=0.25),
    "averaged community": lambda: study(method="averaged", **RUN),
}


def simulators(made):
    """Two, with workspaces of their own."""
    job = made._order().job
    job.check(), job.adopt(job.share(None))
    setup = job.solve([0], None)
    if hasattr(job, "_ensembles"):
        return [hierarchy.AdaptiveSimulator(job._ensemble(setup).hierarchy) for _ in range(2)]
    return [job._ensemble(job.points[0], 0) for _ in range(2)]


@pytest.fixture(params=SAMPLERS)
def pair(request, monkeypatch):
    monkeypatch.setattr(costs, "cheapest", lambda *_: "series" if request.param == "series" else "modes")
    return simulators(SAMPLERS[request.param]())


def stored(simulator):
    return read_record(io.BytesIO(b"".join(map(bytes, state_piece(0, 0, simulator).record())))).arrays


def in_pieces(pair, number, pauses):
    """On each simulator in turn, while the other runs something else. Also returns how often it paused."""
    snapshot = None
    for k, until in enumerate([*pauses, np.inf]):
        own = pair[k % 2]
        own.sample(Request(5, 9, until=0.7), 1)
        if path := own.sample(Request(1, number, until=until), 1, own.load(snapshot) if snapshot else NEW):
            return path, k
        snapshot = stored(own)


def test_a_path_in_pieces_is_the_unbroken_path(pair):
    for number in range(3):
        whole = pair[0].sample(Request(1, number), 1)
        path, pauses = in_pieces(pair, number, np.linspace(0, 1.9, 24))
        assert pauses > 5
        for ours, theirs in zip(path, whole, strict=True):
            np.testing.assert_array_equal(ours, theirs)


def branched(simulator, snapshot, seed, number, until=np.inf):
    simulator.load(snapshot)
    return simulator.sample(Request(seed, number, until=until), 1, simulator.branch())


def test_copies_have_the_law_of_whole_paths(pair):
    own, copies = pair[0], []
    for number in range(300):
        ended = own.sample(Request(1, number, until=0.9), 1)
        copies.append(ended or branched(own, own.snapshot(), 2, number))
    whole = list(pair[1].batches(Request(3, 0), 1500))
    for measure in (lambda paths: paths.series[:, -1, 0], lambda paths: paths.jumps):
        assert_same_mean(*(np.concatenate(list(map(measure, group))) for group in (copies, whole)))


def test_copies_share_no_clock(pair):
    """Each is run to its next jump, or to the end."""
    own, futures = pair[0], set()
    own.sample(Request(1, 1, until=0.5), 1)
    snapshot, jumps, start = own.snapshot(), own.sampler.state.now["jumps"], own.sampler.state.now["time"]
    for number in range(30):
        ended = branched(own, snapshot, 2, number, until=np.nextafter(start, 9))
        while not ended and (now := own.sampler.state.now)["jumps"] == jumps:
            ended = own.sample(Request(2, number, until=np.nextafter(now["time"], 9)), 1, own.load(own.snapshot()))
        futures.add(number if ended else own.sampler.state.now["time"] + own.sampler.state.now["jumps"])
    assert len(futures) > (28 if "step" not in own.sampler.model._fields or not own.sampler.model.step else 10)


@pytest.mark.parametrize("method", ["exact", "diffusion"])
def test_a_copy_fires_no_condition_again(method):
    own = simulators(flowing(method=method))[0]
    own.sample(Request(1, 0, until=0.5), 1)
    snapshot = own.snapshot()
    assert {branched(own, snapshot, 2, number).series[0, -1, 1] for number in range(5)} == {1}


@pytest.mark.parametrize("kind", ["modes", "series", "averaged"])
def test_a_path_changes_its_basis_in_mid_course(kind, monkeypatch):
    keys = {"prey": two_prey((1, 1), birth=1.5), "until": 4, "save": 0.5, "floor": 2}
    keys |= {"method": "averaged" if kind == "averaged" else "exact"}
    wide = simulators(study(**keys, flow="reduced"))[0].sample(Request(1, 0), 1)
    monkeypatch.setattr(costs, "cheapest", lambda *_: kind)
    monkeypatch.setattr(process, "PILOT_JUMPS", 1)
    monkeypatch.setattr(process, "_LONG_PILOT_JUMPS", 1)
    monkeypatch.setattr(hierarchy, "SPACING", 16)
    pair, starts, recover = simulators(study(**keys)), [], hierarchy.AdaptiveSimulator.recover
    monkeypatch.setattr(hierarchy.AdaptiveSimulator, "recover", lambda *a: starts.append(recover(*a)) or starts[-1])
    narrow = pair[0].sample(Request(1, 0), 1)
    assert pair[0].level[0] > 0 and REPLAY not in starts
    np.testing.assert_allclose(narrow.series[..., :5], wide.series[..., :5], rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(in_pieces(pair, 0, np.linspace(0, 3.9, 12))[0].coordinates, narrow.coordinates)


def test_a_tail_that_grows_late_sends_a_path_back_only_to_a_restart_point(monkeypatch):
    plain, recover, starts = (
        simulators(study(until=40, save=1, epsilon=0.1))[0],
        hierarchy.AdaptiveSimulator.recover,
        [],
    )
    levels = plain.hierarchy
    levels.entry = hierarchy.FIRST
    for number in range(50):  # A path whose amplification peaks in its second half.
        plain.sample(Request(1, number, until=20), 1)
        early, whole = plain.sampler.state.tallies[0], plain.sample(Request(1, number), 1)
        if whole.tallies[0, 0] > 1.2 * early and plain.level == hierarchy.FIRST:
            break
    weaker = levels.first.basis._replace(amplification=1.1 * early)
    levels.entry, levels._built[hierarchy.TRUNCATED] = hierarchy.TRUNCATED, levels.first._replace(basis=weaker)
    monkeypatch.setattr(hierarchy, "SPACING", 64)
    monkeypatch.setattr(hierarchy.AdaptiveSimulator, "recover", lambda *a: starts.append(recover(*a)) or starts[-1])
    own = hierarchy.AdaptiveSimulator(levels)
    np.testing.assert_allclose(own.sample(Request(1, number), 1).series, whole.series, rtol=1e-8, atol=1e-12)
    assert own.level == hierarchy.FIRST and REPLAY not in starts


@pytest.mark.parametrize("spectral", [True, False])
@pytest.mark.parametrize(("epsilon", "forgets"), [(0.1, True), (30, False)])
def test_a_path_moves_to_a_nodal_flow_in_mid_course(epsilon, forgets, spectral, monkeypatch):
    """The reduced flow is made to give up late. Slow predators remember their start, and so go back to it."""
    keys = {"domain": line(200, 1), "predators": {"mutation": 0.1}, "until": 30, "save": 1, "epsilon": epsilon}
    monkeypatch.setattr(hierarchy, "SPACING", 128)
    if not spectral:
        monkeypatch.setattr("pdmp_fem.coupled.process.spectral_problem", lambda *_: None)
    own, starts, recover = simulators(study(**keys))[0], [], hierarchy.AdaptiveSimulator.recover

    def giving_up(simulator, request):
        if simulator.sampler.state.now["jumps"] > 700:
            simulator.status = UNTRUSTED
            monkeypatch.setattr(hierarchy.Hierarchy, "above", lambda *_: hierarchy.LAST)
        starts.append(recover(simulator, request))
        return starts[-1]

    plain = own.sample(Request(1, 0), 1)
    densities = own.hierarchy[own.level].densities(plain.coordinates)
    monkeypatch.setattr(hierarchy.AdaptiveSimulator, "recover", giving_up)
    moved = own.sample(Request(1, 0), 1)
    assert own.level == hierarchy.LAST and (REPLAY not in starts) == forgets
    np.testing.assert_allclose(moved.series[..., :5], plain.series[..., :5], rtol=1e-3)
    np.testing.assert_allclose(
        own.hierarchy[own.level].densities(moved.coordinates), densities, atol=2e-3 * densities.max()
    )


LONG = """
model = "hybrid"
counts = { n = 1000 }
jumps = [{ rate = 1000, change = { n = 1 } }, { rate = "n", change = { n = -1 } }]
run = { until = 1e5, seed = 1 }
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_one_long_path_is_stored_as_it_goes(number):
    Path("long.toml").write_text(LONG)
    load("long.toml", {"run.until": 1}).run()  # So that nothing is compiled while the time counts.
    journal, code = Journal(Path("long.nc.partial")), "from pdmp_fem.batch import workers; workers._OVERRUN = 0.2"
    words = command("run", "long.toml")
    words[1:3] = ["-c", f"{code}; from pdmp_fem.cli.main import console; console()"]
    with subprocess.Popen(words, stderr=subprocess.PIPE) as running:
        while not any(journal.begun().values()):
            assert running.poll() is None
            time.sleep(0.01)
        running.send_signal(number)
        assert running.wait(20) == (130 if number == signal.SIGINT else -number)
    assert "1 more stored in mid-course" in cli("show", "long.nc").stdout
    share, shown = journal.begun()[0, 0], []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pdmp_fem.batch.progress._Pace.remaining", lambda _, done, total: shown.append(done) or "")
        resumed = load("long.toml").run("long.nc", resume=True, progress=True)
    assert min(shown) == share > 0
    assert_same_data(resumed, load("long.toml").run())


def test_a_state_from_other_code_is_passed_over(monkeypatch):
    own, journal = simulators(flowing())[0], Journal(Path())
    own.sample(Request(1, 3, until=1), 1)
    journal.add(state_piece(0, 3, own))
    assert 0.5 <= journal.begun()[0, 3] < 0.6
    monkeypatch.setattr("pdmp_fem.batch.journal.source_digest", lambda: "another release")
    assert not journal.begun() and journal.state(0, 3) is None
