"""Trees that can die out, and come back by immigration (Costa 2016, Remark 2.1).

With no trees the insects are not viable, so the averaged law comes with a warning: it need not be the limit.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

STUDY = Path(__file__).parent / "studies/trees-insects.toml"
keys = {"immigration": 0.2, "least": 0, "B": 0.08, "r": 1, "D": 0.1, "run.save": [100]}
paths = 300 if "--quick" in sys.argv else 10_000
exact = load(STUDY, keys | {"sweep.eps": [1, 0.1, 0.001], "run.paths": paths}).run().sel(time=100)
averaged = load(STUDY, keys | {"run.method": "law"}).run().limit
path = load(STUDY, keys | {"run.save": 0.05, "run.paths": 1}).run().isel(path=0)

figure = Figure(figsize=(11, 3.8), layout="constrained", dpi=110)
left, right = figure.subplots(1, 2, width_ratios=[3, 2])
left.step(path.time, path.N, where="post", label="trees")
left.plot(path.time, path.H, "--", label="insects")
left.set(xlabel="time", title="One path, with ε = 1")
right.bar(averaged.N, averaged, color="0.85", label="averaged")
for eps, style in zip(exact.eps.values, ("o-", "s--", "^:"), strict=True):
    right.plot(np.bincount(exact.N.sel(eps=eps).astype(int)) / paths, style, ms=3, label=f"ε = {eps:g}")
right.set(xlim=(-0.7, 15), xlabel="trees", ylabel="probability", title="Invariant law")
left.legend(frameon=False)
right.legend(frameon=False)
figure.savefig("trees_immigration.png")
print(f"averaged: no trees with probability {float(averaged.sel(N=0)):.3f}")
