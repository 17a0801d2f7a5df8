"""A seasonal mortality crosses the canard's value again and again (Campillo and Lobry 2011, Figure 14)."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

STUDY = Path(__file__).parent / "studies/canard.toml"
keys = {"season": 0.047, "run.until": 30 if "--quick" in sys.argv else 200, "run.save": 0.02, "run.paths": 1}
result = load(STUDY, keys | {"sweep.omega": [1e12, 1e9, 1e8, 1e7]}).run().isel(path=0)
limit = load(STUDY, keys | {"run.method": "mean-field"}).run()

figure = Figure(figsize=(11, 7.5), layout="constrained", dpi=110)
for axes, omega in zip(figure.subplots(4, sharex=True), result.omega.values, strict=True):
    path = result.sel(omega=omega)
    axes.plot(limit.time, limit.x, color="C0", linewidth=2.2, alpha=0.4, label="prey, mean field")
    axes.plot(path.time, path.x, "C3", linewidth=0.8, label="prey")
    axes.plot(path.time, path.y, "k", linewidth=0.8, label="predators")
    axes.set(title=f"ω = $10^{{{np.log10(omega):.0f}}}$", ylabel="density")
    print(f"ω = {omega:.0e}:", "alive" if np.isnan(path.stop_time) else f"extinct at {float(path.stop_time):.1f}")
axes.set_xlabel("time")
figure.legend(*axes.get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=3)
figure.savefig("canard_seasons.png")
