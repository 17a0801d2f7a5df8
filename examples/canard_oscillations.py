"""Small oscillations, then mixed ones, then extinction, as ω falls (Campillo and Lobry 2011, Figures 1 and 2)."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

until = 100 if "--quick" in sys.argv else 200
keys = {"sweep.omega": [1e12, 1e10, 1e8, 1e6], "run.until": until, "run.save": 0.02, "run.paths": 1}
result = load(Path(__file__).parent / "studies/canard.toml", keys).run().isel(path=0)

figure = Figure(figsize=(10, 7), layout="constrained", dpi=110)
for axes, omega in zip(figure.subplots(4, sharex=True), result.omega.values, strict=True):
    path = result.sel(omega=omega)
    axes.plot(path.time, path.x, "C3", linewidth=1, label="prey x")
    axes.plot(path.time, path.y, "k--", linewidth=1, label="predators y")
    axes.set(ylim=(-0.05, 2), title=f"ω = $10^{{{np.log10(omega):.0f}}}$", ylabel="density")
    print(f"ω = {omega:.0e}:", "alive" if np.isnan(path.stop_time) else f"extinct at {float(path.stop_time):.1f}")
axes.set_xlabel("time")
axes.legend(frameon=False)
figure.savefig("canard_oscillations.png")
