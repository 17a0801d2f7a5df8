"""As ε falls, the law of the exact process tends to that of the averaged one (Costa 2015, section 4.4)."""

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import Community, Domain, Predators, Prey, Run, Study

model = Community(
    domain=Domain(traits=["rho"], box=[[0, 1]], cells=[150]),
    predators=Predators(mutation=0.01, competition=100, initial=0.1),
    prey=[
        Prey(name=name, count=25, birth=0.4, competition=row, predation=f"exp(-(rho - {at})^2 / 0.016) / sqrt(0.8)")
        for name, row, at in [("N1", [0.009, 0.005], 0.3), ("N2", [0.005, 0.009], 0.7)]
    ],
)
run = Run(until=5, save=[5], paths=10_000, seed=1, epsilon="eps")
exact = Study(model, run, sweep={"eps": [1, 0.1, 0.01, 0.001]}).run().sel(time=5)
law = Study(model, Run(method="law", until=5, save=[5])).run().probability.sel(time=5)

# Fast predators keep the two types level, so their difference shows the limit best.
averaged = law.groupby(law.N1 - law.N2).sum()
differences = averaged.group.values
limit = float(np.sqrt((averaged * differences**2).sum()))
squares = (exact.N1 - exact.N2) ** 2
spread = np.sqrt(squares.mean("path"))
error = squares.std("path") / np.sqrt(exact.sizes["path"]) / (2 * spread)

figure = Figure(figsize=(10, 3.8), layout="constrained", dpi=130)
left, right = figure.subplots(1, 2)
left.bar(differences, averaged, color="0.85", label="averaged")
for eps, style in zip(exact.eps.values, ("o-", "s--", "^:"), strict=False):
    sampled = (exact.N1 - exact.N2).sel(eps=eps).values
    left.plot(differences, (sampled[:, None] == differences).mean(axis=0), style, ms=3, label=f"ε = {eps:g}")
left.set(xlim=(-20, 20), xlabel="N1 − N2 at time 5", ylabel="probability")
left.legend(frameon=False)
right.errorbar(exact.eps, spread, 2 * error, marker="o", label="exact, ± 2 standard errors")
right.axhline(limit, color="0.4", linestyle="--", label="averaged")
right.set(xscale="log", xlabel="ε", ylabel="root mean square of N1 − N2")
right.legend(frameon=False)
figure.savefig("averaging.png")
print(f"averaged {limit:.3f}; exact", *(f"{value:.3f}" for value in spread.values), f"± {float(error.max()):.3f}")
