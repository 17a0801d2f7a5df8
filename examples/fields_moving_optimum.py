"""A population follows an optimum that leaps. Too little mutation leaves it behind, and too much is a load."""

import sys
from pathlib import Path

from pdmp_fem import load, plot

STUDY, QUICK = Path(__file__).parent / "studies/moving-optimum.toml", "--quick" in sys.argv
keys = {"run.seed": 1, "run.paths": 8 if QUICK else 200, "run.until": 10 if QUICK else 60}
plot(load(STUDY, keys).run(), "fields_moving_optimum.png", series=["u", "optimum", "mass"])

swept = load(STUDY, keys | {"sweep.mutation": [0.003, 0.01, 0.03, 0.1, 0.3][: 2 if QUICK else 5]}).run()
mass = swept.mass.sel(time=slice(keys["run.until"] / 3, None)).mean(["time", "path"])
print(f"The mean mass is greatest at the mutation {float(mass.idxmax()):g}:", mass.values.round(3))
