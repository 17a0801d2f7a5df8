"""The mean time to the last tree's death against ε, beside the averaged limit (Costa 2015, section 3.5)."""

import sys

from matplotlib.figure import Figure

from pdmp_fem import Continuous, Hybrid, Jump, Run, Study

QUICK = "--quick" in sys.argv
model = Hybrid(
    counts={"N": 30},
    continuous={"H": Continuous(initial=30, derivative="H*(0.02*N - 0.02*H)")},
    jumps=[Jump(rate="0.4*N", change={"N": 1}), Jump(rate="N*(0.002*N + 0.01*H)", change={"N": -1})],
)
size = {"particles": 100, "paths": 8} if QUICK else {"particles": 500, "paths": 16}
run = Run(until=60, save=[60], stop="N == 0", epsilon="eps", seed=1, **size)
rates = Study(model, run, sweep={"eps": [1, 0.3] if QUICK else [3, 1, 0.3, 0.1, 0.03]}).run().decay_rate
times, error = 1 / rates.mean("path"), rates.std("path") / rates.mean("path") / (size["paths"] - 1) ** 0.5
limit = 1 / float(Study(model, Run(method="law", until=1, stop="N == 0")).run().decay_rate)

figure = Figure(figsize=(4.5, 3.3), layout="constrained", dpi=130)
axes = figure.subplots()
axes.errorbar(rates.eps, times, times * error, marker="o", label="particles, ± 1 standard error")
axes.axhline(limit, color="k", linestyle="--", label="averaged, by its master equation")
axes.set(xscale="log", yscale="log", xlabel="ε", ylabel="mean time to the last tree's death")
axes.legend(frameon=False)
figure.savefig("rare_last_tree.png")
print(f"averaged: {limit:.3g};", *(f"ε = {e:g}: {t:.2g};" for e, t in zip(rates.eps.values, times.values, strict=True)))
