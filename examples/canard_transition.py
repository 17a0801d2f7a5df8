"""The chance of extinction by time 1,000 against ω, beside Table 1 of Campillo and Lobry (2011). It takes minutes."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

# ω: the paper's chance, and its mean time. It does not give its starting point.
TABLE = {1e5: (1, 30.46), 1e6: (1, 39.02), 2e6: (1, 47.74), 4e6: (1, 79.05), 6e6: (0.999, 143.54)}
TABLE |= {8e6: (0.983, 259.76), 1e7: (0.867, 554.21), 1.3e7: (0.481, 745.83), 1.6e7: (0.182, 906.1), 2e7: (0, 1000)}
omegas, paths = ([1e5, 1e6], 6) if "--quick" in sys.argv else (list(TABLE), 60)
keys = {"sweep.omega": omegas, "run.method": "diffusion", "run.until": 1000, "run.save": [0], "run.paths": paths}
# As in the paper, less than one prey is none.
keys["jumps"] = [
    {"rate": "omega/eps * max(x*(2 - x)/2, 0)", "change": {"n": 1}},
    {"rate": "omega/eps * y*x/(0.4 + x)", "change": {"n": -1, "y": "eps/omega"}},
    {"when": "n < 1", "set": {"n": 0}},
]
keys["continuous.y.derivative"] = "-m*y"
times = load(Path(__file__).parent / "studies/canard.toml", keys).run().stop_time

figure = Figure(figsize=(10, 3.8), layout="constrained", dpi=110)
ours = {"chance of extinction by time 1,000": times.notnull(), "mean of min(T, 1,000)": times.fillna(1000)}
for axes, (label, values), paper in zip(
    figure.subplots(1, 2), ours.items(), np.transpose([*TABLE.values()]), strict=True
):
    axes.plot(list(TABLE), paper, "s", color="0.5", label="the paper")
    bars = 2 * values.std("path") / paths**0.5
    axes.errorbar(omegas, values.mean("path"), bars, fmt="o-", markersize=4, label="ours, ± 2 standard errors")
    axes.set(xscale="log", xlabel="ω", ylabel=label)
axes.legend(frameon=False)
figure.savefig("canard_transition.png")
for omega, own in zip(omegas, times, strict=True):
    share, time = float(own.notnull().mean()), float(own.fillna(1000).mean())
    print(f"ω = {omega:.1e}: {share:.0%} extinct, on average by {time:.0f}")
