"""As the scales and their ratio grow, the individuals tend to the limit, in numbers and in ages."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

STUDY = Path(__file__).parent / "studies/foraging.toml"
keys = {"run.until": 5, "run.save": 0.05, "run.ages": np.linspace(0, 6, 61), "handling.law": "uniform"}
scales = [(500, 50), (5000, 100), (100_000, 400)][: 2 if "--quick" in sys.argv else None]
limit = load(STUDY, keys | {"run.method": "mean-field"}).run()

figure = Figure(figsize=(10, 6.5), layout="constrained", dpi=110)
(prey, predators), (searching, handling) = figure.subplots(2, 2)
runs = {}
for many, few in scales:
    runs[f"K₁ = {many:,}, K₂ = {few}"] = (
        load(STUDY, keys | {"prey.scale": many, "predators.scale": few, "run.paths": 40}).run().mean("path")
    )
for (label, result), dash in zip(({"the limit": limit} | runs).items(), ("--", ":", "-.", "-"), strict=False):
    style = {"color": "k" if result is limit else None, "linestyle": dash, "zorder": 2 + (result is limit)}
    prey.plot(result.time, result.prey, label=label, **style)
    predators.plot(result.time, result.predators, **style)
    for axes, state in ((searching, "searching"), (handling, "handling")):
        axes.plot(result.age, result.age_density.sel(time=5, state=state), **style)
        axes.set(xlabel="age", ylabel=f"predators {state} at time 5")
    print(f"{label}: predators {float(result.predators[-1]):.3f}")
prey.set(xlabel="time", ylabel="mean prey")
predators.set(xlabel="time", ylabel="mean predators")
handling.set_xlim(0, 2.5)
prey.legend(frameon=False)
figure.savefig("foraging_scales.png")
