"""With K insects to a unit of density, the individuals tend to the hybrid process (Costa 2015, section 3.2.1)."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from pdmp_fem import Hybrid, Jump, Run, Study, load

individuals = Hybrid(
    counts={"N": 10, "insects": "2*K"},
    define={"H": "insects/K"},
    jumps=[
        Jump(rate="0.4*N", change={"N": 1}),
        Jump(rate="N*(0.005*N + 0.02*H)*(N > 1)", change={"N": -1}),
        Jump(rate="0.04*N*insects", change={"insects": 1}),
        Jump(rate="0.04*H*insects", change={"insects": -1}),
    ],
)
paths = 100 if "--quick" in sys.argv else 20_000
result = Study(individuals, Run(until=20, paths=paths, seed=1), sweep={"K": [1, 10, 100]}).run()
limit = load(Path(__file__).parent / "studies/trees-insects.toml", {"run.until": 20, "run.paths": paths}).run()

figure = Figure(figsize=(11, 3.6), layout="constrained", dpi=110)
one, mean, spread = figure.subplots(1, 3)
densities = {"hybrid": limit.H} | {f"K = {K}": result.H.sel(K=K) for K in result.K.values}
for (label, density), dash in zip(densities.items(), ("--", ":", "-.", "-"), strict=False):
    style = {"color": "k" if label == "hybrid" else None, "linestyle": dash, "zorder": 2 + (label == "hybrid")}
    for axes, values in ((one, density.isel(path=0)), (mean, density.mean("path")), (spread, density.std("path"))):
        axes.plot(density.time, values, label=label, linewidth=1, **style)
    print(f"{label}: H(20) = {float(density[:, -1].mean()):.2f} ± {float(density[:, -1].std()) / paths**0.5:.2f}")
for axes, title in ((one, "One path of each"), (mean, "Mean"), (spread, "Standard deviation")):
    axes.set(xlabel="time", ylabel="insects' density H", title=title)
mean.legend(frameon=False)
figure.savefig("trees_individuals.png")
