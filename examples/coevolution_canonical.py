"""The three regimes of the canonical equation, with substitutions beside it (Costa 2015, section 2.5.3).

The predators close in, keep pace or fall behind, as conversion × P Γ is above, at or under p γ.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import invasibility_plot, load

STUDY = Path(__file__).parent / "studies/coevolution.toml"
keys = {"sweep.ratio": [2, 1, 0.5], "run.until": 200_000, "run.paths": 5}
keys["prey.mutation"] = {"probability": 1e-4, "variance": [0, 1e-4]}
keys["predators.mutation"] = {"probability": "1e-4*ratio/0.8", "variance": [1e-4, 0]}
limit, paths = (load(STUDY, keys | {"run.method": method}).run() for method in ("canonical", "substitution"))

figure = Figure(figsize=(12, 3.6), layout="constrained", dpi=110)
titles = ["The predators close in", "An arms race", "The prey escape"]
for axes, ratio, title in zip(figure.subplots(1, 3, sharey=True), limit.ratio.values, titles, strict=True):
    for name, label, style in (("mean_qa", "the prey's qa", "C2-"), ("mean_rho", "the predators' ρ", "C3--")):
        axes.plot(paths.time, paths[name].sel(ratio=ratio)[:5].T, style, linewidth=0.4, alpha=0.6)
        axes.plot(limit.time, limit[name].sel(ratio=ratio), style, linewidth=2, label=label)
    axes.set(title=title, xlabel="time", ylabel="trait (thin: substitutions)", xticks=[0, 100_000, 200_000])
    axes.label_outer()
    print(f"{title}: qa − ρ goes from 0.400 to {float((limit.mean_qa - limit.mean_rho).sel(ratio=ratio)[-1]):.3f}")
axes.legend(frameon=False)
figure.savefig("coevolution_canonical.png")
invasibility_plot(load(STUDY), "qn", np.linspace(0, 1, 200), "coevolution_canonical_invasibility.png")
