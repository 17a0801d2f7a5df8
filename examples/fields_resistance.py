"""Resistance to a drug under three schedules with the same mean dose."""

import sys
from pathlib import Path

from pdmp_fem import load, plot

keys = {"dose": "0.75*interval", "sweep.interval": [1, 4, 12], "run.until": 12 if "--quick" in sys.argv else 60}
keys["labels"] = {"tumour": "size of the tumour", "resistance": "mean resistance", "interval": "time between doses"}
result = load(Path(__file__).parent / "studies/resistance.toml", keys).run()
plot(result, "fields_resistance.png", series=["tumour", "resistance"], log=[])
print("The mean resistance at the end:", result.resistance.isel(time=-1, path=0).values.round(3))
