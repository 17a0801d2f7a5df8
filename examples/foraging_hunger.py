"""Breeding that fades with hunger (Bansaye and Cloez 2023, section 3.4).

With no handling, ψ = −1 + 2x/(1 + x), and 2 log(1 + x) − log x + y − 3 log y is constant along the limit.
"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import Activity, ForagedPrey, Foragers, Foraging, Run, Study

model = Foraging(
    prey=ForagedPrey(scale=1000, initial=2, birth=3),
    predators=Foragers(scale=50, initial=2),
    searching=Activity(law="exponential", mean="1/prey", birth="2*exp(-age)", death=1),
)
limit = Study(model, Run(method="mean-field", until=15, save=0.05)).run()
path = Study(model, Run(until=15, save=0.02, seed=1)).run().isel(path=0)
# With a fixed handling time of 1/2, and growth at the rate g meanwhile.
handled = replace(
    model,
    searching=replace(model.searching, birth="12*exp(-age)"),
    handling=Activity(law="fixed", mean=0.5, birth="g"),
)
psi = Study(handled, Run(method="mean-field", until=0), sweep={"g": [0, 1, 3]}).run().psi

figure = Figure(figsize=(12, 3.7), layout="constrained", dpi=110)
time, plane, response = figure.subplots(1, 3, width_ratios=[3, 2, 2])
for name, colour in (("prey", "#E69F00"), ("predators", "k")):
    time.plot(path.time, path[name], colour, linewidth=1, label=name)
    time.plot(limit.time, limit[name], colour, linestyle="--", linewidth=1)
x, y = np.meshgrid(np.linspace(0.03, 9, 300), np.linspace(0.5, 7, 200))
plane.contour(
    x, y, 2 * np.log1p(x) - np.log(x) + y - 3 * np.log(y), 1.2 + 0.2 * np.arange(6), colors="0.8", linewidths=0.7
)
plane.plot(path.prey, path.predators, "k", linewidth=0.7, label="individuals")
plane.plot(limit.prey, limit.predators, "C3", linewidth=2.5, label="the limit")
response.set_prop_cycle(color=["#0072B2", "#E69F00", "k"], linestyle=["-", "--", ":"])
response.plot(psi.prey_level, psi.T, label=[f"g = {g}" for g in psi.g.values])
time.set(xlabel="time", ylabel="density", title="One path, and the limit (dashed)")
plane.set(xlabel="prey", ylabel="predators", title="Levels of the first integral")
response.set(xlabel="prey", ylabel="the predators' growth, ψ", title="With a fixed handling time")
for axes in (time, plane, response):
    axes.legend(frameon=False)
figure.savefig("foraging_hunger.png")
integral = 2 * np.log1p(limit.prey) - np.log(limit.prey) + limit.predators - 3 * np.log(limit.predators)
print(f"The first integral stays at {float(integral[0]):.6f}, to {np.ptp(integral.values):.0e}")
