"""Trees and insects: the invariant law as ε falls, beside the averaged one (Costa 2016, Figures 8 and 9)."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

STUDY = Path(__file__).parent / "studies/trees-insects.toml"
paths = 300 if "--quick" in sys.argv else 30_000
exact = load(STUDY, {"sweep.eps": [1, 0.1, 1e-5], "run.save": [100], "run.paths": paths}).run().sel(time=100)
averaged = load(STUDY, {"run.method": "law", "run.save": [0]}).run()

figure = Figure(figsize=(11, 8.5), layout="constrained", dpi=110)
grid, edges = figure.subplots(3, 3, sharey="row"), np.arange(0.5, 36)
for (joint, trees, insects), eps in zip(grid.T, exact.eps.values, strict=True):
    point = exact.sel(eps=eps)
    joint.hist2d(point.N, point.H, [edges, edges], cmap="Blues")
    joint.set(title=f"ε = {eps:g}", xlabel="trees N", ylabel="insects H")
    for axes, name, label in ((trees, "N", "trees N"), (insects, "H", "insects H")):
        axes.hist(point[name], edges, density=True, color="C0", alpha=0.5, label="exact")
        axes.plot(averaged[name], averaged.limit, "k.-", linewidth=0.8, label="averaged")
        axes.set(xlim=(0, 36), xlabel=label, ylabel="probability")
grid[1, 0].legend(frameon=False)
figure.savefig("trees_invariant_law.png")
print(f"averaged: mean {float((averaged.limit * averaged.N).sum()):.3f}, mode {int(averaged.limit.idxmax())}")
