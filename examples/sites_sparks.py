"""Calcium sparks in a sheet: one cluster opens by chance, and its calcium opens the others."""

import sys
from pathlib import Path

from pdmp_fem import load, plot

keys = {"run.seed": 1, "run.paths": 1, "run.until": 2 if "--quick" in sys.argv else 20}
result = load(Path(__file__).parent / "studies/sparks.toml", keys).run()
calcium = result.calcium.isel(path=0)
peak = int(calcium.argmax("time"))
times = result.time[[max(peak - 10, 0), max(peak - 5, 0), peak]].values
plot(result, "sites_sparks.png", series=["c", "open", "spent", "calcium"], times=times)
print(f"The calcium peaks at time {times[-1]:g}")
