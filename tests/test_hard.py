"""Rare mutation, where the far tail of the density decides what happens."""

import numpy as np
import pytest
from references import gaussian
from scipy.linalg import solve_banded
from scipy.special import ive
from support import ROOT, assert_mean, bell, line, solve, two_prey

from pdmp_fem import Domain, Prey, StudyWarning
from pdmp_fem.coupled import process, tails

SPIKE = "exp(-(x - 0.3)^2 / 8e-4)"
TAKEOVER = "pressure_N2 > pressure_N1"


def takeover_time(mutation, cells=20_000):
    """Finite volumes. Implicit Euler keeps every entry's relative accuracy; two step sizes are extrapolated."""
    x, rate = (np.arange(cells) + 0.5) / cells, mutation * cells**2
    first, second = gaussian(0.3)(x), gaussian(0.7)(x)
    growth = 20 * first + 25 * second

    def stepped(step):
        # Measured against a growth rate between the two peaks', each changes slowly.
        band = np.array([np.full(cells, -rate), 1 / step + 2 * rate - growth + 25, np.full(cells, -rate)]) * step
        band[1, [0, -1]] -= rate * step
        density, time, lead = np.exp(-((x - 0.3) ** 2) / 8e-4), 0.0, -1.0
        while lead < 0:
            density, time, before = solve_banded((1, 1), band, density / density.max()), time + step, lead
            lead = np.log(second @ density / (first @ density))
        return time - step * lead / (lead - before)

    step = 0.002 if mutation > 0.005 else 0.01
    return 2 * stepped(step / 2) - stepped(step)


def rare(mutation, domain=None, **keys):
    keys = {"method": "flow", "until": 120, "save": [120], "stop": TAKEOVER} | keys
    return solve(None, domain or line(None), {"mutation": mutation, "initial": SPIKE}, **keys)


@pytest.mark.parametrize("mutation", [1e-1, 1e-2, 5e-3, 1e-3, 1e-4, 1e-5])
def test_the_takeover_time_as_mutation_falls(mutation):
    result = rare(mutation)
    assert result.stop_time.item() == pytest.approx(
        takeover_time(mutation, 2000 if mutation > 5e-4 else 8000), rel=0.01
    )
    assert result.attrs["warnings"] == ""
    assert result.flow == ("reduced" if mutation >= 1e-2 else "spectral") or mutation == 5e-3


@pytest.mark.parametrize(("cells", "degree"), [(150, 2), (100, 1), (2000, 1)])
def test_a_fixed_mesh_gives_the_right_time(cells, degree, engine):
    result = rare(1e-3, line(cells, degree), engine=engine, flow="positive", save=[1, 120])
    assert result.stop_time.item() == pytest.approx(7.54, abs=0.025)
    assert result.sizes["node"] == cells * degree + 1
    assert result.density.min() > 0


def test_a_forced_reduced_flow_is_warned_about():
    with pytest.warns(StudyWarning) as caught:
        assert rare(1e-3, line(300), flow="reduced").flow == "reduced"
    assert any("too faint" in str(warning.message) for warning in caught)


def test_a_tail_past_the_smallest_float_is_warned_about():
    with pytest.warns(StudyWarning, match="1e-290"):
        prey, predators = [Prey(name="N", count=10, predation="x^20")], {"mutation": 2e-6, "initial": "x < 0.02"}
        solve(prey, line(5000, 1), predators, method="flow", flow="positive", until=100, save=[100])


def test_a_tail_of_1e_100_keeps_its_relative_accuracy():
    """From a single cell, the scheme's own heat kernel is a Bessel function."""
    prey, predators = [Prey(name="N", count=0, predation=0)], {"mutation": 1e-4, "competition": 1e-300}
    predators["initial"] = "abs(x - 0.50125) < 0.00125"
    result = solve(prey, line(400, 1), predators, method="flow", flow="positive", until=1, save=[1])
    steps = np.arange(401)
    exact = (ive(steps - 200, 32) + ive(steps - 201, 32)) / 2
    assert exact[20] < 1e-100
    np.testing.assert_allclose(result.density[0, 20:380], exact[20:380], rtol=1e-9)


def test_the_positive_flow_is_of_second_order():
    def error(cells):
        keys = {"predators": {"mutation": 0.1, "initial": "1 + x"}, "method": "flow", "until": 1, "save": [1]}
        return abs(
            solve(domain=line(cells, 1), flow="positive", **keys).mass - solve(domain=line(200, 3), **keys).mass
        ).item()

    assert np.log2(error(100) / error(200)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("flow", ["spectral", "positive"])
@pytest.mark.parametrize("cells", [[1000, 2], [1000, 1, 1]])
def test_a_takeover_along_one_of_several_traits(cells, flow):
    domain = Domain(traits=["x", "y", "z"][: len(cells)], box=[[0, 1]] * len(cells), cells=cells, degree=1)
    assert rare(1e-3, domain, flow=flow).stop_time.item() == pytest.approx(7.54, abs=0.025)


@pytest.mark.parametrize(
    ("domain", "mutation"),
    [
        ({"mesh": ROOT / "meshes/disc.msh"}, 0.05),
        ({"mesh": ROOT / "meshes/ell.msh"}, [0.05, 0.02]),
        ({"box": [[-1, 1], [-1, 1]], "cells": [20, 12]}, [[0.05, -0.02], [-0.02, 0.03]]),
    ],
)
@pytest.mark.parametrize("method", ["flow", "mean-field"])
def test_the_two_flows_agree_where_both_serve(domain, mutation, method):
    prey = [Prey(name="N", count=3, birth=0.5, immigration=1, predation="exp(-(x + 0.3)^2 - (y + 0.2)^2)")]
    keys = {"domain": Domain(traits=["x", "y"], **domain), "method": method, "until": 2, "save": [0.5, 2]}
    keys["predators"] = {"mutation": mutation, "competition": 2, "initial": "exp(x)"}
    reduced, positive = (solve(prey, **keys, flow=flow) for flow in ("reduced", "positive"))
    for name in ("N", "mass", "pressure_N", "sd_x", "sd_y"):
        np.testing.assert_allclose(positive[name], reduced[name], rtol=3e-3)
    np.testing.assert_allclose(positive.density, reduced.density, atol=1e-2 * float(reduced.density.max()))
    assert positive.attrs["warnings"] == ""


def test_a_mesh_that_cannot_keep_positivity_says_so(monkeypatch):
    monkeypatch.setitem(tails.NODES, 3, 5000)
    domain = Domain(traits=["x", "y", "z"], mesh=ROOT / "meshes/ball.msh")
    with pytest.warns(StudyWarning) as caught:
        result = solve(
            [Prey(name="N", count=1, predation=1)], domain, {"mutation": 1}, method="flow", flow="positive", until=0.1
        )
    assert any("angles too wide" in str(warning.message) for warning in caught)
    assert result.density.min() > 0


def test_the_mean_field_stops_on_either_flow():
    times = [
        rare(0.02, line(400, 1), method="mean-field", flow=flow).stop_time.item() for flow in ("reduced", "positive")
    ]
    assert times[1] == pytest.approx(times[0], rel=2e-3)


@pytest.mark.parametrize("flow", ["spectral", "positive"])
def test_paths_with_rare_mutation(flow):
    """Against 10,000 paths on finite volumes, whose standard errors are a seventh of ours."""
    keys = {"predators": {"mutation": 1e-3, "initial": SPIKE}, "domain": line(600, 1), "until": 8, "flow": flow}
    result = solve(**keys, integrals={"switched": "x > 0.5"}, save=[4, 8], paths=200)
    assert (result.flow == flow).all()
    assert_mean(result.N1.sel(time=4), 15.2454)
    assert_mean(result.switched.sel(time=8), 0.147778)
    np.testing.assert_array_equal(
        solve(**keys, integrals={"switched": "x > 0.5"}, save=0.1, paths=3).mass.sel(time=[4, 8]), result.mass[:3]
    )


def test_a_path_that_trips_starts_again_on_the_spectral_flow(monkeypatch):
    keys = {"domain": line(300), "until": 3, "save": [1, 3], "paths": 12, "densities": 12}
    plain = solve(**keys)
    monkeypatch.setattr("pdmp_fem.coupled.hierarchy.most_amplification", lambda _: 1e3)
    monkeypatch.setattr(
        process.Process, "pilot", lambda *a, pilot=process.Process.pilot: pilot(*a)._replace(amplification=1)
    )
    mixed = solve(**keys)
    assert set(mixed.flow.values) == {"reduced", "spectral"}
    assert (mixed.N1 == plain.N1).mean() > 0.8
    np.testing.assert_allclose(mixed.density_mean, mixed.density.mean("kept_path"), atol=1e-12)
    assert mixed.attrs["error_tails"] <= 1e-3


@pytest.mark.parametrize("flow", ["reduced", "spectral", "positive"])
def test_a_long_decline_and_the_return(flow):
    """One prey comes at a random time T. Till then the predators fall like exp(−5 t), and then rise at that rate."""
    prey, predators = [Prey(name="N", count=0, immigration=0.004, predation=1e-9)], {"conversion": 1e10, "death": 5}
    keys = {"domain": line(4, 1), "predators": predators, "flow": flow, "until": np.inf, "save": [0], "paths": 10}
    arrival, second = (solve(prey, **keys, stop=f"N == {n}").stop_time.values for n in (1, 2))
    back = solve(prey, **keys, stop="N > 0 and mass > 1e-9").stop_time.values
    alone = (back < second) & (arrival > 10)
    assert arrival[alone].max() > 150  # So the mass was under 1e-308.
    np.testing.assert_allclose(back[alone], 2 * arrival[alone] + np.log(1e-9 * 30) / 5, rtol=1e-7)


def test_counts_in_the_tens_of_thousands():
    prey = [
        Prey(name=f"N{k}", count=20_000, birth=0.4, competition=1e-5, predation=f"{bell(at, 0.03)} / 1000")
        for k, at in enumerate((0.3, 0.7))
    ]
    keys = {"prey": prey, "predators": {"competition": 0.1, "initial": 100}, "until": 0.2, "save": [0.2]}
    result, mean_field = solve(**keys, paths=16), solve(**keys, method="mean-field")
    assert_mean(result.N0.values.ravel(), mean_field.N0.item())
    assert_mean(result.mass.values.ravel(), mean_field.mass.item())


@pytest.mark.parametrize("mutation", [1e-3, 1e-4])
def test_a_mean_field_whose_prey_stay_put_takes_over_like_the_flow(mutation):
    """Predators this few leave the prey alone, and their shape does not depend on their number."""
    predators = {"mutation": mutation, "initial": f"1e-9 * {SPIKE}", "competition": 1e12}
    prey = two_prey(birth=0, competition=0)
    result = solve(prey, line(None), predators, method="mean-field", until=30, save=[30], stop=TAKEOVER)
    assert result.flow == "spectral"
    assert result.stop_time.item() == pytest.approx(rare(mutation).stop_time.item(), rel=1e-3)


def test_the_positive_flows_mesh_follows_curved_sides_and_a_wavy_start():
    keys = {"method": "flow", "flow": "positive", "until": 0.01, "save": [0]}
    disc = Domain(traits=["x", "y"], mesh=ROOT / "meshes/disc.msh")
    assert solve([Prey(name="N", count=1, predation=1)], disc, **keys).mass == pytest.approx(0.1 * np.pi, rel=1e-3)
    wavy = "1 + cos(40*pi*x)"
    result = solve([Prey(name="N", count=0, predation=wavy)], line(200), {"initial": wavy}, **keys)
    assert result.pressure_N == pytest.approx(1.5, rel=1e-3)
