"""The time to leave a ball about an equilibrium grows exponentially with the scale (Costa 2015, Theorem 2.4.2)."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

QUICK = "--quick" in sys.argv
keys = {"sweep.K": [30, 60] if QUICK else [50, 100, 150, 200, 250], "run.particles": 50 if QUICK else 300}
rates = load(Path(__file__).parent / "studies/exit.toml", keys | {"run.paths": 12, "run.seed": 1}).run().decay_rate
times, error = 1 / rates.mean("path"), rates.std("path") / rates.mean("path") / 11**0.5
slope, level = np.polyfit(rates.K, np.log(times), 1, w=1 / error)

figure = Figure(figsize=(4.5, 3.3), layout="constrained", dpi=130)
axes = figure.subplots()
axes.errorbar(rates.K, times, times * error, fmt="o", label="particles, ± 1 standard error")
axes.plot(rates.K, np.exp(level + slope * rates.K), "k--", label=f"C exp({slope:.3f} K)")
axes.set(yscale="log", xlabel="scale K", ylabel="mean time to leave the ball")
axes.legend(frameon=False)
figure.savefig("rare_exit.png")
print(f"The logarithm of the time has the slope {slope:.4f}")
