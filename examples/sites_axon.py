"""An axon whose sodium channels are random. As they grow in number, its spike nears the deterministic one."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import load

STUDY, QUICK = Path(__file__).parent / "studies/axon.toml", "--quick" in sys.argv
limit = load(STUDY, {"run.method": "mean-field", "run.paths": 1}).run().middle
figure = Figure(figsize=(10, 3.3), layout="constrained", dpi=120)
for axes, channels in zip(figure.subplots(1, 3, sharey=True), (5, 10, 20) if QUICK else (10, 50, 250), strict=True):
    middle = load(STUDY, {"channels": channels, "run.seed": 1, "run.paths": 1 if QUICK else 10}).run().middle
    axes.plot(middle.time, middle.T, color="0.6", linewidth=0.7)[0].set_label("paths")
    axes.plot(limit.time, limit, "k--", label="deterministic")
    axes.set(title=f"{channels} channels in each cluster", xlabel="time (ms)", ylabel="voltage at the middle (mV)")
    axes.label_outer()
    print(f"{channels} channels: {float(np.sqrt(((middle - limit) ** 2).mean())):.1f} mV from the deterministic spike")
axes.legend(frameon=False)
figure.savefig("sites_axon.png")
