"""Figures 2.2 to 2.5 of Costa (2015): one path of the individuals for each. Other seeds tell other stories."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

# The prey's and the predators' mutations, the prey's first traits, the trait shown, and the end time.
CASES = {
    "2.2: an evolutionary murder": ((5e-5, [0, 0.1]), (0, 0), (0.3, 0.4), "qa", 1500),
    "2.3: the preference closes in": ((0, 0), (1e-4, [0.01, 0]), (0.3, 0.6), "qa", 8000),
    "2.4 A: the prey escape": ((1e-4, [0, 0.1]), (1e-4, [0.1, 0]), (0.3, 0.6), "qa", 1000),
    "2.4 B: an arms race": ((1e-4, [0, 0.01]), (5e-4, [0.01, 0]), (0.3, 0.6), "qa", 6000),
    "2.5: the quantitative defence rises": ((1e-4, [0.1, 0]), (0, 0), (0, 0.6), "qn", 1500),
}
figure = Figure(figsize=(11, 11.5), layout="constrained", dpi=100)
for (traits, sizes), (title, case) in zip(figure.subplots(5, 2), CASES.items(), strict=True):
    *mutations, (qn, qa), shown, until = case
    keys = {"prey.initial": [{"qn": qn, "qa": qa, "density": 1}], "run.paths": 1, "run.seed": 2}
    keys |= {"run.until": until / (10 if "--quick" in sys.argv else 1), "run.save": until / 600}
    for side, (probability, variance) in zip(("prey", "predators"), mutations, strict=True):
        keys[f"{side}.mutation"] = {"probability": probability, "variance": variance}
    result = load(Path(__file__).parent / "studies/coevolution.toml", keys).run().isel(path=0)
    traits.scatter(result.prey_time, result[shown], 1 + 8 * result.prey_density, "#E69F00", linewidths=0)
    if shown == "qa":
        traits.scatter(result.predator_time, result.rho, 1 + 8 * result.predator_density, "k", linewidths=0)
    sizes.plot(result.time, result.prey, "#E69F00", linewidth=0.8, label="prey")
    sizes.plot(result.time, result.predators, "k", linewidth=0.8, label="predators")
    traits.set(title=f"Figure {title}", xlabel="time", ylabel="qa and ρ" if shown == "qa" else "qn")
    sizes.set(xlabel="time", ylabel="total density")
    lost = np.flatnonzero(result.predators == 0)
    print(f"Figure {title}. The predators", f"die out by {float(result.time[lost[0]]):.0f}" if len(lost) else "live")
figure.legend(*sizes.get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=2)
figure.savefig("coevolution_traits.png")
