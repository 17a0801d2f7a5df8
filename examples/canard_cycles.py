"""The limit cycle explodes as m falls by 1e-7 (Campillo and Lobry 2011, Figures 6 to 8).

The paper has this at m = 0.66442561. With the flow followed to 1e-13, it is at 0.66442267.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

values = [0.6, 0.6644, 0.66442265, 0.66442267, 0.6644227, 0.66442561, 0.6645]
until = 100 if "--quick" in sys.argv else 400
keys = {"sweep.m": values, "run.method": "mean-field", "run.until": until, "run.tolerance": 1e-10}
keys["run.save"] = np.linspace(until - 30, until, 10_000)
result = load(Path(__file__).parent / "studies/canard.toml", keys).run()

figure = Figure(figsize=(11, 4.4), layout="constrained", dpi=110)
plain, logarithmic = figure.subplots(1, 2, sharey=True)
for m in values:
    cycle = result.sel(m=m)
    plain.plot(cycle.x, cycle.y, linewidth=1.1)
    logarithmic.plot(0.02 * np.log(cycle.x), cycle.y, linewidth=1.1, label=f"m = {m}")
    print(f"m = {m}: the least x on the cycle is {float(cycle.x.min()):.2g}")
x = np.linspace(0, 2)
plain.plot(x, (2 - x) * (0.4 + x) / 2, ":", color="0.4", label="the prey's nullcline")
plain.set(xlabel="prey x", ylabel="predators y", ylim=(0.1, 0.8))
logarithmic.set(xlabel="ξ = ε log x")
plain.legend(frameon=False, loc="lower center")
figure.legend(
    *logarithmic.get_legend_handles_labels(), title="From the outside in", frameon=False, loc="outside right center"
)
figure.savefig("canard_cycles.png")
