"""Holling's responses and the dome come from the mean times alone (Bansaye and Cloez 2023, sections 3.1 to 3.3)."""

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import Activity, ForagedPrey, Foragers, Foraging, Run, Study

# The mean times of searching and of handling, and the response that they give.
CASES = {
    "Holling I": ("1/prey", 0, lambda x: x),
    "Holling II": ("1/prey", 1, lambda x: x / (1 + x)),
    "Holling III": ("1/prey^2", 1, lambda x: x**2 / (1 + x**2)),
    "The dome": ("1/prey", "prey", lambda x: x / (1 + x**2)),
}
figure = Figure(figsize=(12, 3.4), layout="constrained", dpi=110)
for axes, (name, (search, handling, formula)) in zip(figure.subplots(1, 4), CASES.items(), strict=True):
    model = Foraging(
        prey=ForagedPrey(scale=1e7, initial="x"),
        predators=Foragers(scale=100, initial=1),
        searching=Activity(law="gamma", shape=3, mean=search),
        handling=Activity(law="uniform", mean=handling),
    )
    phi = Study(model, Run(method="mean-field", until=0), parameters={"x": 1}).run().phi
    # So many prey hardly change, while each predator lives through 300 units of age.
    run = Run(until=3e-3, save=[0, 3e-3], seed=1)
    eaten = -Study(model, run, sweep={"x": np.linspace(0.25, 4, 8)}).run().prey.diff("time").squeeze()
    axes.plot(phi.prey_level, phi, label="the limit")
    axes.plot(eaten.x, eaten / 3e-3, "o", markersize=4, label="individuals")
    axes.set(title=name, xlabel="prey density", ylabel="captures by a predator, φ", ylim=(0, None))
    print(f"{name}: φ differs from its formula by {float(abs(phi - formula(phi.prey_level)).max()):.0e}")
axes.legend(frameon=False)
figure.savefig("foraging_responses.png")
