"""The diffusion against switching and exact jumps: in a trough of a few prey, which they may not survive."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

STUDY = Path(__file__).parent / "studies/canard.toml"
paths = 30 if "--quick" in sys.argv else 1000
keys = {"m": 0.6, "counts.n": "omega/5", "continuous.y.initial": 0.6, "run.until": 1, "run.stop": "n == 0"}
keys |= {"sweep.omega": [1e3, 1e4, 1e5, 1e6], "run.paths": paths, "run.save": 0.002, "run.step": 1e-4}

figure = Figure(figsize=(11, 4), layout="constrained", dpi=110)
trough, chance = figure.subplots(1, 2)
for k, method in enumerate(["diffusion", "switching", "exact"]):
    few = {"sweep.omega": [1e3, 1e4]} if method == "exact" else {}
    result = load(STUDY, keys | few | {"run.method": method}).run()
    lost = result.stop_time.notnull().mean("path")
    bars = 2 * np.sqrt(lost * (1 - lost) / paths)
    chance.errorbar(result.omega * 1.08 ** (k - 1), lost, bars, fmt="os^"[k], ms=4, color=f"C{k}", label=method)
    if method != "exact":
        trough.plot(result.time, result.n.sel(omega=1e5)[:8].T, ["-", "--"][k], color=f"C{k}", linewidth=0.7)
    print(f"{method}: extinct with chance", *(f"{share:.3f}" for share in lost.values))
trough.set_yscale("symlog", linthresh=5)
trough.set(xlabel="time", ylabel="prey", ylim=(0, None))
trough.set(title="Eight paths of each at ω = $10^5$ (dashed: switching)")
chance.set(xscale="log", xlabel="ω", ylabel="chance of extinction by time 1", title="± 2 standard errors")
chance.legend(frameon=False)
figure.savefig("canard_switching.png")
