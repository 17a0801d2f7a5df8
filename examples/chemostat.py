"""The chemostat: Genadot's Figures 5 and 6, from 100 runs each, beside ours; and his Theorem 3 against the law."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

STUDY = Path(__file__).parent / "studies/chemostat.toml"
PAPER = {"n at time 20": [17.05, 14.915, 14.574, 14.239], "absorption time": [268.12, 279.65, 287.07, 290.27]}
keys = {"run.until": np.inf, "run.save": [20], "run.paths": 300 if "--quick" in sys.argv else 40_000}
exact = load(STUDY, keys | {"sweep.eps": [1, 0.5, 0.1]}).run()
runs = [*(exact.sel(eps=eps) for eps in exact.eps), load(STUDY, keys | {"run.method": "averaged"}).run()]
ours = {"n at time 20": [run.n.values[:, 0] for run in runs], "absorption time": [run.stop_time.values for run in runs]}

figure = Figure(figsize=(12, 3.7), layout="constrained", dpi=110)
*means, formula = figure.subplots(1, 3)
for axes, (name, samples) in zip(means, ours.items(), strict=True):
    mean, sd = np.mean(samples, axis=1), np.std(samples, axis=1)
    axes.errorbar(np.arange(4) - 0.08, PAPER[name], 2 * sd / 10, fmt="s", color="0.5", label="the paper")
    axes.errorbar(np.arange(4) + 0.08, mean, 2 * sd / len(samples[0]) ** 0.5, fmt="o", markersize=4, label="ours")
    axes.set(xticks=range(4), xticklabels=["1", "0.5", "0.1", "averaged"], xlabel="ε", ylabel=name)
    axes.set_title("Mean ± 2 standard errors")
    print(f"{name}:", *(f"{m:.2f} ± {s / len(samples[0]) ** 0.5:.2f};" for m, s in zip(mean, sd, strict=True)))
means[0].legend(frameon=False)

# t_m = Σ_{k<m} ρ_k Σ_{j>k} 1/(b_j ρ_j), with ρ_k = Π_{i≤k} d_i/b_i and ρ_0 = 1.
n = np.arange(1, 120)
rest = (np.sqrt((0.75 * n - 6) ** 2 + 28) - (0.75 * n - 6)) / 2
births = 0.15 * n * rest / (1 + rest)
rho = np.cumprod(0.1 * n / births)
times = np.cumsum(np.append(1, rho[:-1]) * np.cumsum((1 / (births * rho))[::-1])[::-1])
law = load(STUDY, {"run.method": "law", "run.save": [0], "counts.n": "m", "sweep.m": [1, 2, 5, 10, 20, 30]}).run()
formula.plot(n[:30], times[:30], "k", linewidth=1, label="the formula")
formula.plot(law.m, law.mean_stop_time, "o", label="law")
formula.set(xlabel="initial n", ylabel="mean absorption time", title="The averaged chain")
formula.legend(frameon=False)
figure.savefig("chemostat.png")
print(f"From 30, the formula gives {times[29]:.4f}, and law {float(law.mean_stop_time.sel(m=30)):.4f}")
print(f"Absorption is sure, as Σ ρ passes {rho.sum():.0e}; law gives {float(law.limit.sel(m=30, n=0)):.6f}")
