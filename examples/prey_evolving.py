"""Prey that evolve (Costa 2015, section 4.6.2): slow predators chase them, and quick ones split them in two."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from pdmp_fem import load

keys = {"run.paths": 1, "run.seed": 1, "run.until": 20 if "--quick" in sys.argv else 600}
figure = Figure(figsize=(10, 5), layout="constrained", dpi=120)
columns = figure.subplots(2, 2, sharex=True, sharey=True).T
for (top, bottom), (title, epsilon) in zip(columns, {"A chase": 400, "A split": 1}.items(), strict=True):
    path = load(Path(__file__).parent / "studies/evolving.toml", keys | {"run.epsilon": epsilon}).run()
    top.scatter(path.prey_time, path.x, path.prey_density / 8, "k", linewidths=0)
    top.set(title=f"{title}, at ε = {epsilon}", ylabel="the prey's defence x", ylim=(0, 1))
    density = path.density.isel(kept_path=0).sortby("rho")
    bottom.pcolormesh(path.time, density.rho, density.T, cmap="magma_r", shading="gouraud")
    bottom.set(xlabel="time", ylabel="the predators' preference ρ")
    print(f"{title}: the defence ends with a spread of {float(path.sd_x[0, -1]):.3f}")
figure.savefig("prey_evolving.png")
