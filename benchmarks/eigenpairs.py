"""Stationary profiles on one core, beside plain SLEPc.  python eigenpairs.py [PART]..."""

import sys
import time
import warnings
from pathlib import Path

from common import STUDIES, choose, measured

# isort: split
import numpy as np

warnings.filterwarnings("ignore", ".*The gap is")
STUDY = STUDIES / "community-2d.toml"
PLANE = 15.34359162  # At counts (20, 25), from Legendre modes.
CUBE = 3 - 0.2 - 0.3 - 0.02**0.5  # The harmonic oscillator.


def solve(who, cells):
    """In a process of its own, so that its memory can be measured. Mesh and assembly count, and imports do not."""
    import peers

    import pdmp_fem
    from pdmp_fem import Community, Domain, Predators, Prey, Run, Study

    def once(cells):
        if who == "slepc":
            return peers.PlainSlepc(STUDY, cells).solve([20, 25])[0][0] / PLANE
        if len(cells) == 2:
            study = pdmp_fem.load(STUDY, {"run.method": "stationary", "prey.N1.count": 20, "domain.cells": cells})
            return study.run(threads=1).eigenvalue.item() / PLANE
        model = Community(
            domain=Domain(traits=["x", "y", "z"], box=[[-1.3, 1.3]] * 3, cells=cells),
            predators=Predators(mutation=0.01, death="4*x^2 + 9*y^2 + 2*z^2", competition=1),
            prey=[Prey(name="N", count=3, predation=1)],
        )
        return Study(model, Run(method="stationary")).run(threads=1).eigenvalue.item() / CUBE

    once([14] * len(cells))
    began = time.perf_counter()
    error = abs(once(cells) - 1)
    print(time.perf_counter() - began, error)


def report(who, cells):
    _, memory, printed = measured(sys.executable, Path(__file__), "solve", who, *cells)
    seconds, error = map(float, printed.split())
    nodes = np.prod(2 * np.array(cells) + 1)
    print(f"  {who:5} {nodes:>9,} nodes: {seconds:5.1f} s, {memory:.1f} GB, error {error:.0e}", flush=True)
    return seconds


def plane():
    """two traits, the better of two rounds; ours also estimates its error"""
    cases = [("ours", [400, 62]), ("ours", [1264, 198]), ("slepc", [1264, 198])]
    small, large, theirs = np.min([[report(*case) for case in cases] for _ in range(2)], axis=0)
    print(f"  {theirs / large:.1f} times as fast; ten times the nodes cost {large / small:.1f} times as much")


def cube():
    """three traits"""
    small, large = report("ours", [23] * 3), report("ours", [50] * 3)
    print(f"  ten times the nodes cost {large / small:.1f} times as much")


def sweep():
    """2,500 prey states; SLEPc is timed on every 25th"""
    from peers import PlainSlepc

    import pdmp_fem

    overrides = {"run.method": "stationary", "prey.N1.count": "n1", "prey.N2.count": "n2"}
    counts = {"from": 1, "to": 50, "points": 50}
    pdmp_fem.load(STUDY, overrides | {"sweep": {"n1": [1], "n2": [2]}}).run()
    began = time.perf_counter()
    result = pdmp_fem.load(STUDY, overrides | {"sweep": {"n1": counts, "n2": counts}}).run(threads=1)
    ours, peer = time.perf_counter() - began, PlainSlepc(STUDY)
    states = [(a, b) for a in range(3, 51, 5) for b in range(5, 51, 5)]
    began = time.perf_counter()
    solved = [peer.solve(state) for state in states]
    theirs = (time.perf_counter() - began) * 2500 / len(states)
    differences = [
        abs(result.eigenvalue.sel(n1=a, n2=b) / s[0][0] - 1) for (a, b), s in zip(states, solved, strict=True)
    ]
    print(f"  ours {ours:.2f} s, SLEPc {theirs:.0f} s: {theirs / ours:.0f} times as fast")
    print(f"  eigenvalues differ by {max(differences):.0e} at most; the mesh's own error is {result.error_mesh:.0e}")


if __name__ == "__main__" and sys.argv[1:2] == ["solve"]:
    solve(sys.argv[2], list(map(int, sys.argv[3:])))
elif __name__ == "__main__":
    choose({part.__name__: part for part in (plane, cube, sweep)})
