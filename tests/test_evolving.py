"""Prey that evolve, against the community with fixed types, and against the laws of mutation."""

import numpy as np
import pytest
from support import assert_mean, assert_same_data, assert_same_mean, cli, line

from pdmp_fem import Community, Domain, Evolution, Mutation, Predators, Prey, Run, Study, StudyError, plot

NICHE = "exp(-(x - {})^2 / 0.05)"
PREDATORS = Predators(mutation=0.01, competition=30, initial=0.3)


def evolving(prey, chance=0.0, variance=0.01, traits=("q",), domain=None, predators=PREDATORS, floor=1, **run):
    mutation = Mutation(probability=chance, variance=variance)
    evolution = Evolution(traits=list(traits), bounds={trait: [0, 1] for trait in traits}, mutation=mutation)
    model = Community(domain=domain or line(None), predators=predators, prey=prey, evolution=evolution, floor=floor)
    return Study(model, Run(**{"engine": "scipy", "seed": 1, "until": 3, "save": [3]} | run))


def lineage(name="A", at=0.3, **keys):
    usual = {"count": 12, "birth": "1 - q/2", "competition": "0.02*(1 + q - q_other)", "predation": NICHE.format("q")}
    return Prey(name=name, **{"traits": {"q": at}} | usual | keys)


def fixed(**run):
    rows = {0.3: [0.02, 0.012], 0.7: [0.028, 0.02]}
    prey = [
        Prey(name=name, count=12, birth=1 - q / 2, competition=rows[q], predation=NICHE.format(q), immigration=0.5)
        for name, q in zip("AB", rows, strict=True)
    ]
    model = Community(domain=line(None), predators=PREDATORS, prey=prey)
    return Study(model, Run(**{"engine": "scipy", "seed": 2, "until": 3, "save": [3]} | run)).run()


@pytest.mark.parametrize(("method", "paths"), [("exact", 2000), ("averaged", 500)])
def test_with_no_mutation_it_is_the_community_of_fixed_types(method, paths):
    prey = [lineage("A", 0.3, immigration=0.5), lineage("B", 0.7, immigration=0.5)]
    ours, theirs = evolving(prey, method=method, paths=paths).run(), fixed(method=method, paths=20_000)
    for name in ("A", "B", "mass", "mean_x"):
        assert_same_mean(ours[name][:, -1], theirs[name][:, -1])
    assert_same_mean(ours.A[:, -1] ** 2, theirs.A[:, -1] ** 2)
    assert np.allclose(ours.mean_q, (0.3 * ours.A + 0.7 * ours.B) / (ours.A + ours.B)) and not ours.warnings


def test_the_predators_under_prey_that_never_jump():
    keys = {"birth": 0, "competition": 0, "predation": "exp(-abs(x - q) / 0.1)"}
    ours = evolving([lineage(at=0.37, **keys)], chance=0.5, floor=100, save=[0.2, 3]).run()
    prey = [Prey(name="A", count=12, predation="exp(-abs(x - 0.37) / 0.1)")]
    model = Community(domain=line(None), predators=PREDATORS, prey=prey)
    theirs = Study(model, Run(method="flow", engine="scipy", until=3, save=[0.2, 3])).run()
    for name in ("mass", "pressure_A", "mean_x"):
        assert np.allclose(ours[name][0], theirs[name], rtol=max(3 * ours.error_mesh, 2e-5))
    assert ours.error_mesh < 1e-3


def test_neutral_traits_spread_as_a_branching_walk():
    """In a Yule process with mutation, Σ (q − q₀)² has the mean N₀ exp(bt) × bt × chance × variance."""
    prey = [lineage(traits={"q": 0.5, "p": 0.5}, count=5, birth=1, competition=0, predation=0)]
    last = evolving(prey, 0.4, 0.001, ("q", "p"), until=2, save=[2], paths=1000).run().sel(time=2)
    for trait in "qp":
        squares = last.A * (last[f"sd_{trait}"] ** 2 + (last[f"mean_{trait}"] - 0.5) ** 2)
        assert_mean(squares, 5 * np.e**2 * 2 * 0.4 * 0.001)
    assert_mean(last.prey_types - 1, 0.4 * 5 * (np.e**2 - 1))


def test_two_predator_traits_of_which_one_is_idle():
    square = Domain(traits=["x", "y"], box=[[0, 1], [0, 1]])
    flat, thin = (evolving([lineage()], 0.3, domain=own, until=1, save=[1], paths=3).run() for own in (square, None))
    assert np.allclose(flat.mean_y, 0.5)
    assert np.allclose(flat.mass[(flat.jumps == thin.jumps).values], thin.mass[(flat.jumps == thin.jumps).values], 1e-3)
    assert (flat.jumps == thin.jumps).any()


def test_events_records_ranks_and_the_picture(mpi):
    result = evolving([lineage()], 0.3, save=0.2, paths=6, events=1).run("a.nc")
    assert result.sizes["event"] == result.jumps[0] and result.event_A[-1] == result.A[0, -1]
    assert (result.event_jump == "mutant of A").any()
    assert result.prey_density[result.prey_time == 3].sum() == result.A[0, -1]
    assert cli("run", "a.nc", "-o", "b.nc", ranks=2).returncode == 0
    assert_same_data(result, "b.nc")
    assert [axes.get_ylabel() for axes in plot("a.nc").axes[:2]] == ["q", "x"]


@pytest.mark.parametrize(
    ("keys", "run", "message"),
    [
        ({"at": 1.2}, {}, r"prey.A.traits.*bounds"),
        ({"birth": "0.8 - q"}, {}, r"prey.A.birth.*q = "),
        ({"predation": "q - x"}, {}, r"prey.A.predation: is -"),
        ({}, {"method": "law"}, r"run.method.*'exact' or 'averaged'"),
    ],
)
def test_refusals(keys, run, message):
    with pytest.raises(StudyError, match=message):
        evolving([lineage(**keys)], 0.1, **run).run()
