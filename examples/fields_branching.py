"""Evolutionary branching: the population splits where competition reaches less far than selection."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from pdmp_fem import load

keys = {"run.until": 20 if "--quick" in sys.argv else 400}
figure = Figure(figsize=(10, 3.4), layout="constrained", dpi=120)
for axes, reach in zip(figure.subplots(1, 3, sharey=True), (1.2, 0.8, 0.5), strict=True):
    result = load(Path(__file__).parent / "studies/branching.toml", keys | {"reach": reach}).run()
    u = result.u.sortby("x")
    axes.pcolormesh(u.time, u.x, (u / u.max("node")).T, cmap="magma_r", shading="gouraud", vmin=0)
    axes.set(title=f"Competition of reach {reach}", xlabel="time", ylabel="trait x (shade: u over its peak)")
    axes.label_outer()
    print(f"reach {reach}: the spread of the trait ends at {float(result.spread[-1]):.3f}")
figure.savefig("fields_branching.png")
