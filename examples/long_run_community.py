"""The community's invariant law as ε falls, from the times after a burn-in, beside that of the averaged process."""

import sys

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import Community, Domain, Predators, Prey, Run, Study

model = Community(
    domain=Domain(traits=["rho"], box=[[0, 1]]),
    predators=Predators(mutation=0.01, competition=12, initial=1),
    prey=[Prey(name="N", count=15, birth=0.4, competition=0.005, predation="0.45*exp(-(rho - 0.5)^2 / 0.1)")],
    floor=1,
)
run = Run(until=1000, save=1, burn_in=200, paths=8 if "--quick" in sys.argv else 200, seed=1, epsilon="eps")
result = Study(model, run, sweep={"eps": [30, 10, 1]}).run()
law = Study(model, Run(method="law", until=1)).run().limit

figure = Figure(figsize=(4.5, 3.3), layout="constrained", dpi=130)
axes = figure.subplots()
axes.bar(law.N, law, color="0.85", label="averaged")
for eps, marker in zip(result.eps.values, "os^", strict=True):
    late = result.N.sel(eps=eps, time=slice(200, None)).values.astype(int).ravel()
    axes.plot(np.arange(1, 61), np.bincount(late, minlength=61)[1:61] / len(late), marker, ms=3, label=f"ε = {eps:g}")
    means = result.average_N.sel(eps=eps)
    print(f"ε = {eps:g}: mean {float(means.mean()):.2f} ± {float(means.std(ddof=1)) / len(means) ** 0.5:.2f}")
axes.set(xlabel="prey", ylabel="invariant probability", xlim=(0, 45))
axes.legend(frameon=False)
figure.savefig("long_run_community.png")
print(f"averaged: mean {float((law * law.N).sum()):.2f}")
