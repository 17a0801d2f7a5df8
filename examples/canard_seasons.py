"""A seasonal mortality crosses the canard's value again and again (Campillo and Lobry 2011, Figure 14).

With the printed amplitude, 0.047, even ω = 1e9 dies out. A hundredth of it gives what the paper describes.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

STUDY = Path(__file__).parent / "studies/canard.toml"
keys = {"run.until": 30 if "--quick" in sys.argv else 200, "run.save": 0.02, "run.paths": 1}
keys["sweep.season"] = [0.047, 0.00047]
result = load(STUDY, keys | {"sweep.omega": [1e12, 1e9, 1e8, 1e7]}).run().isel(path=0)
limit = load(STUDY, keys | {"run.method": "mean-field"}).run()

figure = Figure(figsize=(13, 7.5), layout="constrained", dpi=100)
grid = figure.subplots(4, 2, sharex=True, sharey=True)
for axes, (omega, season) in zip(grid.flat, product(result.omega.values, result.season.values), strict=True):
    path = result.sel(omega=omega, season=season)
    axes.plot(limit.time, limit.x.sel(season=season), color="C0", linewidth=2.2, alpha=0.35, label="prey, mean field")
    axes.plot(path.time, path.x, "C3", linewidth=0.8, label="prey")
    axes.plot(path.time, path.y, "k", linewidth=0.8, label="predators")
    axes.set(title=f"ω = $10^{{{np.log10(omega):.0f}}}$, amplitude {season:g}", xlabel="time", ylabel="density")
    axes.label_outer()
    fate = "alive" if np.isnan(path.stop_time) else f"extinct at {float(path.stop_time):.1f}"
    print(f"amplitude {season:g}, ω = {omega:.0e}: {fate}")
figure.legend(*axes.get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=3)
figure.savefig("canard_seasons.png")
