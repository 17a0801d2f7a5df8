"""Hybrid processes against GillesPy2 and rebop, on one core. It needs the `bench` extra.  python hybrid.py [PART]..."""

import os
import random
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from common import PROGRAM, STARTERS, against_rebop, choose, in_turn, measured, settings

import pdmp_fem
from pdmp_fem import Continuous, Hybrid, Jump, Run, Study


def chemostat():
    """a path to t = 20, and the mean of n there"""
    import gillespy2

    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # For its SCons.
    model = gillespy2.Model(name="chemostat")
    n = gillespy2.Species(name="n", initial_value=30, mode="discrete")
    x = gillespy2.Species(name="x", initial_value=10.0, mode="continuous")
    model.add_species([n, x])
    model.add_rate_rule(gillespy2.RateRule(name="flow", variable=x, formula="0.1*(7 - x) - 0.075*x/(1 + x)*n"))
    model.add_reaction(gillespy2.Reaction(name="division", products={n: 1}, propensity_function="0.15*x/(1 + x)*n"))
    model.add_reaction(gillespy2.Reaction(name="washout", reactants={n: 1}, propensity_function="0.1*n"))
    model.timespan(gillespy2.TimeSpan([0, 20]))
    solver = gillespy2.TauHybridCSolver(model=model)
    same = Hybrid(
        counts={"n": 30},
        continuous={"x": Continuous(initial=10, derivative="0.1*(7 - x) - 0.075*x/(1 + x)*n")},
        jumps=[Jump(rate="0.15*x/(1 + x)*n", change={"n": 1}), Jump(rate="0.1*n", change={"n": -1})],
    )
    study = Study(same, Run(until=20, save=[20], paths=100_000, seed=1))

    def peer(**options):
        return lambda: solver.run(number_of_trajectories=1000, seed=1, **options).to_array()[:, -1, 1]

    runs = {
        "ours": lambda: study.run(threads=1).n.values,
        "GillesPy2, its defaults": peer(),
        "GillesPy2, our tolerance": peer(integrator_options={"rtol": 1e-6, "atol": 1e-9}),
    }
    timed = in_turn(5, runs)
    ours = timed["ours"][0] / 100_000
    for label, (seconds, ends) in timed.items():
        each, error = seconds / len(ends), ends.std() / len(ends) ** 0.5
        print(f"  {label}: {1e6 * each:.1f} µs, or {each / ours:.0f} times ours; {ends.mean():.3f} ± {error:.3f}")


def events():
    """ns an event, on one long path. Both are exact; rebop's events are counted from ours"""
    import rebop

    cases = {
        "birth and death": ({"X": 10**6}, 15, [(1.0, "X", ["X"], ["X", "X"]), (1.0, "X", ["X"], [])]),
        "dimerisation": (
            {"P": 10_000, "D": 0},
            4000,
            [(1e-4, "P*(P - 1)", ["P", "P"], ["D"]), (1.0, "D", ["D"], ["P", "P"])],
        ),
    }
    for name, (counts, until, reactions) in cases.items():
        peer, jumps = rebop.Gillespie(), []
        for constant, law, used, made in reactions:
            peer.add_reaction(constant, used, made)
            change = {kind: made.count(kind) - used.count(kind) for kind in counts}
            jumps.append(Jump(rate=f"{constant}*{law}", change=change))
        study = Study(Hybrid(counts=counts, jumps=jumps), Run(until=until, save=[until], seed=1))
        print(f"  {name}: {against_rebop(study, peer, counts, until)}")


def reactions():
    """ns an event in a random network, with three reactions for each species. Half of them have two reactants"""

    def network(size, flowing):
        rng, species = random.Random(size), [f"n{k}" for k in range(size // 3)]
        jumps = [Jump(rate="20*x", change={"n0": 1}), Jump(rate="n0", change={"n0": -1})]
        for k in range(size - 2):
            a, (b, c) = (
                species[k % len(species)],
                rng.sample(species[: k % len(species)] + species[k % len(species) + 1 :], 2),
            )
            jumps.append(Jump(rate=f"0.02*{a}*{b}" if k % 2 else a, change={a: -1, c: 1}))
        continuous = {"x": Continuous(initial=1, derivative="1 - 0.05*x*n0" if flowing else 0)}
        model = Hybrid(counts=dict.fromkeys(species, 50), continuous=continuous, jumps=jumps)
        return Study(model, Run(until=1e5 / size, save=[0], seed=1))

    for flowing in (False, True):
        timed = in_turn(4, {size: partial(network(size, flowing).run, threads=1) for size in (30, 300, 1500)})
        costs = [1e9 * result.seconds_paths / int(result.jumps.sum()) for _, result in timed.values()]
        print(f"  flow {flowing}: {costs[0]:.0f}, {costs[1]:.0f} and {costs[2]:.0f} at 30, 300 and 1,500 reactions")


def draws():
    """ns a jump, with a size that is constant or drawn. With no flow, half of the jumps are plain deaths"""
    for flowing, sizes in ((True, ["exponential(4)", "gamma(0.5, 8)"]), (False, ["geometric(1)", "poisson(1)"])):
        runs = {}
        for size in (4 if flowing else 1, *sizes):
            flow = {"x": Continuous(initial=0, derivative="-x")} if flowing else {}
            jumps = [Jump(rate=30, change={"x" if flowing else "n": size}), Jump(rate="n", change={"n": -1})]
            study = Study(Hybrid(counts={"n": 0}, continuous=flow, jumps=jumps), Run(until=5e4, save=[0], seed=1))
            runs[size] = partial(study.run, threads=1)
        costs = {size: 1e9 * r.seconds_paths / int(r.jumps.sum()) for size, (_, r) in in_turn(3, runs).items()}
        print(f"  flow {flowing}:", "; ".join(f"{size}: {cost:.0f}" for size, cost in costs.items()))


def recording():
    """the whole command, with the events of one path"""
    with tempfile.TemporaryDirectory() as folder:
        command = [*PROGRAM, "run", STARTERS / "bursts.toml", "-o", f"{folder}/a.nc", "--overwrite", "--quiet"]
        for count in (1e3, 1e6, 1e7):
            seconds, memory, _ = measured(*command, *settings({"run.paths": 1, "frequency": count / 12}))
            print(f"  {count:.0e} events: {seconds:.1f} s, {memory:.2f} GB")


def stiffness():
    """trees and insects, µs a path to t = 100"""
    runs = {}
    for eps in (1, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-8):
        study = pdmp_fem.load(STARTERS / "trees-insects.toml", {"eps": eps, "run.save": [100], "run.paths": 500})
        runs[eps] = partial(study.run, threads=1)
    timed = in_turn(3, runs)
    for eps, (seconds, _) in timed.items():
        print(f"  ε = {eps:g}: {2e3 * seconds:.0f}, or {seconds / timed[1][0]:.2f} times that at ε = 1")


def start():
    """the whole command, for one path"""
    fresh = {"define.mu": f"0.15*x/(1 + x + {random.random()}*x^{random.randint(2, 4)})", "run.paths": 1}
    with tempfile.TemporaryDirectory() as folder:
        command = [*PROGRAM, "run", STARTERS / "chemostat.toml", "-o", f"{folder}/a.nc", "--overwrite"]
        os.environ["XDG_CACHE_HOME"] = folder
        for label, keys in [
            ("the first run after installing", {"run.paths": 1}),
            ("a new model", fresh),
            ("the same, with other parameters", fresh | {"supply": time.time() % 10}),
        ]:
            print(f"  {label}: {measured(*command, *settings(keys))[0]:.2f} s")


if __name__ == "__main__":
    choose({part.__name__: part for part in (chemostat, events, reactions, draws, recording, stiffness, start)})
