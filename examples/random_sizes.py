"""Bursts of gene expression against their gamma law; growth and division; and cure against the interval of doses."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from pdmp_fem import load

STUDIES, PATHS = Path(__file__).parent / "studies", 200 if "--quick" in sys.argv else 20_000
figure = Figure(figsize=(12, 3.6), layout="constrained", dpi=110)
law, line, cure = figure.subplots(1, 3)

protein = load(STUDIES / "bursts.toml", {"run.paths": PATHS, "run.save": [12]}).run().protein.values.ravel()
gamma, levels = stats.gamma(2.5, scale=20), np.linspace(0, 200, 200)
law.hist(protein, np.arange(0, 201, 5), density=True, color="0.75", label=f"{PATHS:,} paths")
law.plot(levels, gamma.pdf(levels), "k", label="gamma(2.5, 20)")
law.set(xlabel="protein", ylabel="density", title="Bursts, in the long run")
law.legend(frameon=False)
print(f"The gamma law has mean 50, and the paths {protein.mean():.1f} ± {stats.sem(protein):.1f}")

cell = load(STUDIES / "division.toml", {"run.paths": 1, "run.save": 0.002}).run()
divides = cell.event_jump == "division"
line.plot(cell.time, cell["size"][0], linewidth=1)
line.plot(cell.event_time[divides], cell.event_size[divides], "ko", markersize=4, label="just after a division")
line.set(xlabel="time", ylabel="size", ylim=(0, None), title="One line of cells")
line.legend(frameon=False, loc="lower left")

keys = {"run.paths": PATHS // 20, "run.events": 0, "run.save": [72], "sweep.interval": [6, 7, 8, 9, 10, 11, 12]}
cured = load(STUDIES / "dosing.toml", keys).run().stop_time.notnull().mean("path")
cure.errorbar(cured.interval, cured, 2 * np.sqrt(cured * (1 - cured) / (PATHS // 20)), fmt="o-", markersize=4)
cure.set(xlabel="hours between doses", ylabel="share cured in 72 hours", title="Cure ± 2 standard errors")
figure.savefig("random_sizes.png")
