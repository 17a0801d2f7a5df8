"""Hybrid processes against GillesPy2 and rebop, on one core. It needs the `bench` extra.  python hybrid.py [PART]..."""

import os
import random
import sys
import tempfile
import time
from pathlib import Path

from common import PROGRAM, STARTERS, best_of, choose, measured, settings

import pdmp_fem
from pdmp_fem import Hybrid, Jump, Run, Study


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
    study = pdmp_fem.load(STARTERS / "chemostat.toml", {"run.until": 20, "run.save": [20], "run.paths": 100_000})
    seconds, result = best_of(3, lambda: study.run(threads=1))
    ours = seconds / 100_000
    print(f"  ours: {1e6 * ours:.1f} µs; {float(result.n.mean()):.3f} ± {float(result.n.std()) / 100_000**0.5:.3f}")
    for label, times, options in [
        ("its defaults", 2, {}),
        ("our tolerance", 2, {"integrator_options": {"rtol": 1e-6, "atol": 1e-9}}),
        ("our tolerance, 21 times", 21, {"integrator_options": {"rtol": 1e-6, "atol": 1e-9}}),
    ]:
        keys = {"t": 20, "increment": None, "number_of_trajectories": 2000, "seed": 1} | options
        model.timespan(gillespy2.TimeSpan.linspace(20, times))
        solver = gillespy2.TauHybridCSolver(model=model)
        seconds, paths = best_of(2, lambda: solver.run(**keys))  # noqa: B023
        ends = paths.to_array()[:, -1, 1]
        accuracy = f"{ends.mean():.3f} ± {ends.std() / len(ends) ** 0.5:.3f}"
        print(f"  GillesPy2, {label}: {1e6 * seconds / 2000:.0f} µs; {accuracy}; ratio {seconds / 2000 / ours:.0f}")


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
        ours, result = best_of(5, lambda: study.run(threads=1))  # noqa: B023
        theirs = min(
            best_of(5, lambda: peer.run(counts, tmax=until, nb_steps=1, rng=1, sparse=sparse))[0]  # noqa: B023
            for sparse in (False, True)
        )
        each = 1e9 / int(result.jumps.sum())
        print(f"  {name}: ours {ours * each:.1f}, rebop {theirs * each:.1f}; ratio {theirs / ours:.2f}")


def stiffness():
    """trees and insects, µs a path to t = 100"""
    costs = {}
    for eps in (1, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-8):
        study = pdmp_fem.load(STARTERS / "trees-insects.toml", {"eps": eps, "run.save": [100], "run.paths": 1000})
        costs[eps] = 1e3 * best_of(3, lambda: study.run(threads=1))[0]  # noqa: B023
        print(f"  ε = {eps:g}: {costs[eps]:.0f}, or {costs[eps] / costs[1]:.2f} times that at ε = 1")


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
    choose({part.__name__: part for part in (chemostat, events, stiffness, start)})
